"""Parsed points into paths: sorted by subject and time, with all that is skipped counted."""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...base.clock import Calendar, Source, describe_time
from ...base.notes import Note, Phrase, option, refusal
from ...base.wording import counted, listing, picked
from ..regimens import Regimens
from .cells import Column
from .covariates import merged_repeats, one_row_each


class Points(NamedTuple):
    """Every table's cells in long form, not yet parsed."""

    cells: pd.DataFrame  # subject, time, value, row, table, and what `dosing.records` gives
    sources: list[str]
    stems: list[Any]  # The sources' names with no ending.
    wide: bool
    labels: tuple[str, str]  # Of the time and the value.
    covariates: pd.DataFrame  # With the rows of `cells`, if it has columns.
    tracks: bool  # Whether the subjects are a tracker's.
    frames: bool  # Whether the times are a film's.
    semicolons: bool  # Whether they separate the cells, which suggests decimal commas.
    advice: Phrase | None  # If the values seem to be of several kinds.
    words: tuple[str, ...]  # How the first tables were understood.
    unread: pd.DataFrame  # The other columns, laid out like `covariates`.
    varying: pd.DataFrame | None = None  # Covariates that change, once they are parsed.

    def take(self, kept: np.ndarray) -> "Points":
        covariates, unread = (f[kept] if f.shape[1] else f for f in (self.covariates, self.unread))
        return self._replace(cells=self.cells[kept], covariates=covariates, unread=unread)

    def place(self, *points: int) -> str:
        rows = self.cells.iloc[list(points)]
        if rows["table"].nunique() > 1:
            return " and ".join(self.place(point) for point in points)
        numbers = " and ".join(map(str, rows["row"]))
        return f"row{'s' * (len(points) > 1)} {numbers} of {self.sources[rows['table'].iloc[0]]}"

    def subject_and_place(self, i: int) -> str:
        return f"subject '{self.cells['subject'].iloc[i]}', {self.place(i)}"

    def column(self, name: str) -> Column:
        frame = self.cells if name in self.cells else self.covariates
        return Column(frame[name], self.subject_and_place)


class Series(NamedTuple):
    """What reading gives: each subject's points, in order."""

    times: tuple[np.ndarray, ...]
    values: tuple[np.ndarray, ...]
    subjects: tuple[Any, ...]
    notes: tuple[Note, ...]
    source: Source
    covariates: pd.DataFrame | None
    censored: tuple[np.ndarray, ...] | None  # These three are as in `Paths`.
    rows: tuple[np.ndarray, ...]
    varying: pd.DataFrame | None
    events: pd.DataFrame | None = None
    regimens: Regimens | None = None


def pieces(array: np.ndarray, starts: np.ndarray) -> tuple[np.ndarray, ...]:
    """As `np.split` gives, but several times sooner for many short ones."""
    edges = [*starts.tolist(), len(array)]
    return tuple(array[a:b] for a, b in itertools.pairwise(edges))


