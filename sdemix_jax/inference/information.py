"""Fisher information in the parameters that users read: weights, means, sds and correlations.

They are laid out as a table, one row for each component:
weight | means (d) | standard deviations (d) | correlations below the diagonal, row by row.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from ..mixture import linalg
from ..mixture.likelihood import log_joint, normalise
from ..mixture.linalg import Array
from ..mixture.statistics import Evidence
from .em import Structure
from .starts import Parts

_CHUNK = 512  # Subjects at a time: memory is bounded, and no new n compiles again.


def parameter_names(effects: tuple[str, ...]) -> list[str]:
    pairs = zip(*np.tril_indices(len(effects), -1), strict=True)
    return [
        "weight",
        *(f"{kind}[{name}]" for kind in ("mean", "sd") for name in effects),
        *(f"corr[{effects[j]}, {effects[i]}]" for i, j in pairs),
    ]


def parameter_index(m: int, effects: tuple[str, ...]) -> pd.MultiIndex:
    """Labels for the flattened table."""
    return pd.MultiIndex.from_product(
        [range(1, m + 1), parameter_names(effects)], names=["component", "parameter"]
    )


def to_table(weights: Array, means: Array, covariances: Array) -> Array:
    """Leading axes broadcast. A correlation with a constant effect is given as 0."""
    sds = np.sqrt(np.maximum(linalg.diagonal(covariances), 0))
    i, j = np.tril_indices(means.shape[-1], -1)
    size = sds[..., i] * sds[..., j]
    correlations = np.clip(covariances[..., i, j] / np.where(size > 0, size, np.inf), -1, 1)
    return np.concatenate([weights[..., None], means, sds, correlations], -1)


def from_table(table: Array, d: int) -> Parts:
    xp, sds = linalg.namespace(table), table[..., 1 + d : 1 + 2 * d]
    index = np.zeros((d, d), int)
    index[np.tril_indices(d, -1)] = 1 + np.arange(d * (d - 1) // 2)
    entries = xp.concatenate([xp.ones_like(table[..., :1]), table[..., 1 + 2 * d :]], -1)
    return (
        table[..., 0],
        table[..., 1 : 1 + d],
        entries[..., index + index.T] * linalg.outer(sds, sds),
    )


def free_directions(m: int, structure: Structure) -> tuple[Array, Array]:
    """How the flattened table moves with each free parameter, and each one's own cell.

    The last weight makes up the sum, and a fixed effect's mean moves in all components.
    """
    d = len(structure.fixed)
    free = np.tile(
        np.r_[
            True, np.ones(d, bool), np.diag(structure.free), structure.free[np.tril_indices(d, -1)]
        ],
        (m, 1),
    )
    directions = np.eye(free.size).reshape(*free.shape, *free.shape)
    directions[-1, 0, :, 0] = -1
    free[-1, 0] = False
    for j in 1 + np.flatnonzero(structure.fixed):
        directions[:, j, 0, j], free[1:, j] = 1, False
    cells = np.flatnonzero(free)
    return directions.reshape(free.size, -1)[:, cells], cells


@jax.jit
def _chunk_information(table: Array, directions: Array, evidence: Evidence) -> tuple[Array, Array]:
    def levels(shift: Array) -> Array:
        moved = table + (directions @ shift).reshape(table.shape)
        return normalise(log_joint(evidence, *from_table(moved, evidence.y.shape[1])))[0]

    origin = jnp.zeros(directions.shape[1])
    scores = jax.jacfwd(levels)(origin)
    return -jax.hessian(lambda shift: levels(shift).sum())(origin), scores.T @ scores


def information(table: Array, directions: Array, evidence: Evidence) -> tuple[Array, Array]:
    """Minus the Hessian of the log-likelihood, and the sum of the scores' outer products."""
    total = np.zeros((2, directions.shape[1], directions.shape[1]))
    with jax.enable_x64(True):
        for start in range(0, len(evidence.y), _CHUNK):
            chunk = evidence.take(slice(start, start + _CHUNK)).padded(_CHUNK)
            total += np.array(_chunk_information(table, directions, chunk))
    return (total[0] + total[0].T) / 2, total[1]
