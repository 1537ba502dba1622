"""Paths of any SDE, drawn in as many small steps as they need."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ...base.notes import Note, warn
from ...base.settings import in_float64
from ...data.schedule import Pushes
from ...mixture import linalg
from ...mixture.linalg import Array
from .form import Form
from .steps import FEW_HALVINGS, HUGE, growth, linear_step, within_range


def _substep(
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
    """With the drift linearised. A positive number takes the log-normal step with the same mean
    and variance."""
    middle = t + dt / 2
    if x.ndim:
        slope = jnp.nan_to_num(jax.jacfwd(form.velocity, 1)(middle, x, effect), posinf=0, neginf=0)
        drift, covariance = form.velocity(middle, x, effect), form.covariance(middle, x, effect)
        _, move, added = linear_step(slope, drift[:, None], covariance, dt, FEW_HALVINGS)
        new = x + move[:, 0] + sigma * linalg.matvec(linalg.cholesky(added, 1e-14), z)
        return jnp.maximum(new, 0.01 * x) if positive else new
    drift, slope = form.drift(middle, x, effect)
    slope = jnp.where(jnp.isfinite(slope), slope, 0.0)
    mean = x + drift * dt * growth(slope * dt)
    mean = jnp.maximum(mean, 0.01 * x) if positive else mean
    spread = sigma * form.spread(middle, (x + mean) / 2, gamma, effect)
    spread *= jnp.sqrt(dt * growth(2 * slope * dt))
    if not positive:
        return mean + spread * z
    variance = jnp.log1p(jnp.minimum(jnp.abs(spread / mean), HUGE) ** 2)
    return mean * jnp.exp(jnp.sqrt(variance) * z - variance / 2)


@partial(jax.jit, static_argnums=(0, 1))
def _run(
    form: Form,
    positive: bool,
    key: Array,
    times: Array,
    x0: Array,
    pushed: tuple[Array, Array],
    substeps: Array,
    effects: Array,
    *diffusion: Array,
) -> Array:
    def interval(x: Array, inputs: tuple[Array, ...]) -> tuple[Array, Array]:
        i, start, dt, rates, jumps = inputs
        own = jnp.hstack([effects, rates]), *diffusion

        def substep(j: Array, x: Array) -> Array:
            z = jax.random.normal(jax.random.fold_in(key, i * substeps + j), x.shape)
            new = jax.vmap(partial(_substep, form, positive))(start + j * dt, dt, x, z, *own)
            return jnp.where(((dt > 0) & (jnp.abs(x) < HUGE).T).T, within_range(new, positive), x)

        x = lax.fori_loop(0, substeps, substep, x)
        x += jumps[:, -x[0].size :].reshape(x.shape) if jumps.size else 0.0
        return x, x

    steps = jnp.arange(len(times) - 1), times[:-1], jnp.diff(times, axis=0) / substeps, *pushed
    return jnp.concatenate([x0[None], lax.scan(interval, x0, steps)[1]])


@partial(jax.jit, static_argnums=0)
def _rates(form: Form, t: Array, x: Array, effects: Array, sigma: Array, gamma: Array) -> Array:
    """At each point: the drift's slope, the diffusion's squared slope, and b, a and σ with
    their derivatives in time."""

    def rates(t: Array, x: Array, effect: Array, sigma: Array, gamma: Array) -> Array:
        def spread(t: Array, x: Array) -> Array:
            if x.ndim:
                return jnp.sqrt(jnp.diag(form.covariance(t, x, effect)))
            return form.spread(t, x, gamma, effect)

        def terms(t: Array) -> Array:
            if form.basis is None:
                return jnp.r_[form.velocity(t, x, effect), spread(t, x)]
            return jnp.r_[form.b(t, x), form.a(t, x), spread(t, x)]

        # Products of mirrored entries have no unit of value.
        slope, bend = (
            jnp.atleast_2d(a)
            for a in (jax.jacfwd(form.velocity, 1)(t, x, effect), jax.jacfwd(spread, 1)(t, x))
        )
        size = jnp.sqrt(jnp.abs(slope * slope.T).sum(1).max())
        return size, ((sigma * jnp.diag(bend)) ** 2).max(), *jax.jvp(terms, (t,), (1.0,))

    return jax.vmap(rates)(t, x, effects, sigma, gamma)


def _substeps(form: Form, times: Array, values: Array, *own: Array) -> tuple[float, float]:
    """How many substeps the drift and the diffusion each want, judged at points along paths."""
    rng = np.random.default_rng(0)
    j, i = (rng.integers(size, size=512) for size in (len(times) - 1, times.shape[1]))
    dt, x = times[j + 1, i] - times[j, i], values[np.minimum(j + 1, len(values) - 1), i]
    points = times[j, i] + dt * rng.random(512), x, *(a[i] for a in own)
    slope, bend, terms, changes = map(np.nan_to_num, jax.device_get(_rates(form, *points)))
    elsewhen = np.nan_to_num(_rates(form, rng.permutation(points[0]), *points[1:])[2])
    wanted = np.quantile(slope * dt, 0.9) / 0.05
    if (terms != elsewhen).any():  # It depends on time, perhaps by steps that have no derivative.
        frequency = np.abs(changes).mean(0) / (np.abs(terms).mean(0) + 1e-300)
        wanted = max(wanted, frequency.max() * dt.max() / 0.2, 1000 / len(times))
    return wanted, np.median(bend * dt) / 0.05


def in_substeps(
    rng: np.random.Generator,
    form: Form,
    positive: bool,
    times: Array,
    x0: Array,
    *own: Array,
    pushes: Pushes | None = None,
) -> Array:
    """At `times` (T, n). Each column has its start, and its `own` effects, sigma and gamma."""
    values, substeps, most = x0[None], 0, max(200, 20_000 // len(times))
    if len(times) == 1:
        return values.copy()
    rates, jumps = pushes[1:3] if pushes else (np.zeros((*times.shape, 0)),) * 2
    usual = np.hstack([own[0], rates.mean(0)]), *own[1:]
    with in_float64():
        key = jax.random.key(int(rng.integers(2**62)))
        run = partial(_run, form, positive, key, times, x0, (rates[1:], jumps[1:]))
        # Only the paths show how stiff the SDE is where they go, so they may be drawn again.
        while True:
            wanted = _substeps(form, times, values, *usual)
            finer = int(np.ceil(np.clip(max(wanted), 50 / len(times), most)))
            if finer <= 2 * substeps:
                break
            values, substeps = np.array(run(finer, *own)), finer
    if wanted[0] > 4 * substeps and (np.abs(values) < HUGE).all():
        warn(
            Note(
                "rough simulation",
                "The SDE changes too fast between the given times to be followed closely, so "
                "the simulated paths are rough.",
                "Give more times in between.",
            )
        )
    return values
