"""Simulated paths that an event may cut short."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ..base import arguments
from ..mixture.linalg import Array
from ..paths.paths import Paths, first_times_of, last_times_of
from ..reading.events import of_arrays
from .hazard import Hazard
from .model import Individuals, Model
from .survivors import run_ahead

_KNOTS = 400  # At which a user's baseline is read.
_STEPS = 100  # Within one of which an event is placed.
_TOGETHER = 2000  # Subjects.


def with_given_hazard(
    model: Model, design: Paths, baseline: float | Callable[[Array], Any] | None, association: Any
) -> Model:
    """An estimated model keeps its own hazard, but for what is given."""
    hazard = model.hazard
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
        strength = hazard.association if hazard else 0.0
        hazard = Hazard(tuple(knots.tolist()), tuple(log_rates.tolist()), strength)
    if association is not None:
        if hazard is None:
            raise ValueError("`association` needs a baseline to act on. Give `hazard` as well.")
        hazard = hazard._replace(
            strength=arguments.number("association", association) * hazard.scale
        )
    return model.observed(hazard=hazard)


def observe_until_events(
    rng: np.random.Generator, model: Model, design: Paths, starts: Array, own: Individuals
) -> Paths:
    """As `observe`. Each subject is followed from the first time of `design` to the last."""
    firsts, ends = first_times_of(design), last_times_of(design)
    begins, thresholds = model.start_times(firsts), rng.standard_exponential(len(design))
    happened, values = np.zeros(len(design), bool), []
    for index in np.array_split(np.arange(len(design)), -(-len(design) // _TOGETHER)):
        fine = [np.union1d(design.times[i], np.linspace(firsts[i], ends[i], _STEPS)) for i in index]
        grids = [np.r_[begin, times] for begin, times in zip(begins[index], fine, strict=True)]
        some = Individuals._make(None if a is None else a[index, None] for a in own)
        drawn = run_ahead(rng, model, grids, firsts[index], starts[index, None], some, None, {})
        for i, times, each in zip(index, fine, drawn, strict=True):
            assert each.log_weights is not None
            totals = -each.log_weights[:, 0]
            happened[i] = totals[-1] > thresholds[i]
            ends[i] = np.interp(thresholds[i], totals, times)
            seen = design.times[i][design.times[i] <= ends[i]]
            values.append(each.values[np.searchsorted(times, seen), 0])
    kept = tuple(t[: len(x)] for t, x in zip(design.times, values, strict=True))
    events = of_arrays((ends, happened), design.subjects, kept)
    return replace(design, times=kept, values=tuple(values), events=events)
