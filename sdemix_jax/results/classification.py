"""How cleanly subjects fall into groups or classes: the table that journals ask for."""

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import special

from ..mixture.linalg import Array
from .stored_result import with_gaps

_SURE = (0.7, 0.9)


def relative_entropy(memberships: Float[Array, "n G"]) -> float:
    """1 − Σ −p log p / (n log G): 1 where all are placed for certain, as they are in one group."""
    n, count = memberships.shape
    return 1.0 if count == 1 else float(1 - special.entr(memberships).sum() / (n * np.log(count)))


def classification_table(
    memberships: Float[Array, "n G"], counts: Float[Array, " n"]
) -> pd.DataFrame:
    """Only the shares are of the population, by the subjects' `counts`."""
    labels, count = memberships.argmax(1), memberships.shape[1]
    sizes, highest = np.bincount(labels, minlength=count), np.minimum(memberships.max(1), 1.0)
    shares, is_empty = np.average(memberships, 0, counts), sizes == 0

    def among_members(values: Array) -> Array:
        return np.bincount(labels, values, count) / np.maximum(sizes, 1)

    means = among_members(highest)
    with np.errstate(divide="ignore", invalid="ignore"):
        odds = means / (1 - means) * (1 / memberships.mean(0) - 1)
    columns = {
        "size": sizes,
        "share": shares,
        "mean_probability": with_gaps(means, is_empty),
        "odds_correct": with_gaps(odds, is_empty | (count == 1)),
        **{f"above_{p}": with_gaps(among_members(highest > p), is_empty) for p in _SURE},
        "entropy": relative_entropy(memberships),
    }
    return pd.DataFrame(columns, pd.RangeIndex(1, count + 1, name="group"))
