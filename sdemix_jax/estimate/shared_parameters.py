"""`estimate`: whatever a model leaves open, by maximum likelihood."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..base.notes import Note, option, refusal, spell
from ..base.wording import counted, listing, picked
from ..data.paths import Paths
from ..marginal.integration import component, has_scant_draws, log_integral, selection
from ..marginal.likelihood import Likelihood
from ..marginal.model_likelihood import likelihood_of
from ..marginal.moment_matching import exact_factor, make_reference, one_factor
from ..marginal.sigma_point_block import substep_of
from ..mixture.gaussian_factors import Evidence
from ..mixture.initial_mixtures import InitialMixtures
from ..mixture.linalg import Array
from ..mixture.mixture import Parts
from ..mixture.parameter_table import width
from ..mixture.pilot_em import after_em_on_a_sample, pilot_mixture
from ..mixture.whitening import is_identified
from ..model.model import Model, Reference
from ..model.parameters import GAMMA, SIGMA, START, Role
from ..model.processes.curve import MEAN_SPLINES, SHAPE_SPLINES
from ..model.terms import MULTIPLIES
from .initial_population import (
    best_trial,
    pooled_start,
    start_from,
    starts_to_try,
    unpooled_start,
    with_trial,
)
from .optimiser import Population, Solution, best_of, free_loadings, maximise
from .problem import Problem, make_problem, open_by_subject
from .scoring import moved_to_quadrature_maximum
from .sigma_point_safeguards import require_finite, require_identified
from .sigma_point_search import maximise_filtered

_MOST_COMPONENTS = 4  # Of the mixture under which shared parameters are estimated again.
_FEWEST_SUBJECTS = 50  # For such a mixture.
_FOR_EACH = 10  # Or, under covariates, for each of its components.
_NUDGE = 0.02  # In scales.
_LONG = 50  # Steps in a usual path, beyond which it hardly leans on the population.
_UNSETTLED = Note(
    "unsettled",
    "The estimates of sigma, the noise and the effects did not settle: these paths can hardly tell "
    "them apart.",
    "Give whichever of them you know, or let less differ between subjects.",
)


class Estimated(NamedTuple):
    model: Model  # With nothing open.
    likelihood: Likelihood
    mixtures: list[Parts]  # The population, if one normal did not suit it.
    notes: list[Note]


def estimate(
    problem: Problem, polish: Callable[[Solution], Solution] | None = None, rough: bool = False
) -> Estimated:
    """`polish` improves a maximum by subjects beyond these. `rough` stops at one normal."""
    model, paths, likelihood, unknowns, _, notes = problem
    _require_different_starts(likelihood)
    reference, mixtures = model.reference, []
    is_open = unknowns.shared or unknowns.has_own.any()
    if is_open or (likelihood.skewed and reference is None):
        if reference is None:
            found, own_notes = maximise_one_normal(problem, rough)
            if found.likelihood.can_use_quadrature and unknowns.shared and not polish:
                found = moved_to_quadrature_maximum(found)
            found, reference = (
                (found, reference_of(found)) if rough else _under_mixture(model, found)
            )
            found = polish(found) if polish else found
        else:  # These are new subjects of a known population.
            start = start_from(likelihood, unknowns._replace(population=False), *reference[:2])
            found, own_notes = maximise(start), []
        likelihood = found.likelihood
        notes = notes + own_notes + ([] if _is_settled(model, found) else [_UNSETTLED])
        mixtures = [found.population.parts()] if len(found.population.weights) > 1 else []
    elif model.process.is_general and model.first_moments is None and not likelihood.sites:
        require_identified(problem)
    elif model.method == "filter" and reference is not None:
        normal = component(likelihood, reference.mean, reference.covariance)
        require_finite(log_integral(likelihood, normal, 3), paths, "in the fitted population")
    return _estimated(problem, likelihood, reference, mixtures, notes)


def _estimated(
    problem: Problem,
    likelihood: Likelihood,
    reference: Reference | None,
    mixtures: list[Parts],
    notes: list[Note],
) -> Estimated:
    """The likelihood is made anew, so that it holds nothing of the search."""
    model, layout, known = problem.model, likelihood.layout, likelihood.known
    found = dict(layout.values(known[0]))
    found |= {
        name: layout.values(known, only_scalars=True)[name] for name in open_by_subject(model)
    }
    model = replace(
        model.estimated({name: found[name] for name in model.parameters.open}),
        reference=reference,
        first_moments=likelihood.first_moments,
        substep=substep_of(likelihood),
    )
    _require_equilibrium(model)
    if problem.model.parameters.open and model.method != "euler":  # Sums are dear, and the same.
        likelihood = likelihood_of(model, problem.paths)
    if reference and (who := picked(model.subjects, has_scant_draws(likelihood, reference))):
        notes = [*notes, _scant_note(who)]
    return Estimated(model, likelihood, mixtures, notes)


def _require_equilibrium(model: Model) -> None:
    if not model.stationary:
        return
    typical = model.reference.mean if model.reference else np.zeros(len(model.names))
    if not np.all(model.process.settles(model.values_at(typical, np.zeros((), int)))):
        raise refusal(
            "As estimated, a usual subject's path is not pulled back in every direction, so it has "
            "no equilibrium to start in. Leave out ",
            option("stationary", True),
            ", and put 'start' in ",
            option("random"),
            " instead.",
        )


def _scant_note(who: list[Any]) -> Note:
    problem = (
        f"The likelihood of {counted(len(who), 'subject')} ({listing(who)}) rests on few effective "
        "draws, since their paths leave the effects far from normal. It may be too low."
    )
    remedy = spell("Let less differ between subjects, with ", option("random"), ", and compare.")
    return Note("few effective draws", problem, remedy, subjects=who)


def reopened(model: Model) -> Model:
    """With all that is shared open again, but for a curve's shapes, which are not linear."""
    names = (name for name in model.parameters.names(Role.SHARED) if name != SHAPE_SPLINES)
    return replace(model, parameters=model.parameters.opened(*names))


