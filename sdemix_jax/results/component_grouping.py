"""Which components of a mixture form one group: those that no real valley divides.

The density is followed along the ridgeline between each pair of components, where the lowest
pass between them lies (Ray and Lindsay 2005). Every step commutes with a change of units.
"""

import itertools
from functools import partial
from typing import NamedTuple

import numpy as np

from ..base.workers import side_by_side
from ..mixture import linalg
from ..mixture.draws import Draws
from ..mixture.likelihood import normalise
from ..mixture.linalg import Array
from ..mixture.mixture import Parts
from .dip_test import DipTest

# Logits along a ridgeline, about the place where the two components are equally far.
_ALONG = np.array([-6, -4, -3, -2.2, -1.5, -1, -0.6, -0.3, 0, 0.3, 0.6, 1, 1.5, 2.2, 3, 4, 6])
_PART_DRAWS, _PART_WORK = 250, 20_000  # At a time. A draw of m components is m³ of work.
_BEYOND_DOUBT = 1.5  # A valley this deep is no artefact of fitting normals.


class Rule(NamedTuple):
    """What makes a group. `python -m benchmarks.groups tune` tries other values."""

    # A mixture can have detail that the subjects do not support, so components are widened by
    # this many of a well-observed subject's errors.
    blur: float = 1.8
    # In their own sds. The least smooths the ripples of normals that fit a skewed population.
    # The most keeps distinct groups of noisy subjects apart, unless the subjects are few.
    least_blur: float = 0.45
    most_blur: float = 1.2
    # Onsets and phases often lie evenly. Normals that fit those lie 3.5 of their sds apart.
    shift_blur: float = 1.0
    depth: float = 0.11  # Of a valley, in log density. It divides groups about 3 sds apart.
    fewest: float = 3.0  # Subjects in a group, at n = 100. Fewer are outliers.

    def widening(self, within: Array, tightness: Array, error: Array, n: float) -> Array:
        """What to add to every covariance. Many subjects resolve what one cannot.

        `within` and `tightness` are the components' mean covariance and mean precision.
        """
        lower = linalg.cholesky(within + 1e-6 * error)
        back = linalg.invert_lower(lower)
        errors, axes = np.linalg.eigh(back @ error @ back.T)
        # The geometric mean of the two, so that one wide component does not blur tight ones.
        typical = np.diag((lower @ axes).T @ tightness @ (lower @ axes)) ** -0.5
        usual = np.maximum(
            np.minimum(self.blur**2 * errors, self.most_blur**2 * typical), self.least_blur**2
        )
        added = np.maximum(usual, errors * min(1.0, np.sqrt(100 / n)))
        return (lower @ axes * added) @ (lower @ axes).T

    def least(self, n: float) -> float:
        """Among more subjects, more lie together in a tail by chance."""
        return max(2.5, self.fewest * (n / 100) ** 0.4)


RULE = Rule()


def _passes(draws: Draws) -> tuple[Array, Array]:
    """The log density at each mean (S, K), and its lowest value between each pair (S, K, K)."""
    weights, means, covariances = draws
    back = linalg.invert_lower(linalg.cholesky(covariances))
    precisions = linalg.matmul(linalg.transpose(back), back)
    heights = np.log(weights) + np.log(linalg.diagonal(back)).sum(-1)

    def log_density(points: Array) -> Array:
        """At (S, G, d) points."""
        white = linalg.matvec(back[:, None], points[:, :, None] - means[:, None])
        return normalise(heights[:, None] - 0.5 * (white**2).sum(-1))[0]

    a, b = np.triu_indices(weights.shape[1], 1)
    gaps = means[:, b] - means[:, a]
    pulls = [linalg.matvec(precisions[:, k], gaps) for k in (a, b)]
    far = [np.maximum((gaps * pull).sum(-1), 1e-300) for pull in pulls]
    odds = np.sqrt(far[0] / far[1])[..., None] * np.exp(_ALONG)
    lower = linalg.cholesky(precisions[:, a, None] + odds[..., None, None] * precisions[:, b, None])
    inverse = linalg.invert_lower(lower)
    steps = linalg.matvec(
        linalg.transpose(inverse), linalg.matvec(inverse, odds[..., None] * pulls[1][:, :, None])
    )
    ridges = (means[:, a, None] + steps).reshape(len(means), -1, means.shape[-1])
    tops, lowest = log_density(means), log_density(ridges).reshape(odds.shape).min(-1)
    passes = np.minimum(tops[:, :, None], tops[:, None])
    passes[:, a, b] = passes[:, b, a] = np.fmin(passes[:, a, b], lowest)
    return tops, passes


