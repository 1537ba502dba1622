"""Expectation propagation (Minka 2001): each value becomes a normal one with a variance of its own.

That pseudo-observation is chosen so that, beside all the others, it gives the state the mean and
the variance that the real value gives it. All are renewed at once, until they agree.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ..base.runs import begins_of
from ..mixture import linalg
from ..mixture.linalg import Array
from ..sde.family import Family
from ..sde.tilted_moments import Cavity, Interval, Tilted
from .follow_up import AtRisk
from .tridiagonal import Chain

# A pseudo-observation's least precision, against that of its cavity and its noise. A value may say
# nothing, or under heavy tails less than nothing.
_FLATTEST = 3e-4
_AGREED = 0.01  # A change in a path's states, in their sds. Its square is the error in log Z.
_MOST_ROUNDS = 40


class Pseudo(NamedTuple):
    values: Float[Array, " N"]
    variances: Float[Array, " N"]


class System(NamedTuple):
    """Paths end to end, whose states are offset + loading · z + the chain, with z ~ N(0, I)."""

    seen: Interval
    noise: Float[Array, " N"]  # Its variance, or 1 under a link.
    offset: Float[Array, " N"]
    loading: Float[Array, "z N"]
    chain: Chain
    lengths: Int[Array, " n"]
    at_risk: AtRisk | None = None  # If some points are no values, but nodes of the follow-up.

    def take(self, paths: Bool[Array, " n"], points: Int[Array, " some"]) -> "System":
        seen, chain = (
            Interval(*(a[points] for a in self.seen)),
            Chain(*(a[points] for a in self.chain)),
        )
        noise, offset, loading = (a.take(points, -1) for a in self[1:4])
        at_risk = self.at_risk and self.at_risk.take(points)
        return System(seen, noise, offset, loading, chain, self.lengths[paths], at_risk)

    def tilted(self, family: Family, cavity: Cavity) -> Tilted:
        if self.at_risk is None:
            return family.tilted(self.seen, cavity, self.noise)
        values, nodes = self._kinds()
        seen, found = Interval(*(end[values] for end in self.seen)), np.empty((3, len(self.noise)))
        own, others = (Cavity(*(a[some] for a in cavity)) for some in (values, nodes))
        found[:, values] = family.tilted(seen, own, self.noise[values])
        found[:, nodes] = self.at_risk.take(nodes).tilted(others)
        return Tilted(*found)

    def log_densities(self, family: Family, states: Float[Array, "G N"]) -> Float[Array, "G N"]:
        (values, nodes), found, size = self._kinds(), np.empty(states.shape), len(states)
        seen = Interval(*(np.tile(end[values], size) for end in self.seen))
        terms = family.log_density(
            seen, states[:, values].ravel(), np.tile(self.noise[values], size)
        )
        found[:, values] = terms.reshape(size, -1)
        if self.at_risk is not None:
            found[:, nodes] = self.at_risk.take(nodes).log_density(states[:, nodes])
        return found

    def _kinds(self) -> tuple[Array, Array]:
        """Where the values lie, and where the nodes."""
        if self.at_risk is None:
            return slice(None), slice(0)
        return np.flatnonzero(~self.at_risk.is_node), np.flatnonzero(self.at_risk.is_node)


def gram_of(columns: Array, solved: Array, lengths: Array) -> Float[Array, "n K K"]:
    begins, size = begins_of(lengths), len(columns)
    sums = [
        [np.add.reduceat(columns[a] * solved[b], begins) for b in range(a + 1)] for a in range(size)
    ]
    return linalg.matrix([[sums[max(a, b)][min(a, b)] for b in range(size)] for a in range(size)])


def cavities(system: System, pseudo: Pseudo) -> Cavity:
    """Each state given all pseudo-observations but its own, by the formulas for leaving one out."""
    columns, lengths = np.vstack([system.loading, pseudo.values - system.offset]), system.lengths
    solved, curvature, _ = system.chain.solve(pseudo.variances, columns)
    slope, size = solved[-1], len(system.loading)
    if size:
        gram = gram_of(columns, solved, lengths)
        back = linalg.invert_lower(linalg.cholesky(np.eye(size) + gram[:, :-1, :-1]))
        pulls = linalg.matvec(back, gram[:, :-1, -1])
        for a in range(size):
            white = sum(back[:, a, b].repeat(lengths) * solved[b] for b in range(a + 1))
            slope, curvature = slope - white * pulls[:, a].repeat(lengths), curvature - white**2
    variance = np.maximum(1 / curvature - pseudo.variances, 0)
    return Cavity(pseudo.values - slope / curvature, variance, slope, curvature)


def matching(cavity: Cavity, found: Tilted, noise: Array) -> Pseudo:
    """Those that turn the cavities into the tilted moments."""
    curvature = np.maximum(found.curvature, _FLATTEST / (cavity.variance + noise))
    variances = np.maximum(1 / curvature - cavity.variance, 1e-12 * (cavity.variance + noise))
    return Pseudo(cavity.mean + found.slope / curvature, variances)


def _changes(cavity: Cavity, old: Pseudo, new: Pseudo, noise: Array) -> Float[Array, " N"]:
    """The squared moves of each state's mean and variance, against its sd.

    A state that is known keeps a little of its noise, since gradients need the slopes even there.
    """
    curvature = 1 / (cavity.variance + new.variances)
    slope = (new.values - cavity.mean) * curvature
    reach = cavity.variance + 0.1 * np.minimum(noise, new.variances)
    left = np.maximum(old.variances * cavity.curvature, new.variances * curvature)
    moved, resized = (slope - cavity.slope) ** 2 * reach, (curvature - cavity.curvature) * reach
    return moved / left + (resized / left) ** 2


def _towards(old: Pseudo, new: Pseudo, share: Array) -> Pseudo:
    kept, gained = (1 - share) / old.variances, share / new.variances
    return Pseudo((kept * old.values + gained * new.values) / (kept + gained), 1 / (kept + gained))


def propagate(system: System, family: Family, pseudo: Pseudo) -> tuple[Pseudo, Cavity, Array]:
    """From a first guess: those that agree, their cavities, and the log masses of the values there.

    A path whose changes do not shrink takes shorter steps.
    """
    final, places = np.empty((7, len(system.offset))), np.arange(len(system.offset))
    shares, before = np.ones(len(system.lengths)), np.full(len(system.lengths), np.inf)
    for left in reversed(range(_MOST_ROUNDS)):
        cavity, lengths = cavities(system, pseudo), system.lengths
        found = system.tilted(family, cavity)
        new = matching(cavity, found, system.noise)
        changes = _changes(cavity, pseudo, new, system.noise)
        changes = np.add.reduceat(changes, begins_of(lengths))
        moving = (changes > _AGREED**2) & np.isfinite(changes) & (left > 0)
        shares = np.maximum(np.where(changes > 0.5 * before, 0.65, 1.0) * shares, 0.2)
        if moving.mean() > 0.7:  # Too many to be worth picking out.
            pseudo, before = _towards(pseudo, new, shares.repeat(lengths)), changes
            continue
        final[:, places] = *pseudo, *cavity, found.log_mass
        if not len(points := np.flatnonzero(moving.repeat(lengths))):
            break
        pseudo = Pseudo(*(a[points] for a in _towards(pseudo, new, shares.repeat(lengths))))
        system, places = system.take(moving, points), places[points]
        shares, before = shares[moving], changes[moving]
    return Pseudo(*final[:2]), Cavity(*final[2:6]), final[6]
