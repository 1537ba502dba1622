"""The columns that no model reads: whether they split the values, and what they are by subject."""

import re
from typing import Any

import numpy as np
import pandas as pd

from ...base.notes import option, refusal, spelled_where
from ...base.wording import listing
from .cells import Column
from .columns import MEASURES, plain
from .covariates import typed
from .names import folded, plain_name
from .points import Points

_TESTS = re.compile(
    r"param(cd|eter)?|(lb|vs|qs|pc)?test(cd|name)?|analyte|assay|variable|measure|(bio)?marker"
    r"|metric|endpoint|indicator(name|code)?|series(name|code)|" + "|".join(MEASURES)
)
_MOST_CODES = 10  # A column with more numbers than this is a measurement, whatever its name.


def names_measures(name: Any) -> bool:
    return bool(_TESTS.fullmatch(plain(name)))


def measures_in(name: Any, cells: pd.Series, most: float) -> pd.Series:
    """Each row's measure, as text. Empty if the column holds too many to be such."""
    codes, distinct = pd.factorize(cells)
    labels = [plain_name(cell).strip() for cell in distinct]
    kinds = pd.Series(np.array([*labels, ""], object)[codes]).replace(["", "."], None)
    most = np.inf if plain(name) in MEASURES else most
    most = min(most, _MOST_CODES) if Column(pd.Series(distinct), str).is_numeric() else most
    return kinds if kinds.nunique() <= most else kinds[:0]


def require_one_measure(points: Points, owners: np.ndarray, values: np.ndarray) -> None:
    seen = np.flatnonzero(~np.isnan(values).all(1))
    for name in filter(names_measures, points.unread):
        kinds = measures_in(name, points.unread[name].iloc[seen], len(seen) / 2)
        if len(kinds) and kinds.groupby(owners[seen]).nunique().max() > 1:
            found = kinds.dropna().unique()
            raise refusal(
                f"The column {name!r} of {listing(points.sources, 3, quote=False)} splits the "
                f"values into {listing(found)}. If those are different measures, choose one: ",
                spelled_where(name, [found[0]]),
                ". If they are all one, give ",
                option("exclude", name),
                ".",
            )


def _restates(numbers: np.ndarray, values: np.ndarray, owners: np.ndarray) -> bool:
    """Whether a column only moves with the value, as its change from baseline does."""
    is_step = (np.diff(owners) == 0) & (np.diff(values) != 0)
    signs = (np.sign(np.diff(numbers)) * np.sign(np.diff(values)))[is_step]
    signs = signs[~np.isnan(signs)]
    return len(signs) > 0 and abs(signs.mean()) > 0.98


def by_subject(
    points: Points, owners: np.ndarray, names: list[Any], values: np.ndarray, decimal: str
) -> pd.DataFrame | None:
    """Each subject's mean of a number, or its one category. Categories lose their words, which may
    be names or addresses."""
    seen, found = np.flatnonzero(~np.isnan(values).all(1)), {}
    seen, has_owner = seen[np.argsort(owners[seen], kind="stable")], owners >= 0
    for name, raw in points.unread.items():
        cells = typed(raw, decimal, points.semicolons).reset_index(drop=True)
        if cells.dtype.kind in "biuf":
            numbers = cells.astype(float).replace([-np.inf, np.inf], np.nan)
            if _restates(numbers.to_numpy()[seen], values[seen, 0], owners[seen]):
                continue
            own = numbers[has_owner].groupby(owners[has_owner])
            means = numbers.iloc[seen].groupby(owners[seen]).mean()
            # A mean of equal numbers can differ from them in its last digit.
            found[str(name)] = own.first().mask(own.max() > own.min(), means)
        elif cells.dtype.kind not in "Mm":
            codes, distinct = pd.factorize(cells)
            merged = pd.factorize(np.array([folded(str(cell)) for cell in distinct], object))[0]
            own = pd.Series(np.r_[merged, np.nan][codes])[has_owner].groupby(owners[has_owner])
            if not (own.max() > own.min()).any():
                found[str(name)] = own.first().astype("category")
    frame = pd.DataFrame(found)
    return frame.set_axis([names[k] for k in frame.index]) if found else None
