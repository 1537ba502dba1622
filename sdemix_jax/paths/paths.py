"""Observed paths: one time series for each subject."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..base import arguments
from ..base.clock import Source
from ..base.notes import warn
from ..base.words import counted
from ..reading.columns import Request
from ..reading.read import TextOptions, read_series

# Larger input is used in place: a copy would double the memory of the whole analysis.
_LARGEST_COPY = 10**7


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
        covariates: a row for each subject, if `read_paths` was asked for any.
    """

    times: tuple[np.ndarray, ...]
    values: tuple[np.ndarray, ...]
    subjects: tuple[Any, ...]
    warnings: tuple[str, ...] = ()
    effects: np.ndarray | None = None
    components: np.ndarray | None = None
    core: Source = Source()
    covariates: pd.DataFrame | None = None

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
        check_points(paths)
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
        return read_paths(frame, subject=subject, time=time, value=value, **options)

    def to_frame(self) -> pd.DataFrame:
        """A long frame with the columns `subject`, `time` and `value`."""
        return pd.DataFrame(
            {
                "subject": pd.Index(self.subjects).repeat(self.lengths),
                "time": np.concatenate(self.times),
                "value": np.concatenate(self.values),
            }
        )

    def __len__(self) -> int:
        return len(self.values)

    def __repr__(self) -> str:
        shortest, longest = self.lengths.min(), self.lengths.max()
        points = f"{shortest:,}" + (f" to {longest:,}" if longest > shortest else "")
        return f"Paths({counted(len(self), 'subject')}, {points} points each)"

    @cached_property
    def lengths(self) -> np.ndarray:
        """How many points each subject has."""
        return np.fromiter(map(len, self.values), int, len(self))


def read_paths(
    file: Any,
    subject: Any = None,
    time: Any = None,
    value: Any = None,
    *,
    clock: str = "days",
    layout: str | None = None,
    duplicates: str = "error",
    dayfirst: bool | None = None,
    date_format: str | None = None,
    decimal: str | None = None,
    separator: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    covariates: Sequence[Any] | str | None = None,
) -> Paths:
    """Read paths from CSV, TSV, Excel or Parquet files, or from a pandas or Polars frame.

    Options left as None are found from the data; where the data could mean two things, the
    error says which option settles it. Missing values are skipped, counted and warned of.

    Args:
        file: a file (text may be compressed), an open file or a frame. For one file per
            subject: a folder, a pattern such as "data/*.csv", a list, or a dict by subject.
        subject, time, value: the names of those columns.
        clock: "days" turns dates into days since the earliest one, and leaves numbers as
            they are. "steps" counts the distinct dates or times instead (trading days).
        layout: "long" (one row per observation) or "wide" (one column per subject).
        duplicates: for two values at one time: "error", "mean", "first" or "last".
        dayfirst: whether 01/02/2024 is in February.
        date_format: a `strptime` format, for dates in unusual spellings.
        decimal, separator, encoding: of a text file.
        sheet: of a workbook that has several.
        covariates: columns that describe each subject, for `fit.relate`. No fit uses them.
    """
    described = (
        [covariates] if isinstance(covariates, str) else () if covariates is None else covariates
    )
    text = TextOptions(dayfirst, date_format, decimal, separator, encoding, sheet)
    found = read_series(
        file,
        Request(subject, time, value, layout, tuple(dict.fromkeys(described))),
        text,
        clock,
        duplicates,
    )
    warn(found.notes)
    return Paths(
        found.times,
        found.values,
        found.subjects,
        found.notes,
        core=found.source,
        covariates=found.covariates,
    )


def take(paths: Paths, index: Any) -> Paths:
    """The subjects at these positions."""
    times, values, names = (
        tuple(items[i] for i in index) for items in (paths.times, paths.values, paths.subjects)
    )
    return Paths(times, values, names, core=paths.core)


def check_points(paths: Paths) -> None:
    checked = None  # Shared times are one array, and need one look.
    for name, t, x in zip(paths.subjects, paths.times, paths.values, strict=True):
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
