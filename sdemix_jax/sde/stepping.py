"""One step of an SDE."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..mixture import linalg
from ..mixture.linalg import Array
from .equation import Form, Linear

HUGE = 1e150  # Where a path that explodes is held.
_HALVINGS = 4


def held(x: Array, positive: bool) -> Array:
    """Finite, and above 0 if it must be."""
    return linalg.namespace(x).clip(x, 1 / HUGE if positive else -HUGE, HUGE)


def _growth(x: Array) -> Array:
    """(eˣ − 1) / x."""
    xp = linalg.namespace(x)
    x = xp.minimum(x, 50.0)
    tiny = xp.abs(x) < 1e-8
    return xp.where(tiny, 1.0, xp.expm1(x) / xp.where(tiny, 1.0, x))


def exact_step(linear: Linear, dt: Array, x: Array, z: Array, effect: Array, sigma: Array) -> Array:
    """For NumPy and JAX arrays alike."""
    (alpha, rate), state = linear.coefficients(effect, sigma), linear.inward(x)
    mean = state + (alpha - rate * state) * dt * _growth(-rate * dt)
    return linear.outward(
        mean + sigma * linalg.namespace(dt).sqrt(dt * _growth(-2 * rate * dt)) * z
    )


def linear_step(
    slope: Array, drift: Array, covariance: Array, dt: Array
) -> tuple[Array, Array, Array]:
    """For dZ = (drift + slope · (Z − z)) dt + noise from Z = z: e^(slope·dt), the mean's move, and
    the covariance added. A matrix takes a Taylor series over a sixteenth, doubled four times."""
    if len(drift) == 1:
        x = slope * dt
        return (
            jnp.exp(jnp.minimum(x, 50.0)),
            drift * dt * _growth(x[0]),
            covariance * dt * _growth(2 * x),
        )
    unit, h = np.eye(len(drift)), dt / 2**_HALVINGS
    series, added = unit, covariance
    for order in (4, 3, 2):
        series = unit + linalg.matmul(slope, series) * h / order
        turned = linalg.matmul(slope, added)
        added = covariance + (turned + turned.T) * h / order

    def doubled(_: Array, step: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        decay, move, added = step
        return (
            linalg.matmul(decay, decay),
            move + linalg.matvec(decay, move),
            added + linalg.sandwich(decay, added),
        )

    first = unit + linalg.matmul(slope, series) * h, linalg.matvec(series, drift) * h, added * h
    return lax.fori_loop(0, _HALVINGS, doubled, first)


def take_step(
    form: Form,
    positive: bool,
    t: Array,
    dt: Array,
    x: Array,
    z: Array,
    effect: Array,
    sigma: Array,
    gamma: Array,
) -> Array:
    """One exact step if there is a transition, and otherwise one with the drift linearised.

    A positive process takes the log-normal step with the same mean and variance.
    """
    if x.ndim:
        middle = t + dt / 2
        slope = jnp.nan_to_num(jax.jacfwd(form.velocity, 1)(middle, x, effect), posinf=0, neginf=0)
        _, move, added = linear_step(
            slope, form.velocity(middle, x, effect), form.covariance(middle, x, effect), dt
        )
        new = x + move + sigma * linalg.matvec(linalg.cholesky(added, 1e-14), z)
        return jnp.maximum(new, 0.01 * x) if positive else new
    if form.linear is not None:
        return exact_step(form.linear, dt, x, z, effect, sigma)
    drift, slope = form.drift(t + dt / 2, x, effect)
    slope = jnp.where(jnp.isfinite(slope), slope, 0.0)
    mean = x + drift * dt * _growth(slope * dt)
    mean = jnp.maximum(mean, 0.01 * x) if positive else mean
    spread = (
        sigma
        * form.spread(t + dt / 2, (x + mean) / 2, gamma, effect)
        * jnp.sqrt(dt * _growth(2 * slope * dt))
    )
    if not positive:
        return mean + spread * z
    variance = jnp.log1p(jnp.minimum(jnp.abs(spread / mean), HUGE) ** 2)
    return mean * jnp.exp(jnp.sqrt(variance) * z - variance / 2)
