"""The stages from a model and its paths to `Statistics`."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..base.notes import Note
from ..base.progress import stage
from ..data.coordinates import require_every_coordinate
from ..data.paths import (
    Paths,
    is_weighted,
    require_paths,
    value_counts,
    with_limits,
)
from ..data.reading.columns import Request
from ..data.subsets import without_weight_zero
from ..marginal.euler import Sums, euler_sums
from ..marginal.factors import summarise
from ..marginal.model_likelihood import likelihood_of
from ..mixture import linalg
from ..mixture.linalg import Array
from ..mixture.mixture import Parts
from ..model.adjustment import covariates_in, with_adjustment
from ..model.dosing import after_first_doses, require_suitable_doses, with_start_before_doses
from ..model.joint_model import with_events
from ..model.measurement import check_values, for_values, require_suitable_sizes
from ..model.model import Model
from ..model.origins import with_origin
from ..model.regressors import covariates_of
from ..model.terms import Adjust
from .chunks import estimate_from_sample, is_large, sample_of, summarise_in_chunks
from .curves.adjusted_curve import learned_beside_covariates
from .dask_paths import Partitioned
from .euler_diffusion import estimate_diffusion
from .path_source import InMemory, PathSource
from .problem import make_problem, with_open_values
from .shared_parameters import Estimated, estimate, estimate_under
from .statistics import Statistics, model_and_paths, statistics_from


def with_data(model: Model, data: PathSource, origin: Any, joint: bool, adjust: Adjust) -> Model:
    """With those of its parts that had to wait for the paths."""
    if model.reference is None and not model.process.courses and model.parameters.open:
        require_every_coordinate(data.paths)
    model = with_start_before_doses(with_origin(model, data.paths, origin), data.paths)
    require_suitable_doses(model, data.paths)
    require_suitable_sizes(model, data.paths)
    if model.has_family:
        model = for_values(model, partial(distinct_values, model, data), data.paths)
    if joint and data.paths.events is not None:
        check_values(model, data.paths)
    model = with_adjustment(with_events(model, data.paths, joint), data.paths, adjust)
    return _centred_on_all(model, data) if adjust else model


def reduced(model: Model, data: PathSource) -> Statistics:
    """Learn any curve, estimate what is shared, and summarise each subject."""
    model = with_open_values(model, data.paths)
    if not model.process.is_learned:
        model = learned_beside_covariates(model, sample_of(model, data, for_curve=True), data.paths)
    estimate_shared, summarise_subjects = _stages(model, data)
    return summarise_subjects(estimate_shared(model.for_subjects(data.paths.subjects), data), data)


@stage("estimating")
def under_mixture(stats: Statistics, parts: Parts, free: Array) -> Statistics:
    """With all that is shared estimated again, together with a mixture that begins at `parts`."""
    model, paths = model_and_paths(stats)
    found = estimate_under(model, paths, parts, free)
    core = summarise(found.model, found.likelihood, found.mixtures)
    return statistics_from(found.model, paths, core, stats.warnings)


def under_model(stats: Statistics, model: Model, parts: Parts) -> Statistics:
    """Of large data, at other values of what is shared, for a mixture like `parts`."""
    data = InMemory(model_and_paths(stats)[1])
    sample = sample_of(model, data)
    likelihood = likelihood_of(model.for_subjects(sample.subjects), sample)
    core = summarise_in_chunks(Estimated(model, likelihood, [parts], []), data).core
    return statistics_from(model, data.paths, core, stats.warnings)


def source_of(paths: Any, model: Model, adjust: Adjust, asked: Request) -> PathSource:
    limits = model.limits
    if not hasattr(paths, "npartitions"):
        paths = after_first_doses(model.process, without_weight_zero(require_paths(paths)))
        return InMemory(with_limits(paths, limits))
    if "censored" in getattr(paths, "columns", ()):
        raise ValueError(
            "A Dask DataFrame cannot mark censored values. Drop its column 'censored' and give "
            "`limits`, or read it into memory with read_paths(censored='censored')."
        )
    covariates = model.covariates if adjust is None else covariates_in(adjust)
    asked = asked._replace(varying=tuple(dict.fromkeys([*covariates, *model.process.inputs])))
    needs_whole = bool(model.method != "euler" or covariates or asked.event)
    data = Partitioned(paths, needs_whole, asked)
    if not (needs_whole or data.reading.has_doses):
        return data
    if model.process.needs_doses:
        data.change(partial(after_first_doses, model.process))
    data.keep(limits)
    return data if is_large(data.lengths) else InMemory(data.paths)


def _covariate_totals(model: Model, paths: Paths) -> Array:
    return covariates_of(model, paths).sum(0)


def _centred_on_all(model: Model, data: PathSource) -> Model:
    """A covariate that changes has another mean over the points that were kept."""
    if not data.paths.core.ends_only or (varying := data.paths.varying) is None:
        return model
    totals = sum(part for _, part in data.each(partial(_covariate_totals, model)))
    terms = (
        term._replace(centre=term.centre + term.scale * float(mean) * (term.covariate in varying))
        for term, mean in zip(model.terms, totals / data.lengths.sum(), strict=True)
    )
    return replace(model, terms=tuple(terms))


def distinct_values(
    model: Model, data: PathSource, marker: int | None = None
) -> tuple[Array, Array]:
    parts = [
        part for _, part in data.each(partial(value_counts, limits=model.limits, marker=marker))
    ]
    values, counts = linalg.concatenated(parts)
    distinct, which = np.unique(values, return_inverse=True)
    return distinct, np.bincount(which, counts)


def _has_weighted_estimates(model: Model, paths: Paths) -> bool:
    return is_weighted(paths) and bool(model.parameters.open) and not model.per_subject


def _stages(model: Model, data: PathSource) -> tuple[Callable[..., Any], Callable[..., Statistics]]:
    """How to estimate, and how to summarise what that gives."""
    is_euler = model.method == "euler"
    is_plain = model.is_plain and not model.terms and not _has_weighted_estimates(model, data.paths)
    if is_euler and is_plain and not data.paths.coordinates:
        return _estimate_by_sums, _summarise_by_sums  # The paper's model needs no quadrature.
    if not is_euler and is_large(data.lengths):
        return estimate_from_sample, summarise_in_chunks
    return _estimate_from_all, _summarise_at_once


def _estimate_by_sums(model: Model, data: PathSource) -> tuple[Model, Sums, list[Note]]:
    reduce = data.reducer(model.process) or partial(euler_sums, model.process, data.paths)
    return estimate_diffusion(model, reduce)


def _summarise_by_sums(found: tuple[Model, Sums, list[Note]], data: PathSource) -> Statistics:
    (model, sums, notes), paths = found, data.paths
    sigma = model.diffusion(len(paths))[0]
    u, v = sums.u / sigma[:, None] ** 2, sums.v / sigma[:, None, None] ** 2
    core = Statistics(u, v, subjects=paths.subjects).core
    if paths.core.ends_only:  # They could not be found later.
        core = core._replace(log_constants=sums.log_constants(sigma))
    return statistics_from(model, paths, core, notes, (u, v))


def _estimate_from_all(model: Model, data: PathSource) -> Estimated:
    return estimate(make_problem(model, data.paths, data.reducer(model.process)))


def _summarise_at_once(found: Estimated, data: PathSource) -> Statistics:
    core = summarise(found.model, found.likelihood, found.mixtures)
    return statistics_from(found.model, data.paths, core, found.notes)
