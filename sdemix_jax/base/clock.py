"""What the numbers in paths stand for: dates, and the user's own labels."""

from typing import NamedTuple

import pandas as pd


class Calendar(NamedTuple):
    """The dates behind numeric times: days since `dates[0]`, or positions in `dates`."""

    dates: pd.DatetimeIndex
    counted: bool

    def date(self, time: float) -> pd.Timestamp:
        if self.counted:
            return self.dates[round(time)]
        return (self.dates[0] + pd.Timedelta(days=time)).round("ms")


def describe_time(time: float, calendar: Calendar | None) -> str:
    if calendar is None:
        return f"time {time:.10g}"
    return str(calendar.date(time)).removesuffix(" 00:00:00")


class Source(NamedTuple):
    """What is known of where paths came from."""

    calendar: Calendar | None = None
    labels: tuple[str, str] = ("time", "value")  # What the user calls them.
    ends_only: bool = False  # Only the first point and the last few were kept, as from Dask.
    coordinates: tuple[str, ...] = ()  # Of a state that is a vector.
    read_as: tuple[str, ...] = ()  # Which columns gave what, in words.

    def when(self, time: float) -> str:
        return describe_time(time, self.calendar)
