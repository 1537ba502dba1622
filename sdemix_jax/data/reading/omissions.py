"""Cells that hold no measurement, though they may look like one."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ...base.notes import Note, option, spell
from ...base.wording import counted
from .cells import Column
from .dose_rows import has_amounts
from .dosing import DOSE, EVENT, MEASURED, SET_ASIDE, numbers_of
from .points import Points

_IF_BEYOND_A_LIMIT = spell(
    "If they lie beyond a limit of measurement, the fit is biased: what is left of those paths "
    "looks too high or too low, and too calm. To fit them as censored, write them as in '<0.05', "
    "and leave them out of ",
    option("missing"),
    ".",
)


def _without_codes(cells: pd.Series, missing: Sequence[Any]) -> pd.Series:
    """The values' code 9 is no gap in an age or an end that has others around it or next to it."""
    if not (found := Column(cells, str).matches(missing)).any():
        return cells
    numbers = numbers_of(cells)
    if len(rest := np.unique(numbers[~found & np.isfinite(numbers)])) < 2:
        return cells.mask(found)
    spacing = np.diff(rest).max()
    return cells.mask(found & ~((numbers >= rest[0] - spacing) & (numbers <= rest[-1] + spacing)))


def blanked(
    points: Points, columns: list[str], missing: Sequence[Any], notes: list[Note]
) -> Points:
    """Without the values of flagged rows, and without the user's codes for missing ones."""
    cells, kinds = points.cells.copy(), points.cells["kind"].to_numpy()
    coded, is_measured = np.zeros(len(cells), bool), kinds == MEASURED
    for name in columns:
        found = points.column(name).matches(missing) if missing else np.zeros(len(cells), bool)
        coded |= found & is_measured
        if (gone := found | ~is_measured).any():
            if isinstance((own := cells[name]).dtype, pd.CategoricalDtype):
                cells[name] = own.cat.remove_categories(own[found].dropna().unique()).mask(gone)
            else:
                cells[name] = own.astype(object).mask(gone)
    for flagged, what, why, remedy in (
        ((kinds == DOSE) & (not has_amounts(points)), "dose row", "", ""),
        (np.isin(kinds, [SET_ASIDE, EVENT]), "row", " marked as no measurement", ""),
        (coded, "value", " named as missing", _IF_BEYOND_A_LIMIT),
    ):
        if flagged.any():
            first = points.place(int(flagged.argmax()))
            problem = f"Left out {counted(flagged.sum(), what)}{why}, the first in {first}."
            notes.append(Note("censored" if remedy else "flagged rows", problem, remedy))
    if (
        "AMT" in cells
        and (both := is_measured & cells["AMT"].notna() & cells["single"].ne(True)).any()
    ):
        first = points.place(int(both.argmax()))
        problem = (
            f"Kept {counted(both.sum(), 'value')} on rows with a dose, as measured before it. The "
            f"first is in {first}."
        )
        notes.append(Note("flagged rows", problem, "To leave them out, set MDV to 1 there."))
    cells["counted"] = coded | ~is_measured
    if not missing:
        return points._replace(cells=cells)
    described, unread = (
        frame.apply(_without_codes, args=(missing,)) if frame.shape[1] else frame
        for frame in (points.covariates, points.unread)
    )
    return points._replace(cells=cells, covariates=described, unread=unread)
