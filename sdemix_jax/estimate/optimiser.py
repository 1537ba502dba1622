"""Shared parameters and a rough population, by maximising the exact likelihood.

Gradients come from Fisher's identity: the posterior mean of the gradient at the nodes. So
nothing is compiled but the filter, whatever the model.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ..base.workers import side_by_side
from ..marginal.integration import (
    IMPOSSIBLE,
    Component,
    Conditional,
    conditional,
    embedded,
    find_mode,
    loading_of,
    parameters_for,
    selection,
    with_modes_moved,
)
from ..marginal.likelihood import Likelihood, Sites
from ..marginal.rules import Mode, node_count, nodes_around, order_for
from ..marginal.subject_batches import in_batches
from ..mixture import linalg
from ..mixture.likelihood import log_weights, normalise
from ..mixture.linalg import Array
from ..mixture.mixture import Parts
from ..model.parameters import EFFECT

_SHIFT = 1e-6  # Of the finite differences along nonlinear parameters, in their scales.
_SETTLED = 0.005  # A gain in log-likelihood that no longer counts.
RIDGE = 4.0  # Added to each curvature, in scales, so that no step in a flat direction is long.


class Population(NamedTuple):
    """M normal components, each θ = mean + loading · z as in `quadrature`."""

    weights: Float[Array, " M"]
    means: Float[Array, "M d"]
    loadings: Float[Array, "M d z"]

    @classmethod
    def of(cls, likelihood: Likelihood, parts: Parts) -> "Population":
        return cls(*parts[:2], np.array([loading_of(likelihood, each) for each in parts[2]]))

    def parts(self) -> Parts:
        return self.weights, self.means, self.loadings @ linalg.transpose(self.loadings)


class Unknowns(NamedTuple):
    """Which parameters are to be estimated."""

    shared: tuple[int, ...]
    own: tuple[int, ...]  # At most one, of which some subjects have their own value.
    has_own: Bool[Array, " n"]
    scales: Float[Array, " P"]  # A large change in each parameter.
    population: bool = True
    penalised: bool = False  # Whether shared effects are held, by a scale or so, to their start.


class Solution(NamedTuple):
    """Where a search begins or ends."""

    likelihood: Likelihood  # With the shared parameters in `known`.
    population: Population
    unknowns: Unknowns
    log_likelihood: float = -np.inf
    converged: bool = False
    latest: tuple["Scores", ...] = ()  # Of each component, for the next search to resume from.

    def first_component(self) -> Component:
        return embedded(self.likelihood, self.population.means[0], self.population.loadings[0])


def best_of(*solutions: Solution) -> Solution:
    return max(solutions, key=lambda each: each.log_likelihood)


class _Evaluation(NamedTuple):
    x: Array
    log_likelihood: float
    scores: Float[Array, "n common"]  # Each subject's gradient in what all have in common.
    own_scores: Float[Array, " own"]  # And in its own value, as a share of its start.


def _with_differences(
    likelihood: Likelihood, normal: Component, parameters: Array, moved: list[int], by: Array
) -> tuple[Conditional, Float[Array, "n G moved"]]:
    """The likelihood at the nodes, and the slopes of its logarithm, from one pass of the filter."""
    (n, nodes, size), count = parameters.shape, 1 + len(moved)
    shifted = linalg.stack([np.tile(parameters[..., j], count) for j in range(size)])
    for k, j in enumerate(moved, 1):
        shifted[:, k * nodes : (k + 1) * nodes, j] += by[j]
    found = conditional(likelihood, normal, parameters, shifted)
    each = found.log_density.reshape(n, count, nodes)
    slopes = linalg.transpose(each[:, 1:] - each[:, :1]) / by[moved]
    return Conditional._make([*(a[:, :nodes] for a in found[:4]), found.sites]), slopes


class Scores(NamedTuple):
    """Each subject's log integral over a normal, and its gradients in the mean and the loading."""

    log_densities: Float[Array, " n"]
    by_mean: Float[Array, "n P"]
    by_loading: Float[Array, "n P z"]
    mode: Mode
    sites: Sites

    def resumed(self, normal: Component) -> Component:
        """For a normal near that one, whose mode and sites are then soon found."""
        return normal._replace(near=self.mode, sites=self.sites)


def _with_control_variates(
    slopes: Float[Array, "n G P"], loading: Float[Array, "n P k"], z: Array, shares: Array
) -> tuple[Array, Float[Array, "n P k"]]:
    """Less their regression on the log posterior's slope r; and its coefficients.

    Where a path says much, slopes vary far more than their mean, which few nodes then miss. Their
    part along r needs no nodes, since E r = 0 and E r zᵀ = −I (Stein's identity).
    """
    if z.shape[-1] < 2:  # One parameter has nodes enough.
        return slopes, 0.0
    r = slopes @ loading - z
    centred = r - shares[:, None] @ r
    weighted = linalg.transpose(centred * shares[..., None])
    back = linalg.invert_lower(linalg.cholesky(weighted @ centred, 1e-12))
    coefficients = np.nan_to_num(linalg.transpose(back) @ back @ (weighted @ slopes))
    return slopes - r @ coefficients, linalg.transpose(coefficients)


