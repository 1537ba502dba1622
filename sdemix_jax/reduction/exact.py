"""U and V from the exact likelihood of a linear SDE, with or without measurement noise.

When the rate is known the likelihood is Gaussian in the effect, and U and V are exact.
When it is random, each subject gets the Gaussian factor that reproduces the mean and
covariance of its exact posterior under the fitted population (expectation propagation,
Minka 2001). The input is integrated in closed form, and the rate by adaptive quadrature.
Unknown σ and noise maximise the likelihood with the effects integrated out.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from ..base.notes import Note
from ..mixture import linalg
from ..mixture.evidence import UNIDENTIFIED, Evidence
from ..mixture.frame import is_identified, one_normal
from ..mixture.likelihood import effect_given_component, score
from ..mixture.linalg import Array
from ..paths.batches import make_batch, plan_batches
from ..paths.paths import Paths
from ..sde.model import Model
from ..sde.sdes import brownian, ornstein_uhlenbeck
from .diffusion import FEWEST_STEPS, estimate_diffusion
from .euler import check_domain, euler_sums
from .kalman import Filtered, kalman

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(11)
_H = 0.01
# Shifts of (log σ, log noise) that give a gradient and a Hessian.
_STENCIL = _H * np.array([[0, 0], [1, 0], [-1, 0], [0, 1], [0, -1], [1, 1]])


class _Posterior(NamedTuple):
    """Each subject's exact posterior at G rates and P parameter sets: all (n, G, P)."""

    log_mass: Array  # The joint density of the rate and the path.
    mean: Array  # Of α, given the rate.
    variance: Array
    filtered: Filtered


