"""The normal approximation around a maximum: standard errors, intervals and draws."""

import numpy as np
from scipy.special import expit, logit

from ...mixture import linalg
from ...mixture.draws import Draws
from ...mixture.likelihood import normalise
from ...mixture.linalg import Array
from ...mixture.parameter_table import from_table
from .boundary import Boundary
from .em import Structure

_DRAWS = 1000


def error_root(
    observed: Array, directions: Array, cells: Array, held: Array, meat: Array | None
) -> Array:
    """F such that FFᵀ is the covariance of the flattened table, with `held` cells taken as known.

    It has a column for each direction that the information determines.
    """
    free = np.flatnonzero(~held[cells])
    block = observed[np.ix_(free, free)]
    size = np.sqrt(np.where(np.diag(block) > 0, np.diag(block), np.inf))
    values, vectors = np.linalg.eigh(block / np.outer(size, size))
    root = (vectors / size[:, None])[:, values > 1e-9] / np.sqrt(values[values > 1e-9])
    if meat is not None and root.size:
        root = root @ linalg.cholesky(root.T @ meat[np.ix_(free, free)] @ root)
    return directions[:, free] @ root


def moved(table: Array, shifts: Array, d: int) -> Array:
    """The table after shifts that are taken on scales where every value is in range."""
    result = table + shifts
    with np.errstate(all="ignore"):
        w, s, r = table[:, 0], table[:, 1 + d : 1 + 2 * d], table[:, 1 + 2 * d :]
        result[..., 0] = expit(logit(w) + shifts[..., 0] / (w * (1 - w)))
        result[..., 1 + d : 1 + 2 * d] = s * np.exp(
            np.minimum(shifts[..., 1 + d : 1 + 2 * d] / s, 50)
        )
        result[..., 1 + 2 * d :] = np.tanh(np.arctanh(r) + shifts[..., 1 + 2 * d :] / (1 - r**2))
    return np.where((shifts == 0) | np.isnan(result), table, result)


def approximate_draws(
    rng: np.random.Generator, edge: Boundary, root: Array, structure: Structure
) -> Draws:
    """From the normal approximation, in mirrored pairs so that they centre on the estimate."""
    d, half = len(structure.fixed), rng.standard_normal((_DRAWS // 2, root.shape[1])) @ root.T
    shifts = np.r_[half, -half].reshape(_DRAWS, *edge.table.shape)
    tables, sds = moved(edge.table, shifts, d), slice(1 + d, 1 + 2 * d)
    tables[..., 0] = normalise(np.log(tables[..., 0] + 1e-300))[1]
    # Folded, not log-normal: a barely determined sd would otherwise get absurd draws. And a
    # zero sd is only the likeliest value, so it gets the spread that the data would allow.
    doubt = (edge.marks[:, sds] == "boundary: zero variance") * edge.sd_scales
    # Near 0 an sd's error grows without bound, while that of its square, 2 sd · error, holds.
    errors = np.linalg.norm(root, axis=1).reshape(edge.table.shape)[:, sds]
    tamed = shifts[..., sds] * np.sqrt(np.minimum(1, 2 * edge.table[:, sds] / (errors + 1e-300)))
    tables[..., sds] = np.abs(
        edge.table[:, sds] + tamed + doubt * rng.standard_normal((_DRAWS, *doubt.shape))
    )
    if structure.equal:
        tables[..., sds] = tables[:, :1, sds]
    weights, means, covariances = from_table(tables, d)
    if d > 2:  # Correlations drawn one by one need not form a valid matrix.
        spreads = linalg.outer(tables[..., sds], tables[..., sds])
        values, vectors = np.linalg.eigh(covariances / np.where(spreads > 0, spreads, 1.0))
        covariances = (
            (vectors * np.maximum(values, 0)[..., None, :]) @ linalg.transpose(vectors) * spreads
        )
    return Draws(weights, means, covariances)
