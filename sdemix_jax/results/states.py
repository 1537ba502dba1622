"""The table of `states`: where each subject's state was, given its whole path."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from ..base.progress import stage
from ..data.paths import Paths, beginnings, first_times_of, owners_of
from ..data.subsets import take, with_points
from ..estimate.statistics import Statistics, model_and_paths
from ..marginal.model_likelihood import likelihood_of
from ..mixture.linalg import Array
from ..model.dosing import begin_times, schedule_of
from ..model.model import Model
from ..model.parameters import Values
from ..model.regressors import first_covariates, individual_values, own_offsets_of
from ..model.scales import Scale, by_marker
from ..model.simulation.drawing import added_by_schedule
from .prediction import own_effects, standing_for
from .stored_result import Result
from .time_grids import as_times
from .variants import share_of, subject_variants

_DRAWS = 1200
_FILTERED = 120  # Draws of the effects that get a pass of the smoother, where paths wander.
_TOGETHER = 2**17  # Rows of those passes.


def _with_times(
    model: Model, paths: Paths, grids: list[Array]
) -> tuple[Paths, Int[Array, " asked"]]:
    """With a point that has no value at each new time; and where the grids lie among all points."""
    if not model.start.is_modelled:  # A filter begins just after the first values.
        grids = [
            np.maximum(g, np.nextafter(t[0], np.inf))
            for g, t in zip(grids, paths.times, strict=True)
        ]
    times = list(map(np.union1d, paths.times, grids))
    kept = [
        np.searchsorted(t, new, "right").clip(1) - 1
        for t, new in zip(paths.times, times, strict=True)
    ]
    found = replace(with_points(paths, kept), times=tuple(times), events=None)
    for old, new, values in zip(paths.times, times, found.values, strict=True):
        values[~np.isin(new, old)] = np.nan
    return found, np.concatenate(
        list(map(np.add, beginnings(found), map(np.searchsorted, times, grids)))
    )


def _undriven(
    model: Model, paths: Paths, theta: Array, asked: Array
) -> Float[Array, "2 asked size k"]:
    """The means and variances that the filter knows of, on the scale of `Process.inward`."""
    (n, size, _), likelihood = theta.shape, likelihood_of(model, paths)
    parameters, owners = likelihood.parameters_at(theta), owners_of(paths)[asked]
    each = likelihood.gaussian_near(parameters).take(np.arange(n).repeat(size))
    later, parts = np.cumsum(paths.lengths)[owners] - 1 - asked, []
    for block in each.blocks:
        found, _, lengths = block.smoothed(*each.values(parameters.reshape(n * size, 1, -1)))
        lasts = np.cumsum(lengths).reshape(n, size)[owners] - 1
        parts.append(found[..., lasts - block.process.markers * later[:, None]])
    return np.moveaxis(np.concatenate(parts, 1), 1, -1)


def _added(model: Model, paths: Paths, p: Values, size: int) -> Float[Array, "N size k"]:
    """By any curve, covariates, doses and inputs."""
    process, times, owners = model.process, np.concatenate(paths.times), owners_of(paths)
    own = {name: np.broadcast_to(a, (len(paths), size))[owners] for name, a in p.items()}
    firsts, added = first_times_of(paths), np.zeros((len(times), size, process.size))
    zeros = model.clock_zeros(firsts)[owners]
    now, then = (process.course(own, (t - zeros)[:, None]) for t in (times, firsts[owners]))
    moves = now - model.start.held_by_first_value(then) + own_offsets_of(model, paths, p)
    added[..., process.marker_places] = moves
    if process.is_linear and (schedule := schedule_of(model, paths)):
        added += added_by_schedule(process, p, schedule, paths.lengths, times, markers_only=False)
    return added


def _draws(
    rng: np.random.Generator, model: Model, paths: Paths, theta: Array, asked: Array, each: int
) -> Float[Array, "asked draws k"]:
    """So many for each draw of the effects."""
    process, index = model.process, np.arange(len(paths))[:, None]
    model = replace(model.without_event(), method=process.method_for_any_steps)
    p = individual_values(model, theta, index, first_covariates(model, paths))
    with np.errstate(all="ignore"):
        means, variances = _undriven(model, paths, theta, asked)
        means = (means + _added(model, paths, p, theta.shape[1])[asked]).repeat(each, 1)
        found = process.outward(
            rng.normal(means, np.sqrt(np.nan_to_num(variances)).repeat(each, 1))
        )
    found[..., process.marker_places] = by_marker(
        Scale.expected, model.scales, found[..., process.marker_places]
    )
    return found


def _names(model: Model, paths: Paths) -> list[str]:
    blocks, names = list(model.process.blocks_with_markers()), []
    for block, markers in blocks:
        own = [(paths.coordinates or paths.core.labels[1:])[c] for c in markers]
        names += own + [
            f"{word}_{own[0]}" if len(blocks) > 1 else word for word in block.hidden_names
        ]
    return names


def _grids(model: Model, paths: Paths, times: Any) -> list[Array]:
    if times is None:
        return list(paths.times)
    grid, begins = as_times(paths, times), begin_times(model, paths)
    if grid[0] < begins.max():
        raise ValueError(
            f"`times` begins at {grid[0]:g}, before the path of subject "
            f"{paths.subjects[begins.argmax()]!r} does, at {begins.max():g}. Give later times."
        )
    return [grid] * len(paths)


@stage("smoothing the states")
def state_table(
    rng: np.random.Generator,
    result: Result,
    stats: Statistics,
    model: Model,
    index: Array,
    times: Any,
    probabilities: Array,
) -> pd.DataFrame:
    paths, variants = take(model_and_paths(stats)[1], index), subject_variants(result, stats, model)
    if paths.core.ends_only:
        raise ValueError("This fit holds no whole paths. Give the subjects as Paths in memory.")
    grids, cells = _grids(model, paths, times), []
    size = share_of(_DRAWS if model.is_at_rest else _FILTERED, len(variants))
    rows, each = paths.lengths.sum() + sum(map(len, grids)), share_of(_DRAWS, size * len(variants))
    for some in np.array_split(
        np.arange(len(index)), min(len(index), 1 + rows * size // _TOGETHER)
    ):
        part, asked = _with_times(model, take(paths, some), [grids[i] for i in some])
        summary, draws = stats.core.summary.take(whose := index[some]), []
        effects = own_effects(rng, result.draws, summary, size * len(variants))
        for j, (own, moves) in enumerate(variants):
            theta = effects[:, j :: len(variants)] + moves[whose, None]
            draws.append(_draws(rng, standing_for(own, part, whose), part, theta, asked, each))
        found = np.concatenate(draws, 1)
        quantile = np.nanquantile if np.isnan(found).any() else np.quantile  # A filter may diverge.
        cells.append(quantile(found, probabilities, axis=1).reshape(len(probabilities), -1).T)
    names, who = _names(model, paths), pd.Index(paths.subjects).repeat(list(map(len, grids)))
    levels = (
        who.repeat(len(names)),
        np.concatenate(grids).repeat(len(names)),
        np.tile(names, len(who)),
    )
    labels = pd.MultiIndex.from_arrays(levels, names=["subject", "time", "state"])
    return pd.DataFrame(
        model.process.as_shown(np.vstack(cells)), labels, ["estimate", "lower", "upper"]
    )
