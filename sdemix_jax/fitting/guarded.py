"""Fitting again while the approximate likelihood proves too rough at the fit's own answer."""

from collections.abc import Callable
from typing import TypeVar

from ..base.notes import has_kind
from ..mixture.draws import Draws
from ..reduction.guard import Mismatch, mismatch, mismatch_note, refined
from ..reduction.statistics import Statistics
from ..results.result import Result

_Result = TypeVar("_Result", bound=Result)


def guarded(
    fit: Callable[[Statistics], _Result],
    stats: Statistics,
    attempts: int = 2,
    pilot: Callable[[Statistics], Draws | None] | None = None,
) -> _Result:
    """The result holds the statistics that it was last fitted to.

    A `pilot` gives a few draws early, so that a long run is seldom wasted.
    """
    attempt, last = 0, None

    def may_refine(found: Mismatch) -> bool:
        """Not again where the last try was no help."""
        helped = last is None or found.excess < 0.8 * last.excess
        return attempt < attempts and stats.sde is not None and helped

    if pilot and stats.core.likelihood is not None and (draws := pilot(stats)):
        if (found := mismatch(stats, draws)) and may_refine(found):
            stats, attempt, last = refined(stats, draws, 1), 1, found
    while True:
        result = fit(stats)
        if has_kind(result.warnings, "interrupted"):
            return result
        if not (found := mismatch(stats, result.draws, result.merged)):
            return result
        if result.merged or not may_refine(found):
            result.warnings.append(mismatch_note(stats, found))
            return result
        stats, attempt, last = refined(stats, result.draws, attempt + 1), attempt + 1, found
