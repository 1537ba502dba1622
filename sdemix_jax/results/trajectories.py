"""Each group's typical path, and the band that holds its members."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int
from scipy import special

from ..base.notes import warn
from ..base.progress import stage
from ..data.paths import Paths, first_times_of, last_times_of, weights_of
from ..data.subsets import take
from ..estimate.statistics import model_and_paths
from ..mixture.draws import Draws
from ..mixture.linalg import Array
from ..model.dosing import begin_times, is_driven, origins_of, schedule_of, usual_subject
from ..model.extrapolation import WIDENED, extrapolation_notes, known_times
from ..model.first_values import starts_like
from ..model.model import Model
from ..model.parameters import Name, Values, effect
from ..model.regressors import (
    Given,
    first_covariates,
    given_covariates,
    individual_values,
)
from ..model.scales import Scale, by_marker
from ..model.simulation.drawing import Drawn, draw_paths
from .group_reach import group_models
from .groups import Grouped
from .prediction import from_population, with_coordinates
from .stored_result import Result
from .time_grids import as_times
from .variants import interleaved, population_variants, share_of

_TIMES = 41


def usual_times(model: Model, paths: Paths) -> Array:
    """Over the bulk of the data: on the common clock, or else from the median first time."""
    firsts, lasts = begin_times(model, paths), last_times_of(paths)
    if model.origin is None:
        begin = np.median(firsts)
        span = np.quantile((lasts - firsts)[lasts > firsts], 0.9)
    else:
        begin, span = firsts.min(), np.quantile(lasts, 0.95) - firsts.min()
    turns, least = span / model.process.period, _TIMES * (1 + 4 * is_driven(model.process, paths))
    return begin + np.linspace(0, span, int(np.clip(16 * turns, least, 400)))


def setting_out(paths: Paths, grid: Array) -> Float[Array, " 1"]:
    """The first time of the members that are drawn."""
    return np.array([min(np.median(first_times_of(paths)), grid[0])])


def are_known(models: list[Model], paths: Paths, grid: Array) -> Bool[Array, "groups times"]:
    """Where each group's trajectory rests on data."""
    ends = (known_times(model, setting_out(paths, grid)) for model in models)
    known = np.array([(begin <= grid) & (grid <= end) for begin, end in ends])
    return known | ~known.any(1, keepdims=True)  # A group between two of the times keeps all.


def _smooth_quantiles(values: Float[Array, "times size m"], probabilities: Array) -> Array:
    """Weighted means of the sorted values (Harrell and Davis 1982), along a new last axis."""
    size, p = values.shape[1], probabilities[:, None]
    weights = np.diff(
        special.betainc((size + 1) * p, (size + 1) * (1 - p), np.linspace(0, 1, size + 1))
    )
    weights[weights < 1e-4 * weights.max(1, keepdims=True)] = 0  # A wild draw must not count.
    return np.tensordot(np.sort(values, 1), weights / weights.sum(1, keepdims=True), (1, 1))


def typical_timings(grouped: Grouped, model: Model) -> list[dict[Name, float]]:
    """Each group's medians."""
    words = model.process.timing.words
    medians = (
        np.median(grouped.thinned(200).medians(), 0)
        if words
        else np.zeros((grouped.members.shape[-1], 0))
    )
    return [{effect(word): row[model.names.index(word)] for word in words} for row in medians]


