"""Expectation propagation (Minka 2001): each row becomes a *site*, a normal value with a variance
of its own.

A site is chosen so that, beside all the others, it gives the state the mean and the variance that
the real row gives it. All are renewed at once, until they agree.
"""

import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ..base.runs import begins_of
from ..mixture import linalg
from ..mixture.linalg import Array
from ..model.families.tilted_moments import Cavity, Tilted
from ..model.outcomes.outcome import Law
from .smoother import GaussMarkov, Solved

# A site's least precision, against that of its cavity and its noise. A value may say
# nothing, or under heavy tails less than nothing.
_FLATTEST = 3e-4
AGREED = 0.01  # A change in a path's states, in their sds. Its square is the error in log Z.
_MOST_ROUNDS = 40


class Site(NamedTuple):
    values: Float[Array, " R"]
    variances: Float[Array, " R"]


class Interleaved:
    """The `Law` of rows that belong to several outcomes."""

    def __init__(self, laws: Sequence[Law], kinds: Int[Array, " R"]) -> None:
        self.laws, self.kinds = laws, kinds
        self.places = [np.flatnonzero(kinds == j) for j in range(len(laws))]

    def _joined(self, parts: Iterable[Any], *shape: int) -> Array:
        whole = np.empty((*shape, len(self.kinds)))
        for places, part in zip(self.places, parts, strict=True):
            whole[..., places] = part
        return whole

    def _each(self, *arrays: Array) -> Iterator[tuple[Law, list[Array]]]:
        for law, places in zip(self.laws, self.places, strict=True):
            yield law, [a[..., places] if np.ndim(a) else a for a in arrays]

    @cached_property
    def scale(self) -> Array:
        return self._joined(law.scale for law in self.laws)

    def take(self, index: Array) -> Any:
        if len(self.laws) == 1:
            return self.laws[0].take(index)
        ranks, kinds = self._joined(map(np.arange, map(len, self.places))), self.kinds[index]
        ranks = ranks[index].astype(int)
        return Interleaved([law.take(ranks[kinds == j]) for j, law in enumerate(self.laws)], kinds)

    def tilted(self, cavity: Cavity) -> Tilted:
        if len(self.laws) == 1:
            return self.laws[0].tilted(cavity)
        return Tilted(
            *self._joined((law.tilted(Cavity(*own)) for law, own in self._each(*cavity)), 3)
        )

    def log_density(self, eta: Array) -> Array:
        return self._joined((law.log_density(*own) for law, own in self._each(eta)), len(eta))

    def gains(self, cavity: Cavity, log_masses: Array) -> Callable[["Interleaved"], Array]:
        each = [law.gains(Cavity(*own), m) for law, (m, *own) in self._each(log_masses, *cavity)]
        return lambda moved: self._joined(map(operator.call, each, moved.laws))


class System(NamedTuple):
    """Paths whose states are offset + loading · z + the chain, with z ~ N(0, I).

    The rows lie block by block, and within each, path by path.
    """

    law: Law
    offset: Float[Array, " R"]
    loading: Float[Array, "z R"]
    chain: GaussMarkov
    lengths: Int[Array, "blocks n"]

    def spread(self, each: Float[Array, "*batch n"]) -> Float[Array, "*batch R"]:
        each = np.tile(each, len(self.lengths)) if len(self.lengths) > 1 else each
        return each.repeat(self.lengths.ravel(), -1)

    def totals(self, terms: Float[Array, "*batch R"]) -> Float[Array, "*batch n"]:
        sums = np.add.reduceat(terms, begins_of(self.lengths.ravel()), -1)
        return sums.reshape(*terms.shape[:-1], *self.lengths.shape).sum(-2)

    def gram(self, columns: Array, solved: Array) -> Float[Array, "n K K"]:
        rows, pairs = np.tril_indices(size := len(columns))
        gram = np.empty((size, size, self.lengths.shape[1]))
        gram[rows, pairs] = gram[pairs, rows] = self.totals(columns[rows] * solved[pairs])
        return gram.transpose(2, 0, 1)

    def solve(self, sites: Site, leading: Float[Array, "columns R"]) -> tuple[Solved, Array]:
        """For these columns and then the sites' residuals; with their Gram matrices."""
        columns = np.vstack([leading, sites.values - self.offset])
        solved = self.chain.solve(sites.variances, columns, self.lengths.ravel())
        return solved, self.gram(columns, solved.columns)

    def take(self, paths: Bool[Array, " n"], rows: Int[Array, " some"]) -> "System":
        arrays = self.offset[rows], self.loading[:, rows], self.chain.take(rows)
        return System(self.law.take(rows), *arrays, self.lengths[:, paths])


