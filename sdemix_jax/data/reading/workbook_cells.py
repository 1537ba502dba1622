"""A workbook's cells as text.

A spreadsheet holds a duration as a number of days. From 24 hours on, one that is formatted as a
time of day comes from Calamine as a date soon after the workbook's day zero, or as ISO 8601 text.
"""

import datetime
import re
from collections.abc import Sequence
from typing import Any

import pandas as pd

from .spellings import clock_text

_ISO_DURATION = re.compile(r"(-)?PT(\d+)H(\d+)M(\d+(?:\.\d+)?)S")
_ZERO_1900, _ZERO_1904 = pd.Timestamp("1899-12-30"), pd.Timestamp("1904-01-01")
_FALSE_LEAP_DAY = pd.Timestamp("1900-03-01")  # Excel counts a 29 February before it.
# The most days that dates can be after day zero and be taken for durations: beside cells that
# plainly are such, if they have hours, and otherwise.
_MOST_BESIDE_OTHERS, _MOST_WITH_HOURS, _MOST_PLAIN = 1460, 366, 60


def _seconds(cell: Any) -> float | None:
    """Of a cell that is plainly a duration."""
    if isinstance(cell, datetime.timedelta):
        return cell.total_seconds()
    if isinstance(cell, str) and (found := _ISO_DURATION.fullmatch(cell)):
        total = 3600 * int(found[2]) + 60 * int(found[3]) + float(found[4])
        return -total if found[1] else total
    return None


def _day_zero(column: Sequence[Any]) -> pd.Timestamp | None:
    """From which the column's dates count, if they are durations."""
    if not (years := {cell.year for cell in column if isinstance(cell, datetime.date)}):
        return None
    if min(years) < _ZERO_1900.year or max(years) > _ZERO_1904.year + 4:
        return None
    dates = [pd.Timestamp(cell) for cell in column if isinstance(cell, datetime.date)]
    zero = _ZERO_1904 if min(dates) >= _ZERO_1904 else _ZERO_1900
    most = _MOST_PLAIN if zero is _ZERO_1900 else -1
    if any(isinstance(cell, datetime.time) or _seconds(cell) is not None for cell in column):
        most = _MOST_BESIDE_OTHERS
    elif any(date != date.normalize() for date in dates):
        most = _MOST_WITH_HOURS
    return zero if (max(dates) - zero).days <= most else None


def as_texts(column: Sequence[Any], is_open_document: bool) -> list[str]:
    zero = _day_zero(column)

    def text(cell: Any) -> str:
        if isinstance(cell, float):
            return str(int(cell)) if cell.is_integer() and abs(cell) < 1e15 else repr(cell)
        if zero is not None and isinstance(cell, datetime.date):
            is_early = not is_open_document and pd.Timestamp(cell) < _FALSE_LEAP_DAY
            return clock_text((pd.Timestamp(cell) - zero).total_seconds() - 86400 * is_early)
        return str(cell) if (seconds := _seconds(cell)) is None else clock_text(seconds)

    return list(map(text, column))
