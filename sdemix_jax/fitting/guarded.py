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
    """The result holds the statistics that it was last fitted to.

    A `pilot` gives a few draws early, so that a long run is seldom wasted.
    """
    attempt, last_excess = 0, np.inf

    def may_refine(found: Mismatch) -> bool:
        """Not again where the last try was no help."""
        helped = found.excess < 0.8 * last_excess
        return attempt < attempts and data.stats.sde is not None and helped

    if pilot and data.stats.core.likelihood is not None:
        if (found := mismatch(data, draws := pilot(data))) and may_refine(found):
            data, attempt, last_excess = refined(data, draws, 1), 1, found.excess
    while True:
        result = fit(data)
        if has_kind(result.warnings, "interrupted") or not (found := mismatch(data, result.draws)):
            return result
        if not may_refine(found):
            result.warnings.append(mismatch_note(data.stats, found))
            return result
        attempt, last_excess = attempt + 1, found.excess
        data = refined(data, result.draws, attempt)