class _Fit:
    """The state of the alternation between sites, population, σ and noise."""

    def __init__(self, model: Model, paths: Paths, noise: float | None) -> None:
        for part in plan_batches(paths):
            check_domain(model.equation, paths, make_batch(paths, *part))
        transition, d = model.equation.transition, len(model.equation.effects)
        self.times, self.values, self.steps = (
            paths.times,
            tuple(map(transition.inward, paths.values)),
            paths.lengths - 1,
        )
        self.random_rate = transition.rate is not None
        self.rate = float(transition.coefficients(np.zeros(d), 1.0)[1])
        # Euler estimates on the linear scale are the starting point.
        rough = brownian() if not self.rate else ornstein_uhlenbeck(rate=self.rate)
        rough = ornstein_uhlenbeck() if self.random_rate else rough
        start = replace(model, equation=rough.core.equation)
        linear = Paths(paths.times, self.values, paths.subjects)
        start, sums, self.notes = estimate_diffusion(
            start, lambda g, _: euler_sums(start.equation, linear, g)
        )
        self.sigma = start.estimates.diffusion(len(paths))[0]
        spare = self.steps - sums.residual()[1].rank()
        self.own = model.observation.per_subject & (spare >= FEWEST_STEPS)
        self.free = model.estimates.values["sigma"] is None, noise is None
        dt = np.median(np.concatenate([np.diff(t) for t in paths.times]))
        self.step_size = float(np.median(self.sigma) * np.sqrt(dt))
        self.noise = 0.4 * self.step_size if noise is None else noise
        if self.free[0]:
            self.sigma *= np.sqrt(max(0.1, 1 - 2 * (self.noise / self.step_size) ** 2))
        self.u, self.v = sums.u / self.sigma[:, None] ** 2, sums.v / self.sigma[:, None, None] ** 2
        self.fixed_population = model.estimates.population and model.estimates.population[:2]
        # If subjects start alike, the noise in a first point would pass for mean reversion.
        # With a known rate it does no harm, and nothing need be assumed of the starts.
        firsts = np.array([x[0] for x in self.values])
        self.firsts = np.array([firsts.mean(), firsts.var()]) if len(firsts) >= 10 else None
        self.firsts = (
            model.estimates.population[2]
            if len(model.estimates.population or ()) > 2
            else self.firsts
        )
        self.update_population()
        mean, factor = effect_given_component(Evidence.of(self.u, self.v), *self.population)
        self.centre, self.width = mean[:, -1], np.sqrt((factor[:, -1] ** 2).sum(1))

    def update_population(self) -> None:
        if self.fixed_population is not None:
            self.population = self.fixed_population
            return
        evidence = Evidence.of(self.u, self.v)
        if not is_identified(evidence):
            raise ValueError(UNIDENTIFIED)
        mean, covariance = one_normal(evidence)
        # Widened a little, so that an effect that does not vary still spans a region.
        typical = np.linalg.inv(score(evidence, mean, covariance).precision.mean(0))
        informed = (evidence.rank() > 0).sum()
        self.population = mean, covariance + (0.01 + 2 / informed) * typical

    def rates(self) -> Array:
        if self.random_rate:
            return self.centre[:, None] + self.width[:, None] * _NODES
        return np.full((len(self.steps), 1), self.rate)

    def posterior(self, shifts: Array) -> _Posterior:
        rates = self.rates()[..., None]
        parameters = np.broadcast_arrays(
            rates,
            self.sigma[:, None, None] * np.exp(shifts[:, 0]),
            self.noise * np.exp(shifts[:, 1]),
        )
        firsts = self.firsts if self.random_rate and self.noise else None
        rate, sigma, noise = (a.reshape(len(a), -1) for a in parameters)
        flat, _ = kalman(self.times, self.values, rate, sigma, noise, firsts=firsts)
        filtered = Filtered(*(a.reshape(parameters[0].shape) for a in flat))
        (mean, covariance), (u, v, level) = self.population, filtered[:3]
        prior, spread = mean[0], covariance[0, 0]
        if self.random_rate:
            slope = covariance[0, 1] / covariance[1, 1]
            prior, spread = prior + slope * (rates - mean[1]), spread - slope * covariance[0, 1]
            level = level - 0.5 * (rates - mean[1]) ** 2 / covariance[1, 1]
        pull, variance = u - v * prior, spread / (1 + spread * v)
        log_mass = (
            level
            + prior * (u - 0.5 * v * prior)
            + 0.5 * (pull**2 * variance - np.log1p(spread * v))
        )
        return _Posterior(log_mass, prior + variance * pull, variance, filtered)

    def log_weights(self, posterior: _Posterior) -> Array:
        return posterior.log_mass + self.random_rate * (np.log(_WEIGHTS) + _NODES**2 / 2)[:, None]

    def update_sites(self) -> None:
        """Refit U and V at the current σ, noise and population."""
        for _ in range(25):
            posterior = self.posterior(_STENCIL[:1])
            if not self.random_rate:
                self.u, self.v = posterior.filtered.u[:, 0], posterior.filtered.v
                return
            log_weights = self.log_weights(posterior)[..., 0]
            weights = np.exp(log_weights - logsumexp(log_weights, 1, keepdims=True))
            points = np.stack([posterior.mean[..., 0], self.rates()], -1)
            if self.move_nodes(posterior.log_mass[..., 0], weights):
                break
        mean = (weights[..., None] * points).sum(1)
        offsets = points - mean[:, None]
        covariance = (weights[..., None, None] * linalg.outer(offsets, offsets)).sum(1)
        covariance[:, 0, 0] += (weights * posterior.variance[..., 0]).sum(1)
        self.u, self.v = _site(mean, covariance, *self.population)
        self.u[self.steps == 0], self.v[self.steps == 0] = 0, 0

    def move_nodes(self, log_mass: Array, weights: Array) -> bool:
        """Centre the nodes on each posterior. True if they already covered all of them."""
        mean = weights @ _NODES
        spread = np.sqrt(np.maximum(weights @ _NODES**2 - mean**2, 0))
        covered = (np.abs(mean) < 0.7) & (spread > 0.7) & (spread < 1.4)
        # Moments mean nothing when the mass sits on one node; a parabola still points the way.
        near = np.clip(log_mass.argmax(1), 1, len(_NODES) - 2)[:, None] + np.arange(-1, 2)
        x, y = _NODES[near], np.take_along_axis(log_mass, near, 1)
        slopes = np.diff(y) / np.diff(x)
        bend = np.maximum(-2 * np.diff(slopes)[:, 0] / (x[:, 2] - x[:, 0]), 0.1)
        peak = np.clip((x[:, 0] + x[:, 1]) / 2 + slopes[:, 0] / bend, -15, 15)
        usable = (np.abs(mean) < 2) & (spread > 0.5)
        self.centre = self.centre + self.width * np.where(usable, mean, peak)
        self.width = self.width * np.where(usable, spread, np.maximum(bend**-0.5, 0.1))
        return bool(covered.all())

    def update_parameters(self) -> float:
        """One Newton step on log σ and log noise. Returns the gain that it expects."""
        if not any(self.free):
            return 0.0
        f = logsumexp(self.log_weights(self.posterior(_STENCIL[: 6 if self.free[1] else 3])), 1).T

        def by_sigma(values: Array) -> Array:
            """Summed over the subjects that share a σ, and the share of each in that sum."""
            return np.where(self.own, values, values[~self.own].sum())

        share = np.where(self.own, 1, 1 / max((~self.own).sum(), 1)) * self.free[0]
        slope = by_sigma(f[1] - f[2]) / (2 * _H)
        bend = np.maximum(by_sigma(2 * f[0] - f[1] - f[2]) / _H**2, np.abs(slope) + 1e-9)
        gain, noise_step, cross = (share * slope**2 / bend).sum() / 2, 0.0, 0.0
        if self.free[1]:
            cross = by_sigma(f[1] + f[3] - f[0] - f[5]) / _H**2
            rise = (f[3] - f[4]).sum() / (2 * _H) - (share * cross * slope / bend).sum()
            curve = (2 * f[0] - f[3] - f[4]).sum() / _H**2 - (share * cross**2 / bend).sum()
            noise_step = rise / max(curve, 2 * abs(rise), 1e-9)
            self.noise = max(self.noise * np.exp(noise_step), 1e-4 * self.step_size)
            gain += rise * noise_step / 2
        self.sigma = self.sigma * np.exp(
            self.free[0] * np.clip((slope - cross * noise_step) / bend, -0.7, 0.7)
        )
        return float(gain)


