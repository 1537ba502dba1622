"""Data too large to filter again and again, in memory or on Dask.

Shared parameters come from a sample, and are corrected by a pass or a few over all subjects.
A last pass gives each subject's factors.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import jax
import numpy as np

from ..base.notes import Note
from ..base.progress import bars
from ..data.paths import Paths, weights_of
from ..data.subsets import sample_positions
from ..marginal.factors import Accuracy, Reduced, summarise
from ..marginal.model_likelihood import likelihood_of
from ..marginal.rules import order_for
from ..marginal.sigma_point_block import substep_of
from ..mixture import linalg
from ..mixture.gaussian_factors import Factors, as_factors
from ..mixture.linalg import Array
from ..mixture.mixture import Parts
from ..model.adjustment import rare_terms, with_rare_subjects
from ..model.joint_model import sample_limits
from ..model.measurement import check_values
from ..model.model import Model
from ..model.origins import FIRST
from ..model.parameters import SIGMA
from .curves.rare_groups import with_rare_group
from .euler_diffusion import own_notes
from .optimiser import Population, Solution, Unknowns
from .path_source import PathSource, over_parts
from .problem import gets_own_sigma, has_open_coefficients, make_problem, open_by_subject
from .scoring import newton_step, score_sums
from .shared_parameters import Estimated, estimate
from .statistics import Statistics, statistics_from

MOST_SUBJECTS, MOST_POINTS = 4000, 2_000_000  # Of the sample, whose own error a step then mends.
_MOST_TIMED = 1000, 40_000  # From which a curve is learned, if each is copied for many clocks.
_MOST_STEPS, _SHORT_STEP = 4, 0.04  # After one so short, in a parameter's scale, the next is nil.
_UNGUARDED = Note(
    "ends only",
    "The paths stay on Dask's workers, so a fit cannot compare its approximate likelihood with "
    "the exact one afterwards.",
    "For that check, fit a part of them in memory.",
)


def is_large(lengths: Array) -> bool:
    return len(lengths) > MOST_SUBJECTS or lengths.sum() > MOST_POINTS


def sample_of(model: Model, data: PathSource, for_curve: bool = False) -> Paths:
    """All of them, unless they are large. A curve must see all times, and every kind of course."""
    limits = sample_limits(model, data.paths, MOST_SUBJECTS, MOST_POINTS)
    limits = _MOST_TIMED if for_curve and model.process.timing.words else limits
    index, longest = sample_positions(data.lengths, *limits)
    index = with_rare_subjects(index, data.paths, model.covariates)
    if for_curve:
        origin = FIRST if model.origin is None else model.origin
        index = with_rare_group(index, data, model.process.logarithmic, origin)
    return data.fetch(index, longest, spread=for_curve)


def estimate_from_sample(model: Model, data: PathSource) -> Estimated:
    sample = sample_of(model, data)
    problem = make_problem(model.for_subjects(sample.subjects), sample)
    # What is said of the subjects' own σ must cover all of them, and so comes later.
    found = estimate(
        problem._replace(notes=[]), partial(_updated_by_all_subjects, data, problem.model)
    )
    estimated, own = found.model, open_by_subject(model)
    if own:  # Each is estimated where its subject lies, like a new subject's.
        estimated = estimated.for_newcomers()
        estimated = estimated.at(estimated.fallback or {}).opened(*own)
    estimated = estimated.at(model.by_subject)
    return found._replace(model=replace(estimated, subjects=data.paths.subjects))


def _updated_by_all_subjects(data: PathSource, model: Model, found: Solution) -> Solution:
    # With a σ for each subject, the sample's estimates stand.
    has_own = found.unknowns.own or model.by_subject
    # So does a coefficient that rests on a few: their scores say nothing of its curvature.
    sample = found.likelihood
    rare = rare_terms(model, data.paths) if has_open_coefficients(model) else []
    held = sample.layout.places(*(model.terms[j].name for j in rare))
    if has_own or not (shared := tuple(j for j in found.unknowns.shared if j not in held)):
        return found
    found = found._replace(unknowns=found.unknowns._replace(shared=shared))
    model = replace(
        model, first_moments=sample.first_moments, substep=substep_of(sample), subjects=()
    )
    weights = data.paths.weights
    unit = None if weights is None else weights_of(data.paths).sum() / weights.sum()
    for _ in range(_MOST_STEPS):
        at = unit, found.likelihood.known[0], found.population, found.unknowns
        parts = over_parts(data, partial(_scores, model, *at, order_for(sample)), "estimating")
        sums = sum(part for _, part in parts)
        found, length = newton_step(found, sums, len(data.lengths))
        if length < _SHORT_STEP:
            return found
    # A hazard may rest on a few events outside the sample, and then be far from its maximum.
    return found._replace(converged=found.converged and not model.event)


def _scores(
    model: Model,
    unit: float | None,
    known: Array,
    population: Population,
    unknowns: Unknowns,
    order: int,
    paths: Paths,
) -> Array:
    """`unit` turns a weight into a count, alike in all parts."""
    check_values(model, paths)
    likelihood = likelihood_of(model.for_subjects(paths.subjects), paths)
    likelihood = replace(likelihood, known=np.tile(known, (len(paths), 1)))
    if unit is not None and paths.weights is not None:
        likelihood = replace(likelihood, counts=unit * paths.weights)
    unknowns = unknowns._replace(has_own=np.zeros(len(paths), bool))
    return score_sums(Solution(likelihood, population, unknowns), order)


def summarise_in_chunks(found: Estimated, data: PathSource) -> Statistics:
    model, paths, notes = found.model, data.paths, found.notes
    accuracy = Accuracy.of(len(data.lengths), order_for(found.likelihood))
    work = partial(_summary, model, found.mixtures, accuracy)
    positions, results = zip(*over_parts(data, work, "reducing"), strict=True)
    cores, sigmas = zip(*results, strict=True)
    core = _joined(cores, back := np.argsort(np.concatenate(positions)))
    if open_by_subject(model):
        steps = (data.lengths - 1) * model.process.markers
        notes = notes + own_notes(paths.subjects, gets_own_sigma(model, steps), steps, ("sigma",))
        model = replace(model.estimated({SIGMA: np.concatenate(sigmas)[back]}), fallback=None)
    if found.likelihood.skewed and not paths.core.ends_only:
        core = core._replace(likelihood=likelihood_of(model, paths))
    elif isinstance(core.summary, Factors):
        notes = [*notes, _UNGUARDED]
    return statistics_from(model, paths, core, notes)


def _summary(
    model: Model, mixtures: list[Parts], accuracy: Accuracy, paths: Paths
) -> tuple[Reduced, Array]:
    """With each subject's σ."""
    found = estimate(make_problem(model.for_subjects(paths.subjects), paths))
    with bars(False):  # On Dask's workers too.
        core = summarise(found.model, found.likelihood, mixtures, accuracy)
    return core._replace(likelihood=None), found.model.diffusion(len(paths))[0]


def _joined(parts: Sequence[Reduced], order: Array) -> Reduced:
    factors, first = [], 0
    for core in parts:
        summary = as_factors(core.summary)
        factors.append(summary._replace(owners=summary.owners + first))
        first += len(core.log_constants)
    whole = linalg.concatenated(factors).take(order)
    constants = linalg.concatenated([(core.ratio, core.log_constants) for core in parts])
    is_plain = not any(isinstance(core.summary, Factors) for core in parts)
    return Reduced(
        whole.single if is_plain else whole, *jax.tree.map(lambda a: a[order], constants)
    )
