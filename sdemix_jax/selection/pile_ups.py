"""Limits of measurement, from values that pile up at the lowest or the highest."""

import math
from typing import NamedTuple

import numpy as np

from ..base.limits import NO_LIMITS, Limits
from ..base.notes import has_kind
from ..data.paths import Paths, beginnings, censored_sides, end_to_end
from ..mixture.linalg import Array

_FEWEST, _LEAST_SHARE, _FEWEST_SUBJECTS = 5, 0.01, 3  # Of the points in a pile.
# A pile with this many times the points of the next value is plain. Among coarse values a lesser
# one counts from this share of all points, since a tail that rounding cuts off holds fewer.
_TOWERING, _LARGE_SHARE = 3.0, 0.04
_NEAR = 10  # Values next to a pile, whose spread tells whether there is a gap before them.


class Pile(NamedTuple):
    value: float
    share: float
    limit: float


def _roundest(low: float, high: float) -> float:
    """The number with the fewest digits that lies between two positive ones."""
    steps = (f * 10.0**k for k in range(math.ceil(math.log10(high)), -300, -1) for f in (1, 0.5))
    numbers = (float(f"{high / step * (1 + 1e-12) // 1 * step:.12g}") for step in steps)
    return next(number for number in numbers if number >= low * (1 - 1e-9))


def _limit_behind(lowest: float, others: Array) -> float | None:
    """Values below a limit are written as the limit, as a part of it, or as 0."""
    nearest = others[0]
    reach = others[min(_NEAR, len(others) - 1)] - nearest
    if nearest - lowest <= min(reach, 2 * (others[1] - nearest) + reach / 2):
        return lowest
    if lowest < 0:  # It may be a code for a gap.
        return None
    if nearest - reach <= 2 * lowest <= nearest:
        return 2 * lowest
    return _roundest(max(nearest - reach / 2, (nearest + lowest) / 2), nearest)


def _pile(paths: Paths, side: int) -> Pile | None:
    """First values do not count, since all subjects may begin alike by design."""
    values, later = -side * end_to_end(paths)[:, 0], np.ones(paths.lengths.sum(), bool)
    later[beginnings(paths)] = False
    distinct = np.unique(values)
    if len(distinct) < 4 or (censored_sides(paths) == side).any():
        return None
    piled, beside = (later & (values == value) for value in distinct[:2])
    share, subjects = piled.sum() / later.sum(), np.add.reduceat(piled, beginnings(paths)) > 0
    if piled.sum() < _FEWEST or share < _LEAST_SHARE or subjects.sum() < _FEWEST_SUBJECTS:
        return None
    ratio = piled.sum() / max(beside.sum(), 1)
    if ratio < _TOWERING and (share < _LARGE_SHARE or ratio < 0.5):
        return None
    limit = _limit_behind(distinct[0], distinct[1:])
    if limit is None or (side > 0 and limit != distinct[0]):
        return None
    return Pile(float(-side * distinct[0]) + 0.0, float(share), float(-side * limit) + 0.0)


def pile_ups(paths: Paths) -> tuple[Pile | None, Pile | None]:
    """At the lowest value and at the highest. Coordinates could not share one pair of limits."""
    if paths.coordinates or has_kind(paths.warnings, "missing codes"):
        return None, None
    return _pile(paths, -1), _pile(paths, 1)


def limits_with(piles: tuple[Pile | None, Pile | None], known: Limits | None) -> Limits | None:
    if not any(piles):
        return known
    low, high = (
        pile.limit if pile else end for pile, end in zip(piles, known or NO_LIMITS, strict=True)
    )
    return low, high
