"""Fitting again while the approximate likelihood proves too rough at the fit's own answer."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from ..base.notes import has_kind
from ..estimate.guard import (
    FitInput,
    Mismatch,
    calibrated_if_better,
    mismatch,
    mismatch_note,
    with_more_factors,
)
from ..mixture.draws import Draws
from ..mixture.gaussian_factors import work
from ..results.stored_result import Result

_Result = TypeVar("_Result", bound=Result)
_CLOSE_CALL = 0.5  # An excess at which the whole fit might well fail, and is sooner forestalled.
_MANY_FACTORS = 4000


def _is_worth_refining(data: FitInput, excess: float, last_excess: float) -> bool:
    """The last try must have helped. And many factors, refined once, seldom gain by more."""
    is_dear = not data.merged and work(data.stats.core.summary) > _MANY_FACTORS
    return 1 < excess < 0.8 * last_excess and not (is_dear and last_excess < np.inf)


def guarded(
    fit: Callable[[FitInput], _Result],
    data: FitInput,
    attempts: int = 2,
    pilot: Callable[[FitInput], Draws] | None = None,
) -> _Result:
    """The result holds the statistics that it was fitted to.

    A `pilot` gives a few draws early, so that a long run is seldom wasted.
    """
    attempts_left = 0 if data.stats.sde is None else attempts
    pilot, last_excess = None if data.stats.core.likelihood is None else pilot, np.inf
    rough: list[tuple[_Result, Mismatch]] = []
    may_adjust = attempts_left > 0
    while True:
        if pilot:
            found = mismatch(data, pilot(data), _CLOSE_CALL if may_adjust else 1.0)
        else:
            draws = (result := fit(data)).draws
            if has_kind(result.warnings, "interrupted"):
                return result
            # A second MLE draws much as the first did, and the factors were made to fit those.
            if not (found := mismatch(data, draws, shift=len(rough))):
                return result
            rough.append((result, found))
        if found and may_adjust and (calibrated := calibrated_if_better(data, found)) is not data:
            data = calibrated  # It is no attempt: should it fail, more factors may still help.
        elif found and attempts_left and _is_worth_refining(data, found.excess, last_excess):
            attempts_left, last_excess = attempts_left - 1, found.excess
            data = with_more_factors(data, found, attempts - attempts_left)
        elif pilot:
            pilot = None
            continue
        else:  # More factors can also do harm, so the last fit need not be the best.
            result, found = min(rough, key=lambda each: each[1].excess)
            result.warnings.append(mismatch_note(result.stats, found))
            return result
        may_adjust = False
        pilot = pilot if data.merged else None  # So many subjects make a whole fit dear.
