"""A continuous–discrete Gaussian filter for any SDE.

In each substep the drift is replaced by its regression on the state, over sigma points of the
current normal, and that linear SDE is solved exactly. So the filter is exact for linear SDEs and
stable for stiff ones, and the mean allows for the drift's curvature. A general solver of the
moment equations would have neither of the first two properties.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..mixture import linalg
from ..mixture.linalg import Array
from ..sde.equation import Form
from ..sde.stepping import linear_step

MOST_SUBSTEPS = 64  # Between two points.
_REACH = math.sqrt(3)  # Of the sigma points, in sds.


class Kind(NamedTuple):
    """All that the compiled filter depends on."""

    form: Form
    positive: bool
    logarithmic: bool  # Whether it follows log X.
    random_start: bool


class Series(NamedTuple):
    """Ragged paths end to end, and how to step through them."""

    times: Array  # (N,)
    values: Array  # (N, m), with NaN where a coordinate is missing.
    substep: Array  # The longest.
    floor: Array  # (m,) The least spread of the sigma points.


class Lane(NamedTuple):
    """One subject under one set of parameters."""

    begin: Array
    length: Array
    effects: Array
    sigma: Array
    gamma: Array
    error: Array  # (m,) The variance of the noise.
    mean: Array  # (m,) Of the state, given the first point.
    variance: Array  # (m,)
    blur: Array  # (m,) The variance added to a random start.


class Knowledge(NamedTuple):
    """The state is N(columns · (s, 1), covariance), where s is the start less `Lane.mean`."""

    columns: Array  # (m, m + 1)
    covariance: Array
    squares: Array  # (m + 1, m + 1): the innovations' sum of squares, as a form in (s, 1).
    log_variance: Array


def _field(kind: Kind, lane: Lane, t: Array, z: Array) -> tuple[Array, Array]:
    """The drift (m,) and covariance rate (m, m) of Z; for Z = log X, by Itô's formula."""
    x = jnp.exp(z) if kind.logarithmic else jnp.maximum(z, 1e-30) if kind.positive else z
    if len(z) > 1:
        return kind.form.velocity(t, x, lane.effects), lane.sigma**2 * kind.form.covariance(
            t, x, lane.effects
        )
    drift = kind.form.velocity(t, x[0], lane.effects)
    spread = lane.sigma * kind.form.spread(t, x[0], lane.gamma, lane.effects)
    if kind.logarithmic:
        spread = spread / x[0]
        drift = drift / x[0] - spread**2 / 2
    return drift[None], spread[None, None] ** 2


def _regress(
    kind: Kind, lane: Lane, t: Array, mean: Array, covariance: Array
) -> tuple[Array, Array, Array]:
    """Under N(mean, covariance): the drift's slope, its mean, and the mean covariance rate."""
    m, reach = len(mean), _REACH * linalg.cholesky(covariance)
    centre, rate = _field(kind, lane, t, mean)
    drift, rates, chords = centre, 0.0, []
    for j in range(m):
        (ahead, high), (behind, low) = (
            _field(kind, lane, t, mean + sign * reach[:, j]) for sign in (1, -1)
        )
        drift, rates = drift + (ahead + behind - 2 * centre) / 6, rates + high + low
        chords.append((ahead - behind) / 2)
    outer = min(1.0, m / 3)  # Past three coordinates the centre's weight would be negative.
    slope = linalg.matmul(jnp.stack(chords, -1), linalg.invert_lower(reach))
    return slope, drift, (1 - outer) * rate + outer * rates / (2 * m)


