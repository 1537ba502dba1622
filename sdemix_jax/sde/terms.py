"""One coefficient of a model: a covariate or one of its categories, and what that shifts."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from ..base.wording import listing
from ..mixture.linalg import Array

VALUE, SLOPE = "value", "slope"
# How a term acts. The first three add z, z·t and ∫z dt to the state. The last adds z to an effect.
ADDS, TILTS, ACCUMULATES, SHIFTS = "adds", "tilts", "accumulates", "shifts"

Adjust = Mapping[str, Sequence[str] | str] | Sequence[str] | str | None


def category_name(cell: object) -> str:
    """The same for 1, 1.0 and "1", which one column can become in a file."""
    return f"{cell:.15g}" if isinstance(cell, float) else str(cell)


def category_names(cells: pd.Series) -> pd.Series:
    codes, distinct = pd.factorize(cells.astype(object))
    return pd.Series(
        np.array([*map(category_name, distinct), ""], object)[codes], cells.index, object
    )


class Term(NamedTuple):
    target: str  # As users see it. For an effect, its name in θ.
    action: str
    covariate: str
    categories: tuple[str, ...] = ()  # All of the covariate's. The first is the baseline.
    category: str | None = None
    coordinate: int = 0  # Of the state that it adds to.
    centre: float = 0.0  # Its mean and sd in the data that were fitted.
    scale: float = 1.0

    @property
    def label(self) -> str:
        return self.covariate if self.category is None else f"{self.covariate}={self.category}"

    def standardised(self, cells: pd.Series) -> Float[Array, " N"]:
        """From cells with no gaps, indexed by whom they describe."""
        if self.category is None:
            numbers = pd.to_numeric(cells.astype(object), errors="coerce").to_numpy(float)
            self._require(np.isfinite(numbers), cells, "Give a finite number.")
        else:
            names = category_names(cells)
            seen = f"The fit saw only {listing(self.categories, 30)}. Give one of those."
            self._require(names.isin(self.categories).to_numpy(), names, seen)
            numbers = (names == self.category).to_numpy(float)
        return (numbers - self.centre) / self.scale

    def _require(self, is_fit: Array, cells: pd.Series, remedy: str) -> None:
        if not is_fit.all():
            j = int(is_fit.argmin())
            whose = f" for subject {str(cells.index[j])!r}" if cells.index.name == "subject" else ""
            cell = str(cells.iloc[j])
            raise ValueError(f"The covariate {self.covariate!r} is {cell!r}{whose}. {remedy}")