def cavities(system: System, sites: Site) -> Cavity:
    """Each state given all sites but its own, by the formulas for leaving one out."""
    (solved, curvature, _), gram = system.solve(sites, system.loading)
    slope, size = solved[-1], len(system.loading)
    back = linalg.invert_lower(linalg.cholesky(np.eye(size) + gram[:, :-1, :-1]))
    for a in range(size):
        white = sum(system.spread(back[:, a, b]) * solved[b] for b in range(a + 1))
        pull = (back[:, a] * gram[:, :-1, -1]).sum(1)
        slope, curvature = slope - white * system.spread(pull), curvature - white**2
    variance = np.maximum(1 / curvature - sites.variances, 0)
    return Cavity(sites.values - slope / curvature, variance, slope, curvature)


def matching(cavity: Cavity, found: Tilted, noise: Array) -> Site:
    """Those that turn the cavities into the tilted moments."""
    curvature = np.maximum(found.curvature, _FLATTEST / (cavity.variance + noise))
    variances = np.maximum(1 / curvature - cavity.variance, 1e-12 * (cavity.variance + noise))
    return Site(cavity.mean + found.slope / curvature, variances)


def _changes(cavity: Cavity, old: Site, new: Site, noise: Array) -> Float[Array, " R"]:
    """The squared moves of each state's mean and variance, against its sd.

    A state that is known keeps a little of its noise, since gradients need the slopes even there.
    """
    curvature = 1 / (cavity.variance + new.variances)
    slope = (new.values - cavity.mean) * curvature
    reach = cavity.variance + 0.1 * np.minimum(noise, new.variances)
    left = np.maximum(old.variances * cavity.curvature, new.variances * curvature)
    moved, resized = (slope - cavity.slope) ** 2 * reach, (curvature - cavity.curvature) * reach
    return moved / left + (resized / left) ** 2


def _towards(old: Site, new: Site, share: Array) -> Site:
    kept, gained = (1 - share) / old.variances, share / new.variances
    return Site((kept * old.values + gained * new.values) / (kept + gained), 1 / (kept + gained))


def propagate(system: System, sites: Site, agreed: float = AGREED) -> tuple[Site, Cavity, Array]:
    """From the sites as they were: those that agree, their cavities, and the rows' log masses.

    Sites that still agree cost one pass. A path whose changes do not shrink takes shorter steps.
    """
    final, places = np.empty((7, len(system.offset))), np.arange(len(system.offset))
    shares, before = np.ones(n := system.lengths.shape[1]), np.full(n, np.inf)
    for left in reversed(range(_MOST_ROUNDS)):
        cavity, scale = cavities(system, sites), system.law.scale
        found = system.law.tilted(cavity)
        new = matching(cavity, found, scale)
        changes = system.totals(_changes(cavity, sites, new, scale))
        moving = (changes > agreed**2) & np.isfinite(changes) & (left > 0)
        shares = np.maximum(np.where(changes > 0.5 * before, 0.65, 1.0) * shares, 0.2)
        if moving.mean() > 0.7:  # Too many to be worth picking out.
            sites, before = _towards(sites, new, system.spread(shares)), changes
            continue
        final[:, places] = *sites, *cavity, found.log_mass
        if not len(rows := np.flatnonzero(system.spread(moving))):
            break
        sites = Site(*(a[rows] for a in _towards(sites, new, system.spread(shares))))
        system, places = system.take(moving, rows), places[rows]
        shares, before = shares[moving], changes[moving]
    return Site(*final[:2]), Cavity(*final[2:6]), final[6]
