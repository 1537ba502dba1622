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
    """Consecutive stretches of paths, end to end."""

    times: np.ndarray
    values: np.ndarray
    owners: np.ndarray  # The subject of each stretch; none appears twice.
    lengths: np.ndarray  # Points in each stretch.

    @property
    def starts(self) -> np.ndarray:
        return np.cumsum(self.lengths) - self.lengths

    def owner(self, point: int) -> int:
        return int(self.owners[np.searchsorted(self.starts, point, "right") - 1])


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
        for name, t, x in zip(names, paths.times, rows, strict=True):
            if len(t) != len(x) or not len(x):
                raise ValueError(
                    f"Subject {name!r} has {len(t)} times and {len(x)} values. Give one time "
                    "for each value, and at least one. `values` has one row for each subject."
                )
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

    def _plan(self, size: int) -> Iterator[tuple[int, int, int]]:
        """Batches of at most `size` points, as (first subject, last + 1, first point).

        A longer path gets batches of its own, which overlap by one point so that no step
        is lost.
        """
        ends, first = np.cumsum(self._lengths), 0
        while first < len(self):
            length = self._lengths[first]
            stop = max(first + 1, int(np.searchsorted(ends, ends[first] - length + size, "right")))
            for offset in range(0, max(length - 1, 1), size - 1):
                yield first, stop, offset
            first = stop

    def _batch(self, size: int, first: int, stop: int, offset: int) -> Batch:
        owners = np.arange(first, stop)
        if stop - first == 1:
            t, x = (a[first][offset : offset + size] for a in (self.times, self.values))
            return Batch(t, x, owners, np.array([len(x)]))
        t, x = (np.concatenate(a[first:stop]) for a in (self.times, self.values))
        return Batch(t, x, owners, self._lengths[first:stop])

    def _check(self, size: int = 2**16) -> None:
        for part in self._plan(size):
            t, x, _, _ = batch = self._batch(size, *part)
            if not (good := np.isfinite(t) & np.isfinite(x)).all():
                j = int(good.argmin())
                raise ValueError(
                    f"Subject {self.subjects[batch.owner(j)]!r} has a point that is not finite "
                    f"(time {t[j]:g}, value {x[j]:g}). Leave it out: paths may differ in length, "
                    "and Paths.from_frame skips missing values for you."
                )
            backward = t[1:] <= t[:-1]
            backward[batch.starts[1:] - 1] = False
            if backward.any():
                j = int(backward.argmax())
                fault = (
                    f"two values at time {t[j]:g}. Remove one"
                    if t[j] == t[j + 1]
                    else f"time {t[j + 1]:g} after time {t[j]:g}. Sort its points by time"
                )
                raise ValueError(f"Subject {self.subjects[batch.owner(j)]!r} has {fault}.")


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
