"""One block whose values hold a course that depends on nonlinear parameters."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, fields, replace

import numpy as np
from jaxtyping import Float

from ..mixture import linalg
from ..mixture.linalg import Array
from ..model.parameters import Values
from ..model.processes.steps import as_vector
from ..model.ragged import Ragged
from . import kalman
from .filter_block import FilterBlock
from .kalman import Filtered
from .quadratic import STATIC
from .smoother import GaussMarkov


def _summed_products(errors: Float[Array, "K G R"], weights: Array, rows: Ragged) -> Array:
    """(K, K, G, n)"""
    weighted, found = errors * weights, np.empty((len(errors), *errors.shape[:2], len(rows.begins)))
    for a, row in enumerate(weighted):
        found[a, a:] = found[a:, a] = np.add.reduceat(row * errors[a:], rows.begins, -1)
    return found


@dataclass(frozen=True)
class CourseBlock(FilterBlock, ABC):
    """That course is taken off the values before they are filtered, and is not in its states."""

    is_at_rest: bool = field(metadata=STATIC)  # Then there is nothing left to filter.

    @abstractmethod
    def courses(self, p: Values) -> Float[Array, "K G R"]:
        """What is taken off each of the filter's columns."""

    def observed(self, p: Values) -> Array:
        return super().observed(p) - self.courses(p)

    def as_plain(self) -> FilterBlock:
        return FilterBlock(**{each.name: getattr(self, each.name) for each in fields(FilterBlock)})

    def _without_course(self, p: Values, vectors: Array) -> tuple[FilterBlock, Values, Array]:
        """With each pair of a parameter set and a subject as a subject."""
        n, size, count = vectors.shape
        block = self.as_plain().take(np.tile(np.arange(n), size))
        row, courses = block.rows.points, self.courses(p) + np.zeros((size, 1))
        row = row._replace(observed=row.observed - courses.reshape(len(courses), -1))
        flat = {name: each.reshape(1, -1) for name, each in p.items()}
        vectors = vectors.swapaxes(0, 1).reshape(-1, 1, count)
        return replace(block, rows=block.rows._replace(points=row)), flat, vectors

    def _resting(self, p: Values) -> tuple[Filtered, Float[Array, "K G R"]]:
        """The state, and its mean at each row."""
        origin = self.origin(self.probes(p), self.noise_variances(p), self.firsts.T)
        return origin, self._of_rows(origin.means)

    def _of_rows(self, each: Float[Array, "k *batch n"]) -> Float[Array, "*batch R"]:
        m = self.process.markers
        return kalman.of_seen(
            self.rows.points.seen[:m] if m > 1 else None, self.rows.spread(each[:m])
        )

    def filtered(self, p: Values, vectors: Array) -> Filtered:
        if not self.is_at_rest or linalg.namespace(vectors, self.rows.points.observed) is not np:
            block, *given = self._without_course(p, vectors)
            shape = vectors.shape[1::-1]
            return Filtered(*(a.reshape(*a.shape[:-2], *shape) for a in block.filtered(*given)))
        (origin, means), (row, begins, _) = self._resting(p), self.rows
        is_seen, noises = row.weight > 0, self.noise_variances(p)[: self.process.markers]
        # Each marker's rows are summed before its noise, which is the subject's, comes in.
        marks = is_seen * (row.seen[: len(noises)] if len(noises) > 1 else np.ones((1, 1)))
        errors, gram, volume = self.observed(p) - means, 0.0, 0.0
        for mark, noise in zip(marks, noises, strict=True):
            gram = gram + _summed_products(errors, mark * row.weight, self.rows) / noise
            weights = np.add.reduceat(mark * np.log(row.weight + ~is_seen), begins)
            volume = volume + np.add.reduceat(mark, begins) * np.log(noise) - weights
        found, shape = origin._replace(gram=gram, log_determinant=volume), vectors.shape[1::-1]
        return Filtered(*(np.broadcast_to(a, (*a.shape[:-2], *shape)) for a in found))

    def innovations(self, p: Values, vectors: Array) -> Ragged:
        block, *given = self._without_course(p, vectors)
        return block.innovations(*given)

    def smoothed(self, p: Values, vectors: Array) -> Ragged:
        if not self.is_at_rest:
            block, *given = self._without_course(p, vectors)
            return block.smoothed(*given)
        means = as_vector(self.process.own_start(p)[0], 2)[:, 0] + np.zeros(len(vectors))
        return self.rows._replace(points=np.array([means, 0 * means]).repeat(self.rows.lengths, -1))

    def chain(self, p: Values, size: int) -> tuple[GaussMarkov, Array]:
        if not self.is_at_rest:
            return super().chain(p, size)
        means = self._resting(p)[1][self._adding :] + np.zeros((size, len(self.rows.points.gap)))
        nothing = np.zeros((1, 1, means[0].size))
        return GaussMarkov(nothing, nothing), means
