"""A long table that comes in parts, each read by itself under the rules for a whole one.

What only the whole can settle is settled once: the columns and the decimal mark by the first part,
and the clock by the time cells of all.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..base.clock import Calendar
from ..base.notes import Note
from .cells import Column
from .columns import Request
from .long_form import gather, long_request
from .omissions import code_notes, dose_notes
from .points import Points, require_whole
from .read import TextOptions, decimal_of, measurements, moments_of, values_of
from .subject_ids import subject_codes
from .table import Table
from .times import may_be_dates, on_clock

_OF_COLUMNS = ("other columns", "row numbers", "joined columns")  # Notes that one part gives.
_NO_MARKS = (
    "A Dask DataFrame cannot mark censored values. Put plain numbers in their place and give "
    "`limits`, or read it into memory with read_paths(frame.compute())."
)


class Reading(NamedTuple):
    request: Request
    decimal: str
    calendar: Calendar | None = None
    known: pd.Series | None = None  # The time that each cell stands for, unless that is plain.


def _table(frame: pd.DataFrame, k: int) -> Table:
    return Table(frame, np.arange(len(frame)), f"partition {k} of the Dask DataFrame")


def _points(frame: pd.DataFrame, k: int, request: Request, notes: list[Note]) -> Points:
    points = gather([(k, lambda: _table(frame, k))], request, notes)
    points, sides = measurements(points, ["value"], request, TextOptions(), notes)
    if sides.any() or "marks" in points.cells:
        raise ValueError(_NO_MARKS)
    return points


def first_reading(frame: pd.DataFrame, k: int) -> tuple[Reading, list[Note]]:
    """From the first part that has rows; and what is to be said of its columns."""
    notes: list[Note] = []
    points = _points(frame, k, Request(layout="long"), notes)
    decimal = decimal_of(points.column("time"), [points.column("value")], TextOptions(), False)
    notes = [note for note in notes if note.kind in _OF_COLUMNS]
    return Reading(long_request(_table(frame, k)), decimal), notes


def _time_cells(points: Points, decimal: str) -> pd.Series:
    column = points.column("time")
    return pd.Series(column.numbers(decimal)) if column.is_numeric() else column.cells


def telling_times(frame: pd.DataFrame, k: int, reading: Reading, in_order: bool) -> pd.DataFrame:
    """The time cells of a part that the clock depends on. `in_order` keeps all rows of text, with
    their subjects, since their order may tell of midnight or New Year."""
    if not len(frame):
        return pd.DataFrame()
    points = _points(frame, k, reading.request, [])
    cells = _time_cells(points, reading.decimal).reset_index(drop=True)
    found = pd.DataFrame({"time": cells, "series": subject_codes(points)[0]})[cells.notna()]
    if cells.dtype.kind in "Mm":
        return found.sort_values("time")[:1]
    if cells.dtype.kind == "f" and not (is_date := may_be_dates(found["time"].to_numpy())).all():
        return found[~is_date][:1]
    return found if in_order else found.drop_duplicates("time").assign(series=np.nan)


def with_clock(reading: Reading, telling: list[pd.DataFrame]) -> tuple[Reading, list[Note]]:
    if not (telling := [each for each in telling if len(each)]):
        return reading, []
    both = pd.concat(telling, ignore_index=True)
    series = both["series"].fillna(-2 - both.index.to_series()).to_numpy(int)
    column = Column(both["time"], lambda _: "in the Dask DataFrame")
    moments = moments_of(column, series, TextOptions(), reading.decimal)
    times, calendar = on_clock(moments.index, "days")
    known = pd.Series(times, both["time"])[~both["time"].duplicated().to_numpy()]
    is_plain = both["time"].dtype.kind in "Mm" or (column.typed and calendar is None)
    return reading._replace(calendar=calendar, known=None if is_plain else known), [*moments.notes]


def _times(points: Points, reading: Reading) -> np.ndarray:
    cells = _time_cells(points, reading.decimal)
    if reading.known is not None:
        return reading.known.reindex(cells).to_numpy()
    if cells.dtype.kind == "f":
        return cells.to_numpy()
    moments = moments_of(points.column("time"), np.zeros(len(cells), int), TextOptions(), ".").index
    return on_clock(moments - reading.calendar.dates[0] if reading.calendar else moments, "days")[0]


def read_part(frame: pd.DataFrame, k: int, reading: Reading) -> tuple[dict[str, Any], list[Note]]:
    """The subject's cell, the time and the value of each row that is or should be a measurement."""
    notes: list[Note] = []
    if not len(frame):
        return {"subject": np.zeros(0, object), "time": np.zeros(0), "value": np.zeros(0)}, notes
    points = _points(frame, k, reading.request, notes)
    (owners, names), times = subject_codes(points), _times(points, reading)
    values = values_of(points.cells["value"], points.column("value"), reading.decimal)[0][:, None]
    if (is_seen := ~np.isnan(values[:, 0])).any():
        require_whole(points, owners, names, times, values)
    notes = [note for note in notes if note.kind not in _OF_COLUMNS]
    notes += dose_notes(points, owners, names, times, values) + code_notes(points, values)
    notes += [Note("several tests", points.advice)] if points.advice else []
    kept = is_seen | ((owners >= 0) & ~points.cells["counted"].to_numpy())
    columns = {
        "subject": points.cells["subject"].to_numpy(object),
        "time": times,
        "value": values[:, 0],
    }
    return {name: cells[kept] for name, cells in columns.items()}, notes
