"""Columns that describe a subject, or its state at each point."""

import re
from typing import Any

import numpy as np
import pandas as pd

from ...base.notes import Note, option, refusal
from ...base.wording import counted, listing
from .cells import Column, Place, find_decimal, is_number
from .names import folded, plain_name

_GENOTYPE = re.compile(r"(([a-z])/?\2)+")
_FEW_LEVELS = 6  # Numbers that may well be categories beside a word, as doses beside 'placebo'.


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


def as_labels(cells: pd.Series) -> pd.Series:
    """Categories, even of numbers. Those that are, are in the order of their size."""
    if isinstance(cells.dtype, pd.CategoricalDtype):
        return cells
    order = sorted(cells.dropna().unique())
    labels = cells.map(plain_name, na_action="ignore")
    return labels.astype(pd.CategoricalDtype(list(dict.fromkeys(map(plain_name, order)))))


def mistyped(cells: pd.Series) -> list[str]:
    """The few words in a column of numbers, which would make categories of them all."""
    if isinstance(cells.dtype, pd.CategoricalDtype) or cells.dtype.kind in "biufMm":
        return []
    counts = cells.dropna().astype(str).value_counts()
    words = counts[[not is_number(text.strip()) for text in counts.index]]
    is_rare = words.sum() <= 0.1 * counts.sum() or len(counts) - len(words) > _FEW_LEVELS
    is_like_a_number = any(word[:1].isdigit() for word in words.index)
    return (
        list(words.index) if (is_rare or is_like_a_number) and 2 * len(words) < len(counts) else []
    )


def require_no_typos(name: str, cells: pd.Series, place: Place | None = None) -> None:
    if words := mistyped(cells):
        first = int(cells.astype(str).eq(words[0]).to_numpy().argmax())
        where = f" ({place(first)})" if place else ""
        raise refusal(
            f"The covariate {name!r} holds numbers, but also {listing(words)}{where}. "
            "Correct that, or if it stands for a gap, give ",
            option("missing", words[0]),
            ". If all are categories, give ",
            option("categories", name),
            ".",
        )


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
