"""Fitting again while the approximate likelihood proves too rough at the fit's own answer."""

from collections.abc import Callable
from typing import TypeVar

from ..base.notes import has_kind
from ..reduction.guard import mismatch, mismatch_note, refined
from ..reduction.statistics import Statistics
from ..results.result import Result

_Result = TypeVar("_Result", bound=Result)


def guarded(fit: Callable[[Statistics], _Result], stats: Statistics, attempts: int = 2) -> _Result:
    """The result holds the statistics that it was last fitted to."""
    attempt = 0
    while True:
        result, attempt = fit(stats), attempt + 1
        if has_kind(result.warnings, "interrupted") or not (found := mismatch(stats, result.draws)):
            return result
        if attempt > attempts or stats.sde is None:
            result.warnings.append(mismatch_note(stats, found))
            return result
        stats = refined(stats, result.draws, attempt)
