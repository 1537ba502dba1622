"""`exposure=` and `trials=`: how much of a chance each point had to count anything."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ...base.notes import option, refusal
from .cells import Place

EXPOSURE, TRIALS = "exposure", "trials"  # Fields of `Paths`.
SIZES = {
    EXPOSURE: "An exposure is a number from 0.",
    TRIALS: "Trials are a whole number from 0.",
}


def are_no_sizes(word: str, numbers: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        return ~(np.isfinite(numbers) & (numbers >= 0)) | ((numbers % 1 > 0) & (word == TRIALS))


def checked_sizes(
    columns: Mapping[str, Any], cells: Mapping[str, pd.Series], is_seen: np.ndarray, place: Place
) -> dict[str, np.ndarray]:
    """By the name under which each is carried. Unlike a covariate's, no gap can be filled.

    Where a marker is missing one may be, until a model says which markers count.
    """
    found = {}
    for word, name in columns.items():
        numbers = pd.to_numeric(cells[str(name)], errors="coerce").to_numpy(float, na_value=np.nan)
        is_needed = np.where(cells[str(name)].isna(), is_seen.all(1), is_seen.any(1))
        if (is_odd := are_no_sizes(word, numbers) & is_needed).any():
            cell = cells[str(name)].iloc[i := int(is_odd.argmax())]
            raise refusal(
                f"The column {str(name)!r} {'is empty' if pd.isna(cell) else f'holds {cell}'} for "
                f"{place(i)}. {SIZES[word]} Correct it, remove that row, or check ",
                option(word),
                ".",
            )
        found[carried(word)] = numbers
    return found


def carried(word: str) -> str:
    """Among the covariates that change, under a name that no file has."""
    return f"\0{word}"
