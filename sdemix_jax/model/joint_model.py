"""`joint=`: whether a model explains how its paths end, and whether they can tell it."""

from dataclasses import replace

import numpy as np

from ..base.notes import Note, option, refusal, spell
from ..base.wording import counted
from ..data.paths import Paths, causes_of, end_to_end, first_times_of, follow_up_of
from .first_values import begin_alike
from .measurement import require_linear, rough_states
from .model import Model
from .outcomes.event import BASELINE, Association, Event
from .parameters import EVENT, Role

_FOR_EACH_KNOT, _MOST_KNOTS = 20, 6  # Events.
_FOR_EACH_ASSOCIATION = 5  # Events (Vittinghoff and McCulloch 2007).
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
    if BASELINE not in model.parameters.names(Role.SHARED):
        return subjects, points
    share = _SAMPLED / max(min(event.happened(paths).sum() for event in model.events), 1)
    return max(subjects, int(share * len(paths))), max(points, int(share * paths.lengths.sum()))


def _associations(model: Model, paths: Paths) -> tuple[Association, ...]:
    """With each marker, if θ gives each a course on the paths' clock; or else with the first."""
    process = model.process
    etas = process.inward(end_to_end(rough_states(model.unadjusted(), paths))).T
    has_courses = model.start.is_modelled and (process.is_curve or model.is_still)
    are_apart = process.size == process.markers and not (process.joint or process.timing.words)
    may_join = has_courses and are_apart and not begin_alike(model, paths)
    suffixes = ["", *(f"_{name}" for name in process.coordinates[1:] if may_join)]
    return tuple(
        Association(0.0, float(np.nanmean(eta)), float(np.nanstd(eta)) or 1.0, suffix)
        for eta, suffix in zip(etas, suffixes, strict=False)
    )


def _at_a_constant_rate(event: Event, model: Model, paths: Paths) -> Event:
    """Each knot is the time of an event, so that no rate can fall to 0."""
    ends, firsts = follow_up_of(paths)[0], first_times_of(paths)
    if not len(times := (ends - event.zeros(model.origin, firsts))[event.happened(paths)]):
        problem = f"No follow-up ended by {event.label}, so it has no hazard. Leave it out of "
        raise refusal(problem, option("competing"), ".")
    count = 1 + len(times) // _FOR_EACH_KNOT
    shares = np.linspace(_OUTER, 1 - _OUTER, min(count, _MOST_KNOTS))
    knots = np.unique(np.quantile(times, shares, method="inverted_cdf")).tolist()
    log_rate = float(np.log(len(times) / (ends - firsts).sum()))
    return replace(event, knots=tuple(knots), log_rates=(log_rate,) * len(knots))


def _rare_causes(model: Model, paths: Paths) -> list[Event]:
    """The competing ones whose associations cannot be estimated."""
    return [
        e
        for e in model.events[1:]
        if e.happened(paths).sum() < _FOR_EACH_ASSOCIATION * len(e.associations)
    ]


def rare_cause_notes(model: Model, paths: Paths) -> list[Note]:
    """Of the paths that a model was estimated on."""
    is_own = BASELINE in model.parameters.names(Role.SHARED)
    return [
        Note(
            "rare cause",
            f"Only {counted(event.happened(paths).sum(), 'follow-up')} ended by {event.label}, "
            "too few to tell how its hazard depends on the values. It was taken not to.",
            "Give it the status of a like end; or if it rules nothing out, leave it out of ",
            option("competing"),
            ".",
        )
        for event in (_rare_causes(model, paths) if is_own else ())
    ]


def _require_same_causes(model: Model, paths: Paths) -> None:
    """That paths mean by their statuses what an estimated model does."""
    (first, *others), competing = causes_of(paths)[1], model.events[1:]
    is_swapped = bool(others and competing) and not model.events[0].is_named(first)
    is_unknown = any(not any(event.is_named(name) for event in competing) for name in others)
    is_unread = any(e.is_named(name) for e in competing for name in paths.core.other_ends)
    if is_swapped or is_unknown or is_unread:
        main = f"the event {model.events[0].label}, and " if competing else ""
        raise refusal(
            f"This model has {main}",
            option("competing", [event.cause for event in competing]),
            ", and these paths were read otherwise. Read them alike, or fit a new SDE.",
        )


def with_events(model: Model, paths: Paths, joint: bool) -> Model:
    """An estimated model keeps its own."""
    if not joint:
        return model.without_event()
    if model.event or paths.events is None:
        _require_same_causes(model, paths)
        return model
    require_events(paths)
    own_clocks = model.origin is None and (model.origin_given or model.process.is_curve)
    first = Event(
        0, (), (), _associations(model, paths), paths.core.calendar is None and not own_clocks
    )
    events = (replace(first, cause=name, place=k) for k, name in enumerate(causes_of(paths)[1]))
    model = model.with_events(*(_at_a_constant_rate(event, model, paths) for event in events))
    held = [name for event in _rare_causes(model, paths) for name in event.association_names]
    names = (row.name for row in model.parameters.section(EVENT) if row.name not in held)
    return replace(model.opened(*names), reference=None)