def estimate_under(model: Model, paths: Paths, parts: Parts, free: Array) -> Estimated:
    """All that the paths gave a model, again: together with a mixture, beginning at these parts.

    `free` (d, d) marks the entries of the covariances that may be other than 0.
    """
    model = replace(reopened(model), reference=None)
    if model.method == "euler" and GAMMA in model.parameters.open:  # The sums settled it alone.
        model = model.estimated({GAMMA: model.parameters[GAMMA].value})
    problem, known = best_trial(make_problem(model, paths)), likelihood_of(model, paths)
    unknowns = pooled_start(problem, rough=True).unknowns
    # A variance of 0 is a saddle for the search, which would never leave it.
    least = np.diag((_NUDGE * unknowns.scales[list(known.random)]) ** 2)
    start = Solution(known, Population.of(known, (*parts[:2], (parts[2] + least) * free)), unknowns)
    found = maximise(start, free_loadings(known) & (free @ selection(known).T > 0))
    if found.likelihood.can_use_quadrature and len(parts[0]) == 1 and free.all():
        found = moved_to_quadrature_maximum(found)
    mixtures = [found.population.parts()] if len(parts[0]) > 1 else []
    return _estimated(problem, found.likelihood, reference_of(found), mixtures, [])


def maximise_one_normal(problem: Problem, rough: bool = False) -> tuple[Solution, list[Note]]:
    """With θ from one normal population. `rough` is as for `maximise`."""
    if problem.model.method == "filter" or (
        problem.model.process.is_general and not problem.likelihood.sites
    ):
        return maximise_filtered(problem)
    starts = starts_to_try(best_trial(problem), rough)
    rounds = 3 if rough and not problem.likelihood.is_rugged else 8
    found = best_of(*(maximise(start, rounds=rounds, rough=rough) for start in starts))
    typical = found.likelihood.layout.values(found.first_component().mean[0], only_scalars=True)
    if twin := problem.model.process.usual_twin(typical, problem.paths):
        reached = problem._replace(likelihood=found.likelihood, unknowns=found.unknowns)
        start = unpooled_start(
            with_trial(reached, {name: (own, 1.0) for name, own in twin.items()})
        )
        found = maximise(start, rounds=rounds, rough=rough)
    return found, []


