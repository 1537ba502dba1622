"""The figure of crossing times."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from ..paths.paths import Paths
from ..reduction.statistics import origin
from ..results.result import Fitted
from ..results.schedule import as_horizon, usual_span
from . import style


def time_to(
    fit: Fitted, threshold: float, subjects: Any = None, ax: Axes | None = None, **options: Any
) -> Axes:
    """When each subject reaches a threshold, soonest first. `options` go to `fit.time_to`.

    Of many subjects, an even sample is drawn. An arrow marks an interval that passes the horizon.
    """
    data = origin(fit.core.stats)[1]
    horizon = (
        usual_span(data) if options.get("horizon") is None else as_horizon(data, options["horizon"])
    )
    data = subjects if isinstance(subjects, Paths) else data
    if subjects is None:
        subjects = data.subjects[:: -(-len(data) // 60)]
    table = fit.time_to(threshold, subjects, **options).astype(float)
    table["last"] = pd.Series([t[-1] for t in data.times], data.subjects)
    table = table.sort_values(["probability", "estimate"], ascending=[True, False])
    ax, rows = (
        style.axes(ax, data.core.labels[0], "", f"reaching {threshold:g}"),
        np.arange(len(table)),
    )
    end, level = table["last"] + horizon, f"{100 * options.get('level', 0.95):g}% interval"
    ax.hlines(
        rows,
        table["lower"].fillna(end),
        table["upper"].fillna(end),
        color=style.MAIN,
        alpha=0.4,
        lw=2,
        label=level,
    )
    ax.plot(table["estimate"], rows, "o", color=style.MAIN, ms=4, label="median")
    ax.plot(table["last"], rows, "|", color="black", label="last point")
    ax.plot(
        end.where(table["upper"].isna()),
        rows,
        ">",
        color=style.colour(1),
        ms=4,
        label="later or never",
    )
    labels = [f"{name} ({chance:.0%})" for name, chance in table["probability"].items()]
    ax.set_yticks(rows, labels, parse_math=False, fontsize=min(9, 220 / len(table)))
    style.legend(ax)
    return ax
