"""The tables of `predict`."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..base.notes import Note, warn
from ..base.progress import stage
from ..base.wording import listing
from ..data.paths import Paths, first_times_of
from ..data.reading.sizes import TRIALS
from ..data.regimens import Regimens
from ..estimate.statistics import Statistics, model_and_paths
from ..mixture.linalg import Array
from ..model.dosing import is_driven, usual_subject
from ..model.extrapolation import WIDENED, extrapolation_notes
from ..model.model import Model
from ..model.origins import on_fitted_clock
from ..model.regressors import given_covariates
from ..model.simulation.drawing import Drawn
from ..model.simulation.survivors import effective_sizes, still_there
from . import prediction
from .group_reach import subjects_models
from .stored_result import Result
from .variants import population_variants, share_of, subject_variants

_AMPLE, _FEWEST = 100, 25  # Effective paths: below the first, more are drawn.
_MOST_TIMES, _MOST_REDRAWN = 25, 1_000_000  # As many as before; and in all.


class Forecast(NamedTuple):
    grids: list[Array]  # For each subject: where it sets out, and then the times to report.
    covariates: Mapping[str, Any] | None
    probabilities: Array | None  # Of the estimate and the band. None asks for the draws.
    size: int
    replicate: bool = False  # Whether subjects set out again from their first points.
    weighed: slice = slice(None)  # The times at which enough paths must have lasted.
    regimens: Regimens | None = None  # In the place of the recorded ones, for all the subjects.


def _beyond_data(model: Model, paths: Paths, first_times: Array, grids: list[Array]) -> list[Note]:
    earliest, latest = np.transpose([(grid[0], grid[-1]) for grid in grids])
    return extrapolation_notes(model, paths, first_times, earliest, latest, WIDENED)


def _is_thin(drawn: Drawn, question: Forecast, least: int) -> bool:
    return bool(effective_sizes(drawn)[question.weighed].min() < min(least, question.size / 10))


def _unlikely_notes(who: list[Any]) -> list[Note]:
    problem = f"Hardly any simulated path of {listing(who)} lasts so long, so these rows are rough."
    remedy = "Look less far ahead, or ask about fewer subjects with more `draws`."
    return [Note("unlikely survival", problem, remedy, subjects=who)] if who else []


def _cells(model: Model, drawn: Drawn, question: Forecast) -> Array:
    drawn = still_there(drawn, question.size, throughout=question.probabilities is None)
    if question.probabilities is None:
        return prediction.by_row(drawn.values)
    return prediction.band_of(model, drawn, question.probabilities)


def _table(
    names: Sequence[Any], cells: list[Array], coordinates: tuple[str, ...], question: Forecast
) -> pd.DataFrame:
    times = [grid[1:] for grid in question.grids]
    who = pd.Index(names).repeat(list(map(len, times)))
    rows = pd.MultiIndex.from_arrays([who, np.concatenate(times)], names=["subject", "time"])
    columns: Any = ["estimate", "lower", "upper"]
    if question.probabilities is None:
        columns = pd.RangeIndex(question.size, name="draw")
    return pd.DataFrame(np.vstack(cells), prediction.with_coordinates(rows, coordinates), columns)


@stage("forecasting")
def unseen_table(
    rng: np.random.Generator, result: Result, model: Model, x0: Any, question: Forecast
) -> pd.DataFrame:
    """Of a new subject with the first value x0."""
    observed, (grid,) = model_and_paths(result.stats)[1], question.grids
    alone = Paths((grid[:1],), (np.zeros(1),), ("new",), core=observed.core)
    model, notes = on_fitted_clock(model, observed, alone)
    warn(*notes, *_beyond_data(model, observed, grid[:1], [grid]))
    given = given_covariates(model, question.covariates, len(grid) - 1)
    if observed.trials is not None:
        given.setdefault(
            TRIALS, np.nanquantile(np.concatenate(observed.trials), [0.5], method="higher")
        )
    pairs = population_variants(result, result.draws, model)
    each = share_of(question.size, len(pairs))
    if question.regimens or model.process.has_own_start or is_driven(model.process, observed):
        like = usual_subject(model, observed)
        like = replace(like, regimens=question.regimens or like.regimens)
        parts = [
            prediction.new_subject_like(rng, d, m, like, grid, x0, given, each) for m, d in pairs
        ]
    else:
        parts = [prediction.new_subject(rng, d, m, grid, x0, given, each) for m, d in pairs]
    drawn = prediction.pooled(parts, question.size)
    warn(*_unlikely_notes(["new"] * _is_thin(drawn, question, _FEWEST)))
    return _table(["new"], [_cells(model, drawn, question)], observed.coordinates, question)


def _draws(
    rng: np.random.Generator,
    result: Result,
    stats: Statistics,
    model: Model,
    index: Array,
    question: Forecast,
) -> Iterator[tuple[int, Drawn]]:
    observed, (grids, covariates, _, size, *_) = model_and_paths(stats)[1], question
    counts = {len(grid) - 1 for grid in grids}
    given = given_covariates(model, covariates, counts.pop() if len(counts) == 1 else 1)
    for own, rows in subjects_models(result, stats, index, model):
        some, at = index[rows], [grids[row] for row in rows]
        warn(*_beyond_data(own, observed, first_times_of(observed)[some], at))
        if question.replicate:
            drawn = prediction.reruns(rng, result.draws, stats, own, some, at, size)
        else:
            variants = subject_variants(result, stats, own)
            drawn = prediction.forecasts(
                rng, result.draws, stats, own, variants, some, at, given, size, question.regimens
            )
        yield from zip(rows, drawn, strict=True)


def subjects_draws(
    rng: np.random.Generator,
    result: Result,
    stats: Statistics,
    model: Model,
    index: Array,
    question: Forecast,
) -> Iterator[tuple[int, Drawn]]:
    """Each with its place in `index`. A subject of whose paths few last comes again, with more."""
    thin, is_rough = [], np.zeros(len(index), bool)
    for row, drawn in _draws(rng, result, stats, model, index, question):
        if _is_thin(drawn, question, _AMPLE):
            thin.append(row)
        is_rough[row] = _is_thin(drawn, question, _FEWEST)
        yield row, drawn
    if thin and (times := min(_MOST_TIMES, _MOST_REDRAWN // (len(thin) * question.size))) > 1:
        more = question._replace(
            grids=[question.grids[row] for row in thin], size=times * question.size
        )
        for k, drawn in _draws(rng, result, stats, model, index[thin], more):
            is_rough[thin[k]] = _is_thin(drawn, question, _FEWEST)
            yield thin[k], drawn
    warn(*_unlikely_notes([stats.subjects[i] for i in index[is_rough]]))


@stage("forecasting")
def subjects_table(
    rng: np.random.Generator,
    result: Result,
    stats: Statistics,
    model: Model,
    index: Array,
    question: Forecast,
) -> pd.DataFrame:
    """Of the subjects at `index`: from their last points, or again from their first."""
    observed, cells = model_and_paths(stats)[1], [np.zeros(0)] * len(index)
    for row, drawn in subjects_draws(rng, result, stats, model, index, question):
        cells[row] = _cells(model, drawn, question)
    return _table([stats.subjects[i] for i in index], cells, observed.coordinates, question)
