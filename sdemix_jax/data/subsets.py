"""Some of the subjects of `Paths`, or some of their points."""

import itertools
import operator
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..base.notes import Note
from ..base.subsampling import at_random
from ..base.wording import counted, listing, picked
from .paths import Paths, beginnings
from .reading.points import pieces
from .reading.sizes import SIZES

_RUNS = 50  # Enough to show a course. Within each, the steps show the noise and the rate.


def _by_point(paths: Paths) -> dict[str, tuple[np.ndarray, ...]]:
    """The fields that have an entry for each point."""
    fields = {
        name: getattr(paths, name) for name in ("times", "values", "censored", "rows", *SIZES)
    }
    return {name: each for name, each in fields.items() if each is not None}


def _by_subject(paths: Paths) -> dict[str, tuple[Any, ...]]:
    doses = {} if paths.regimens is None else {"regimens": paths.regimens}
    return {"subjects": paths.subjects, **doses}


def _places(paths: Paths) -> tuple[np.ndarray, ...]:
    """Of each subject's points among all."""
    return pieces(np.arange(paths.lengths.sum()), beginnings(paths))


def _varying_at(varying: pd.DataFrame, places: Iterable[np.ndarray]) -> pd.DataFrame:
    return varying.iloc[np.concatenate([np.zeros(0, int), *places])].reset_index(drop=True)


def take(paths: Paths, index: Any) -> Paths:
    """The subjects at these positions."""
    fields = _by_point(paths) | _by_subject(paths)
    taken: dict[str, Any] = {name: tuple(each[i] for i in index) for name, each in fields.items()}
    for name, frame in (("covariates", paths.covariates), ("events", paths.events)):
        taken[name] = None if frame is None else frame.iloc[list(index)]
    if paths.weights is not None:
        taken["weights"] = paths.weights[list(index)]
    if paths.varying is not None:
        places = _places(paths)
        taken["varying"] = _varying_at(paths.varying, [places[i] for i in index])
    return Paths(**taken, core=paths.core)


def without_weight_zero(paths: Paths) -> Paths:
    """Those subjects are outside the population, so nothing may be learned or checked on them."""
    if paths.weights is None or paths.weights.all():
        return paths
    who, kept = picked(paths.subjects, paths.weights == 0), np.flatnonzero(paths.weights)
    problem = f"Left out {counted(len(who), 'subject')} of weight 0: {listing(who)}."
    note = Note("weight zero", problem, "To place them, pass their Paths as new.", subjects=who)
    return replace(take(paths, kept), warnings=(*paths.warnings, note))


def joined(parts: Sequence[Paths]) -> Paths:
    """The subjects of one after those of another."""
    parts = [part for part in parts if len(part)]
    names = [*_by_point(parts[0]), *_by_subject(parts[0])]
    fields: dict[str, Any] = {
        name: tuple(each for part in parts for each in getattr(part, name)) for name in names
    }
    for name in ("covariates", "events", "varying"):
        if getattr(parts[0], name) is not None:
            frames = [getattr(part, name) for part in parts]
            fields[name] = pd.concat(frames, ignore_index=name == "varying")
    if parts[0].weights is not None:
        fields["weights"] = np.hstack([np.asarray(part.weights) for part in parts])
    return Paths(**fields, core=parts[0].core)


def sample_positions(
    lengths: np.ndarray, subjects: int, points: int, fewest: int = 40
) -> tuple[np.ndarray, int]:
    """Of at most so many subjects and about so many points; and how long a path may be.

    Paths are cut short only where `fewest` whole ones would be far too much.
    """
    count = min(len(lengths), subjects, max(len(lengths) * points // int(lengths.sum()), fewest))
    index = at_random(len(lengths), count)
    is_small = lengths[index].sum() <= 4 * points
    return index, int(lengths.max()) if is_small else 4 * points // count


def with_points(paths: Paths, kept: Iterable[Any]) -> Paths:
    """Each subject at its own index of points."""
    kept = list(itertools.islice(kept, len(paths)))
    taken: dict[str, Any] = {
        name: tuple(map(operator.getitem, each, kept)) for name, each in _by_point(paths).items()
    }
    if paths.varying is not None:
        taken["varying"] = _varying_at(paths.varying, map(operator.getitem, _places(paths), kept))
    taken |= {"covariates": paths.covariates, "events": paths.events, "weights": paths.weights}
    taken |= _by_subject(paths)
    return Paths(**taken, core=paths.core)


def _in_runs(length: int, longest: int) -> np.ndarray | slice:
    """At most so many points, in runs from all along a path."""
    if length <= longest:
        return slice(None)
    runs = min(_RUNS, longest)
    begins = np.linspace(0, length - longest // runs, runs).astype(int)
    return np.add.outer(begins, np.arange(longest // runs)).ravel()


def shortened(paths: Paths, longest: int, spread: bool = False) -> Paths:
    """To each path's first points; or, if `spread`, to runs of points from all along it."""
    if not spread or paths.lengths.max(initial=0) <= longest:
        return with_points(paths, itertools.repeat(slice(longest)))
    return with_points(paths, (_in_runs(length, longest) for length in paths.lengths))


def alike_in_length(lengths: np.ndarray, least: int) -> list[np.ndarray]:
    """Positions in sets that can run together, so that one long path does not pad all the others.

    Paths of up to `least` points count as equal.
    """
    sizes = np.maximum(lengths, least)
    classes = np.log2(sizes.max() / sizes).astype(int) // 2
    return [np.flatnonzero(classes == c) for c in np.unique(classes)]


def sampled(
    paths: Paths, subjects: int, points: int, fewest: int = 40, spread: bool = False
) -> tuple[Paths, np.ndarray]:
    """By `sample_positions`, which it also returns. `spread` is as for `shortened`."""
    index, longest = sample_positions(paths.lengths, subjects, points, fewest)
    return shortened(take(paths, index), longest, spread), index
