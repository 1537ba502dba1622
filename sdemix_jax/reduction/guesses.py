"""Where the search for shared parameters begins."""

from dataclasses import replace

import numpy as np

from ..mixture import linalg
from ..mixture.evidence import UNIDENTIFIED
from ..mixture.linalg import Array
from ..sde.equation import Linear
from ..sde.model import Model
from .diffusion import NO_VARIATION
from .kalman import Packed
from .population import Population, Unknowns, maximise
from .quadrature import component, posterior_moments
from .slices import LOG_SIGMA, NOISE, Likelihood, LinearLikelihood


def _typical_step(paths: Packed) -> tuple[float, float, float]:
    """A rough σ, the usual Δt and the usual span of a path."""
    steps = paths.gaps > 0
    gaps, moves = paths.gaps[steps], np.diff(paths.offsets, prepend=0.0)[steps]
    misfit = moves - gaps * moves.sum() / gaps.sum()
    if (misfit**2).sum() <= 1e-20 * (moves**2).sum():
        misfit = np.zeros(1)  # What is left is rounding error.
    spans = np.add.reduceat(paths.gaps, paths.begins)
    return np.sqrt((misfit**2).sum() / gaps.sum()), np.median(gaps), np.median(spans[spans > 0])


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
    flat = replace(likelihood, random=tuple(open_))
    _, residual, design = (a[:, 0] for a in flat.slice(flat.known[:, None]))
    design = design[..., columns]
    v = linalg.transpose(design) @ design
    size = np.sqrt(linalg.diagonal(v.sum(0)))
    if not (size > 0).all() or np.linalg.eigvalsh(v.sum(0) / np.outer(size, size))[0] < 1e-13:
        raise ValueError(UNIDENTIFIED)
    mean = np.linalg.solve(v.sum(0), np.einsum("nqp,nq->p", design, residual))
    pulls = np.einsum("nqp,nq->np", design, residual - design @ mean)
    information = linalg.diagonal(v)
    spread = (
        np.sqrt((1.0 * (information > 0) + pulls**2 / np.maximum(information, 1e-300)).sum(0))
        / size
    )
    covariance = np.diag(spread**2)
    for _ in range(4):
        normal = component(flat, mean, covariance)
        level, z, doubt = posterior_moments(flat, normal, 1)
        loading = normal.loading[0, open_]
        mean = mean + loading @ z.mean(0)
        covariance = linalg.sandwich(
            loading, np.cov(z.T, bias=True).reshape(doubt.shape[1:]) + doubt.mean(0)
        )
    return mean, covariance, spread, level.sum()


def open_values(
    model: Model, likelihood: Likelihood, sigma: Array, own: Array, noisy: bool
) -> tuple[Likelihood, Unknowns, Array]:
    """The likelihood at rough values of σ and the noise; what is unknown; and rates to try.

    `sigma` is a rough value for each subject, or None. `own` marks those that get their own.
    """
    values, known = model.estimates.values, likelihood.known.copy()
    size, scales, rates = known.shape[1], np.ones(known.shape[1]), np.zeros(0)
    shared = [
        j
        for j, name in enumerate(model.equation.effects)
        if name not in model.names and values[name] is None
    ]
    if values.get("sigma", 0) is None and not own.all() and not model.estimates.lent:
        shared.append(size + LOG_SIGMA)
    if isinstance(likelihood, LinearLikelihood):
        rough, gap, span = _typical_step(likelihood.paths)
        if values.get("sigma") is None and not rough and sigma is None:
            raise ValueError(NO_VARIATION)
        sigma = (
            np.full(len(known), rough or np.exp(known[0, LOG_SIGMA])) if sigma is None else sigma
        )
        scales[NOISE] = np.median(sigma) * np.sqrt(gap)
        if noisy:
            known[:, NOISE] = 0.4 * scales[NOISE]
            shared.append(size + NOISE)
        if likelihood.linear.rate in (*shared, *likelihood.random):
            rates = np.geomspace(0.2 / span, 1 / gap, 5)
    if values.get("sigma") is None:
        known[:, LOG_SIGMA] = np.log(sigma)
    typical = float(np.exp(np.median(known[:, LOG_SIGMA])))
    return replace(likelihood, known=known), Unknowns(tuple(shared), own, scales, typical), rates


def _best_rate(likelihood: Likelihood, linear: Linear, rates: Array, straight: list[int]) -> float:
    def level(rate: float) -> float:
        known = likelihood.known.copy()
        known[:, linear.rate] = linear.from_rate(rate)
        return _straight_fit(replace(likelihood, known=known), straight)[3]

    return max(rates, key=level)


def first_guess(
    model: Model, likelihood: Likelihood, sigma: Array, own: Array, noisy: bool
) -> tuple[Likelihood, Population, Unknowns]:
    """Curved coordinates of θ are first fitted as shared ones, which needs no quadrature."""
    likelihood, unknowns, rates = open_values(model, likelihood, sigma, own, noisy)
    shared, scales, size = unknowns.shared, unknowns.scales, len(unknowns.scales)
    straight = sorted({*shared, *likelihood.random} & set(likelihood.straight))
    if len(rates):
        linear = model.equation.transition
        rate = _best_rate(likelihood, linear, rates, straight)
        likelihood.known[:, linear.rate] = linear.from_rate(rate)
        rate = max(rate, 5 * rates[0])
        scales[linear.rate] = linear.from_rate(np.e * rate) - linear.from_rate(rate)
    mean, covariance, scales[straight], _ = _straight_fit(likelihood, straight)

    centre, spread = likelihood.known[own.argmin()].copy(), np.zeros((size, size))
    centre[straight], spread[np.ix_(straight, straight)] = mean, covariance
    likelihood.known[:, straight] = mean
    if likelihood.curved:
        flat = [j for j in likelihood.random if j in likelihood.straight]
        pooled = unknowns._replace(shared=(*shared, *likelihood.curved))
        found = maximise(*_started(likelihood, flat, centre, spread), pooled, rounds=1)
        centre, (_, means, covariances) = (
            found.likelihood.known[own.argmin()].copy(),
            found.population.parts(),
        )
        centre[flat], spread[np.ix_(flat, flat)] = means[0], covariances[0]
        likelihood = replace(likelihood, known=found.likelihood.known)
        spread += _curved_spread(likelihood, centre, flat, scales)
    return *_started(likelihood, list(likelihood.random), centre, spread), unknowns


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
