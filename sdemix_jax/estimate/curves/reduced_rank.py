"""A curve's mean and shapes at a given size, by EM (James, Hastie and Sugar 2000).

Each marker's values are y = B(μ + Lz) + errors, where z is a normal mixture with mean 0 and
covariance I. A step needs only each subject's Gram matrix of (B, y).
"""

import copy
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ...base.runs import begins_of, positions_in
from ...data.paths import Paths, beginnings, end_to_end, first_times_of, owners_of, steps_of
from ...marginal.quadratic import LOG_TAU
from ...mixture import linalg
from ...mixture.em_loop import iterate_em, regressed_on_latent
from ...mixture.gaussian_factors import Evidence
from ...mixture.linalg import Array
from ...mixture.mixture import Parts, overall_moments
from ...mixture.pilot_em import ALIKE, Expectation, added_parameters
from ...model.model import Model, curve_of
from ...model.processes.splines import Basis
from ...model.processes.timing import Timing
from ...model.starts import origin_blur
from .differences import Differences

_LEAST_VARIANCE = 1e-10  # Of the errors, against that of the values. Below it all is rounding.
_KEPT = 10_000_000  # Numbers, in the sums of one design.
_PRIOR_POINTS = 2.0  # Of the usual size, that are added to a subject's own errors.


class Marker(NamedTuple):
    """One coordinate's known values end to end, on the model's scale and clock."""

    times: Float[Array, " N"]
    values: Float[Array, " N"]
    lengths: Int[Array, " n"]
    noises: Float[Array, " N"] = 1.0  # Their variances, as multiples of the model's.
    own: Float[Array, " N"] = None  # The times on the subjects' own clocks, if they have any.


def _on_the_clock(model: Model, paths: Paths) -> tuple[Float[Array, " N"], list[Marker]]:
    zeros = model.clock_zeros(first_times_of(paths)).repeat(paths.lengths)
    times, owners = np.concatenate(paths.times) - zeros, owners_of(paths)
    return times, [
        Marker(times[seen], values[seen], np.bincount(owners[seen], minlength=len(paths)))
        for values in model.process.inward(end_to_end(paths)).T
        for seen in [~np.isnan(values)]
    ]


class CurveData:
    """The paths, and their sums under each basis that is tried.

    A marker's errors have a variance v over a usual gap. A share of it is wandering, and the rest
    is noise.
    """

    def __init__(self, model: Model, paths: Paths) -> None:
        self.model, self.n = model, len(paths)
        times, self.markers = _on_the_clock(model, paths)
        self.gap = float(np.median(steps_of(paths, times)))
        self.first_times, self.last_times = (
            times[beginnings(paths)],
            times[paths.lengths.cumsum() - 1],
        )
        self.distinct_times = np.unique(times)
        self.centres = np.array([marker.values.mean() for marker in self.markers])
        self.spreads = np.array([marker.values.var() for marker in self.markers])
        self.points = sum(len(marker.times) for marker in self.markers)
        self.timing = Timing(model.process.timing.words, float(times.mean()))
        self._latest: dict[Basis, Design] = {}

    def with_markers(self, model: Model, markers: list[Marker]) -> "CurveData":
        """Other values at the same points. The centres stay, so fits carry over."""
        other = copy.copy(self)
        other.model, other.markers, other._latest = model, markers, {}  # noqa: SLF001
        return other

    def of_others(self, paths: Paths) -> "CurveData":
        """Other subjects, on whom a fit can be judged. All that describes the data stays."""
        other = self.with_markers(self.model, _on_the_clock(self.model, paths)[1])
        other.n = len(paths)
        return other

    def timed(self, words: tuple[str, ...]) -> "CurveData":
        other = self.with_markers(self.model, self.markers)
        other.timing = self.timing._replace(words=words)
        return other

    def own_markers(self, effects: Float[Array, "n k"]) -> list[Marker]:
        """Given each subject's timing."""
        clock = self.timing.clock
        return [
            marker._replace(own=clock(marker.times, effects.repeat(marker.lengths, 0).T))
            for marker in self.markers
        ]

    def on_own_clocks(self, effects: Float[Array, "n k"]) -> "CurveData":
        """With the times, too, on which knots are placed."""
        clock, markers = self.timing.clock, self.own_markers(effects)
        other = self.with_markers(self.model, markers)
        if not curve_of(self.model).request.period:
            other.distinct_times = np.sort(np.concatenate([marker.own for marker in markers]))
            other.first_times = clock(self.first_times, effects.T)
            other.last_times = clock(self.last_times, effects.T)
        return other

    def take(self, index: Int[Array, " some"]) -> "CurveData":
        """Those subjects, some perhaps many times. The centres and the times stay."""

        def some(marker: Marker) -> Marker:
            rows = positions_in(begins_of(marker.lengths)[index], lengths := marker.lengths[index])
            noises = marker.noises[rows] if np.ndim(marker.noises) else marker.noises
            return Marker(marker.times[rows], marker.values[rows], lengths, noises)

        other = self.with_markers(self.model, list(map(some, self.markers)))
        other.n, other.first_times, other.last_times = (
            len(index),
            self.first_times[index],
            self.last_times[index],
        )
        other.points = sum(len(marker.times) for marker in other.markers)
        return other

    def design(self, basis: Basis) -> "Design":
        if basis not in self._latest:  # Two are kept, since long paths make them large.
            self._latest = dict([*self._latest.items()][-1:]) | {basis: Design(self, basis)}
        return self._latest[basis]

    def known_variances(self, shares: Float[Array, " m"]) -> Float[Array, " m"] | None:
        """v, if σ or the noise is known and so settles it."""
        noise, sigma = self.model.noise, self.model.sigma
        if noise is not None and np.all(noise):
            return noise**2 / (1 - shares)
        return sigma**2 * self.gap / shares if sigma else None


