"""A Dask DataFrame as paths, reduced where they lie."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..base.clock import Calendar, Source
from ..base.notes import Note
from ..base.words import counted
from ..mixture.linalg import Array
from ..paths.paths import Paths, check_points, cut_short, take
from ..reading.columns import Request, find_layout
from ..reading.names import cleaned, natural_order, similar_names
from ..sde.equation import Equation
from .euler import Sums, euler_sums

_TAIL = 20  # Points.


class Partitioned:
    """A long frame, seen as pieces: the part of one subject's path in one partition.

    A path's sums are those of its pieces plus those of the steps between them. If a subject's
    pieces overlap in time, or if `whole` subjects are needed, the frame is first shuffled so that
    each subject lies in one place.
    """

    def __init__(self, frame: Any, whole: bool = False) -> None:
        import dask.dataframe.utils

        frame = frame.reset_index() if frame.index.name is not None else frame
        subject, time, values, _ = find_layout(
            dask.dataframe.utils.make_meta(frame), Request(layout="long"), "the Dask DataFrame"
        )
        frame = frame[[frame.columns[j] for j in (subject, time, *values) if j is not None]]
        frame.columns = ["subject", "time", "value"]
        kind = getattr(frame["subject"].dtype, "categories", frame["subject"]).dtype.kind
        frame["subject"] = frame["subject"].map_partitions(_as_text, meta=("subject", object))
        self.calendar = None
        if frame["time"].dtype.kind == "M":
            origin = frame["time"].min().compute()
            first = origin.tz_convert(None) if origin.tz else origin
            self.calendar = Calendar(pd.DatetimeIndex([first]), False)
            frame["time"] = (frame["time"] - origin).dt.total_seconds() / 86400
        if not all(frame[name].dtype.kind in "iuf" for name in ("time", "value")):
            raise ValueError(
                "A Dask DataFrame needs numeric values, and numeric or datetime times. Convert "
                "them."
            )
        for _ in range(2):
            self.parts = [
                dask.delayed(_as_paths)(part, self.calendar) for part in frame.to_delayed()
            ]
            outlines, skipped = zip(
                *dask.compute(*map(dask.delayed(_outline), self.parts)), strict=True
            )
            pieces = pd.concat([o for o in outlines if len(o)] or outlines[:1], ignore_index=True)
            if not len(pieces):
                raise ValueError("The Dask DataFrame has no values. Check its columns.")
            codes, texts = pd.factorize(pieces["subject"].to_numpy(object))
            numbers = map(float if kind == "f" else int, texts)
            given = cleaned(list(numbers if kind in "iuf" else texts))
            names = sorted(given, key=natural_order)
            owners = pd.Index(names).get_indexer(given)[codes]
            order = np.lexsort((pieces["t0"], owners))
            t0, t1, x0, x1, lengths = (
                pieces[["t0", "t1", "x0", "x1", "length"]].to_numpy(float)[order].T
            )
            joins = np.flatnonzero(np.diff(owners[order]) == 0)
            if not len(joins) or (not whole and (t1[joins] < t0[joins + 1]).all()):
                break
            frame = frame.shuffle("subject")
        self.owners = np.split(owners, np.cumsum([len(o) for o in outlines])[:-1])
        owners = owners[order]
        self.lengths, self.joined = np.bincount(owners, lengths).astype(int), owners[joins]

        def steps(
            first: Array, last: Array, start: tuple[Array, Array], end: tuple[Array, Array]
        ) -> Any:
            both = [np.column_stack([a[first], b[last]]) for a, b in zip(start, end, strict=True)]
            sizes = 1 + (both[0][:, 1] > both[0][:, 0])
            return (tuple(row[:k] for row, k in zip(a, sizes, strict=True)) for a in both)

        times, values = steps(joins, joins + 1, (t1, x1), (t0, x0))
        self.bridges = Paths(
            times, values, tuple(names[i] for i in self.joined), core=Source(self.calendar)
        )
        first, last = (
            np.searchsorted(owners, np.arange(len(names)), side) for side in ("left", "right")
        )
        times, values = steps(first, last - 1, (t0, x0), (t1, x1))
        note = Note(
            "missing values",
            f"Skipped {counted(sum(skipped), 'missing value')}. A gap counts as one longer step.",
        )
        self.ends = Paths(
            times,
            values,
            tuple(names),
            (*[note] * any(skipped), *similar_names(names)),
            core=Source(self.calendar, ends_only=True),
        )
        self.subjects = self.ends.subjects

    def _named(self, k: int) -> Any:
        """A partition's paths, under the names that the whole frame gives them."""
        import dask

        names = tuple(self.subjects[i] for i in self.owners[k])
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
        names = tuple(name for name in self.subjects if name in rows)
        times, values = zip(*map(rows.get, names), strict=True)
        return Paths(times, values, names, self.ends.warnings, core=source)

    def fetch(self, index: Array, longest: int) -> Paths:
        wanted = frozenset(self.subjects[i] for i in index)
        return self._gathered(partial(_some, wanted, longest), Source(self.calendar))

    def tails(self) -> Paths:
        """Each path's first point and its last few, from which a filter can tell where it is."""
        return self._gathered(_tails, self.ends.core)

    def sums(self, equation: Equation, gamma: Array, logs: bool) -> Sums:
        """Always with the logarithms: the paths will not be at hand later."""
        import dask

        jobs = [
            dask.delayed(euler_sums)(equation, self._named(k), gamma[owners], True)
            for k, owners in enumerate(self.owners)
        ]
        results = [
            *dask.compute(*jobs),
            euler_sums(equation, self.bridges, gamma[self.joined], True),
        ]
        owners = np.concatenate([*self.owners, self.joined])
        totals = [np.zeros((len(self.ends), *a.shape[1:]), a.dtype) for a in results[-1]]
        for total, parts in zip(totals, zip(*results, strict=True), strict=True):
            np.add.at(total, owners, np.concatenate(parts))
        return Sums(*totals)

    def sample(self) -> tuple[Paths, Array]:
        """One partition for the model checks, and the positions of its subjects."""
        k = int(np.argmax([len(owners) for owners in self.owners]))
        return self._named(k).compute(), self.owners[k]


