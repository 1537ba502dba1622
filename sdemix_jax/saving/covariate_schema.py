"""The part of the schema that holds covariates, each with its type."""

from typing import Any

import pandas as pd

_READERS: dict[str, Any] = {
    "number": lambda cells, _: pd.Series(cells, dtype=float),
    "whole": lambda cells, _: pd.Series(pd.array(cells) if None in cells else cells),
    "truth": lambda cells, _: pd.Series(cells, dtype="boolean" if None in cells else bool),
    "text": lambda cells, _: pd.Series(cells, dtype=object),
    "duration": lambda cells, _: pd.Series(pd.to_timedelta(cells)),
    "date": lambda cells, plain: _read_dates(cells, plain["zone"]),
    "category": lambda codes, plain: pd.Series(
        pd.Categorical.from_codes(codes, _read_column(plain["categories"]), plain["ordered"])
    ),
}
_KINDS: dict[str, tuple[str, type]] = {  # By NumPy's letter.
    "f": ("number", float),
    "u": ("whole", int),
    "i": ("whole", int),
    "b": ("truth", bool),
    "m": ("duration", str),
    "M": ("date", str),
}


def _write_column(column: pd.Series) -> dict[str, Any]:
    if isinstance(dtype := column.dtype, pd.CategoricalDtype):
        categories = _write_column(dtype.categories.to_series())
        own = {"categories": categories, "ordered": bool(dtype.ordered)}
        return {"kind": "category", "cells": column.cat.codes.tolist()} | own
    kind, convert = _KINDS.get(dtype.kind, ("text", str))
    plain = {"kind": kind, "cells": [None if pd.isna(cell) else convert(cell) for cell in column]}
    if kind != "date":
        return plain
    zone = getattr(next(iter(column.dropna()), None), "tzinfo", None)
    return plain | {"zone": zone and str(zone)}


def _read_dates(cells: list[str | None], zone: str | None) -> pd.Series:
    dates = pd.Series(pd.to_datetime(cells, format="ISO8601", utc=True))
    try:
        return dates.dt.tz_convert(zone)
    except (KeyError, ValueError):  # This machine lacks the zone. The moments are the same in UTC.
        return dates


def _read_column(plain: dict[str, Any]) -> pd.Series:
    return _READERS[plain["kind"]](plain["cells"], plain)


def write_covariates(frame: pd.DataFrame) -> list[dict[str, Any]]:
    return [{"name": name} | _write_column(column) for name, column in frame.items()]


def read_covariates(
    plain: list[dict[str, Any]] | None, index: pd.Index | None
) -> pd.DataFrame | None:
    if not plain:
        return None
    frame = pd.DataFrame({column["name"]: _read_column(column) for column in plain})
    return frame if index is None else frame.set_axis(index)
