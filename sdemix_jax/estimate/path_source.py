"""Where the paths lie. `dask_paths` has the other kind of source."""

import math
from collections.abc import Callable, Iterator
from typing import Any, Protocol

import numpy as np
from jaxtyping import Int

from ..base.machine import cores
from ..base.progress import stage
from ..base.workers import side_by_side
from ..data.paths import Paths
from ..data.subsets import shortened, take
from ..marginal.euler import Reducer
from ..mixture.linalg import Array
from ..model.processes.process import Process

# Threads gain nothing on smaller chunks: NumPy would hand the interpreter's lock to and fro.
_CHUNK_SUBJECTS, _CHUNK_POINTS = 8000, 500_000


class PathSource(Protocol):
    paths: Paths  # What a fit keeps of them: all, or each one's ends.
    lengths: Int[Array, " n"]  # Of the whole paths.

    def fetch(self, index: Array, longest: int, spread: bool = False) -> Paths:
        """Those subjects, in order, as `shortened` leaves them."""

    def each(self, work: Callable[[Paths], Any]) -> Iterator[tuple[Array, Any]]:
        """The positions of each part's whole subjects, and what `work` makes of their paths."""

    def reducer(self, process: Process) -> Reducer | None:
        """What gives the Euler sums, unless `paths` will do."""

    def sample(self) -> tuple[Paths, Any]:
        """The paths that the checks may look at, and their positions."""


def over_parts(
    data: PathSource, work: Callable[[Paths], Any], name: str
) -> list[tuple[Array, Any]]:
    """All that `each` gives, as a stage of that name."""
    found = []
    with stage(name, "subjects", len(data.lengths)) as bar:
        for index, result in data.each(work):
            found.append((index, result))
            bar.update(len(index))
    return found


class InMemory:
    def __init__(self, paths: Paths) -> None:
        self.paths, self.lengths = paths, paths.lengths

    def fetch(self, index: Array, longest: int, spread: bool = False) -> Paths:
        return shortened(take(self.paths, index), longest, spread)

    def each(self, work: Callable[[Paths], Any]) -> Iterator[tuple[Array, Any]]:
        needed = max(len(self.paths) / _CHUNK_SUBJECTS, self.lengths.sum() / _CHUNK_POINTS)
        count = 2 * math.ceil(needed / 2)  # Not by the cores, or rounding would depend on them.
        # Paths of like length are filtered together at no waste.
        order = np.argsort(self.lengths, kind="stable")
        parts = np.array_split(order, min(count, len(order)))
        for first in range(0, len(parts), 2 * cores()):
            some = parts[first : first + 2 * cores()]
            found = side_by_side(work, [take(self.paths, index) for index in some])
            yield from zip(some, found, strict=True)

    def reducer(self, process: Process) -> None:
        return None

    def sample(self) -> tuple[Paths, slice]:
        return self.paths, slice(None)
