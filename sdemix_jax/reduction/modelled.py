"""Paths under a model that needs its exact likelihood: estimates first, and then a summary."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..base.notes import Note, option, spell
from ..mixture.frame import is_identified
from ..mixture.pilot import pilot_mixture
from ..paths.paths import Paths
from ..sde.model import Model, Reference
from .approximation import Probe, Whole, approximate, fitted_probes, make_reference
from .filter_checks import require_finite, substep_of
from .filter_search import maximise_filtered
from .guesses import best_trial, first_guess
from .population import Optimum, Population, Unknowns, maximise
from .problem import Problem
from .quadrature import component, log_integral
from .slices import Likelihood
from .statistics import Reduced
from .windows import exact_factor, one_factor

_MOST_COMPONENTS = 4  # Of the mixture under which shared parameters are estimated again.


def _estimate(
    problem: Problem, paths: Paths, polish: Callable[[Optimum, Unknowns], Optimum] | None
) -> tuple[Optimum, Reference, list[Note]]:
    if (reference := problem.model.estimates.reference) is not None:  # The population is known.
        problem.likelihood.known[:, list(problem.likelihood.random)] = 0.0
        start = Population.of(
            problem.likelihood, (np.ones(1), reference.mean[None], reference.covariance[None])
        )
        return (
            maximise(problem.likelihood, start, problem.unknowns._replace(population=False)),
            reference,
            [],
        )
    plain, problem, notes = (
        problem._replace(trials=problem.trials[:1]),
        best_trial(problem),
        list[Note](),
    )
    if problem.model.observation.method == "filter":
        found, notes = maximise_filtered(problem, best_trial(plain), paths)
    else:
        found = maximise(*first_guess(problem))
    unknowns = problem.unknowns
    reference = make_reference(found.likelihood, found.population.parts(), unknowns.scales)
    better = _under_mixture(found, unknowns, reference)
    if better is not found:
        reference = make_reference(better.likelihood, better.population.parts(), unknowns.scales)
    return polish(better, unknowns) if polish else better, reference, notes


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
    found = maximise(likelihood, Population.of(likelihood, parts), unknowns, rounds=2, rough=True)
    charge = (m - 1) * (1 + d + d * (d + 1) / 2) * np.log(n) / 2
    return found._replace(settled=one.settled) if found.level - one.level > charge else one


def _with_estimates(model: Model, likelihood: Likelihood, noisy: bool) -> Model:
    estimates, known, layout = model.estimates, likelihood.known, likelihood.layout
    sigma, noise = np.exp(known[:, layout.log_sigma]), np.abs(known[0, layout.noise])
    found = {
        "sigma": sigma if model.observation.per_subject else float(sigma[0]),
        "gamma": float(known[0, layout.gamma]),
    }
    effects = dict(zip(model.equation.effects, known[0].tolist(), strict=False))
    return model.estimated(
        values={
            name: found[name] if value is None else value
            for name, value in estimates.values.items()
        },
        shared={name: effects[name] for name in estimates.shared},
        noise=noise if len(noise) > 1 and noise.any() else float(noise[0]),
        estimated=tuple(
            dict.fromkeys([*estimates.estimated, *model.open, *(["noise"] if noisy else [])])
        ),
    )


class Estimated(NamedTuple):
    model: Model
    likelihood: Likelihood
    probes: list[Probe]
    notes: list[Note]


def reduce_exactly(
    problem: Problem, paths: Paths, noisy: bool
) -> tuple[Model, Reduced, list[Note]]:
    """`noisy` asks for the noise to be estimated."""
    model, likelihood, probes, notes = estimate(problem, paths, noisy)
    return model, summarise(model, likelihood, probes), notes


def estimate(
    problem: Problem,
    paths: Paths,
    noisy: bool,
    polish: Callable[[Optimum, Unknowns], Optimum] | None = None,
) -> Estimated:
    """`polish` improves an optimum by subjects beyond these."""
    model, likelihood, notes, probes = problem.model, problem.likelihood, problem.notes, []
    if (
        likelihood.random_start
        and (likelihood.firsts[..., 1] <= 1e-24 * likelihood.firsts[..., 0] ** 2).any()
    ):
        raise ValueError(
            spell(
                "There is one subject, or all have the same first value, so no start can differ. "
                "Leave 'start' out of ",
                option("random"),
                ".",
            )
        )
    reference, unknowns = model.estimates.reference, problem.unknowns
    if unknowns.shared or unknowns.own.any() or (likelihood.curved and reference is None):
        found, reference, doubts = _estimate(problem, paths, polish)
        likelihood, notes = found.likelihood, notes + doubts + _doubts(model, found, noisy)
        if len(found.population.weights) > 1:
            probes = fitted_probes(found.population.parts(), reference)
    elif model.observation.method == "filter" and reference is not None:
        normal = component(likelihood, reference.mean, reference.covariance)
        require_finite(log_integral(likelihood, normal, 3), paths, "in the fitted population")
    model = _with_estimates(model, likelihood, noisy)
    model = model.estimated(
        reference=reference, firsts=likelihood.firsts, substep=substep_of(likelihood)
    )
    return Estimated(model, likelihood, probes, notes)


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
    model: Model,
    likelihood: Likelihood,
    probes: Sequence[Probe] = (),
    strictness: float = 1.0,
    whole: Whole | None = None,
) -> Reduced:
    # λ is a ratio to the process with no drift where there is such a process, as in the paper.
    is_ratio = (
        model.observation.random is None
        and not model.models_start
        and model.equation.has_sums
        and model.observation.method != "filter"
    )
    if not likelihood.curved:
        evidence, level = exact_factor(likelihood)
        return Reduced(evidence, None if is_ratio else level, level)
    assert model.estimates.reference is not None
    summary, level = approximate(likelihood, model.estimates.reference, probes, strictness, whole)
    base = likelihood.slice(likelihood.known[:, None]).value()[:, 0] if is_ratio else 0.0
    return Reduced(summary, level - base, level, likelihood)
