"""`estimate`: whatever a model leaves open, by maximum likelihood."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..base.notes import Note, option, refusal
from ..filtering.likelihood import Likelihood
from ..mixture.mixture import Parts
from ..mixture.parameter_table import width
from ..mixture.pilot_em import pilot_mixture
from ..mixture.whitening import is_identified
from ..sde.model import Model, Reference
from .initial_population import best_trial, pooled_start, start_from
from .moment_matching import make_reference, one_factor
from .optimiser import Population, Solution, corrected, maximise
from .problem import Problem
from .quadrature import component, log_integral
from .sigma_point_safeguards import require_finite
from .sigma_point_search import maximise_filtered

_MOST_COMPONENTS = 4  # Of the mixture under which shared parameters are estimated again.
_FEWEST_SUBJECTS = 50  # For such a mixture.
_LONG = 50  # Steps in a usual path, beyond which it hardly leans on the population.
_UNSETTLED = Note(
    "unsettled",
    "The estimates of σ, the noise and the effects did not settle: these paths can hardly tell "
    "them apart.",
    "Give whichever of them you know, or let less differ between subjects.",
)


class Estimated(NamedTuple):
    model: Model  # With nothing open.
    likelihood: Likelihood
    mixtures: list[Parts]  # The population, if one normal did not suit it.
    notes: list[Note]


def estimate(problem: Problem, polish: Callable[[Solution], Solution] | None = None) -> Estimated:
    """`polish` improves a maximum by subjects beyond these."""
    model, paths, likelihood, unknowns, _, notes = problem
    _require_different_starts(likelihood)
    reference, mixtures = model.estimates.reference, []
    is_open = unknowns.shared or unknowns.own_sigma.any()
    if is_open or (likelihood.skewed and reference is None):
        if reference is None:
            found, doubts = maximise_one_normal(problem)
            if found.likelihood.can_use_quadrature and unknowns.shared and not polish:
                found = corrected(found)
            found, reference = _under_mixture(found)
            found = polish(found) if polish else found
        else:  # These are new subjects of a known population.
            start = start_from(likelihood, unknowns._replace(population=False), *reference[:2])
            found, doubts = maximise(start), []
        likelihood = found.likelihood
        notes = notes + doubts + ([] if _is_settled(model, found) else [_UNSETTLED])
        mixtures = [found.population.parts()] if len(found.population.weights) > 1 else []
    elif model.observation.method == "filter" and reference is not None:
        normal = component(likelihood, reference.mean, reference.covariance)
        require_finite(log_integral(likelihood, normal, 3), paths, "in the fitted population")
    return Estimated(_with_estimates(model, likelihood, reference), likelihood, mixtures, notes)


def maximise_one_normal(problem: Problem, rough: bool = False) -> tuple[Solution, list[Note]]:
    """With θ from one normal population. `rough` is as for `maximise`."""
    if problem.model.observation.method == "filter":
        return maximise_filtered(problem)
    start = pooled_start(best_trial(problem), rough)
    return maximise(start, rounds=3 if rough else 8, rough=rough), []


def _require_different_starts(likelihood: Likelihood) -> None:
    mean, variance = likelihood.first_moments.T
    if likelihood.random_start and np.any(variance <= 1e-24 * mean**2):
        problem = "There is one subject, or all have the same first value, so no start can differ."
        raise refusal(problem, " Leave 'start' out of ", option("random"), ".")


def reference_of(found: Solution) -> Reference:
    return make_reference(found.likelihood, found.population.parts(), found.unknowns.scales)


def _under_mixture(one: Solution) -> tuple[Solution, Reference]:
    """Shared parameters again, if the population is far from normal.

    A likelihood that is Gaussian in θ needs only the population's mean and covariance to be right.
    So, nearly, does a family, whose estimates then stay as other programs give them.
    """
    likelihood, reference, n = one.likelihood, reference_of(one), len(one.likelihood.known)
    may_matter = likelihood.nonlinear and np.median(likelihood.steps) <= _LONG
    if not (may_matter and one.unknowns.shared) or n < _FEWEST_SUBJECTS:
        return one, reference
    evidence = one_factor(likelihood, reference.mean, reference.covariance).evidence
    if not is_identified(evidence):
        return one, reference
    parts = pilot_mixture(evidence, _MOST_COMPONENTS)
    m, d = parts[1].shape
    if m > 1:
        start = one._replace(population=Population.of(likelihood, parts))
        found = maximise(start, rounds=2, rough=True)._replace(converged=one.converged)
        if found.log_likelihood - one.log_likelihood > (m - 1) * width(d) * np.log(n) / 2:  # BIC
            return found, reference_of(found)
    return one, reference


def _is_settled(model: Model, found: Solution) -> bool:
    """Each variance needs a step beyond those that the effects use up."""
    variances = (model.estimates.noise is None) + model.estimates.is_open("sigma")
    spare = found.likelihood.steps.max() - len(model.names) + len(model.extras)
    return found.converged and (spare >= variances or not variances)


def _with_estimates(model: Model, likelihood: Likelihood, reference: Reference | None) -> Model:
    estimates, known, layout = model.estimates, likelihood.known, likelihood.layout
    sigma, noise = np.exp(known[:, layout.log_sigma]), np.abs(known[0, layout.noise])
    sigma = sigma if model.observation.per_subject else float(sigma[0])
    found = {"sigma": sigma, "gamma": float(known[0, layout.gamma])}
    effects = dict(zip(model.equation.effects, known[0].tolist(), strict=False))
    family = model.family.at(known[0, layout.family]) if model.family.open else model.family
    return model.observed(family=family).estimated(
        values={**estimates.values, **{k: v for k, v in found.items() if estimates.is_open(k)}},
        shared={name: effects[name] for name in estimates.shared},
        noise=noise if len(noise) > 1 and noise.any() else float(noise[0]),
        estimated=tuple(dict.fromkeys([*estimates.estimated, *model.open])),
        reference=reference,
        first_moments=likelihood.first_moments,
        substep=likelihood.substep,
    )
