"""Values that are known only to lie beyond a bound: cells such as '<0.05', and rows marked so."""

import re
from typing import Any

import numpy as np
import pandas as pd

from ...base.limits import NO_LIMITS, Limits, spelled_limits
from ...base.notes import Note, option, refusal, spell
from .categories import ordered_words
from .cells import Column, is_number
from .columns import BELOW_LIMIT, MARKS, Roles, plain
from .dosing import MEASURED, SET_ASIDE, name_of, numbers_of
from .points import Points

OWN_MARKS = "censored"
_BOUND = re.compile(r"([<≤＜]|[>≥＞])=?\s*(.+)")
_STRICT = re.compile(r"[<>＜＞](?!=)")
# Laboratories' words for a value beyond a limit, in lower case and without spaces or dots.
_WORDS = dict.fromkeys("blq bql bloq blod bld bdl <loq <lloq <lod <dl".split(), -1)
_WORDS |= dict.fromkeys("alq aql aloq >loq >uloq".split(), 1)
# A column of marks, as in Monolix: 1 is below. None depends on the limits.
_SIDES: dict[str, int | None] = dict.fromkeys(["", "0", "false", "no", "n", "=", "none"], 0)
_SIDES |= dict.fromkeys(["1", "true", "yes", "y"])
_SIDES |= dict.fromkeys(["<", "<=", "≤", "left", "below", *_WORDS], -1)
_SIDES |= dict.fromkeys(["-1", ">", ">=", "≥", "right", "above"], 1) | _WORDS


def _bare(text: str) -> str:
    return re.sub(r"\.0+$|[\s.]", "", text.casefold())


def own_marks(frame: pd.DataFrame) -> str | None:
    """The column that `Paths.to_frame` writes, if it has that."""
    is_there = list(frame.columns).count(OWN_MARKS) == 1
    return OWN_MARKS if is_there and frame[OWN_MARKS].isin(list("<=>")).all() else None


def usual_marks(frame: pd.DataFrame, layout: Roles, source: str) -> Any:
    """A column named as in a dosing table. Survival tables give the same name to a status."""
    others = frame.iloc[:, [j for j in range(frame.shape[1]) if j not in layout.values]]
    if len(layout.values) > 1 or (name := name_of(others, *MARKS)) is None:
        return None
    if plain(name) in BELOW_LIMIT:
        return name
    marks, values = (numbers_of(frame[name]), numbers_of(frame.iloc[:, layout.values[0]]))
    who = np.zeros(len(frame)) if layout.subject is None else frame.iloc[:, layout.subject]
    own = pd.DataFrame(
        {
            "marks": frame[name].astype(str).to_numpy(),
            "bounds": np.where(marks == 1, values, np.nan),
        }
    )
    counts = own.groupby(np.asarray(who)).nunique().max()
    if counts["marks"] == 1 and counts["bounds"] != 1:
        return None
    bounds, rest = own["bounds"].dropna(), values[(marks == 0) & np.isfinite(values)]
    if len(bounds) and (rest < bounds.median()).sum() > len(rest) / 4:
        raise refusal(
            f"The values that {name!r} marks in {source} lie amid the others, unlike limits of "
            "measurement. If they are bounds even so, give ",
            option("censored", name),
            ", with ",
            option("limits"),
            " for a ceiling. If it tells how follow-up ended, give it to ",
            option("event"),
            ", or give ",
            option("exclude", name),
            ".",
        )
    return name


def marked_cells(name: Any, marks: pd.Series, frame: pd.DataFrame) -> dict[str, Any]:
    """The `marks`; and what the table's other columns say of the limits."""
    found: dict[str, Any] = {"marks": marks.reset_index(drop=True)}
    found["may_be_substitute"] = plain(name) in BELOW_LIMIT
    for key, items in (("own_limit", ("lloq", "loq")), ("far_limit", ("limit",))):
        if column := name_of(frame, *items):
            found[key] = numbers_of(frame[column])
    return found


def _marked(points: Points, limits: Limits) -> np.ndarray:
    """Plain marks mean below, unless they stand at the only limit, and that is above."""
    cells = points.cells["marks"]
    column = Column(cells.astype(object).astype(str).mask(cells.isna(), ""), points.place)
    if odd := [i for i, text in enumerate(column.texts) if _bare(text) not in _SIDES]:
        raise column.fail(
            odd[0],
            "does not say whether a value is censored. A column of marks may hold 0, 1 or '<' for "
            "below, and -1 or '>' for above. If this one is something else, name it in ",
            option("exclude"),
            ".",
        )
    given = [_SIDES[_bare(text)] for text in column.texts]
    sides = np.array([side or 0 for side in given], np.int8)[column.codes]
    is_plain = np.array([side is None for side in given])[column.codes]
    is_only_above = np.isinf(limits[0]) and np.isfinite(limits[1]) and not (sides > 0).any()
    are_above = (
        is_only_above and not (numbers_of(points.cells["value"][is_plain]) < limits[1]).any()
    )
    return np.where(is_plain, np.int8(1 if are_above else -1), sides)


