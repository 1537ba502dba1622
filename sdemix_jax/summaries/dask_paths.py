"""A Dask DataFrame as paths, reduced where they lie."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..base.clock import Calendar, Source
from ..base.notes import Note
from ..base.wording import counted
from ..filtering.euler import Reducer, Sums, euler_sums
from ..mixture.linalg import Array
from ..paths.paths import Paths, check_points
from ..paths.subsets import shortened, take, with_points
from ..reading import partitions
from ..reading.long_form import condensed
from ..reading.names import cleaned, natural_order, similar_names
from ..sde.equation import Equation

_TAIL = 20  # Points.
_SAMPLE = 1000  # Rows, from which the columns are told.
_NO_VALUES = "The Dask DataFrame has no values. Check its columns."


class Partitioned:
    """A long frame as a `PathSource`, seen as pieces: the part of one path in one partition.

    A path's sums are those of its pieces plus those of the steps between them. If a subject's
    pieces overlap in time, or if `whole` subjects are needed, the frame is first shuffled so that
    each subject lies in one place.
    """

    def __init__(self, frame: Any, whole: bool) -> None:
        read, calendar, kind, notes = _standardised(frame)
        for _ in range(2):
            self.parts, pieces, sizes, skipped, of_parts = _outlined(read, calendar)
            notes += of_parts
            names, owners = _owners(pieces["subject"], kind)
            order = np.lexsort((pieces["t0"], owners))
            ordered = pieces.iloc[order]
            joins = np.flatnonzero(np.diff(owners[order]) == 0)
            overlap = ordered["t1"].to_numpy()[joins] >= ordered["t0"].to_numpy()[joins + 1]
            if not len(joins) or not (whole or overlap.any()):
                break
            read = _shuffled(read)
        self.owners, owners = np.split(owners, np.cumsum(sizes)[:-1]), owners[order]
        self.lengths = np.bincount(owners, ordered["length"]).astype(int)
        begins, ends = (ordered[pair].to_numpy(float) for pair in (["t0", "x0"], ["t1", "x1"]))

        self.joined, self.source = owners[joins], Source(calendar)
        whose = tuple(names[i] for i in self.joined)
        self.bridges = Paths(*_two_points(ends[joins], begins[joins + 1]), whose, core=self.source)

        if skipped:
            problem = (
                f"Skipped {counted(skipped, 'missing value')}. A gap counts as one longer step."
            )
            notes.append(Note("missing values", problem))
        notes += similar_names(names)
        edges = np.searchsorted(owners, np.arange(len(names) + 1))
        points = _two_points(begins[edges[:-1]], ends[edges[1:] - 1])
        self.paths = Paths(
            *points, tuple(names), tuple(notes), core=Source(calendar, ends_only=True)
        )

    def _named(self, k: int) -> Any:
        """A partition's paths, under the names that the whole frame gives them."""
        import dask

        names = tuple(self.paths.subjects[i] for i in self.owners[k])
        return dask.delayed(_renamed)(self.parts[k], dask.delayed(names, traverse=False))

    def each(self, work: Callable[[Paths], Any]) -> Iterator[tuple[Array, Any]]:
        """In a few waves, so that progress shows. Dask repeats the work of a lost worker."""
        import dask

        filled = [k for k, owners in enumerate(self.owners) if len(owners)]
        for wave in np.array_split(filled, min(8, -(-len(filled) // 16))):
            results = dask.compute(*(dask.delayed(work)(self._named(k)) for k in wave))
            yield from zip((self.owners[k] for k in wave), results, strict=True)

    def _gathered(self, pick: Callable[[Paths], Paths], source: Source) -> Paths:
        """What `pick` keeps of each partition's whole subjects, in order."""
        rows = {
            name: (t, x)
            for _, part in self.each(pick)
            for name, t, x in zip(part.subjects, part.times, part.values, strict=True)
        }
        names = tuple(name for name in self.paths.subjects if name in rows)
        times, values = zip(*map(rows.get, names), strict=True)
        return Paths(times, values, names, self.paths.warnings, core=source)

    def fetch(self, index: Array, longest: int, spread: bool = False) -> Paths:
        wanted = frozenset(self.paths.subjects[i] for i in index)
        return self._gathered(partial(_some, wanted, longest, spread), self.source)

    def keep_tails(self) -> None:
        """Each path's first point and its last few, from which a filter can tell where it is."""
        self.paths = self._gathered(_tails, self.paths.core)

    def reducer(self, equation: Equation) -> Reducer:
        return partial(self._sums, equation)

    def _sums(self, equation: Equation, gamma: Array, logs: bool) -> Sums:
        """Always with the logarithms: the paths will not be at hand later."""
        import dask

        jobs = [
            dask.delayed(euler_sums)(equation, self._named(k), gamma[owners], True)
            for k, owners in enumerate(self.owners)
        ]
        between = euler_sums(equation, self.bridges, gamma[self.joined], True)
        results = [*dask.compute(*jobs), between]
        owners = np.concatenate([*self.owners, self.joined])
        totals = [np.zeros((len(self.paths), *a.shape[1:]), a.dtype) for a in results[-1]]
        for total, parts in zip(totals, zip(*results, strict=True), strict=True):
            np.add.at(total, owners, np.concatenate(parts))
        return Sums(*totals)

    def sample(self) -> tuple[Paths, Array]:
        """One partition for the model checks, and the positions of its subjects."""
        k = int(np.argmax([len(owners) for owners in self.owners]))
        return self._named(k).compute(), self.owners[k]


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


def _standardised(frame: Any) -> tuple[list[Any], Calendar | None, str, list[Note]]:
    """Each partition as `_read` will give it; the dates; the subjects' dtype kind; and notes."""
    import dask

    if (name := frame.index.name) is not None:
        frame = frame.reset_index(drop=name in frame.columns)
    request, needed, notes = partitions.columns_of(sample := _sample(frame))
    parts, reading = list(enumerate(frame[needed].to_delayed())), partitions.Reading(request)
    if not partitions.is_plain(sample, request):
        look = dask.delayed(partial(partitions.witnesses_of, request=request))
        reading, of_clock = partitions.settled(
            request, dask.compute(*(look(p, k) for k, p in parts))
        )
        notes += of_clock
    read = dask.delayed(partial(_read, reading), nout=2)
    subjects = sample[request.subject]
    kind = getattr(frame[request.subject].dtype, "categories", subjects).dtype.kind
    return [read(part, k) for k, part in parts], reading.calendar, kind, notes


def _shuffled(read: list[Any]) -> list[Any]:
    """With each subject in one partition, and no more notes."""
    import dask.dataframe

    meta = {"subject": object, "time": float, "value": float}
    frame = dask.dataframe.from_delayed([part for part, _ in read], meta=meta, verify_meta=False)
    return [(part, ()) for part in frame.shuffle("subject").to_delayed()]


def _outlined(
    read: list[Any], calendar: Calendar | None
) -> tuple[list[Any], pd.DataFrame, list[int], int, list[Note]]:
    """The partitions as paths; a row for each piece; their counts; that of the gaps; notes."""
    import dask

    parts = [dask.delayed(_as_paths)(part, calendar) for part, _ in read]
    found, notes = dask.compute(
        list(map(dask.delayed(_outline), parts)), [said for _, said in read]
    )
    outlines, skipped = zip(*found, strict=True)
    if not (filled := [outline for outline in outlines if len(outline)]):
        raise ValueError(_NO_VALUES)
    said = condensed([note for each in notes for note in each], "partition")
    return parts, pd.concat(filled, ignore_index=True), list(map(len, outlines)), sum(skipped), said


def _owners(subjects: pd.Series, kind: str) -> tuple[list[Any], Array]:
    """The subjects' names in order, and the position of each piece's."""
    codes, texts = pd.factorize(subjects.to_numpy(object))
    numbers = map(float if kind == "f" else int, texts)
    given = cleaned(list(numbers if kind in "iuf" else texts))
    names = sorted(given, key=natural_order)
    return names, pd.Index(names).get_indexer(given)[codes]


def _two_points(first: Array, second: Array) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
    """Times and values, from rows of (time, value). Where the times agree, one point is kept."""
    both, sizes = np.stack([first, second], -1), 1 + (second[:, 0] > first[:, 0])
    rows = [pair[:, :size] for pair, size in zip(both, sizes, strict=True)]
    return tuple(row[0] for row in rows), tuple(row[1] for row in rows)


def _read(
    reading: partitions.Reading, frame: pd.DataFrame, k: int
) -> tuple[pd.DataFrame, list[Note]]:
    """Names that would be one subject in memory become one text, before anything is shuffled."""
    columns, notes = partitions.read_part(frame, k, reading)
    codes, distinct = pd.factorize(columns["subject"])
    texts = np.array([str(cleaned([name])[0]) for name in distinct], object)
    return pd.DataFrame(columns | {"subject": pd.Series(texts[codes], dtype=object)}), notes


def _renamed(part: tuple[Paths, int], names: tuple[Any, ...]) -> Paths:
    return replace(part[0], subjects=names)


def _some(wanted: frozenset[Any], longest: int, spread: bool, paths: Paths) -> Paths:
    index = [i for i, name in enumerate(paths.subjects) if name in wanted]
    return shortened(take(paths, index), longest, spread)


def _tails(paths: Paths) -> Paths:
    return with_points(paths, (np.r_[0, max(1, size - _TAIL) : size] for size in paths.lengths))


def _as_paths(frame: pd.DataFrame, calendar: Calendar | None) -> tuple[Paths, int]:
    """A partition, and how many of its values are missing."""
    missing = frame["value"].isna()
    frame = frame[~missing]
    # Sorted, since a shuffle gives the rows in another order each time that it is computed.
    codes, names = pd.factorize(frame["subject"].to_numpy(object), sort=True)
    times, values = (frame[name].to_numpy(float, na_value=np.nan) for name in ("time", "value"))
    order = np.lexsort((times, codes))
    cuts = np.flatnonzero(np.diff(codes[order])) + 1
    pieces = (tuple(np.split(a[order], cuts)[: len(names)]) for a in (times, values))
    paths = Paths(next(pieces), next(pieces), tuple(names), core=Source(calendar))
    check_points(paths)
    return paths, int(missing.sum())


def _outline(part: tuple[Paths, int]) -> tuple[pd.DataFrame, int]:
    paths, skipped = part
    rows = [
        (name, t[0], t[-1], x[0], x[-1], len(t))
        for name, t, x in zip(paths.subjects, paths.times, paths.values, strict=True)
    ]
    return pd.DataFrame(rows, columns=["subject", "t0", "t1", "x0", "x1", "length"]), skipped