def _site(mean: Array, covariance: Array, centre: Array, spread: Array) -> tuple[Array, Array]:
    """The U and V that turn the prior N(centre, spread) into the posterior N(mean, covariance)."""
    back = linalg.invert_lower(linalg.cholesky(spread))
    variances, axes = np.linalg.eigh(back @ covariance @ back.T)
    # A posterior wider than its prior has no Gaussian factor; its mean is still matched.
    gained = np.maximum(1 / np.maximum(variances, 1e-14) - 1, 1e-4)
    white = (axes * gained[:, None, :]) @ linalg.transpose(axes)
    shift = (mean - centre) @ back.T
    v = back.T @ white @ back
    return (shift + linalg.matvec(white, shift)) @ back + v @ centre, (v + linalg.transpose(v)) / 2


def exact_statistics(
    model: Model, paths: Paths, noise: float | None
) -> tuple[Model, Array, Array, list[Note]]:
    """The SDE as estimated, U, V and warnings. `noise=None` is estimated."""
    fit = _Fit(model, paths, noise)
    for _ in range(100):
        before = fit.population
        fit.update_sites()
        fit.update_population()
        moved = np.abs(fit.population[0] - before[0]) / np.sqrt(np.diag(before[1]))
        grown = np.abs(np.log(np.diag(fit.population[1]) / np.diag(before[1])))
        if fit.update_parameters() < 2e-3 and moved.max() < 0.01 and grown.max() < 0.03:
            break
    else:
        fit.notes.append(
            Note(
                "unsettled",
                "The exact method did not settle on σ, the noise and the rate: these paths can "
                "hardly tell them apart.",
                "Give whichever of them you know.",
            )
        )
    fit.update_sites()
    values = dict(model.estimates.values)
    if fit.free[0]:
        values["sigma"] = fit.sigma if model.observation.per_subject else float(fit.sigma[0])
    estimated = model.observed(method="exact").estimated(
        values=values,
        noise=float(fit.noise),
        population=fit.population + (() if fit.firsts is None else (fit.firsts,)),
        estimated=tuple(
            name for name, free in zip(("sigma", "noise"), fit.free, strict=True) if free
        ),
    )
    shift = model.equation.transition.coefficients(0 * fit.u, fit.sigma)[0]
    u = fit.u - fit.v[..., 0] * shift[:, None]
    return estimated, u, fit.v, fit.notes
