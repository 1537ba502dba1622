"""Values of any family as normal pseudo-observations, on which a curve can be sought.

A fit gives new pseudo-observations, and they give a new fit. Where the two agree, the fit maximises
the likelihood that expectation propagation gives (Seeger 2005).
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ...data.paths import Paths, end_to_end, owners_of
from ...marginal.first_sites import first_sites
from ...marginal.quadratic import LOG_TAU
from ...marginal.sites import Interleaved, Site, System, matching, propagate
from ...marginal.smoother import GaussMarkov
from ...mixture.finite_differences import slopes_of
from ...mixture.linalg import Array
from ...model.families.tilted_moments import Cavity, Interval, Tilted
from ...model.measurement import sizes_of
from ...model.model import Model
from ...model.outcomes.measured import ValueLaw
from ...model.parameters import FAMILY, Layout, packed
from ...model.regressors import offsets_of
from ...model.starts import origin_blur
from ..scoring import scoring_step, summed_scores
from .differences import steps_of_wandering
from .reduced_rank import CurveData, CurveFit, run_reduced_rank_em

_DIFFUSE = 100.0  # A start that is not modelled varies by this many times the values' variance.
# Where all values are 0 or censored, the likelihood would send a course to infinity. So the data
# get one subject more, who lies within this many sds of their centre; or units, under a link.
_ANCHOR = 3.0
_SHIFT, _LONGEST_STEP = 1e-5, 0.5  # In the logarithm of the noise and the family's parameters.


class _Points(NamedTuple):
    """What never changes. Each subject's markers lie end to end."""

    seen: Interval
    times: Float[Array, " N"]
    offsets: Float[Array, " N"]  # What covariates add.
    sizes: Float[Array, " N"]
    markers: Int[Array, " N"]
    begins: Int[Array, " some"]  # Where each subject's markers do.
    lengths: Int[Array, " n"]
    unit: Float[Array, " m"]  # The size of each marker's errors, roughly.


def _error_sizes(model: Model, sizes: Array) -> Float[Array, " m"]:
    return np.where([family.has_noise for family in model.families], sizes, 1.0)


def _open_in_family(model: Model) -> tuple[Layout, Array]:
    return packed((row for row in model.parameters.section(FAMILY) if row.is_open), 1)


