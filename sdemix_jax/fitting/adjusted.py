"""What a fit owes to covariates: coefficients that suit its own mixture, and a word on others."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from ..base.notes import has_kind
from ..estimation.shared_vector import split
from ..results.coinciding import coinciding_notes
from ..results.mle import MLEResult
from ..results.stored_result import Result
from ..sde.model import COEFFICIENTS
from ..summaries.chunks import is_large
from ..summaries.pipeline import under_mixture
from ..summaries.statistics import Statistics, model_and_paths

_Result = TypeVar("_Result", bound=Result)
_FAR = 0.7  # Standard errors by which a sampler's mixture must move a coefficient for a second run.


def _would_move(result: Result) -> bool:
    """`statistics` estimated the coefficients under a rough mixture of its own."""
    if result.stats.sde is None or has_kind(result.warnings, "interrupted"):
        return False
    model, paths = model_and_paths(result.stats)
    can_move = model.equation.code is not None and not is_large(paths.lengths)
    if COEFFICIENTS not in model.estimates.from_paths or not can_move:
        return False
    if isinstance(result, MLEResult):  # It must be the maximum in all parameters.
        return True
    if (errors := result.shared_errors) is None:
        return False
    steps = split(model, errors.step / np.sqrt(np.diag(errors.covariance))).coefficients
    return bool(np.abs(steps).max() > _FAR)


def with_covariates(fit: Callable[[Statistics], _Result], stats: Statistics) -> _Result:
    result = fit(stats)
    if _would_move(result):
        result = fit(under_mixture(result.stats, result.centre(), result.is_diagonal))
    result.warnings.extend(coinciding_notes(result))
    return result
