"""Cells that hold no measurement, though they may look like one."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..base.notes import Note, option, spell
from ..base.wording import counted, listing
from .cells import Column
from .points import Points
from .selecting import CENSORED, DOSE, DOSES, MARKED

_CODES = (-99999, -9999, -999.9, -999, -99.99, -99.9, -99, 999, 999.9, 9999, 99999)
_BIAS = (
    "If they lie beyond a limit of measurement, the fit is biased: what is left of those paths "
    "looks too high or too low, and too calm."
)
_KEEP_MARKED = spell(
    _BIAS, " To fit them as censored, name their column in ", option("censored"), "."
)
_KEEP_CODED = spell(_BIAS, " To fit them as censored, give ", option("limits"), " instead.")


def blanked(
    points: Points, columns: list[str], missing: Sequence[Any], notes: list[Note]
) -> Points:
    """Without the values of flagged rows, and without the user's codes for missing ones."""
    cells, kinds = points.cells.copy(), points.cells["kind"].to_numpy()
    coded = np.zeros(len(cells), bool)
    for name in columns:
        found = points.column(name).matches(missing) if missing else np.zeros(len(cells), bool)
        coded |= found & (kinds == 0)
        if (gone := found | (kinds != 0)).any():
            if isinstance((own := cells[name]).dtype, pd.CategoricalDtype):
                cells[name] = own.cat.remove_categories(own[found].dropna().unique()).mask(gone)
            else:
                cells[name] = own.astype(object).mask(gone)
    for flagged, what, why, remedy in (
        (kinds >= DOSE, "dose row", "", ""),
        (kinds == MARKED, "row", " marked as no measurement", ""),
        (kinds == CENSORED, "censored value", "", _KEEP_MARKED),
        (coded, "value", " named as missing", _KEEP_CODED),
    ):
        if flagged.any():
            first = points.place(int(flagged.argmax()))
            problem = f"Left out {counted(flagged.sum(), what)}{why}, the first in {first}."
            notes.append(Note("censored" if remedy else "flagged rows", problem, remedy))
    cells["counted"] = coded | (kinds != 0)
    described = points.covariates
    if missing and described.shape[1]:
        described = described.apply(lambda c: c.mask(Column(c, str).matches(missing)))
    return points._replace(cells=cells, covariates=described)


def dose_notes(
    points: Points, owners: np.ndarray, names: list[Any], times: np.ndarray, values: np.ndarray
) -> list[Note]:
    kinds, seen = points.cells["kind"].to_numpy(), ~np.isnan(values).all(1)
    if not (dosed := kinds >= DOSE).any():
        return []
    spans = pd.Series(times[seen]).groupby(owners[seen]).agg(["min", "max"]).reindex(owners[dosed])
    first, last = spans.to_numpy().T
    within = (times[dosed] < last) & ((times[dosed] > first) | (kinds[dosed] == DOSES))
    if not (who := [names[k] for k in np.unique(owners[dosed][within])]):
        return []
    problem = (
        f"There are doses in mid-path for {counted(len(who), 'subject')} ({listing(who)}). The "
        "model knows nothing of them, and takes their effect for chance."
    )
    remedy = "Keep one dosing interval, or treat each interval as a subject."
    return [Note("doses", problem, remedy, subjects=who)]


def code_notes(points: Points, values: np.ndarray) -> list[Note]:
    """A usual code for a missing value, far from all other values."""
    suspect = np.isin(values, _CODES)
    if not suspect.any() or not len(rest := values[~suspect & np.isfinite(values)]):
        return []
    low, high = float(rest.min()), float(rest.max())
    if not (suspect := suspect & ((values < 2 * low - high) | (values > 2 * high - low))).any():
        return []
    codes = listing([f"{code:g}" for code in np.unique(values[suspect])], quote=False)
    problem = (
        f"Read {codes} as measured in {counted(suspect.sum(), 'cell')}, the first in "
        f"{points.place(int(suspect.any(1).argmax()))}, though it lies far from all other values."
    )
    return [
        Note(
            "missing codes", problem, "If it stands for a gap, name it in ", option("missing"), "."
        )
    ]
