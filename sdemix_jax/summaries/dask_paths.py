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
_NO_VALUES = "The Dask DataFrame has no values. Check its columns."


class Partitioned:
    """A long frame as a `PathSource`, seen as pieces: the part of one path in one partition.

    A path's sums are those of its pieces plus those of the steps between them. If a subject's
    pieces overlap in time, or if `whole` subjects are needed, the frame is first shuffled so that
    each subject lies in one place.
    """

    def __init__(self, frame: Any, whole: bool) -> None:
        frame, calendar, kind, notes = _standardised(frame)
        for _ in range(2):
            self.parts, pieces, sizes, skipped = _outlined(frame, calendar)
            names, owners = _owners(pieces["subject"], kind)
            order = np.lexsort((pieces["t0"], owners))
            ordered = pieces.iloc[order]
            joins = np.flatnonzero(np.diff(owners[order]) == 0)
            overlap = ordered["t1"].to_numpy()[joins] >= ordered["t0"].to_numpy()[joins + 1]
            if not len(joins) or not (whole or overlap.any()):
                break
            frame = frame.shuffle("subject")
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


def _standardised(frame: Any) -> tuple[Any, Calendar | None, str, list[Note]]:
    """As subject (text), time and value; its dates; the subjects' dtype kind; and notes."""
    import dask
    import dask.dataframe

    frame = frame.reset_index() if frame.index.name is not None else frame
    parts = list(enumerate(frame.to_delayed()))
    first, head = next(((k, h) for k, part in parts if len(h := part.compute())), (0, None))
    if head is None:
        raise ValueError(_NO_VALUES)
    reading, notes = partitions.first_reading(head, first)
    once = dask.delayed(reading, traverse=False)
    telling = (dask.delayed(partitions.telling_times)(p, k, once, k == first) for k, p in parts)
    reading, of_clock = partitions.with_clock(reading, list(dask.compute(*telling)))
    once = dask.delayed(reading, traverse=False)
    read = [dask.delayed(partitions.read_part, nout=2)(part, k, once) for k, part in parts]
    of_parts = [note for each in dask.compute(*(found for _, found in read)) for note in each]
    standard = dask.dataframe.from_delayed(
        [dask.delayed(_as_frame)(columns) for columns, _ in read],
        meta={"subject": object, "time": float, "value": float},
        verify_meta=False,
    )
    subjects = head[reading.request.subject]
    kind = getattr(subjects.dtype, "categories", subjects).dtype.kind
    return standard, reading.calendar, kind, [*notes, *condensed(of_parts, "partition"), *of_clock]


def _outlined(
    frame: Any, calendar: Calendar | None
) -> tuple[list[Any], pd.DataFrame, list[int], int]:
    """The partitions as paths; a row for each piece; their counts; and that of missing values."""
    import dask

    parts = [dask.delayed(_as_paths)(part, calendar) for part in frame.to_delayed()]
    outlines, skipped = zip(*dask.compute(*map(dask.delayed(_outline), parts)), strict=True)
    if not (filled := [outline for outline in outlines if len(outline)]):
        raise ValueError(_NO_VALUES)
    return parts, pd.concat(filled, ignore_index=True), list(map(len, outlines)), sum(skipped)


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


def _as_frame(columns: dict[str, Any]) -> pd.DataFrame:
    """Names that would be one subject in memory become one text, before anything is shuffled."""
    codes, distinct = pd.factorize(columns["subject"])
    texts = np.array([str(cleaned([name])[0]) for name in distinct], object)
    return pd.DataFrame(columns | {"subject": pd.Series(texts[codes], dtype=object)})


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
