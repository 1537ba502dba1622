"""The records of a pharmacokinetic table, as NONMEM and Monolix define them."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ...base.notes import Note, Phrase, option, spelled_where
from ...base.wording import counted
from .cells import is_number
from .columns import FLAGS, Roles, plain
from .names import plain_name
from .table import Table

# What a row is: a measurement, one that MDV sets aside, another event, or a dose and no more.
MEASURED, SET_ASIDE, EVENT, DOSE = range(4)
_DOSE_EVENTS, _RESETS = (1, 4), (3, 4)  # Of EVID.


def is_dosing(header: Sequence[Any]) -> bool:
    return not {"evid", "mdv", "amt", "dv", "cens"}.isdisjoint(map(plain, header))


def are_comments(
    header: Sequence[Any], first_cells: Sequence[Any], others: Callable[[int], Sequence[Any]]
) -> np.ndarray:
    """The rows that begin with # or C, unless they are data of subjects with such names.

    `others` gives the other cells of a row.
    """
    firsts = pd.Series([str(cell).strip(' \t"') for cell in first_cells], dtype=object)
    is_marked = firsts.str[:1].isin(list("#Cc"))
    if plain(header[0]) == "c" or not is_marked.any():
        return is_marked.to_numpy(bool)
    ids = set(firsts[~is_marked]) - {""}
    are_numbered = bool(ids) and all(map(is_number, ids))
    has_events = not {"evid", "mdv"}.isdisjoint(map(plain, header))
    found = np.zeros(len(firsts), bool)
    for i, cell in firsts[is_marked].items():
        rest = cell[1:].strip()
        is_prose = not any(is_number(str(other).strip()) for other in others(i))
        is_sure = cell[0] == "#" or not rest or (is_number(rest) and (has_events or rest in ids))
        found[i] = is_prose or (is_sure and are_numbered) or (cell[0] == "#" and rest in ids)
    return found


def comment_note(rows: np.ndarray, source: str) -> Note:
    problem = f"Left out {counted(len(rows), 'comment row')} of {source}, from row {rows[0]} on."
    return Note("flagged rows", problem)


def without_comments(table: Table) -> Table:
    frame = table.frame
    if not is_dosing(frame.columns) or frame.dtypes.iloc[0].kind in "biufMm":
        return table
    if not (
        gone := are_comments(frame.columns, frame.iloc[:, 0], lambda i: frame.iloc[i, 1:])
    ).any():
        return table
    return table.take(np.flatnonzero(~gone)).noting(comment_note(table.rows[gone], table.name))


def name_of(frame: pd.DataFrame, *items: str) -> Any:
    """The column of any of these items, as the table spells it. None if there is none."""
    return next((name for name in frame.columns if plain(name) in items), None)


def numbers_of(cells: pd.Series) -> np.ndarray:
    """NaN where a cell holds none."""
    if cells.dtype.kind not in "biuf":
        cells = cells.astype(str).str.strip().str.lower().str.replace(",", ".")
        cells = pd.to_numeric(cells.replace(dict.fromkeys(["true", "y", "yes"], "1")), "coerce")
    return cells.to_numpy(float, na_value=np.nan)


def _item(frame: pd.DataFrame, *items: str) -> np.ndarray:
    """An item that is empty, or has no column, is 0."""
    places = [j for j, name in enumerate(frame.columns) if plain(name) in items]
    return np.nan_to_num(numbers_of(frame.iloc[:, places[0]])) if places else np.zeros(len(frame))


def with_events_kept(table: Table, is_chosen: np.ndarray) -> tuple[Table, np.ndarray]:
    """Doses and resets act on every measure, so to choose one of those must not drop them."""
    frame = table.frame
    is_event = _item(frame, "evid" if name_of(frame, "evid") else "amt") != 0
    if not (added := is_event & ~is_chosen).any():
        return table, is_chosen
    set_aside = np.where(added, 1.0, _item(frame, "mdv"))
    frame = frame.assign(**{str(name_of(frame, "mdv") or "MDV"): set_aside})
    return table._replace(frame=frame), is_chosen | added


def _amounts_name(frame: pd.DataFrame, layout: Roles) -> Any:
    """AMT; or a column with a looser name that is filled only on rows with no value."""
    if (name := name_of(frame, "amt")) is not None or len(layout.values) > 1:
        return name
    if (name := name_of(frame, "amount", "dose")) is None:
        return None
    values = frame.iloc[_item(frame, plain(name)) > 0, layout.values[0]]
    return name if len(values) and np.isnan(numbers_of(values)).all() else None


def _doses(flags: pd.DataFrame, subjects: np.ndarray) -> np.ndarray:
    if name_of(flags, "evid"):
        return np.isin(_item(flags, "evid"), _DOSE_EVENTS)
    amounts = _item(flags, "amt")
    # An amount on all of a subject's rows describes them, and is no event.
    own = pd.Series(amounts > 0).groupby(subjects)
    return (amounts > 0) & (own.any() & ~own.all()).any()


def _placeholders(cells: pd.Series, has_evid: bool) -> np.ndarray:
    """Of the values on dose rows. NONMEM wants a number there, and Monolix a dot."""
    numbers, is_empty = numbers_of(cells), cells.isna() | cells.astype(str).str.fullmatch(r"[\s.]*")
    is_filler = len(cells) > 1 and (numbers == numbers[0]).all()
    return is_empty.to_numpy(bool) | is_filler | ((numbers == 0) & (has_evid or not is_empty.any()))


def _lengths(flags: pd.DataFrame) -> np.ndarray:
    """How long each dose goes on, with its repeats and its infusion. Infinite if that is open."""
    rates, repeats, gaps = (_item(flags, item) for item in ("rate", "addl", "ii"))
    with np.errstate(divide="ignore", invalid="ignore"):
        infusions = np.select([rates > 0, rates < 0], [_item(flags, "amt") / rates, np.inf], 0.0)
        repeating = np.where(repeats > 0, repeats * np.where(gaps > 0, gaps, np.inf), 0.0)
    return np.maximum(infusions, _item(flags, "tinf", "dur")) + repeating


def records(frame: pd.DataFrame, layout: Roles, subjects: np.ndarray) -> dict[str, np.ndarray]:
    """Each row's `kind`; the `dose_length`, which is NaN with no dose; and whether it `resets`."""
    flags = frame.iloc[:, [j for j in range(frame.shape[1]) if j not in layout.values]]
    flags = flags.rename(columns={_amounts_name(frame, layout): "AMT"})
    if len(layout.values) > 1 or name_of(flags, *FLAGS) is None:
        return {"kind": np.full(len(subjects), MEASURED)}
    evid, dosed = _item(flags, "evid"), _doses(flags, subjects)
    kinds = np.select([evid != 0, _item(flags, "mdv") != 0], [EVENT, SET_ASIDE], MEASURED)
    is_filled = _placeholders(frame.iloc[dosed, layout.values[0]], bool(name_of(flags, "evid")))
    kinds[dosed] = np.where(is_filled | (_item(flags, "mdv")[dosed] != 0), DOSE, MEASURED)
    # Monolix also begins anew where the time goes back with a new occasion.
    clock = {"occasion": _item(flags, "occ"), "time": numbers_of(frame.iloc[:, layout.time])}
    steps = pd.DataFrame(clock).groupby(subjects).diff().fillna(0)
    resets = np.isin(evid, _RESETS) | ((steps["occasion"] != 0) & (steps["time"] < 0)).to_numpy()
    lengths = np.where(dosed, _lengths(flags), np.nan)
    return {"kind": kinds, "dose_length": lengths, "resets": resets}


def way_to_drop_doses(frame: pd.DataFrame, layout: Roles) -> Phrase | None:
    """The option that keeps only the measurements and the resets."""
    if evid := name_of(frame, "evid"):
        return spelled_where(evid, sorted({int(code) for code in _item(frame, "evid")} - {1}))
    if (amount := _amounts_name(frame, layout)) is None:
        return None
    dosed = _item(frame, plain(amount)) > 0
    if not (numbers_of(frame.iloc[dosed, layout.values[0]]) == 0).all() or name_of(frame, "mdv"):
        return option("exclude", amount)
    empty = {plain_name(str(cell).strip()) for cell in frame[amount][~dosed]}
    return spelled_where(amount, sorted(empty))
