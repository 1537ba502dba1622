"""Which rows and columns of a table count, and doubts about those that are left."""

import re
from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

from ...base.notes import Note, Phrase, option, refusal, spell, spelled_where
from ...base.wording import counted, listing, picked
from .cells import Column
from .columns import FLAGS, MEASURES, Request, Roles, named_column, plain, record_items, sample
from .dosing import with_events_kept
from .table import Table

_NO_SUBJECT = re.compile(
    r"temp(erature)?|t°.*|°c|mean|average|avg|median|sd|sem|std(ev)?|total|sum"
)


def without_columns(table: Table, exclude: tuple[Any, ...]) -> tuple[Table, list[Any]]:
    """And the names that were found. One may stand on any level of the header."""
    heads = [head if isinstance(head, tuple) else (head,) for head in table.frame.columns]
    gone, used = set[int](), list[Any]()
    for name in exclude:
        for spelling in (lambda part: str(part).strip(), plain):
            if found := {
                j for j, head in enumerate(heads) if spelling(name) in map(spelling, head)
            }:
                gone, used = gone | found, [*used, name]
                break
    if not gone:
        return table, used
    kept = table.frame.iloc[:, [j for j in range(len(heads)) if j not in gone]]
    problem = f"Left out {counted(len(gone), 'column')} of {table.name}, as asked: {listing(used)}."
    return table._replace(frame=kept).noting(Note("excluded", problem)), used


def with_labels(table: Table, name: Any, cells: pd.Series) -> pd.Series:
    """The words that a column's codes stand for, if the file gives one for each."""
    labels = table.labels.get(name, {})
    return cells.map(labels) if labels and cells.dropna().isin(list(labels)).all() else cells


def matching_rows(table: Table, request: Request) -> Table:
    """A column that then holds one value says nothing more, and goes unless it is wanted."""
    frame, kept, spent = table.frame, np.ones(len(table.frame), bool), list[int]()
    needed = *request.roles, *request.covariates, *request.varying, *request.event
    for name, wanted in request.where.items():
        j = named_column(list(frame.columns), "where", name, table.name) or 0
        values = list(wanted) if pd.api.types.is_list_like(wanted) else [wanted]
        for cells in (frame.iloc[:, j], with_labels(table, frame.columns[j], frame.iloc[:, j])):
            if (found := Column(cells, str).matches(values)).any():
                break
        if plain(frame.columns[j]) in MEASURES and found.any():
            table, found = with_events_kept(table, found)
        kept &= found
        if len(values) == 1 and name not in needed:
            spent += [j] * (len(frame.columns) - len(spent) > 3)
    if not request.where:
        return table
    problem = f"Left out {counted((~kept).sum(), 'row')} of {table.name} that did not match."
    table = table.take(np.flatnonzero(kept)).noting(Note("unmatched rows", problem))
    return table._replace(
        frame=table.frame.iloc[:, np.setdiff1d(range(table.frame.shape[1]), spent)]
    )


def no_match(tables: list[Table], request: Request) -> ValueError:
    frame, name = tables[0].frame, next(iter(request.where))
    cells = frame.iloc[:, named_column(list(frame.columns), "where", name, tables[0].name) or 0]
    held = listing(with_labels(tables[0], cells.name, cells).drop_duplicates().tolist(), 20)
    return refusal("No row matches ", option("where"), f". The column {name!r} holds {held}.")


def several_tests(table: Table, layout: Roles) -> Phrase | None:
    """Advice, if a column tells apart the values that a long table has at one time."""
    frame = table.frame.iloc[:20_000]
    if len(layout.values) > 1:
        return None
    who = np.zeros(len(frame)) if layout.subject is None else frame.iloc[:, layout.subject]
    keys = pd.DataFrame({"who": np.asarray(who), "time": np.asarray(frame.iloc[:, layout.time])})
    if (repeats := keys.duplicated().sum()) < 0.2 * len(frame):
        return None
    for j, name in enumerate(frame.columns[:60]):
        if j in (layout.subject, layout.time, *layout.values) or plain(name) in FLAGS:
            continue
        if plain(name) in MEASURES:
            continue
        keys["kind"] = frame.iloc[:, j].astype(str).to_numpy()
        kinds = keys["kind"].unique()
        if not 1 < len(kinds) <= len(frame) / 2 or keys.groupby("who")["kind"].nunique().max() < 2:
            continue
        if keys.duplicated().sum() <= 0.1 * repeats:
            example = spelled_where(name, [kinds[0]])
            problem = f"The column {name!r} of {table.name} splits the rows into {listing(kinds)}. "
            return spell(
                problem, "If those are different measures, choose one, as in ", example, "."
            )
    return None


def passed_over(table: Table, layout: Roles, request: Request) -> list[Note]:
    """A note if other numeric columns could have been the value."""
    frame, used = table.frame, (layout.subject, layout.time, *layout.values, *layout.counters)
    items = record_items(frame.columns) | ({plain(request.doses)} if request.doses else set())
    rivals = [
        name
        for j, name in enumerate(frame.columns[:30])
        if j not in used and plain(name) not in items and sample(frame, j).is_numeric()
    ]
    problem = (
        f"Took the values from column {frame.columns[layout.values[0]]!r} of {table.name}, and "
        f"not from {listing(rivals, 12)}."
    )
    wide = spell(", or give ", option("layout", "wide")) if layout.subject is None else ""
    note = Note("other columns", problem, "Choose with ", option("value"), wide, ".")
    return [note] if rivals else []


def unlike_columns(table: Table, layout: Roles, request: Request) -> list[Note]:
    """In a wide table, a few columns that are named or that behave unlike the subjects."""
    if len(layout.values) < 3:
        return []
    names = [str(table.frame.columns[j]) for j in layout.values]
    odd = np.array(
        [bool(_NO_SUBJECT.fullmatch(re.sub(r"\s*[(\[].*", "", n).lower())) for n in names]
    )
    if 0 < odd.sum() < len(names) / 2 and request.layout != "wide":
        raise refusal(
            f"Each column of {table.name} would be a subject, but {listing(picked(names, odd))} is "
            "named unlike one. Leave it out, as in ",
            option("exclude", picked(names, odd)[0]),
            ". If it is a subject, give ",
            option("layout", "wide"),
            ".",
        )
    forms = [re.sub(r"[^\W\d]+", "a", re.sub(r"\d+", "0", name)) for name in names]
    usual, count = Counter(forms).most_common(1)[0]
    if "0" in usual and count >= max(2, 0.66 * len(names)):
        odd |= np.array(forms) != usual
    block = table.frame.iloc[:: 1 + len(table.frame) // 200, layout.values[:500]].astype(str)
    cells = pd.Series(block.to_numpy(object).ravel()).str.replace(",", ".")
    numbers = pd.DataFrame(
        pd.to_numeric(cells, errors="coerce").to_numpy(float).reshape(block.shape)
    )
    with np.errstate(all="ignore"):
        variation = (numbers.std() / numbers.abs().mean()).to_numpy()
    if len(block) >= 3 and (known := np.sort(variation[~np.isnan(variation)])).size >= 3:
        odd[: len(variation)] |= variation < 0.05 * known[1]  # Nearly constant, as a setting is.
    if not 0 < odd.sum() < len(names) / 2:
        return []
    who = picked(names, odd)
    problem = (
        f"Each column of {table.name} was read as a subject, but {listing(who)} is unlike the rest."
    )
    remedy = spell("If it is no subject, name it in ", option("exclude"), ".")
    return [Note("unlike columns", problem, remedy, subjects=who)]
