"""A continuous–discrete Gaussian filter for any SDE, on sigma points.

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
from jaxtyping import Float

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

    times: Float[Array, " N"]
    values: Float[Array, "N m"]  # NaN where a coordinate is missing.
    substep: Array  # The longest.
    floor: Float[Array, " m"]  # The least spread of the sigma points.


class Subject(NamedTuple):
    """One subject under one set of parameters."""

    begin: Array
    length: Array
    effects: Float[Array, " effects"]
    sigma: Array
    gamma: Array
    noise: Float[Array, " m"]  # The variance of the noise.
    mean: Float[Array, " m"]  # Of the state, given the first point.
    variance: Float[Array, " m"]
    blur: Float[Array, " m"]  # The variance added to a random start.


class Filtered(NamedTuple):
    """The state is N(means · (s, 1), covariance), where s is the start less `Subject.mean`."""

    means: Float[Array, "m m+1"]
    covariance: Float[Array, "m m"]
    gram: Float[Array, "m+1 m+1"]  # The innovations' sum of squares, as a form in (s, 1).
    log_determinant: Array


def _coefficients(kind: Kind, subject: Subject, t: Array, z: Array) -> tuple[Array, Array]:
    """The drift (m,) and covariance rate (m, m) of Z; for Z = log X, by Itô's formula."""
    x = jnp.maximum(z, 1e-30) if kind.positive else z
    x = jnp.exp(z) if kind.logarithmic else x
    if len(z) > 1:
        covariance = subject.sigma**2 * kind.form.covariance(t, x, subject.effects)
        return kind.form.velocity(t, x, subject.effects), covariance
    drift = kind.form.velocity(t, x[0], subject.effects)
    spread = subject.sigma * kind.form.spread(t, x[0], subject.gamma, subject.effects)
    if kind.logarithmic:
        spread = spread / x[0]
        drift = drift / x[0] - spread**2 / 2
    return drift[None], spread[None, None] ** 2


def _regress(
    kind: Kind, subject: Subject, t: Array, mean: Array, covariance: Array
) -> tuple[Array, Array, Array]:
    """Under N(mean, covariance): the drift's slope, its mean, and the mean covariance rate."""
    m, reach = len(mean), _REACH * linalg.cholesky(covariance)
    centre, rate = _coefficients(kind, subject, t, mean)
    drift, rates, chords = centre, 0.0, []
    for j in range(m):
        (ahead, high), (behind, low) = (
            _coefficients(kind, subject, t, mean + sign * reach[:, j]) for sign in (1, -1)
        )
        drift, rates = drift + (ahead + behind - 2 * centre) / 6, rates + high + low
        chords.append((ahead - behind) / 2)
    outer = min(1.0, m / 3)  # Past three coordinates the centre's weight would be negative.
    slope = linalg.matmul(jnp.stack(chords, -1), linalg.invert_lower(reach))
    return slope, drift, (1 - outer) * rate + outer * rates / (2 * m)


