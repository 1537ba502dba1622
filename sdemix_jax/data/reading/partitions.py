"""A long table that comes in parts, each read by itself under the rules for a whole one.

What only the whole can settle is settled once: the columns by a sample of rows, and the decimal
mark and the clock by cells from every part.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...base.clock import Calendar
from ...base.notes import Note
from ...base.wording import listing
from . import dose_rows, events, spellings
from .cells import Column, is_missing
from .columns import Request, plain, record_items
from .covariates import require_no_dates, typed
from .long_form import condensed, gather, long_request
from .missing_codes import suspect_codes
from .names import plain_name
from .points import Points, require_whole
from .read import TextOptions, decimal_of, measurements, moments_of, values_of
from .subject_ids import subject_codes
from .table import Table
from .times import may_be_dates, on_clock
from .unread_columns import measures_in, names_measures

_WITNESSES = 200  # Cells of a part that show how its numbers are written.
_NO_MARKS = (
    "A Dask DataFrame cannot mark censored values. Put plain numbers in their place and give "
    "`limits`, or read it into memory with read_paths(frame.compute())."
)
_NO_RESETS = (
    "A Dask DataFrame cannot have resets (EVID 3 or 4). Give each path a subject of its own and "
    "drop those rows, or read it into memory with read_paths(frame.compute())."
)
GIVEN_AT = "given at"  # The column of the doses' times.
_EXTREMES = 30  # Distinct values at each end of a part's range.


class Reading(NamedTuple):
    request: Request
    decimal: str = "."
    calendar: Calendar | None = None
    time_of_cell: pd.Series | None = None  # Unless the cells are plain numbers, or typed.
    # Of the covariates that are no numbers, with any order that the frame gives their categories.
    categories: Mapping[str, Sequence[str]] = {}
    has_doses: bool = False
    files: tuple[str, ...] = ()  # The parts' names.


class Witnesses(NamedTuple):
    """The cells of a part on which the reading of all depends."""

    times: pd.DataFrame  # With their subjects, where the order of the rows matters.
    values: pd.Series


def columns_of(sample: pd.DataFrame, asked: Request) -> tuple[Request, list[Any], list[Note]]:
    """Their roles, all that are needed, and what is to be said of the others."""
    table = Table(sample, np.arange(len(sample)), "the Dask DataFrame")
    request, notes = long_request(table, asked)
    others = (
        *record_items(sample.columns),
        *map(plain, (*request.varying, *request.event)),
    )
    needed = [
        name
        for name in sample.columns
        if request.time is None
        or name in request.roles
        or plain(name) in others
        or names_measures(name)
    ]
    return request, needed, notes


def is_plain(sample: pd.DataFrame, request: Request) -> bool:
    """Whether times and values are numbers, and so need no `Witnesses`."""
    columns = request.time, request.value
    if request.time is None or any(sample[name].dtype.kind not in "iuf" for name in columns):
        return False
    return not may_be_dates(sample[request.time].dropna().to_numpy(float)).all()


def categories_of(sample: pd.DataFrame, reading: Reading) -> dict[str, list[str]]:
    """As in `Reading`. The first rows say which covariates are numbers."""
    found, described = {}, _points(sample, 0, reading.request, []).covariates
    for name in reading.request.varying:
        cells = typed(described[name], reading.decimal, False)
        require_no_dates(name, cells)
        if isinstance(cells.dtype, pd.CategoricalDtype):
            found[name] = list(map(plain_name, cells.cat.categories))
        elif cells.dtype.kind not in "biuf":
            found[name] = []
    return found


def _points(frame: pd.DataFrame, k: int, request: Request, notes: list[Note]) -> Points:
    table = Table(frame, np.arange(len(frame)), f"partition {k} of the Dask DataFrame")
    points = gather([(k, lambda: table)], request, [])
    if np.any(points.cells.get("resets", False)):
        raise ValueError(_NO_RESETS)
    points, sides = measurements(points, ["value"], request, TextOptions(), notes)
    if sides.any():
        raise ValueError(_NO_MARKS)
    return points


def _order_matters(texts: list[str]) -> bool:
    """Times of day may pass midnight, and dates with no year the New Year."""
    first = next(filter(None, texts), "")
    return bool(spellings.CLOCK.fullmatch(first)) or not spellings.spelled_out(first, True)[1]


def witnesses_of(frame: pd.DataFrame, k: int, request: Request) -> Witnesses | None:
    if not len(frame):
        return None
    points = _points(frame, k, request, [])
    column, texts = points.column("time"), points.column("value").texts
    subjects = points.cells["subject"].to_numpy()
    if request.event:  # Times and ends settle each other's form.
        column = column.followed_by(points.column(events.CARRIED[0]))
        subjects = np.tile(subjects, 2)
    marked = pd.Series(
        [text for text in texts if "," in text or "." in text][:_WITNESSES], dtype=object
    )
    times = pd.DataFrame({"time": column.cells, "subject": subjects})
    times = times[times["time"].notna()]
    if column.cells.dtype.kind in "Mm":
        return Witnesses(times.sort_values("time")[:1], marked)
    if _order_matters(column.texts):
        return Witnesses(times, marked)
    times = times.drop_duplicates("time")
    if column.is_numeric():
        numbers = pd.to_numeric(times["time"], errors="coerce").to_numpy(float, na_value=np.nan)
        is_other = ~may_be_dates(numbers) & ~times["time"].astype(str).map(is_missing).to_numpy(
            bool
        )
        times = times[is_other][:_WITNESSES] if is_other.any() else times
    return Witnesses(times, marked)


def settled(request: Request, parts: Sequence[Witnesses | None]) -> tuple[Reading, list[Note]]:
    if not (found := [part for part in parts if part is not None and len(part.times)]):
        return Reading(request), []
    times, values = (pd.concat(each, ignore_index=True) for each in zip(*found, strict=True))
    column, of_values = (
        Column(cells, lambda _: "in the Dask DataFrame") for cells in (times["time"], values)
    )
    decimal = decimal_of(column, [of_values], TextOptions(), False)
    moments = moments_of(column, pd.factorize(times["subject"])[0], TextOptions(), decimal)
    numbers, calendar = on_clock(moments.index, "days")
    known = pd.Series(numbers, times["time"])[~times["time"].duplicated().to_numpy()]
    is_direct = (column.is_numeric() and calendar is None) or column.cells.dtype.kind in "Mm"
    return Reading(request, decimal, calendar, None if is_direct else known), [*moments.notes]


def _times(column: Column, reading: Reading) -> np.ndarray:
    if reading.time_of_cell is not None:
        # An index builds its table on first use, which goes wrong if threads share it.
        own = reading.time_of_cell.set_axis(reading.time_of_cell.index.copy(deep=True))
        return own.reindex(column.cells).to_numpy()
    if not (column.typed and column.is_temporal()):
        return column.numbers(reading.decimal)
    moments = moments_of(column, np.zeros(len(column.cells), int), TextOptions(), ".").index
    return on_clock(moments - reading.calendar.dates[0] if reading.calendar else moments, "days")[0]


def _covariate(points: Points, name: str, reading: Reading) -> np.ndarray:
    """Of one type in all parts, whatever the cells of this one look like."""
    cells = typed(points.covariates[name], reading.decimal, False)
    if name in reading.categories:
        return cells.astype(object).map(plain_name, na_action="ignore").to_numpy(object)
    if cells.dtype.kind in "biuf":
        return cells.to_numpy(float, na_value=np.nan)
    return points.column(name).numbers(reading.decimal)  # Which names the cell that is none.


class Overview(NamedTuple):
    """What a part holds that can be judged only beside all the others."""

    notes: list[Note]
    extremes: pd.Series  # How often each of its lowest and highest values occurs.
    measures: pd.DataFrame  # The distinct rows of the columns that say what was measured.
    statuses: pd.DataFrame  # As from `distinct_statuses`.


def _overview(points: Points, values: np.ndarray, request: Request, notes: list[Note]) -> Overview:
    counts = pd.Series(values).value_counts().sort_index()
    extremes = counts.drop(counts.index[_EXTREMES:-_EXTREMES])
    named = [name for name in points.unread if names_measures(name)]
    measures = pd.DataFrame({name: points.unread[name][~np.isnan(values)] for name in named})
    statuses = pd.DataFrame()
    if request.event:
        statuses = events.distinct_statuses(*map(points.column, events.CARRIED[1:]))
    return Overview(notes, extremes, measures.drop_duplicates()[:_EXTREMES], statuses)


def of_all_parts(
    overviews: Sequence[Overview | None], request: Request
) -> tuple[list[Note], tuple[str, ...]]:
    """The notes, and the ends that may compete with the event."""
    notes, extremes, measures, statuses = zip(*filter(None, overviews), strict=True)
    counts = pd.concat(extremes).groupby(level=0).sum()
    if len(codes := suspect_codes(counts.index.to_numpy(float), counts.to_numpy())):
        raise ValueError(
            f"The Dask DataFrame has the value {codes[0]:g}, which lies apart from all the rest, "
            "and is a usual code for a gap. Remove those rows; or if it was measured, read it "
            f"into memory with read_paths(frame.compute(), measured={codes[0]:g})."
        )
    for name, cells in pd.concat(measures).items():
        if len(kinds := measures_in(name, cells.drop_duplicates(), np.inf).dropna().unique()) > 1:
            raise ValueError(
                f"The column {name!r} of the Dask DataFrame splits the values into "
                f"{listing(kinds)}. Keep one measure's rows; or if all are one, drop that column."
            )
    others = events.other_ends(pd.concat(statuses), request) if request.event else ()
    return condensed([note for own in notes for note in own], "partition"), others


def _described(points: Points, reading: Reading) -> dict[str, np.ndarray]:
    request = reading.request
    found = {covariate_column(name): _covariate(points, name, reading) for name in request.varying}
    if request.event:
        ends, status, labels = map(points.column, events.CARRIED)
        events.require_alike(points.column("time"), ends, "days")
        statuses = events.cause_codes(status, labels, request)
        found |= {events.END: _times(ends, reading), events.EVENT: statuses}
    return found


def has_doses(sample: pd.DataFrame, request: Request) -> bool:
    return "AMT" in _points(sample, 0, request, []).cells


def _doses(points: Points, times: np.ndarray, k: int, reading: Reading) -> dict[str, np.ndarray]:
    if not reading.has_doses:
        return {}
    cells = points.cells.assign(table=k).reindex(columns=dose_rows.COLUMNS)
    given_at = dose_rows.dose_times(points, times, reading.calendar is not None, [])
    return {GIVEN_AT: given_at} | {name: cells[name].to_numpy(float) for name in cells}


def covariate_column(name: str) -> str:
    """Its name in what `read_part` gives, where it must not pass for another column."""
    return f"covariate {name}"


def types_of(reading: Reading) -> dict[str, type]:
    """The columns that `read_part` gives."""
    found: dict[str, type] = {"subject": object, "time": float, "value": float, "is_gap": bool}
    for name in reading.request.varying:
        found[covariate_column(name)] = object if name in reading.categories else float
    found |= dict.fromkeys([GIVEN_AT, *dose_rows.COLUMNS] * reading.has_doses, float)
    return found | dict.fromkeys([events.END, events.EVENT] * bool(reading.request.event), float)


def read_part(
    frame: pd.DataFrame, k: int, reading: Reading
) -> tuple[dict[str, Any], Overview | None]:
    """Each row that is or should be a measurement, or that may describe its subject."""
    if not len(frame):
        nothing: dict[str, Any] = {
            name: np.zeros(0, kind) for name, kind in types_of(reading).items()
        }
        return nothing, None
    notes: list[Note] = []
    points = _points(frame, k, reading.request, notes)
    (owners, names), times = subject_codes(points), _times(points.column("time"), reading)
    values = values_of(points.cells["value"], points.column("value"), reading.decimal)[0][:, None]
    if (is_seen := ~np.isnan(values[:, 0])).any():
        require_whole(points, owners, names, times, values)
    is_gap = ~is_seen & (owners >= 0) & ~points.cells["counted"].to_numpy()
    columns = {
        "subject": points.cells["subject"].to_numpy(object),
        "time": times,
        "value": values[:, 0],
        "is_gap": is_gap,
        **(described := _described(points, reading) | _doses(points, times, k, reading)),
    }
    kept = owners >= 0 if described else is_seen | is_gap
    overview = _overview(points, values[:, 0], reading.request, notes)
    return {name: cells[kept] for name, cells in columns.items()}, overview
