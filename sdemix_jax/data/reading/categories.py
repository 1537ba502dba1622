"""Words as values: yes or no, true or false, and ordered categories."""

import numpy as np
import pandas as pd

from ...base.notes import option
from .cells import Column, is_missing, is_number

_PAIRS = (
    *(("no", "yes"), ("n", "y"), ("false", "true"), ("f", "t")),
    *(("absent", "present"), ("negative", "positive")),
)


def is_pair(words: tuple[str, ...]) -> bool:
    """Whether they are a no and a yes."""
    return tuple(word.casefold() for word in words) in _PAIRS


def ordered_words(cells: pd.Series) -> tuple[str, ...]:
    """The categories of an ordered column, without those that stand for a gap."""
    if not (isinstance(cells.dtype, pd.CategoricalDtype) and cells.dtype.ordered):
        return ()
    words = list(map(str, cells.dtype.categories))
    has_words = not all(is_number(word) or is_missing(word) for word in words)
    # Among words, 'none' is the lowest rating.
    return tuple(w for w in words if not is_missing(w) or (has_words and w.casefold() == "none"))


def as_categories(cells: pd.Series, column: Column) -> tuple[np.ndarray, tuple[str, ...]] | None:
    """The values 0, 1, … and the words that they stand for; None unless the words have an order."""
    if not all(map(is_number, words := ordered_words(cells))):
        codes = pd.Index(words).get_indexer(cells.astype(object).astype(str))
        return np.where(codes < 0, np.nan, codes), words
    texts = [text.casefold() for text in column.texts]
    for pair in _PAIRS:
        if set(texts) & set(pair) and (len(pair[0]) > 1 or set(texts) <= {"", *pair}):
            meanings = {"": np.nan, "0": 0.0, "1": 1.0, pair[0]: 0.0, pair[1]: 1.0}
            if odd := [i for i, text in enumerate(texts) if text not in meanings]:
                raise column.fail(
                    odd[0],
                    f"is neither {pair[1]!r} nor {pair[0]!r}, like the other values. Correct it, or"
                    " name it in ",
                    option("missing"),
                    ". For a rating, give numbers or an ordered pandas category.",
                )
            return np.array([meanings[text] for text in texts])[column.codes], pair
    return None