def _transition(
    kind: Kind, series: Series, lane: Lane, t: Array, dt: Array, now: Knowledge, most: int | None
) -> tuple[Array, Array, Array]:
    """Φ, c and Q of Z ← ΦZ + c + N(0, Q) over one interval, each substep taken at its midpoint."""
    count = jnp.clip(jnp.ceil(dt / series.substep - 1e-6), 1, MOST_SUBSTEPS).astype(int)
    h, m, floor = dt / count, len(lane.mean), jnp.diag(series.floor**2)

    def substep(j: Array, whole: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        mean = linalg.matvec(whole[0], now.columns[:, -1]) + whole[1]
        covariance = linalg.sandwich(whole[0], now.covariance) + whole[2]
        decay, move, added = linear_step(
            *_regress(kind, lane, t + (j + 0.25) * h, mean, covariance + floor), h / 2
        )
        halfway = linalg.sandwich(decay, covariance) + added + floor
        slope, drift, rate = _regress(kind, lane, t + (j + 0.5) * h, mean + move, halfway)
        decay, move, added = linear_step(slope, drift - linalg.matvec(slope, move), rate, h)
        new = (
            linalg.matmul(decay, whole[0]),
            mean + move + linalg.matvec(decay, whole[1] - mean),
            linalg.sandwich(decay, whole[2]) + added,
        )
        return jax.tree.map(partial(jnp.where, j < count), new, whole)

    first = jnp.eye(m), jnp.zeros(m), jnp.zeros((m, m))
    return lax.fori_loop(0, lax.pmax(count, "lanes") if most is None else most, substep, first)


def _carried(known: Knowledge, decay: Array, shift: Array, added: Array) -> Knowledge:
    columns = linalg.matmul(decay, known.columns) + linalg.outer(shift, np.eye(len(shift) + 1)[-1])
    return known._replace(
        columns=columns, covariance=linalg.sandwich(decay, known.covariance) + added
    )


def _condition(known: Knowledge, error: Array, values: Array) -> tuple[Knowledge, Array]:
    """On one coordinate after another, and their standardised innovations."""
    columns, covariance, squares, log_variance = known
    innovations = []
    for c, value in enumerate(values):
        seen, variance = ~jnp.isnan(value), covariance[c, c] + error[c]
        variance = jnp.where(seen, variance, 1.0)
        weight = jnp.where(seen, 1 / variance, 0.0)
        surprise = jnp.where(seen, value, 0.0) * np.eye(len(values) + 1)[-1] - columns[c]
        gain = covariance[c] * weight
        columns, covariance = (
            columns + linalg.outer(gain, surprise),
            covariance - linalg.outer(gain, covariance[c]),
        )
        squares, log_variance = (
            squares + weight * linalg.outer(surprise, surprise),
            log_variance + jnp.log(variance),
        )
        innovations.append(surprise[-1] * jnp.sqrt(weight))
    return Knowledge(columns, covariance, squares, log_variance), jnp.stack(innovations)


def _opening(kind: Kind, series: Series, lane: Lane) -> tuple[Knowledge, ...]:
    """The filter given the first point; and for a random start, one that is affine in it.

    The first says where to linearise, so that this does not depend on the start that is tried.
    """
    m = len(lane.mean)
    guide = Knowledge(
        jnp.column_stack([jnp.zeros((m, m)), lane.mean]),
        jnp.diag(lane.variance),
        jnp.zeros((m + 1, m + 1)),
        jnp.zeros(()),
    )
    if not kind.random_start:
        return (guide,)
    free = guide._replace(columns=guide.columns + np.eye(m, m + 1), covariance=jnp.diag(lane.blur))
    return guide, _condition(free, lane.error, series.values[lane.begin])[0]


def _advance(
    kind: Kind, series: Series, lane: Lane, most: int | None, state: tuple[Knowledge, ...], j: Array
) -> tuple[tuple[Knowledge, ...], Array]:
    running = j < lane.length
    at = lane.begin + jnp.where(running, j, 0)
    t = series.times[jnp.where(running, at - 1, at)]
    step = _transition(kind, series, lane, t, series.times[at] - t, state[0], most)
    values = jnp.where(running, series.values[at], jnp.nan)
    new, innovations = zip(
        *(_condition(_carried(each, *step), lane.error, values) for each in state), strict=True
    )
    return jax.tree.map(partial(jnp.where, running), new, state), innovations[0]


def run_lanes(
    kind: Kind, series: Series, lanes: Lane, longest: Any, most: int | None = None
) -> Knowledge:
    """With whole numbers for `longest` and `most` substeps, it can be differentiated in reverse."""

    def one(lane: Lane) -> Knowledge:
        advance = partial(_advance, kind, series, lane, most)
        return lax.fori_loop(
            1, longest, lambda j, state: advance(state, j)[0], _opening(kind, series, lane)
        )[-1]

    return jax.vmap(one, axis_name="lanes")(lanes)


@partial(jax.jit, static_argnums=0)
def run_block(kind: Kind, series: Series, lanes: Lane) -> Knowledge:
    return run_lanes(kind, series, lanes, lanes.length.max())


@partial(jax.jit, static_argnums=(0, 1))
def block_innovations(kind: Kind, longest: int, series: Series, lanes: Lane) -> Array:
    """(lanes, longest − 1, m)."""

    def one(lane: Lane) -> Array:
        advance = partial(_advance, kind, series, lane, None)
        return lax.scan(advance, _opening(kind, series, lane), jnp.arange(1, longest))[1]

    return jax.vmap(one, axis_name="lanes")(lanes)
