"""Which rows of a grid name its columns."""

from collections import Counter
from collections.abc import Callable, Iterable

import numpy as np
import pandas as pd

from ...base.notes import Note, option, spell
from ...base.wording import counted
from .cells import is_measure, is_missing
from .table import NoSeries, Table

TOP = 60  # Lines searched for the separator and the header.
_MOST_FURTHER = 4  # Header rows after the first.

IsHeader = Callable[[list[str]], bool]


def fault(lines: Iterable[str]) -> type[ValueError]:
    """What to raise for a malformed table: prose is no table at all."""
    text = "".join("".join(lines).split())
    return NoSeries if sum(map(str.isdigit, text)) < 0.1 * len(text) else ValueError


def find_header(top: list[list[str]], name: str, is_header: IsHeader) -> int:
    """The first row that fills the table's width, preferring one that names a known column."""
    rows = [[cell.strip() for cell in row if cell.strip()] for row in top]
    widths = [len(row) for row in rows if len(row) > 1]
    if not widths:
        problem = f"{name} has no table with a time and a value column. If it should, give "
        raise NoSeries(spell(problem, option("separator"), "."))
    usual = Counter(widths).most_common(1)[0][0]
    full = [i for i, row in enumerate(rows) if len(row) >= max(2, usual - 1)]
    if named := [i for i in full if is_header(rows[i])]:
        first = next((i for i in named if len(rows[i]) >= usual), named[0])
        # Of several header rows, a later one may be the first to name the time.
        while first - 1 in full and _is_twin(rows[first - 1], rows[first]):
            first -= 1
        return first
    return next(i for i in full if 2 * len(rows[i]) > max(widths))


def _is_twin(upper: list[str], lower: list[str]) -> bool:
    """Whether `upper` names the same columns as `lower`, in other words."""
    plain = [
        {"".join(filter(str.isalnum, cell.casefold())) for cell in row} for row in (upper, lower)
    ]
    return len(plain[0]) == len(upper) and 2 * len(plain[0] & plain[1]) >= len(lower)


def _further_rows(grid: np.ndarray) -> int:
    """How many rows after the first hold words where the rows below hold numbers or dates."""
    count, columns = 0, grid[: TOP + 1, :200].T.tolist()
    while count < _MOST_FURTHER and count + 2 < len(grid):
        words = False
        for column in columns:
            cell, below = column[count + 1].strip(), [c.strip() for c in column[count + 2 :]]
            if is_missing(cell):
                continue
            filled = [
                c
                for c in below[min(_MOST_FURTHER - count - 1, len(below) // 2) :]
                if not is_missing(c)
            ]
            measured = bool(filled) and 2 * sum(map(is_measure, filled)) > len(filled)
            if is_measure(cell) or (not measured and cell in filled):
                return count
            words = words or measured
        if not words and any(column[count + 1].strip() for column in columns):
            return count
        count += 1
    return count


def _spread(row: np.ndarray) -> list[str]:
    """An upper header names its first column only, where cells are merged."""
    cells = pd.Series([cell.strip() or None for cell in row], dtype=object)
    return [cell if isinstance(cell, str) else "" for cell in cells.ffill()]


def _names(header: np.ndarray, above: list[list[str]]) -> pd.Index:
    """From the header's rows: one name a column where the first row is enough, and else levels."""
    rows = [np.array([cell.strip() for cell in row], object) for row in header]
    rows = [row for row in rows if (row != "").any()]
    if len(rows) > 1 and rows[-1][0] and not (rows[-1][1:] != "").any():
        name = rows.pop()[0]  # As pandas writes the name of an index.
        for row in rows:
            row[0] = ""
        rows[0][0] = name if len(set(rows[0][1:])) == len(rows[0]) - 1 else ""
        rows[-1][0] = name

    def is_enough(row: np.ndarray) -> bool:
        return len(set(row[1:])) == len(row) - 1 and (len(rows) == 1 or all(row[1:]))

    while above and len(set(zip(*rows, strict=True))) < len(rows[0]) and any(above[-1][1:]):
        upper, above = above[-1][: len(rows[0])], above[:-1]
        rows.insert(0, np.array([*upper, *[""] * (len(rows[0]) - len(upper))], object))
    if len(rows) == 1 or is_enough(rows[0]):
        return pd.Index(rows[0], dtype=object)
    return pd.MultiIndex.from_arrays([*map(_spread, rows[:-1]), rows[-1]])


def with_header(cells: pd.DataFrame, name: str, above: list[list[str]]) -> Table:
    """The first rows become names, and wholly empty rows and columns go. `above` precedes them."""
    grid, skipped = cells.to_numpy(object), len(above)
    size = 1 + _further_rows(grid)
    header, body = grid[:size], grid[size:]
    filled, named = body != "", (np.char.strip(header.astype(str)) != "").any(0)
    rows, columns = filled.any(1), filled.any(0) | named
    for row in header:  # Joined files repeat their header.
        rows &= (body != row).any(1)
    for j in np.flatnonzero(columns & ~named):
        if j > np.flatnonzero(named).max(initial=-1):
            raise fault(grid[:TOP].ravel())(
                f"Row {skipped + size + 1 + filled[:, j].argmax()} of {name} has more cells than "
                "the header. Name every column, and put quotes around cells that hold the "
                "separator."
            )
    above = [[row[j] for j in np.flatnonzero(columns[: len(row)])] for row in above[-2:]]
    names = _names(header[:, columns], above)
    frame = pd.DataFrame(body[np.ix_(rows, columns)], columns=names, dtype=object)
    table = Table(frame, skipped + size + 1 + np.flatnonzero(rows), name)
    if names.nlevels > 1 or not (further := (header[1:] != "").any(1).sum()):
        return table
    problem = (
        f"Passed over {counted(further, 'further header row')} below row {skipped + 1} of {name}."
    )
    return table.noting(Note("header rows", problem))
