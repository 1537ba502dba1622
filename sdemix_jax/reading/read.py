"""From files and frames to checked, sorted points."""

import glob
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..base import arguments
from ..base.clock import Calendar, describe_time
from ..base.notes import Note, option, spell
from ..base.words import listing
from .cells import Column, find_decimal
from .columns import ROW_INDEX, Request, find_layout, has_times_across, split_off
from .covariates import typed
from .files import Table, read_table
from .points import Points, Series, assemble

_ENDING = re.compile(r"(\.(csv|tsv|txt|dat|xlsx|xlsm|xls|ods|parquet|pq))(\.(gz|bz2|xz))?$", re.I)


class TextOptions(NamedTuple):
    """How a file spells things. What is None is found from the data."""

    dayfirst: bool | None
    date_format: str | None
    decimal: str | None
    separator: str | None
    encoding: str | None
    sheet: str | None


def read_series(
    file: Any, request: Request, text: TextOptions, clock: str, duplicates: str
) -> Series:
    dayfirst, date_format, decimal, separator, encoding, sheet = text
    arguments.choice("clock", clock, ["days", "steps"])
    arguments.choice("duplicates", duplicates, ["error", "mean", "first", "last"])
    arguments.choice("layout", request.layout or "long", ["long", "wide"])
    arguments.choice("decimal", decimal or ".", [".", ","])
    sources = _sources(file)
    tables = [
        _frame_table(source)
        if hasattr(source, "columns")
        else read_table(source, request.is_header, encoding, separator, sheet)
        for _, source in sources
    ]
    notes = [note for table in tables for note in table.notes]
    points = _gather(tables, [name for name, _ in sources], request, notes)

    time_cells = points.column("time")
    value_cells = [
        points.column("value"),
        *(points.column(f"value {c}") for c in range(len(request.more_values))),
    ]
    dated = not time_cells.is_numeric() or bool(date_format and not time_cells.typed)
    decimal = decimal or find_decimal(
        value_cells if dated else [*value_cells, time_cells],
        commas_expected=any(table.separator == ";" for table in tables),
    )
    if dated:
        moments = time_cells.moments(dayfirst, date_format)
    else:
        moments = _compact_dates(time_cells.numbers(decimal), date_format)
    times, calendar = _on_clock(moments, clock)
    unit = (
        "steps" if clock == "steps" else points.labels[0] if moments.dtype.kind == "f" else "days"
    )
    unit += f" since {describe_time(0, calendar)}" if calendar else ""
    points = points._replace(labels=(unit, points.labels[1]))
    described = {name: typed(cells, decimal) for name, cells in points.covariates.items()}
    points = points._replace(covariates=pd.DataFrame(described))
    values = np.column_stack([cells.numbers(decimal) for cells in value_cells])
    found = assemble(points, times, values, calendar, duplicates, notes)
    if not request.more_values:
        return found._replace(values=tuple(x[:, 0] for x in found.values))
    names = tuple(map(str, (request.value, *request.more_values)))
    if empty := [
        name for name, column in zip(names, values.T, strict=True) if np.isnan(column).all()
    ]:
        raise ValueError(
            spell(
                f"Every value of {listing(empty)} is missing. Leave it out of ",
                option("value"),
                ".",
            )
        )
    return found._replace(source=found.source._replace(coordinates=names, labels=(unit, "value")))


def rescaled(series: Series, frame_length: float | None, pixel_size: float | None) -> Series:
    if frame_length is not None:
        factor, source = arguments.number("frame_length", frame_length, above=0), series.source
        if source.calendar is not None:
            raise ValueError(
                spell(
                    "These times are dates, and not frames. Leave out ", option("frame_length"), "."
                )
            )
        source = source._replace(labels=("time", source.labels[1]))
        series = series._replace(times=tuple(t * factor for t in series.times), source=source)
    if pixel_size is not None:
        factor = arguments.number("pixel_size", pixel_size, above=0)
        series = series._replace(values=tuple(x * factor for x in series.values))
    return series


def _sources(file: Any) -> list[tuple[Any, Any]]:
    """Each file or frame, with the name of its subject if it has no column for that."""
    if isinstance(file, Mapping):
        found = list(file.items())
    else:
        files = list(file) if isinstance(file, list | tuple) else [file]
        if isinstance(file, str | os.PathLike):
            files = _expand(Path(file).expanduser())
        found = [
            (_ENDING.sub("", Path(f).name) if isinstance(f, str | os.PathLike) else i, f)
            for i, f in enumerate(files)
        ]
    for _, source in found:
        if not isinstance(source, str | os.PathLike) and not any(
            hasattr(source, name) for name in ("read", "columns")
        ):
            raise TypeError(
                f"Cannot read paths from {type(source).__name__}. Give a file or a frame, "
                "or use Paths.from_arrays."
            )
    if not found:
        raise ValueError("There is no file to read. Give at least one CSV, Excel or Parquet file.")
    return found


def _expand(path: Path) -> list[Path]:
    if path.is_dir():
        return sorted(f for f in path.iterdir() if _ENDING.search(f.name) and f.name[0] not in ".~")
    files = [path] if path.exists() else sorted(map(Path, glob.glob(str(path))))
    if not files:
        raise FileNotFoundError(f"There is no file {str(path)!r}. Check its name and folder.")
    return files


def _frame_table(frame: Any) -> Table:
    if hasattr(frame, "npartitions"):
        raise TypeError(
            "Give a Dask DataFrame straight to statistics(), which reduces it in place."
        )
    if not isinstance(frame, pd.DataFrame):
        frame = (frame.collect() if hasattr(frame, "collect") else frame).to_pandas()
    return Table(frame, np.arange(len(frame)), "the frame")


