"""What each group does, in words, as read from its trajectory; and what tells the groups apart."""

import itertools
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from ..base.notes import unannounced
from ..base.wording import joined, picked, rounded
from ..data.coordinates import are_tracks
from ..data.paths import Paths
from ..estimate.statistics import Statistics, model_and_paths
from ..mixture import linalg
from ..mixture.linalg import Array
from ..model.dosing import is_driven
from ..model.model import Model
from ..model.parameters import Name, effect
from ..model.processes.timing import PACE, SHIFT
from ..model.time_names import TimeNames, is_aligned, time_unit
from ..results.group_reach import group_models
from ..results.group_summary import natural
from ..results.groups import Grouping, collapsed
from ..results.stored_result import Result
from ..results.trajectories import are_known, member_quantiles, typical_timings, usual_times
from ..selection.explanation import parts_in_words
from .traits import traits

_DRAWS = 2000
# A move is told if it is this share of the path's range, and of its members' sd.
_OF_RANGE, _OF_SPREAD = 0.15, 0.4
# Bounds on the share of a move that may lie in a level stretch beside it; between them, 0.7 sds.
_NEARLY = (0.02, 0.1)
_LEVEL_FOR = 0.25  # The share of all times from which a level stretch is told.
_UNEVEN = 0.12  # The share of all times by which a lone move's midpoint must be early or late.
_MOST_MOVES = 4
_TELLING = 2.0  # In sds: a gap at which one marker alone places most subjects.
_OTHER_PACE = 0.15  # A log ratio that is told.
_PARALLEL = 0.3  # Courses whose gap varies by less than this share of itself differ in level.


def _turns(path: Array, least: float) -> list[int]:
    """Where the path begins, turns by `least` or more, and ends. Empty if it never moves so far."""
    turns, direction, extreme = [0], 0.0, 0
    for j in range(1, len(path)):
        if not direction:
            if abs(path[j] - path[0]) >= least:
                direction, extreme = np.sign(path[j] - path[0]), j
        elif direction * (path[j] - path[extreme]) > 0:
            extreme = j
        elif direction * (path[extreme] - path[j]) >= least:
            turns.append(extreme)
            direction, extreme = -direction, j
    return [*turns, len(path) - 1] if direction else []


def course_in_words(
    times: Array, path: Array, spread: Array, when: TimeNames, logarithmic: bool = False
) -> str:
    """'fall from 30 to 12 by week 4, then rise to 28 by week 8'. `spread` is the members' sd.

    Moves are judged on the scale of the values, which is what a plot of them shows.
    """
    least = max(_OF_RANGE * np.ptp(path), _OF_SPREAD * float(np.median(spread)), 1e-300)

    def value(x: float) -> str:
        scale = max(float(np.ptp(path)), 3 * float(np.median(spread)))
        return rounded(x, min(scale, 3 * x) if logarithmic else scale)

    if not (turns := _turns(path, least)):
        return f"stay near {value(np.median(path))}"
    if len(turns) > 1 + _MOST_MOVES:
        low, high = np.quantile(path[turns[1:-1]], [0.1, 0.9])
        top = turns[1] if path[turns[1]] > path[turns[2]] else turns[2]
        return (
            f"swing between about {value(low)} and {value(high)}, with a first peak "
            f"{when.at(times[top])}"
        )
    phrases, long = [], _LEVEL_FOR * np.ptp(times)
    for begin, end in itertools.pairwise(turns):
        done = (path[begin : end + 1] - path[begin]) / (path[end] - path[begin])
        nearly = np.clip(0.7 * np.median(spread) / abs(path[end] - path[begin]), *_NEARLY)
        near = done
        if logarithmic and path.max() > 20 * path.min() > 0:  # A decay is not over where it is low.
            near = np.log(path[begin : end + 1] / path[begin]) / np.log(path[end] / path[begin])
        leaves = begin + np.flatnonzero(near < nearly)[-1]
        arrives = begin + np.flatnonzero(near > 1 - nearly)[0]
        if begin == 0 and times[leaves] - times[0] >= long:
            phrases.append(f"stay near {value(path[0])} {when.until(times[leaves])}")
        rests = times[end] - times[arrives] >= long and end == len(path) - 1
        verb = "rise" if path[end] > path[begin] else "fall"
        source = "" if phrases else f" from {value(path[begin])}"
        deadline = when.by(times[arrives if rests else end])
        phrases.append(f"{verb}{source} to {value(path[end])} {deadline}")
        half = np.interp(0.5, np.maximum.accumulate(done), times[begin : end + 1])
        if (
            len(phrases) == 1
            and len(turns) == 2
            and not rests
            and abs(half - (times[0] + times[-1]) / 2) > _UNEVEN * np.ptp(times)
        ):
            phrases[-1] += f", half of it {when.by(half)}"
        phrases += ["stay there"] * bool(rests)
    return ", then ".join(phrases)


