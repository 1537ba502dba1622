"""Paths under a model that needs its exact likelihood: estimates first, and then a summary."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..base.notes import Note, option, spell
from ..mixture.frame import is_identified
from ..mixture.linalg import Array
from ..mixture.pilot import pilot_mixture
from ..paths.batches import make_batch, plan_batches
from ..paths.paths import Paths
from ..sde import sdes
from ..sde.equation import Equation
from ..sde.model import Model, Reference
from .approximation import Probe, approximate, fitted_probes, make_reference
from .diffusion import (
    FEWEST_STEPS,
    NO_STEPS,
    NO_VARIATION,
    estimate_diffusion,
    gamma_beneath_own_sigmas,
)
from .euler import Reducer, check_domain, euler_sums
from .guesses import first_guess, open_values
from .population import Optimum, Population, Unknowns, maximise
from .slices import LOG_SIGMA, NOISE, Likelihood, euler_likelihood, linear_likelihood
from .statistics import Reduced
from .windows import exact_factor, one_factor

_MOST_COMPONENTS = 4  # Of the mixture under which shared parameters are estimated again.


class Problem(NamedTuple):
    model: Model
    likelihood: Likelihood
    sigma: Array  # A rough value for each subject, or None.
    own: Array  # Subjects that get a σ of their own.
    notes: list[Note]


def _diffusion_only(model: Model, equation: Equation) -> Model:
    """The model as the Euler estimates of σ and gamma expect it."""
    values = {k: v for k, v in model.estimates.values.items() if k in ("sigma", "gamma")}
    return replace(model, equation=equation).observed(random=None).estimated(values=values)


def linear_problem(model: Model, paths: Paths) -> Problem:
    for part in plan_batches(paths):
        check_domain(model.equation, paths, make_batch(paths, *part))
    likelihood, nobody = linear_likelihood(model, paths), np.zeros(len(paths), bool)
    if not model.observation.per_subject or model.estimates.values["sigma"] is not None:
        return Problem(model, likelihood, None, nobody, [])
    # Euler estimates on the linear scale are the start, and say who has enough points.
    rough = sdes.brownian() if likelihood.linear.rate is None else sdes.ornstein_uhlenbeck()
    equation = rough.core.equation
    linear = Paths(paths.times, tuple(map(likelihood.linear.inward, paths.values)), paths.subjects)
    found, sums, notes = estimate_diffusion(
        _diffusion_only(model, equation), partial(euler_sums, equation, linear)
    )
    own = sums.steps - sums.residual()[1].rank() >= FEWEST_STEPS
    return Problem(model, likelihood, found.estimates.values["sigma"], own, notes)


def euler_problem(model: Model, paths: Paths, reduce: Reducer) -> Problem:
    """gamma, and a σ for each subject, are settled by the sums alone."""
    values, n, notes = dict(model.estimates.values), len(paths), list[Note]()
    found = [name for name in ("sigma", "gamma") if values.get(name, 0) is None]
    if "sigma" not in values and found:
        values["gamma"] = gamma_beneath_own_sigmas(reduce, n)
    elif "gamma" in found or (found and model.observation.per_subject):
        rough, _, notes = estimate_diffusion(_diffusion_only(model, model.equation), reduce)
        found = found if model.observation.per_subject else ["gamma"]
        values |= {name: rough.estimates.values[name] for name in found}
    else:
        found = []
    model = model.estimated(values=values, estimated=tuple(found))
    sums = reduce(np.zeros(n) + values.get("gamma", 0.0), True)
    left, evidence = sums.residual()
    likelihood = euler_likelihood(model, paths, left, evidence, sums.log_variance, sums.steps)
    spare = (sums.steps - evidence.rank()).sum()
    variance = (
        left.sum() / spare if spare >= FEWEST_STEPS else sums.q.sum() / max(sums.steps.sum(), 1)
    )
    if not variance and values.get("sigma") is None and sums.steps.any():
        raise ValueError(NO_VARIATION)
    return Problem(model, likelihood, np.full(n, np.sqrt(variance)), np.zeros(n, bool), notes)


def _estimate(problem: Problem, noisy: bool) -> tuple[Optimum, Reference]:
    model, likelihood, sigma, own, _ = problem
    if not likelihood.steps.any():
        raise ValueError(NO_STEPS)
    if (reference := model.estimates.reference) is not None:  # New subjects, of a known population.
        likelihood, unknowns, _ = open_values(model, likelihood, sigma, own, noisy)
        likelihood.known[:, list(likelihood.random)] = 0.0
        start = Population.of(
            likelihood, (np.ones(1), reference.mean[None], reference.covariance[None])
        )
        return maximise(likelihood, start, unknowns._replace(population=False)), reference
    likelihood, start, unknowns = first_guess(model, likelihood, sigma, own, noisy)
    found = maximise(likelihood, start, unknowns)
    reference = make_reference(found.likelihood, found.population.parts(), unknowns.scales)
    better = _under_mixture(found, unknowns, reference)
    if better is not found:
        reference = make_reference(better.likelihood, better.population.parts(), unknowns.scales)
    return better, reference


def _under_mixture(one: Optimum, unknowns: Unknowns, reference: Reference) -> Optimum:
    """Shared parameters again, if the population is far from normal.

    A likelihood that is Gaussian in θ needs only the population's mean and covariance to be
    right, and a long path hardly leans on the population.
    """
    likelihood, n = one.likelihood, len(unknowns.own)
    if not (likelihood.curved and unknowns.shared) or n < 50 or np.median(likelihood.steps) > 50:
        return one
    evidence = one_factor(likelihood, reference.mean, reference.covariance).evidence
    if not is_identified(evidence):
        return one
    parts = pilot_mixture(evidence, _MOST_COMPONENTS)
    m, d = parts[1].shape
    if m == 1:
        return one
    found = maximise(likelihood, Population.of(likelihood, parts), unknowns, rounds=2)
    charge = (m - 1) * (1 + d + d * (d + 1) / 2) * np.log(n) / 2
    return found._replace(settled=one.settled) if found.level - one.level > charge else one


def _with_estimates(problem: Problem, known: Array, noisy: bool) -> Model:
    model, values = problem.model, dict(problem.model.estimates.values)
    found = [name for name, value in values.items() if value is None]
    for name in found:
        if name != "sigma":
            values[name] = float(known[0, model.equation.effects.index(name)])
        elif model.observation.per_subject:
            values[name] = np.exp(known[:, LOG_SIGMA])
        else:
            values[name] = float(np.exp(known[0, LOG_SIGMA]))
    earlier = model.estimates.estimated if not noisy else set(model.estimates.estimated) - {"noise"}
    estimated = tuple(dict.fromkeys([*earlier, *found, *(["noise"] if noisy else [])]))
    return model.estimated(values=values, noise=abs(float(known[0, NOISE])), estimated=estimated)


def reduce_exactly(problem: Problem, noisy: bool) -> tuple[Model, Reduced, list[Note]]:
    """`noisy` asks for the noise to be estimated."""
    model, likelihood, notes, probes = problem.model, problem.likelihood, problem.notes, []
    if likelihood.random_start and not likelihood.firsts[1] > 1e-24 * likelihood.firsts[0] ** 2:
        raise ValueError(
            spell(
                "Every subject has the same first value, so the start cannot differ between them. "
                "Leave 'start' out of ",
                option("random"),
                ".",
            )
        )
    reference = model.estimates.reference
    is_open = noisy or any(value is None for value in model.estimates.values.values())
    if model.estimates.lent and is_open and not problem.own.any():
        likelihood.known[:, LOG_SIGMA] = np.log(problem.sigma)
        model = _with_estimates(problem, likelihood.known, noisy)
    elif is_open or (likelihood.curved and reference is None):
        found, reference = _estimate(problem, noisy)
        likelihood, model = (
            found.likelihood,
            _with_estimates(problem, found.likelihood.known, noisy),
        )
        notes = notes + _doubts(problem.model, found, noisy)
        if len(found.population.weights) > 1:
            probes = fitted_probes(found.population.parts(), reference)
    model = model.estimated(reference=reference, firsts=likelihood.firsts)
    return model, summarise(model, likelihood, probes), notes


def _doubts(model: Model, found: Optimum, noisy: bool) -> list[Note]:
    variances = noisy + (model.estimates.values.get("sigma", 0) is None)
    spare = found.likelihood.steps.max() - len(model.names) + len(model.extras)
    if found.settled and (spare >= variances or not variances):
        return []
    return [
        Note(
            "unsettled",
            "The estimates of σ, the noise and the effects did not settle: these paths can hardly "
            "tell them apart.",
            "Give whichever of them you know, or let less differ between subjects.",
        )
    ]


def summarise(
    model: Model, likelihood: Likelihood, probes: Sequence[Probe] = (), strictness: float = 1.0
) -> Reduced:
    # λ is a ratio to the process with no drift where there is such a process, as in the paper.
    is_ratio = (
        model.observation.random is None
        and not model.models_start
        and not model.equation.needs_transition
    )
    if not likelihood.curved:
        evidence, level = exact_factor(likelihood)
        return Reduced(evidence, None if is_ratio else level, level)
    assert model.estimates.reference is not None
    summary, level = approximate(likelihood, model.estimates.reference, probes, strictness)
    base = likelihood.slice(likelihood.known[:, None]).value()[:, 0] if is_ratio else 0.0
    return Reduced(summary, level - base, level, likelihood)
