"""`joint=`: whether a model explains how its paths end, and whether they can tell it."""

from dataclasses import replace

import numpy as np

from ..base.notes import option, refusal, spell
from ..data.paths import Paths, end_to_end, first_times_of, follow_up_of
from .measurement import require_linear, rough_states
from .model import Model
from .outcomes.event import ASSOCIATION, BASELINE, Event
from .parameters import Role

_FOR_EACH_KNOT, _MOST_KNOTS = 20, 6  # Events.
_SAMPLED = 150  # Events that a sample of large data should hold, if there are so many.
_OUTER = 0.03  # The share of events before the first knot, and after the last.


def require_linear_for_events(model: Model) -> None:
    require_linear(model, "Events need", spell(", or pass ", option("joint", False)))


def required_event(model: Model) -> Event:
    if not model.event:
        raise refusal(
            "This fit has no events. Read the paths with ",
            option("event"),
            ", and fit them without ",
            option("joint", False),
            ".",
        )
    return model.event


def require_events(paths: Paths) -> None:
    ends, happened = follow_up_of(paths)
    if not happened.any():
        raise refusal(
            f"None of the {len(paths):,} subjects had the event, so there is no hazard to estimate."
            " Check which status is the event in ",
            option("event"),
            ", or pass ",
            option("joint", False),
            ".",
        )
    if not (ends > first_times_of(paths)).any():
        problem = "Every follow-up ends at its subject's first point, so nobody was ever at risk."
        raise refusal(problem, " Check the ends in ", option("event"), ".")


def sample_limits(model: Model, paths: Paths, subjects: int, points: int) -> tuple[int, int]:
    """These, or more where a sample would hold too few events."""
    if ASSOCIATION not in model.parameters.names(Role.SHARED):
        return subjects, points
    share = _SAMPLED / follow_up_of(paths)[1].sum()
    return max(subjects, int(share * len(paths))), max(points, int(share * paths.lengths.sum()))


def _first_guess(model: Model, paths: Paths) -> Event:
    """A constant rate. Each knot is the time of an event, so that no rate can fall to 0."""
    (ends, happened), firsts = follow_up_of(paths), first_times_of(paths)
    origin, is_dated = model.origin, paths.core.calendar is not None
    own_clocks = origin is None and (model.origin_given or model.process.is_curve)
    eta = model.process.inward(end_to_end(rough_states(model.unadjusted(), paths)))[:, 0]
    centre, scale = float(np.nanmean(eta)), float(np.nanstd(eta)) or 1.0
    event = Event(0, (), (), 0.0, centre, scale, not (is_dated or own_clocks))
    times = (ends - event.zeros(origin, firsts))[happened]
    count = 1 + len(times) // _FOR_EACH_KNOT
    shares = np.linspace(_OUTER, 1 - _OUTER, min(count, _MOST_KNOTS))
    knots = np.unique(np.quantile(times, shares, method="inverted_cdf")).tolist()
    log_rate = float(np.log(len(times) / (ends - firsts).sum()))
    return replace(event, knots=tuple(knots), log_rates=(log_rate,) * len(knots))


def with_events(model: Model, paths: Paths, joint: bool) -> Model:
    """An estimated model keeps its own."""
    if not joint:
        return model.without_event()
    if model.event or paths.events is None:
        return model
    require_events(paths)
    model = model.with_event(_first_guess(model, paths)).opened(ASSOCIATION, BASELINE)
    return replace(model, reference=None)
