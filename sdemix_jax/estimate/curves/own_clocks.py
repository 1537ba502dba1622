"""A curve of a given size that each subject follows on its own clock, by EM.

Given its timing a subject is linear, as in `reduced_rank`. So it is copied for each node of a
quadrature over its timing, and the copies count by their posterior weights.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.linalg import block_diag

from ...base.workers import side_by_side
from ...marginal.rules import far_reaching_nodes
from ...mixture import linalg
from ...mixture.em_loop import iterate_em
from ...mixture.gaussian_factors import Evidence
from ...mixture.likelihood import normalise
from ...mixture.linalg import Array
from ...mixture.mixture import overall_moments
from ...mixture.pilot_em import Expectation, cautious_mixtures
from ...mixture.whitening import is_identified
from ...model.processes.splines import Basis, Pieces
from ...model.processes.timing import PACE, SHIFT, likeliest_phases
from .curve_search import USUAL_SHAPES, CurveSearch
from .reduced_rank import (
    CurveData,
    CurveFit,
    Design,
    evidence_of,
    maximised,
    run_reduced_rank_em,
    standardised,
)
from .shape_changes import first_fit, without_a_shape
from .spline_sizes import is_sound

TIMED_ROUGH, TIMED_FINE = (0.5, 20), (0.1, 30)  # A gain that no longer counts; the most rounds.
_FIRST = 2.0, 12  # Likewise, for clocks on which a size is yet to be chosen.
_NODES = 15, 3  # Along the shift, and along the pace.
_STEPS = 4  # Of EM, before the nodes are placed anew.
_NEGLIGIBLE = 1e-3  # A node's weight.
_PINNED = 0.003  # The sd of a copy's timing about its node, against the population's.
_ROWS = 50_000  # Of the copies, at a time.
_OF_A_CYCLE = 0.05  # The sd of a first guess at a phase, in periods.
_FIRST_KNOTS = 4
_FIRST_SHIFT, _FIRST_PACE = 0.1, 0.05  # Their sds: against the span of the times, and in logs.


class Clocks(NamedTuple):
    """Each subject's timing."""

    means: Float[Array, "n k"]
    covariances: Float[Array, "n k k"]  # Those that place its nodes.
    likeliest: Float[Array, "n k"]

    def centred(self, period: float | None) -> "Clocks":
        """About 0. A cycle is cut where the fewest subjects lie."""
        moves = np.zeros(self.means.shape) - self.means.mean(0)
        if period:
            shifts, cuts = self.means[:, 0], np.linspace(0, period, 96, endpoint=False)
            crowding = np.exp(12 * np.cos(2 * np.pi * (cuts[:, None] - shifts) / period)).sum(1)
            moves[:, 0] = (shifts - cuts[crowding.argmin()]) % period - period / 2 - shifts
        return self._moved(moves)

    def shifted(self, by: Float[Array, " n"]) -> "Clocks":
        return self._moved(np.outer(by, np.eye(self.means.shape[1])[0]))

    def _moved(self, moves: Float[Array, "n k"]) -> "Clocks":
        return self._replace(means=self.means + moves, likeliest=self.likeliest + moves)

    def nodes(self) -> tuple[Float[Array, "n G k"], Float[Array, "n G"]]:
        """And their log weights, less k/2 · log 2π."""
        nodes, weights = far_reaching_nodes(self.means.shape[1], *_NODES)
        roots = np.linalg.cholesky(self.covariances[:, ::-1, ::-1])[:, ::-1, ::-1]
        volumes = np.log(linalg.diagonal(roots)).sum(1, keepdims=True)
        return self.means[:, None] + nodes @ linalg.transpose(roots), weights + volumes

    def matched(self, nodes: Array, shares: Float[Array, "n G"], log_weights: Array) -> "Clocks":
        """To that posterior. Nodes too coarse for it would show no spread, and never move again."""
        means = (shares[..., None] * nodes).sum(1)
        offsets, moves = nodes - means[:, None], means - self.means
        covariances = linalg.transpose(offsets * shares[..., None]) @ offsets
        covariances += 0.03 * self.covariances + 0.25 * linalg.outer(moves, moves)
        return Clocks(
            means,
            covariances,
            nodes[np.arange(len(nodes)), (shares / np.exp(log_weights)).argmax(1)],
        )


