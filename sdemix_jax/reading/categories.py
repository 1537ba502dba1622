"""Words as values: yes or no, true or false, and ordered categories."""

import numpy as np
import pandas as pd

from ..base.notes import option
from .cells import Column, is_number

_PAIRS = (
    *(("no", "yes"), ("n", "y"), ("false", "true"), ("f", "t")),
    *(("absent", "present"), ("negative", "positive")),
)


def as_categories(cells: pd.Series, column: Column) -> tuple[np.ndarray, tuple[str, ...]] | None:
    """The values 0, 1, … and the words that they stand for; None unless the words have an order."""
    if isinstance(cells.dtype, pd.CategoricalDtype) and cells.dtype.ordered:
        words = tuple(map(str, cells.dtype.categories))
        if not all(map(is_number, words)):
            return np.where(cells.isna(), np.nan, cells.cat.codes), words
    texts = [text.casefold() for text in column.texts]
    for pair in _PAIRS:
        if set(texts) & set(pair) and (len(pair[0]) > 1 or set(texts) <= {"", *pair}):
            codes = {"": np.nan, "0": 0.0, "1": 1.0, pair[0]: 0.0, pair[1]: 1.0}
            if odd := [i for i, text in enumerate(texts) if text not in codes]:
                raise column.fail(
                    odd[0],
                    f"is neither {pair[1]!r} nor {pair[0]!r}, like the other values. Correct it, or"
                    " name it in ",
                    option("missing"),
                    ". For a rating, give numbers or an ordered pandas category.",
                )
            return np.array([codes[text] for text in texts])[column.codes], pair
    return None
