"""The tables of what all subjects share: `coefficients` and `shared_summary`."""

import numpy as np
import pandas as pd
from scipy.special import ndtri

from ..base.notes import Note
from ..estimation.shared_vector import Blocks, blocks_of, family_at, shared_effects, split
from ..mixture.linalg import Array
from ..sde.hazard import ASSOCIATION
from ..sde.model import Model
from .stored_result import Result, tail_probabilities, with_gaps

_COLUMNS = ("estimate", "std_error", "lower", "upper")
_DRAWS = 4000
NO_SHARED_ERRORS = Note(
    "no shared errors",
    "This fit holds no errors for what its subjects share, and its intervals take that as known. "
    "It comes from an estimated SDE, long paths on Dask, or a file of an earlier release.",
    "For those errors, fit the paths in memory with a new SDE.",
)


def unshared_notes(result: Result) -> list[Note]:
    """For answers whose intervals come mostly from what is shared, as from a hazard."""
    is_estimated = bool(result.stats.sde and result.stats.sde.core.estimates.from_paths)
    return [NO_SHARED_ERRORS] * (is_estimated and result.shared_errors is None)


def _errors(result: Result, model: Model) -> Blocks:
    """NaN where there are none."""
    if (errors := result.shared_errors) is None:
        return Blocks(*(block * np.nan for block in blocks_of(model)))
    return split(model, np.sqrt(np.diag(errors.covariance)))


def _table(rows: list[Array], index: pd.Index) -> pd.DataFrame:
    columns = zip(_COLUMNS, np.reshape(rows, (-1, 4)).T, strict=True)
    return pd.DataFrame({name: with_gaps(cells, np.isnan(cells)) for name, cells in columns}, index)


def _normal(estimate: float, error: float, reach: float) -> Array:
    return np.array([estimate, error, estimate - reach * error, estimate + reach * error])


def _root(variance: float, error: float, reach: float) -> Array:
    """An sd, from the normal interval of its variance. Its error is half its central 68%."""
    ends = np.sqrt(np.maximum(variance + error * np.array([-1, 1, -reach, reach]), 0))
    return np.array([np.sqrt(variance), (ends[1] - ends[0]) / 2, *ends[2:]])


def coefficient_table(result: Result, model: Model, level: float) -> pd.DataFrame:
    terms, reach = model.observation.terms, ndtri(tail_probabilities(level)[2])
    errors = _errors(result, model).coefficients
    errors = errors if len(errors) else np.full(len(terms), np.nan)
    rows = [
        _normal(coefficient, error, reach) / term.scale
        for term, coefficient, error in zip(
            terms, model.estimates.coefficients, errors, strict=True
        )
    ]
    labels = [term.target for term in terms], [term.label for term in terms]
    return _table(rows, pd.MultiIndex.from_arrays(labels, names=["target", "covariate"]))


def _family_rows(result: Result, model: Model, level: float) -> dict[str, Array]:
    """From draws, since the parameters are no simple functions of ψ's entries."""

    def cells(entries: Array) -> dict[str, float]:
        found: dict[str, float] = {}
        for name, value in family_at(model.family, entries).parameters().items():
            several = {f"{name}[{k}]": each for k, each in enumerate(np.ravel(value)) if k}
            found |= several if np.ndim(value) else {name: value}  # A first cut is always 0.
        return found

    if not len(entries := blocks_of(model).family):
        return {}
    if (changes := result.changes(_DRAWS)) is None:
        return {name: _normal(value, np.nan, 0) for name, value in cells(entries).items()}
    draws = pd.DataFrame(map(cells, entries + split(model, changes).family))
    below, above, *ends = draws.quantile(
        [0.1587, 0.8413, *tail_probabilities(level)[1:]]
    ).to_numpy()
    rows = np.transpose([list(cells(entries).values()), (above - below) / 2, *ends])
    return dict(zip(draws.columns, rows, strict=True))


def shared_table(result: Result, model: Model, level: float) -> pd.DataFrame:
    reach = ndtri(tail_probabilities(level)[2])
    values, errors = blocks_of(model), _errors(result, model)
    several = len(values.noise) > 1
    noises = [f"noise_{name}" for name in model.equation.coordinates] if several else ["noise"]
    rows: dict[str, Array] = {}
    for names, block, row in (
        (["sigma"], "sigma", _root),
        (["gamma"], "gamma", _normal),
        (noises, "noise", _root),
        (shared_effects(model), "effects", _normal),
    ):
        cells = zip(names, getattr(values, block), getattr(errors, block), strict=False)
        rows |= {name: row(value, error, reach) for name, value, error in cells}
    rows |= _family_rows(result, model, level)
    if model.hazard and len(values.hazard):
        rows[ASSOCIATION] = _normal(values.hazard[0], errors.hazard[0], reach) / model.hazard.scale
    return _table(list(rows.values()), pd.Index(rows, object, name="parameter"))