def _batch_scores(
    moved: list[int], scales: Array, order: int, likelihood: Likelihood, normal: Component
) -> Scores:
    k, linear = len(likelihood.nonlinear), list(likelihood.linear)
    mode = find_mode(likelihood, normal)
    z, weights = nodes_around(mode, order, likelihood.is_timed)
    parameters = parameters_for(normal, z)
    found, differences = _with_differences(likelihood, normal, parameters, moved, _SHIFT * scales)
    log_density, shares = normalise(found.log_density + weights)
    design = linalg.transpose(found.white_design())
    pull, slopes = linalg.matvec(design, found.residual), np.zeros_like(parameters)
    slopes[..., linear] = pull
    slopes[..., moved] = differences
    excess = linalg.outer(pull, pull) - linalg.matmul(design, linalg.transpose(design))
    live = shares > 1e-14
    slopes = np.where(live[..., None], slopes, 0.0)
    slopes, removed = _with_control_variates(slopes, normal.loading[..., :k], z, shares)
    slopes *= shares[..., None]
    excess = np.where(live[..., None, None], excess * shares[..., None, None], 0.0).sum(1)
    by_loading = np.zeros(normal.loading.shape)
    by_loading[..., :k] = np.einsum("ngp,nga->npa", slopes, z) - removed
    by_loading[:, linear, k:] = excess @ normal.loading[:, linear, k:]
    return Scores(log_density, slopes.sum(1), by_loading, mode, found.sites)


def component_scores(
    likelihood: Likelihood,
    normal: Component,
    moved: list[int],
    scales: Array,
    order: int,
) -> Scores:
    nodes = node_count(len(likelihood.nonlinear), order) * max(len(moved), likelihood.cost)
    return in_batches(partial(_batch_scores, moved, scales, order), nodes, likelihood, normal)


def free_loadings(likelihood: Likelihood) -> Bool[Array, "d z"]:
    """The entries of a Cholesky factor."""
    chosen = selection(likelihood)
    return (chosen.T @ np.tril(np.ones((len(chosen), len(chosen)))) * chosen.sum(1)) > 0


class Objective:
    """The log-likelihood in one vector: shared parameters, each component, subjects' own values.

    Each evaluation resumes from the modes and the sites of the best so far. After a wild step
    they could lead to a false mode.
    """

    def __init__(self, start: Solution, free: Array = None, order: int | None = None) -> None:
        likelihood, population, unknowns = self.likelihood, _, self.unknowns = start[:3]
        self.order = order or order_for(likelihood)
        self.free = free = free_loadings(likelihood) if free is None else free
        self.shared, self.own = list(unknowns.shared), np.ix_(unknowns.has_own, unknowns.own)
        moved = {*unknowns.shared, *unknowns.own, *likelihood.nonlinear} - set(likelihood.linear)
        weights, means, loadings = population
        self.moved, self.components, self.latest = sorted(moved), len(weights), start.latest
        self.best_normals, self.highest = list[Component](), -np.inf
        rows = np.column_stack([np.log(weights), means, loadings[:, free]])
        self.own_scales = likelihood.known[self.own]
        common = common_parameters(likelihood, unknowns)[self.shared]
        self.start = np.r_[common, rows.ravel(), np.ones(self.own_scales.size)]
        wide = unknowns.scales[list(likelihood.random)]
        row = np.r_[1, wide, wide[free.nonzero()[0]]] * unknowns.population
        self.scales = np.r_[unknowns.scales[self.shared], np.tile(row, len(weights))]

    def unpack(self, x: Array) -> Solution:
        known, size = self.likelihood.known.copy(), len(self.scales)
        known[:, self.shared] = x[: len(self.shared)]
        known[self.own] = self.own_scales * x[size:].reshape(self.own_scales.shape)
        rows, d = x[len(self.shared) : size].reshape(self.components, -1), len(self.free)
        loadings = np.zeros((len(rows), *self.free.shape))
        loadings[:, self.free] = rows[:, 1 + d :]
        population = Population(normalise(rows[:, 0])[1], rows[:, 1 : 1 + d], loadings)
        likelihood = replace(self.likelihood, known=known)
        return Solution(likelihood, population, self.unknowns, latest=self.latest)

    def __call__(self, x: Array) -> _Evaluation:
        likelihood, (weights, means, loadings), unknowns = self.unpack(x)[:3]
        normals = list(map(partial(embedded, likelihood), means, loadings))
        if len(self.latest) == len(normals):
            normals = list(map(Scores.resumed, self.latest, normals))
        if self.best_normals and likelihood.is_rugged:
            normals = list(map(partial(with_modes_moved, likelihood), self.best_normals, normals))
        settings = {"moved": self.moved, "scales": unknowns.scales, "order": self.order}
        found = side_by_side(partial(component_scores, likelihood, **settings), normals)
        each, shares = normalise(np.transpose([one[0] for one in found]) + log_weights(weights))
        if not (each > IMPOSSIBLE).all():
            size = len(self.scales)
            return _Evaluation(x, -np.inf, np.zeros((len(each), size)), 0 * x[size:])
        slopes, columns, random = np.zeros(likelihood.known.shape), [], list(likelihood.random)
        if (total := (likelihood.counts * each).sum()) > self.highest:
            self.latest, self.best_normals, self.highest = tuple(found), normals, total
        for k, (_, by_mean, by_loading, *_) in enumerate(found):
            share, by_free = shares[:, k, None], by_loading[:, random][:, self.free]
            slopes += share * by_mean
            columns += [share - weights[k], share * by_mean[:, random], share * by_free]
        counts = likelihood.counts[:, None]
        own_scores, slopes[self.own] = ((counts * slopes)[self.own] * self.own_scales).ravel(), 0.0
        scores = counts * np.nan_to_num(np.column_stack([slopes[:, self.shared], *columns]))
        if unknowns.penalised:
            held = np.flatnonzero(np.isin(self.shared, likelihood.layout.section(EFFECT)))
            strain = (x[held] - self.start[held]) / self.scales[held]
            scores[:, held] -= strain / self.scales[held] / len(scores)
            total -= 0.5 * strain @ strain
        return _Evaluation(x, total, scores, own_scores)