class Descriptions(NamedTuple):
    each: list[str]  # What a group's members typically do.
    contrast: list[str]  # A sentence on how the groups differ, if there are several.


def _by_effects(stats: Statistics, typical: pd.Series) -> str:
    return "have " + joined([f"{name} {typical[name]:.3g}" for name, _ in natural(stats)])


def _unseen(stats: Statistics, typical: pd.Series) -> list[str]:
    """What differs between subjects, and does not show in a typical path."""
    (model, paths), phrases = model_and_paths(stats), []
    rate = (model.process.rate_effect or "").removeprefix("log_")
    if rate in typical and model.stationary:
        phrases.append(f"return there at the rate {typical[rate]:.3g} per {time_unit(paths)}")
    if "log_sigma" in model.extras:
        coefficient = f" (D = sigma²/2 = {typical['D']:.3g})" if "D" in typical else ""
        phrases.append(f"wander with sigma = {typical['sigma']:.3g}{coefficient}")
    if "log_noise" in model.extras:
        size = typical["noise"]
        shown = f"{size:.3g}" + " on the log scale" * model.scales[0].noise_multiplies
        phrases.append(f"are measured with noise of {shown}")
    return phrases


def _telling_effects(grouping: Grouping) -> list[str]:
    """Those in which the groups lie at least half as many sds apart as in any."""
    weights, means, covariances = (
        np.median(a, 0) for a in collapsed(grouping.grouped(grouping.count))
    )
    gaps = np.ptp(means, axis=0) / np.sqrt(weights @ linalg.diagonal(covariances) + 1e-300)
    return [grouping.stats.names[j] for j in np.argsort(-gaps) if gaps[j] >= gaps.max() / 2]


def _telling_markers(names: tuple[str, ...], gaps: Float[Array, " m"]) -> str:
    """From the widest gap in each, in its members' sds."""
    clear, faint = (
        list(map(repr, picked(names, own))) for own in (gaps >= _TELLING, gaps < _TELLING)
    )
    if not clear:
        return "No one marker parts them clearly."
    others = f", and little in {joined(faint)}" if faint else ""
    return f"They differ clearly in {joined(clear)}{others}."


def _contrast(
    grouping: Grouping,
    times: Array,
    paths: Float[Array, "groups times m"],
    spreads: Float[Array, "groups times m"],
    when: TimeNames,
) -> str:
    model, data = model_and_paths(grouping.stats)
    telling, gaps = _telling_effects(grouping), np.ptp(paths, axis=0) / (spreads.mean(0) + 1e-300)
    for c in np.flatnonzero(
        [each.takes_logarithms for each in model.scales] * bool(data.coordinates)
    ):
        medians = np.maximum(paths[..., c], 1e-300)  # Markers are compared on their own scales.
        gaps[:, c] = np.ptp(np.log(medians), axis=0) / np.arcsinh(spreads[..., c] / medians).mean(0)
    j, c = np.unravel_index(gaps.argmax(), gaps.shape)
    parts = parts_in_words(model, [name for name in telling if name not in model.process.shapes])
    if set(telling) & set(model.process.shapes):
        scaled = model.scales[c].inward(paths[..., c])
        offsets = scaled - scaled.mean(0)
        are_parallel = offsets.std(1).max() < _PARALLEL * np.abs(offsets.mean(1)).max()
        parts.insert(
            0,
            "their level"
            if are_parallel and model.start.is_modelled
            else "the shape of their course",
        )
    parts = [part if part.startswith("the") else f"their {part}" for part in parts]
    sentence = f"What tells the {grouping.plural} apart is {joined(parts)}."
    if gaps.max() < 1:
        return sentence
    if data.coordinates and not are_tracks(data):
        sentence += f" {_telling_markers(data.coordinates, gaps.max(0))}"
    marker = f" in {data.coordinates[c]!r}" if data.coordinates else ""
    values = joined(
        [
            f"{rounded(x, np.ptp(paths[:, j, c]))} ({grouping.noun} {g})"
            for g, x in enumerate(paths[:, j, c], 1)
        ]
    )
    return f"{sentence} They lie furthest apart{marker} {when.at(times[j])}, near {values}."


def _drawn_courses(
    rng: np.random.Generator,
    result: Result,
    models: list[Model],
    times: Array,
    timings: list[dict[Name, float]],
) -> tuple[Float[Array, "groups times m"], Float[Array, "groups times m"]]:
    """Each group's median, and its members' sd, at these timings."""
    probabilities = np.array([0.16, 0.5, 0.84])
    with unannounced():
        bands = member_quantiles(rng, result, models, times, probabilities, _DRAWS, {}, timings)
    low, medians, high = np.moveaxis(bands.reshape(len(models), len(times), -1, 3), -1, 0)
    return medians, (high - low) / 2