def assemble(
    points: Points,
    owners: np.ndarray,
    names: list[Any],
    times: np.ndarray,
    values: np.ndarray,
    sides: np.ndarray,
    calendar: Calendar | None,
    duplicates: str,
    notes: list[Note],
) -> Series:
    """`values` and their censored `sides` have a column for each coordinate."""
    described, missing = None, np.isnan(values).all(1)
    if points.covariates.shape[1]:
        whose = np.array(names, object)[owners[owners >= 0]]
        described = one_row_each(points.covariates[owners >= 0], whose).rename_axis("subject")
    require_whole(points, owners, names, times, values)
    notes += _gap_notes(points, owners, names, times, values)
    order = np.flatnonzero(~missing)
    order = order[np.lexsort((times[order], owners[order]))]
    owners, times, values, sides = owners[order], times[order], values[order], sides[order]
    rows = points.cells[["row", "table"]].to_numpy(int)[order]
    fresh = np.r_[True, (owners[1:] != owners[:-1]) | (times[1:] != times[:-1])]
    varying = None if points.varying is None else points.varying.iloc[order].reset_index(drop=True)
    if not fresh.all():
        i = int(fresh.argmin())
        when, where = describe_time(times[i], calendar), points.place(*order[i - 1 : i + 1])
        first = f"Subject {names[owners[i]]!r} has two values at {when} ({where})."
        merge = option("duplicates", "mean")
        if duplicates == "error" and points.advice:
            raise refusal(first, " ", points.advice, " If they are repeats, pass ", merge, ".")
        if duplicates == "error":
            raise refusal(first, " Remove one, or pass ", merge, ", 'first' or 'last'.")
        done = f"Merged {counted((~fresh).sum(), 'such repeat')}, keeping the {duplicates}."
        who = [names[k] for k in np.unique(owners[~fresh])]
        notes.append(Note("merged repeats", f"{first} {done}", subjects=who))
        low, high = (way.reduceat(sides, np.flatnonzero(fresh)) for way in (np.minimum, np.maximum))
        if duplicates == "mean" and (opposed := (low * high < 0).any(1)).any():
            where = points.place(order[fresh][opposed.argmax()])
            problem = f"The repeats of {where} are censored on both sides, and have no mean."
            raise refusal(problem, " Remove one, or pass ", option("duplicates", "first"), ".")
        values, sides = (
            pd.DataFrame(a).groupby(np.cumsum(fresh)).agg(duplicates).to_numpy()
            for a in (values, np.where(np.isnan(values), np.nan, sides))
        )
        # The mean of a bound and a value is a bound.
        sides = np.sign(np.nan_to_num(sides)).astype(np.int8)
        is_kept = np.r_[fresh[1:], True] if duplicates == "last" else fresh
        owners, times, rows = owners[fresh], times[fresh], rows[is_kept]
        varying = None if varying is None else merged_repeats(varying, fresh, is_kept, duplicates)
    if points.advice:
        notes.append(Note("several tests", points.advice))
    kept, starts = np.unique(owners, return_index=True)
    subjects = [names[k] for k in kept]
    return Series(
        pieces(times, starts),
        pieces(values[:, 0] if values.shape[1] == 1 else values, starts),
        tuple(subjects),
        tuple(notes),
        Source(calendar, points.labels, read_as=points.words, files=tuple(points.sources)),
        None if described is None else described.loc[subjects],
        pieces(sides[:, 0] if sides.shape[1] == 1 else sides, starts) if sides.any() else None,
        pieces(rows, starts),
        varying,
    )


def require_whole(
    points: Points, owners: np.ndarray, names: list[Any], times: np.ndarray, values: np.ndarray
) -> None:
    seen, infinite = ~np.isnan(values).all(1), np.isinf(times) | np.isinf(values).any(1)
    faults = {
        "has a value but no subject. Fill in the subject on every row": (owners < 0) & seen,
        "has a value but no time. Fill in the time, or remove the row": np.isnan(times) & seen,
        "is not finite. Correct it, or leave the cell empty": infinite,
    }
    for fault, bad in faults.items():
        if bad.any():
            i = int(bad.argmax())
            who = f" of subject {names[owners[i]]!r}" if owners[i] >= 0 else ""
            raise ValueError(f"The point{who} in {points.place(i)} {fault}.")
    if not seen.any():
        problem = f"Every value in {listing(points.sources)} is missing."
        raise refusal(problem, " Check ", option("value"), ".")


def _gap_notes(
    points: Points, owners: np.ndarray, names: list[Any], times: np.ndarray, values: np.ndarray
) -> Iterator[Note]:
    gaps = np.isnan(values).any(1) & (owners >= 0) & ~points.cells["counted"].to_numpy()
    if (gaps := gaps & ~(np.isnan(times) & points.wide)).any():
        who = [names[k] for k in np.unique(owners[gaps])]
        problem = (
            f"Skipped {counted(gaps.sum(), 'missing value')} of {listing(who)}, the first in "
            f"{points.place(int(gaps.argmax()))}. A gap counts as one longer step."
        )
        yield Note("missing values", problem, subjects=who)
    if who := picked(names, ~np.isin(np.arange(len(names)), owners[~np.isnan(values).all(1)])):
        problem = f"Left out {counted(len(who), 'subject')} with no values: {listing(who)}."
        yield Note("empty subjects", problem, subjects=who)
