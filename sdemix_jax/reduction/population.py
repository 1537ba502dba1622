"""Shared parameters and a rough population, by maximising the exact likelihood.

Gradients come from Fisher's identity: the posterior mean of the gradient at the nodes. So
nothing is compiled but the filter, whatever the model.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..mixture import linalg
from ..mixture.likelihood import log_weights, normalise
from ..mixture.linalg import Array
from ..mixture.starts import Parts
from .quadrature import (
    Normal,
    Peak,
    component,
    conditional,
    find_peak,
    in_blocks,
    integrate,
    order_for,
    placed,
    selection,
)
from .slices import Likelihood

_FLOOR = 1e-4  # Of σ and the noise, as a share of their first guesses.
_SHIFT = 1e-6  # Of the finite differences along curved coordinates, in their scales.
_SETTLED = 0.005  # A gain in log-likelihood that no longer counts.


class Population(NamedTuple):
    """M normal components, over the coordinates of `Normal`."""

    weights: Array  # (M,)
    means: Array  # (M, d)
    loadings: Array  # (M, d, k + straight)

    @classmethod
    def of(cls, likelihood: Likelihood, parts: Parts) -> "Population":
        loadings = [
            component(likelihood, *moments).loading[0] for moments in zip(*parts[1:], strict=True)
        ]
        return cls(parts[0], parts[1], np.array(loadings)[:, list(likelihood.random)])

    def parts(self) -> Parts:
        return self.weights, self.means, self.loadings @ linalg.transpose(self.loadings)


class Unknowns(NamedTuple):
    """Which coordinates of a point are to be estimated."""

    shared: tuple[int, ...]
    own: Array  # (n,) Subjects with a σ of their own to estimate.
    scales: Array  # (P,) A large change in each coordinate.
    sigma: float  # A first guess.
    population: bool = True
    tethered: bool = False  # Whether shared effects are held, by a scale or so, to their start.


class Optimum(NamedTuple):
    likelihood: Likelihood  # With the estimates in `known`.
    population: Population
    level: float
    settled: bool


def _differences(
    likelihood: Likelihood,
    normal: Normal,
    points: Array,
    levels: Array,
    moved: list[int],
    by: Array,
) -> Array:
    """(n, G, moved): the slopes of the levels, all from one pass of the filter."""
    (n, nodes, size), count = points.shape, len(moved)
    if not count:
        return np.zeros((n, nodes, 0))
    shifted = linalg.stack([np.tile(points[..., j], count) for j in range(size)])
    for k, j in enumerate(moved):
        shifted[:, k * nodes : (k + 1) * nodes, j] += by[j]
    found = conditional(likelihood, normal, shifted).level.reshape(n, count, nodes)
    return linalg.transpose(found - levels[:, None]) / by[moved]


def _scores(
    likelihood: Likelihood,
    normal: Normal,
    near: Peak | None,
    moved: list[int],
    scales: Array,
    order: int,
) -> tuple[Array, Array, Array, Peak]:
    """Each subject's log integral, its gradients in the mean and the loading, and its peak."""
    k, straight = len(likelihood.curved), list(likelihood.straight)

    def work(index: Array) -> tuple[Array, Array, Array, Peak]:
        part = likelihood if len(index) == len(normal.mean) else likelihood.take(index)
        own = normal.take(index)
        peak = find_peak(part, own, near and Peak(near.centre[index], near.root[index]))
        level, shares, z, points, nodes = integrate(part, own, peak, order)
        design = linalg.transpose(nodes.white_design())
        pull, slopes = linalg.matvec(design, nodes.residual), np.zeros_like(points)
        slopes[..., straight] = pull
        slopes[..., moved] = _differences(part, own, points, nodes.level, moved, _SHIFT * scales)
        excess = linalg.outer(pull, pull) - linalg.matmul(design, linalg.transpose(design))
        live = shares > 1e-14
        slopes = np.where(live[..., None], slopes * shares[..., None], 0.0)
        excess = np.where(live[..., None, None], excess * shares[..., None, None], 0.0).sum(1)
        by_loading = np.zeros(own.loading.shape)
        by_loading[..., :k] = np.einsum("ngp,nga->npa", slopes, z)
        by_loading[:, straight, k:] = excess @ own.loading[:, straight, k:]
        return level, slopes.sum(1), by_loading, peak

    return in_blocks(work, len(normal.mean), order**k * max(len(moved), 1))


