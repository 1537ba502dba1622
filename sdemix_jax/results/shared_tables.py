"""The tables of what all subjects share: `coefficients` and `shared_summary`."""

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy.special import ndtri

from ..base.notes import Note
from ..mixture import linalg
from ..mixture.finite_differences import slopes_of
from ..mixture.linalg import Array
from ..model.model import Model
from ..model.parameters import FAMILY, Name
from ..model.shared_names import SHOWN
from .stored_result import Result, tail_probabilities, with_gaps

_COLUMNS = ("estimate", "std_error", "lower", "upper")
_SHIFT = 1e-3  # In standard errors.
NO_SHARED_ERRORS = Note(
    "no shared errors",
    "This fit holds no errors for what its subjects share, and its intervals take that as known. "
    "It comes from an estimated SDE, long paths on Dask, or a file of an earlier release.",
    "For those errors, fit the paths in memory with a new SDE.",
)


def unshared_notes(result: Result) -> list[Note]:
    """For answers whose intervals come mostly from what is shared, as from a hazard."""
    is_estimated = bool(result.stats.sde and result.stats.sde.core.parameters.count)
    return [NO_SHARED_ERRORS] * (is_estimated and result.shared_errors is None)


def _table(rows: list[Array], index: pd.Index) -> pd.DataFrame:
    columns = zip(_COLUMNS, np.reshape(rows, (-1, 4)).T, strict=True)
    return pd.DataFrame({name: with_gaps(cells, np.isnan(cells)) for name, cells in columns}, index)


def _rows(result: Result, model: Model, name: Name, level: float) -> Float[Array, "entries 4"]:
    """An interval's ends lie where ψ's normal takes each entry farthest, which is exact for a
    scalar. The error is half the central 68%."""
    estimates, shared = np.ravel(model.parameters[name].value), model.parameters.shared
    if (errors := result.shared_errors) is None or name not in shared.layout.names:
        return np.pad(estimates[:, None], [(0, 0), (0, 3)], constant_values=np.nan)
    places, reach = shared.layout.places(name), ndtri(tail_probabilities(level)[2])
    axes = np.zeros((len(places), shared.layout.size))
    axes[:, places] = linalg.cholesky(errors.covariance[np.ix_(places, places)]).T

    def at(changes: Array) -> Array:
        return shared.values(changes)[name].reshape(len(changes), len(estimates)).T

    slopes = slopes_of(lambda change: at(change[None])[:, 0], axes, _SHIFT).T
    steepest = slopes / np.maximum(np.linalg.norm(slopes, axis=1, keepdims=True), 1e-300) @ axes
    below, above, *ends = (np.diag(at(z * steepest)) for z in (-1, 1, -reach, reach))
    return np.column_stack([estimates, (above - below) / 2, *ends])


def coefficient_table(result: Result, model: Model, level: float) -> pd.DataFrame:
    rows = [_rows(result, model, term.name, level) / term.scale for term in model.shared_terms]
    labels = (
        [term.target for term in model.shared_terms],
        [term.label for term in model.shared_terms],
    )
    return _table(rows, pd.MultiIndex.from_arrays(labels, names=["target", "covariate"]))


def shared_table(result: Result, model: Model, level: float) -> pd.DataFrame:
    shared, rows = model.parameters.shared.layout, {}
    for name in (name for section in SHOWN for name in shared.names if name.section == section):
        if model.parameters[name].constraint.is_scalar:
            (rows[name.word],) = _rows(result, model, name, level)
        elif name.section == FAMILY:  # A first cut is always 0.
            each = enumerate(_rows(result, model, name, level))
            rows |= {f"{name.word}[{k}]": row for k, row in each if k}
    return _table(list(rows.values()), pd.Index(rows, object, name="parameter"))
