"""A mixture in the parameters that users read: weights, means, sds and correlations.

They are laid out as a table, one row for each component:
weight | means (d) | standard deviations (d) | correlations below the diagonal, row by row.
"""

import numpy as np
import pandas as pd

from . import linalg
from .linalg import Array
from .mixture import Parts


def width(d: int) -> int:
    """p, the parameters of one component."""
    return d + d * (d + 1) // 2 + 1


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