def _alike_but_in_timing(
    rng: np.random.Generator,
    result: Result,
    models: list[Model],
    times: Array,
    timings: list[dict[Name, float]],
) -> str:
    """A sentence, if on one clock the groups' courses lie within their members' sd."""
    grouping, (model, paths) = result.grouping, model_and_paths(result.stats)
    telling = {*_telling_effects(grouping)} - {*model.process.shapes}
    if not telling or not telling <= {*model.process.timing.words} or model.process.ignored:
        return ""
    on_one = [dict.fromkeys(timings[0], 0.0)] * len(models)
    medians, spreads = _drawn_courses(rng, result, models, times, on_one)
    if (np.ptp(medians, axis=0).mean(0) > spreads.mean((0, 1))).any():
        return ""
    path, shifts = medians[0, :, 0], [each[effect(SHIFT)] for each in timings]
    is_steady = len(_turns(path, _OF_RANGE * np.ptp(path))) == 2 and not paths.coordinates
    course = ("rise" if path[-1] > path[0] else "decline") if is_steady else "course"
    first, phrases = int(np.argmin(shifts)), []
    for g in np.argsort(shifts)[1:]:
        gap = shifts[g] - shifts[first]
        delay = paths.core.duration(rounded(gap, 4 * gap))
        pace = np.exp(timings[g].get(effect(PACE), 0.0) - timings[first].get(effect(PACE), 0.0))
        faster = f" and {pace:.2g} times as fast" * bool(abs(np.log(pace)) > _OTHER_PACE)
        same = f"the same {course} as {grouping.noun} {first + 1}"
        phrases.append(f"{grouping.noun} {g + 1} has {same}, {delay} later{faster}")
    return f"What tells the {grouping.plural} apart is their timing: {'; '.join(phrases)}."


def _telling_times(model: Model, paths: Paths) -> Array:
    """Those of the visits, if all subjects share a few."""
    times, visits = usual_times(model, paths), np.unique(np.concatenate(paths.times))
    visits = visits[visits <= times[-1]]
    times = times[model.process.needs_doses :]  # At its first dose there is no drug yet.
    are_shared = 4 < len(visits) < len(times) and not is_aligned(model, paths)
    return visits if are_shared and not paths.core.ends_only else times


def describe_groups(result: Result, table: pd.DataFrame) -> Descriptions:
    """From their `summary_table`."""
    stats, grouping, count = result.stats, result.grouping, result.grouping.count
    typical = [table["estimate"][g + 1] for g in range(count)]
    if stats.sde is None or not stats.sde.core.process.has_code:  # Nothing can be drawn.
        return Descriptions([_by_effects(stats, each) for each in typical], [])
    model, paths = model_and_paths(stats)
    if are_tracks(paths) and model.names == model.extras == ("log_sigma",):
        return Descriptions([joined(_unseen(stats, each)) for each in typical], [])
    times = _telling_times(model, paths)
    rng = np.random.default_rng(0)  # Fixed, so that a fit always reads the same.
    models, timings = (
        group_models(grouping, count, model),
        typical_timings(grouping.grouped(count), model),
    )
    try:
        medians, spreads = _drawn_courses(rng, result, models, times, timings)
    except ValueError:  # Some paths left the SDE's domain.
        return Descriptions([_by_effects(stats, each) for each in typical], [])
    when, each = TimeNames(model, paths, times), []
    known, logs = are_known(models, paths, times), [each.takes_logarithms for each in model.scales]
    markers = [f" ({name!r})" for name in paths.coordinates] or [""]
    for g, (own, seen) in enumerate(zip(typical, known, strict=True)):
        courses = [
            course_in_words(times[seen], medians[g, seen, c], spreads[g, seen, c], when, logs[c])
            + marker
            for c, marker in enumerate(markers)
        ]
        limits = [] if seen[0] else [f"are first seen {when.at(times[seen][0])}"]
        limits += [] if seen[-1] else ["are not seen after that"]
        course = "; ".join(courses)
        course = (
            f"{course}, under the usual {'inputs' if model.process.inputs else 'doses'}"
            if is_driven(model.process, paths)
            else course
        )
        known_by = traits(model.process, table.loc[g + 1], paths)
        each.append(". They ".join([*known_by, course, *limits, *_unseen(stats, own)]))
    if count == 1 or not (common := known.all(0)).any():
        return Descriptions(each, [])
    if alike := _alike_but_in_timing(rng, result, models, times, timings):
        return Descriptions(each, [alike])
    contrast = _contrast(grouping, times[common], medians[:, common], spreads[:, common], when)
    return Descriptions(each, [contrast])