def common_parameters(likelihood: Likelihood, unknowns: Unknowns) -> Float[Array, " P"]:
    """Those of a subject with no value of its own, if there is one."""
    return likelihood.known[unknowns.has_own.argmin()].copy()


def _lbfgs_round(
    objective: Objective, start: _Evaluation, axes: Array, options: dict[str, float]
) -> _Evaluation:
    """The best place that L-BFGS tries, in steps along `axes`."""
    from scipy.optimize import minimize  # Slow to import, and only needed here.

    own_axes = 1 / np.sqrt(1 + objective.likelihood.steps[objective.unknowns.has_own])
    best = start

    def loss(step: Array) -> tuple[float, Array]:
        nonlocal best
        x = start.x + np.r_[axes @ step[: len(axes)], own_axes * step[len(axes) :]]
        found = objective(x) if step.any() else start
        best = found if found.log_likelihood > best.log_likelihood else best
        gradient = np.r_[found.scores.sum(0) @ axes, own_axes * found.own_scores]
        return min(start.log_likelihood - found.log_likelihood, 1e12), -gradient

    minimize(loss, 0 * start.x, jac=True, method="L-BFGS-B", options=options)
    return best


def maximise(start: Solution, free: Array = None, rounds: int = 8, rough: bool = False) -> Solution:
    """L-BFGS in rounds, each whitened by the outer product of the scores, which has no units.

    A `rough` search stops within a few tenths of the maximum, which is enough to compare models.
    """
    order = order_for(start.likelihood, rough=rough)
    objective, n = Objective(start, free, order), len(start.likelihood.known)
    best, scales, converged = objective(objective.start), objective.scales, False
    # On long paths the scores' product is close to the Hessian, and is worth renewing often.
    patience = 6 if np.median(start.likelihood.steps) > 100 else 25
    options = {"maxfun": patience, "maxls": 6, "maxcor": 30, "gtol": 0.01, "ftol": 1e-6}
    options |= {"gtol": 0.2, "ftol": 3e-3} if rough else {}
    negligible = 1.0 if rough else _SETTLED * (1 + n / 100)
    for _ in range(1 if rounds == 1 else rounds * (25 // patience)):
        values, vectors = np.linalg.eigh((best.scores * scales).T @ (best.scores * scales))
        axes = scales[:, None] * vectors / np.sqrt(np.maximum(values, 0) + RIDGE)
        before, best = best, _lbfgs_round(objective, best, axes, options)
        if converged := best.log_likelihood - before.log_likelihood < negligible:
            break
    # A search that a diverging filter has stopped also gains nothing, but leaves a slope.
    converged = converged and ((best.scores.sum(0) @ axes) ** 2).sum() < 9 + n / 100
    found = objective.unpack(best.x)
    return found._replace(log_likelihood=float(best.log_likelihood), converged=bool(converged))