class Design:
    """One basis on the data."""

    def __init__(self, data: CurveData, basis: Basis) -> None:
        self.data = data
        self._sums: dict[tuple[int, float, float], tuple[Array, Array]] = {}
        origin = -origin_blur(basis) if basis.levels else None
        self.differences = [
            Differences.of(
                t, np.column_stack([basis.at(t, own=own), x - centre]), lengths, origin, noises
            )
            for (t, x, lengths, noises, own), centre in zip(data.markers, data.centres, strict=True)
        ]
        self.counts = np.array([each.lengths for each in self.differences])

    def sums(
        self, shares: Array, rate: float
    ) -> list[tuple[Float[Array, "n K+1 K+1"], Float[Array, " n"]]]:
        """Each marker's Gram matrices and log determinants, at v = 1."""
        keys = [(c, share, rate * (share > 0)) for c, share in enumerate(shares)]
        for c, share, own in set(keys) - self._sums.keys():
            self._sums[c, share, own] = self.differences[c].sums(
                share / self.data.gap, 1 - share, own
            )
        found = [self._sums[key] for key in keys]
        if len(self._sums) * found[0][0].size > _KEPT:
            self._sums = dict(zip(keys, found, strict=True))
        return found

    @cached_property
    def conditioning(self) -> float:
        """The least eigenvalue of the functions' correlations over the data. At 0 one is idle."""
        least = np.inf
        for grams, _ in self.sums(np.zeros(len(self.differences)), 0.0):
            gram = grams.sum(0)[:-1, :-1]
            sizes = np.sqrt(np.maximum(np.diag(gram), 1e-12 * self.data.points))
            least = min(least, np.linalg.eigvalsh(gram / np.outer(sizes, sizes))[0])
        return float(least)


