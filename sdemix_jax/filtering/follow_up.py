"""A subject's follow-up as more points of its path (Laird and Olivier 1981).

The likelihood h(T)^δ · exp(−∫ h dt) is a product over the nodes of a quadrature from the first
point to the end T. Each node is a Poisson count, which is 0 but for δ at the last. Radau's nodes
include a panel's right end, so an event is taken at its own time.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import special

from ..mixture.linalg import Array
from ..paths.paths import Paths, beginnings, first_times_of, follow_up_of, owners_of
from ..paths.subsets import with_points
from ..reading.points import pieces
from ..sde.hazard import Hazard
from ..sde.model import Model
from ..sde.regressors import covariates_of, hazard_coefficients
from ..sde.tilted_moments import LEAST_VARIANCE, Cavity, Tilted, by_quadrature

_LEFT = np.array([6 + 6**0.5, 6 - 6**0.5, 0]) / 10  # The share of a panel that follows each node.
_WEIGHTS = np.array([16 - 6**0.5, 16 + 6**0.5, 4]) / 36
# Panels in a follow-up, at least. A path that wanders gets about a node for each of its points.
_SMOOTH, _WANDERING = 3, (4, 40)
_HIGHEST = 300.0  # Of a log hazard, so that its exponential stays finite.


class AtRisk(NamedTuple):
    """For all points, of which only the nodes count."""

    is_node: Bool[Array, " N"]
    counts: Float[Array, " N"]
    exposures: Float[Array, " N"]  # The time that each stands for.
    log_rates: Float[Array, " N"]  # Where η is 0.
    association: float

    @classmethod
    def of(cls, rows: Float[Array, "4 N"], association: float) -> "AtRisk":
        """From `rates_at`."""
        return cls(rows[0] > 0, rows[1], rows[2], rows[3], association)

    def take(self, points: Int[Array, " some"]) -> "AtRisk":
        return AtRisk._make([*(a[points] for a in self[:4]), self.association])

    def _log_mass(self, log_rates: Array) -> Array:
        return self.counts * log_rates - self.exposures * np.exp(np.minimum(log_rates, _HIGHEST))

    def log_density(self, eta: Float[Array, "*G N"]) -> Array:
        return self._log_mass(self.log_rates + self.association * eta)

    def log_rate_moments(self, cavity: Cavity) -> tuple[Array, Array]:
        return (
            self.log_rates + self.association * cavity.mean,
            self.association**2 * cavity.variance,
        )

    def _in_log_rates(self, cavity: Cavity) -> Tilted:
        """By nodes around the mode, which Lambert's function gives."""
        mean, variance = self.log_rate_moments(cavity)
        variance = np.maximum(variance, LEAST_VARIANCE)
        lowered = special.wrightomega(
            np.log(self.exposures * variance + 1e-300) + mean + self.counts * variance
        )
        expected = lowered / variance
        around = Cavity(mean, variance, self.counts - expected, expected / (1 + lowered))
        return by_quadrature(self._log_mass, around)

    def tilted(self, cavity: Cavity) -> Tilted:
        log_mass, slope, curvature = self._in_log_rates(cavity)
        return Tilted(log_mass, self.association * slope, self.association**2 * curvature)

    def gains(self, cavity: Cavity) -> Callable[..., Float[Array, " N"]]:
        """From a slightly moved `AtRisk` to the change in each log mass, to first order."""
        found = cache(lambda: self._in_log_rates(cavity))

        def under(moved: AtRisk) -> Array:
            shift, widening = np.subtract(
                moved.log_rate_moments(cavity), self.log_rate_moments(cavity)
            )
            _, slope, curvature = found()
            return self.is_node * (slope * shift + 0.5 * (slope**2 - curvature) * widening)

        return under


def rates_at(rows: Float[Array, "rows N"], hazard: Hazard, changes: Array) -> Float[Array, "4 N"]:
    """The arrays of `AtRisk`, from those of a `Timeline` and changes in its open coefficients."""
    log_rates = np.r_[1.0, hazard.log_rates, changes] @ rows[3:]
    return np.vstack([rows[:3], log_rates - hazard.association * hazard.centre])


