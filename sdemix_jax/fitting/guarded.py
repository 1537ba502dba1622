"""Fitting again while the approximate likelihood proves too rough at the fit's own answer."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from ..base.notes import has_kind
from ..mixture.draws import Draws
from ..results.stored_result import Result
from ..summaries.guard import FitInput, Mismatch, mismatch, mismatch_note, refined

_Result = TypeVar("_Result", bound=Result)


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
    while True:
        if pilot:
            found = mismatch(data, draws := pilot(data))
        else:
            draws = (result := fit(data)).draws
            if has_kind(result.warnings, "interrupted") or not (found := mismatch(data, draws)):
                return result
            rough.append((result, found))
        if found and attempts_left and found.excess < 0.8 * last_excess:  # The last try helped.
            attempts_left, last_excess = attempts_left - 1, found.excess
            data = refined(data, draws, attempts - attempts_left)
            pilot = pilot if data.merged else None  # So many subjects make a whole fit dear.
        elif pilot:
            pilot = None
        else:  # More factors can also do harm, so the last fit need not be the best.
            result, found = min(rough, key=lambda each: each[1].excess)
            result.warnings.append(mismatch_note(result.stats, found))
            return result
