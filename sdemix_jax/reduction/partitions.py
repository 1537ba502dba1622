"""Itô sums over a Dask DataFrame. Only per-subject sums and end points leave the workers."""

from typing import Any

import numpy as np
import pandas as pd

from ..base.clock import Calendar, Source
from ..base.notes import Note
from ..base.words import counted
from ..mixture.linalg import Array
from ..paths.paths import Paths, check_points
from ..reading.columns import Request, find_layout
from ..reading.names import natural_order
from ..sde.equation import Equation
from .euler import Sums, euler_sums


class Partitioned:
    """A long frame, seen as pieces: the part of one subject's path in one partition.

    A path's sums are those of its pieces plus those of the steps between them. If a subject's
    pieces overlap in time, the frame is first shuffled so that each subject lies in one place.
    """

    def __init__(self, frame: Any) -> None:
        import dask.dataframe.utils

        frame = frame.reset_index() if frame.index.name is not None else frame
        subject, time, values, _ = find_layout(
            dask.dataframe.utils.make_meta(frame), Request(layout="long"), "the Dask DataFrame"
        )
        frame = frame[[frame.columns[j] for j in (subject, time, *values) if j is not None]]
        frame.columns = ["subject", "time", "value"]
        self.calendar = None
        if frame["time"].dtype.kind == "M":
            origin = frame["time"].min().compute()
            self.calendar = Calendar(pd.DatetimeIndex([origin]), False)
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
            names = sorted(set(pieces["subject"]), key=natural_order)
            owners = pd.Index(names).get_indexer(pieces["subject"])
            order = np.lexsort((pieces["t0"], owners))
            t0, t1, x0, x1, lengths = (
                pieces[["t0", "t1", "x0", "x1", "length"]].to_numpy(float)[order].T
            )
            joins = np.flatnonzero(np.diff(owners[order]) == 0)
            if (t1[joins] < t0[joins + 1]).all():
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
            (note,) if any(skipped) else (),
            core=Source(self.calendar, ends_only=True),
        )

    def sums(self, equation: Equation, gamma: Array, logs: bool) -> Sums:
        """Always with the logarithms: the paths will not be at hand later."""
        import dask

        jobs = [
            dask.delayed(_part_sums)(equation, part, gamma[owners], True)
            for part, owners in zip(self.parts, self.owners, strict=True)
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
        return self.parts[k].compute()[0], self.owners[k]


def _as_paths(frame: pd.DataFrame, calendar: Calendar | None) -> tuple[Paths, int]:
    """A partition, and how many of its values are missing."""
    missing = frame["value"].isna()
    frame = frame[~missing]
    codes, names = pd.factorize(frame["subject"])
    if (codes < 0).any():
        raise ValueError(
            "A row of the Dask DataFrame has a value but no subject. Fill it in or remove the row."
        )
    times, values = (frame[name].to_numpy(float, na_value=np.nan) for name in ("time", "value"))
    order = np.lexsort((times, codes))
    cuts = np.flatnonzero(np.diff(codes[order])) + 1
    pieces = (tuple(np.split(a[order], cuts)[: len(names)]) for a in (times, values))
    subjects = tuple(names.tolist() if names.dtype.kind in "iu" else map(str, names))
    paths = Paths(next(pieces), next(pieces), subjects, core=Source(calendar))
    check_points(paths)
    return paths, int(missing.sum())


def _outline(part: tuple[Paths, int]) -> tuple[pd.DataFrame, int]:
    paths, skipped = part
    rows = [
        (name, t[0], t[-1], x[0], x[-1], len(t))
        for name, t, x in zip(paths.subjects, paths.times, paths.values, strict=True)
    ]
    return pd.DataFrame(rows, columns=["subject", "t0", "t1", "x0", "x1", "length"]), skipped


def _part_sums(equation: Equation, part: tuple[Paths, int], gamma: Array, logs: bool) -> Sums:
    return euler_sums(equation, part[0], gamma, logs)
