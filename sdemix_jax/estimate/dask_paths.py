"""A Dask DataFrame as paths, reduced where they lie."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from operator import attrgetter
from typing import Any

import numpy as np
import pandas as pd

from ..base.clock import Source
from ..base.limits import Limits
from ..base.notes import Note
from ..base.settings import with_these_settings
from ..base.wording import counted, listing
from ..data.covariate_columns import with_fixed
from ..data.paths import Paths, beginnings, owners_of, with_limits
from ..data.reading.columns import Request
from ..data.reading.covariates import with_one_spelling
from ..data.reading.events import require_plausible_ends
from ..data.reading.long_form import condensed
from ..data.reading.names import similar_names
from ..data.reading.points import pieces
from ..data.subsets import joined, shortened, take, with_points
from ..marginal.euler import Reducer, Sums, euler_sums
from ..mixture.linalg import Array
from ..model.processes.process import Process
from .chunks import is_large
from .dask_reading import DelayedFrame

_TAIL = 20  # Points.


class Partitioned:
    """A long frame as a `PathSource`, seen as pieces: the part of one path in one partition.

    A path's sums are those of its pieces plus those of the steps between them. If a subject's
    pieces overlap in time, or if `whole` subjects are needed, the frame is first shuffled so that
    each subject lies in one place.
    """

    def __init__(self, frame: Any, whole: bool, asked: Request | None = None) -> None:
        """`asked` names any covariates and events."""
        read = DelayedFrame(frame, asked or Request())
        self.reading, calendar = read.reading, read.reading.calendar
        request = self.reading.request
        is_described = bool(request.varying or request.event or self.reading.has_doses)
        for is_last_try in (False, True):
            outline, sizes, skipped, has_other_rows = read.outline()
            names, owners = read.owners(outline["subject"])
            order = np.lexsort((outline["t0"], owners))
            ordered = outline.iloc[order]
            joins = np.flatnonzero(np.diff(owners[order]) == 0)
            overlap = ordered["t1"].to_numpy()[joins] >= ordered["t0"].to_numpy()[joins + 1]
            is_split = len(joins) and (whole or is_described or overlap.any())
            # A row with no value may describe a subject whose points lie elsewhere.
            if is_last_try or not (is_split or (is_described and has_other_rows)):
                break
            read.shuffle()
        self.parts, notes = read.as_paths(is_described), read.notes
        self.owners, owners = np.split(owners, np.cumsum(sizes)[:-1]), owners[order]
        self.lengths = np.bincount(owners, ordered["length"]).astype(int)
        begins, ends = (ordered[pair].to_numpy(float) for pair in (["t0", "x0"], ["t1", "x1"]))

        self.bridged = owners[joins]
        self.source = Source(calendar, files=self.reading.files, other_ends=read.other_ends)
        whose = tuple(names[i] for i in self.bridged)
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
            *points, tuple(names), warnings=tuple(notes), core=Source(calendar, ends_only=True)
        )

    def _named(self, k: int) -> Any:
        """A partition's paths, under the names that the whole frame gives them."""
        import dask

        names = tuple(self.paths.subjects[i] for i in self.owners[k])
        return dask.delayed(_renamed)(self.parts[k], dask.delayed(names, traverse=False))

    def each(self, work: Callable[[Paths], Any]) -> Iterator[tuple[Array, Any]]:
        """In a few waves, so that progress shows. Dask repeats the work of a lost worker."""
        import dask

        work = with_these_settings(work)
        filled = [k for k, owners in enumerate(self.owners) if len(owners)]
        for wave in np.array_split(filled, min(8, -(-len(filled) // 16))):
            results = dask.compute(*(dask.delayed(work)(self._named(k)) for k in wave))
            yield from zip((self.owners[k] for k in wave), results, strict=True)

    def _gathered(self, pick: Callable[[Paths], Paths]) -> Paths:
        """What `pick` keeps of each partition's whole subjects, in order, with any notes."""
        parts = [part for _, part in self.each(pick)]
        found, notes = joined(parts), [note for part in parts for note in part.warnings]
        order = np.argsort(pd.Index(self.paths.subjects).get_indexer(pd.Index(found.subjects)))
        return replace(take(found, order), warnings=tuple(condensed(notes, "partition")))

    def fetch(self, index: Array, longest: int, spread: bool = False) -> Paths:
        wanted = frozenset(self.paths.subjects[i] for i in index)
        found = self._gathered(partial(_some, wanted, longest, spread))
        return (
            found if len(found) == len(wanted) else shortened(_made_whole(found), longest, spread)
        )

    def change(self, work: Callable[[Paths], Paths]) -> None:
        """Some points of whole subjects go."""
        import dask

        self.parts = [dask.delayed(work)(part) for part in self.parts]
        for index, lengths in self.each(attrgetter("lengths")):
            self.lengths[index] = lengths

    def keep(self, limits: Limits | None) -> None:
        """Of large data, each path's first point and its last few, from which a filter can tell
        where it is; and those at which a covariate changes. Otherwise all."""
        tail = _TAIL if is_large(self.lengths) else self.lengths.max()
        kept = self._gathered(partial(_tails, tail))
        source = self.source._replace(ends_only=bool(kept.lengths.sum() < self.lengths.sum()))
        if kept.events is not None:
            require_plausible_ends(kept.events, kept.times, source, None)
        kept = replace(kept, warnings=(*self.paths.warnings, *kept.warnings), core=source)
        kept = with_fixed(
            _with_categories(kept, self.reading.categories), self.reading.request.varying
        )
        self.paths = with_limits(kept, limits)

    def reducer(self, process: Process) -> Reducer:
        return partial(self._sums, process)

    def _sums(self, process: Process, gamma: Array, logs: bool) -> Sums:
        """Always with the logarithms: the paths will not be at hand later."""
        import dask

        jobs = [
            dask.delayed(with_these_settings(euler_sums))(
                process, self._named(k), gamma[owners], True
            )
            for k, owners in enumerate(self.owners)
        ]
        between = euler_sums(process, self.bridges, gamma[self.bridged], True)
        results = [*dask.compute(*jobs), between]
        owners = np.concatenate([*self.owners, self.bridged])
        totals = [np.zeros((len(self.paths), *a.shape[1:]), a.dtype) for a in results[-1]]
        for total, parts in zip(totals, zip(*results, strict=True), strict=True):
            np.add.at(total, owners, np.concatenate(parts))
        return Sums(*totals)

    def sample(self) -> tuple[Paths, Array]:
        """One partition for the model checks, and the positions of its subjects."""
        k = int(np.argmax([len(owners) for owners in self.owners]))
        return self._named(k).compute(), self.owners[k]


def _two_points(first: Array, second: Array) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
    """Times and values, from rows of (time, value). Where the times agree, one point is kept."""
    both, sizes = np.stack([first, second], -1), 1 + (second[:, 0] > first[:, 0])
    rows = [pair[:, :size] for pair, size in zip(both, sizes, strict=True)]
    return tuple(row[0] for row in rows), tuple(row[1] for row in rows)


def _renamed(paths: Paths, names: tuple[Any, ...]) -> Paths:
    index = pd.Index(names, name="subject")
    ends = None if paths.events is None else paths.events.set_axis(index)
    return replace(paths, subjects=names, events=ends)


def _some(wanted: frozenset[Any], longest: int, spread: bool, paths: Paths) -> Paths:
    index = [i for i, name in enumerate(paths.subjects) if name in wanted]
    return shortened(take(paths, index), longest, spread)


def _made_whole(parts: Paths) -> Paths:
    """From pieces that do not overlap, and that have no covariates or events."""
    owners, names = pd.factorize(np.array(parts.subjects, object))
    whose, times = owners.repeat(parts.lengths), np.concatenate(parts.times)
    order = np.lexsort((times, whose))
    begins = np.searchsorted(whose[order], np.arange(len(names)))
    values = np.concatenate(parts.values)[order]
    return Paths(
        pieces(times[order], begins), pieces(values, begins), tuple(names), core=parts.core
    )


def _tails(tail: int, paths: Paths) -> Paths:
    begins = beginnings(paths)
    is_kept = np.arange(paths.lengths.sum()) >= (begins + paths.lengths - tail).repeat(
        paths.lengths
    )
    is_kept[begins] = True
    if paths.varying is not None:
        is_kept |= paths.varying.ne(paths.varying.shift()).any(axis=1).to_numpy(bool)
    return replace(with_points(paths, pieces(is_kept, begins)), warnings=paths.warnings)


def _with_categories(paths: Paths, categories: Mapping[str, Sequence[str]]) -> Paths:
    """In the frame's own order, since the first is the baseline."""
    if paths.varying is None:
        return paths
    varying = paths.varying.copy()
    for name, order in categories.items():
        seen = set(varying[name].dropna())
        if order:
            varying[name] = pd.Categorical(varying[name], [*order, *sorted(seen - set(order))])
        elif with_one_spelling(varying[name], name, owners_of(paths), []).nunique() < len(seen):
            raise ValueError(
                f"Some categories of {name!r} differ only in their spelling: it has "
                f"{listing(sorted(seen), 10)}. In a Dask DataFrame, spell each category in one way."
            )
    return replace(paths, varying=varying)
