"""Paths packed into batches of two sizes, for compiled code."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..base.aligned import aligned_zeros
from .paths import Paths

BATCH, TILE = 2**17, 128
_SMALL_BATCH = 2**14  # For a whole data set that fits in it.
_FILLERS = np.broadcast_to(np.nan, BATCH + 1), np.broadcast_to(1.0, BATCH + 1)


class Batch(NamedTuple):
    """Stretches of paths, end to end in one slot more than the size of the batch.

    Each stretch is followed by at least one filler point, with time NaN and value 1, up to
    a whole number of tiles. So no step joins two subjects, and no tile holds two.
    """

    times: np.ndarray
    values: np.ndarray
    owners: np.ndarray  # The subject of each stretch; none appears twice.
    starts: np.ndarray  # The first slot of each.

    def owner(self, slot: int) -> int:
        return int(self.owners[np.searchsorted(self.starts, slot, "right") - 1])


def _slots(lengths: np.ndarray) -> np.ndarray:
    return (lengths // TILE + 1) * TILE


def _packed(pieces: list[np.ndarray], gaps: list[int], filler: np.ndarray, size: int) -> np.ndarray:
    parts = [a for piece, gap in zip(pieces, gaps, strict=True) for a in (piece, filler[:gap])]
    return np.concatenate(parts, out=aligned_zeros((size + 1,)))


def plan_batches(paths: Paths) -> Iterator[tuple[int, int, int]]:
    """The batches, as (first subject, last + 1, first point).

    A longer path gets batches of its own, which overlap by one point so that no step
    is lost.
    """
    slots = _slots(paths.lengths)
    ends, first = np.cumsum(slots), 0
    while first < len(paths):
        room = ends[first] - slots[first] + BATCH
        stop = max(first + 1, int(np.searchsorted(ends, room, "right")))
        for offset in range(0, max(paths.lengths[first] - 1, 1), BATCH - 2):
            yield first, stop, offset
        first = stop


def make_batch(paths: Paths, first: int, stop: int, offset: int) -> Batch:
    lengths = np.minimum(paths.lengths[first:stop] - offset, BATCH - 1)
    starts = np.cumsum(_slots(lengths)) - _slots(lengths)
    is_small = stop - first == len(paths) and not offset and _slots(lengths).sum() <= _SMALL_BATCH
    size = _SMALL_BATCH if is_small else BATCH
    gaps = (np.diff(starts, append=size + 1) - lengths).tolist()
    times, values = (
        _packed([a[offset : offset + BATCH - 1] for a in arrays[first:stop]], gaps, filler, size)
        for arrays, filler in zip((paths.times, paths.values), _FILLERS, strict=True)
    )
    return Batch(times, values, np.arange(first, stop), starts)
