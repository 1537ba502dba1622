"""Columns that describe a subject, or its state at each point."""

import re
from typing import Any

import numpy as np
import pandas as pd

from ..base.notes import Note, option, refusal
from ..base.wording import counted, listing
from .cells import Column, find_decimal
from .names import folded

_GENOTYPE = re.compile(r"(([a-z])/?\2)+")


def typed(cells: pd.Series, decimal: str, may_have_commas: bool) -> pd.Series:
    """Numbers if every cell is one, and otherwise text. Missing cells become NaN."""
    if isinstance(cells.dtype, pd.CategoricalDtype):
        return cells
    column = Column(cells, str)
    if column.typed or column.cells.dtype.kind == "b":
        return column.cells
    try:
        if may_have_commas and decimal == ".":  # The values may have had no commas to show.
            decimal = find_decimal([column], commas_expected=False)
        return pd.Series(column.numbers(decimal), cells.index)
    except ValueError:
        # As a category, 'None' is a treatment and not a gap.
        texts = pd.Series(np.array(column.texts, object)[column.codes], cells.index)
        named = cells.map(lambda cell: isinstance(cell, str) and cell.strip().lower() == "none")
        return texts.mask(texts == "").mask(named, cells)


def require_no_dates(name: str, cells: pd.Series) -> None:
    if cells.dtype.kind in "Mm":
        raise ValueError(f"The covariate {name!r} holds dates or durations. Convert it to numbers.")


def with_one_spelling(
    cells: pd.Series, name: Any, owners: np.ndarray, notes: list[Note]
) -> pd.Series:
    """Each category in its commonest. Genotypes such as AA, Aa and aa stay apart, unless one
    subject has two of them."""
    if isinstance(cells.dtype, pd.CategoricalDtype) or cells.dtype.kind in "biufMm":
        return cells
    counts = cells.value_counts(sort=False)
    keys = cells.map({text: folded(str(text)) for text in counts.index})
    if keys.nunique() == len(counts):
        return cells
    mixed = cells.groupby([keys.to_numpy(), owners]).nunique().groupby(level=0).max() > 1
    usual: dict[str, str] = {}
    others = {}
    for _, text in sorted((-count, str(text)) for text, count in counts.items()):
        key = folded(text)
        key = text if _GENOTYPE.fullmatch(key) and not mixed[key] else key
        if usual.setdefault(key, text) != text:
            others[text] = usual[key]
    if not others:
        return cells
    pairs = listing([f"{text!r} as {kept!r}" for text, kept in others.items()], quote=False)
    remedy = "If they differ, rename them, or make the column a pandas category."
    notes.append(Note("merged spellings", f"In {name!r}, took {pairs}.", remedy))
    return cells.map(lambda cell: others.get(cell, cell))


def one_row_each(frame: pd.DataFrame, subjects: Any) -> pd.DataFrame:
    """Each subject's value. It may stand on any of its rows, as long as they agree."""
    rows = frame.reset_index(drop=True).groupby(np.asarray(subjects, object), sort=False)
    for name, counts in rows.nunique().items():
        if len(varying := counts.index[counts > 1]):
            values = frame[name][np.asarray(subjects, object) == varying[0]].dropna().unique()
            raise refusal(
                f"The covariate {name!r} varies within {counted(len(varying), 'subject')}: "
                f"{str(varying[0])!r} has {listing(values)}. A covariate must describe the whole "
                "subject. Reduce it to one value each, such as the first or the mean, or read it "
                "with ",
                option("varying"),
                " to adjust for it.",
            )
    return rows.first()


def carried_forward(
    varying: pd.DataFrame,
    owners: np.ndarray,
    names: list[Any],
    times: np.ndarray,
    values: np.ndarray,
    notes: list[Note],
) -> pd.DataFrame | None:
    """Each gap takes the subject's value before it, on any row, or else its first."""
    if not varying.shape[1]:
        return None
    varying, is_point = varying.reset_index(drop=True), ~np.isnan(values).all(1)
    order = np.lexsort((times, owners))
    whose, rows = owners[order], varying.iloc[order]
    filled = rows.groupby(whose).ffill().groupby(whose).bfill().sort_index()
    for name, cells in rows.items():
        own, later = cells.groupby(whose), filled[name].iloc[order]
        # One value that stands on a subject's first row alone describes it, and leaves no gaps.
        is_doubtful = own.ffill().isna() | (own.nunique().max() > 1)
        gaps = (cells.isna() & later.notna() & is_doubtful).to_numpy() & is_point[order]
        before = later.where(is_point[order]).groupby(whose).ffill()
        unused = (cells.notna() & before.notna() & (cells != before)).fillna(False).to_numpy(bool)
        for found, what, done in (
            (
                gaps,
                "is missing at {}",
                "took the subject's last value before it, or else its first",
            ),
            (unused, "changes at {} with no value", "counts only from the subject's next value on"),
        ):
            if (found := found & (whose >= 0)).any():
                who = [names[k] for k in np.unique(whose[found])]
                where = what.format(counted(found.sum(), "point"))
                problem = f"{name!r} {where}, of {listing(who)}. Each {done}."
                notes.append(Note("filled covariates", problem, subjects=who))
    return filled


def merged_repeats(
    varying: pd.DataFrame, fresh: np.ndarray, is_kept: np.ndarray, duplicates: str
) -> pd.DataFrame:
    """One row for each time. A category has no mean, and keeps its first."""
    kept = varying[is_kept].reset_index(drop=True)
    if duplicates == "mean":
        means = varying.select_dtypes("number").groupby(np.cumsum(fresh) - 1).mean()
        kept[means.columns] = means
    return kept
