"""When simulated paths first reach a threshold, between their steps too."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from ..base.settings import in_float64
from ..mixture.linalg import Array
from .drawing import require_in_domain
from .equation import Equation, Form
from .model import Individuals
from .splines import Courses
from .stepping import held, take_step

_MOST_STEPS, _USUAL_STEPS = 400, 64
_STILL = 1e-30  # Stands for σ = 0, at which a bridge is the straight line between its ends.


class _Course(NamedTuple):
    """What a curve adds in each step: a weighted sum of its mean, its shapes and its doubt."""

    moves: Float[Array, "steps n 2+d"]
    weights: Float[Array, "n size 2+d"]


class Threshold(NamedTuple):
    """Each subject's own, which moves at a steady speed on the scale of `Equation.inward`."""

    now: Float[Array, "n 1"]
    speed: Float[Array, "n 1"]


class _Walk(NamedTuple):
    x: Array
    survival: Array  # The chance of no crossing so far, given the states at the steps.
    step: Array  # In which it crossed, or −1.
    before: Array  # The distances to the threshold at that step's ends, in its own sds.
    after: Array


@partial(jax.jit, static_argnums=(0, 1, 2, 3))
def _walk(
    form: Form,
    positive: bool,
    logarithmic: bool,
    column: int | None,
    key: Array,
    steps: Array,
    dt: Array,
    threshold: Threshold,
    t0: Array,
    x0: Array,
    luck: Array,
    course: _Course | None,
    *own: Array,
) -> _Walk:
    """A Brownian bridge from distance a to distance b touches with the chance e^(−2ab)."""
    effects, sigma, gamma = own
    watched = (lambda x: x) if column is None else (lambda x: x[:, column])
    scale = (lambda x: x) if form.linear is None else form.linear.inward
    side = jnp.sign(threshold.now - watched(x0))

    def bound(j: Array) -> Array:
        moved = threshold.speed * j * dt
        return threshold.now * jnp.exp(moved) if logarithmic else threshold.now + moved

    def advance(j: Array, walk: _Walk) -> _Walk:
        t, z = t0 + j * dt, jax.random.normal(jax.random.fold_in(key, j), x0.shape, jnp.float32)
        x = jax.vmap(partial(take_step, form, positive))(
            t, dt + 0 * t, walk.x, z.astype(float), *own
        )
        if course is not None and form.linear is not None:
            moved = (course.moves[j, :, None] * course.weights).sum(-1).ravel()
            x = form.linear.outward(scale(x) + moved)
        x = held(x, positive)
        sd = jnp.maximum(sigma, _STILL) * jnp.sqrt(dt)
        if column is not None:
            sd = sd * jnp.sqrt(
                jax.vmap(form.covariance)(t + dt / 2, walk.x, effects)[:, column, column]
            )
        elif form.linear is None:  # The diffusion on the way there.
            sd = sd * jnp.abs(
                jax.vmap(form.spread)(t + dt / 2, (walk.x + bound(j)) / 2, gamma, effects)
            )
        a, b = (
            side * (scale(bound(k)) - scale(watched(end))) / sd
            for k, end in ((j, walk.x), (j + 1, x))
        )
        survival = walk.survival * -jnp.expm1(-2 * jnp.maximum(a, 0) * jnp.maximum(b, 0))
        now = (walk.step < 0) & (survival <= luck)
        crossing = jax.tree.map(partial(jnp.where, now), (j, a, jnp.abs(b)), tuple(walk[2:]))
        return _Walk(jnp.where(crossing[0] < 0, x.T, walk.x.T).T, survival, *crossing)

    ones = jnp.ones_like(luck)
    return lax.fori_loop(0, steps, advance, _Walk(x0, ones, jnp.full(luck.shape, -1), ones, ones))


def steps_needed(equation: Equation, own: Individuals, horizon: float) -> int:
    """With no pull towards a level, the bridge is exact and one step serves."""
    if equation.courses:
        basis = equation.courses.basis
        finest = min(np.ptp(basis.ends) / max(basis.size, 1), (basis.period or np.inf) / 4)
        return int(np.clip(8 * horizon / finest, _USUAL_STEPS, _MOST_STEPS))
    if equation.linear is None:
        return _USUAL_STEPS
    rate = np.quantile(np.abs(equation.linear.coefficients(own.effects, own.sigma)[1]), 0.9)
    return int(np.clip(np.ceil(8 * rate * horizon), 8, _MOST_STEPS)) if rate else 1


def _course(
    rng: np.random.Generator, courses: Courses, times: Array, effects: Array, marker: int
) -> _Course:
    doubt = courses.doubt(np.maximum(times, courses.known[0]), times[0])
    columns = np.concatenate([courses.columns(times), doubt[..., None]], -1)[:, :, marker]
    ones = np.ones((*effects.shape[:-1], 1))
    weights = np.concatenate([ones, effects, rng.standard_normal(ones.shape)], -1)
    return _Course(np.diff(columns, axis=0), weights)


def passage_times(
    rng: np.random.Generator,
    equation: Equation,
    t0: Array,
    x0: Array,
    own: Individuals,
    threshold: Threshold,
    horizon: float,
    column: int | None,
) -> Array:
    """Waiting times from t0 (n, 1) and the states x0 (n, size); infinite past the horizon.

    `column` is the coordinate of a vector state that must reach the threshold. A curve's t0 counts
    from its origin.
    """
    if equation.each:  # The other coordinates play no part.
        own = own._replace(effects=equation.by_coordinate(own.effects)[..., column, :])
        equation, x0, column = equation.scalar, x0[..., column], None
    steps, shape, size = steps_needed(equation, own, horizon), x0.shape[:2], x0.shape[1]
    course = None
    if courses := equation.courses:
        times = t0.T + np.linspace(0, horizon, steps + 1)[:, None]
        course = _course(rng, courses, times, own.effects, column or 0)
        own = own._replace(sigma=own.sigma * courses.wandering[column or 0])
        x0, column = x0 if column is None else x0[..., column], None
    luck = (
        rng.permuted(np.broadcast_to(np.arange(size), shape), axis=1) + rng.random(shape)
    ) / size
    flat = [np.reshape(a, (luck.size, *a.shape[2:])) for a in (t0 + 0 * luck, x0, luck, *own[:3])]
    with in_float64():
        key = jax.random.key(int(rng.integers(2**62)))
        static = equation.form, equation.positive, equation.logarithmic, column
        threshold = Threshold(*(np.ravel(a + 0 * luck) for a in threshold))
        given = key, steps, horizon / steps, threshold, *flat[:3], course, *flat[3:]
        walk = jax.device_get(_walk(*static, *given))
    require_in_domain(walk.x)
    # Within its step, a bridge first touches at the share w/(1 + w), with w inverse Gaussian.
    crossed, times = walk.step >= 0, np.full(luck.size, np.inf)
    a, b = (np.clip(end[crossed], 1e-6, 1e100) for end in (walk.before, walk.after))
    w = rng.wald(a / b, a**2)
    times[crossed] = (walk.step[crossed] + w / (1 + w)) * horizon / steps
    return times.reshape(shape)
