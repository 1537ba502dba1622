"""Limits of measurement."""

import math
from collections.abc import Mapping, Sequence
from decimal import Decimal
from typing import Any

import numpy as np

from . import arguments
from .notes import Phrase, option, refusal, typed_flag

# The lower and the upper, infinite where there is none. If markers differ, both are tuples.
Limits = tuple[Any, Any]
NO_LIMITS: Limits = (-math.inf, math.inf)


def limits_of_marker(limits: Limits | None, marker: int | None) -> Limits | None:
    if limits is None or not np.ndim(limits[0]):
        return limits
    return limits[0][marker or 0], limits[1][marker or 0]


def joined_limits(each: Sequence[Limits | None]) -> Limits | None:
    """From those of every marker."""
    pairs = [own or NO_LIMITS for own in each]
    if not any(each) or len(set(pairs)) == 1:
        return pairs[0] if any(each) else None
    lows, highs = zip(*pairs, strict=True)
    return lows, highs


def checked_limits(given: Any, markers: Sequence[str] = ()) -> Limits | None:
    """One pair for all of the `markers`, or a mapping from some of them."""
    if given is None:
        return None
    if isinstance(given, Mapping):
        each = arguments.for_markers("limits", given, markers)
        return joined_limits([checked_limits(own) for own in each])
    if isinstance(given, str) or np.shape(np.array(given, object)) != (2,):
        raise refusal(
            option("limits"),
            f" must be a lower and an upper one, but is {given!r}. With no upper one, write ",
            spelled_limits((0.05, math.inf)),
            ".",
        )
    low, high = (
        end if limit is None or limit == end else arguments.number("limits", limit)
        for limit, end in zip(given, NO_LIMITS, strict=True)
    )
    if low >= high:
        crossed = f" are crossed: the lower one, {low:g}, is not below the upper one, {high:g}."
        raise refusal("The ", option("limits"), crossed, " Give the lower one first.")
    return low, high


def as_given_limits(limits: Limits, markers: Sequence[str] = ()) -> Any:
    if np.ndim(limits[0]):
        each = zip(markers, zip(*limits, strict=True), strict=True)
        return {name: as_given_limits(own) for name, own in each if own != NO_LIMITS}
    return tuple(limit if math.isfinite(limit) else None for limit in limits)


def spelled_limits(given: Any) -> Phrase:
    """From one pair, or from a mapping to pairs."""
    if isinstance(given, Mapping):
        each = zip(given, map(_typed, given.values()), strict=True)
        flags = (typed_flag("limits", f"{name}={low}", high) for name, (low, high) in each)
        return Phrase(f"limits={dict(given)!r}", " ".join(flags))
    return Phrase(f"limits=({', '.join(_words(given))})", typed_flag("limits", *_typed(given)))


def _words(limits: Limits) -> list[str]:
    return ["None" if each is None or math.isinf(each) else f"{each:.12g}" for each in limits]


def _typed(limits: Limits) -> list[str]:
    """Older argparse takes -1e-05 for a flag."""
    return [word.lower() if word == "None" else f"{Decimal(word):f}" for word in _words(limits)]