class _Objective:
    """The log-likelihood in one vector: shared parameters, each component, then subjects' own σ.

    σ, the noise and the loadings enter unlogged, so that 0 is an ordinary point.
    """

    def __init__(
        self,
        likelihood: Likelihood,
        start: Population,
        unknowns: Unknowns,
        free: Array,
        order: int | None = None,
    ) -> None:
        self.order = order or order_for(likelihood)
        self.likelihood, self.unknowns, self.free = likelihood, unknowns, free
        self.shared, self.m = list(unknowns.shared), len(start.weights)
        self.sigma = likelihood.layout.log_sigma
        moved = {*self.shared, *likelihood.curved, *([self.sigma] if unknowns.own.any() else [])}
        self.moved = sorted(moved - set(likelihood.straight))
        self.peaks: list[Peak | None] = [None] * self.m
        point, scales = likelihood.known[unknowns.own.argmin()].copy(), unknowns.scales.copy()
        point[self.sigma], scales[self.sigma] = np.exp(point[self.sigma]), unknowns.sigma
        rows = np.column_stack([np.log(start.weights), start.means, start.loadings[:, free]])
        own = likelihood.known[unknowns.own, self.sigma]
        self.start = np.r_[point[self.shared], rows.ravel(), own]
        wide = unknowns.scales[list(likelihood.random)]
        self.scales = np.r_[
            scales[self.shared],
            np.tile(np.r_[1, wide, wide[free.nonzero()[0]]] * unknowns.population, self.m),
        ]

    def unpack(self, x: Array) -> tuple[Likelihood, Population]:
        known, size = self.likelihood.known.copy(), len(self.scales)
        for j, value in zip(self.shared, x, strict=False):
            floor = _FLOOR * self.unknowns.sigma
            known[:, j] = np.log(np.hypot(value, floor)) if j == self.sigma else value
        known[self.unknowns.own, self.sigma] = x[size:]
        rows, d = x[len(self.shared) : size].reshape(self.m, -1), len(self.free)
        loadings = np.zeros((self.m, *self.free.shape))
        loadings[:, self.free] = rows[:, 1 + d :]
        population = Population(normalise(rows[:, 0])[1], rows[:, 1 : 1 + d], loadings)
        return replace(self.likelihood, known=known), population

    def __call__(self, x: Array) -> tuple[float, Array, Array]:
        """The level; each subject's gradient in the common parameters; and those in own σ."""
        likelihood, (weights, means, loadings) = self.unpack(x)
        found = [
            _scores(
                likelihood,
                placed(likelihood, mean, loading),
                near,
                self.moved,
                self.unknowns.scales,
                self.order,
            )
            for mean, loading, near in zip(means, loadings, self.peaks, strict=True)
        ]
        levels, shares = normalise(np.transpose([each[0] for each in found]) + log_weights(weights))
        if not (levels > -1e20).all():
            return -np.inf, np.zeros((len(levels), len(self.scales))), 0 * x[len(self.scales) :]
        by_point, columns, random = np.zeros(likelihood.known.shape), [], list(likelihood.random)
        for k, (_, by_mean, by_loading, self.peaks[k]) in enumerate(found):
            share = shares[:, k, None]
            by_point += share * by_mean
            columns += [
                share - weights[k],
                share * by_mean[:, random],
                share * by_loading[:, random][:, self.free],
            ]
        own = by_point[self.unknowns.own, self.sigma]
        if self.sigma in self.shared:
            value = x[self.shared.index(self.sigma)]
            by_point[:, self.sigma] *= value / (value**2 + (_FLOOR * self.unknowns.sigma) ** 2)
            by_point[self.unknowns.own, self.sigma] = 0.0
        scores, level = (
            np.nan_to_num(np.column_stack([by_point[:, self.shared], *columns])),
            levels.sum(),
        )
        if self.unknowns.tethered:
            held = np.flatnonzero(np.array(self.shared) < likelihood.layout.effects)
            strain = (x[held] - self.start[held]) / self.scales[held]
            scores[:, held] -= strain / self.scales[held] / len(scores)
            level -= 0.5 * strain @ strain
        return level, scores, own