class CurveFit(NamedTuple):
    basis: Basis
    coefficients: Float[Array, "m K 1+d"]  # μ and L, for the values less their centre.
    shares: Float[Array, " m"]  # As in `CurveData`.
    variances: Float[Array, " m"]
    parts: Parts  # Of z, and then of any timing.
    pooling: float = ALIKE
    log_densities: Float[Array, " n"] = None  # On the model's scale.
    excused: float = 0.0  # Of the penalty, where a leaner model within this one has a better BIC.
    rate: float = 0.0  # At which wandering returns.

    @property
    def shapes(self) -> int:
        return self.coefficients.shape[-1] - 1

    @property
    def functions(self) -> int:
        """In the bases of all markers, and so the most shapes that there can be."""
        return self.coefficients[..., 0].size

    def parameters(self, data: CurveData) -> tuple[int, int]:
        """How many all points inform, and how many only the subjects do."""
        (m, size, _), d, model = self.coefficients.shape, self.shapes, data.model
        errors = m * (model.noise is None)
        errors += int((self.shares > 0).sum()) * (model.sigma is None) + bool(self.rate)
        spreads = m * size * d - d * (d - 1) // 2 + added_parameters(self.parts, self.pooling)
        spreads += sum(range(1 + d, 1 + self.parts[1].shape[1]))  # The covariances of a timing.
        return m * size + errors, spreads

    def bic(self, data: CurveData) -> float:
        return -2 * self.log_densities.sum() + self.penalty(data)

    def penalty(self, data: CurveData) -> float:
        counts = self.parameters(data)
        factor = small_sample_factor(sum(counts), data.points)
        return factor * bic_penalty(*counts, data.points, data.n) - self.excused


def small_sample_factor(parameters: int, points: int) -> float:
    """On a curve's penalty, as on AIC's (Hurvich and Tsai 1989): splines can use up the points."""
    return 1 / max(1 - (parameters + 1) / points, 1e-3)


def bic_penalty(means: int, spreads: int, points: int, subjects: int) -> float:
    """A parameter is charged the log of the number of observations that inform it."""
    return float(means * np.log(points) + spreads * np.log(max(subjects, 2)))


def evidence_of(design: Design, fit: CurveFit) -> tuple[Evidence, Float[Array, " n"]]:
    """About z; and what to add to its log-likelihoods for the density of the values."""
    (_, size, columns), n = fit.coefficients.shape, design.counts.shape[1]
    total, constants = np.zeros((n, columns, columns)), np.zeros(n)
    for c, (grams, log_determinants) in enumerate(design.sums(fit.shares, fit.rate)):
        weights = np.zeros((size + 1, columns))  # Of the values less the mean, then of each shape.
        weights[:size], weights[size, 0] = fit.coefficients[c], 1.0
        weights[:size, 0] *= -1
        half = (grams.reshape(-1, size + 1) @ weights).reshape(n, size + 1, columns)
        total += weights.T @ half / fit.variances[c]
        constants += log_determinants + design.counts[c] * (LOG_TAU + np.log(fit.variances[c]))
    evidence = Evidence.of(total[:, 1:, 0], total[:, 1:, 1:])
    return evidence, -0.5 * (constants + total[:, 0, 0] - (evidence.y**2).sum(1))


def expectation_of(data: CurveData, fit: CurveFit) -> Expectation:
    return Expectation.of(evidence_of(data.design(fit.basis), fit)[0], fit.parts)


def maximised(design: Design, fit: CurveFit, expected: Expectation) -> CurveFit:
    """A step of EM. A subject counts by the sum of its shares."""
    moments = expected.moments()[:, : 1 + fit.shapes, : 1 + fit.shapes]
    each = (regressed_on_latent(grams, moments) for grams, _ in design.sums(fit.shares, fit.rate))
    coefficients, squares = map(np.array, zip(*each, strict=True))
    variances = np.maximum(
        squares / (design.counts @ moments[:, 0, 0]), _LEAST_VARIANCE * design.data.spreads
    )
    if design.data.known_variances(fit.shares) is not None:
        variances = fit.variances
    parts = expected.maximised(fit.pooling)
    return standardised(fit._replace(coefficients=coefficients, variances=variances, parts=parts))


def standardised(fit: CurveFit) -> CurveFit:
    """The same model, with z of mean 0 and covariance I."""
    (weights, means, covariances), (mean, covariance) = fit.parts, overall_moments(fit.parts)
    d, lower, coefficients = fit.shapes, np.eye(len(mean)), fit.coefficients.copy()
    mean[d:], lower[:d, :d] = 0.0, np.linalg.cholesky(covariance[:d, :d])
    coefficients[..., 0] += coefficients[..., 1:] @ mean[:d]
    coefficients[..., 1:] = coefficients[..., 1:] @ lower[:d, :d]
    back = np.linalg.inv(lower)
    parts = weights, (means - mean) @ back.T, back @ covariances @ back.T
    return fit._replace(coefficients=coefficients, parts=parts)


