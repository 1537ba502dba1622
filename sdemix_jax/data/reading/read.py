"""From files and frames to checked, sorted points."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...base import arguments
from ...base.clock import describe_time
from ...base.limits import joined_limits, limits_of_marker
from ...base.notes import Note, option, refusal, spell
from ...base.progress import stage
from ...base.wording import listing
from ..regimens import rescaled_doses
from . import events
from .categories import as_categories
from .cells import Column, find_decimal
from .censoring import (
    implied_limits,
    require_one_sided,
    with_bounds,
    with_marked_rows,
    with_whole_bounds,
    without_signs,
)
from .columns import Request
from .covariates import as_labels, carried_forward, require_no_typos, typed, with_one_spelling
from .dose_rows import dose_times, dropped_if_no_amounts, regimens_of
from .files import read_table
from .long_form import gather
from .missing_codes import require_no_codes
from .omissions import blanked
from .points import Points, Series, assemble
from .sizes import WEIGHTS, checked_sizes
from .sources import find_sources, frame_table
from .subject_ids import (
    across_files,
    across_spellings,
    subject_codes,
    with_resets,
    with_tracks_only,
)
from .table import Table
from .times import Moments, compact_dates, on_clock, read_times
from .unread_columns import by_subject, require_one_measure


class TextOptions(NamedTuple):
    """How a file spells things. What is None is found from the data."""

    dayfirst: bool | None = None
    date_format: str | None = None
    decimal: str | None = None
    separator: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    missing: tuple[Any, ...] = ()
    measured: tuple[float, ...] = ()  # Numbers that only look like codes for a gap.


def measurements(
    points: Points, columns: list[str], request: Request, text: TextOptions, notes: list[Note]
) -> tuple[Points, np.ndarray]:
    """With only measured values left, as bare numbers; and the sides on which they are censored."""
    points = with_marked_rows(with_tracks_only(points, notes), limits_of_marker(request.limits, 0))
    points = with_resets(points, bool(request.event), notes)
    return without_signs(blanked(points, columns, text.missing, notes), columns)


def _are_dated(times: Column, text: TextOptions) -> bool:
    return not times.is_numeric() or bool(text.date_format and not times.typed)


def decimal_of(times: Column, values: list[Column], text: TextOptions, semicolons: bool) -> str:
    numeric = values if _are_dated(times, text) else [*values, times]
    return text.decimal or find_decimal(numeric, commas_expected=semicolons)


def moments_of(times: Column, series: np.ndarray, text: TextOptions, decimal: str) -> Moments:
    """`series` numbers the runs of rows whose order may tell of midnight or New Year."""
    if _are_dated(times, text):
        return read_times(times, series, text.dayfirst, text.date_format)
    return Moments(compact_dates(times.numbers(decimal), text.date_format))


def values_of(cells: pd.Series, column: Column, decimal: str) -> tuple[np.ndarray, tuple[str, ...]]:
    """And any words that they stand for."""
    return as_categories(cells, column) or (column.numbers(decimal), ())


def _checked_values(
    points: Points,
    read: list[np.ndarray],
    sides: np.ndarray,
    request: Request,
    text: TextOptions,
    notes: list[Note],
) -> np.ndarray:
    """With a column for each coordinate, and a bound for each censored cell."""
    values = np.column_stack(read)
    for c, (own, side) in enumerate(zip(values.T, sides.T, strict=True)):
        numbers = np.where(side == 0, own, np.nan)
        vouched = *text.measured, *(limits_of_marker(request.limits, c) or ())
        require_no_codes(numbers, "The value", points.subject_and_place, vouched)
    values = with_bounds(points, values, sides, request.limits)
    require_one_sided(points, values, sides)
    return with_whole_bounds(points, values, sides, notes)


def _described(
    points: Points,
    owners: np.ndarray,
    request: Request,
    text: TextOptions,
    decimal: str,
    notes: list[Note],
) -> dict[Any, pd.Series]:
    """The covariates. Those that a table brings unasked are checked when they are used."""
    found, place = {}, points.subject_and_place
    coded, asked = (
        set(map(str, n)) for n in (request.categories, request.covariates + request.varying)
    )
    weights = str(request.sizes[WEIGHTS]) if WEIGHTS in request.sizes else None
    for name, raw in points.covariates.items():
        cells = typed(raw, decimal, points.semicolons and not text.decimal)
        cells = with_one_spelling(cells, name, owners, notes)
        if name in coded:
            cells = as_labels(cells)
        elif name == weights and cells.dtype.kind in "iuf":
            pass  # Any multiple of them must do, 9 and 99 too.
        elif name in asked and cells.dtype.kind in "iuf":
            numbers = cells.to_numpy(float, na_value=np.nan)
            require_no_codes(
                numbers,
                f"The covariate {name!r}",
                place,
                text.measured,
                as_gap="leave those cells empty",
            )
        elif name in asked:
            require_no_typos(str(name), cells, place)
        found[name] = cells
    return found


@stage("reading")
def read_series(
    file: Any, request: Request, text: TextOptions, duplicates: str, join: bool | None
) -> Series:
    clock = arguments.choice("clock", request.clock, ["days", "steps"])
    arguments.choice("duplicates", duplicates, ["error", "mean", "first", "last"])
    arguments.choice("layout", request.layout or "long", ["long", "wide"])
    arguments.choice("decimal", text.decimal or ".", [".", ","])

    if both := [name for name in request.varying if name in request.covariates]:
        either = spell(option("covariates"), " or ", option("varying"))
        raise refusal(f"{listing(both)} is named twice. Give it to one of ", either, ".")

    def table(source: Any) -> Table:
        if hasattr(source, "collect") or hasattr(source, "columns"):
            return frame_table(source)
        return read_table(source, request.is_header, text.encoding, text.separator, text.sheet)

    notes: list[Note] = []
    sources = [(name, partial(table, source)) for name, source in find_sources(file, notes)]
    columns = ["value", *(f"value {c}" for c in range(len(request.more_values)))]
    points, sides = measurements(gather(sources, request, notes), columns, request, text, notes)
    owners, names = subject_codes(points)

    time_cells, value_cells = points.column("time"), [points.column(name) for name in columns]
    series = owners * len(points.sources) + points.cells["table"].to_numpy()
    if request.event:
        end_cells, status, labels = map(points.column, events.CARRIED)
        events.require_alike(time_cells, end_cells, clock)
        statuses = events.cause_codes(status, labels, request)
        other_ends = events.other_ends(events.distinct_statuses(status, labels), request)
        points = points._replace(covariates=points.covariates.drop(columns=list(events.CARRIED)))
        # Times and ends are read together, so that they settle each other's form.
        time_cells, series = time_cells.followed_by(end_cells), np.tile(series, 2)
    decimal = decimal_of(time_cells, value_cells, text, points.semicolons)
    moments = moments_of(time_cells, series, text, decimal)
    times, calendar = on_clock(moments.index, clock)
    times, ends = np.split(times, [len(owners)])
    unit = (moments.unit or points.labels[0]) if moments.index.dtype.kind == "f" else "days"
    unit = "steps" if clock == "steps" else unit
    unit += f" since {describe_time(0, calendar)}" if calendar else ""
    read = [
        values_of(points.cells[name], cells, decimal)
        for name, cells in zip(columns, value_cells, strict=True)
    ]
    values = _checked_values(points, [each for each, _ in read], sides, request, text, notes)
    if moments.index.dtype.kind == "f" and clock != "steps":
        seen = np.where(np.isnan(values).all(1), np.nan, times)
        # Day −7 or 9 is an ordinary time.
        require_no_codes(seen, "The time", time_cells.place, text.measured, 99, "remove those rows")
    owners, names = across_spellings(owners, names, times, join, notes)

    # Whoever asks for repeats to be merged expects files to overlap.
    join = True if join is None and duplicates != "error" and not points.tracks else join
    owners, names = across_files(points, owners, names, times, join, notes)
    notes += moments.notes
    require_one_measure(points, owners, values)
    given_at = dose_times(points, times, calendar is not None, notes)
    described = _described(points, owners, request, text, decimal, notes)
    varying = pd.DataFrame({name: described.pop(name) for name in map(str, request.varying)})
    is_seen = ~np.isnan(values) & (owners >= 0)[:, None]
    sizes = checked_sizes(request.sizes, dict(varying.items()), is_seen, points.subject_and_place)
    varying = varying.drop(columns=list(map(str, request.only_sizes)))
    varying = carried_forward(varying, owners, names, times, values, notes)
    if sizes:
        varying = pd.concat([varying, pd.DataFrame(sizes)], axis=1)
    points = points._replace(labels=(unit, points.labels[1]), covariates=pd.DataFrame(described))
    points = points._replace(varying=varying)
    found = assemble(points, owners, names, times, values, sides, calendar, duplicates, notes)
    measured_at = np.where(np.isnan(values).all(1), np.nan, times)
    regimens = regimens_of(points.cells, owners, names, found.subjects, given_at, measured_at)
    found = found._replace(regimens=dropped_if_no_amounts(regimens, found))
    if request.event:
        follow_up = events.of_rows(
            ends, statuses, owners, names, found.subjects, found.times, found.source, request
        )
        events.require_plausible_ends(follow_up, found.times, found.source, text.measured)
        found = found._replace(
            events=follow_up, source=found.source._replace(other_ends=other_ends)
        )
    each = enumerate(zip(values.T, sides.T, strict=True))
    limits = joined_limits(
        [implied_limits(*own, limits_of_marker(request.limits, c)) for c, own in each]
    )
    categories = read[0][1] if all(words == read[0][1] for _, words in read) else ()
    unread = by_subject(points, owners, names, values, decimal)
    source = found.source._replace(limits=limits, categories=categories, unread=unread)
    found = found._replace(source=source)
    if not request.more_values:
        return found
    coordinates = tuple(map(str, (request.value, *request.more_values)))
    source = found.source._replace(coordinates=coordinates, labels=(unit, "value"))
    return found._replace(source=source)


def rescaled(series: Series, frame_length: float | None, pixel_size: float | None) -> Series:
    if frame_length is not None:
        factor, source = arguments.number("frame_length", frame_length, above=0), series.source
        if source.calendar is not None:
            raise refusal(
                "These times are dates, and not frames. Leave out ", option("frame_length"), "."
            )
        source = source._replace(labels=("time", source.labels[1]))
        series = series._replace(times=tuple(t * factor for t in series.times), source=source)
        if series.regimens is not None:
            regimens = tuple(rescaled_doses(own, factor) for own in series.regimens)
            series = series._replace(regimens=regimens)
        if (ends := series.events) is not None:
            series = series._replace(events=ends.assign(end=ends[events.END] * factor))
    if pixel_size is not None:
        factor = arguments.number("pixel_size", pixel_size, above=0)
        limits = series.source.limits
        each = (limits_of_marker(limits, c) for c in range(len(series.source.markers)))
        limits = joined_limits([own and (own[0] * factor, own[1] * factor) for own in each])
        source = series.source._replace(limits=limits)
        series = series._replace(values=tuple(x * factor for x in series.values), source=source)
    return series
