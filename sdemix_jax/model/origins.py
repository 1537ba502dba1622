"""`origin=`: when paths begin, which may be before they are first seen."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..base import arguments
from ..base.notes import Note, option, refusal
from ..base.wording import counted, listing, picked
from ..data.paths import Paths, first_times_of, last_times_of
from .model import Model
from .random_effects import also_random

FIRST = "first"
_CHECK_CLOCK = "If their times are on another clock, shift them to that of the fit."


def _is_first(origin: Any) -> bool:
    return isinstance(origin, str) and origin == FIRST


def is_common(model: Model, origin: Any) -> bool:
    """Whether a time was given for all paths to begin at, now or when the model was estimated."""
    if origin is None:
        return model.origin is not None and model.start.is_modelled
    return not _is_first(origin)


def checked_origin(origin: Any, paths: Paths) -> float | None:
    """As a time on the paths' clock, or None for each subject's own first."""
    if _is_first(origin):
        return None
    try:
        return arguments.number("origin", paths.core.numeric(origin))
    except ValueError:
        kinds = "a number" if paths.core.day_zero is None else "a number or a date"
        problem = f" must be {FIRST!r}, or {kinds} on the paths' clock, but is {origin!r}."
        raise refusal(option("origin"), problem) from None


def require_no_earlier(origin: float, paths: Paths) -> None:
    firsts = first_times_of(paths)
    if who := picked(paths.subjects, firsts < origin):
        raise refusal(
            f"The origin, {paths.core.when(origin)}, is after the first point of "
            f"{counted(len(who), 'subject')} ({listing(who)}). No path can be seen before it "
            "begins. Set ",
            option("origin"),
            f" no later than {paths.core.when(firsts.min())}, or {FIRST!r}.",
        )


def with_origin(model: Model, paths: Paths, origin: Any) -> Model:
    """With its origin settled. An estimated model keeps its own, unless one is given."""
    process, takes_one = model.process, model.has_clock or model.stationary
    own = model.origin if takes_one else None
    own = own if own is None else paths.core.converted(own, model.day_zero)
    model = replace(model, day_zero=paths.core.day_zero)
    if origin is None:
        return replace(
            model, origin=own if process.is_learned else float(first_times_of(paths).min())
        )
    time = checked_origin(origin, paths)
    if process.courses and time != own:
        raise refusal(
            "This curve was learned on another clock, and would slide in time. Leave out ",
            option("origin"),
            ", or learn a new one with sdes.curve().",
        )
    if time is not None and not takes_one:
        raise refusal(
            option("origin"),
            " says when the start holds, and this model takes each first value as given. Pass ",
            also_random(model, "start"),
            " as well.",
        )
    if time is not None:
        require_no_earlier(time, paths)
    return replace(model, origin=time, origin_given=True)


def on_fitted_clock(model: Model, fitted: Paths, new: Paths) -> tuple[Model, list[Note]]:
    """The model with the origin that new subjects need, as a time on their own clock.

    Where all fitted subjects began together, so did new ones, even if they were first seen later;
    unless the user asked for each subject's own first time.
    """
    origin, given = model.origin, model.origin_given
    begun, firsts = first_times_of(fitted), first_times_of(new)
    is_implied = origin is None and not given and model.has_clock and not np.ptp(begun)
    if (origin := float(begun[0]) if is_implied else origin) is None:
        return model, []
    origin = new.core.converted(origin, fitted.core.day_zero)
    if is_implied and (firsts == origin).all():
        return model, []
    model = replace(model, origin=origin, day_zero=new.core.day_zero)
    if model.process.is_curve:  # It goes on beyond its data, either way.
        return model, []
    if given:
        require_no_earlier(origin, new)
    notes = []
    if who := picked(new.subjects, firsts < origin):
        problem = (
            f"The fitted paths begin at {new.core.when(origin)}, and {listing(who)} came earlier. "
            "Each is taken to begin at its own first point."
        )
        notes.append(Note("other clock", problem, _CHECK_CLOCK, subjects=who))
    end = new.core.converted(last_times_of(fitted).max(), fitted.core.day_zero)
    if who := picked(new.subjects, firsts > end):
        problem = (
            f"All fitted paths had ended before {listing(who)} came, who are taken to have begun "
            f"unseen at {new.core.when(origin)}."
        )
        notes.append(Note("other clock", problem, _CHECK_CLOCK, subjects=who))
    return model, notes
