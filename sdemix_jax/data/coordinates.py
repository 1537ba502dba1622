"""The coordinates of vector paths, as scalar paths."""

import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..base.limits import NO_LIMITS, limits_of_marker
from ..base.notes import option, refusal
from ..base.wording import listing, picked
from .paths import Paths, end_to_end, owners_of
from .reading.points import pieces
from .subsets import take, with_points


def coordinate(paths: Paths, c: int) -> Paths:
    """At all times, so with NaN where it is missing."""
    values = tuple(x[:, c] for x in paths.values)
    return Paths(paths.times, values, paths.subjects, core=paths.core._replace(coordinates=()))


def marker_alone(paths: Paths, c: int) -> Paths:
    """Its own points, of the subjects that have any, with all that describes them."""
    limits, labels = limits_of_marker(paths.core.limits, c), paths.core.labels
    core = paths.core._replace(
        coordinates=(), labels=(labels[0], paths.coordinates[c]), limits=limits
    )
    sides = paths.censored and tuple(own[:, c] for own in paths.censored)
    sides = sides if sides and any(own.any() for own in sides) else None
    core = core if sides or limits != NO_LIMITS else core._replace(limits=None)
    alone = replace(paths, values=tuple(x[:, c] for x in paths.values), censored=sides, core=core)
    alone = with_points(alone, (~np.isnan(x) for x in alone.values))
    return take(alone, np.flatnonzero(alone.lengths))


def require_every_coordinate(paths: Paths) -> None:
    """New subjects may all lack one, but nothing can be learned of it."""
    if paths.coordinates and (
        empty := picked(paths.coordinates, np.isnan(end_to_end(paths)).all(0))
    ):
        problem = f"Every value of {listing(empty)} is missing. Leave it out of "
        raise refusal(problem, option("value"), ".")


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
    values, m = end_to_end(paths), len(paths.coordinates)
    rows, columns = np.nonzero(~np.isnan(values))
    order = np.argsort(series := owners_of(paths)[rows] * m + columns, kind="stable")
    series, begins = np.unique(series[order], return_index=True)
    points = np.concatenate(paths.times)[rows[order]], values[rows, columns][order]
    names = tuple(paths.subjects[i] for i in (series // m).tolist())
    source = paths.core._replace(coordinates=())
    each = Paths(pieces(points[0], begins), pieces(points[1], begins), names, core=source)
    return Stacked(each, series // m, series % m)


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