def with_marked_rows(points: Points, limits: Limits | None) -> Points:
    """MDV also sets such rows aside, which no longer holds. On an event, a mark means nothing."""
    if "marks" not in points.cells:
        return points
    sides, kinds = _marked(points, limits or NO_LIMITS), points.cells["kind"].to_numpy()
    sides = np.where(np.isin(kinds, [MEASURED, SET_ASIDE]), sides, 0)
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
                is_strict = np.array([bool(_STRICT.match(text)) for text in column.texts])
                found = {
                    name: pd.Series(texts, cells.index),
                    f"strict {c}": is_strict[column.codes],
                }
                cells = cells.assign(**found)
    return points._replace(cells=cells), sides


def _no_limit(points: Points, point: int, side: int, fault: str) -> ValueError:
    is_word = "marks" not in points.cells or not points.cells["marks"].iloc[point]
    return refusal(
        f"The value in {points.place(point)} is censored, but {fault}. Give the limit, as in ",
        spelled_limits((0.05, np.inf) if side < 0 else (-np.inf, 100.0)),
        spell(". To leave such values out, name them in ", option("missing")) if is_word else "",
        ".",
    )


def _are_substitutes(bounds: np.ndarray, measured: np.ndarray) -> bool:
    """Whether values flagged as below a limit were written as half of it, or just as they came."""
    if len(distinct := np.unique(bounds)) != 1:
        return len(distinct) > max(3, len(bounds) / 2)
    above = measured / distinct[0]
    return not ((above >= 1) & (above < 2)).any() and ((above >= 2) & (above < 4)).sum() >= 8


def with_bounds(
    points: Points, values: np.ndarray, sides: np.ndarray, limits: Limits | None
) -> np.ndarray:
    """A censored cell with no number of its own gets the limit.

    So does a 0 below the limit of values that are never negative, as dosing files write it.
    """
    (low, high), cells = limits or NO_LIMITS, points.cells
    own = cells.reindex(columns=["own_limit"]).to_numpy(float)
    values = np.where((sides < 0) & (own > 0), own, values)
    is_positive = not (values[sides == 0] < 0).any()
    blank = (sides != 0) & (np.isnan(values) | ((sides < 0) & (values == 0) & is_positive))
    values = np.where(blank, np.where(sides < 0, low, high), values)
    if (unknown := blank & np.isinf(values)).any():
        point, column = np.argwhere(unknown)[0]
        raise _no_limit(points, int(point), sides[point, column], "does not say at what limit")
    if np.isinf(low).all() and "may_be_substitute" in cells:
        flagged = (sides < 0) & ~(own > 0) & cells[["may_be_substitute"]].eq(True).to_numpy()
        if _are_substitutes(values[flagged], values[sides == 0]):
            fault = "the flagged numbers do not look like the limit itself"
            raise _no_limit(points, int(flagged.any(1).argmax()), -1, fault)
    return values


def with_whole_bounds(
    points: Points, values: np.ndarray, sides: np.ndarray, notes: list[Note]
) -> np.ndarray:
    """Among whole numbers that include a 5, '<5' means at most 4."""
    values = values.copy()
    for c, (own, side) in enumerate(zip(values.T, sides.T, strict=True)):
        if f"strict {c}" not in points.cells or (own[np.isfinite(own)] % 1).any():
            continue
        if (moved := points.cells[f"strict {c}"].to_numpy() & np.isin(own, own[side == 0])).any():
            i = int(moved.argmax())
            sign, most = ("<", "most") if side[i] < 0 else (">", "least")
            problem = (
                f"Took '{sign}{own[i]:g}' among whole numbers as at {most} {own[i] + side[i]:g}."
            )
            notes.append(Note("whole bounds", problem))
            own[moved] += side[moved]
    return values


def require_one_sided(points: Points, values: np.ndarray, sides: np.ndarray) -> None:
    """LIMIT is the far end of a censored value's interval. 0, under positive ones, is idle."""
    if "far_limit" not in points.cells:
        return
    ends = points.cells["far_limit"].to_numpy(float)[:, None]
    is_idle = (sides < 0) & (ends <= 0) & ~(values < 0).any()
    if (bounded := ((sides != 0) & np.isfinite(ends) & ~is_idle).any(1)).any():
        i = int(bounded.argmax())
        raise refusal(
            f"LIMIT puts the value in {points.place(i)} between {ends[i, 0]:g} and "
            f"{values[i, 0]:g}, and a value can be censored on one side only. To fit it so, give ",
            option("exclude", "LIMIT"),
            ".",
        )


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