def _with_index(frame: pd.DataFrame) -> pd.DataFrame:
    """An index that holds subjects or times becomes columns."""
    index = frame.index
    if index.names == [None]:
        has_time = Request().is_header(list(frame.columns))
        if has_time or index.dtype.kind not in "fMm" and not isinstance(index, pd.PeriodIndex):
            return frame
        frame = frame.rename_axis("time")
    return frame.reset_index(drop=all(name in frame.columns for name in frame.index.names))


def _passed_over(frame: pd.DataFrame, used: list[Any], source: str) -> list[Note]:
    """A note if other numeric columns could have been the value."""
    rivals = [
        name
        for j, name in enumerate(frame.columns[:30])
        if j not in used and name not in ROW_INDEX and Column(frame.iloc[:50, j], str).is_numeric()
    ]
    note = Note(
        "other columns",
        f"Took the values from column {frame.columns[used[-1]]!r} of {source}, and not from "
        f"{listing(rivals, 12)}.",
        "Choose with ",
        option("value"),
        ", or give ",
        option("layout", "wide"),
        ".",
    )
    return [note] if rivals else []


def _gather(tables: list[Table], names: list[Any], request: Request, notes: list[Note]) -> Points:
    parts, covariates, wide, owners = [], [], False, set()
    for k, table in enumerate(tables):
        if not len(table.frame):
            raise ValueError(f"{table.name} has a header but no rows. Export the data again.")
        frame, described = split_off(_with_index(table.frame), request, "covariates", table.name)
        frame, more = split_off(frame, request, "value", table.name)
        if request.time is None and has_times_across(frame):
            table = table._replace(rows=np.tile(table.rows, frame.shape[1] - 1))
            described = described.iloc[np.tile(np.arange(len(frame)), frame.shape[1] - 1)]
            frame = frame.rename_axis(columns=None).set_axis(
                ["subject", *frame.columns[1:]], axis=1
            )
            frame, request = (
                frame.melt("subject", var_name="time"),
                Request(covariates=request.covariates),
            )
        subject, time, values = find_layout(frame, request, table.name)
        headers = [frame.columns[j] for j in values]
        wide = wide or len(values) > 1
        if subject is not None:
            subjects = frame.iloc[:, subject].to_numpy(object)
        else:
            own = len(values) == 1 and (len(tables) > 1 or table.name != "the frame")
            who = [names[k]] if own and request.layout != "wide" else headers
            arguments.labels(f"the header of {table.name}", who, len(who))
            if own and len(tables) > 1 and who[0] in owners:
                raise ValueError(f"Two files name subject {who[0]!r}. Rename one, or give a dict.")
            owners.update(who)
            subjects = np.repeat(np.array(who, object), len(frame))
        if k == 0 and len(values) == 1 and request.value is None:
            notes += _passed_over(frame, [subject, time, *values], table.name)
        rows = np.tile(np.arange(len(frame)), len(values))
        if request.covariates and len(values) > 1:
            raise ValueError(
                f"In {table.name} each column is a subject, so no column can describe them. "
                "Give the covariates to fit.relate as a frame indexed by subject."
            )
        covariates.append(described.reset_index(drop=True))
        block = frame.iloc[:, values]
        cells = {
            "subject": pd.Series(subjects, dtype=object),
            "time": frame.iloc[rows, time].reset_index(drop=True),
            "value": block.iloc[:, 0].reset_index(drop=True)
            if len(values) == 1
            else block.to_numpy().ravel("F"),
        }
        cells |= {
            f"value {c}": more.iloc[:, c].reset_index(drop=True) for c in range(more.shape[1])
        }
        parts.append(pd.DataFrame(cells | {"row": table.rows[rows], "table": k}))
    labels = str(frame.columns[time]), "value" if subject is None and wide else str(headers[0])
    names = [table.name for table in tables]
    return Points(
        pd.concat(parts, ignore_index=True),
        names,
        wide,
        labels,
        pd.concat(covariates, ignore_index=True),
    )


def _compact_dates(numbers: np.ndarray, date_format: str | None) -> pd.Index:
    """Numbers stay numbers, unless all of them spell a date such as 20240131."""
    known = numbers[~np.isnan(numbers)]
    if date_format or (len(known) and ((known % 1 == 0) & (known > 19e6) & (known < 21e6)).all()):
        texts = pd.Series(numbers).astype("Int64").astype("string")
        dates = pd.DatetimeIndex(
            pd.to_datetime(texts, format=date_format or "%Y%m%d", errors="coerce")
        )
        if dates.notna().sum() == len(known):
            return dates
        if date_format:
            raise ValueError(
                spell(
                    "The times do not all fit ", option("date_format", date_format), ". Correct it."
                )
            )
    return pd.Index(numbers)


def _on_clock(moments: Any, clock: str) -> tuple[np.ndarray, Calendar | None]:
    dated = moments.dtype.kind == "M"
    if clock == "steps" and not (moments.dtype.kind == "f" and np.isinf(moments).any()):
        steps, distinct = pd.factorize(moments, sort=True)
        return np.where(steps < 0, np.nan, steps), Calendar(distinct, True) if dated else None
    if moments.dtype.kind == "f":
        return moments.to_numpy(), None
    days = (moments - moments.min() if dated else moments) / pd.Timedelta(days=1)
    return days.to_numpy(float), Calendar(
        pd.DatetimeIndex([moments.min()]), False
    ) if dated else None
