"""A long Dask DataFrame as delayed `Paths`, one for each partition."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..base.clock import Source
from ..base.notes import Note
from ..data.arrays import check_points
from ..data.paths import Paths
from ..data.reading import events, partitions
from ..data.reading.columns import Request
from ..data.reading.covariates import carried_forward
from ..data.reading.dose_rows import regimens_of
from ..data.reading.names import cleaned, natural_order
from ..data.reading.partitions import Overview, Reading, covariate_column
from ..data.reading.points import pieces
from ..data.regimens import NO_DOSES, Regimens
from ..mixture.linalg import Array

_SAMPLE = 1000  # Rows, from which the columns are told.
_NO_VALUES = "The Dask DataFrame has no values. Check its columns."


class Outline(NamedTuple):
    """Of pieces: the part of one path in one partition."""

    pieces: pd.DataFrame  # A row for each, with its ends and its length.
    counts: list[int]  # In each partition.
    gaps: int  # Values that are missing.
    has_other_rows: bool  # Whether any row is no point.


class DelayedFrame:
    """Partitions whose cells are read, with the notes on that."""

    def __init__(self, frame: Any, asked: Request) -> None:
        import dask

        if (name := frame.index.name) is not None:
            frame = frame.reset_index(drop=name in frame.columns)
        request, needed, self.notes = partitions.columns_of(sample := _sample(frame), asked)
        parts, reading = list(enumerate(frame[needed].to_delayed())), Reading(request)
        if not partitions.is_plain(sample, request):
            look = dask.delayed(partial(partitions.witnesses_of, request=request))
            witnesses = dask.compute(*(look(part, k) for k, part in parts))
            reading, of_clock = partitions.settled(request, witnesses)
            self.notes += of_clock
        if request.varying:
            reading = reading._replace(categories=partitions.categories_of(sample, reading))
        files = tuple(f"partition {k} of the Dask DataFrame" for k, _ in parts)
        reading = reading._replace(has_doses=partitions.has_doses(sample, request), files=files)
        read = dask.delayed(partial(_read, reading), nout=2)
        self.reading, self._read = reading, [read(part, k) for k, part in parts]
        subjects = frame[request.subject].dtype
        self._kind = getattr(subjects, "categories", sample[request.subject]).dtype.kind

    def shuffle(self) -> None:
        """So that each subject lies in one partition."""
        import dask.dataframe

        parts, meta = [part for part, _ in self._read], partitions.types_of(self.reading)
        frame = dask.dataframe.from_delayed(parts, meta=meta, verify_meta=False)
        self._read = [(part, None) for part in frame.shuffle("subject").to_delayed()]

    def as_paths(self, described: bool) -> list[Any]:
        """Only whole subjects can be `described`, by their covariates and events."""
        import dask

        make = dask.delayed(partial(_described if described else _as_paths, self.reading))
        return [make(part) for part, _ in self._read]

    def outline(self) -> Outline:
        import dask

        look = dask.delayed(partial(_outline, self.reading))
        found, overviews = dask.compute(
            [look(part) for part, _ in self._read], [said for _, said in self._read]
        )
        outlines, gaps, others = zip(*found, strict=True)
        if not (filled := [outline for outline in outlines if len(outline)]):
            raise ValueError(_NO_VALUES)
        if any(overviews):  # They are gone after a shuffle.
            notes, self.other_ends = partitions.of_all_parts(overviews, self.reading.request)
            self.notes += notes
        counts = list(map(len, outlines))
        return Outline(pd.concat(filled, ignore_index=True), counts, sum(gaps), any(others))

    def owners(self, subjects: pd.Series) -> tuple[list[Any], Array]:
        """The subjects' names in order, and the position of each piece's."""
        codes, texts = pd.factorize(subjects.to_numpy(object))
        numbers = map(float if self._kind == "f" else int, texts)
        given = cleaned(list(numbers if self._kind in "iuf" else texts))
        names = sorted(given, key=natural_order)
        return names, pd.Index(names).get_indexer(given)[codes]


def _sample(frame: Any) -> pd.DataFrame:
    """The first rows of the first partitions: of two at least, since one may hold one subject."""
    heads: list[pd.DataFrame] = []
    for k in range(frame.npartitions):
        if len(head := frame.partitions[k].map_partitions(pd.DataFrame.head, _SAMPLE).compute()):
            heads.append(head)
        if len(heads) > 1 and sum(map(len, heads)) >= _SAMPLE:
            break
    if not heads:
        raise ValueError(_NO_VALUES)
    return pd.concat(heads, ignore_index=True)


def _read(reading: Reading, frame: pd.DataFrame, k: int) -> tuple[pd.DataFrame, Overview | None]:
    """Names that would be one subject in memory become one text, before anything is shuffled."""
    columns, overview = partitions.read_part(frame, k, reading)
    codes, distinct = pd.factorize(columns["subject"])
    texts = np.array([str(cleaned([name])[0]) for name in distinct], object)
    return pd.DataFrame(columns | {"subject": pd.Series(texts[codes], dtype=object)}), overview


class _Rows(NamedTuple):
    owners: Array  # Each row's place among the names.
    names: list[str]
    points: Array  # The rows that have values, by subject and time.
    paths: Paths


def _sorted_rows(reading: Reading, frame: pd.DataFrame) -> _Rows:
    # Sorted, since a shuffle gives the rows in another order each time that it is computed.
    owners, names = pd.factorize(frame["subject"].to_numpy(object), sort=True)
    times, values = frame[["time", "value"]].to_numpy(float, na_value=np.nan).T
    order = np.lexsort((times, owners))
    order = order[~np.isnan(values[order])]
    begins = np.flatnonzero(np.diff(owners[order], prepend=-1))
    points = pieces(times[order], begins), pieces(values[order], begins)
    paths = Paths(
        *points,
        tuple(names[owners[order[begins]]]),
        core=Source(reading.calendar, files=reading.files),
    )
    check_points(paths.subjects, paths.times, paths.values)
    return _Rows(owners, list(names), order, paths)


def _as_paths(reading: Reading, frame: pd.DataFrame) -> Paths:
    return _sorted_rows(reading, frame).paths


def _regimens(frame: pd.DataFrame, owners: Array, names: list[str], subjects: Any) -> Regimens:
    rows = frame.iloc[order := np.lexsort((frame["row"], frame["table"]))]
    times = rows[partitions.GIVEN_AT], rows["time"].where(rows["value"].notna())
    found = regimens_of(rows, owners[order], names, subjects, *(t.to_numpy(float) for t in times))
    return found or (NO_DOSES,) * len(subjects)


def _described(reading: Reading, frame: pd.DataFrame) -> Paths:
    owners, names, order, paths = _sorted_rows(reading, frame)
    columns = {name: frame[covariate_column(name)] for name in reading.request.varying}
    times, values = frame[["time", "value"]].to_numpy(float, na_value=np.nan).T
    notes: list[Note] = []
    varying = carried_forward(pd.DataFrame(columns), owners, names, times, values[:, None], notes)
    if varying is not None:
        varying = varying.iloc[order].reset_index(drop=True)
        paths = replace(paths, varying=varying, warnings=tuple(notes))
    if reading.has_doses:
        paths = replace(paths, regimens=_regimens(frame, owners, names, paths.subjects))
    if not reading.request.event:
        return paths
    ends, statuses = frame[[events.END, events.EVENT]].to_numpy(float, na_value=np.nan).T
    whose = paths.subjects, paths.times, paths.core, reading.request
    return replace(paths, events=events.of_rows(ends, statuses, owners, names, *whose))


def _outline(reading: Reading, frame: pd.DataFrame) -> tuple[pd.DataFrame, int, bool]:
    paths = _as_paths(reading, frame)
    rows = [
        (name, t[0], t[-1], x[0], x[-1], len(t))
        for name, t, x in zip(paths.subjects, paths.times, paths.values, strict=True)
    ]
    outline = pd.DataFrame(rows, columns=["subject", "t0", "t1", "x0", "x1", "length"])
    return outline, int(frame["is_gap"].sum()), bool(frame["value"].isna().any())
