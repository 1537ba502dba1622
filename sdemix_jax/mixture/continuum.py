"""One bent population, θ = g(s) + e, as the rival of a mixture with separate groups.

The place s is uniform, g is a polynomial or a ring, and e is normal. On a grid of s that is a
mixture with equal weights and one covariance, whose means are linear in g's coefficients.
"""

import itertools
from collections.abc import Iterator
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import special

from . import linalg
from .em_loop import iterate_em
from .gaussian_factors import Evidence, Summary, single
from .initial_mixtures import InitialMixtures
from .likelihood import log_likelihoods, normalise, score
from .linalg import Array
from .mixture import Parts
from .pilot_em import ALIKE, added_parameters, run_em
from .whitening import Frame, data_frame

_NODES = 48
_LARGEST = 11  # Functions in a basis.
_SETTLED = 0.03  # A gain in log-likelihood that no longer counts.
# How far it must stray from a straight line, in sds of e and of a subject's error. A straight one
# that is crowded here and empty there has separate groups by another name.
_LEAST_BEND = 1.5
_HOPELESS = 12.0  # In BIC.
_MOST_COMPONENTS = 6


@cache
def _basis(size: int, is_ring: bool) -> Float[Array, "K B"]:
    """Polynomials or harmonics, at the nodes."""
    s = (np.arange(_NODES) + 0.5) / _NODES
    if not is_ring:
        return np.polynomial.legendre.legvander(2 * s - 1, size - 1)
    angles = np.outer(2 * np.pi * s, np.arange(1, size // 2 + 1))
    return np.column_stack([np.ones(_NODES), np.cos(angles), np.sin(angles)])


class _Curve(NamedTuple):
    size: int  # Of its basis.
    is_ring: bool
    means: Float[Array, "K d"]
    covariance: Float[Array, "d d"]
    log_likelihood: float = -np.inf

    def bic(self, log_likelihood: float, n: int) -> float:
        """With the parameters beyond those of one normal. To turn a ring changes nothing."""
        count = (self.size - 1) * self.means.shape[1] - self.is_ring
        return -2 * log_likelihood + count * np.log(n)


class _Positions(NamedTuple):
    """A subject's likelihood of a mean m is proportional to exp(pull · m − ½ mᵀ precision m)."""

    shares: Float[Array, "n K"]  # Of each node.
    precisions: Float[Array, "n d d"]
    pulls: Float[Array, "n d"]


def _positions(evidence: Evidence, curve: _Curve) -> tuple[float, _Positions]:
    """And the log-likelihood. With one covariance, one factorisation serves all nodes."""
    (n, d), means = evidence.y.shape, curve.means
    lower = np.linalg.cholesky(np.eye(d) + evidence.root @ curve.covariance @ evidence.root.mT)
    white = np.linalg.solve(lower, np.dstack(evidence))
    products = white.mT @ white
    precisions, pulls = products[:, :d, :d], products[:, :d, d]
    squares = precisions.reshape(n, -1) @ linalg.outer(means, means).reshape(_NODES, -1).T
    each, shares = normalise(pulls @ means.T - 0.5 * squares - np.log(_NODES))
    total = each.sum() - 0.5 * products[:, d, d].sum() - np.log(linalg.diagonal(lower)).sum()
    return float(total), _Positions(shares, precisions, pulls)


def _maximised(curve: _Curve, positions: _Positions) -> _Curve:
    """Given the positions, the curve is a generalised least-squares fit."""
    (shares, precisions, pulls), basis = positions, _basis(curve.size, curve.is_ring)
    (n, d), size = pulls.shape, basis.shape[1]
    pairs, flat = linalg.outer(basis, basis).reshape(_NODES, -1), precisions.reshape(n, -1)
    normal = (pairs.T @ (shares.T @ flat)).reshape(size, size, d, d).transpose(0, 2, 1, 3)
    normal = normal.reshape(size * d, -1) + 1e-8 * np.eye(size * d)
    means = basis @ np.linalg.solve(normal, (basis.T @ shares.T @ pulls).ravel()).reshape(size, d)
    centres = shares @ means
    spreads = (shares @ linalg.outer(means, means).reshape(_NODES, -1)).reshape(n, d, d)
    spreads -= linalg.outer(centres, centres)
    scores = pulls - linalg.matvec(precisions, centres)
    excess = scores.T @ scores + (precisions @ spreads @ precisions - precisions).sum(0)
    change = linalg.sandwich(curve.covariance, excess) / n
    return curve._replace(means=means, covariance=curve.covariance + change)


def _after_em(evidence: Evidence, curve: _Curve, steps: int) -> _Curve:
    curve, total, _ = iterate_em(partial(_positions, evidence), _maximised, curve, steps, _SETTLED)
    return curve._replace(log_likelihood=total)


def _through(size: int, is_ring: bool, places: Array, points: Array) -> _Curve:
    """The curve along which the points lie in the order of their places."""
    basis = _basis(size, is_ring)
    rows = basis[np.argsort(np.argsort(places)) * _NODES // len(places)]
    coefficients = np.linalg.lstsq(rows, points, rcond=None)[0]
    left = points - rows @ coefficients
    covariance = left.T @ left / len(left) + 1e-4 * np.eye(points.shape[1])
    return _Curve(size, is_ring, basis @ coefficients, covariance)


def _starts(points: Array) -> Iterator[_Curve]:
    """By the ranks along each axis, and by the angles in each plane."""
    for places in points.T:
        yield _through(4, False, places, points)
    for a, b in itertools.combinations(points.T[:4], 2):
        angles = np.arctan2(a - np.median(a), b - np.median(b))
        ordered = np.sort(angles)
        step = 1 + len(angles) // 30  # An open curve begins where the angles are sparsest.
        ahead = (np.roll(ordered, -step) - ordered) % (2 * np.pi)
        cut = ordered[ahead.argmax()] + ahead.max() / 2
        yield _through(5, False, (angles - cut) % (2 * np.pi), points)
        yield _through(3, True, angles, points)


def _resized(curve: _Curve, size: int) -> _Curve:
    basis = _basis(size, curve.is_ring)
    means = basis @ np.linalg.lstsq(basis, curve.means, rcond=None)[0]
    return _Curve(size, curve.is_ring, means, curve.covariance)


def _best_curve(evidence: Evidence, points: Array) -> _Curve:
    """The best starts go on, and then grow or shrink for as long as BIC falls."""
    n = len(points)

    def cost(curve: _Curve) -> float:
        return curve.bic(curve.log_likelihood, n)

    begun = sorted((_after_em(evidence, start, 4) for start in _starts(points)), key=cost)
    best = min((_after_em(evidence, curve, 20) for curve in begun[:3]), key=cost)
    for change in (1, -1):
        first = best
        while 3 <= (size := best.size + change * (1 + best.is_ring)) <= _LARGEST:
            if cost(other := _after_em(evidence, _resized(best, size), 15)) >= cost(best):
                break
            best = other
        if best is not first:
            break
    return _after_em(evidence, best, 40)


def _mixture_bic(summary: Summary, starts: list[Parts]) -> float:
    """Of the best that these lead to, with one covariance for all components or one for each."""
    evidence, found = single(summary), []
    n, d = evidence.y.shape
    for start in starts:
        for pooling in (ALIKE, d + 2.0):
            parts = run_em(evidence, run_em(evidence, start, 1, pooling)[0], 15, pooling)[0]
            penalty = added_parameters(parts, pooling) * np.log(n)
            found.append(penalty - 2 * log_likelihoods(summary, parts).sum())
    return min(found)


def _telling_axes(evidence: Evidence, parts: Parts) -> tuple[Frame, Float[Array, "n d"]]:
    """Those along which subjects differ most, against the spread within the mixture's components;
    and each subject's place on them."""
    frame, d = data_frame(evidence), evidence.y.shape[1]
    places, precisions = score(frame.evidence(evidence), np.zeros(d), np.eye(d))
    within = np.tensordot(parts[0], frame.inward(*parts[1:])[1], 1) + np.eye(d) - precisions.mean(0)
    turn = np.linalg.eigh(within)[1]
    return Frame(frame.centre, frame.axes @ turn), places @ turn


def _bend(evidence: Evidence, curve: _Curve) -> float:
    """The sd of the curve along its second principal axis, in the units of `_LEAST_BEND`."""
    precision = score(evidence, curve.means[0], curve.covariance).precision.mean(0)
    white = (curve.means - curve.means.mean(0)) @ linalg.cholesky(precision)
    return float(np.linalg.svd(white, compute_uv=False)[1] / np.sqrt(_NODES))


class Continuum(NamedTuple):
    """A bent population, at its nodes in their order."""

    means: Float[Array, "K d"]
    covariance: Float[Array, "d d"]
    is_ring: bool
    lead: float  # In BIC, over the best mixture.

    @property
    def probability(self) -> float:
        return float(special.expit(self.lead / 2))

    @property
    def is_straight(self) -> bool:
        return bool((np.abs(np.diff(self.means, 2, 0)) <= 1e-9 * np.ptp(self.means, axis=0)).all())

    def parts(self) -> Parts:
        return self.cut(len(self.means))

    def cut(self, count: int) -> Parts:
        """Into so many stretches, each as one normal."""
        stretches = np.array_split(self.means, count)
        means = np.array([each.mean(0) for each in stretches])
        spreads = np.array([np.cov(each, rowvar=False, bias=True) for each in stretches])
        return (
            np.array(list(map(len, stretches))) / len(self.means),
            means,
            self.covariance + spreads,
        )


def best_continuum(
    summary: Summary, mixtures: list[Parts], even: int | None = None
) -> Continuum | None:
    """Against the mixtures near these, the first of which has the groups. None if straight.

    But along the effect at position `even`, subjects may well lie evenly on a straight line.
    """
    (centre, axes), points = _telling_axes(single(summary), mixtures[0])
    curve = _best_curve(evidence := single(summary).transformed(centre, axes), points)
    curves = [curve] * (_bend(evidence, curve) >= _LEAST_BEND)
    if even is not None:
        curves.append(_after_em(evidence, _through(2, False, points @ axes[even], points), 60))
    if not curves:
        return None
    curve = min(curves, key=lambda each: each.bic(each.log_likelihood, len(points)))
    found = Continuum(
        centre + curve.means @ axes.T, axes @ curve.covariance @ axes.T, curve.is_ring, 0.0
    )
    bic = curve.bic(log_likelihoods(summary, found.parts()).sum(), len(points))
    if (best := _mixture_bic(summary, mixtures)) > bic - _HOPELESS:
        # The fit may have missed groups, and a curve would then win by passing through them.
        rng = np.random.default_rng(0)  # Fixed, so that the result depends on the data alone.
        starts, sizes = InitialMixtures(rng, single(summary)), range(3, _MOST_COMPONENTS + 1)
        best = min(best, _mixture_bic(summary, [starts.best_clustered(rng, m, 3) for m in sizes]))
    return found._replace(lead=float(best - bic))
