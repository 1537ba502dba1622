"""The paths of new subjects, in the terms of those that were fitted."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from ..base.clock import Source
from ..base.limits import joined_limits, limits_of_marker
from ..base.notes import Note, option, refusal, spell
from ..base.wording import listing
from .paths import Paths, by_subject, censored_sides, end_to_end
from .reading.categories import is_pair
from .reading.columns import plain
from .reading.names import folded
from .reading.sizes import SIZES
from .reading.times import UNIT_SECONDS

_COUNTS, _ALIASES = ("step", "frame"), {"ady": "day"}


def _time_unit(source: Source) -> str | None:
    """As the time's column names it: 'Week', 'time (days)' or 'time_h'."""
    label = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", source.labels[0].partition(" since ")[0])
    label = label.casefold().partition(" of ")[0].partition("_of_")[0]  # As in 'day of year'.
    for word in re.findall(r"[a-z]+", label)[::-1]:
        word = word if word in UNIT_SECONDS else word.removesuffix("s")
        if (word := re.sub("^(age|study|visit)", "", _ALIASES.get(word, word))) in (
            *UNIT_SECONDS,
            *_COUNTS,
        ):
            return word
    return None


def checked_clock(new: Source, fitted: Source) -> list[Note]:
    """Refuses times in another unit. There is a doubt if their names differ, and give none."""
    own, wanted = _time_unit(new), _time_unit(fitted)
    problem = (
        f"The new subjects' times are {new.labels[0]!r}, and the fit's are {fitted.labels[0]!r}."
    )
    if own and wanted and UNIT_SECONDS.get(own, own) != UNIT_SECONDS.get(wanted, wanted):
        remedy = spell("Give them in the fit's unit.")
        if new.calendar and fitted.calendar:
            clock = option("clock", "steps" if fitted.calendar.counted else "days")
            remedy = spell("Read them with ", clock, ".")
        elif {own, wanted} <= UNIT_SECONDS.keys() and not new.calendar:
            factor = float(f"{UNIT_SECONDS[own] / UNIT_SECONDS[wanted]:.6g}")
            remedy = spell("To convert them, read them with ", option("frame_length", factor), ".")
        raise refusal(problem, " ", remedy)
    names = {plain(each.labels[0]) for each in (new, fitted)} - {"time", "t"}
    if (own and wanted) or (len(names) < 2 and (new.calendar is None) == (fitted.calendar is None)):
        return []
    return [Note("other clock", problem, "Make sure that both have the same unit.")]


def _with_categories(new: Paths, words: tuple[str, ...]) -> Paths:
    """By label, since new subjects need not show every category, nor list them in one order."""
    own = new.core.categories
    if not own or own == words or (is_pair(own) and (is_pair(words) or not words)):
        return new
    places = {folded(word): float(k) for k, word in enumerate(words)}
    values = end_to_end(new)
    used = [own[int(k)] for k in np.unique(values[~np.isnan(values)])]
    if unknown := [word for word in used if folded(word) not in places]:
        raise ValueError(
            f"The new subjects have the values {listing(unknown)}, and the fit has "
            f"{listing(words, 20) or 'only numbers'}. Give them as the fitted subjects had them."
        )
    codes = np.array([*(places.get(folded(word), np.nan) for word in own), np.nan])
    values = codes[np.nan_to_num(values, nan=-1).astype(int)]
    return replace(new, values=by_subject(new, values), core=new.core._replace(categories=words))


def _with_coordinates(new: Paths, names: tuple[str, ...]) -> Paths:
    """In the fit's order, with gaps for any that they lack."""
    own = new.coordinates or new.core.labels[1:]
    if own == names or not set(own) <= set(names):
        return new
    places = [names.index(name) for name in own]
    values = np.full((new.lengths.sum(), len(names)), np.nan)
    sides = np.zeros(values.shape, np.int8)
    values[:, places], sides[:, places] = end_to_end(new), censored_sides(new)
    limits = {name: limits_of_marker(new.core.limits, c) for c, name in enumerate(own)}
    core = new.core._replace(coordinates=names, limits=joined_limits(list(map(limits.get, names))))
    wide = replace(new, core=core)
    censored = None if new.censored is None else by_subject(wide, sides)
    return replace(wide, values=by_subject(wide, values), censored=censored)


def like_fitted(new: Paths, fitted: Paths) -> Paths:
    """The same object if nothing need change."""
    lacks_markers = len(new.core.markers) < len(fitted.coordinates)
    for word in SIZES:
        if lacks_markers and getattr(fitted, word) and not getattr(new, word):
            gaps: dict[str, Any] = {word: tuple(np.nan * t for t in new.times)}
            new = replace(new, **gaps)
        if (is_lacking := getattr(new, word) is None) != (getattr(fitted, word) is None):
            having = "The fitted subjects have" if is_lacking else "The new subjects have"
            problem = f"{having} {word}, and the others do not. Read both alike, with "
            raise refusal(problem, option(word), " or without.")
    return _with_coordinates(_with_categories(new, fitted.core.categories), fitted.coordinates)
