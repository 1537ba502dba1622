"""A subject's follow-up as more rows of its path (Laird and Olivier 1981).

The likelihood h(T)^δ · exp(−∫ h dt) is a product over the nodes of a quadrature from the first
point to the end T. Each node is a Poisson count, which is 0 but for δ at the last. Radau's nodes
include a panel's right end, so an event is taken at its own time.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import special

from ...data.paths import first_times_of, follow_up_of, owners_of
from ...data.rows import Rows, latest_points
from ...mixture.linalg import Array
from ..families.tilted_moments import LEAST_VARIANCE, Cavity, Tilted, by_quadrature
from .outcome import Study

_LEFT = np.array([6 + 6**0.5, 6 - 6**0.5, 0]) / 10  # The share of a panel that follows each node.
_WEIGHTS = np.array([16 - 6**0.5, 16 + 6**0.5, 4]) / 36
# Panels in a follow-up, at least. A path that wanders gets about a node for each of its points.
_SMOOTH, _WANDERING = 3, (4, 40)
_HIGHEST = 300.0  # Of a log hazard, so that its exponential stays finite.


class AtRisk(NamedTuple):
    """The law of the nodes."""

    counts: Float[Array, " R"]
    exposures: Float[Array, " R"]  # The time that each stands for.
    log_rates: Float[Array, " R"]  # Where η is 0.
    scale: Float[Array, " R"]
    association: float

    def take(self, index: Int[Array, " some"]) -> "AtRisk":
        return AtRisk._make([*(a[index] for a in self[:4]), self.association])

    def _log_mass(self, log_rates: Array) -> Array:
        return self.counts * log_rates - self.exposures * np.exp(np.minimum(log_rates, _HIGHEST))

    def log_density(self, eta: Float[Array, "G R"]) -> Array:
        return self._log_mass(self.log_rates + self.association * eta)

    def _log_rate_moments(self, cavity: Cavity) -> tuple[Array, Array]:
        return (
            self.log_rates + self.association * cavity.mean,
            self.association**2 * cavity.variance,
        )

    def _in_log_rates(self, cavity: Cavity) -> Tilted:
        """By nodes around the mode, which Lambert's function gives."""
        mean, variance = self._log_rate_moments(cavity)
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

    def gains(self, cavity: Cavity, log_masses: Array) -> Callable[["AtRisk"], Array]:
        """To first order, which needs no more quadrature."""
        found = cache(lambda: (self._log_rate_moments(cavity), self._in_log_rates(cavity)))

        def under(moved: AtRisk) -> Array:
            moments, (_, slope, curvature) = found()
            shift, widening = np.subtract(AtRisk._log_rate_moments(moved, cavity), moments)
            return slope * shift + 0.5 * (slope**2 - curvature) * widening

        return under


def _pieces(study: Study, knots: Float[Array, "n knots"]) -> tuple[Array, Array, Array]:
    """Within which the hazard is smooth: their subjects, beginnings and ends. Each has one."""
    paths = study.paths
    ends, firsts = follow_up_of(paths)[0], first_times_of(paths)
    edges = np.column_stack([firsts, knots, ends])
    changes = 1 + np.flatnonzero(np.diff(study.covariates, axis=0).any(1))
    owners = np.r_[np.arange(len(paths)).repeat(edges.shape[1]), owners_of(paths)[changes]]
    edges = np.r_[edges.ravel(), np.concatenate(paths.times)[changes]]
    if study.schedule:
        owners, edges = (
            np.r_[owners, study.schedule.changes.owners],
            np.r_[edges, study.schedule.changes.times],
        )
    edges = np.clip(edges, firsts[owners], ends[owners])
    order = np.lexsort((edges, owners))
    owners, edges = owners[order], edges[order]
    at_once = (ends == firsts)[owners] & (np.diff(owners, prepend=-1) > 0)
    (kept,) = np.nonzero((np.diff(owners) == 0) & ((np.diff(edges) > 0) | at_once[:-1]))
    return owners[kept], edges[kept], edges[kept + 1]


def follow_up_rows(study: Study, knots: Float[Array, "n knots"], happened: Array) -> Rows:
    """A node has the covariates that led up to it, even if a point at its time changes them."""
    paths, firsts = study.paths, first_times_of(study.paths)
    ends, (owners, begun, ended) = follow_up_of(paths)[0], _pieces(study, knots)
    wanted = _SMOOTH if study.is_still else np.clip(paths.lengths // 3, *_WANDERING)
    longest = ((ends - firsts) / wanted)[owners] + 1e-300
    panels = np.maximum(np.ceil((ended - begun) / longest - 1e-6), 1).astype(int)
    later = np.cumsum(panels).repeat(panels) - 1 - np.arange(panels.sum())  # In the same piece.
    widths = ((ended - begun) / panels).repeat(panels)[:, None]
    times = ended.repeat(panels)[:, None] - widths * (later[:, None] + _LEFT)
    owners = owners.repeat(panels * len(_LEFT))
    times = np.maximum(times.ravel(), firsts[owners])
    is_last = np.diff(owners, append=len(paths)) > 0
    return Rows.of(
        np.bincount(owners, minlength=len(paths)),
        times,
        points=latest_points(owners, times, paths.lengths, np.concatenate(paths.times)),
        values=1.0 * (is_last & happened[owners]),
        exposures=(widths * _WEIGHTS).ravel(),
    )
