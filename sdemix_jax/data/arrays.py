"""A user's arrays of times and values, checked and cut into one for each subject."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..base import arguments
from ..base.wording import listing

# Larger input is used in place: a copy would double the memory of the whole analysis.
_LARGEST_COPY = 10**7


def coordinate_names(given: Sequence[str] | None, size: int) -> tuple[str, ...]:
    if given is None:
        return tuple("xyz"[:size]) if size <= 3 else tuple(f"x{c + 1}" for c in range(size))
    names = tuple(map(str, arguments.labels("coordinates", given, size)))
    if taken := [name for name in names if name in ("subject", "time")]:
        raise ValueError(f"A coordinate cannot be called {listing(taken)}. Rename it.")
    return names


def check_points(
    subjects: Sequence[Any], times: Sequence[np.ndarray], values: Sequence[np.ndarray]
) -> None:
    checked = None  # Shared times are one array, and need one look.
    for name, t, x in zip(subjects, times, values, strict=True):
        if len(t) != len(x) or not len(x):
            raise ValueError(
                f"Subject {name!r} has {len(t)} times and {len(x)} values. Give one time "
                "for each value, and at least one. `values` has one row for each subject."
            )
        if x.ndim == 2:  # A point needs one coordinate, and may lack the others.
            x = np.fmax.reduce(np.abs(x), 1)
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


def rows_of(name: str, given: Any) -> tuple[np.ndarray, ...]:
    if not _is_nested(given) or not len(given):
        raise ValueError(
            f"`{name}` must have one row for each subject: an (n, T) array or a list of "
            "arrays. Put a single path in a list."
        )
    whole = arguments.floats(name, given) if getattr(given, "ndim", 1) > 1 else None
    rows = list(whole) if whole is not None else [arguments.floats(name, row) for row in given]
    most_axes = 2 if name == "values" else 1
    if len({row.shape[1:] for row in rows}) > 1 or not 1 <= rows[0].ndim <= most_axes:
        raise ValueError(
            f"Each subject's `{name}` must have one dimension. Give (n, T), or for the values of "
            "a vector state (n, T, coordinates)."
        )
    return (
        tuple(row.copy() for row in rows) if sum(map(len, rows)) <= _LARGEST_COPY else tuple(rows)
    )


def time_rows(times: Any, n: int) -> tuple[np.ndarray, ...]:
    """One array of times for each of n subjects, from shared times or a list of them."""
    rows = rows_of("times", times) if _is_nested(times) else rows_of("times", [times]) * n
    if len(rows) != n:
        raise ValueError(
            f"`times` has {len(rows)} rows, but there are {n} subjects. "
            "Give one array for all of them, or one for each."
        )
    return rows
