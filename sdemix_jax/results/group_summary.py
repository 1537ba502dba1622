"""Groups as a table in natural units."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from ..data.paths import weights_of
from ..estimate.statistics import Statistics, model_and_paths
from ..mixture import linalg
from ..mixture.draws import Draws
from ..mixture.gaussian_factors import work
from ..mixture.linalg import Array
from ..model.course_values import course_values
from ..model.parameters import COEFFICIENT, START, Name
from ..model.processes.coupled import Coupled
from .group_reach import group_models
from .groups import Grouped, Grouping
from .stored_result import Result
from .trajectories import are_known, usual_times

_SHOWN = 5  # Times at which the course of a curve is given.


def natural(stats: Statistics) -> list[tuple[str, Callable[[Array], Array]]]:
    """For each effect, its name and its value without a logarithm."""
    model = stats.sde and stats.sde.core
    found: list[tuple[str, Callable[[Array], Array]]] = []
    for name in stats.names:
        bare = name.removeprefix("log_")
        is_coefficient = model and Name(COEFFICIENT, name) in model.parameters
        if bare != name and bare not in stats.names and not is_coefficient:
            found.append((bare, lambda value: np.exp(np.minimum(value, 700))))
        elif model and Name(START, name) in model.parameters:
            found.append(
                (name, model.scales[model.process.starts.index(Name(START, name))].expected_at)
            )
        else:
            found.append((name, np.asarray))
    return found


def _for_tracks(
    grouping: Grouping, grouped: Grouped, found: dict[str, Array]
) -> list[tuple[str, Array]]:
    """For a vector state: the diffusion coefficient, and each group's share of all steps."""
    stats = grouping.stats
    if (
        stats.paths is None
        or not stats.paths.coordinates
        or model_and_paths(stats)[0].process.is_curve
        or isinstance(model_and_paths(stats)[0].process, Coupled)
    ):
        return []
    few = grouped.thinned(int(np.clip(2_000_000 // work(stats.core.summary), 20, 300)))
    members = few.memberships_by_draw(stats.core.summary) * weights_of(stats.paths)[:, None]
    counts = stats.paths.lengths - 1
    sizes = members.sum(1) + 1e-9
    mean, square = counts @ members / sizes + 1e-9, counts**2 @ members / sizes
    errors = np.sqrt(np.maximum(square / mean**2 - 1, 0) / sizes)  # Of each log mean length.
    rows = np.arange(len(grouped.members)) % len(mean)
    chance = np.random.default_rng(0).standard_normal(grouped.shares().shape)
    steps = grouped.shares() * mean[rows] * np.exp(np.minimum(errors[rows], 2) * chance)
    extra = (
        [("D", found["sigma"] ** 2 / 2)] if "log_sigma" in model_and_paths(stats)[0].extras else []
    )
    return [*extra, ("step_share", steps / steps.sum(1, keepdims=True))]


def _course_values(
    result: Result, grouped: Grouped, typical: Float[Array, "S groups d"]
) -> tuple[list[tuple[str, Array]], Array]:
    """Each group's median course at a few times, or without levels its change since the first.

    Also which of them rest on data, for each group.
    """
    grouping, (model, paths) = result.grouping, model_and_paths(result.stats)
    usual = usual_times(model, paths)
    times = np.linspace(usual[0], usual[-1], _SHOWN)
    changes, (weights, means, covariances) = result.changes(len(grouped.members)), grouped.draws
    timed, count = np.isin(model.names, model.process.timing.words), grouped.members.shape[-1]
    timings, each = typical[..., timed], []
    for g in range(count if timed.any() else 1):  # Each group at its own typical timing.
        names, columns, outward, needs = course_values(model, paths, times, changes, timings[:, g])
        others = len(model.names) - len(model.process.shapes)
        shapes = np.pad(columns[:, None, :, 1:], [(0, 0)] * 3 + [(0, others)])
        centres = columns[:, None, :, 0] + linalg.matvec(shapes, means)
        moved = Draws(weights, centres, linalg.sandwich(shapes, covariances))
        each.append(outward(grouped._replace(draws=moved).medians()))
    medians = np.stack([each[g % len(each)][:, g] for g in range(count)], 1)
    known = are_known(group_models(grouping, count, model), paths, times)
    values = list(zip(names, np.moveaxis(medians, -1, 0), strict=True))
    return values, known[:, needs].all(-1)


def _derived(result: Result, medians: Float[Array, "S groups d"]) -> list[tuple[str, Array]]:
    """Such as a half-life, at each group's median effects."""
    if result.stats.sde is None:
        return []
    model, changes = result.stats.sde.core, result.changes(len(medians))
    p = model.values_at(medians, np.zeros((), int))
    if changes is not None:
        p |= model.parameters.shared.values(changes[:, None])
    return [(name, own + 0 * medians[..., 0]) for name, own in model.process.derived(p).items()]


def summary_table(result: Result, count: int, probabilities: Array) -> pd.DataFrame:
    grouped = (grouping := result.grouping).grouped(count)
    grouped = grouped._replace(draws=result.widened(grouped.draws))
    kept: Any = slice(None)
    medians, columns = grouped.medians(), [("share", grouped.shares())]
    effects = [
        (name, outward(medians[..., j]))
        for j, (name, outward) in enumerate(natural(grouping.stats))
    ]
    if (sde := grouping.stats.sde) and sde.core.process.is_curve:
        courses, known = _course_values(result, grouped, medians)
        others = effects[len(sde.core.process.shapes) :]
        effects = courses + others
        kept = np.pad(known, [(0, 0), (1, len(others))], constant_values=True).ravel()
    columns += effects + _derived(result, medians)
    columns += _for_tracks(grouping, grouped, dict(columns))
    names, values = zip(*columns, strict=True)
    cells = np.quantile(np.stack(values, -1), probabilities, axis=0).reshape(3, -1).T
    index = pd.MultiIndex.from_product([range(1, count + 1), names], names=["group", "quantity"])
    return pd.DataFrame(cells, index, ["estimate", "lower", "upper"])[kept]