def free_loadings(likelihood: Likelihood) -> Array:
    """(d, k + straight): the entries of a Cholesky factor."""
    chosen = selection(likelihood)
    return (chosen.T @ np.tril(np.ones((len(chosen), len(chosen)))) * chosen.sum(1)) > 0


def maximise(
    likelihood: Likelihood,
    start: Population,
    unknowns: Unknowns,
    free: Array | None = None,
    rounds: int = 8,
    rough: bool = False,
) -> Optimum:
    """L-BFGS in rounds, each whitened by the outer product of the scores, which has no units.

    A `rough` search stops within a few tenths of the maximum, which is enough to compare models.
    """
    from scipy.optimize import minimize  # Slow to import, and only needed here.

    objective = _Objective(
        likelihood, start, unknowns, free_loadings(likelihood) if free is None else free
    )
    x, scales = objective.start, objective.scales
    best, settled = (x, *objective(x)), False
    # On long paths the scores' product is close to the Hessian, and is worth renewing often.
    patience = 6 if np.median(likelihood.steps) > 100 else 25
    rounds *= 1 if rounds == 1 else 25 // patience
    own_axes = 1 / np.sqrt(1 + likelihood.steps[unknowns.own])
    for _ in range(rounds):
        origin, level, scores, _ = opening = best
        values, vectors = np.linalg.eigh((scores * scales).T @ (scores * scales))
        axes = scales[:, None] * vectors / np.sqrt(np.maximum(values, 0) + 4)

        def loss(step: Array, axes: Array = axes, opening: Any = opening) -> tuple[float, Array]:
            nonlocal best
            x = opening[0] + np.r_[axes @ step[: len(axes)], own_axes * step[len(axes) :]]
            found = (x, *objective(x)) if step.any() else opening
            best = found if found[1] > best[1] else best
            return min(opening[1] - found[1], 1e12), -np.r_[
                found[2].sum(0) @ axes, own_axes * found[3]
            ]

        options = {"maxfun": patience, "maxls": 6, "maxcor": 30, "gtol": 0.01, "ftol": 1e-6}
        options |= {"gtol": 0.1, "ftol": 1e-3} if rough else {}
        minimize(loss, 0 * origin, jac=True, method="L-BFGS-B", options=options)
        if settled := best[1] - level < (1.0 if rough else _SETTLED * (1 + len(scores) / 100)):
            break
    # A search that a diverging filter has stopped also gains nothing, but leaves a slope.
    settled = settled and ((best[2].sum(0) @ axes) ** 2).sum() < 9 + len(scores) / 100
    return Optimum(*objective.unpack(best[0]), float(best[1]), bool(settled))


def score_sums(
    likelihood: Likelihood, population: Population, unknowns: Unknowns, order: int
) -> Array:
    """Of other subjects at an optimum: their summed scores, above the scores' summed products."""
    objective = _Objective(likelihood, population, unknowns, free_loadings(likelihood), order)
    level, scores, _ = objective(objective.start)
    if not np.isfinite(level):
        raise ValueError(
            "The likelihood is 0 or undefined for a subject outside the sample that gave the first "
            "estimates. Look for paths with absurd values, and remove them."
        )
    scores = scores * objective.scales
    return np.vstack([scores.sum(0), scores.T @ scores])


def stepped(found: Optimum, unknowns: Unknowns, sums: Array, n: int) -> tuple[Optimum, float]:
    """A Newton step by the `score_sums` of all n subjects from a sample's optimum, and its length.

    One is as good as their own optimum, to first order (Le Cam 1956). A step far beyond the
    sample's own error shows a flat direction, and is cut short.
    """
    likelihood = found.likelihood
    objective = _Objective(likelihood, found.population, unknowns, free_loadings(likelihood))
    times = n / len(likelihood.known)
    values, vectors = np.linalg.eigh(sums[1:])
    curvatures = np.maximum(values, 0) + 4 * times
    limits = 4 * np.sqrt(times / curvatures)
    step = vectors @ np.clip(sums[0] @ vectors / curvatures, -limits, limits)
    moved, population = objective.unpack(objective.start + objective.scales * step)
    length = np.abs(step[: len(unknowns.shared)]).max()
    return found._replace(likelihood=moved, population=population), float(length)
