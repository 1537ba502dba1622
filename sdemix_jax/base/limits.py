"""Limits of measurement."""

import math
from decimal import Decimal
from typing import Any

import numpy as np

from . import arguments
from .notes import Phrase, option, refusal, typed_flag

Limits = tuple[float, float]  # The lower and the upper, infinite where there is none.
NO_LIMITS: Limits = (-math.inf, math.inf)


def checked_limits(given: Any) -> Limits | None:
    if given is None:
        return None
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


def as_given_limits(limits: Limits) -> tuple[float | None, ...]:
    return tuple(limit if math.isfinite(limit) else None for limit in limits)


def spelled_limits(limits: Limits) -> Phrase:
    words = [f"{limit:.12g}" if math.isfinite(limit) else "None" for limit in limits]
    # Older argparse takes -1e-05 for a flag.
    typed = [word.lower() if word == "None" else f"{Decimal(word):f}" for word in words]
    return Phrase(f"limits=({', '.join(words)})", typed_flag("limits", *typed))
