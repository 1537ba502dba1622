"""Where the search for shared parameters begins."""

from dataclasses import replace

import numpy as np

from ..mixture import linalg
from ..mixture.evidence import UNIDENTIFIED, Evidence
from ..mixture.likelihood import effect_given_component, log_density
from ..mixture.linalg import Array
from .population import Population, Unknowns, maximise
from .problem import Problem
from .slices import Likelihood


def _straight_fit(likelihood: Likelihood, open_: list[int]) -> tuple[Array, Array, Array, float]:
    """With every curved coordinate at `known`: one normal over the straight coordinates `open_`.

    Returns its mean and covariance, the spread of the subjects' own estimates, and the level.
    """
    if not open_:
        return (
            np.zeros(0),
            np.eye(0),
            np.zeros(0),
            likelihood.slice(likelihood.known[:, None]).value().sum(),
        )
    columns = [likelihood.straight.index(j) for j in open_]
    level, residual, design = (a[:, 0] for a in likelihood.slice(likelihood.known[:, None]))
    design = design[..., columns]
    v = linalg.transpose(design) @ design
    size = np.sqrt(linalg.diagonal(v.sum(0)))
    if not (size > 0).all() or np.linalg.eigvalsh(v.sum(0) / np.outer(size, size))[0] < 1e-13:
        raise ValueError(UNIDENTIFIED)
    mean = np.linalg.solve(v.sum(0), np.einsum("nqp,nq->p", design, residual))
    residual = residual - design @ mean
    pulls = np.einsum("nqp,nq->np", design, residual)
    information = linalg.diagonal(v)
    spread = (
        np.sqrt((1.0 * (information > 0) + pulls**2 / np.maximum(information, 1e-300)).sum(0))
        / size
    )
    # The slice is the whole likelihood in these coordinates, so EM needs no more of the filter.
    evidence, shift, covariance = Evidence.of(pulls, v), 0 * mean, np.diag(spread**2)
    level = level + 0.5 * ((evidence.y**2).sum(1) - (residual**2).sum(1))
    with np.errstate(all="ignore"):
        for _ in range(4):
            last = shift, covariance
            centres, factors = effect_given_component(evidence, *last)
            shift, doubts = centres.mean(0), factors @ linalg.transpose(factors)
            covariance = (linalg.outer(centres - shift, centres - shift) + doubts).mean(0)
        level = np.nan_to_num((level + log_density(evidence, *last)).sum(), nan=-np.inf)
    return mean + shift, covariance, spread, level


def _straight(problem: Problem) -> list[int]:
    """The straight coordinates that are open."""
    return sorted(
        {*problem.unknowns.shared, *problem.likelihood.random} & set(problem.likelihood.straight)
    )


def best_trial(problem: Problem) -> Problem:
    """With the best of its rough effects in the likelihood, and their scales in the unknowns."""

    def tried(trial: dict[int, tuple[float, float]]) -> Problem:
        known, scales = problem.likelihood.known.copy(), problem.unknowns.scales.copy()
        for j, (value, scale) in trial.items():
            known[:, j], scales[j] = value, scale
        return problem._replace(
            likelihood=replace(problem.likelihood, known=known),
            unknowns=problem.unknowns._replace(scales=scales),
        )

    def level(candidate: Problem) -> float:
        with np.errstate(all="ignore"):
            if not np.isfinite(
                candidate.likelihood.slice(candidate.likelihood.known[:, None]).value()
            ).all():
                return -np.inf
        return _straight_fit(candidate.likelihood, _straight(problem))[3]

    candidates = [tried(trial) for trial in problem.trials or [{}]]
    return max(candidates, key=level) if len(candidates) > 1 else candidates[0]


def first_guess(problem: Problem, rough: bool = False) -> tuple[Likelihood, Population, Unknowns]:
    """Curved coordinates of θ are first fitted as shared ones, which needs no quadrature."""
    likelihood = replace(problem.likelihood, known=problem.likelihood.known.copy())
    unknowns, straight = problem.unknowns, _straight(problem)
    (shared, own, scales), size = unknowns[:3], likelihood.layout.size
    mean, covariance, scales[straight], _ = _straight_fit(likelihood, straight)

    centre, spread = likelihood.known[own.argmin()].copy(), np.zeros((size, size))
    centre[straight], spread[np.ix_(straight, straight)] = mean, covariance
    likelihood.known[:, straight] = mean
    if likelihood.curved:
        flat = [j for j in likelihood.random if j in likelihood.straight]
        # Effects that only the subjects' differences tell apart would wander off while pooled.
        pooled = unknowns._replace(
            shared=(*shared, *likelihood.curved), tethered=problem.model.equation.joint
        )
        found = maximise(*_started(likelihood, flat, centre, spread), pooled, rounds=1, rough=rough)
        centre, (_, means, covariances) = (
            found.likelihood.known[own.argmin()].copy(),
            found.population.parts(),
        )
        centre[flat], spread[np.ix_(flat, flat)] = means[0], covariances[0]
        likelihood = replace(likelihood, known=found.likelihood.known)
        spread += _curved_spread(likelihood, centre, flat, scales)
    return *_started(likelihood, list(likelihood.random), centre, spread), unknowns


def unpooled_guess(problem: Problem) -> tuple[Likelihood, Population, Unknowns]:
    """A wide population around the rough values.

    If subjects differ greatly, a pooled fit explains that by a weak pull and a large σ, and the
    search may not find its way back from there.
    """
    likelihood, straight = problem.likelihood, _straight(problem)
    centre, scales = likelihood.known[problem.unknowns.own.argmin()].copy(), problem.unknowns.scales
    spread = np.diag((0.5 * scales) ** 2)
    centre[straight], spread[np.ix_(straight, straight)] = _straight_fit(likelihood, straight)[:2]
    return *_started(likelihood, list(likelihood.random), centre, spread), problem.unknowns


def _curved_spread(likelihood: Likelihood, centre: Array, flat: list[int], scales: Array) -> Array:
    """A modest covariance for the curved coordinates, along the ridge that the others follow."""
    known, spread = likelihood.known.copy(), np.zeros((len(centre), len(centre)))
    known[:, flat] = 0.0
    for j in likelihood.curved:
        direction = 0.2 * scales[j] * np.eye(len(centre))[j]
        if flat:
            ends = [
                _straight_fit(replace(likelihood, known=known + step), flat)[0]
                for step in (0, direction)
            ]
            direction[flat] = ends[1] - ends[0]
        spread += np.outer(direction, direction)
    return spread


def _started(
    likelihood: Likelihood, random: list[int], centre: Array, spread: Array
) -> tuple[Likelihood, Population]:
    known = likelihood.known.copy()
    known[:, random] = 0.0
    likelihood = replace(likelihood, known=known, random=tuple(random))
    parts = np.ones(1), centre[None, random], spread[np.ix_(random, random)][None]
    return likelihood, Population.of(likelihood, parts)