def member_quantiles(
    rng: np.random.Generator,
    result: Result,
    models: list[Model],
    grid: Array,
    probabilities: Array,
    size: int,
    given: Given,
    timings: Sequence[Values] = (),
) -> Float[Array, "groups times m quantiles"]:
    """Of new members of each group, by its own of `group_models`: their values, with no limits, or
    the means of those with no noise. Given `timings`, all of a group's members have the same."""
    grouping, count, bands = result.grouping, len(models), []
    paths, grouped = model_and_paths(result.stats)[1], grouping.grouped(count)
    first = setting_out(paths, grid)
    for g, members in enumerate(grouping.memberships(count).T * weights_of(paths)):
        draws = grouped.draws._replace(weights=grouped.within()[..., g])
        variants = population_variants(result, draws, models[g])
        # Members lend what θ does not hold: a first value, and perhaps their own σ.
        shape = len(variants), 1, share_of(size, len(variants))
        lenders = rng.choice(len(paths), shape, p=members / members.sum())
        parts, held = [], timings[g] if timings else None
        for (model, own), lent in zip(variants, lenders, strict=True):
            model = model.without_event()  # These are the courses of all who set out.
            (drawn,) = new_members(rng, model, own, paths, lent, first, grid, given, held)
            parts.append(by_marker(Scale.with_first_errors, model.scales, *drawn[:3]))
        bands.append(_smooth_quantiles(interleaved(parts, size), probabilities))
    return models[0].process.as_shown(np.array(bands))


def new_members(
    rng: np.random.Generator,
    model: Model,
    draws: Draws,
    paths: Paths,
    lenders: Int[Array, "cohorts size"],
    firsts: Float[Array, " cohorts"],
    grid: Array,
    given: Given,
    held: Values | None = None,
) -> list[Drawn]:
    """Each cohort is first seen at its own time, and waits there for the grid to reach it."""
    theta = from_population(rng, draws, lenders.size).reshape(*lenders.shape, -1)
    p = individual_values(model, theta, lenders, first_covariates(model, None, given)) | dict(
        held or {}
    )
    starts = starts_like(rng, model, p, paths, lenders, firsts)
    begins, usual = model.start_times(firsts), None
    if is_driven(model.process, paths):
        usual = take(usual_subject(model, paths), [0] * len(firsts))
        begins = origins_of(model, usual, firsts)
    grids = [
        np.r_[begin, np.maximum(grid, first)] for begin, first in zip(begins, firsts, strict=True)
    ]
    schedule = None if usual is None else schedule_of(model, usual, given, grids, begins)
    model = model.with_limits(None)
    return draw_paths(rng, model, grids, firsts, starts, p, None, given, schedule=schedule)


@stage("simulating trajectories")
def trajectory_table(
    rng: np.random.Generator,
    result: Result,
    count: int,
    model: Model,
    times: Any,
    probabilities: Array,
    size: int,
    covariates: Mapping[str, Any] | None,
) -> pd.DataFrame:
    paths = model_and_paths(result.stats)[1]
    grid = usual_times(model, paths) if times is None else as_times(paths, times)
    earliest, first = model.start_times(begin_times(model, paths)).min(), setting_out(paths, grid)
    if grid[0] < earliest:
        raise ValueError(
            f"`times` begins at {grid[0]:g}, before any path does. Begin at {earliest:g} or later."
        )
    models = group_models(result.grouping, count, model)
    if times is not None:
        notes = (extrapolation_notes(m, paths, first, grid[0], grid[-1], WIDENED) for m in models)
        warn(*dict.fromkeys(itertools.chain(*notes)))
    given = given_covariates(model, covariates, len(grid))
    bands = member_quantiles(rng, result, models, grid, probabilities, size, given)
    if any(timings := typical_timings(result.grouping.grouped(count), model)):
        # The median over all shifts would flatten a peak that every member has.
        typical = member_quantiles(
            rng, result, models, grid, probabilities[:1], size, given, timings
        )
        both = np.concatenate([typical, bands[..., 1:]], -1)
        bands = np.stack([typical[..., 0], both.min(-1), both.max(-1)], -1)
    index = pd.MultiIndex.from_product([range(1, count + 1), grid], names=["group", "time"])
    index = with_coordinates(index, paths.coordinates)
    table = pd.DataFrame(bands.reshape(len(index), -1), index, ["estimate", "lower", "upper"])
    if times is not None:
        return table
    return table[are_known(models, paths, grid).repeat(len(paths.coordinates) or 1)]
