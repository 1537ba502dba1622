"""The one simulator: paths at given times, from known parameters.

Forecasts, replicates, crossings, the bootstrap and `simulate` all draw through it. It takes n
subjects, each with a grid of times, and draws `size` paths for each. `p` holds parameters that
broadcast to (n, size), and `starts` the states at the grids' first times.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import special

from ...base.runs import begins_of
from ...data.paths import Paths, beginnings, end_to_end, first_times_of, follow_up_of, last_times_of
from ...data.rows import Rows
from ...data.schedule import Pushes, Schedule
from ...data.subsets import alike_in_length
from ...mixture import linalg
from ...mixture.linalg import Array
from ..dosing import origins_of, schedule_of
from ..first_values import draw_starts
from ..model import Model
from ..outcomes.event import Event
from ..parameters import Values, noise_in
from ..processes.process import Process
from ..processes.responses import LEAST_RESPONSE, response
from ..ragged import Ragged
from ..regressors import (
    Given,
    first_covariates,
    first_offsets_of,
    individual_values,
    log_factors_along,
    offsets_along,
    sizes_along,
    with_offsets,
)
from ..scales import Scale, by_marker

_FARTHEST = 200.0  # Of a log hazard.


class LeftDomainError(ValueError):
    """Drawn paths went where the SDE has no value."""

    def __init__(self, subject: int = 0, time: float = np.nan) -> None:
        self.subject, self.time = subject, time
        super().__init__(
            "Some predicted paths left the domain of the SDE. Predict over a shorter time, or make "
            "the SDE with positive=True if it must stay above 0."
        )


class Drawn(NamedTuple):
    """Of one subject, after the first time of its grid."""

    values: Float[Array, "times size m"]  # As they would be recorded.
    states: Float[Array, "times size m"]  # Of the markers, with what covariates add.
    sizes: Float[Array, "times size m"]  # The exposures or trials of the values.
    # Under a hazard: each path's log chance of the follow-up that is known, and of lasting so long.
    log_weights: Float[Array, "times size"] | None = None
    # And its chance of ending by each cause before then, if it lasted through that follow-up.
    incidences: Float[Array, "times size causes"] | None = None


class FollowUp(NamedTuple):
    """What is known of each subject beyond what its draws already allow for."""

    since: Float[Array, " n"]
    ends: Float[Array, " n"]
    causes: Int[Array, " n"]  # Of the ends: from 1 among the model's events, or 0.

    @classmethod
    def of(cls, model: Model, paths: Paths, since: Array) -> "FollowUp":
        causes = sum(k * event.happened(paths) for k, event in enumerate(model.events, 1))
        return cls(since, follow_up_of(paths)[0], causes + np.zeros(len(paths), int))


def unweighed_follow_up(model: Model, paths: Paths) -> FollowUp:
    """What is left for the weights of paths that set out from the last points, given θ.

    What happened after a last point also says how the path wandered there.
    """
    model = model.given_effects()
    return FollowUp.of(
        model, paths, last_times_of(paths) if model.event else follow_up_of(paths)[0]
    )


def of_subjects(p: Values, shape: tuple[int, ...], index: Any) -> Values:
    """For all draws of the subjects at `index`."""
    return {
        name: np.broadcast_to(value, shape)[index] if np.ndim(value) else value
        for name, value in p.items()
    }


def flattened(p: Values, shape: tuple[int, ...], index: Any = slice(None)) -> Values:
    """`of_subjects`, with one axis."""
    own = of_subjects(p, shape, index)
    return {name: value.ravel() if np.ndim(value) else value for name, value in own.items()}


def added_by_schedule(
    process: Process,
    p: Values,
    schedule: Schedule,
    lengths: Int[Array, " n"],
    times: Array,
    markers_only: bool = True,
) -> Float[Array, "R size shown"]:
    """To a linear process, on the scale of `Process.inward`. `p` broadcasts to (n, size)."""
    lengths, _, pushes = schedule.along(lengths, times)
    drive = process.drive(
        {name: np.transpose(np.atleast_2d(a)) for name, a in p.items()}, markers_only
    )
    found = response(drive, Ragged.of(pushes, lengths))[:, 0].T
    return np.log(np.maximum(found, LEAST_RESPONSE)) if process.logarithmic else found


def _along_rows(
    rng: np.random.Generator,
    model: Model,
    rows: Rows,
    starts: Array,
    p: Values,
    pushes: Pushes | None,
) -> Float[Array, "R size k"]:
    process, (_, size, k) = model.process, starts.shape
    if model.is_at_rest:
        return starts.repeat(rows.lengths, 0)
    found = np.empty((len(rows.times), size, k))
    for index in alike_in_length(rows.lengths, 64):
        steps = np.arange(rows.lengths[index].max())[:, None]
        is_row = steps < rows.lengths[index]
        at = rows.begins[index] + np.minimum(steps, rows.lengths[index] - 1)
        own = flattened(p, starts.shape[:2], index), rows.times[at].repeat(size, 1)
        if pushes is None:
            drawn = process.draw(rng, *own, starts[index].reshape(-1, k))
        else:
            rates, jumps = (each.T[at].repeat(size, 1) for each in (pushes.rates, pushes.jumps))
            pushed = pushes._replace(rates=rates, jumps=jumps)
            drawn = process.draw_driven(rng, *own, starts[index].reshape(-1, k), pushed)
        found[at[is_row]] = drawn.reshape(*at.shape, size, k)[is_row]
    return found


def draw_states(
    rng: np.random.Generator,
    model: Model,
    grids: Sequence[Array],
    firsts: Float[Array, " n"],
    starts: Float[Array, "n size k"],
    p: Values,
    schedule: Schedule | None = None,
) -> Float[Array, "R size k"]:
    """Along the grids, end to end. `firsts` are when the subjects were first seen.

    A linear process starts without its response to the schedule, and only its markers gain that.
    """
    process, pushes = model.process, None
    rows = asked = Rows.of(np.fromiter(map(len, grids), int), np.concatenate(grids))
    if schedule and not process.is_linear:
        lengths, times, pushes = schedule.since(rows.times[rows.begins]).along(*rows[:2])
        rows = Rows.of(lengths, times)
    on_clock = rows._replace(times=rows.times - model.clock_zeros(firsts).repeat(rows.lengths))
    found = _along_rows(rng, model, on_clock, starts, p, pushes)
    found = found[pushes.is_asked] if pushes else found
    if schedule and process.is_linear:
        added, markers = added_by_schedule(process, p, schedule, *asked[:2]), process.markers
        found[..., :markers] = with_offsets(model, found[..., :markers], added)
    if (is_lost := np.isnan(found)).any():
        row = is_lost.any((1, 2)).argmax()
        raise LeftDomainError(int(asked.owners[row]), asked.times[row])
    return found


def draw_paths(
    rng: np.random.Generator,
    model: Model,
    grids: list[Array],
    firsts: Float[Array, " n"],
    starts: Float[Array, "n size k"],
    p: Values,
    seen: Paths | None = None,
    given: Given | None = None,
    known: FollowUp | None = None,
    schedule: Schedule | None = None,
) -> list[Drawn]:
    """With covariates as for `offsets_along`. With nothing `known`, subjects are at risk from their
    first times. The `schedule` is by default that of those who were `seen`."""
    fine, given = grids, given or {}
    schedule = schedule or (None if seen is None else schedule_of(model, seen, given, grids))
    known = known or FollowUp(firsts, firsts, np.zeros(len(firsts), int))
    if model.event:
        changes = [around_changes(schedule, i) for i in range(len(grids))]
        fine = list(map(_for_hazard, changes, grids, known.since, known.ends))
    lengths = np.fromiter(map(len, fine), int)
    states = draw_states(rng, model, fine, firsts, starts, p, schedule)
    states = states[..., model.process.marker_places]
    offsets = offsets_along(model, fine, firsts, seen, given, p, grids)
    states = with_offsets(model, states, offsets) if model.has_offsets else states
    noise = linalg.stack([noise_in(p, name) for name in model.process.noises])
    if noise.ndim > 1:
        noise = np.broadcast_to(noise, (len(fine), *noise.shape[1:])).repeat(lengths, 0)
    sizes = np.broadcast_to(sizes_along(model, fine, seen, given, grids)[:, None], states.shape)
    values = by_marker(partial(Scale.measured, rng=rng), model.scales, states, noise, sizes)
    later = [slice(a + 1, a + b) for a, b in zip(begins_of(lengths), lengths, strict=True)]
    paths = [Drawn(values[rows], states[rows], sizes[rows]) for rows in later]
    if not model.event:
        return paths
    zeros, log_factors = (
        model.event.zeros(model.origin, firsts),
        log_factors_along(model, fine, seen, given, grids),
    )
    with np.errstate(divide="ignore"):
        etas = np.clip(model.process.inward(states), -1e100, 1e100)
    if model.joins_markers and not model.is_still:
        owners = np.arange(len(fine)).repeat(lengths)
        times = np.concatenate(fine) - model.clock_zeros(firsts)[owners]
        etas = (
            model.process.course(of_subjects(p, starts.shape[:2], owners), times[:, None]) + offsets
        )
    each = zip(
        paths,
        (etas[rows] for rows in later),
        fine,
        grids,
        zeros,
        log_factors,
        zip(*known, strict=True),
        strict=True,
    )
    return [_weighed(model, *own) for own in each]


def _for_hazard(changes: Array, grid: Array, since: float, end: float) -> Array:
    steps = np.linspace(since, last := max(grid[-1], end), Event.extra_steps + 1)
    changes = changes[(since < changes) & (changes <= last)]
    return np.r_[grid[0], np.unique(np.r_[grid[1:], steps, changes, end])]


def around_changes(schedule: Schedule | None, subject: int) -> Array:
    """The times at which it changes, and those just before."""
    times = schedule.times_of(subject) if schedule else np.zeros(0)
    return np.r_[np.nextafter(times, -np.inf), times]


def _weighed(
    model: Model,
    drawn: Drawn,
    etas: Float[Array, "times size m"],
    fine: Array,
    grid: Array,
    zero: float,
    log_factors: Array,
    known: tuple[float, float, int],
) -> Drawn:
    """At the times of `grid`, with the chances that the `fine` one gives."""
    (since, ended, cause), times, log_factors = known, fine[1:], log_factors[1:, None]
    log_rates = np.stack([e.log_rate(times[:, None] - zero, etas) for e in model.events], -1)
    log_rates = np.clip(log_rates, -_FARTHEST, _FARTHEST)
    # Each hazard's logarithm is straight within each step.
    means = np.exp(log_rates[:-1] + log_factors[1:]) * special.exprel(np.diff(log_rates, axis=0))
    areas = np.diff(np.maximum(times, since))[:, None, None] * means
    totals = np.pad(np.cumsum(steps := areas.sum(-1), 0), [(1, 0), (0, 0)])
    rows, end = np.searchsorted(times, grid[1:]), np.searchsorted(times, ended)
    losses = np.exp(totals[end] - totals[end:-1]) * special.exprel(-steps[end:])
    incidences = np.zeros(log_rates.shape)
    incidences[end + 1 :] = np.cumsum(losses[..., None] * areas[end:], 0)
    log_weights = -totals[np.maximum(rows, end)]
    if cause:  # Beyond its event, a path goes on as it would have.
        # An event at the time of a dose comes before it, as in the likelihood.
        is_at_jump = end > 0 and times[end - 1] == np.nextafter(ended, -np.inf)
        at_end = log_rates[end - 1 if is_at_jump else end] + log_factors[end]
        log_weights[:] = at_end[:, cause - 1] - totals[end]
    own = drawn.values[rows], drawn.states[rows], drawn.sizes[rows]
    return Drawn(*own, log_weights, incidences[rows])


def replicate(
    rng: np.random.Generator,
    model: Model,
    paths: Paths,
    index: Int[Array, " n"],
    grids: Sequence[Array],
    theta: Float[Array, "n size d"],
    known: FollowUp | None = None,
) -> list[Drawn]:
    """Values at `grids`, which begin at the first times. `index` places the paths in the model.

    Subjects keep their covariates, and their first values unless the model explains those.
    """
    firsts, seen_from = end_to_end(paths)[beginnings(paths)], first_times_of(paths)
    p = individual_values(model, theta, index[:, None], first_covariates(model, paths))
    firsts = np.where(np.isnan(firsts), np.nanmedian(firsts, 0), firsts)
    added = first_offsets_of(model, paths, p)
    starts = draw_starts(rng, model, p, firsts[:, None].repeat(theta.shape[1], 1), added)
    whole = [np.r_[pair] for pair in zip(origins_of(model, paths), grids, strict=True)]
    everyone = draw_paths(rng, model, whole, seen_from, starts, p, paths, known=known)
    if not model.start.is_modelled:
        for drawn, first in zip(everyone, firsts, strict=True):
            drawn.values[0] = first
    return everyone