class TimedFit(NamedTuple):
    data: CurveData
    fit: CurveFit
    clocks: Clocks
    moments: Float[Array, "n 1+d+k 1+d+k"] = None  # Each subject's, as `Expectation` gives them.

    @property
    def bic(self) -> float:
        return self.fit.bic(self.data)

    def evidence(self) -> Evidence:
        """The one factor for each subject that has its posterior's moments."""
        mean, covariance = overall_moments(self.fit.parts)
        back, centres = linalg.invert_lower(np.linalg.cholesky(covariance)), self.moments[:, 0, 1:]
        spreads = linalg.sandwich(back, self.moments[:, 1:, 1:] - linalg.outer(centres, centres))
        variances, axes = np.linalg.eigh(spreads)
        gained, turn = (
            np.maximum(1 / np.maximum(variances, 1e-10) - 1, 0.01),
            linalg.transpose(axes) @ back,
        )
        v = linalg.transpose(turn) * gained[:, None] @ turn
        return Evidence.of(linalg.matvec(v, centres) + (centres - mean) @ back.T @ back, v)


class _CoursesAsBasis(NamedTuple):
    """A fit's mean and shapes, which are all that an E-step needs of the splines."""

    pieces: Pieces
    ends: tuple[float, float]
    levels: bool

    def at(self, times: Array, own: Array) -> Array:
        return self.pieces.at(times, own).T


def _on_own_courses(fit: CurveFit) -> CurveFit:
    (m, _, columns), pieces = (
        fit.coefficients.shape,
        Pieces.of(fit.basis, np.hstack(list(fit.coefficients))),
    )
    basis: Any = _CoursesAsBasis(pieces, fit.basis.ends, fit.basis.levels)
    return fit._replace(
        basis=basis, coefficients=np.eye(m * columns).reshape(-1, m, columns).swapaxes(0, 1)
    )