def _transition(
    kind: Kind,
    series: Series,
    subject: Subject,
    t: Array,
    dt: Array,
    now: Filtered,
    most: int | None,
) -> tuple[Array, Array, Array]:
    """Φ, c and Q of Z ← ΦZ + c + N(0, Q) over one interval, each substep taken at its midpoint."""
    count = jnp.clip(jnp.ceil(dt / series.substep - 1e-6), 1, MOST_SUBSTEPS).astype(int)
    h, m, floor = dt / count, len(subject.mean), jnp.diag(series.floor**2)

    def substep(j: Array, whole: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        mean = linalg.matvec(whole[0], now.means[:, -1]) + whole[1]
        covariance = linalg.sandwich(whole[0], now.covariance) + whole[2]
        decay, move, added = linear_step(
            *_regress(kind, subject, t + (j + 0.25) * h, mean, covariance + floor), h / 2
        )
        halfway = linalg.sandwich(decay, covariance) + added + floor
        slope, drift, rate = _regress(kind, subject, t + (j + 0.5) * h, mean + move, halfway)
        decay, move, added = linear_step(slope, drift - linalg.matvec(slope, move), rate, h)
        new = (
            linalg.matmul(decay, whole[0]),
            mean + move + linalg.matvec(decay, whole[1] - mean),
            linalg.sandwich(decay, whole[2]) + added,
        )
        return jax.tree.map(partial(jnp.where, j < count), new, whole)

    first = jnp.eye(m), jnp.zeros(m), jnp.zeros((m, m))
    return lax.fori_loop(0, lax.pmax(count, "subjects") if most is None else most, substep, first)


def _predict(state: Filtered, decay: Array, shift: Array, added: Array) -> Filtered:
    means = linalg.matmul(decay, state.means) + linalg.outer(shift, np.eye(len(shift) + 1)[-1])
    return state._replace(means=means, covariance=linalg.sandwich(decay, state.covariance) + added)


def _update(state: Filtered, noise: Array, values: Array) -> tuple[Filtered, Array]:
    """On one coordinate after another, and their standardised innovations."""
    means, covariance, gram, log_determinant = state
    innovations = []
    for c, value in enumerate(values):
        seen, variance = ~jnp.isnan(value), covariance[c, c] + noise[c]
        variance = jnp.where(seen, variance, 1.0)
        weight = jnp.where(seen, 1 / variance, 0.0)
        innovation = jnp.where(seen, value, 0.0) * np.eye(len(values) + 1)[-1] - means[c]
        gain = covariance[c] * weight
        means = means + linalg.outer(gain, innovation)
        covariance = covariance - linalg.outer(gain, covariance[c])
        gram = gram + weight * linalg.outer(innovation, innovation)
        log_determinant = log_determinant + jnp.log(variance)
        innovations.append(innovation[-1] * jnp.sqrt(weight))
    return Filtered(means, covariance, gram, log_determinant), jnp.stack(innovations)


def _origin(kind: Kind, series: Series, subject: Subject) -> tuple[Filtered, ...]:
    """The filter given the first point; and for a random start, one that is affine in it.

    The first says where to linearise, so that this does not depend on the start that is tried.
    """
    m = len(subject.mean)
    guide = Filtered(
        jnp.column_stack([jnp.zeros((m, m)), subject.mean]),
        jnp.diag(subject.variance),
        jnp.zeros((m + 1, m + 1)),
        jnp.zeros(()),
    )
    if not kind.random_start:
        return (guide,)
    free = guide._replace(means=guide.means + np.eye(m, m + 1), covariance=jnp.diag(subject.blur))
    return guide, _update(free, subject.noise, series.values[subject.begin])[0]


def _advance(
    kind: Kind,
    series: Series,
    subject: Subject,
    most: int | None,
    state: tuple[Filtered, ...],
    j: Array,
) -> tuple[tuple[Filtered, ...], Array]:
    running = j < subject.length
    at = subject.begin + jnp.where(running, j, 0)
    t = series.times[jnp.where(running, at - 1, at)]
    step = _transition(kind, series, subject, t, series.times[at] - t, state[0], most)
    values = jnp.where(running, series.values[at], jnp.nan)
    new, innovations = zip(
        *(_update(_predict(each, *step), subject.noise, values) for each in state), strict=True
    )
    return jax.tree.map(partial(jnp.where, running), new, state), innovations[0]


def filter_subjects(
    kind: Kind, series: Series, subjects: Subject, longest: Any, most: int | None = None
) -> Filtered:
    """With whole numbers for `longest` and `most` substeps, it can be differentiated in reverse."""

    def one(subject: Subject) -> Filtered:
        advance = partial(_advance, kind, series, subject, most)
        return lax.fori_loop(
            1, longest, lambda j, state: advance(state, j)[0], _origin(kind, series, subject)
        )[-1]

    return jax.vmap(one, axis_name="subjects")(subjects)


@partial(jax.jit, static_argnums=0)
def filter_batch(kind: Kind, series: Series, subjects: Subject) -> Filtered:
    return filter_subjects(kind, series, subjects, subjects.length.max())


@partial(jax.jit, static_argnums=(0, 1))
def whiten_batch(kind: Kind, longest: int, series: Series, subjects: Subject) -> Array:
    """(subjects, longest − 1, m)."""

    def one(subject: Subject) -> Array:
        advance = partial(_advance, kind, series, subject, None)
        return lax.scan(advance, _origin(kind, series, subject), jnp.arange(1, longest))[1]

    return jax.vmap(one, axis_name="subjects")(subjects)
