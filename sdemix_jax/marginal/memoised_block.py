"""A block that is filtered once for each value of its nonlinear parameters."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from ..mixture import linalg
from ..mixture.linalg import Array
from ..model.parameters import Values
from ..model.processes.process import Process
from .filter_block import FilterBlock
from .quadratic import Quadratic

_KEPT = 20_000_000  # Numbers.


@dataclass(frozen=True)
class MemoisedBlock:
    """A quadratic holds for all values of the linear ones. A long curve has dozens of those."""

    block: FilterBlock
    subjects: bytes = b""  # Which of the whole block's it holds.
    known: dict[bytes, tuple[Quadratic, Array]] = field(default_factory=dict)

    @property
    def columns(self) -> tuple[int, ...]:
        return self.block.columns

    @property
    def process(self) -> Process:
        return self.block.process

    def take(self, index: Array) -> Self:
        return replace(self, block=self.block.take(index), subjects=self.subjects + index.tobytes())

    def quadratic(self, p: Values, vectors: Array) -> Quadratic:
        linear = vectors[..., list(self.columns)]
        key = self.subjects + np.delete(vectors, self.columns, -1).tobytes()
        found, where = self.known.get(key) or (self.block.quadratic(p, vectors), linear)
        if len(self.known) * found.design.size < _KEPT:
            self.known[key] = found, where
        return found._replace(residual=found.residual - linalg.matvec(found.design, linear - where))
