"""Statistics by which the data might stand out in a line-up. Each looks for one kind of misfit."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy import sparse

from ..data.paths import first_times_of
from ..mixture.linalg import Array
from .informative_starts import mid_ranks
from .replicates import Place, PointSets, Replicates

_TAIL = 0.02  # The share of residuals that counts as the tails.
_FEWEST_TIMES, _FEWEST_SHARING = 12, 5  # For shocks: times, and subjects at each.
_PILE = 0.01  # The share of values that must lie on a bound.
_NAMED = 3
_TINY = 1e-6
_TIED = 0.05  # In sds. It steadies the logarithm of a spread where censored or discrete values tie.


class Discrepancy(NamedTuple):
    """A statistic in each of some places, and in none where it does not apply."""

    values: Float[Array, "places K sets"] = np.zeros((0, 1, 3))
    places: Sequence[Place] = ()


def _single(values: Float[Array, "K sets"], place: Place | None = None) -> Discrepancy:
    return Discrepancy(values[None], [place or Place()])


def _most_clearly(replicated: Replicates, by_series: Float[Array, "K series sets"]) -> Place:
    """The subjects of the series whose data have the largest values."""
    owners = replicated.owners[~replicated.has_past(1)][
        np.argsort(-by_series[..., 0].mean(0))[:_NAMED]
    ]
    return Place(subjects=tuple(dict.fromkeys(replicated.paths.subjects[i] for i in owners)))


def _log_ratio(top: Array, bottom: Array) -> Array:
    return np.log((top + _TINY) / (bottom + _TINY))


def _before(x: Float[Array, "K N sets"], lag: int) -> Array:
    return np.roll(x, lag, 1)


def _correlation(cells: PointSets, x: Array, lag: int) -> Discrepancy:
    earlier = _before(x, lag)
    found = 2 * cells.mean(x * earlier) / (cells.mean(x**2 + earlier**2) + _TINY)
    return Discrepancy(found, cells.places)


def beyond_bounds(replicated: Replicates) -> Discrepancy:
    """The share of values inside a least or greatest one on which the data pile up."""
    found, places = [], []
    for c in (c for c in np.unique(replicated.columns) if replicated.model.families[c].has_noise):
        values, is_later = (
            replicated.values[:, replicated.columns == c],
            replicated.has_past(1)[replicated.columns == c],
        )
        for sign in (-1, 1):
            bound = (seen := sign * values[0, :, 0]).max()
            if (seen[is_later] == bound).sum() >= max(5, _PILE * len(seen)):
                found.append((sign * values <= bound).mean(1))
                places.append(Place(name=replicated.name_of(c)))
    return Discrepancy(np.array(found), places) if found else Discrepancy()


def shocks(replicated: Replicates) -> Discrepancy:
    """The share of the steps' variance that all subjects have in common at a time.

    A bend in the mean is common too, but goes on from step to step, and so is taken off.
    """
    points = np.flatnonzero(replicated.has_past(1))
    keys = np.column_stack([replicated.columns[points], replicated.times[points]])
    keys, moments, counts = np.unique(keys, axis=0, return_inverse=True, return_counts=True)
    is_shared = counts >= _FEWEST_SHARING
    if is_shared.sum() < _FEWEST_TIMES * (replicated.columns.max() + 1):
        return Discrepancy()
    shape = len(counts), len(replicated.times)
    weights = sparse.csr_array((1 / counts[moments], (moments, points)), shape)[
        np.flatnonzero(is_shared)
    ]
    means, sizes = np.array([weights @ each for each in replicated.steps]), counts[is_shared, None]
    lasting = np.maximum((sizes * means * _before(means, 1)).sum(1), 0)
    common = ((sizes * means**2).sum(1) - 2 * lasting) / sizes.sum()
    worst = keys[is_shared][(sizes * means**2)[..., 0].sum(0).argmax(), 1]
    place = Place(when=f"most of all at {replicated.paths.core.when(worst)}")
    return _single(common / ((replicated.steps[:, points] ** 2).mean(1) + _TINY), place)


def mean(replicated: Replicates, by_group: bool = False) -> Discrepancy:
    """Of the residuals, over time."""
    cells = replicated.cells(replicated.is_drawn, True, by_group)
    return Discrepancy(cells.mean(replicated.residuals), cells.places)


def bends(replicated: Replicates) -> Discrepancy:
    """The log share of the steps' variance that follows a line or a parabola in each series."""

    def total(x: Array) -> Array:
        return np.bincount(replicated.series, x)[replicated.series]

    ones, middles = (
        1.0 * replicated.has_past(1),
        (replicated.times + np.roll(replicated.times, 1)) / 2,
    )
    t = ones * (middles - total(ones * middles) / np.maximum(total(ones), 1))
    t /= np.sqrt(total(t**2)) + 1e-300
    shapes: list[Array] = []
    for degree in range(3):  # Gram and Schmidt's method, in each series.
        shape = ones * t**degree
        for lower in shapes:
            shape = shape - lower * total(shape * lower)
        shapes.append((total(ones) > degree) * shape / np.sqrt(total(shape**2) + 1e-300))
    power: Array = sum(
        replicated.by_series(replicated.steps * s[:, None].astype(np.float32)) ** 2
        for s in shapes[1:]
    )
    cells, worst = (
        replicated.cells(replicated.has_past(1) & (total(ones) > 2)),
        _most_clearly(replicated, power).subjects,
    )
    found = _log_ratio(cells.mean(power[:, replicated.series]), cells.mean(replicated.steps**2))
    return Discrepancy(found, [place._replace(subjects=worst) for place in cells.places])


