"""What is shared, estimated again where it depends on a fit's own mixture, as coefficients do."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from ..base.notes import has_kind
from ..estimate.chunks import is_large
from ..estimate.pipeline import under_mixture, under_model
from ..estimate.statistics import Statistics, model_and_paths
from ..model.adjustment import collinear
from ..model.parameters import COEFFICIENT
from ..model.terms import SHIFTS
from ..results.mle import MLEResult
from ..results.stored_result import Result

_Result = TypeVar("_Result", bound=Result)
_FAR = 0.4  # Standard errors by which a fit's mixture must move a coefficient for a second run.
_ALIKE = 0.9999  # A correlation of two estimates that makes their errors 70 times as large.


def _for_own_mixture(result: Result) -> Statistics | None:
    """`statistics` estimated coefficients and α under a rough mixture. None if they will do."""
    if result.stats.sde is None or has_kind(result.warnings, "interrupted"):
        return None
    model, paths = model_and_paths(result.stats)
    layout = model.parameters.shared.layout
    places, likelihood = (
        layout.section(COEFFICIENT)
        + layout.places(*(name for event in model.events for name in event.association_names)),
        result.stats.core.likelihood,
    )
    # With nonlinear effects, the noise too depends on which covariances may be other than 0.
    is_nonlinear = likelihood is not None and bool(likelihood.nonlinear) and layout.size > 0
    is_narrower = is_nonlinear and not result.free_entries.all()
    is_narrower = is_narrower and not (model.by_subject or is_large(paths.lengths))
    if not (places or is_narrower) or not model.process.has_code:
        return None
    if paths.core.ends_only:
        return None
    is_small = not is_large(paths.lengths)
    if not (is_small and isinstance(result, MLEResult)):  # That is the maximum in all parameters.
        if (errors := result.shared_errors) is None:
            return None
        if np.abs(errors.step / np.sqrt(np.diag(errors.covariance)))[places].max() < _FAR:
            return None
        if not is_small:
            return under_model(result.stats, errors.stepped(model), result.centre())
    return under_mixture(result.stats, result.centre(), result.free_entries)


def _require_separable(result: Result) -> None:
    """An effect can stand in for the value or the slope in ways that only the likelihood shows."""
    if result.stats.sde is None or not (terms := result.stats.sde.core.shared_terms):
        return
    if not any(term.action == SHIFTS for term in terms) or not (errors := result.shared_errors):
        return
    places = result.stats.sde.core.parameters.shared.layout.section(COEFFICIENT)
    covariance = errors.covariance[np.ix_(places, places)]
    sds = np.sqrt(np.diag(covariance))
    for j, k in np.argwhere(np.triu(np.abs(covariance) > _ALIKE * np.outer(sds, sds), 1)):
        if terms[j].action == SHIFTS and terms[j].target != terms[k].target:
            raise collinear(terms[k], str(terms[j]))


def with_covariates(fit: Callable[[Statistics], _Result], stats: Statistics) -> _Result:
    result = fit(stats)
    if (better := _for_own_mixture(result)) is not None:
        result = fit(better)
    _require_separable(result)
    return result
