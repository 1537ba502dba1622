"""The augmented Kalman filter (de Jong 1991), for a state of any size.

The gain does not depend on the data, so one pass whitens K columns together. Each has its own
state at the origin, its own inputs and its own observed values. The last is the data's, and each
other stands for a parameter that enters linearly. So the combination c of the columns has the log
density

    −½ (cᵀ gram c + log_determinant + values · log 2π).

Arrays end with the axes (G, n), as in `ragged`, and either may have length 1.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..mixture import linalg
from ..mixture.linalg import Array
from ..model.processes.steps import Step, congruent, linear_step, product


class Row(NamedTuple):
    """One of each path. A state of one number needs no `seen`."""

    gap: Float[Array, " n"]  # Since the row before, or the origin.
    weight: Float[Array, " n"]  # The noise's variance is divided by it. At 0, nothing is seen.
    observed: Float[Array, "K n"]
    seen: Float[Array, "k n"] | None = None  # Marks the coordinate.
    # The rest is for steps from sigma points.
    elapsed: Float[Array, " n"] | None = None  # When the gap began.
    rates: Float[Array, "J n"] | None = None  # These two are as in `Pushes`.
    jumps: Float[Array, "J n"] | None = None
    is_change: Float[Array, " n"] | None = None  # 1 where a row only changes those.


class Dynamics(NamedTuple):
    """A `LinearSystem`, with an offset for each column."""

    matrix: Float[Array, "k k G n"]
    inputs: Float[Array, "k K G n"]
    covariance: Float[Array, "k k G n"]
    noises: Float[Array, "k G n"]  # Variances, at a weight of 1.
    step: Step | None = None  # If all gaps are of one length, or 0.


class Filtered(NamedTuple):
    """Each column of the state is N(means[:, column], covariance). Sums are of the rows so far."""

    means: Float[Array, "k K G n"]
    covariance: Float[Array, "k k G n"]
    gram: Float[Array, "K K G n"]  # Of the standardised innovations.
    log_determinant: Float[Array, "G n"]  # Of their covariance.

    @classmethod
    def at_origin(cls, means: Array, covariance: Array) -> "Filtered":
        size = means.shape[1]
        return cls(means, covariance, np.zeros((size, size, 1, 1)), np.zeros((1, 1)))


class Innovation(NamedTuple):
    white: Float[Array, "K G n"]  # Standardised, and 0 where nothing is seen.
    scale: Float[Array, "G n"]  # One over its sd.
    gain: Float[Array, "k G n"]


def transition(dynamics: Dynamics, row: Row) -> Step:
    if dynamics.step is None:
        return linear_step(*dynamics[:3], row.gap)
    xp, moves = linalg.namespace(*dynamics.step, row.gap), row.gap > 0
    if xp is np and moves.all():
        return dynamics.step
    still = np.eye(len(dynamics.matrix))[..., None, None], 0.0, 0.0
    return Step(*(xp.where(moves, *pair) for pair in zip(dynamics.step, still, strict=True)))


def predict(state: Filtered, step: Step) -> Filtered:
    means = product(step.decay, state.means) + step.shifts
    return Filtered(means, congruent(step.decay, state.covariance) + step.added, *state[2:])


def of_seen(seen: Float[Array, "k n"] | None, each: Float[Array, "k *batch n"]) -> Array:
    """The entry of the coordinate that is seen."""
    return each[0] if seen is None else sum(h * entry for h, entry in zip(seen, each, strict=True))


def update(
    state: Filtered, noises: Array, row: Row, observed: Float[Array, "K G n"]
) -> tuple[Filtered, Innovation]:
    """With the innovation v of variance F = hᵀPh + τ², the mean moves by Ph · v / F."""
    xp, is_seen = linalg.namespace(*state, noises, row.weight), row.weight > 0
    covariances, noise = of_seen(row.seen, state.covariance), of_seen(row.seen, noises)
    if xp is np and is_seen.all():
        noise = noise / row.weight
    else:
        noise, covariances = (
            xp.where(is_seen, noise / (row.weight + ~is_seen), 1.0),
            is_seen * covariances,
        )
    total = of_seen(row.seen, covariances) + noise
    errors, scale = observed - of_seen(row.seen, state.means), is_seen / xp.sqrt(total)
    white, gain = errors * scale, covariances / total
    if row.seen is None:  # This form cannot cancel to less than 0.
        covariance = state.covariance * (noise / total)
    else:
        covariance = state.covariance - gain[:, None] * covariances
    means, gram = gain[:, None] * errors + state.means, white[:, None] * white + state.gram
    updated = Filtered(means, covariance, gram, state.log_determinant + xp.log(total))
    return updated, Innovation(white, scale, gain)


def advance(state: Filtered, dynamics: Dynamics, row: Row) -> tuple[Filtered, Array]:
    """One row on; and its standardised innovations."""
    state = predict(state, transition(dynamics, row))
    state, innovation = update(state, dynamics.noises, row, row.observed[:, None])
    return state, innovation.white
