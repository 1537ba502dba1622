"""Groups in the user's terms: a table in natural units, words, and typical paths."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..base.wording import joined
from ..mixture.gaussian_factors import work
from ..mixture.linalg import Array
from ..paths.paths import Paths, first_values_of
from ..sde.drawing import run_forward
from ..sde.first_values import draw_starts
from ..sde.model import Model
from ..summaries.statistics import Statistics, origin
from .groups import Grouped, Grouping
from .prediction import by_row, from_population, with_coordinates
from .time_grids import as_times

_TIMES = 41


def natural(stats: Statistics) -> list[tuple[str, Callable[[Array], Array]]]:
    """For each effect, its name and its value without a logarithm."""
    model = stats.sde and stats.sde.core
    found: list[tuple[str, Callable[[Array], Array]]] = []
    for name in stats.names:
        bare = name.removeprefix("log_")
        if bare != name and bare not in stats.names:
            found.append((bare, lambda value: np.exp(np.minimum(value, 700))))
        elif model and name in model.equation.starts and name in model.extras:
            found.append((name, model.equation.outward))
        else:
            found.append((name, np.asarray))
    return found


def _for_tracks(
    grouping: Grouping, grouped: Grouped, found: dict[str, Array]
) -> list[tuple[str, Array]]:
    """For a vector state: the diffusion coefficient, and each group's share of all steps."""
    stats = grouping.stats
    if stats.paths is None or not stats.paths.coordinates:
        return []
    few = grouped.thinned(int(np.clip(2_000_000 // work(stats.core.summary), 20, 300)))
    members = few.memberships_by_draw(stats.core.summary)
    counts = stats.paths.lengths - 1
    sizes = members.sum(1) + 1e-9
    mean, square = counts @ members / sizes + 1e-9, counts**2 @ members / sizes
    errors = np.sqrt(np.maximum(square / mean**2 - 1, 0) / sizes)  # Of each log mean length.
    rows = np.arange(len(grouped.members)) % len(mean)
    chance = np.random.default_rng(0).standard_normal(grouped.shares().shape)
    steps = grouped.shares() * mean[rows] * np.exp(np.minimum(errors[rows], 2) * chance)
    extra = [("D", found["sigma"] ** 2 / 2)] if "log_sigma" in origin(stats)[0].extras else []
    return [*extra, ("step_share", steps / steps.sum(1, keepdims=True))]


def summary_table(grouping: Grouping, count: int, probabilities: Array) -> pd.DataFrame:
    grouped = grouping.grouped(count)
    medians, columns = grouped.medians(), [("share", grouped.shares())]
    columns += [
        (name, outward(medians[..., j]))
        for j, (name, outward) in enumerate(natural(grouping.stats))
    ]
    columns += _for_tracks(grouping, grouped, dict(columns))
    names, values = zip(*columns, strict=True)
    cells = np.quantile(np.stack(values, -1), probabilities, axis=0).reshape(3, -1).T
    index = pd.MultiIndex.from_product([range(1, count + 1), names], names=["group", "quantity"])
    return pd.DataFrame(cells, index, ["estimate", "lower", "upper"])


def time_unit(paths: Paths) -> str:
    label = paths.core.labels[0]
    return (
        label.split()[0].removesuffix("s")
        if label.startswith(("days", "steps"))
        else f"unit of {label!r}"
    )


def in_words(stats: Statistics, typical: pd.Series) -> str:
    """What a group's members do, from its column of estimates: 'start near 3 and drift by…'."""
    words, unit = dict[str, str](), ""
    if stats.sde is not None:
        model, paths = origin(stats)
        words, unit = dict(model.equation.words), time_unit(paths)
        if model.random_start:
            places = [
                f" in {name}".replace("{", "{{").replace("}", "}}") for name in paths.coordinates
            ]
            words |= {
                name: "start near {value}" + place
                for name, place in zip(model.equation.starts, places or [""], strict=True)
            }
        if "log_sigma" in model.extras:
            words["sigma"] = "wander with σ = {value}"
            if paths.coordinates:
                words["sigma"] += f" (D = σ²/2 = {typical['D']:.3g})"
    names = sorted(
        (name for name, _ in natural(stats)),
        key=lambda name: (not name.startswith("start"), name == "sigma"),
    )
    return joined([_phrase(words, name, typical[name], unit) for name in names])


def _phrase(words: Mapping[str, str], name: str, value: float, unit: str) -> str:
    if value < 0 and f"-{name}" in words:
        name, value = f"-{name}", -value
    return words.get(name, "have {name} {value}").format(name=name, value=f"{value:.3g}", unit=unit)


def in_common(stats: Statistics) -> list[str]:
    """What all subjects do alike, if any effect of a scalar SDE is shared."""
    if stats.sde is None or not stats.sde.core.estimates.shared or origin(stats)[1].coordinates:
        return []
    (model, paths), phrases = origin(stats), []
    for name, value in model.estimates.shared.items():
        bare = name.removeprefix("log_")
        size = np.exp(value or 0.0) if bare != name else value or 0.0
        phrases.append(_phrase(model.equation.words, bare, size, time_unit(paths)))
    return [f"All of them {joined(phrases)}."]


def typical_paths(
    rng: np.random.Generator,
    grouping: Grouping,
    count: int,
    model: Model,
    times: Any,
    probabilities: Array,
    size: int,
) -> pd.DataFrame:
    """New members of each group, all setting out at the subjects' median first time."""
    paths, grouped = origin(grouping.stats)[1], grouping.grouped(count)
    firsts, lasts = np.array([(t[0], t[-1]) for t in paths.times]).T
    begin = np.median(firsts)
    if times is None:
        grid = begin + np.linspace(0, np.quantile((lasts - firsts)[lasts > firsts], 0.9), _TIMES)
    elif (grid := as_times(paths, times))[0] < firsts.min():
        raise ValueError(
            f"`times` begins at {grid[0]:g}, before any path does. Begin at {firsts.min():g} or "
            "later."
        )
    values, within = first_values_of(paths), grouped.within()
    bands = []
    for g, members in enumerate(grouping.memberships(count).T):
        # Members lend what θ does not hold: a first value, and perhaps their own σ.
        lenders = rng.choice(len(paths), (1, size), p=members / members.sum())
        theta = from_population(rng, grouped.draws._replace(weights=within[..., g]), size)
        own = model.expand(theta[None], lenders)
        starts = draw_starts(rng, model, own, values[lenders])
        drawn = run_forward(rng, model, [np.r_[min(begin, grid[0]), grid]], starts, *own[:3])[0]
        bands.append(np.quantile(by_row(drawn), probabilities, axis=1).T)
    index = pd.MultiIndex.from_product([range(1, count + 1), grid], names=["group", "time"])
    return pd.DataFrame(
        np.concatenate(bands),
        with_coordinates(index, paths.coordinates),
        ["estimate", "lower", "upper"],
    )
