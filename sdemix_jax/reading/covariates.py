"""Columns that describe a subject, and not a point."""

from typing import Any

import numpy as np
import pandas as pd

from ..base.wording import counted, listing
from .cells import Column


def typed(cells: pd.Series, decimal: str) -> pd.Series:
    """Numbers if every cell is one, and otherwise text. Missing cells become NaN."""
    if isinstance(cells.dtype, pd.CategoricalDtype):
        return cells
    column = Column(cells, str)
    if column.typed or column.cells.dtype.kind == "b":
        return column.cells
    try:
        return pd.Series(column.numbers(decimal), cells.index)
    except ValueError:
        # As a category, 'None' is a treatment and not a gap.
        texts = pd.Series(np.array(column.texts, object)[column.codes], cells.index)
        named = cells.map(lambda cell: isinstance(cell, str) and cell.strip().lower() == "none")
        return texts.mask(texts == "").mask(named, cells)


def one_row_each(frame: pd.DataFrame, subjects: Any) -> pd.DataFrame:
    """Each subject's value. It may stand on any of its rows, as long as they agree."""
    rows = frame.reset_index(drop=True).groupby(np.asarray(subjects, object), sort=False)
    for name, counts in rows.nunique().items():
        if len(varying := counts.index[counts > 1]):
            values = frame[name][np.asarray(subjects, object) == varying[0]].dropna().unique()
            raise ValueError(
                f"The covariate {name!r} varies within {counted(len(varying), 'subject')}: "
                f"{str(varying[0])!r} has {listing(values)}. A covariate must describe the whole "
                "subject. Reduce it to one value each, such as the first or the mean."
            )
    return rows.first()
