"""One block of a process, through the Kalman filter.

The filter's columns are the parameters that add to the values (coefficients, a curve's weights),
then those that drive the state (linear effects, the start), and last the values. Markers are
counted from their first values, which keeps the sums small.
"""

from dataclasses import dataclass, field
from typing import Any, Self

import jax
import numpy as np
from jaxtyping import Float

from ..mixture import linalg
from ..mixture.linalg import Array
from ..model import ragged
from ..model.parameters import EFFECT, Name, Values, noise_in
from ..model.processes.process import Entries, Process
from ..model.processes.steps import as_matrix, as_vector, linear_step
from ..model.ragged import Ragged
from ..model.starts import FirstValues, Start
from . import kalman
from .kalman import Dynamics, Filtered
from .likelihood import taken
from .quadratic import STATIC, Quadratic
from .smoother import GaussMarkov, record, smoothed_states


def _recorded(state: Filtered, dynamics: Dynamics, row: kalman.Row) -> tuple[Filtered, Array]:
    step = kalman.transition(dynamics, row)
    after = kalman.update(kalman.predict(state, step), dynamics.noises, row, row.observed[:, None])[
        0
    ]
    return after, record(state, step, after)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class FilterBlock:
    rows: Ragged  # Of `kalman.Row`, without the first values if they are conditioned on.
    centres: Float[Array, "n columns"]  # The linear parameters' values in the last column.
    baselines: Float[Array, "n m"]
    firsts: Float[Array, "n m"]  # The markers' first values, less what is added to them.
    first_columns: Float[Array, "n m adding"]  # What is observed of the others there.
    clock_ends: Float[Array, "n 2"]  # Its last time and that of its first values, for its course.
    log_constant: Float[Array, " n"]  # The normal's, and the Jacobian of a log scale.
    first_moments: Float[Array, "m 2"]
    process: Process = field(metadata=STATIC)
    start: Start = field(metadata=STATIC)
    noises: tuple[Name, ...] = field(metadata=STATIC)  # With none, the weights are precisions.
    columns: tuple[int, ...] = field(metadata=STATIC)
    driving: tuple[Name, ...] = field(metadata=STATIC)  # The last of those.
    longest: int = field(metadata=STATIC)
    common_gap: float = field(metadata=STATIC)  # If above 0, its step is worked out once.

    def take(self, index: Array) -> Self:
        names = "rows centres baselines firsts first_columns clock_ends log_constant".split()
        return taken(self, index, *names)

    def quadratic(self, p: Values, vectors: Array) -> Quadratic:
        state = self.filtered(p, vectors)
        log_constant = self.log_constant[:, None] - 0.5 * state.log_determinant.T
        return Quadratic.from_gram(state.gram.T, log_constant, self.coefficients(vectors))

    def last_state(self, p: Values, vectors: Array) -> tuple[Array, Array]:
        state, m = self.filtered(p, vectors), self.process.markers
        means = state.means.transpose(3, 2, 0, 1)
        mean = means[..., -1] + linalg.matvec(means[..., :-1], self.coefficients(vectors))
        now, then = (self.process.course(p, times[None]) for times in self.clock_ends.T)
        moves = now - self.start.held_by_first_value(then)
        mean[..., :m] += self.baselines[:, None] + moves.swapaxes(0, 1)
        return mean, state.covariance.T

    def innovations(self, p: Values, vectors: Array) -> Ragged:
        dynamics, origin = self.inputs(p)
        inputs = origin, dynamics, self.rows, self.longest, len(self.columns) + 1
        white = ragged.outputs(kalman.advance, *inputs)
        weights = self.rows.spread(self.coefficients(vectors)[:, 0].T)
        return self.rows._replace(points=white[-1] + (weights * white[:-1]).sum(0))

    def smoothed(self, p: Values, vectors: Array) -> Ragged:
        """Under one parameter set, each row's means and variances (2, k, R), without any course."""
        dynamics, origin = self.inputs(p)
        inputs = origin, dynamics, self.rows, self.longest, self._record_width
        return self._from_records(ragged.outputs(_recorded, *inputs), vectors)

    @property
    def _record_width(self) -> int:
        return self.process.size * (3 * self.process.size + 2 * len(self.columns) + 2)

    def _from_records(self, records: Array, vectors: Array) -> Ragged:
        rows, weights = self.rows, np.c_[self.coefficients(vectors)[:, 0], np.ones(len(vectors))]
        weights = weights.repeat(rows.lengths, 0).T
        means, variances = smoothed_states(
            rows._replace(points=records), self.process.size, weights
        )
        means[:, : self.process.markers] += self.baselines.repeat(rows.lengths, 0)
        return rows._replace(points=np.array([means.T, variances.T]))

    def filtered(self, p: Values, vectors: Array) -> Filtered:
        dynamics, origin = self.inputs(p)
        return ragged.scan(kalman.advance, origin, dynamics, self.rows, self.longest, False)

    def coefficients(self, vectors: Array) -> Float[Array, "n G columns"]:
        """Of all columns but the last, which holds the driving effects already."""
        is_held = [False] * self._adding + [name.section == EFFECT for name in self.driving]
        moved = vectors[..., np.array(self.columns, int)] - self.centres[:, None]
        return moved * np.logical_not(is_held)

    def inputs(self, p: Values) -> tuple[Dynamics, Filtered]:
        process, probes = self.process, self.probes(p)
        matrix, offset, covariance = process.system(probes)
        matrix, noises = as_matrix(matrix, 2), self.noise_variances(p)
        pull = sum(matrix[:, c] * self.baselines[:, c] for c in range(process.markers))
        system = matrix, self._by_column(offset, pull), as_matrix(covariance, 2)
        step = linear_step(*system, np.array(self.common_gap)) if self.common_gap else None
        dynamics = Dynamics(*system, noises, step)
        return dynamics, self.origin(probes, noises, self.firsts.T)

    def noise_variances(self, p: Values) -> Float[Array, "k G n"]:
        if not self.noises:
            return np.ones((self.process.size, 1, 1))
        variances = [noise_in(p, name) ** 2 for name in self.noises]
        return as_vector(variances + [0.0] * self.process.hidden, 2)

    @property
    def _adding(self) -> int:
        return len(self.columns) - len(self.driving)

    def probes(self, p: Values) -> Values:
        """With a first axis: each driving parameter at 1 in turn, all at 0, and all as they are.

        What is affine in them then gives its columns by differences.
        """
        probes, units = dict(p), np.eye(len(self.driving) + 1)
        for j, name in enumerate(self.driving):
            centre = p[name] if name.section == EFFECT else self.centres[None, :, self._adding + j]
            probes[name] = linalg.stack([*units[j].tolist(), centre], 0)
        return probes

    def _by_column(
        self, entries: Entries, last: Array, adding: Any = ()
    ) -> Float[Array, "k K G n"]:
        """From entries under the `probes`. `last` is added to the last column."""
        each, count = list(as_vector(entries, 3).swapaxes(0, 1)), len(self.driving)
        driven = [one - each[count] for one in each[:count]] if len(each) > 1 else [0.0] * count
        return linalg.stack([*(adding or [0.0] * self._adding), *driven, each[-1] + last], 1)

    def origin(self, probes: Values, noises: Array, firsts: Entries) -> Filtered:
        process, first = self.process, FirstValues(firsts, noises, self.first_moments)
        state, zeros, adding = self.start.whole(process, probes, first), [0.0] * process.hidden, []
        if any(map(np.ndim, state.slopes)):
            slopes, columns = as_vector(state.slopes, 2), self.first_columns.T[: self._adding]
            adding = [slopes * as_vector([*column, *zeros], 2) for column in columns]
        means = self._by_column(state.means, -as_vector([*self.baselines.T, *zeros], 2), adding)
        blurs = np.eye(process.size)[..., None, None] * as_vector(state.blurs, 2)
        return Filtered.at_origin(means, as_matrix(state.covariance, 2) + blurs)

    def chain(self, p: Values, size: int) -> tuple[GaussMarkov, Float[Array, "driving+1 G R"]]:
        """Of the rows of `size` parameter sets, one after another; and their markers' means."""
        (dynamics, origin), (points, begins, _), adding = self.inputs(p), self.rows, self._adding
        shape = size, len(points.gap)
        step = dynamics.step and dynamics.step._replace(shifts=dynamics.step.shifts[:, adding:])
        dynamics = dynamics._replace(inputs=dynamics.inputs[:, adding:], step=step)
        origin = origin._replace(means=origin.means[:, adding:])
        first = kalman.predict(origin, kalman.transition(dynamics, self.rows.at(begins)))
        steps = kalman.transition(jax.tree.map(self.rows.spread, dynamics), points)

        def flat(later: Array, at_first: Array) -> Array:
            whole = np.empty((*later.shape[:2], *shape))
            whole[:], whole[..., begins] = later, at_first
            return whole.reshape(*later.shape[:2], -1)

        seen = None if points.seen is None else np.tile(points.seen, size)
        chain = GaussMarkov(flat(steps.decay, 0.0), flat(steps.added, first.covariance), seen)
        means = chain.means(flat(steps.shifts, first.means), np.tile(self.rows.lengths, size))
        return chain, means.reshape(-1, *shape)

    def observed(self, p: Values) -> Float[Array, "K G R"]:
        return self.rows.points.observed[:, None]

    def unrolled(self, p: Values, vectors: Array) -> tuple[GaussMarkov, Array, Array]:
        """The `chain`, its markers' means (G·R,), and how those move with the linear parameters
        (columns, G·R)."""
        (chain, means), observed = self.chain(p, vectors.shape[1]), self.observed(p)
        design = np.empty((len(observed), *means.shape[1:]))
        design[:] = -observed
        design[self._adding :] += means
        for row, coefficient in zip(design[:-1], self.coefficients(vectors).T, strict=True):
            if coefficient.any():
                design[-1] += self.rows.spread(coefficient) * row
        design = design.reshape(len(design), -1)
        return chain, design[-1], design[:-1]
