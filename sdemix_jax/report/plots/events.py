"""The figures of survival and of incidence."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from ...data.paths import weights_of
from ...estimate.statistics import model_and_paths
from ...results.risk import place_of_cause
from ...results.stored_result import Fitted, by_classes
from ...results.survival import aalen_johansen, counts_from_entry
from . import style


def survival(fit: Fitted, ax: Axes | None = None, **options: Any) -> Axes:
    """Each group's survival curve, over a Kaplan–Meier estimate in which every subject counts by
    its probability of that group. `options` go to `fit.survival`."""
    table = fit.survival(**options)
    return draw_survival(by_classes(fit, options.get("components")), table, ax)


def incidence(fit: Fitted, ax: Axes | None = None, *, cause: Any = None, **options: Any) -> Axes:
    """Each group's cumulative incidence of the event, or of another `cause`, over Aalen and
    Johansen's estimate as in `survival`. `options` go to `fit.incidence`."""
    table, model = fit.incidence(**options), model_and_paths(fit.core.stats)[0]
    shown = by_classes(fit, options.get("components"))
    return draw_incidence(shown, table, place_of_cause(model, cause), ax)


def draw_survival(fit: Fitted, table: pd.DataFrame, ax: Axes | None) -> Axes:
    which = "the event" if len(model_and_paths(fit.core.stats)[0].events) == 1 else "all events"
    ax = _over_estimates(fit, table, 0, ax, f"share free of {which}", "Kaplan–Meier")
    ax.set_ylim(0, 1.02)
    return ax


def draw_incidence(fit: Fitted, table: pd.DataFrame, place: int, ax: Axes | None) -> Axes:
    event = model_and_paths(fit.core.stats)[0].events[place]
    own, label = table.xs(event.cause, level="cause"), f"share ended by {event.label}"
    ax = _over_estimates(fit, own, 1 + place, ax, label, "Aalen–Johansen")
    ax.set_ylim(bottom=0)
    return ax


def _over_estimates(
    fit: Fitted, table: Any, column: int, ax: Axes | None, label: str, method: str
) -> Axes:
    """The table's bands, over that column of `aalen_johansen`."""
    (model, data), count = model_and_paths(fit.core.stats), table.index[-1][0]
    time = data.core.labels[0]
    if counts_from_entry(model, data):
        time = f"{time.partition(' since ')[0]}, from each first point"
    ax = style.axes(ax, time, label)
    for k, members in enumerate(fit.core.grouping.memberships(count).T * weights_of(data)):
        band, steps = table.loc[k + 1], aalen_johansen(model, data, members)[column]
        steps = steps.loc[: band.index[-1]]
        begin = min([band.index[0], *steps.index[:1]])
        look: dict[str, Any] = {"where": "post", "color": style.colour(k), "lw": 0.9}
        ax.step(np.r_[begin, steps.index], np.r_[0 if column else 1, steps], **look)
        name = f"{fit.core.grouping.noun} {k + 1}"
        ax.plot(band.index, band["estimate"], lw=2.2, label=name, **style.line(k))
        style.band(ax, band, k=k, alpha=0.15)
    data_key = Line2D([], [], color="black", lw=0.9, label=method)
    style.legend(ax, [*ax.get_legend_handles_labels()[0], data_key])
    return ax
