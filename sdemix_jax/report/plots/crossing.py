"""The figure of crossing times."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from ...data.paths import Paths, last_times_of
from ...estimate.statistics import model_and_paths
from ...results.stored_result import Fitted
from ...results.time_grids import as_horizon, usual_span
from . import style


def time_to(
    fit: Fitted, threshold: float, subjects: Any = None, ax: Axes | None = None, **options: Any
) -> Axes:
    """When each subject reaches a threshold, soonest first. `options` go to `fit.time_to`.

    Of many subjects, an even sample is drawn. An arrow marks an interval that passes the horizon.
    """
    data = model_and_paths(fit.core.stats)[1]
    given = options.get("horizon")
    horizon = usual_span(data) if given is None else as_horizon(data, given)
    data = subjects if isinstance(subjects, Paths) else data
    if subjects is None:
        subjects = data.subjects[:: -(-len(data) // 60)]
    table = fit.time_to(threshold, subjects, **options).astype(float)
    table["last"] = pd.Series(last_times_of(data), data.subjects)
    table = table.sort_values(["probability", "estimate"], ascending=[True, False])
    ax = style.axes(ax, data.core.labels[0], "", f"reaching {threshold:g}")
    rows, end = np.arange(len(table)), table["last"] + horizon
    lower, upper = table["lower"].fillna(end), table["upper"].fillna(end)
    label = f"{100 * options.get('level', 0.95):g}% interval"
    ax.hlines(rows, lower, upper, color=style.MAIN, alpha=0.4, lw=2, label=label)
    ax.plot(table["estimate"], rows, "o", color=style.MAIN, ms=4, label="median")
    ax.plot(table["last"], rows, "|", color="black", label="last point")
    unbounded = end.where(table["upper"].isna())
    ax.plot(unbounded, rows, ">", color=style.colour(1), ms=4, label="later or never")
    style.name_rows(ax, rows, (f"{name} ({p:.0%})" for name, p in table["probability"].items()))
    style.legend(ax)
    return ax
