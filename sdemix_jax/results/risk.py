"""Each subject's chance of the event within a horizon."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ..base.notes import Note, warn
from ..base.progress import stage
from ..base.wording import counted, listing, picked
from ..data.paths import Paths, causes_of, follow_up_of, last_times_of
from ..estimate.statistics import Statistics, model_and_paths
from ..mixture.linalg import Array
from ..model.model import Model
from ..model.regressors import given_covariates
from .forecast_tables import Forecast, subjects_draws
from .shared_tables import unshared_notes
from .stored_result import Result
from .survival import counts_from_entry, hazard_zeros, late_notes


def still_at_risk(paths: Paths, index: Array, were_asked_for: bool) -> Array:
    """Those at `index` who have had neither the event nor one that competes with it."""
    happened = causes_of(paths)[0][index] > 0
    who = picked([paths.subjects[i] for i in index], happened)
    which = "an" if len(causes_of(paths)[1]) > 1 else "the"
    problem = f"{counted(len(who), 'subject')} had {which} event already ({listing(who)})"
    if happened.all():
        raise ValueError(f"{problem}, and nobody is left at risk. Ask about others.")
    if who and were_asked_for:
        warn(Note("past events", f"{problem}. The table has no rows for them.", subjects=who))
    return index[~happened]


def place_of_cause(model: Model, cause: Any) -> int:
    """Among its events. None is the event itself."""
    places = [e.place for e in model.events if cause is None or e.is_named(cause)]
    if not places:
        known = listing([event.cause for event in model.events], 20)
        raise ValueError(f"This fit has no cause {cause!r}. Choose from {known}.")
    return places[0]


def _estimate_and_interval(chances: Array, log_weights: Array, probabilities: Array) -> Array:
    """From each path's chance, and its log weight at the end of follow-up."""
    order = np.argsort(chances)
    chances, weights = np.minimum(chances[order], 1), special.softmax(log_weights)[order]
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
    cause: int,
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
        assert drawn.incidences is not None and drawn.log_weights is not None
        own = drawn.incidences[-1, :, cause], drawn.log_weights[0]
        cells[row] = _estimate_and_interval(*own, question.probabilities)
    names = pd.Index([stats.subjects[i] for i in index], name="subject")
    return pd.DataFrame(cells, names, ["estimate", "lower", "upper"])
