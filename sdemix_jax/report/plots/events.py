"""The figure of survival."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from ...estimate.statistics import model_and_paths
from ...results.stored_result import Fitted, by_classes
from ...results.survival import counts_from_entry, kaplan_meier
from . import style


def survival(fit: Fitted, ax: Axes | None = None, **options: Any) -> Axes:
    """Each group's survival curve, over a Kaplan–Meier estimate in which every subject counts by
    its probability of that group. `options` go to `fit.survival`."""
    table = fit.survival(**options)
    return draw_survival(by_classes(fit, options.get("components")), table, ax)


def draw_survival(fit: Fitted, table: pd.DataFrame, ax: Axes | None) -> Axes:
    (model, data), count = model_and_paths(fit.core.stats), table.index[-1][0]
    time = data.core.labels[0]
    if counts_from_entry(model, data):
        time = f"{time.partition(' since ')[0]}, from each first point"
    ax = style.axes(ax, time, "share free of the event")
    for k, members in enumerate(fit.core.grouping.memberships(count).T):
        band, steps = table.loc[k + 1], kaplan_meier(model, data, members)
        steps = steps.loc[: band.index[-1]]
        begin = min([band.index[0], *steps.index[:1]])
        look: dict[str, Any] = {"where": "post", "color": style.colour(k), "lw": 0.9}
        ax.step(np.r_[begin, steps.index], np.r_[1, steps], **look)
        label = f"{fit.core.grouping.noun} {k + 1}"
        ax.plot(band.index, band["estimate"], lw=2.2, label=label, **style.line(k))
        style.band(ax, band, k=k, alpha=0.15)
    ax.set_ylim(0, 1.02)
    data_key = Line2D([], [], color="black", lw=0.9, label="Kaplan–Meier")
    style.legend(ax, [*ax.get_legend_handles_labels()[0], data_key])
    return ax
