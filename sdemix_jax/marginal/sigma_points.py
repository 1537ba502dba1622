"""A continuous–discrete Gaussian filter for any SDE, on sigma points.

In each substep the drift is replaced by its regression on the state, over sigma points of the
current normal, and that linear SDE is solved exactly. So the filter is exact for linear SDEs and
stable for stiff ones, and the mean allows for the drift's curvature. A general solver of the
moment equations would have neither of the first two properties.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from ..mixture import linalg
from ..mixture.linalg import Array
from ..model.processes.form import Form
from ..model.processes.steps import FEW_HALVINGS, Step, linear_step
from . import kalman
from .kalman import Filtered, Row
from .smoother import record

MOST_SUBSTEPS = 64  # Between two points.
_LEAST_SHARE = 1e-6
_REACH = math.sqrt(3)  # Of the sigma points, in sds.


class Kind(NamedTuple):
    """All that the compiled step depends on."""

    form: Form
    positive: bool
    logarithmic: bool  # Whether it follows log X.
    observed: int  # How many markers lie before the state, and follow from it.
    most: int | None  # Substeps. With a number for them, it can be differentiated in reverse.


class Subject(NamedTuple):
    """Under one set of parameters, or with the last axes (G, n)."""

    effects: Float[Array, " effects"]
    sigma: Array
    gamma: Array
    noises: Float[Array, " k"]  # Variances.
    changes: Float[Array, " columns"]  # In open coefficients, which move the values themselves.
    began: Array  # The time from which the rows count.
    substep: Array  # The longest.
    floor: Float[Array, " k"]  # The least spread of the sigma points.


class Filters(NamedTuple):
    """The guide says where to linearise, whatever start is tried."""

    guide: Filtered
    affine: Filtered | None  # With a column for each coordinate of a random start.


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
    coefficients: Callable[[Array], tuple[Array, Array]], mean: Array, covariance: Array
) -> tuple[Array, Array, Array]:
    """Under N(mean, covariance): the drift's slope, its mean, and the mean covariance rate."""
    m, reach = len(mean), _REACH * linalg.cholesky(covariance)
    centre, rate = coefficients(mean)
    drift, rates, chords = centre, 0.0, []
    for j in range(m):
        (ahead, high), (behind, low) = (coefficients(mean + s * reach[:, j]) for s in (1, -1))
        drift, rates = drift + (ahead + behind - 2 * centre) / 6, rates + high + low
        chords.append((ahead - behind) / 2)
    outer = min(1.0, m / 3)  # Past three coordinates the centre's weight would be negative.
    slope = linalg.matmul(jnp.stack(chords, -1), linalg.invert_lower(reach))
    return slope, drift, (1 - outer) * rate + outer * rates / (2 * m)


def _floor(subject: Subject, mean: Array) -> Array:
    """Hidden coordinates have units of their own, so it also grows with each."""
    return jnp.diag((subject.floor[-len(mean) :] ** 2) + (_LEAST_SHARE * mean) ** 2)


def _transition(
    kind: Kind, most: Any, subject: Subject, t: Array, dt: Array, count: Array, *now: Array
) -> Step:
    """Over one interval from a mean and covariance `now`, each substep taken at its midpoint."""
    h, k = dt / jnp.maximum(count, 1), len(now[0])
    floor = _floor(subject, now[0])

    def regress(steps: Array, mean: Array, covariance: Array) -> tuple[Array, Array, Array]:
        return _regress(partial(_coefficients, kind, subject, t + steps * h), mean, covariance)

    def solved(slope: Array, drift: Array, rate: Array, dt: Array) -> Step:
        decay, move, added = linear_step(slope, drift[:, None], rate, dt, FEW_HALVINGS)
        return Step(decay, move[:, 0], added)

    def substep(j: Array, whole: Step) -> Step:
        mean = linalg.matvec(whole.decay, now[0]) + whole.shifts
        covariance = linalg.sandwich(whole.decay, now[1]) + whole.added
        early = regress(j + 0.25, mean, covariance + floor)
        decay, move, added = solved(*early, h / 2)
        halfway = linalg.sandwich(decay, covariance) + added + floor
        slope, drift, rate = regress(j + 0.5, mean + move, halfway)
        decay, move, added = solved(slope, drift - linalg.matvec(slope, move), rate, h)
        new = Step(
            linalg.matmul(decay, whole.decay),
            mean + move + linalg.matvec(decay, whole.shifts - mean),
            linalg.sandwich(decay, whole.added) + added,
        )
        return jax.tree.map(partial(jnp.where, j < count), new, whole)

    return lax.fori_loop(0, most, substep, Step(jnp.eye(k), jnp.zeros(k), jnp.zeros((k, k))))


