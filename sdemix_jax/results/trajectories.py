"""Each group's typical path, and the band that holds its members."""

import itertools
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from ..base.notes import warn
from ..mixture.linalg import Array
from ..paths.paths import Paths, first_times_of, first_values_of, last_times_of
from ..sde.drawing import run_forward
from ..sde.extrapolation import WIDENED, extrapolation_notes, known_times
from ..sde.first_values import draw_starts
from ..sde.model import Model
from ..summaries.statistics import model_and_paths
from .group_reach import group_models
from .groups import Grouping
from .prediction import from_population, with_coordinates
from .time_grids import as_times

_TIMES = 41


def usual_times(model: Model, paths: Paths) -> Array:
    """Over the bulk of the data: on the common clock, or else from the median first time."""
    firsts, lasts = first_times_of(paths), last_times_of(paths)
    basis = model.equation.courses and model.equation.courses.basis
    if model.observation.origin is None:
        begin = np.median(firsts)
        span = np.quantile((lasts - firsts)[lasts > firsts], 0.9)
    else:
        begin, span = firsts.min(), np.quantile(lasts, 0.95) - firsts.min()
    turns = span / basis.period if basis and basis.period else 0
    return begin + np.linspace(0, span, int(np.clip(16 * turns, _TIMES, 400)))


def setting_out(paths: Paths, grid: Array) -> Float[Array, " 1"]:
    """The first time of the members that are drawn."""
    return np.array([min(np.median(first_times_of(paths)), grid[0])])


def are_known(models: list[Model], paths: Paths, grid: Array) -> Bool[Array, "groups times"]:
    """Where each group's trajectory rests on data."""
    ends = (known_times(model, setting_out(paths, grid)) for model in models)
    known = np.array([(begin <= grid) & (grid <= end) for begin, end in ends])
    return known | ~known.any(1, keepdims=True)  # A group between two of the times keeps all.


def member_quantiles(
    rng: np.random.Generator,
    grouping: Grouping,
    models: list[Model],
    grid: Array,
    probabilities: Array,
    size: int,
) -> Float[Array, "groups times *m quantiles"]:
    """Of new members of each group, by its own of `group_models`: their values, with no limits, or
    the means of discrete ones."""
    count = len(models)
    paths, grouped = model_and_paths(grouping.stats)[1], grouping.grouped(count)
    values, within, first = first_values_of(paths), grouped.within(), setting_out(paths, grid)
    bands, whole = [], np.r_[models[0].start_times(first), grid]
    for g, (model, members) in enumerate(zip(models, grouping.memberships(count).T, strict=True)):
        # Members lend what θ does not hold: a first value, and perhaps their own σ.
        lenders = rng.choice(len(paths), (1, size), p=members / members.sum())
        theta = from_population(rng, grouped.draws._replace(weights=within[..., g]), size)
        own = model.expand(theta[None], lenders)
        starts = draw_starts(rng, model, own, values[lenders])
        if model.equation.courses and model.observation.origin is not None and own.start is None:
            starts = _traced_back(model, first_times_of(paths)[lenders], first, starts, own.effects)
        drawn = run_forward(rng, model.observed(limits=None), [whole], first, starts, own)[0]
        shown = model.expected(drawn.states) if model.family.is_discrete else drawn.values
        bands.append(np.moveaxis(np.quantile(shown, probabilities, axis=1), 0, -1))
    return np.array(bands)


def _traced_back(model: Model, seen: Array, wanted: Array, values: Array, effects: Array) -> Array:
    """Values that were seen at other times, moved along their courses."""
    equation, origin = model.equation, model.observation.origin
    assert equation.courses is not None
    there, here = (equation.courses.at(times - origin, effects) for times in (seen, wanted))
    return equation.outward(equation.inward(values) + (here - there).reshape(values.shape))


def trajectory_table(
    rng: np.random.Generator,
    grouping: Grouping,
    count: int,
    model: Model,
    times: Any,
    probabilities: Array,
    size: int,
) -> pd.DataFrame:
    paths = model_and_paths(grouping.stats)[1]
    grid = usual_times(model, paths) if times is None else as_times(paths, times)
    earliest, first = model.start_times(first_times_of(paths)).min(), setting_out(paths, grid)
    if grid[0] < earliest:
        raise ValueError(
            f"`times` begins at {grid[0]:g}, before any path does. Begin at {earliest:g} or later."
        )
    models = group_models(grouping, count, model)
    if times is not None:
        notes = (extrapolation_notes(m, paths, first, grid[0], grid[-1], WIDENED) for m in models)
        warn(*dict.fromkeys(itertools.chain(*notes)))
    bands = member_quantiles(rng, grouping, models, grid, probabilities, size)
    index = pd.MultiIndex.from_product([range(1, count + 1), grid], names=["group", "time"])
    index = with_coordinates(index, paths.coordinates)
    table = pd.DataFrame(bands.reshape(len(index), -1), index, ["estimate", "lower", "upper"])
    if times is not None:
        return table
    return table[are_known(models, paths, grid).repeat(len(paths.coordinates) or 1)]