class Timeline(NamedTuple):
    """Points and nodes in the order of time."""

    paths: Paths  # A node repeats the point before it.
    sources: Int[Array, " N"]  # Which point that is.
    # Whether it is a node, its count, its exposure, what covariates add to its log hazard, and then
    # the slopes of that in the baseline's rates and in the open coefficients.
    rows: Float[Array, "rows N"]

    @property
    def is_node(self) -> Bool[Array, " N"]:
        return self.rows[0] > 0


def _pieces(model: Model, hazard: Hazard, paths: Paths) -> tuple[Array, Array, Array]:
    """Within which the hazard is smooth: their subjects, beginnings and ends."""
    (ends, happened), firsts = follow_up_of(paths), first_times_of(paths)
    knots = np.add.outer(hazard.zeros(model.observation.origin, firsts), hazard.knots)
    edges = np.column_stack([firsts, knots, ends])
    changes = 1 + np.flatnonzero(np.diff(covariates_of(model, paths), axis=0).any(1))
    owners = np.r_[np.arange(len(paths)).repeat(edges.shape[1]), owners_of(paths)[changes]]
    edges = np.r_[edges.ravel(), np.concatenate(paths.times)[changes]]
    edges = np.clip(edges, firsts[owners], ends[owners])
    order = np.lexsort((edges, owners))
    owners, edges = owners[order], edges[order]
    at_once = (happened & (ends == firsts))[owners] & (np.diff(owners, prepend=-1) > 0)
    (kept,) = np.nonzero((np.diff(owners) == 0) & ((np.diff(edges) > 0) | at_once[:-1]))
    return owners[kept], edges[kept], edges[kept + 1]


def _nodes(model: Model, hazard: Hazard, paths: Paths) -> tuple[Array, Array, Array, Array]:
    """Their subjects, times, counts and exposures."""
    (ends, happened), (owners, begun, ended) = follow_up_of(paths), _pieces(model, hazard, paths)
    wanted = _SMOOTH if model.is_still else np.clip(paths.lengths // 3, *_WANDERING)
    longest = ((ends - first_times_of(paths)) / wanted)[owners] + 1e-300
    panels = np.maximum(np.ceil((ended - begun) / longest - 1e-6), 1).astype(int)
    later = np.cumsum(panels).repeat(panels) - 1 - np.arange(panels.sum())  # In the same piece.
    widths = ((ended - begun) / panels).repeat(panels)[:, None]
    times = ended.repeat(panels)[:, None] - widths * (later[:, None] + _LEFT)
    owners = owners.repeat(panels * len(_LEFT))
    is_last = np.diff(owners, append=len(paths)) > 0
    return owners, times.ravel(), is_last & happened[owners], (widths * _WEIGHTS).ravel()


def timeline_of(model: Model, hazard: Hazard, paths: Paths) -> Timeline:
    """A node precedes a point at the same time, so that it has the covariates that led up to it."""
    whose, node_times, counts, exposures = _nodes(model, hazard, paths)
    points, firsts = paths.lengths.sum(), first_times_of(paths)
    owners, times = np.r_[owners_of(paths), whose], np.r_[np.concatenate(paths.times), node_times]
    times = np.maximum(times, firsts[owners])
    ranks = np.r_[np.full(points, 2), np.ones(len(whose))]
    ranks[beginnings(paths)] = 0
    order = np.lexsort((ranks, times, owners))
    owners, times, is_node = owners[order], times[order], order >= points
    sources = np.maximum.accumulate(np.where(is_node, 0, order))
    begins = np.searchsorted(owners, np.arange(len(paths)))
    longer = with_points(paths, pieces(sources - beginnings(paths)[owners], begins))
    z = covariates_of(model, paths)[sources]
    open_terms = model.observation.hazard_terms * model.estimates.regressing
    rows = [
        is_node,
        *(np.r_[np.zeros(points), each][order] for each in (counts, exposures)),
        z @ hazard_coefficients(model),
        *hazard.columns(times - hazard.zeros(model.observation.origin, firsts)[owners]),
        *z.T[:open_terms],
    ]
    return Timeline(replace(longer, times=pieces(times, begins)), sources, np.array(rows))
