"""`statistics`: state the model, estimate what is shared, summarise each subject, and check."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from ..base.notes import Note, warn
from ..base.wording import counted, listing, picked
from ..checks.residual_tests import check_model
from ..estimation.curve_search import learn_curve
from ..estimation.euler_diffusion import estimate_diffusion
from ..estimation.problem import make_problem
from ..estimation.shared_parameters import Estimated, estimate
from ..filtering.euler import Sums, euler_sums
from ..paths.paths import Paths, require_paths
from ..sde.model import Model
from ..sde.origins import with_origin
from ..sde.sde import SDE
from ..sde.specification import USUAL_NOISE, specified_model
from .chunks import estimate_from_sample, is_large, sample_of, summarise_in_chunks
from .dask_paths import Partitioned
from .factors import summarise
from .path_source import InMemory, PathSource
from .statistics import Statistics, model_and_paths, statistics_from


def statistics(
    sde: SDE,
    paths: Any,
    method: str = "euler",
    noise: Any = USUAL_NOISE,
    *,
    checks: bool | None = None,
    random: Sequence[str] | str | None = None,
    stationary: bool = False,
    origin: Any = None,
) -> Statistics:
    """Reduce each path to U = Σ b (Δx − a Δt) / σ² and V = Σ b bᵀ Δt / σ².

    Shared parameters that `sde` leaves open are estimated first, and then treated as
    known. The result holds them in `.sde.parameters`.

    Args:
        paths: `Paths`, or a long Dask DataFrame, which is reduced where it lies.
        method: "euler" suits any SDE seen at short steps without error. "exact" suits any
            steps, for the linear SDEs, and "filter" for all others. A model that has no Euler
            sums takes whichever of those two it can.
        noise: the sd of measurement error (of log X for the ready-made positive SDEs), or
            "estimate". A general SDE or a curve has one for each coordinate of a vector state.
            Left out, it is 0; but for a curve, or with σ = 0, it is estimated.
        checks: whether to check the model against the residuals, and warn. By default up
            to a million points are looked at; True looks at all.
        random: what differs between subjects: any of the SDE's effects, "sigma" and "start".
            That is the order of the effects in a fit, where σ is named `log_sigma`. Effects left
            out are shared and estimated. None means `sde.names`.
        stationary: whether each path starts in its own equilibrium.
        origin: the time at which every path begins and `start` holds, even if it was first seen
            later; or "first", for each subject's own first time. None means "first", but for a
            curve the earliest time in the data. An estimated SDE keeps its own.
    """
    options = {"method": method, "noise": noise, "random": random, "stationary": stationary}
    stats = quiet_statistics(sde, paths, checks, origin=origin, **options)
    raised = paths.warnings if isinstance(paths, Paths) else ()
    warn(*(note for note in stats.warnings if note not in raised))
    return stats


def quiet_statistics(sde: SDE, paths: Any, checks: bool | None, **options: Any) -> Statistics:
    """`statistics`, with its warnings kept and not raised."""
    model = specified_model(sde, paths.coordinates if isinstance(paths, Paths) else (), **options)
    data = _source(paths, needs_whole=model.observation.method != "euler")
    model = with_origin(model, data.paths, options.get("origin"))
    if model.equation.curve and not model.equation.courses:
        model = learn_curve(model, sample_of(data, spread=True), data.paths).model
    estimate_shared, summarise_subjects = _stages(model, data)
    estimated = estimate_shared(model.for_subjects(data.paths.subjects), data)
    stats = summarise_subjects(estimated, data)
    return _checked(stats, data, checks)


def _source(paths: Any, needs_whole: bool) -> PathSource:
    if not hasattr(paths, "npartitions"):
        return InMemory(require_paths(paths))
    data = Partitioned(paths, needs_whole)
    if needs_whole and is_large(data.lengths):
        data.keep_tails()
    elif needs_whole:
        return InMemory(data.fetch(np.arange(len(data.lengths)), data.lengths.max()))
    return data


def _stages(model: Model, data: PathSource) -> tuple[Callable[..., Any], Callable[..., Statistics]]:
    """How to estimate, and how to summarise what that gives."""
    is_euler = model.observation.method == "euler"
    if is_euler and model.observation.random is None and not data.paths.coordinates:
        return _estimate_by_sums, _summarise_by_sums  # The paper's model needs no quadrature.
    if not is_euler and is_large(data.lengths):
        return estimate_from_sample, summarise_in_chunks
    return _estimate_from_all, _summarise_at_once


def _estimate_by_sums(model: Model, data: PathSource) -> tuple[Model, Sums, list[Note]]:
    reduce = data.reducer(model.equation) or partial(euler_sums, model.equation, data.paths)
    return estimate_diffusion(model, reduce)


def _summarise_by_sums(found: tuple[Model, Sums, list[Note]], data: PathSource) -> Statistics:
    (model, sums, notes), paths = found, data.paths
    sigma = model.estimates.diffusion(len(paths))[0]
    u, v = sums.u / sigma[:, None] ** 2, sums.v / sigma[:, None, None] ** 2
    core = Statistics(u, v, subjects=paths.subjects).core
    if paths.core.ends_only:  # They could not be found later.
        core = core._replace(log_constants=sums.log_constants(sigma))
    return statistics_from(model, paths, core, notes, (u, v))


def _estimate_from_all(model: Model, data: PathSource) -> Estimated:
    return estimate(make_problem(model, data.paths, data.reducer(model.equation)))


def _summarise_at_once(found: Estimated, data: PathSource) -> Statistics:
    core = summarise(found.model, found.likelihood, found.mixtures)
    return statistics_from(found.model, data.paths, core, found.notes)


def _checked(stats: Statistics, data: PathSource, checks: bool | None) -> Statistics:
    """With all warnings, from reading the paths to checking the model."""
    model, paths = model_and_paths(stats)
    notes = [*paths.warnings, *stats.warnings]
    if not model.models_start and (who := picked(paths.subjects, data.lengths == 1)):
        problem = (
            f"A single point says nothing about the effects. {counted(len(who), 'such subject')} "
            f"({listing(who)}) will get the population's estimates."
        )
        notes.append(Note("single points", problem, subjects=who))
    if checks is not False:
        seen, index = data.sample()
        evidence = stats.core.evidence.take(index)
        notes += check_model(model.for_subjects(seen.subjects), seen, evidence, bool(checks))
    return statistics_from(model, paths, stats.core, notes, (stats.u, stats.v))