class _SummedDesign(Design):
    """Of copies of the subjects on these clocks, for one fit. Only the sums are kept."""

    def __init__(self, data: CurveData, fit: CurveFit, owners: Array, clocks: Array) -> None:
        def summed(index: Array) -> tuple[Any, Array]:
            copies = data.take(owners[index])
            design = Design(
                copies.with_markers(data.model, copies.own_markers(clocks[index])), fit.basis
            )
            return design.sums(fit.shares, fit.rate), design.counts.T

        count = min(len(owners), 1 + data.points * len(owners) // data.n // _ROWS)
        parts = side_by_side(summed, np.array_split(np.arange(len(owners)), count))
        self._found, counts = linalg.concatenated(parts)
        self.data, self.counts = data, counts.T

    def sums(self, shares: Array, rate: float) -> Any:
        return self._found


class _Posterior(NamedTuple):
    copies: Expectation  # With each one's weight in its shares.
    log_densities: Float[Array, " n"]
    shares: Float[Array, "n G"]  # Of each subject's nodes.


class _Copies:
    """Some of the nodes, each as a subject on that clock."""

    def __init__(self, data: CurveData, fit: CurveFit, nodes: Array, log_weights: Array) -> None:
        self.is_kept, self.log_weights = np.isfinite(log_weights), log_weights
        self.nodes, owners = nodes[self.is_kept], np.nonzero(self.is_kept)[0]
        self.design = _SummedDesign(data, fit, owners, self.nodes)

    def expect(self, fit: CurveFit) -> tuple[float, _Posterior]:
        (root, y), constants = evidence_of(self.design, fit)
        pins = _PINNED * np.sqrt(np.diag(overall_moments(fit.parts)[1])[fit.shapes :])
        root = np.pad(root, [(0, 0), (0, len(pins)), (0, len(pins))])
        root[:, fit.shapes :, fit.shapes :] = np.diag(1 / pins)
        expected = Expectation.of(Evidence(root, np.c_[y, self.nodes / pins]), fit.parts)
        joint = self.log_weights.copy()
        joint[self.is_kept] += expected.log_likelihoods + constants - np.log(pins).sum()
        each, shares = normalise(joint)
        return each.sum(), _Posterior(
            expected._replace(shares=expected.shares * shares[self.is_kept]),
            each,
            shares,
        )

    def maximise(self, fit: CurveFit, found: _Posterior) -> CurveFit:
        return maximised(self.design, fit, found.copies)


def run_timed_em(
    data: CurveData,
    fit: CurveFit,
    clocks: Clocks,
    tolerance: float,
    most: int,
    to_beat: float = np.inf,
) -> TimedFit:
    """In rounds, until one gains less than `tolerance`, or a BIC is out of reach."""
    if (known := data.known_variances(fit.shares)) is not None:
        fit = fit._replace(variances=known)
    before = -np.inf
    for left in reversed(range(most)):
        nodes, log_weights = clocks.nodes()
        lean = _on_own_courses(fit)
        total, (expected, each, shares) = _Copies(data, lean, nodes, log_weights).expect(lean)
        clocks = clocks.matched(nodes, shares, log_weights)
        gain = abs(total - before)
        if not left or gain < tolerance or fit.penalty(data) - 2 * (total + left * gain) > to_beat:
            break
        few = _Copies(data, fit, nodes, np.where(shares > _NEGLIGIBLE, log_weights, -np.inf))
        fit, before = iterate_em(few.expect, few.maximise, fit, _STEPS, tolerance / 10)[0], total
    moments = expected.moments()
    moments = moments.reshape(data.n, -1, *moments.shape[1:]).sum(1)
    return TimedFit(data, fit._replace(log_densities=each), clocks, moments)


def with_timing(fit: CurveFit, clocks: Clocks) -> CurveFit:
    """Under one normal, in which the timing is independent of the shapes."""
    mean = clocks.means.mean(0)
    covariance = np.cov(clocks.means.T, bias=True) + clocks.covariances.mean(0)
    means, covariances = (
        np.r_[np.zeros(fit.shapes), mean],
        block_diag(np.eye(fit.shapes), covariance),
    )
    return fit._replace(parts=(np.ones(1), means[None], covariances[None]))


def _phases(data: CurveData, basis: Basis, amplitudes: Float[Array, " 2H"]) -> Float[Array, " n"]:
    """Of the first marker, against that cycle."""
    assert basis.period
    times, values, lengths, *_ = data.markers[0]
    owners = np.arange(data.n).repeat(lengths)
    return likeliest_phases(
        times, values, owners, data.n, basis.period, lambda t: basis.waves(t) @ amplitudes
    )


def _first_shifts(data: CurveData, basis: Basis) -> Clocks:
    """Under a cycle, the phases of its first harmonic. Otherwise nothing is known of them."""
    shifts, sd = np.zeros((data.n, 1)), _FIRST_SHIFT * np.ptp(basis.ends)
    if basis.period:
        shifts[:, 0], sd = (
            _phases(data, basis, np.eye(2 * basis.harmonics)[0]),
            _OF_A_CYCLE * basis.period,
        )
    return Clocks(shifts, np.full((data.n, 1, 1), sd**2), shifts).centred(basis.period)


def for_everyone(data: CurveData, fit: CurveFit) -> TimedFit:
    """From a fit to some of these subjects."""
    (mean, covariance), d, basis = overall_moments(fit.parts), fit.shapes, fit.basis
    means, covariances = np.tile(mean[d:], (data.n, 1)), np.tile(covariance[d:, d:], (data.n, 1, 1))
    if basis.period:
        means[:, 0] = _phases(data, basis, fit.coefficients[0, basis.splines :, 0])
        covariances = covariances * np.eye(len(mean) - d)
        covariances[:, 0, 0] = (_OF_A_CYCLE * basis.period) ** 2
    clocks = Clocks(means, covariances, means)
    for _ in range(_STEPS):
        clocks = run_timed_em(data, fit, clocks, 0.0, 1).clocks
    return run_timed_em(data, fit, clocks, TIMED_ROUGH[0], 3)


def first_clocks(data: CurveData, search: CurveSearch) -> TimedFit:
    """From a small curve whose subjects differ only in level at first, and then in their shift."""
    small = (basis for basis in search.bases[1:] if len(basis.knots) <= _FIRST_KNOTS)
    sound = [basis for basis in small if is_sound(data, basis)]
    basis = search.bases[0] if search.curve.period or not sound else sound[-1]
    shares = search.fixed_shares
    if shares is None:  # A σ that is given needs some share.
        shares = np.full(len(data.markers), 0.5 * bool(data.model.sigma))
    shifted, clocks = data.timed((SHIFT,)), _first_shifts(data, basis)
    fit = first_fit(data, basis, shares)
    mean = run_reduced_rank_em(shifted.on_own_clocks(clocks.likeliest), fit, 0.0, 3)
    fit.coefficients[..., 0] = mean.coefficients[..., 0]
    if basis.levels:
        fit.coefficients[..., 1] = np.outer(
            0.3 * np.sqrt(data.spreads), np.arange(basis.size) < basis.splines
        )
    found = run_timed_em(
        shifted, with_timing(fit._replace(variances=mean.variances), clocks), clocks, *_FIRST
    )
    return found if len(data.timing.words) == 1 else _with_pace(found, TIMED_ROUGH[1])


def _with_pace(found: TimedFit, rounds: int) -> TimedFit:
    def wider(each: Array) -> Array:
        padded = np.pad(each, [(0, 0)] + [(0, 1)] * (each.ndim - 1))
        if each.ndim == 3:
            padded[:, -1, -1] = _FIRST_PACE**2
        return padded

    weights, means, covariances = found.fit.parts
    fit = found.fit._replace(parts=(weights, wider(means), wider(covariances)))
    clocks = Clocks(*map(wider, found.clocks))
    return run_timed_em(found.data.timed((SHIFT, PACE)), fit, clocks, TIMED_ROUGH[0], rounds)


def gain_from_pace(found: TimedFit) -> float:
    """In BIC, from the few rounds in which most of it comes. It takes the room of a shape."""
    if found.fit.shapes + 2 > USUAL_SHAPES:
        return -np.inf
    return found.bic - _with_pace(found, 3).bic


def shifts_in_shapes(found: TimedFit) -> Float[Array, " n"]:
    """How much later each subject's shapes make it, since one along −m′ acts as a shift."""
    fit, products, squares = found.fit, 0.0, 1e-300
    markers = found.data.own_markers(found.clocks.likeliest)
    for marker, coefficients, variance in zip(
        markers, fit.coefficients, fit.variances, strict=True
    ):
        slopes = fit.basis.at(marker.times, slope=True, own=marker.own)
        slopes[:, : fit.basis.splines] *= not fit.basis.period
        slope = slopes @ coefficients[:, 0]
        shapes = fit.basis.at(marker.times, own=marker.own) @ coefficients[:, 1:]
        products = products - (slope - slope.mean()) @ shapes / variance
        squares += len(slope) * slope.var() / variance
    return found.moments[:, 0, 1 : 1 + fit.shapes] @ products / squares


def with_fewer_shapes(found: TimedFit) -> TimedFit:
    """On clocks that are taken as known, a shape may only make up for their errors."""
    while found.fit.shapes > 1:
        data, fit, clocks, _ = found
        smaller = without_a_shape(data.on_own_clocks(clocks.likeliest), fit)
        other = run_timed_em(data, with_timing(smaller, clocks), clocks, *TIMED_ROUGH, found.bic)
        if other.bic >= found.bic:
            break
        found = other
    return found


def under_timed_mixture(found: TimedFit) -> TimedFit:
    evidence = found.evidence()
    mixtures = cautious_mixtures(evidence) if is_identified(evidence) else []
    starts = (
        standardised(found.fit._replace(parts=parts, pooling=pooling))
        for parts, pooling in mixtures
    )
    others = (
        run_timed_em(found.data, start, found.clocks, *TIMED_ROUGH, found.bic) for start in starts
    )
    return min([found, *others], key=lambda each: each.bic)
