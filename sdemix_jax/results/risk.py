"""Each subject's chance of the event within a horizon."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ..base.notes import Note, warn
from ..base.progress import stage
from ..base.wording import counted, listing, picked
from ..data.paths import Paths, follow_up_of, last_times_of
from ..estimate.statistics import Statistics, model_and_paths
from ..mixture.linalg import Array
from ..model.model import Model
from ..model.regressors import given_covariates
from .forecast_tables import Forecast, subjects_draws
from .shared_tables import unshared_notes
from .stored_result import Result
from .survival import counts_from_entry, hazard_zeros, late_notes


def still_at_risk(paths: Paths, index: Array, were_asked_for: bool) -> Array:
    """Those at `index` who have not had the event."""
    happened = follow_up_of(paths)[1][index]
    who = picked([paths.subjects[i] for i in index], happened)
    problem = f"{counted(len(who), 'subject')} had the event already ({listing(who)})"
    if happened.all():
        raise ValueError(f"{problem}, and nobody is left at risk. Ask about others.")
    if who and were_asked_for:
        warn(Note("past events", f"{problem}. The table has no rows for them.", subjects=who))
    return index[~happened]


def _estimate_and_interval(log_weights: Array, probabilities: Array) -> Array:
    """From each path's log weights at the end of follow-up, and at the horizon."""
    chances = -np.expm1(log_weights[1] - log_weights[0])
    order = np.argsort(chances)
    chances, weights = chances[order], special.softmax(log_weights[0])[order]
    mean = min(weights @ chances, 1.0)
    lower, upper = np.interp(probabilities[1:], np.cumsum(weights) - weights / 2, chances)
    return np.array([mean, min(lower, mean), max(upper, mean)])


def risk_question(
    paths: Paths,
    index: Array,
    horizon: float,
    covariates: Mapping[str, Any] | None,
    probabilities: Array,
    size: int,
) -> Forecast:
    """From each last point to the end of follow-up, and on to the horizon."""
    lasts, ends = last_times_of(paths)[index], follow_up_of(paths)[0][index]
    grids = list(np.column_stack([lasts, ends, ends + horizon]))
    return Forecast(grids, covariates, probabilities, size, weighed=slice(1))


@stage("simulating risks")
def risk_table(
    rng: np.random.Generator,
    result: Result,
    stats: Statistics,
    model: Model,
    index: Array,
    question: Forecast,
) -> pd.DataFrame:
    given_covariates(model, question.covariates, 1)  # Refuses several values for one name.
    fitted = model_and_paths(result.stats)
    zeros = hazard_zeros(model, model_and_paths(stats)[1])[index]
    latest = (np.array(question.grids)[:, -1] - zeros).max()
    if not counts_from_entry(*fitted):  # The fit's survival curves are on the paths' clock.
        latest += hazard_zeros(*fitted)[0]
    warn(*late_notes(*fitted, latest))
    warn(*unshared_notes(result))
    cells = np.zeros((len(index), 3))
    for row, drawn in subjects_draws(rng, result, stats, model, index, question):
        cells[row] = _estimate_and_interval(drawn.log_weights, question.probabilities)
    names = pd.Index([stats.subjects[i] for i in index], name="subject")
    return pd.DataFrame(cells, names, ["estimate", "lower", "upper"])
