"""The population from which the search for shared parameters begins."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..marginal.integration import component, posterior_moments
from ..marginal.likelihood import Likelihood
from ..mixture import linalg
from ..mixture.gaussian_factors import UNIDENTIFIED, Evidence
from ..mixture.linalg import Array
from ..mixture.mixture import Parts, overall_moments
from ..mixture.pilot_em import run_em
from ..model.parameters import NOISE
from .initial_values import Trial
from .optimiser import Population, Solution, Unknowns, common_parameters, maximise
from .problem import Problem

_EM_STEPS = 3
_ASTRAY = 1.5  # In scales: a pooled value this far from its rough one may lie on a plateau.


class _LinearFit(NamedTuple):
    """One normal over some linear parameters, with all others at their known values."""

    mean: Float[Array, " fitted"]
    covariance: Float[Array, "fitted fitted"]
    spread: Float[Array, " fitted"]  # The sd of the subjects' own estimates.
    log_likelihood: float


def _linear_fit(likelihood: Likelihood, fitted: list[int]) -> _LinearFit:
    if not fitted:
        total = likelihood.log_density(likelihood.known).sum()
        return _LinearFit(np.zeros(0), np.eye(0), np.zeros(0), total)
    maximum, residual, design = (a[:, 0] for a in likelihood.quadratic(likelihood.known[:, None]))
    design = design[..., [likelihood.linear.index(j) for j in fitted]]
    v = linalg.transpose(design) @ design
    size = np.sqrt(linalg.diagonal(v.sum(0)))
    if not (size > 0).all() or np.linalg.eigvalsh(v.sum(0) / np.outer(size, size))[0] < 1e-13:
        raise ValueError(UNIDENTIFIED)
    mean = np.linalg.solve(v.sum(0), np.einsum("nqp,nq->p", design, residual))
    residual = residual - design @ mean
    u, information = np.einsum("nqp,nq->np", design, residual), linalg.diagonal(v)
    spread = np.sqrt(((information > 0) + u**2 / np.maximum(information, 1e-300)).sum(0)) / size
    # The quadratic is the whole likelihood in these parameters, so EM needs no more of the filter.
    evidence, first = Evidence.of(u, v), (np.ones(1), 0 * mean[None], np.diag(spread**2)[None])
    constants = maximum + 0.5 * ((evidence.y**2).sum(1) - (residual**2).sum(1))
    with np.errstate(all="ignore"):
        (_, (shift,), (covariance,)), total = run_em(evidence, first, 4)
    total = np.nan_to_num(total + constants.sum(), nan=-np.inf)
    return _LinearFit(likelihood.known[0, fitted] + mean + shift, covariance, spread, total)


def _open_linear(problem: Problem) -> list[int]:
    likelihood = problem.likelihood
    return sorted({*problem.unknowns.shared, *likelihood.random} & set(likelihood.linear))


def with_trial(problem: Problem, trial: Trial) -> Problem:
    known, scales = problem.likelihood.known.copy(), problem.unknowns.scales.copy()
    for name, (value, scale) in trial.items():
        j = problem.likelihood.layout.place(name)
        known[:, j], scales[j] = value, scale
    likelihood = replace(problem.likelihood, known=known)
    return problem._replace(
        likelihood=likelihood, unknowns=problem.unknowns._replace(scales=scales)
    )


def best_trial(problem: Problem) -> Problem:
    """With the rough effects that fit best."""

    def log_likelihood(tried: Problem) -> float:
        if not np.isfinite(tried.likelihood.log_density(tried.likelihood.known)).all():
            return -np.inf
        return _linear_fit(tried.likelihood, _open_linear(tried)).log_likelihood

    tried = [with_trial(problem, trial) for trial in problem.trials or [{}]]
    return max(tried, key=log_likelihood) if len(tried) > 1 else tried[0]


def pooled_start(problem: Problem, rough: bool = False) -> Solution:
    """Nonlinear random parameters are first fitted as shared ones, which needs no quadrature."""
    likelihood, linear = problem.likelihood, _open_linear(problem)
    known, scales = likelihood.known.copy(), problem.unknowns.scales.copy()
    known[:, linear], covariance, scales[linear], _ = _linear_fit(likelihood, linear)
    likelihood, scales = replace(likelihood, known=known), likelihood.with_shifters(scales)
    unknowns = problem.unknowns._replace(scales=scales)
    centre, spread = common_parameters(likelihood, unknowns), np.zeros((len(scales), len(scales)))
    spread[np.ix_(linear, linear)] = covariance
    if likelihood.nonlinear:
        random = [j for j in likelihood.random if j in likelihood.linear]
        # Effects that only the subjects' differences tell apart would wander off while pooled.
        shared, process = (*unknowns.shared, *likelihood.nonlinear), problem.model.process
        penalised = process.joint or bool(process.hidden)
        pooled = unknowns._replace(shared=shared, penalised=penalised)
        start = _start_at(replace(likelihood, random=tuple(random)), pooled, centre, spread)
        found = maximise(start, rounds=1, rough=rough)
        centre = common_parameters(found.likelihood, unknowns)
        _, (centre[random],), (spread[np.ix_(random, random)],) = found.population.parts()
        likelihood = replace(likelihood, known=found.likelihood.known)
        spread += _nonlinear_spread(likelihood, random, scales)
    found = _start_at(likelihood, unknowns, centre, spread)
    return _unpooled_by_em(found) if likelihood.nonlinear and problem.model.is_at_rest else found


def _unpooled_by_em(pooled: Solution) -> Solution:
    """With no wandering, a pooled fit takes all that tells subjects apart for noise. Little of that
    shows in the steps of its residuals; and the population then follows from a few steps of EM."""
    likelihood, known = pooled.likelihood, pooled.likelihood.known.copy()
    if not likelihood.sites:
        (z, _, lengths), *_ = likelihood.innovations(pooled.first_component().mean)
        owners = np.arange(len(lengths)).repeat(lengths)[z != 0]
        steps = np.diff(z[z != 0])[np.diff(owners) == 0]
        share = np.clip(np.sqrt(np.mean(steps**2) / 2), 0.1, 1) if len(steps) else 1.0
    noises = [j for j in likelihood.layout.section(NOISE) if j in pooled.unknowns.shared]
    share, random = 0.5 if likelihood.sites else share, list(likelihood.random)
    _, (mean,), (covariance,) = pooled.population.parts()
    for _ in range(_EM_STEPS):
        known[:, noises] *= share ** (1 / _EM_STEPS)
        normal = component(likelihood := replace(likelihood, known=known), mean, covariance)
        loading, (_, z, spreads) = (
            normal.loading[0, random],
            posterior_moments(likelihood, normal, 3),
        )
        z, spreads = np.nan_to_num(z), np.nan_to_num(spreads)
        mean = mean + loading @ z.mean(0)
        covariance = linalg.sandwich(loading, spreads.mean(0) + np.cov(z.T, bias=True))
    return start_from(likelihood, pooled.unknowns, mean, covariance)


def unpooled_start(problem: Problem) -> Solution:
    """A wide population around the rough values.

    If subjects differ greatly, a pooled fit explains that by a weak pull and a large σ, and the
    search may not find its way back from there.
    """
    likelihood, unknowns, linear = problem.likelihood, problem.unknowns, _open_linear(problem)
    known, spread = likelihood.known.copy(), np.diag((0.5 * unknowns.scales) ** 2)
    known[:, linear], spread[np.ix_(linear, linear)] = _linear_fit(likelihood, linear)[:2]
    likelihood = replace(likelihood, known=known)
    return _start_at(likelihood, unknowns, common_parameters(likelihood, unknowns), spread)


def _as_learned(problem: Problem, parts: Parts) -> Solution:
    """All else that is random follows the curve's effects in θ, and begins at its rough value."""
    likelihood, scales = problem.likelihood, problem.unknowns.scales.copy()
    (learned, spread), random = overall_moments(parts), list(likelihood.random)
    mean, covariance = likelihood.known[0, random], np.diag((0.3 * scales[random]) ** 2)
    mean[: len(learned)], covariance[: len(learned), : len(learned)] = learned, spread
    for term in problem.model.random_terms:
        mean[problem.model.parameters.random.index(term.name)] = problem.model.value(term.name)
    shapes = [j for j in random[: len(learned)] if j in likelihood.linear]
    scales[shapes] = 2 * np.sqrt(np.diag(spread))[: len(shapes)]
    unknowns = problem.unknowns._replace(scales=likelihood.with_shifters(scales))
    return start_from(likelihood, unknowns, mean, covariance)


