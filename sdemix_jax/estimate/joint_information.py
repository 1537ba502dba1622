"""The observed information about what is shared and the mixture together.

It is the difference of the exact scores along each parameter. A curve's shapes take no differences
of their own: to a subject, moving a shape is moving the mean, by as much as its own weight.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..base.workers import side_by_side
from ..data.paths import (
    Paths,
    first_times_of,
    is_weighted,
    last_times_of,
    weights_of,
)
from ..marginal.integration import component, loading_of, log_integral, posterior_moments
from ..marginal.likelihood import Likelihood
from ..marginal.memoised_block import MemoisedBlock
from ..marginal.model_likelihood import likelihood_of
from ..marginal.rules import order_for
from ..mixture import linalg
from ..mixture.finite_differences import slopes_of
from ..mixture.likelihood import log_weights, normalise
from ..mixture.linalg import Array
from ..mixture.mixture import Parts
from ..model.model import Model
from ..model.parameters import (
    COEFFICIENT,
    EFFECT,
    EVENT,
    FAMILY,
    GAMMA,
    LOG_NOISE,
    LOG_SIGMA,
    SIGMA,
    noise_in,
    sigma_in,
)
from ..model.processes.curve import MEAN_SPLINES
from ..model.regressors import additive_names
from .optimiser import Scores, component_scores
from .shared_parameters import reopened

_STEP, _LONGEST_STEP = 0.1, 0.02  # In standard errors with all else known, and in scales.
_LEAST_VARIANCE = 1e-4  # In its scale. Nearer to 0, its score would be rounding error.
_REACH = 3.0  # In scales: the sd of a weak prior, which bounds what the paths cannot tell at all.
_HELD = 0.35  # In standard errors: a variance nearer to 0 is on the boundary, and stays there.
_LEAST_SHARE = 0.1  # Of the scores' product. Less curvature shows a point that is no maximum.
_GAMMA_SHIFT = 1e-5
_WIDE_HAZARD = 3.0  # A large change in a log hazard.


class Direction(NamedTuple):
    """A change in one component."""

    k: int
    logit: float
    mean: Float[Array, " d"]
    covariance: Float[Array, "d d"]


def directions_of(parts: Parts, spreads: Array, n: int, diagonal: bool) -> Iterator[Direction]:
    """Each as large as the subjects' own estimates vary, with the covariances `spreads`."""
    (weights, _, covariances), d = parts, spreads.shape[-1]
    still = np.zeros(d), np.zeros((d, d))
    for k, (covariance, spread) in enumerate(zip(covariances, spreads, strict=True)):
        axes = np.diag(np.sqrt(np.diag(spread))) if diagonal else np.linalg.cholesky(spread)
        white = linalg.sandwich(linalg.invert_lower(axes), covariance)
        shares, turn = (np.diag(white), np.eye(d)) if diagonal else np.linalg.eigh(white)
        axes = (axes @ turn).T
        yield from [Direction(k, 1.0, *still)] * (k > 0)
        yield from (Direction(k, 0.0, axis, still[1]) for axis in axes)
        free = np.flatnonzero(shares > min(0.5, _HELD * np.sqrt(2 / (n * weights[k]))))
        for a, b in ((a, b) for a in free for b in free if a == b or (a < b and not diagonal)):
            product = np.outer(axes[a], axes[b])
            yield Direction(k, 0.0, still[0], (product + product.T) / 2)


def _scales(model: Model, paths: Paths) -> Float[Array, " K"]:
    """A large change in each entry of ψ; infinite where any change is harmless."""
    spans, (layout, entries) = last_times_of(paths) - first_times_of(paths), model.parameters.shared
    span, steps = spans.mean() or 1.0, max(paths.lengths.mean() - 1, 1.0)
    p = model.parameters.values()
    if model.reference is not None:
        p |= dict(zip(model.parameters.random, model.reference.mean, strict=True))
    sigma, noise = sigma_in(p), np.array([noise_in(p, name) for name in model.noises])
    # The variance of a step. Under the other methods σ may have a unit of its own.
    is_exact = model.method == "exact"
    wandering = np.mean(np.square(sigma)) * span / steps
    sizes = zip(model.families, 2 * np.square(noise), strict=False)  # One noise may serve all.
    step = wandering * is_exact + np.array([family.error_size(size) for family, size in sizes])
    step = np.where(step > 0, step, wandering)
    logarithms = (
        name for name in layout.names if name.section == EFFECT and name.word[:3] == "log"
    )
    scales, of_family = np.full(layout.size, np.inf), layout.section(FAMILY)
    scales[layout.places(*logarithms, GAMMA)], scales[layout.section(EVENT)] = 1.0, _WIDE_HAZARD
    scales[layout.places(SIGMA)] = entries[layout.places(SIGMA)] + is_exact * step.max() / span
    scales[of_family] = 1 + np.abs(entries[of_family])
    for name, size in zip(model.noises, step, strict=True):
        scales[layout.places(name)] = size
    return scales


