"""The coordinates of vector paths, as scalar paths."""

import re
from typing import NamedTuple

import numpy as np

from ..base.notes import option, refusal
from ..base.wording import listing
from .paths import Paths


def coordinate(paths: Paths, c: int) -> Paths:
    """At all times, so with NaN where it is missing."""
    values = tuple(x[:, c] for x in paths.values)
    return Paths(paths.times, values, paths.subjects, core=paths.core._replace(coordinates=()))


def are_tracks(paths: Paths) -> bool:
    """Whether the coordinates are named like positions: x and y, POSITION_X, 'x (µm)'."""
    axis = re.compile(r"(?<![a-z])(pos|position|centroid)?[xyz](pos)?(?![a-z])|centroid")
    return bool(paths.coordinates) and all(axis.search(name.lower()) for name in paths.coordinates)


class Stacked(NamedTuple):
    """Every coordinate of every subject as a path of its own, with no gaps and none empty."""

    paths: Paths
    owners: np.ndarray
    columns: np.ndarray  # Which coordinate each is.


def stacked(paths: Paths) -> Stacked:
    if not paths.coordinates:
        return Stacked(paths, np.arange(len(paths)), np.zeros(len(paths), int))
    rows = [
        (t[seen], column[seen], paths.subjects[i], i, c)
        for i, (t, x) in enumerate(zip(paths.times, paths.values, strict=True))
        for c, column in enumerate(x.T)
        if (seen := ~np.isnan(column)).any()
    ]
    times, values, names, owners, columns = zip(*rows, strict=True)
    source = paths.core._replace(coordinates=())
    return Stacked(Paths(times, values, names, core=source), np.array(owners), np.array(columns))


def column_of(paths: Paths, name: str | None) -> int | None:
    """The position of a coordinate that a question is about; None for scalar paths."""
    if not paths.coordinates:
        if name is not None:
            raise refusal("These paths have one value. Leave out ", option("coordinate"), ".")
        return None
    if name not in paths.coordinates:
        raise refusal(
            "The state is a vector. Give ",
            option("coordinate"),
            f" one of {listing(paths.coordinates, 20)}.",
        )
    return paths.coordinates.index(name)
