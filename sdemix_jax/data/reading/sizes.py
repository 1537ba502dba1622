"""`exposure=`, `trials=` and `weights=`: columns of sizes, in which no gap can be filled."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ...base.notes import option, refusal
from .cells import Place

EXPOSURE, TRIALS, WEIGHTS = "exposure", "trials", "weights"  # Fields of `Paths`.
SIZES = EXPOSURE, TRIALS  # Those with an entry for each point.
RULES = {
    EXPOSURE: "An exposure is a number from 0.",
    TRIALS: "Trials are a whole number from 0.",
    WEIGHTS: "A weight is 0 or more, and stands on each of a subject's rows.",
}


def are_no_sizes(word: str, numbers: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        return ~(np.isfinite(numbers) & (numbers >= 0)) | ((numbers % 1 > 0) & (word == TRIALS))


def checked_sizes(
    columns: Mapping[str, Any], cells: Mapping[str, pd.Series], is_seen: np.ndarray, place: Place
) -> dict[str, np.ndarray]:
    """By the name under which each is carried.

    Where a marker is missing one may be, until a model says which markers count.
    """
    found = {}
    for word, name in columns.items():
        numbers = pd.to_numeric(cells[str(name)], errors="coerce").to_numpy(float, na_value=np.nan)
        is_needed = np.where(cells[str(name)].isna(), is_seen.all(1), is_seen.any(1))
        is_needed |= word == WEIGHTS
        if (is_odd := are_no_sizes(word, numbers) & is_needed).any():
            cell = cells[str(name)].iloc[i := int(is_odd.argmax())]
            raise refusal(
                f"The column {str(name)!r} {'is empty' if pd.isna(cell) else f'holds {cell}'} for "
                f"{place(i)}. {RULES[word]} Correct it, remove that row, or check ",
                option(word),
                ".",
            )
        found[carried(word)] = numbers
    return found


def carried(word: str) -> str:
    """Among the covariates that change, under a name that no file has."""
    return f"\0{word}"