def _require_different_starts(likelihood: Likelihood) -> None:
    mean, variance = likelihood.first_moments.T
    if likelihood.layout.section(START) and np.any(variance <= 1e-24 * mean**2):
        problem = "There is one subject, or all have the same first value, so no start can differ."
        raise refusal(problem, " Leave 'start' out of ", option("random"), ".")


def reference_of(found: Solution) -> Reference:
    return make_reference(found.likelihood, found.population.parts(), found.unknowns.scales)


def _under_mixture(model: Model, one: Solution) -> tuple[Solution, Reference]:
    """Shared parameters again, if the population is far from normal.

    A likelihood that is Gaussian in θ needs only the population's mean and covariance to be right.
    So, nearly, does a family, whose estimates then stay as other programs give them. But a
    covariate that is commoner in one group would take that group's difference for its own.
    """
    likelihood, reference, n = one.likelihood, reference_of(one), len(one.likelihood.known)
    is_adjusted = _is_adjusted(model)
    may_matter = likelihood.nonlinear and np.median(likelihood.steps) <= _LONG
    if not (is_adjusted or (may_matter and one.unknowns.shared and n >= _FEWEST_SUBJECTS)):
        return one, reference
    if not is_identified(evidence := evidence_near(one)):
        return one, reference
    if is_adjusted:
        found = _with_groups(one)
        return found, reference_of(found)
    parts = pilot_mixture(evidence, _MOST_COMPONENTS)
    if len(parts[0]) > 1 and _bic(found := _from_parts(one, parts)) < _bic(one):
        return found, reference_of(found)
    return one, reference


def _is_adjusted(model: Model) -> bool:
    """Whether anything is still to be estimated that a group's own course could pass for."""
    names = [MEAN_SPLINES, *(term.name for term in model.terms if term.action != MULTIPLIES)]
    return not set(names).isdisjoint(model.parameters.open)


def evidence_near(found: Solution) -> Evidence:
    """Each subject's one factor."""
    if found.likelihood.skewed:
        return one_factor(found.likelihood, *reference_of(found)[:2]).evidence
    return exact_factor(found.likelihood).evidence


def _from_parts(found: Solution, parts: Parts) -> Solution:
    start = found._replace(population=Population.of(found.likelihood, parts), latest=())
    return maximise(start, rounds=2, rough=True)._replace(converged=found.converged)


def _bic(found: Solution) -> float:
    m, d = found.population.means.shape
    return m * width(d) * np.log(found.likelihood.counts.sum()) - 2 * found.log_likelihood


def _with_groups(one: Solution) -> Solution:
    """With a component more while that helps. Wrong coefficients blur groups, or double them, so
    each size is fitted in full and its clusters come from the coefficients before it."""
    best, rng = one, np.random.default_rng(0)
    for m in range(2, 1 + min(_MOST_COMPONENTS, len(one.likelihood.known) // _FOR_EACH)):
        starts = InitialMixtures(rng, evidence_near(best), most=1000)
        found = _from_parts(
            best, after_em_on_a_sample(starts.evidence, starts.best_clustered(rng, m, tries=3))
        )
        if not _bic(found) < _bic(best):
            break
        best = found
    return best if best is one else maximise(best, rounds=2)._replace(converged=one.converged)


def _is_settled(model: Model, found: Solution) -> bool:
    """Each variance needs a step beyond those that the effects use up; or a known start."""
    variances = (model.noise is None) + (SIGMA in model.parameters.open)
    spare = found.likelihood.steps.max() - len(model.names) + len(model.extras)
    return found.converged and (spare >= variances or not variances or model.process.has_own_start)