def entry(replicated: Replicates) -> Discrepancy:
    """The multiple correlation of the subjects' first times with their effects."""
    firsts, theta = first_times_of(replicated.paths), np.moveaxis(replicated.effects.theta, -1, 1)
    if not np.ptp(firsts) or len(firsts) < 5 * theta.shape[-1]:
        return Discrepancy()
    ranks = mid_ranks(firsts)
    ranks, theta = (ranks - ranks.mean()) / ranks.std(), _z_scores(theta, 2)
    products = ranks @ theta
    inverse = np.linalg.pinv(theta.mT @ theta, 1e-10, hermitian=True)
    explained = np.einsum("ksa,ksab,ksb->ks", products, inverse, products) / len(ranks)
    return _single(np.sqrt(np.maximum(explained, 0)))


def spread(replicated: Replicates, by_group: bool = False) -> Discrepancy:
    """The log size of the steps, over time.

    A few strays inflate the fitted noise, and leave all other steps too small for it. So the times
    share out the overall rms, which such a fit matches, by sizes that a stray hardly moves.
    """
    cells, steps = (
        replicated.cells(replicated.has_past(1), True, by_group),
        replicated.steps[:, replicated.has_past(1)],
    )
    if not cells.places:
        return Discrepancy()
    sizes = np.minimum(np.abs(replicated.steps), 3 * np.abs(steps).mean(1, keepdims=True))
    shares = cells.mean(sizes) / (sizes[:, replicated.has_past(1)].mean(1) + _TINY)
    rms = np.sqrt((steps**2).mean(1))
    return Discrepancy(np.log(rms * shares + _TIED), cells.places)


def spread_by_level(replicated: Replicates) -> Discrepancy:
    """The log ratio of the steps' sizes in the highest and lowest thirds of expected values."""
    found, places, expected = [], [], replicated.scaled[..., 1:].mean(-1)
    for c in np.unique(replicated.columns):
        points = np.flatnonzero(replicated.has_past(1) & (replicated.columns == c))
        if third := len(points) // 3:
            order = points[np.argsort(expected[:, points] + expected[:, points - 1], 1)]
            sizes = np.abs(np.take_along_axis(replicated.steps, order[..., None], 1))
            found.append(_log_ratio(sizes[:, -third:].mean(1), sizes[:, :third].mean(1)))
            places.append(Place(name=replicated.name_of(c)))
    return Discrepancy(np.array(found), places) if found else Discrepancy()


