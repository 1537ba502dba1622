"""One marker of a curve that each subject follows on a clock of its own."""

from dataclasses import dataclass, field, replace
from typing import Self

import jax
import numpy as np
from jaxtyping import Float
from scipy import special

from ..mixture import linalg
from ..mixture.finite_differences import slopes_of
from ..mixture.linalg import Array
from ..model.parameters import Values, effect
from ..model.processes.splines import Pieces
from ..model.processes.timing import SHIFT
from ..model.ragged import Ragged
from .course_block import CourseBlock
from .filter_block import FilterBlock
from .likelihood import taken
from .quadratic import STATIC

_STEP = 1e-8  # Of a difference, against the span of the times.
_EDGE = 0.03  # The sd of a window's edges, in periods.


@dataclass(frozen=True, eq=False)
class SharedPieces:
    """Of each of the filter's columns: what all subjects share, and so no part of the pytree."""

    pieces: Pieces
    columns: tuple[int, ...]  # The filter's that have one.


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class TimedBlock(CourseBlock):
    is_timed = True

    times: Ragged  # Of the rows, since the curve's origin.
    phases: Float[Array, " n"]  # Under a cycle, the rough shifts.
    shared: SharedPieces = field(metadata=STATIC)

    @property
    def cost(self) -> int:
        return 1 + int(self.times.lengths.mean()) // 4

    def take(self, index: Array) -> Self:
        return taken(FilterBlock.take(self, index), index, "times", "phases")

    def courses(self, p: Values) -> Float[Array, "K G R"]:
        timing, pieces, times = self.process.timing, self.shared.pieces, self.times
        effects = [p[effect(word)] for word in timing.words]
        found = pieces.at(
            times.points, timing.clock(times.points, list(map(times.spread, effects)))
        )
        if not self.start.is_modelled:
            firsts = self.clock_ends[:, 1]
            found = found - times.spread(pieces.at(firsts, timing.clock(firsts, effects)))
        if len(found) == (size := len(self.columns) + 1):
            return found
        own = dict(zip(self.shared.columns, found, strict=True))
        return linalg.stack([own.get(j, 0.0) for j in range(size)], 0)

    def linearised(self, p: Values, places: list[int]) -> FilterBlock:
        """In the timing, which lies at those places, about each subject's one parameter set."""
        shapes, words = self.process.shapes, self.process.timing.words
        here, spread = self.courses(p)[:, 0], self.times.spread

        def whole(courses: Array) -> Array:
            return courses[-1] + sum(
                spread(p[effect(w)][0]) * c for w, c in zip(shapes, courses, strict=False)
            )

        def moved(change: Array) -> Array:
            own = {effect(word): p[effect(word)] + c for word, c in zip(words, change, strict=True)}
            return whole(self.courses({**p, **own})[:, 0])

        slopes = slopes_of(moved, np.eye(len(words)), _STEP * np.ptp(self.shared.pieces.basis.ends))
        row, centres = self.rows.points, (p[effect(word)][0] for word in words)
        observed = np.insert(row.observed - here, [-1], -slopes, 0)
        return replace(
            self.as_plain(),
            rows=self.rows._replace(points=row._replace(observed=observed)),
            centres=np.column_stack([self.centres, *centres]),
            first_columns=np.pad(self.first_columns, [(0, 0), (0, 0), (0, len(words))]),
            columns=(*self.columns, *places),
        )

    def log_window(self, p: Values) -> Float[Array, "n G"]:
        """A cycle fits as well a period later, and one group could then pass for two.

        So a shift counts only within one period, which holds both the subject's own and 0.
        """
        if np.isinf(period := self.process.period):
            return np.zeros((1, 1))
        distances = np.abs(p[effect(SHIFT)] - self.phases / 2).T / period
        return special.log_ndtr((0.5 - distances) / _EDGE)
