"""The times at which a question is answered."""

from datetime import timedelta
from typing import Any

import numpy as np
import pandas as pd

from ..base import arguments
from ..data.paths import Paths, first_times_of
from ..mixture.linalg import Array

STEPS = 20  # Of a forecast whose times are not given.
_DOSED_STEPS = 120  # Likewise, where each dose makes a peak.
_REPLICATED = 200  # The most times in a replicate whose times are not given.


def as_times(paths: Paths, times: Any) -> Array:
    grid = np.atleast_1d(arguments.finite("times", paths.core.numeric(times)))
    if grid.ndim != 1 or not len(grid) or (np.diff(grid) <= 0).any():
        raise ValueError("`times` must be one increasing sequence. Sort it and remove repeats.")
    return grid


def as_horizon(paths: Paths, horizon: Any) -> float:
    if isinstance(horizon, timedelta | np.timedelta64) and paths.core.labels[0].startswith("days"):
        horizon = pd.Timedelta(horizon) / pd.Timedelta(days=1)
    return arguments.number("horizon", horizon, above=0)


def usual_span(paths: Paths) -> float:
    if not (spans := [t[-1] - t[0] for t in paths.times if len(t) > 1]):
        raise ValueError(
            "Every path is a single point, so there is no usual length. Give `horizon`."
        )
    return float(np.median(spans))


def time_grids(
    paths: Paths,
    index: Array | None,
    times: Any,
    horizon: float | None,
    replicate: bool,
    t0: float | None = None,
) -> list[Array]:
    """The starting time and then the times to report, for each subject or (None) for a new one."""
    if times is not None and horizon is not None:
        raise ValueError("Give `times` or `horizon`, not both.")
    whole = replicate or index is None
    observed = [paths.times[i] for i in ([paths.lengths.argmax()] if index is None else index)]
    starts = np.array([seen[0 if whole else -1] for seen in observed])
    if index is None:
        first = (
            first_times_of(paths).min()
            if t0 is None
            else arguments.number("t0", paths.core.numeric(t0))
        )
        observed, starts = [observed[0] - starts[0] + first], np.array([first])
    if times is not None:
        grid = as_times(paths, times)
        if index is None:
            if grid[0] < starts[0] and t0 is not None:
                raise ValueError(f"`times` begins at {grid[0]:g}, before `t0`. Give later times.")
            return [np.r_[min(starts[0], grid[0]), grid]]
        if grid[0] < starts.max():
            raise ValueError(
                f"`times` begins at {grid[0]:g}, before the {'first' if whole else 'last'} point "
                f"of subject {paths.subjects[index[starts.argmax()]]!r}, at {starts.max():g}. Give "
                "later times, or a `horizon` counted from that point."
            )
        return [np.r_[start, grid] for start in starts]
    if horizon is None and whole and not paths.core.ends_only:
        return [np.r_[seen[0], seen[:: -(-len(seen) // _REPLICATED)]] for seen in observed]
    if horizon is None:
        horizon = usual_span(paths) / (1 if whole else 4)
    steps = STEPS if paths.regimens is None else _DOSED_STEPS
    ahead = np.linspace(0, as_horizon(paths, horizon), steps + 1)
    return [start + ahead for start in starts]
