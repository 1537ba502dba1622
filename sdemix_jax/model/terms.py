"""One coefficient of a model: a covariate or one of its categories, and what that shifts."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from ..base.wording import listing
from ..data.reading.names import folded, plain_name
from ..mixture.linalg import Array
from .parameters import COEFFICIENT, Name

VALUE, SLOPE, HAZARD = "value", "slope", "hazard"
# How a term acts. The first three add z, z·t and ∫z dt to the state. The last adds z to an effect.
ADDS, TILTS, ACCUMULATES, SHIFTS = "adds", "tilts", "accumulates", "shifts"
MULTIPLIES = "multiplies"  # It adds z to the logarithm of the hazard.

Adjust = Mapping[str, Sequence[str] | str] | Sequence[str] | str | None
_TRUTHS = {"true": "1", "false": "0"}  # As a frame's yes or no comes back from a file.


class Term(NamedTuple):
    target: str  # As users see it. For an effect, its name in θ.
    action: str
    covariate: str
    categories: tuple[str, ...] = ()  # All of the covariate's. The first is the baseline.
    category: str | None = None
    coordinate: int = 0  # Of the state that it adds to; or the place of the event that it hastens.
    centre: float = 0.0  # Its mean and sd in the data that were fitted.
    scale: float = 1.0
    word: str = ""  # Its name in θ, if it was made to differ between subjects. Its scale is then 1.

    @property
    def moves_state(self) -> bool:
        """Whether it comes between the state and the values."""
        return self.action in (ADDS, TILTS, ACCUMULATES)

    @property
    def name(self) -> Name:
        """Of its coefficient, which is for one `scale` of the covariate."""
        return Name(COEFFICIENT, self.word or repr((self.target, self.covariate, self.category)))

    @property
    def label(self) -> str:
        return self.covariate if self.category is None else f"{self.covariate}={self.category}"

    def standardised(self, cells: pd.Series) -> Float[Array, " N"]:
        """From cells with no gaps, indexed by whom they describe."""
        if self.category is None and cells.dtype.kind in "biuf":
            numbers = cells.to_numpy(float, na_value=np.nan)
        else:
            codes, distinct = pd.factorize(cells.astype(object), use_na_sentinel=False)
            numbers = np.array(list(map(self._number, distinct)), float)[codes]
        if not (is_fit := np.isfinite(numbers)).all():
            j, seen = int(is_fit.argmin()), listing(self.categories, 30)
            whose = f" for subject {str(cells.index[j])!r}" if cells.index.name == "subject" else ""
            remedy = f"The fit saw only {seen}. Give one of those." if seen else "Give a number."
            cell = str(cells.iloc[j])
            raise ValueError(f"The covariate {self.covariate!r} is {cell!r}{whose}. {remedy}")
        return (numbers - self.centre) / self.scale

    def _number(self, cell: object) -> float:
        """NaN for one that this term cannot take."""
        name = plain_name(cell)
        if self.category is None:
            return pd.to_numeric(_TRUTHS.get(name.lower(), name), errors="coerce")
        known = list(map(plain_name, self.categories))
        if name not in known:  # New subjects may spell it otherwise.
            alike = [each for each in known if folded(each) == folded(name)]
            name = alike[0] if len(alike) == 1 else name
        return float(name == plain_name(self.category)) if name in known else np.nan

    def __str__(self) -> str:
        return f"{self.label!r} on {self.target!r}"
