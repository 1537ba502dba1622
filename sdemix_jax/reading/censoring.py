"""Values that are known only to lie beyond a bound: cells such as '<0.05', and rows marked so."""

import re

import numpy as np
import pandas as pd

from ..base.limits import NO_LIMITS, Limits, spelled_limits
from ..base.notes import option, refusal
from .categories import ordered_words
from .cells import Column, is_number
from .points import Points
from .selecting import DOSE, MEASURED

MARKS = "censored"
_BOUND = re.compile(r"([<≤＜]|[>≥＞])=?\s*(.+)")
# Laboratories' words for a value beyond a limit, in lower case and without spaces or dots.
_WORDS = dict.fromkeys("blq bql bloq blod bld bdl <loq <lloq <lod <dl".split(), -1)
_WORDS |= dict.fromkeys("alq aql aloq >loq >uloq".split(), 1)
# A column of marks, as in Monolix: 1 is below. None depends on the limits.
_SIDES: dict[str, int | None] = dict.fromkeys(["", "0", "false", "no", "n", "=", "none"], 0)
_SIDES |= dict.fromkeys(["1", "true", "yes", "y"])
_SIDES |= dict.fromkeys(["<", "<=", "≤", "left", "below", *_WORDS], -1)
_SIDES |= dict.fromkeys(["-1", ">", ">=", "≥", "right", "above"], 1) | _WORDS


def has_own_marks(frame: pd.DataFrame) -> bool:
    """Whether it has the column that `Paths.to_frame` writes."""
    return list(frame.columns).count(MARKS) == 1 and bool(frame[MARKS].isin(list("<=>")).all())


def _bare(text: str) -> str:
    return re.sub(r"\.0+$|[\s.]", "", text.casefold())


def _marked(points: Points, limits: Limits) -> np.ndarray:
    """The sides by the named column. Plain marks mean below, unless the only limit is above."""
    cells = points.cells["marks"]
    column = Column(cells.astype(object).astype(str).mask(cells.isna(), ""), points.place)
    usual = 1 if np.isinf(limits[0]) and np.isfinite(limits[1]) else -1
    if odd := [i for i, text in enumerate(column.texts) if _bare(text) not in _SIDES]:
        raise column.fail(
            odd[0],
            "does not say whether a value is censored. The column in ",
            option("censored"),
            " may hold 0, 1 or '<' for below, and -1 or '>' for above.",
        )
    sides = [_SIDES[_bare(text)] for text in column.texts]
    return np.array([usual if side is None else side for side in sides], np.int8)[column.codes]


def with_marked_rows(points: Points, limits: Limits | None) -> Points:
    """A dosing file also flags such rows as no measurement, which no longer holds."""
    if "marks" not in points.cells:
        return points
    sides, kinds = _marked(points, limits or NO_LIMITS), points.cells["kind"].to_numpy()
    sides = np.where(kinds >= DOSE, 0, sides)
    cells = points.cells.assign(marks=sides, kind=np.where(sides != 0, MEASURED, kinds))
    return points._replace(cells=cells)


def _split(text: str) -> tuple[int, str]:
    """A cell's side, and the text of its number if it has one."""
    if (found := _BOUND.fullmatch(text)) and is_number(found[2]):
        return (-1 if found[1] in "<≤＜" else 1), found[2]
    return (_WORDS[_bare(text)], "") if _bare(text) in _WORDS else (0, text)


def without_signs(points: Points, columns: list[str]) -> tuple[Points, np.ndarray]:
    """With bare numbers in the cells; and their sides, with a column for each coordinate."""
    cells, sides = points.cells, np.zeros((len(points.cells), len(columns)), np.int8)
    if "marks" in cells:
        sides += (cells["marks"] * ~cells["counted"]).to_numpy(np.int8)[:, None]
    for c, name in enumerate(columns):
        column = points.column(name)
        if not all(is_number(_split(word)[1]) for word in ordered_words(cells[name])):
            continue  # Bands such as '<5' and '5-10' are ratings.
        if any(text[:1] not in "-0123456789" for text in column.texts):
            own, texts = (
                np.array(a, object)[column.codes]
                for a in zip(*map(_split, column.texts), strict=True)
            )
            if own.any():
                sides[own != 0, c] = own[own != 0]
                cells = cells.assign(**{name: pd.Series(texts, cells.index)})
    return points._replace(cells=cells), sides


def with_bounds(
    points: Points, values: np.ndarray, sides: np.ndarray, limits: Limits | None
) -> np.ndarray:
    """A censored cell with no number of its own gets the limit.

    So does a 0 below the limit of values that are otherwise positive, as dosing files write it.
    """
    low, high = limits or NO_LIMITS
    is_positive = not (values[sides == 0] <= 0).any()
    blank = (sides != 0) & (np.isnan(values) | ((sides < 0) & (values == 0) & is_positive))
    values = np.where(blank, np.where(sides < 0, low, high), values)
    if (unknown := blank & np.isinf(values)).any():
        point, column = np.argwhere(unknown)[0]
        example = (0.05, np.inf) if sides[point, column] < 0 else (-np.inf, 100.0)
        raise refusal(
            f"The value in {points.place(point)} is censored, but does not say at what limit. "
            "Give that, as in ",
            spelled_limits(example),
            ". To leave such values out, name them in ",
            option("missing"),
            ".",
        )
    return values


def implied_limits(values: np.ndarray, sides: np.ndarray, given: Limits | None) -> Limits | None:
    """One bound that all censored values of a side share, and that no other reaches, is a limit."""
    if not sides.any():
        return None if given == NO_LIMITS else given
    found = list(given or NO_LIMITS)
    for j, side in enumerate((-1, 1)):
        bounds = np.unique(values[sides == side])
        if np.isinf(found[j]) and len(bounds) == 1:
            if not (side * (values[sides != side] - bounds[0]) >= 0).any():
                found[j] = float(bounds[0])
    return found[0], found[1]