def _heads(tops: Array, passes: Array, sizes: Array, n: float, rule: Rule) -> Array:
    """For each component, the one at the peak of its group."""
    (size, m), rows = tops.shape, np.arange(len(tops))[:, None]
    best = passes.copy()  # By the best route, which may lead over other components.
    for k in range(m):
        best = np.maximum(best, np.minimum(best[:, :, k, None], best[:, None, k]))
    rank = np.argsort(np.argsort(tops, 1), 1)
    higher = rank[:, None] > rank[:, :, None]
    # Among equally good routes, the direct pass decides.
    parents = np.where(higher, best + 1e-9 * np.maximum(passes - best, -1e6), -np.inf).argmax(2)
    depths = tops - np.take_along_axis(best, parents[..., None], 2)[..., 0]
    heads, held = np.tile(np.arange(m), (size, 1)), sizes.copy()
    # A slope joins its peak before that peak is weighed, so the shallowest go first.
    order = np.argsort(np.where(higher.any(2), depths, np.inf), 1)
    for k in order.T[:-1, :, None]:
        own, other = heads[rows, k], heads[rows, parents[rows, k]]
        smaller = np.minimum(held[rows, own], held[rows, other])
        apart = (depths[rows, k] > rule.depth) & (smaller >= rule.least(n))
        held[rows, other] += np.where(apart, 0.0, held[rows, own])
        heads = np.where(~apart & (heads == own), other, heads)
    return heads


def _confirmed(
    heads: Array, tops: Array, passes: Array, parts: Parts, dip_test: DipTest, rule: Rule
) -> Array:
    """One draw's heads, after joining groups whose shallow valley the subjects do not bear out."""
    while True:
        tried = []
        for a, b in itertools.combinations(np.unique(heads), 2):
            depth = min(tops[a], tops[b]) - passes[heads == a][:, heads == b].max()
            if depth < _BEYOND_DOUBT:
                tried.append((depth * dip_test.support(parts, heads == a, heads == b), a, b))
        if not tried or (weakest := min(tried))[0] > rule.depth:
            return heads
        low, high = sorted(weakest[1:], key=lambda k: tops[k])
        heads = np.where(heads == low, high, heads)


def _labels(
    n: float, rule: Rule, added: Array, dip_test: DipTest | None, part: tuple[Draws, Array]
) -> Array:
    """Of draws with no padding, and their sizes."""
    draws, sizes = part
    with np.errstate(all="ignore"):
        wide = draws._replace(covariances=draws.covariances + added)
        tops, passes = (np.nan_to_num(a, nan=0.0, neginf=-1e12) for a in _passes(wide))
    heads = _heads(tops, passes, sizes, n, rule)
    if dip_test is not None:
        is_shallow = np.minimum(tops[:, None], tops[..., None]) - passes < _BEYOND_DOUBT
        are_apart = heads[:, None] != heads[..., None]
        for s in np.flatnonzero((is_shallow & are_apart).any((1, 2))):
            heads[s] = _confirmed(heads[s], tops[s], passes[s], draws.take(s), dip_test, rule)
    numbers = np.cumsum(heads == np.arange(heads.shape[1]), 1) - 1
    return np.take_along_axis(numbers, heads, 1)


def group_labels(
    draws: Draws,
    sizes: Array,
    n: float,
    rule: Rule,
    added: Array = 0.0,
    dip_test: DipTest | None = None,
) -> Array:
    """(S, K): each component's group, from 0, in no order; or −1 where its weight is 0.

    `sizes` counts each component's subjects, and `added` widens its covariance.
    """
    live, places = draws.live, []
    labels, counts = np.where(live, 0, -1), live.sum(1)
    for m in np.unique(counts[counts > 1]):
        rows, most = np.flatnonzero(counts == m), np.clip(_PART_WORK // m**3, 1, _PART_DRAWS)
        for part in np.array_split(rows, -(-len(rows) // most)):
            places.append((part[:, None], np.argsort(~live[part], 1, kind="stable")[:, :m]))
    parts = [(draws.take(index), sizes[index]) for index in places]
    found = side_by_side(partial(_labels, n, rule, added, dip_test), parts)
    for index, own in zip(places, found, strict=True):
        labels[index] = own
    return labels
