"""The records of a pharmacokinetic table, as NONMEM and Monolix define them."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ...base.notes import Note, option, refusal
from ...base.wording import counted
from .cells import is_missing, is_number
from .columns import FLAGS, Request, Roles, named_column, plain
from .table import Table

# What a row is: a measurement, one that MDV sets aside, another event, or a dose and no more.
MEASURED, SET_ASIDE, EVENT, DOSE = range(4)
_DOSE_EVENTS, _RESETS = (1, 4), (3, 4)  # Of EVID.
# Those that describe a dose, with the names that their columns may have.
DOSE_ITEMS = {
    "AMT": ("amt",),
    "RATE": ("rate",),
    "TINF": ("tinf", "dur"),
    "CMT": ("cmt", "adm"),
    "ADDL": ("addl",),
    "II": ("ii",),
    "SS": ("ss",),
}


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
    places = [j for item in items for j, name in enumerate(frame.columns) if plain(name) == item]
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


def amounts_column(frame: pd.DataFrame, layout: Roles, request: Request) -> Any:
    """The one that the user named, or else any that is known for one."""
    if request.doses is None or request.doses is False:
        return _amounts_name(frame, layout)
    j = named_column(list(frame.columns), "doses", request.doses, "The table")
    if j is None or j in (layout.subject, layout.time, *layout.values) or len(layout.values) > 1:
        problem = " must name a column of amounts, in a table that has a row for each point."
        raise refusal(option("doses"), problem)
    return frame.columns[j]


def _doses(flags: pd.DataFrame, subjects: np.ndarray, are_named: bool) -> np.ndarray:
    if name_of(flags, "evid"):
        return np.isin(_item(flags, "evid"), _DOSE_EVENTS)
    is_given = _item(flags, "amt") != 0
    # An amount on all of a subject's rows describes them, and is no event.
    own = pd.Series(is_given).groupby(subjects)
    return is_given & (are_named or (own.any() & ~own.all()).any())


def _single_doses(amounts: np.ndarray, subjects: np.ndarray) -> np.ndarray:
    """For each row: 1 if most subjects have one amount on all of their rows, but −1 for those who
    have not; and otherwise 0."""
    own = pd.Series(amounts).groupby(subjects)
    is_even, votes = own.min() == own.max(), (own.max() > 0) & (own.size() > 1)
    are_single = is_even.all() or is_even[votes].mean() > 0.5
    return np.where(is_even.reindex(subjects, fill_value=True), 1, -1) * are_single


def _placeholders(cells: pd.Series, has_evid: bool) -> np.ndarray:
    """Of the values on dose rows. NONMEM wants a number there, and Monolix a dot."""
    numbers, is_empty = numbers_of(cells), cells.isna() | cells.astype(str).str.fullmatch(r"[\s.]*")
    is_filler = len(cells) > 1 and (numbers == numbers[0]).all()
    return is_empty.to_numpy(bool) | is_filler | ((numbers == 0) & (has_evid or not is_empty.any()))


def _dose_items(flags: pd.DataFrame, dosed: np.ndarray) -> dict[str, np.ndarray]:
    """`DOSE_ITEMS`, which are infinite where they hold text. With no dose, the amount is NaN."""
    found = {item: np.zeros(len(flags)) for item in DOSE_ITEMS}
    for item, names in DOSE_ITEMS.items():
        if (name := name_of(flags, names[0]) or name_of(flags, *names)) is not None:
            numbers = numbers_of(cells := flags[name])
            is_text = np.isnan(numbers) & cells.notna().to_numpy()
            is_text[is_text] = [not is_missing(str(cell)) for cell in cells[is_text]]
            found[item] = np.where(is_text, np.inf, np.nan_to_num(numbers))
    amounts, dosed = found["AMT"], dosed | np.isinf(found["AMT"])
    return found | {"AMT": np.where(dosed, amounts, np.nan), "undosed": ~dosed & (amounts != 0)}


def records(
    frame: pd.DataFrame, layout: Roles, subjects: np.ndarray, request: Request
) -> dict[str, np.ndarray]:
    """Each row's `kind`, whether it `resets`, and any `DOSE_ITEMS`. Where a subject's one amount
    stands on all its rows, they are marked `single`."""
    flags = frame.iloc[:, [j for j in range(frame.shape[1]) if j not in layout.values]]
    amounts, are_named = amounts_column(frame, layout, request), request.doses not in (None, False)
    others = [name for name in flags if plain(name) == "amt" and name != amounts]
    flags = flags.drop(columns=others).rename(columns={amounts: "AMT"})
    if len(layout.values) > 1 or name_of(flags, *FLAGS) is None:
        return {"kind": np.full(len(subjects), MEASURED)}
    evid, dosed = _item(flags, "evid"), _doses(flags, subjects, are_named)
    kinds = np.select([evid != 0, _item(flags, "mdv") != 0], [EVENT, SET_ASIDE], MEASURED)
    single = _single_doses(_item(flags, "amt"), subjects) * (are_named and not evid.any())
    if single.any():
        dosed = ~pd.Series(subjects).duplicated().to_numpy()
    else:
        values = frame.iloc[dosed, layout.values[0]]
        is_filled = _placeholders(values, bool(name_of(flags, "evid")))
        kinds[dosed] = np.where(is_filled | (_item(flags, "mdv")[dosed] != 0), DOSE, MEASURED)
    # Monolix also begins anew where the time goes back with a new occasion.
    clock = {"occasion": _item(flags, "occ"), "time": numbers_of(frame.iloc[:, layout.time])}
    steps = pd.DataFrame(clock).groupby(subjects).diff().fillna(0)
    resets = np.isin(evid, _RESETS) | ((steps["occasion"] != 0) & (steps["time"] < 0)).to_numpy()
    found = {"kind": kinds, "resets": resets}
    if request.doses is False or name_of(flags, "amt", "evid") is None:
        return found
    if not is_dosing(frame.columns):  # There, these may be a heart's rate or an illness's duration.
        vague = [name for name in flags if plain(name) in ("rate", "dur")]
        flags = flags.drop(columns=[k for k in vague if _item(flags, plain(k))[~dosed].any()])
    return found | _dose_items(flags, dosed) | {"single": single}
