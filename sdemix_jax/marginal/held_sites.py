"""Sites that follow the shared parameters without being renewed, so that JAX can trace them.

Each site moves as one renewal would move it, to first order. What the likelihood then lacks is
added back to second order. So slopes and curvatures are right where the sites agreed, normal values
stay exact everywhere, and a family needs no code for JAX.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ..mixture import linalg
from ..mixture.linalg import Array
from ..model.families.tilted_moments import Cavity
from ..model.outcomes.outcome import Law
from ..model.parameters import FAMILY
from .integration import Component, conditional
from .likelihood import Likelihood
from .site_likelihood import SiteLikelihood
from .sites import Site, matching

_SHIFT, _STEP = 1e-6, 0.03  # For first differences; and for second ones, in reaches.
_FAMILY_SCALE = 0.25  # A large change in 1 / size or 1 / dof, where that is 0.
_FLAT = 10.0  # A site's variance against its noise's, beyond which it does not change.
_FASTEST = 3.0  # A site's move, in sds of its cavity and its noise, as a coordinate gains 1.
_MOST_BEND = (
    2.0  # Of a row's log mass, in reaches. That of a normal value in its log variance is ½.
)
_OVERSHOOT = 1.0  # How far a site's peak may stand above its row's log density.


class Coordinates(NamedTuple):
    """Of the K parameters that move. That of a variance is near its logarithm, but bounded."""

    free: Float[Array, " K"]  # Where the sites agreed.
    is_root: Bool[Array, " K"]
    scales: Float[Array, " K"]

    def gains(self, changes: Array) -> Array:
        """In the variances, from changes in the free numbers; as shares of their scales."""
        return self.is_root * changes * (2 * self.free + changes) / self.scales

    def of(self, changes: Array) -> Array:
        gains = self.gains(changes)
        return linalg.namespace(changes).where(self.is_root, gains / (1 + gains / 2), changes)

    def changes_at(self, u: Array) -> Array:
        """The reverse of `of`, for u ≥ 0."""
        gains = (u * self.is_root) / (1 - u * self.is_root / 2)
        return np.where(self.is_root, np.sqrt(self.free**2 + self.scales * gains) - self.free, u)


class MovingSites(NamedTuple):
    likelihood: Likelihood  # With the sites as normal values.
    coordinates: Coordinates
    slopes: tuple[Site, ...]  # For each block, (K, R): of the values, and of the log variances.

    def moved(self, changes: Float[Array, " K"]) -> Likelihood:
        """By these changes in the free numbers."""
        u, gains = self.coordinates.of(changes)[:, None], self.coordinates.gains(changes)[:, None]
        xp, blocks = linalg.namespace(changes), []
        for block, (shifts, widenings) in zip(self.likelihood.blocks, self.slopes, strict=True):
            row = block.rows.points
            is_value = np.eye(len(row.observed))[-1, :, None]
            row = row._replace(
                weight=row.weight / xp.maximum((1 + gains * widenings).prod(0), 1e-9),
                observed=row.observed + is_value * (u * shifts).sum(0),
            )
            blocks.append(replace(block, rows=block.rows._replace(points=row)))
        return replace(self.likelihood, blocks=tuple(blocks))


class Remainder(NamedTuple):
    """Each path's exact log-likelihood less that under the moving sites, in units of `reaches`.

    Beyond one of those, the part that curves upwards levels off, or it would make false peaks.
    """

    reaches: Float[Array, " K"]
    gradients: Float[Array, "n K"]
    rising: Float[Array, "n K K"]  # The two parts of the Hessian.
    falling: Float[Array, "n K K"]

    def at(self, u: Float[Array, " K"]) -> Float[Array, " n"]:
        far = u / self.reaches
        near = far / (1 + linalg.namespace(u).minimum(far**2, 1e12) ** 2) ** 0.25
        levelled = linalg.matvec(self.rising, near) * near / 2
        return (levelled + (self.gradients + linalg.matvec(self.falling, far) / 2) * far).sum(-1)


def _coordinates(likelihood: SiteLikelihood, places: list[int]) -> Coordinates:
    layout, free = likelihood.layout, likelihood.known[0, places]
    nothing = 1e-9 * np.abs(likelihood.first_moments[:, 1]).max() + 1e-30
    least = np.where(np.isin(places, layout.section(FAMILY)), _FAMILY_SCALE, nothing)
    return Coordinates(free, layout.roots[places], free**2 + least)


def _narrowed(law: Law, sites: Site, cavity: Cavity) -> Site:
    """A nearly flat site with a slope peaks far away, and promises there what its row does not
    give. Such a one keeps its slope, and is made narrower."""
    slopes, variances = (sites.values - cavity.mean) / (cavity.variance + sites.variances), sites[1]
    masses = law.tilted(cavity).log_mass
    for _ in range(16):
        peaks = cavity.mean + slopes * (totals := cavity.variance + variances)
        heights = masses + 0.5 * (np.log(totals / variances) + slopes**2 * totals)
        is_high = heights > law.log_density(peaks[None])[0] + _OVERSHOOT
        if not (is_high := is_high & (variances > np.maximum(law.scale, cavity.variance))).any():
            break
        variances = np.where(is_high, variances / 2, variances)
    return Site(cavity.mean + slopes * (cavity.variance + variances), variances)


def _moving_sites(likelihood: SiteLikelihood, loading: Array, places: list[int]) -> MovingSites:
    coordinates, (system, design) = (
        _coordinates(likelihood, places),
        likelihood.system(likelihood.known[:, None]),
    )
    sites, cavity, _ = likelihood.propagated(system, design, loading, ())
    before, sites = system.law.tilted(cavity), _narrowed(system.law, sites, cavity)
    renewed = matching(cavity, before, system.law.scale).variances
    totals, is_firm = cavity.variance + sites.variances, renewed < _FLAT * system.law.scale
    slopes = np.zeros((2, len(places), len(totals)))
    fastest = _FASTEST * np.sqrt(cavity.variance + system.law.scale)
    for j in np.flatnonzero(np.isin(places, likelihood.measuring)):
        changes, known = (
            coordinates.changes_at(_SHIFT * np.eye(len(places))[j]),
            likelihood.known.copy(),
        )
        known[:, places] += changes
        after, gain = (
            (law := likelihood.law(known[:, None])).tilted(cavity),
            coordinates.gains(changes)[j],
        )
        if coordinates.is_root[j]:
            widening = (matching(cavity, after, law.scale).variances / renewed - 1) / gain
            most = coordinates.scales[j] / max(
                coordinates.free[j] ** 2, 1e-300
            )  # Or it would vanish.
            slopes[1, j] = np.clip(widening, 0, most) * is_firm
        shifts = (
            after.slope * (totals + sites.variances * slopes[1, j] * gain) - before.slope * totals
        )
        slopes[0, j] = np.clip(shifts / _SHIFT, -fastest, fastest)
    by_block = likelihood.by_block(np.concatenate(np.nan_to_num(slopes)), 1)
    own = tuple(Site(*np.split(each.points[:, 0], 2)) for each in by_block)
    return MovingSites(likelihood.held(sites), coordinates, own)


def held_sites(
    likelihood: SiteLikelihood, loading: Float[Array, "n P z"], places: Sequence[int]
) -> tuple[MovingSites, Remainder]:
    """At its `known` parameters, which vary by loading · N(0, I) as in a `Component`."""
    likelihood, places, size = likelihood.for_differences(), list(places), len(places)
    normal = Component(likelihood.known, loading)
    normal = normal._replace(sites=conditional(likelihood, normal, normal.mean[:, None]).sites)
    likelihood = replace(likelihood, sites=normal.sites)
    moving = _moving_sites(likelihood, normal.linear_loading(likelihood), places)

    def log_densities(u: Array, is_exact: bool) -> Float[Array, " n"]:
        changes, known = moving.coordinates.changes_at(u), normal.mean.copy()
        known[:, places] += changes
        own = likelihood if is_exact else moving.moved(changes)
        return conditional(own, normal, known[:, None]).log_density[:, 0]

    def lacking(u: Array) -> Float[Array, " n"]:
        return log_densities(u, True) - log_densities(u, False)

    # What has the units of the data reaches as far as a usual path can just tell.
    units, shifts = np.eye(size), _SHIFT * (np.abs(moving.coordinates.free) + 0.01)
    centre, reaches = log_densities(np.zeros(size), False), np.ones(size)
    for j in np.flatnonzero(~moving.coordinates.is_root & ~np.isin(places, likelihood.measuring)):
        slopes = (log_densities(shifts * units[j], False) - centre) / shifts[j]
        reaches[j] = 1 / np.sqrt((slopes**2).mean() + 1e-30)

    steps = _STEP * units * reaches  # All forwards, since a variance may be at 0.
    centre, ones = lacking(np.zeros(size)), np.array([lacking(step) for step in steps])
    hessians = np.empty((len(centre), size, size))
    for a, b in combinations_with_replacement(range(size), 2):
        second = lacking(steps[a] + steps[b]) - ones[a] - ones[b] + centre
        hessians[:, a, b] = hessians[:, b, a] = second / _STEP**2
    gradients = (ones - centre).T / _STEP - linalg.diagonal(hessians) * _STEP / 2
    if (
        not likelihood.has_one_mode
    ):  # A path's sites may leap, and its differences then say nothing.
        is_smooth = np.abs(hessians).max((1, 2)) <= _MOST_BEND * sum(
            m.lengths for m in likelihood.marks
        )
        gradients, hessians = gradients * is_smooth[:, None], hessians * is_smooth[:, None, None]
    values, axes = np.linalg.eigh(hessians)
    rising = (axes * np.maximum(values, 0)[:, None]) @ linalg.transpose(axes)
    return moving, Remainder(reaches, gradients, rising, hessians - rising)