def posterior_means(model: Model, paths: Paths, parts: Parts) -> Float[Array, "n d"]:
    likelihood, log_densities, means = likelihood_of(model, paths), [], []
    for weight, *moments in zip(*parts, strict=True):
        normal = component(likelihood, *moments)
        each, z, _ = posterior_moments(likelihood, normal, order_for(likelihood))
        log_densities.append(each + np.log(weight))
        means.append((normal.mean + linalg.matvec(normal.loading, z))[:, list(likelihood.random)])
    return np.einsum("nk,knd->nd", normalise(np.transpose(log_densities))[1], np.nan_to_num(means))


class _ComponentScores(NamedTuple):
    """What one component says of each subject."""

    log_densities: Float[Array, " n"]
    by_shared: Float[Array, "n shared"]
    by_own: Float[Array, "n directions"]  # 0 along those of other components.
    effects: Float[Array, "n d"]  # Their posterior means.
    scores: Scores


class _JointScores:
    """Each subject's scores in ψ without its shapes, and then along the directions."""

    def __init__(
        self, model: Model, paths: Paths, parts: Parts, spreads: Array, directions: list[Direction]
    ) -> None:
        self.model, self.paths, self.directions = reopened(model), paths, directions
        likelihood = likelihood_of(self.model, paths).for_differences()
        if likelihood.is_timed:  # Dozens of splines at each of its nodes would take minutes.
            likelihood = likelihood.linear_in_timing(posterior_means(model, paths, parts))
        if model.process.courses and not likelihood.skewed:
            likelihood = replace(likelihood, blocks=tuple(map(MemoisedBlock, likelihood.blocks)))
        self.likelihood = likelihood
        shared, self.order = model.parameters.shared, order_for(likelihood)
        self.places = likelihood.layout.places(*shared.layout.names)
        self.scales, size = _scales(model, paths), len(self.places)
        self.squared, values = shared.are_variances[:size], shared.entries[:size]
        least = _LEAST_VARIANCE * self.scales[:size]
        self.values = np.where(self.squared, np.maximum(values, least), values)
        self.parts = parts[0], parts[1], parts[2] + 1e-5 * spreads
        # The Euler sums were made at one gamma.
        self.sums_move = GAMMA in shared.layout.names and model.method == "euler"
        self.moved = sorted({*self.places, *likelihood.nonlinear} - set(likelihood.linear))
        self.magnitudes = self._magnitudes(spreads.mean(0))
        self.centre = [self._part(self.values, k, None) for k in range(len(parts[0]))]

    def _magnitudes(self, spread: Array) -> Float[Array, " P"]:
        """For the differences within a score, which need only the order of magnitude."""
        likelihood, layout = self.likelihood, self.likelihood.layout
        scales = np.abs(likelihood.known[0])
        scales[list(likelihood.random)] = np.sqrt(np.diag(spread))
        scales[[*layout.places(LOG_SIGMA, LOG_NOISE), *layout.section(COEFFICIENT)]] = 1.0
        for j, scale, squared in zip(self.places, self.scales, self.squared, strict=False):
            if np.isfinite(scale):
                scales[j] = np.sqrt(scale) if squared else scale
        of_values = np.sqrt(np.abs(likelihood.first_moments[:, 1])).max()
        scales[layout.places(*additive_names(self.model))] = of_values
        scales = likelihood.with_shifters(scales)
        return np.where(scales > 0, scales, 1.0)

    def _at(self, values: Array) -> tuple[Likelihood, Array]:
        """And the slope of each of its parameters in ψ."""
        likelihood, layout = self.likelihood, self.likelihood.layout
        own = np.where(self.squared, np.sqrt(np.abs(values)), values)
        slopes = np.where(self.squared, 0.5 / np.maximum(own, 1e-300), 1.0)
        if self.sums_move:
            gamma = own[self.places.index(layout.place(GAMMA))]
            likelihood = likelihood_of(self.model.at({GAMMA: gamma}), self.paths)
        known = likelihood.known.copy()
        known[:, self.places] = own
        return replace(likelihood, known=known), slopes

    def _part(self, values: Array, k: int, near: Scores | None, *change: Array) -> _ComponentScores:
        (likelihood, slopes), random = self._at(values), list(self.likelihood.random)
        mean, covariance = (a[k] + b for a, b in zip(self.parts[1:], change or (0, 0), strict=True))
        normal = component(likelihood, mean, covariance)
        normal = near.resumed(normal) if near else normal
        scores = component_scores(likelihood, normal, self.moved, 10 * self.magnitudes, self.order)
        log_densities, by_mean, by_loading, *_ = scores
        if self.sums_move:
            gamma = likelihood.layout.place(GAMMA)
            (by_mean[:, gamma],) = slopes_of(
                lambda change: log_integral(self._at(values + change)[0], normal, self.order),
                np.equal([self.places], gamma),
                _GAMMA_SHIFT,
            )

        def loading_at(change: Array) -> Array:
            return loading_of(likelihood, covariance + change)

        by_own = np.zeros((len(by_mean), len(self.directions)))
        for j, direction in enumerate(self.directions):
            if direction.k == k:
                (turn,) = slopes_of(loading_at, [direction.covariance], 1e-7)
                by_own[:, j] = by_mean[:, random] @ direction.mean
                by_own[:, j] += np.tensordot(by_loading[:, random], turn)
        effects = mean + by_mean[:, random] @ covariance
        return _ComponentScores(
            log_densities, by_mean[:, self.places] * slopes, by_own, effects, scores
        )

    def mixed(
        self, parts: list[_ComponentScores], logits: Array = 0.0
    ) -> tuple[Array, Float[Array, "n d"]]:
        """The scores, and the subjects' posterior means."""
        weights = normalise(log_weights(self.parts[0]) + logits)[1]
        shares = normalise(np.transpose([p.log_densities for p in parts]) + np.log(weights))[1]
        by_shared, by_own, effects = (
            np.einsum("nk,knj->nj", shares, np.nan_to_num([part[field] for part in parts]))
            for field in (1, 2, 3)
        )
        for j, direction in enumerate(self.directions):
            by_own[:, j] += direction.logit * (shares[:, direction.k] - weights[direction.k])
        return np.column_stack([by_shared, by_own]), effects

    def after(self, j: int, step: float) -> Array:
        """With parameter j moved."""
        parts, size = list(self.centre), len(self.places)
        if j < size:
            values = self.values + step * np.eye(size)[j]
            return self.mixed([self._part(values, k, p.scores) for k, p in enumerate(parts)])[0]
        k, logit, mean, covariance = self.directions[j - size]
        if not logit:
            parts[k] = self._part(self.values, k, parts[k].scores, step * mean, step * covariance)
        return self.mixed(parts, step * logit * np.eye(len(parts))[k])[0]

    def slopes(self, here: Array, steps: Array, j: int) -> Array:
        """Of the scores `here`, negated, along parameter j."""
        change = (here - self.after(j, step := steps[j])) / step
        # A parameter that rests on one subject has no score, and so too long a first step.
        if (errors := step * np.sqrt(abs(change[:, j].sum()))) > 3 * _STEP:
            step *= _STEP / errors
            change = (here - self.after(j, step)) / step
        return change


