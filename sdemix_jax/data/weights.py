"""Sampling weights: for how much of the population each subject stands."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from ..base import arguments
from ..base.notes import Note, option, refusal
from ..base.runs import begins_of
from ..base.wording import counted, listing, picked
from .reading.sizes import RULES, WEIGHTS, are_no_sizes

_LEAST_EFFECTIVE = 1 / 3  # As a share of the subjects. With less, a few dominate.


def checked_weights(given: Any, subjects: Sequence[Any]) -> Float[np.ndarray, " n"]:
    weights = arguments.floats(WEIGHTS, given).copy()
    if weights.shape != (len(subjects),):
        raise ValueError(
            f"`weights` has the shape {weights.shape}. Give one for each of the "
            f"{counted(len(subjects), 'subject')}."
        )
    if who := picked(subjects, are_no_sizes(WEIGHTS, weights)):
        raise ValueError(f"The weight of {listing(who)} is negative or missing. {RULES[WEIGHTS]}")
    if not weights.any():
        raise refusal("All weights are 0. Check the column given as ", option(WEIGHTS), ".")
    return weights


def one_for_each_subject(
    at_points: Float[np.ndarray, " N"], lengths: np.ndarray, subjects: Sequence[Any], column: Any
) -> Float[np.ndarray, " n"]:
    low, high = (way.reduceat(at_points, begins_of(lengths)) for way in (np.minimum, np.maximum))
    if who := picked(subjects, differs := ~np.isclose(low, high, rtol=1e-9, atol=0)):
        i = differs.argmax()
        raise refusal(
            f"The weights in {str(column)!r} differ within {counted(len(who), 'subject')} "
            f"({listing(who)}), as from {low[i]:g} to {high[i]:g} for {subjects[i]!r}. A subject "
            "has one weight: put its weight at entry on all of its rows, or check ",
            option(WEIGHTS),
            ".",
        )
    return checked_weights(low, subjects)


def effective_size(weights: Float[np.ndarray, " n"]) -> float:
    """Kish's (Σw)² / Σw²: how many subjects of equal weight would say as much."""
    shares = weights / weights.sum()
    return float(1 / (shares @ shares))


def scaled_to_effective_size(weights: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
    # Rounded, so that any multiple of them gives the very same numbers, and so the same chains.
    relative = (weights / weights.max()).astype(np.float32).astype(float)
    return relative * (effective_size(relative) / relative.sum())


def dominance_notes(weights: Float[np.ndarray, " n"], subjects: Sequence[Any]) -> list[Note]:
    if (size := effective_size(weights)) >= _LEAST_EFFECTIVE * np.count_nonzero(weights):
        return []
    heaviest = np.argsort(-weights, kind="stable")[:3]
    who, share = [subjects[i] for i in heaviest], weights[heaviest].sum() / weights.sum()
    problem = (
        f"A few weights dominate: the {counted(len(weights), 'subject')} have an effective size of "
        f"{size:,.0f}, and {listing(who)} hold {share:.0%} of the weight. Intervals are as wide as "
        "for so few subjects, and a heavy one may get a component to itself."
    )
    remedy = "Trim the largest weights, and compare."
    return [Note("dominant weights", problem, remedy, subjects=who)]