def _as_text(subjects: pd.Series) -> pd.Series:
    """Names that would be one subject in memory become one text, before anything is shuffled."""
    codes, distinct = pd.factorize(subjects.to_numpy(object))
    texts = [str(cleaned([name])[0]) for name in distinct]
    return pd.Series(np.array([*texts, ""], object)[codes], subjects.index, object, "subject")


def _renamed(part: tuple[Paths, int], names: tuple[Any, ...]) -> Paths:
    return replace(part[0], subjects=names)


def _some(wanted: frozenset[Any], longest: int, paths: Paths) -> Paths:
    index = [i for i, name in enumerate(paths.subjects) if name in wanted]
    return cut_short(take(paths, index), longest)


def _tails(paths: Paths) -> Paths:
    kept = [np.r_[0, max(1, size - _TAIL) : size] for size in paths.lengths]
    times, values = (
        tuple(a[k] for a, k in zip(arrays, kept, strict=True))
        for arrays in (paths.times, paths.values)
    )
    return Paths(times, values, paths.subjects, core=paths.core)


def _as_paths(frame: pd.DataFrame, calendar: Calendar | None) -> tuple[Paths, int]:
    """A partition, and how many of its values are missing."""
    missing = frame["value"].isna()
    frame = frame[~missing]
    # Sorted, since a shuffle gives the rows in another order each time that it is computed.
    codes, names = pd.factorize(frame["subject"].to_numpy(object), sort=True)
    if "" in names:
        raise ValueError(
            "A row of the Dask DataFrame has a value but no subject. Fill it in or remove the row."
        )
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
