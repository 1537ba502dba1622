"""One marker of a curve that each subject follows on a clock of its own."""

from dataclasses import dataclass, field
from typing import Self

import jax
import numpy as np
from jaxtyping import Float
from scipy import special

from ..mixture import linalg
from ..mixture.linalg import Array
from ..model.parameters import Values, effect
from ..model.processes.splines import Pieces
from ..model.processes.timing import SHIFT
from ..model.ragged import Ragged
from .course_block import CourseBlock
from .filter_block import FilterBlock
from .likelihood import taken
from .quadratic import STATIC

_EDGE = 0.03  # The sd of a window's edges, in periods.


@dataclass(frozen=True, eq=False)
class SharedPieces:
    """Of each of the filter's columns: what all subjects share, and so no part of the pytree."""

    pieces: Pieces
    columns: tuple[int, ...]  # The filter's that have one.


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class TimedBlock(CourseBlock):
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

    def log_window(self, p: Values) -> Float[Array, "n G"]:
        """A cycle fits as well a period later, and one group could then pass for two.

        So a shift counts only within one period, which holds both the subject's own and 0.
        """
        if np.isinf(period := self.process.period):
            return np.zeros((1, 1))
        distances = np.abs(p[effect(SHIFT)] - self.phases / 2).T / period
        return special.log_ndtr((0.5 - distances) / _EDGE)