def run_reduced_rank_em(data: CurveData, fit: CurveFit, tolerance: float, most: int) -> CurveFit:
    """Until a step gains less than `tolerance` in log-likelihood."""
    design = data.design(fit.basis)
    if (known := data.known_variances(fit.shares)) is not None:
        fit = fit._replace(variances=known)

    def expect(fit: CurveFit) -> tuple[float, tuple[Expectation, Array]]:
        evidence, constants = evidence_of(design, fit)
        expected = Expectation.of(evidence, fit.parts)
        each = expected.log_likelihoods + constants
        return each.sum(), (expected, each)

    fit, _, (_, each) = iterate_em(
        expect, lambda fit, found: maximised(design, fit, found[0]), fit, most, tolerance
    )
    return fit._replace(log_densities=each)


def with_own_noises(data: CurveData, fit: CurveFit) -> CurveData:
    """Each subject's noise as large as its errors under the fit, or noisy ones would get shapes."""
    design, moments = data.design(fit.basis), expectation_of(data, fit).moments()
    squares = np.zeros(data.n)
    for (grams, _), own, v in zip(
        design.sums(fit.shares, fit.rate), fit.coefficients, fit.variances, strict=True
    ):
        weights = np.vstack([own, -np.eye(fit.shapes + 1)[0]])
        squares += (weights.T @ grams @ weights * moments).sum((1, 2)) / v
    ratios = (squares + _PRIOR_POINTS) / (design.counts.sum(0) + _PRIOR_POINTS)
    markers = [marker._replace(noises=ratios.repeat(marker.lengths)) for marker in data.markers]
    return data.with_markers(data.model, markers)


def step_correlation(data: CurveData, fit: CurveFit) -> tuple[float, int]:
    """Of successive steps of what the subjects' own courses leave; and how many pairs there are."""
    design, latent = data.design(fit.basis), expectation_of(data, fit).moments()[:, 0]
    products, squares, pairs = 0.0, 0.0, 0
    for (columns, gaps, is_first, lengths, *_), own, v in zip(
        design.differences, fit.coefficients, fit.variances, strict=True
    ):
        owners = np.arange(data.n).repeat(lengths)
        left = columns[:, -1] - (columns[:, :-1] @ own * latent[owners]).sum(1)
        steps = np.diff(left, prepend=0.0) * ~is_first / np.sqrt(v * np.maximum(gaps, 1e-300))
        follows = (np.diff(owners) == 0) & ~is_first[:-1]
        products, pairs = products + steps[1:] * follows @ steps[:-1], pairs + follows.sum()
        squares += (steps[1:] ** 2 + steps[:-1] ** 2) @ follows / 2
    return float(products / (squares + 1e-300)), int(pairs)


class Misfit(NamedTuple):
    """How each subject's log-likelihood would change with the coefficients μ of all markers."""

    slopes: Float[Array, "n mK"]
    curvatures: Float[Array, "n mK mK"]  # Negated, and within its likeliest component.
    labels: Int[Array, " n"]


def misfit_of(data: CurveData, fit: CurveFit) -> Misfit:
    design, (m, size, _) = data.design(fit.basis), fit.coefficients.shape
    expected = expectation_of(data, fit)
    labels, rows = expected.shares.argmax(0), np.arange(data.n)
    precisions, pulls = np.zeros((data.n, m * size, m * size)), np.zeros((data.n, m * size))
    for c, (grams, _) in enumerate(design.sums(fit.shares, fit.rate)):
        own = slice(c * size, (c + 1) * size)
        precisions[:, own, own] = grams[:, :-1, :-1] / fit.variances[c]
        pulls[:, own] = grams[:, :-1, -1] / fit.variances[c]
    flat = fit.coefficients.reshape(m * size, -1)
    fitted = flat[:, 0] + expected.centres[labels, rows] @ flat[:, 1:].T
    seen = precisions @ flat[:, 1:]
    explained = seen @ expected.spreads[labels, rows] @ linalg.transpose(seen)
    return Misfit(pulls - linalg.matvec(precisions, fitted), precisions - explained, labels)