def starts_to_try(problem: Problem, rough: bool = False) -> list[Solution]:
    """The pooled start; and the unpooled one too, if pooling took a nonlinear effect far.

    Pooled, the noise can take all of σ, or σ all of the noise. The likelihood is then flat in the
    logarithm of the one that vanished, and a search never learns that subjects differ in it.
    """
    if (learned := problem.model.learned_population) is not None:
        return [_as_learned(problem, learned)]
    pooled, nonlinear = pooled_start(problem, rough), list(problem.likelihood.nonlinear)
    distances = np.abs(pooled.first_component().mean[0] - problem.likelihood.known[0])
    if (distances <= _ASTRAY * pooled.unknowns.scales)[nonlinear].all():
        return [pooled]
    return [pooled, unpooled_start(problem._replace(unknowns=pooled.unknowns))]


def _nonlinear_spread(likelihood: Likelihood, linear: list[int], scales: Array) -> Array:
    """A modest covariance for the nonlinear parameters, along the ridge that the others follow."""
    known, spread = likelihood.known.copy(), np.zeros((len(scales), len(scales)))
    known[:, linear] = 0.0

    def ridge(step: Array) -> Array:
        return _linear_fit(replace(likelihood, known=known + step), linear).mean

    for j in likelihood.nonlinear:
        direction = 0.2 * scales[j] * np.eye(len(scales))[j]
        if linear:
            direction[linear] = ridge(direction) - ridge(0.0)
        spread += np.outer(direction, direction)
    return spread


def _start_at(
    likelihood: Likelihood,
    unknowns: Unknowns,
    centre: Float[Array, " P"],
    spread: Float[Array, "P P"],
) -> Solution:
    random = list(likelihood.random)
    return start_from(likelihood, unknowns, centre[random], spread[np.ix_(random, random)])


def start_from(
    likelihood: Likelihood, unknowns: Unknowns, mean: Array, covariance: Array
) -> Solution:
    """With θ from one normal."""
    known = likelihood.known.copy()
    known[:, list(likelihood.random)] = 0.0
    population = Population.of(likelihood, (np.ones(1), mean[None], covariance[None]))
    return Solution(replace(likelihood, known=known), population, unknowns)