class Information(NamedTuple):
    """In ψ, and then along the directions."""

    covariance: Float[Array, "all all"]
    gradient: Float[Array, " all"]
    sandwich: Float[Array, "all all"]  # The covariance under any weights.


def joint_information(
    model: Model,
    paths: Paths,
    parts: Parts,
    spreads: Float[Array, "M d d"],
    directions: list[Direction],
    times: float,
) -> Information:
    """Of `times` as much data as these paths."""
    scores = _JointScores(model, paths, parts, spreads, directions)
    (here, effects), counts = scores.mixed(scores.centre), weights_of(paths)[:, None]
    size, splines = len(scores.places), len(model.parameters.shared.layout.places(MEAN_SPLINES))
    weights = effects[:, : len(model.process.shapes) * bool(splines)]

    def with_shapes(each: Array) -> Array:
        shapes = linalg.outer(each[:, size - splines : size], weights).reshape(len(each), -1)
        return np.column_stack([each[:, :size], shapes, each[:, size:]])

    scales = np.r_[scores.scales, np.ones(len(directions))]
    own = np.where(np.isinf(scales[:size]), scores.magnitudes[scores.places], scales[:size])
    longest = _LONGEST_STEP * np.r_[own, np.ones(len(directions))]
    steps = np.minimum(_STEP / np.sqrt((here**2).sum(0) + 1e-300), longest)
    rows, of_shapes = [], []
    changes = side_by_side(partial(scores.slopes, here, steps), range(len(steps)))
    for j, change in enumerate(map(with_shapes, changes)):
        change = counts * change
        rows.append(change.sum(0))
        of_shapes += list(weights.T @ change) * (size - splines <= j < size)
    observed, here = np.array([*rows[:size], *of_shapes, *rows[size:]]), with_shapes(here)
    least = _LEAST_SHARE * here.T @ (counts * here)
    unit = np.sqrt(np.abs(np.diag(observed)) + np.diag(least) + 1e-100)
    unit = np.outer(unit, unit)
    values, vectors = np.linalg.eigh(((observed + observed.T) / 2 - least) / unit)
    white = (vectors * np.maximum(values, 0)) @ vectors.T + least / unit
    white = times * white + np.diag((_REACH * scales) ** -2.0) / unit + 1e-10 * np.eye(len(unit))
    inverse, here = np.linalg.inv(white), counts * here
    sandwich = inverse
    if is_weighted(paths):
        # Some of the information stands in for the scores, which few subjects leave singular.
        meat = (1 - _LEAST_SHARE) * times * here.T @ here / unit + _LEAST_SHARE * white
        sandwich = linalg.sandwich(inverse, meat)
    return Information(inverse / unit, here.sum(0) * times, sandwich / unit)
