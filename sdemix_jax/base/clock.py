"""What the numbers in paths stand for: dates, and the user's own labels."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

_UNITS = "second minute hour day week month year step frame visit".split()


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
    files: tuple[str, ...] = ()  # Their names, for `Paths.rows`.
    limits: tuple[Any, Any] | None = None  # Of measurement, if any value may be censored.
    categories: tuple[str, ...] = ()  # The words that the values 0, 1, … stand for.
    other_ends: tuple[str, ...] = ()  # Statuses that may compete with the event, for all we know.
    # By subject, the columns that were not read. They are never saved.
    unread: pd.DataFrame | None = None

    @property
    def markers(self) -> tuple[str, ...]:
        """The columns of values."""
        return self.coordinates or self.labels[1:]

    def when(self, time: float) -> str:
        return describe_time(time, self.calendar)

    def duration(self, amount: str) -> str:
        """'4 weeks', or "4 units of 'age'"."""
        unit = self.labels[0].partition(" ")[0].lower().removesuffix("s")
        return f"{amount} {unit}s" if unit in _UNITS else f"{amount} units of {self.labels[0]!r}"

    @property
    def day_zero(self) -> pd.Timestamp | None:
        """The date of time 0, if the times are calendar days."""
        return None if self.calendar is None or self.calendar.counted else self.calendar.dates[0]

    def numeric(self, times: Any) -> Any:
        """Dates as times on this clock. Anything else is returned as it is."""
        kind = pd.Index(np.atleast_1d(times)).inferred_type
        if kind not in ("string", "date", "datetime", "datetime64"):
            return times
        if self.day_zero is None:
            raise ValueError("These paths are not timed in calendar days. Give times as numbers.")
        dates = pd.to_datetime(np.atleast_1d(times), utc=True, format="ISO8601").tz_convert(None)
        return (dates - self.day_zero) / pd.Timedelta(days=1)

    def converted(self, time: float, day_zero: pd.Timestamp | None) -> float:
        """A time that counts from another date, as one on this clock. Both must be dated."""
        if day_zero is None or self.day_zero is None:
            return time
        return time + (day_zero - self.day_zero) / pd.Timedelta(days=1)