def _driven_transition(
    kind: Kind,
    most: Any,
    subject: Subject,
    jumps: Array,
    t: Array,
    dt: Array,
    count: Array,
    is_seen: Array,
    *now: Array,
) -> Step:
    """Then the state jumps, and any markers are regressed on it."""
    m, observe = kind.observed, kind.form.observe
    mean, covariance = now[0][m:], now[1][m:, m:]
    decay, shifts, added = _transition(kind, most, subject, t, dt, count, mean, covariance)
    shifts += jumps[-len(mean) :] if jumps.size else 0.0
    if observe is None:
        return Step(decay, shifts, added)

    def seen(x: Array) -> tuple[Array, Array]:
        x = jnp.maximum(x, 1e-30) if kind.positive else x
        x = jnp.where(is_seen, x, 1.0)  # As before a first dose, where a log would have no value.
        return observe(t + dt, x if len(x) > 1 else x[0], subject.effects), jnp.zeros(())

    mean = linalg.matvec(decay, mean) + shifts
    covariance = linalg.sandwich(decay, covariance) + added + _floor(subject, mean)
    slope, markers, _ = _regress(seen, mean, covariance)
    both = jnp.vstack([slope, jnp.eye(len(mean))])
    return Step(
        jnp.pad(linalg.matmul(both, decay), [(0, 0), (m, 0)]),
        jnp.r_[markers + linalg.matvec(slope, shifts - mean), shifts],
        linalg.sandwich(both, added),
    )


def _linearised(kind: Kind, subjects: Subject, guide: Filtered, row: Row) -> Step:
    counts = jnp.clip(jnp.ceil(row.gap / subjects.substep - 1e-6), 1, MOST_SUBSTEPS)
    counts, gaps = jnp.where(row.gap > 0, counts, 0).astype(int), row.gap + 0 * subjects.substep
    is_seen = 1.0 if row.is_change is None else 1 - row.is_change
    rates, jumps = (
        jnp.zeros((0, *gaps.shape)) if each is None else each[:, None] + 0 * gaps
        for each in (row.rates, row.jumps)
    )
    subjects = subjects._replace(effects=jnp.concatenate([subjects.effects, rates]))
    times = subjects.began + row.elapsed, gaps, counts, is_seen + 0 * gaps > 0
    each = subjects, jumps, *times, guide.means[:, 0], guide.covariance

    def within(most: Any) -> Step:
        return jax.vmap(jax.vmap(partial(_driven_transition, kind, most), -1, -1), -1, -1)(*each)

    if kind.most is None:
        return within(counts.max())
    # The markers of one time are rows with no gap between them.
    return lax.cond(counts.any(), partial(within, kind.most), partial(within, 0))


@dataclass(frozen=True)
class GuidedAdvance:
    """`kalman.advance`, with the step that the guide gives."""

    kind: Kind
    records: bool = False  # Whether it gives each row's `record`, and not its innovation.

    def __call__(self, filters: Filters, subjects: Subject, row: Row) -> tuple[Filters, Array]:
        step = _linearised(self.kind, subjects, filters.guide, row)
        *columns, values = row.observed
        values = sum(map(jnp.multiply, subjects.changes, columns), values + 0 * subjects.sigma)

        def advanced(state: Filtered) -> tuple[Filtered, Array]:
            is_last = np.eye(state.means.shape[1])[-1, :, None, None]
            own = step._replace(shifts=step.shifts[:, None] * is_last)
            after, innovation = kalman.update(
                kalman.predict(state, own), subjects.noises, row, is_last * values
            )
            return after, record(state, own, after) if self.records else innovation.white

        guide, output = advanced(filters.guide)
        affine, own = advanced(filters.affine) if filters.affine else (None, output)
        return Filters(guide, affine), own if self.records else output