def spread_by_subject(replicated: Replicates) -> Discrepancy:
    """The variance between series in the size of their steps, against its squared mean.

    It is taken from pairs of steps that share no point, so that a stray value adds nothing.
    """
    sizes, steps = np.abs(replicated.steps), np.bincount(replicated.series) - 1
    near = replicated.by_series(sizes * (sizes + 2 * _before(sizes, 1)))
    pairs = np.maximum((steps - 1) * (steps - 2), 1)[:, None].astype(np.float32)
    products = ((replicated.by_series(sizes) ** 2 - near) / pairs)[:, replicated.series]
    cells = replicated.cells(replicated.has_past(1) & (steps >= 3)[replicated.series])
    return Discrepancy(cells.mean(products) / (cells.mean(sizes) ** 2 + _TINY), cells.places)


def bursts(replicated: Replicates) -> Discrepancy:
    """The correlation, within series, between the sizes of steps that share no point."""
    sizes, steps = np.abs(replicated.steps), np.maximum(np.bincount(replicated.series) - 1, 1)
    usual = (replicated.by_series(sizes) / steps[:, None].astype(np.float32))[:, replicated.series]
    return _correlation(replicated.cells(replicated.has_past(3)), sizes / (usual + _TINY) - 1, 2)


def _tail_weight(
    replicated: Replicates, sizes: Array, usual: Array, used: Bool[Array, " N"]
) -> Discrepancy:
    if (count := int(_TAIL * used.sum())) < 2:
        return Discrepancy()
    largest = np.partition(sizes[:, used], -count, axis=1)[:, -count:]
    worst = replicated.place_of((sizes[..., 0].mean(0) * used).argmax())
    return _single(_log_ratio(largest.mean(1), usual[:, used].mean(1)), worst)


def jumps(replicated: Replicates) -> Discrepancy:
    """As `tails`, of that part of each step which neither neighbour undoes."""
    steps, used = replicated.steps, replicated.has_past(2) & np.roll(replicated.has_past(1), -1)
    undone = -np.minimum(*(np.sign(steps) * _before(steps, lag) for lag in (1, -1)))
    return _tail_weight(replicated, np.abs(steps) - np.maximum(undone, 0), np.abs(steps), used)


def tails(replicated: Replicates) -> Discrepancy:
    """The log ratio of the largest steps' size to that of all."""
    sizes = np.abs(replicated.steps)
    return _tail_weight(replicated, sizes, sizes, replicated.has_past(1))


def unusual_paths(replicated: Replicates) -> Discrepancy:
    """The log ratio of the residuals' rms in the series where it is largest to that in all."""
    counts = np.bincount(replicated.series, replicated.is_drawn)
    sizes = np.sqrt(replicated.by_series(replicated.residuals**2) / np.maximum(counts, 1)[:, None])
    if (drawn := np.count_nonzero(counts)) < 5 * _NAMED:
        return Discrepancy()
    largest = np.sort(sizes, 1)[:, -max(_NAMED, int(_TAIL * drawn)) :]
    return _single(
        _log_ratio(largest.mean(1), sizes.sum(1) / drawn), _most_clearly(replicated, sizes)
    )


def serial_correlation(replicated: Replicates) -> Discrepancy:
    """Of successive steps."""
    return _correlation(
        replicated.cells(replicated.has_past(2)), np.clip(replicated.steps, -4, 4), 1
    )


def _z_scores(x: Array, axis: int) -> Array:
    x = x - np.take(x, [0], axis)  # An effect that does not vary is then exactly 0.
    return (x - x.mean(axis, keepdims=True)) / (x.std(axis, keepdims=True) + 1e-300)


def population(replicated: Replicates) -> Discrepancy:
    """For each effect, Wasserstein's distance in sds from the shape that the mixture gives it."""
    quantiles = np.sort(_z_scores(replicated.effects.theta, 1), 1)
    distances = np.abs(quantiles - quantiles[..., 1:].mean(-1, keepdims=True)).mean(1)
    return Discrepancy(
        distances.swapaxes(0, 1), [Place(name=name) for name in replicated.model.names]
    )
