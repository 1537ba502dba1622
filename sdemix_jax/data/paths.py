"""Observed paths: one time series for each subject."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from . import arguments

# Larger input is used in place: a copy would double the memory of the whole analysis.
_LARGEST_COPY = 10**7

BATCH, TILE = 2**17, 128
_FILLERS = np.broadcast_to(np.nan, BATCH + 1), np.broadcast_to(1.0, BATCH + 1)


class Calendar(NamedTuple):
    """The dates behind numeric times: days since `dates[0]`, or positions in `dates`."""

    dates: pd.DatetimeIndex
    counted: bool

    def date(self, time: float) -> pd.Timestamp:
        if self.counted:
            return self.dates[round(time)]
        return (self.dates[0] + pd.Timedelta(days=time)).round("ms")


def describe_time(time: float, calendar: Calendar | None) -> str:
    if calendar is None:
        return f"time {time:.10g}"
    return str(calendar.date(time)).removesuffix(" 00:00:00")


class Batch(NamedTuple):
    """Stretches of paths, end to end in BATCH + 1 slots.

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


def _packed(pieces: list[np.ndarray], gaps: list[int], filler: np.ndarray) -> np.ndarray:
    room = np.empty(BATCH + 9)
    out = room[-room.ctypes.data % 64 // 8 :][: BATCH + 1]  # Aligned, so XLA need not copy it.
    parts = [a for piece, gap in zip(pieces, gaps, strict=True) for a in (piece, filler[:gap])]
    return np.concatenate(parts, out=out)


@dataclass(frozen=True, eq=False, repr=False)
class Paths:
    """One time series for each subject, with its own start, times and length.

    Make them with `read_paths`, `Paths.from_frame`, `Paths.from_arrays` or `simulate`.

    Attributes:
        times, values: one array for each subject.
        subjects: their names.
        warnings: what was skipped or assumed while reading.
        effects, components: the truth behind simulated paths, (n, d) and (n,); the
            components are positions in the mixture. None for real data.
    """

    times: tuple[np.ndarray, ...]
    values: tuple[np.ndarray, ...]
    subjects: tuple[Any, ...]
    warnings: tuple[str, ...] = ()
    effects: np.ndarray | None = None
    components: np.ndarray | None = None
    _calendar: Calendar | None = None
    _ends_only: bool = False  # Only first and last points were kept, as from Dask.
    _labels: tuple[str, str] = ("time", "value")  # What the user calls them.

    @classmethod
    def from_arrays(
        cls, times: Any, values: Any, *, subjects: Sequence[Any] | None = None
    ) -> "Paths":
        """From `values` (n, T) and shared `times` (T,), or from two lists of arrays.

        Subjects are named 0 to n − 1 unless `subjects` is given. Float64 input of more
        than 10⁷ points is not copied, so leave it unchanged afterwards.
        """
        rows = _rows("values", values)
        names = tuple(range(len(rows)))
        if subjects is not None:
            names = arguments.labels("subjects", subjects, len(rows))
        paths = cls(time_rows(times, len(rows)), rows, names)
        paths._check()
        return paths

    @classmethod
    def from_frame(
        cls,
        frame: Any,
        subject: Any = None,
        time: Any = None,
        value: Any = None,
        **options: Any,
    ) -> "Paths":
        """From a pandas or Polars frame, long or wide. `read_paths` lists the options."""
        from .reading import read_paths  # That module builds on this one.

        return read_paths(frame, subject=subject, time=time, value=value, **options)

    def to_frame(self) -> pd.DataFrame:
        """A long frame with the columns `subject`, `time` and `value`."""
        return pd.DataFrame(
            {
                "subject": pd.Index(self.subjects).repeat(self._lengths),
                "time": np.concatenate(self.times),
                "value": np.concatenate(self.values),
            }
        )

    def __len__(self) -> int:
        return len(self.values)

    def __repr__(self) -> str:
        shortest, longest = self._lengths.min(), self._lengths.max()
        points = f"{shortest:,}" + (f" to {longest:,}" if longest > shortest else "")
        return f"Paths({arguments.counted(len(self), 'subject')}, {points} points each)"

    @cached_property
    def _lengths(self) -> np.ndarray:
        return np.fromiter(map(len, self.values), int, len(self))

    def _when(self, time: float) -> str:
        return describe_time(time, self._calendar)

    def _take(self, index: Any) -> "Paths":
        times, values, names = (
            tuple(items[i] for i in index) for items in (self.times, self.values, self.subjects)
        )
        return Paths(times, values, names, _calendar=self._calendar)

    def _plan(self) -> Iterator[tuple[int, int, int]]:
        """The batches, as (first subject, last + 1, first point).

        A longer path gets batches of its own, which overlap by one point so that no step
        is lost.
        """
        slots = _slots(self._lengths)
        ends, first = np.cumsum(slots), 0
        while first < len(self):
            room = ends[first] - slots[first] + BATCH
            stop = max(first + 1, int(np.searchsorted(ends, room, "right")))
            for offset in range(0, max(self._lengths[first] - 1, 1), BATCH - 2):
                yield first, stop, offset
            first = stop

    def _batch(self, first: int, stop: int, offset: int) -> Batch:
        lengths = np.minimum(self._lengths[first:stop] - offset, BATCH - 1)
        starts = np.cumsum(_slots(lengths)) - _slots(lengths)
        gaps = (np.diff(starts, append=BATCH + 1) - lengths).tolist()
        times, values = (
            _packed([a[offset : offset + BATCH - 1] for a in arrays[first:stop]], gaps, filler)
            for arrays, filler in zip((self.times, self.values), _FILLERS, strict=True)
        )
        return Batch(times, values, np.arange(first, stop), starts)

    def _check(self) -> None:
        checked = None  # Shared times are one array, and need one look.
        for name, t, x in zip(self.subjects, self.times, self.values, strict=True):
            if len(t) != len(x) or not len(x):
                raise ValueError(
                    f"Subject {name!r} has {len(t)} times and {len(x)} values. Give one time "
                    "for each value, and at least one. `values` has one row for each subject."
                )
            if not (np.isfinite(x).all() and (t is checked or np.isfinite(t).all())):
                j = (np.isfinite(t) & np.isfinite(x)).argmin()
                raise ValueError(
                    f"Subject {name!r} has a point that is not finite (time {t[j]:g}, value "
                    f"{x[j]:g}). Leave it out: paths may differ in length, and "
                    "Paths.from_frame skips missing values for you."
                )
            if t is not checked and (backward := t[1:] <= t[:-1]).any():
                before, after = t[backward.argmax() :][:2]
                fault = (
                    f"two values at time {before:g}. Remove one"
                    if before == after
                    else f"time {after:g} after time {before:g}. Sort its points by time"
                )
                raise ValueError(f"Subject {name!r} has {fault}.")
            checked = t


def _is_nested(given: Any) -> bool:
    if getattr(given, "ndim", 1) != 1 or not hasattr(given, "__len__") or not len(given):
        return getattr(given, "ndim", 1) > 1
    return np.ndim(next(iter(given))) > 0


def _rows(name: str, given: Any) -> tuple[np.ndarray, ...]:
    if not _is_nested(given) or not len(given):
        raise ValueError(
            f"`{name}` must have one row for each subject: an (n, T) array or a list of "
            "arrays. Put a single path in a list."
        )
    whole = arguments.floats(name, given) if getattr(given, "ndim", 1) > 1 else None
    rows = list(whole) if whole is not None else [arguments.floats(name, row) for row in given]
    if any(row.ndim != 1 for row in rows):
        raise ValueError(f"Each subject's `{name}` must have one dimension. Give (n, T).")
    return (
        tuple(row.copy() for row in rows) if sum(map(len, rows)) <= _LARGEST_COPY else tuple(rows)
    )


def time_rows(times: Any, n: int) -> tuple[np.ndarray, ...]:
    """One array of times for each of n subjects, from shared times or a list of them."""
    rows = _rows("times", times) if _is_nested(times) else _rows("times", [times]) * n
    if len(rows) != n:
        raise ValueError(
            f"`times` has {len(rows)} rows, but there are {n} subjects. "
            "Give one array for all of them, or one for each."
        )
    return rows


def require_paths(paths: object) -> Paths:
    if not isinstance(paths, Paths):
        raise TypeError(
            f"`paths` must be Paths, but is {type(paths).__name__}. "
            "Make them with read_paths, Paths.from_frame or Paths.from_arrays."
        )
    return paths
