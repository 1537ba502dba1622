"""One block of a linear process under doses or inputs, whose response is taken off the values."""

from dataclasses import dataclass
from typing import Self

import jax
from jaxtyping import Float

from ..mixture import linalg
from ..mixture.linalg import Array
from ..model.parameters import Values
from ..model.processes.responses import LEAST_RESPONSE, response
from ..model.ragged import Ragged
from . import kalman
from .course_block import CourseBlock
from .filter_block import FilterBlock
from .likelihood import taken


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class DrivenBlock(CourseBlock):
    pushes: Ragged  # Whose asked rows are the block's.

    @property
    def cost(self) -> int:
        return 1 + int(self.pushes.lengths.mean()) // 8

    def take(self, index: Array) -> Self:
        return taken(FilterBlock.take(self, index), index, "pushes")

    def courses(self, p: Values) -> Float[Array, "K G R"]:
        found = response(self.process.drive(self.probes(p), markers_only=True), self.pushes)
        seen = self.rows.points.seen
        found = kalman.of_seen(seen[: len(found)] if len(found) > 1 else None, found)
        if self.process.logarithmic:
            found = (xp := linalg.namespace(found)).log(xp.maximum(found, LEAST_RESPONSE))
        return self._by_column([found], 0.0)[0] if self.columns else found
