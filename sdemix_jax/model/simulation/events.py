"""Simulated paths that an event may cut short."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ...base import arguments
from ...data.paths import Paths, first_times_of, last_times_of
from ...data.reading.events import EVENT, events_frame
from ...data.subsets import with_points
from ...mixture.linalg import Array
from ..model import Model
from ..outcomes.event import ASSOCIATION, Association, Event
from .drawing import Drawn

_KNOTS = 400  # At which a user's baseline is read.
_STEPS = 100  # Within one of which an event is placed.
_TOGETHER = 2000  # Subjects.


def with_given_hazard(
    model: Model, design: Paths, baseline: float | Callable[[Array], Any] | None, association: Any
) -> Model:
    """An estimated model keeps its own hazard, but for what is given."""
    event = model.event
    if baseline is not None:
        edges = np.linspace(first_times_of(design).min(), last_times_of(design).max(), _KNOTS + 1)
        knots = (edges[1:] + edges[:-1]) / 2  # A baseline may be 0 or infinite at either end.
        rates = arguments.finite("hazard", baseline(knots) if callable(baseline) else baseline)
        if rates.shape not in ((), knots.shape if callable(baseline) else ()) or rates.min() < 0:
            raise ValueError(
                "`hazard` must be a rate of 0 or more, or a function that gives one for each of an "
                "array of times."
            )
        log_rates = np.log(np.maximum(rates + 0 * knots, 1e-80))
        rates_at = tuple(knots.tolist()), tuple(log_rates.tolist())
        associations = (
            [one._replace(centre=0.0) for one in event.associations] if event else [Association()]
        )
        event = Event(0, *rates_at, tuple(associations), cause=event.cause if event else EVENT)
    if association is not None:
        if event is None:
            raise ValueError("`association` needs a baseline to act on. Give `hazard` as well.")
        event = event.at({ASSOCIATION: arguments.number("association", association)})
    return model.with_events(event, *model.events[1:]) if event else model


def until_events(
    rng: np.random.Generator,
    model: Model,
    design: Paths,
    draw: Callable[[Array, list[Array]], list[Drawn]],
) -> Paths:
    """Each subject is followed from the first time of `design` to the last.

    `draw` gives a path for the subjects at some positions, each at some times.
    """
    firsts, ends = first_times_of(design), last_times_of(design)
    thresholds = rng.standard_exponential(len(design))
    causes, values = np.zeros(len(design), int), []
    for index in np.array_split(np.arange(len(design)), -(-len(design) // _TOGETHER)):
        fine = [np.union1d(design.times[i], np.linspace(firsts[i], ends[i], _STEPS)) for i in index]
        for i, times, each in zip(index, fine, draw(index, fine), strict=True):
            assert each.log_weights is not None and each.incidences is not None
            totals = -each.log_weights[:, 0]
            if (step := np.searchsorted(totals, thresholds[i], "right")) < len(totals):
                losses = np.cumsum(each.incidences[step, 0] - each.incidences[step - 1, 0])
                chance = rng.random() if len(losses) > 1 else 0.0
                causes[i] = 1 + np.searchsorted(losses, chance * losses[-1])
            ends[i] = np.interp(thresholds[i], totals, times)
            seen = design.times[i][design.times[i] <= ends[i]]
            values.append(each.values[np.searchsorted(times, seen), 0])
    design = with_points(design, (slice(len(x)) for x in values))
    events = events_frame(ends, causes, [event.cause for event in model.events], design.subjects)
    return replace(design, values=tuple(values), events=events)