class PseudoObservations(NamedTuple):
    rough: CurveData  # Of states that would suit the values.
    points: _Points
    pseudo: Site
    damped: Site  # The same, but for a search that leaves the fit which they came from.
    free: Float[Array, " m+S"]  # log(noise / unit) for each marker, and the family's parameters.
    log_ratio: float = 0.0  # The values' log density less that of the pseudo-observations.

    @classmethod
    def first(cls, rough: CurveData, paths: Paths) -> "PseudoObservations":
        model, (markers, rows) = rough.model, np.nonzero(~np.isnan(end_to_end(paths).T))
        owners = owners_of(paths)[rows]
        order, m = np.argsort(owners, kind="stable"), len(rough.markers)
        markers, rows, owners = markers[order], rows[order], owners[order]
        seen, (values, variances) = (
            [a[rows, markers] for a in pair] for pair in first_sites(model, paths)
        )
        is_first = np.diff(owners * m + markers, prepend=-1) > 0
        squares = np.bincount(markers, ~is_first * np.diff(values, prepend=0.0) ** 2)
        sizes = np.sqrt(squares / np.bincount(markers) / 2 + 1e-6 * rough.spreads)
        unit, noise = _error_sizes(model, sizes), model.common_noise
        ratios = np.ones(m) if noise is None else _error_sizes(model, noise) / unit
        logs = np.log(np.maximum(ratios, 1e-4))
        times = np.concatenate([marker.times for marker in rough.markers])[order]
        points = _Points(
            Interval(*seen),
            times,
            offsets_of(model, paths)[rows, markers],
            sizes_of(model, paths)[rows, markers],
            markers,
            np.flatnonzero(is_first),
            np.bincount(owners),
            unit,
        )
        pseudo = Site(values, variances * unit[markers] ** 2)
        return cls(rough, points, pseudo, pseudo, np.r_[logs, _open_in_family(model)[1][0]])

    def data(self) -> CurveData:
        """To search on."""
        rough, (values, variances) = self.rough, self.damped
        spreads = _error_sizes(rough.model, rough.spreads)[self.points.markers]
        pull = variances / (_ANCHOR**2 * spreads * rough.n)
        centres = rough.centres[self.points.markers] + self.points.offsets
        values = (values + pull * centres) / (1 + pull)
        return self._as_data(Site(values, variances / (1 + pull)))

    def bic(self, fit: CurveFit) -> float:
        """Of the values themselves, at the fit for which these were renewed."""
        data = self._as_data(self.pseudo)
        return run_reduced_rank_em(data, fit, 0, 0).bic(data) - 2 * self.log_ratio

    def _as_data(self, pseudo: Site) -> CurveData:
        """With a noise that is known."""
        markers, unit = [], self.points.unit
        pseudo = pseudo._replace(values=pseudo.values - self.points.offsets)
        for c, marker in enumerate(self.rough.markers):
            values, variances = (a[self.points.markers == c] for a in pseudo)
            markers.append(marker._replace(values=values, noises=variances / unit[c] ** 2))
        known = dict(zip(self.rough.model.noises, unit, strict=True))
        return self.rough.with_markers(self.rough.model.fixed(known), markers)

    def renewed(self, fit: CurveFit) -> "PseudoObservations":
        """Those that agree under the fit, taken as one normal; after a step in `free`."""
        pseudo, cavity, masses = propagate(system := self._system(fit), self.pseudo)
        law = self._law(free := self.free + self._step(cavity, masses))
        if (free != self.free).any():
            pseudo, cavity, masses = propagate(system._replace(law=law), pseudo)
        # More curvature at the same slope leaves each state's posterior mean where it is.
        radii, noise = np.empty(len(masses)), law.scale
        for own, some in zip(law.laws, law.places, strict=True):
            radii[some] = own.family.trust_radius(own.seen, cavity.mean[some])
        least = np.abs(cavity.slope) / (radii + 1e-300)
        least = np.minimum(least, 1 / (cavity.variance + np.minimum(noise, pseudo.variances) / 2))
        damped = matching(
            cavity, Tilted(masses, cavity.slope, np.maximum(cavity.curvature, least)), noise
        )
        log_ratio = (masses - cavity.log_height() + LOG_TAU / 2).sum()
        return self._replace(pseudo=pseudo, damped=damped, free=free, log_ratio=log_ratio)

    def _law(self, free: Array) -> Any:
        """`Interleaved`, with a `ValueLaw` for each marker."""
        model, points, laws = self.rough.model, self.points, []
        known = _open_in_family(model)[0].values(free[len(points.unit) :])
        for c, outcome in enumerate(model.measured):
            own = points.markers == c
            noise = np.full(own.sum(), (points.unit[c] * np.exp(free[c])) ** 2)
            seen = Interval(*(end[own] for end in points.seen))
            laws.append(ValueLaw(seen, noise, outcome.at(known).family, points.sizes[own]))
        return Interleaved(laws, points.markers)

    def _step(self, cavity: Cavity, masses: Array) -> Array:
        def log_masses(change: Array) -> Array:
            return self._law(self.free + change).tilted(cavity).log_mass

        model, is_open = self.rough.model, np.ones(len(self.free), bool)
        is_open[: len(model.families)] = [
            family.has_noise and model.common_noise is None for family in model.families
        ]
        if not len(axes := np.eye(len(self.free))[is_open]):
            return np.zeros(len(self.free))
        step = (
            scoring_step(summed_scores(slopes_of(log_masses, axes, _SHIFT, masses).T), 1.0) @ axes
        )
        return step / max(np.abs(step).max() / _LONGEST_STEP, 1)

    def _system(self, fit: CurveFit) -> System:
        _, times, offsets, _, markers, begins, lengths, _ = self.points
        own = times.copy()
        for c, marker in enumerate(self.rough.markers):
            own[markers == c] = marker.times if marker.own is None else marker.own
        everyone = np.tensordot(fit.basis.at(times, own=own), fit.coefficients, (1, 1))
        courses = everyone[np.arange(len(times)), markers].T
        gaps, is_first = np.diff(times, prepend=0.0), np.isin(np.arange(len(times)), begins)
        gaps[begins] = times[begins] + origin_blur(fit.basis)
        decay, spans = steps_of_wandering(gaps, is_first, fit.rate)
        added = spans * (fit.variances * fit.shares / self.rough.gap)[markers]
        if not fit.basis.levels:
            added[begins] = _DIFFUSE * self.rough.spreads[markers[begins]]
        offset, chain = (
            courses[0] + self.rough.centres[markers],
            GaussMarkov(decay[None, None], added[None, None]),
        )
        return System(self._law(self.free), offset + offsets, courses[1:], chain, lengths[None])
