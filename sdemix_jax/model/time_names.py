"""Times in the user's own words."""

import numpy as np

from ..base.wording import rounded
from ..data.paths import Paths
from ..mixture.linalg import Array
from .dosing import begin_times, begins_before_doses
from .model import Model


def time_unit(paths: Paths) -> str:
    label = paths.core.labels[0]
    return (
        label.split()[0].removesuffix("s")
        if label.startswith(("days", "steps"))
        else f"unit of {label!r}"
    )


def is_aligned(model: Model, paths: Paths) -> bool:
    """Whether times only mean something as counted from each subject's first point or dose."""
    return model.origin is None and bool(np.ptp(begin_times(model, paths)))


class TimeNames:
    """Names for a trajectory's times: 'week 4', a date, or '4 days after the first point'."""

    def __init__(self, model: Model, paths: Paths, times: Array) -> None:
        self.paths, self.begin, self.span = paths, times[0], times[-1] - times[0]
        self.aligned = is_aligned(model, paths)
        is_dosed = begins_before_doses(model, paths)
        self.first = f"the first {'dose' if is_dosed else 'point'}"

    def _name(self, time: float) -> str:
        calendar, label = self.paths.core.calendar, self.paths.core.labels[0]
        if self.aligned:
            elapsed = self.paths.core.duration(rounded(time - self.begin, self.span))
            return f"{elapsed} after {self.first}"
        if calendar is None:
            return f"{label} {rounded(time, self.span)}"
        date = calendar.date(min(time, len(calendar.dates) - 1) if calendar.counted else time)
        return str(date.round("D").date() if self.span >= 10 else date.round("s"))

    def at(self, time: float) -> str:
        if self.aligned and time == self.begin:
            return f"at {self.first}"
        word = "" if self.aligned else "on " if self.paths.core.calendar else "at "
        return word + self._name(time)

    def by(self, time: float) -> str:
        return f"by {self._name(time)}"

    def until(self, time: float) -> str:
        return f"until {self._name(time)}"
