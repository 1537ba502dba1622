"""Figures of paths: observed, forecast and replicated."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D

from ..base.words import counted
from ..mixture.linalg import Array
from ..paths.paths import Paths
from ..reduction.statistics import origin
from ..results.result import Fitted
from . import style

_MOST_PATHS = 150
_MOST_POINTS = 600
_MOST_NAMED = 16


def _points(data: Paths, i: int) -> Array:
    shown = np.unique(np.linspace(0, len(data.times[i]) - 1, _MOST_POINTS).astype(int))
    return np.column_stack([data.times[i][shown], data.values[i][shown]])


def paths(source: Fitted | Paths, ax: Axes | None = None, *, components: int | None = None) -> Axes:
    """The paths, coloured by each subject's most probable group if a fit is given.

    Of many subjects, an even sample of each group is drawn.
    """
    data = source if isinstance(source, Paths) else source.core.stats.paths
    if data is None or data.core.ends_only:
        raise ValueError(
            "This fit holds no whole paths to draw. Fit statistics(sde, paths) with Paths in "
            "memory."
        )
    groups = np.zeros(len(data), int)
    if not isinstance(source, Paths):
        groups = source.core.memberships(source.core.chosen(components)).argmax(1)
    ax = style.axes(ax, *data.core.labels)
    handles, stride = [], -(-len(data) // _MOST_PATHS)
    for k in np.unique(groups):
        members = np.flatnonzero(groups == k)
        lines = [_points(data, i) for i in members[:: min(stride, -(-len(members) // 5))]]
        look = {"lw": 1.1 if len(data) <= 30 else 0.7, "alpha": 0.9 if len(data) <= 30 else 0.55}
        look["zorder"] = 2 - len(members) / len(data)  # Small groups lie on top.
        ax.add_collection(LineCollection(lines, rasterized=len(data) > 30, **look, **style.line(k)))
        ax.plot(*np.array([points[-1] for points in lines]).T, ls="", ms=3, **style.marker(k))
        drawn = (
            f"{len(lines)} of {len(members):,}"
            if len(lines) < len(members)
            else counted(len(members), "subject")
        )
        handles.append(
            Line2D(
                [], [], ms=4, label=f"group {k + 1} ({drawn})", **style.line(k) | style.marker(k)
            )
        )
    ax.autoscale_view()
    if len(data) <= _MOST_NAMED:
        _name_ends(ax, data)
    if not isinstance(source, Paths):
        style.legend(ax, handles)
    return ax


def _name_ends(ax: Axes, data: Paths) -> None:
    """Names down the right edge, pushed apart, each joined to the end of its path."""
    low, high = ax.get_ylim()
    ends = np.array([(t[-1], x[-1]) for t, x in zip(data.times, data.values, strict=True)])
    order, gaps = np.argsort(ends[:, 1]), 0.055 * np.arange(len(data))
    heights = (
        np.minimum(
            np.maximum.accumulate((ends[order, 1] - low) / (high - low) - gaps), 1 - gaps[-1]
        )
        + gaps
    )
    for i, height in zip(order, heights, strict=True):
        leader = {"arrowstyle": "-", "lw": 0.4, "color": style.GREY, "relpos": (0, 0.5)}
        ax.annotate(
            str(data.subjects[i]),
            ends[i],
            (1.03, height),
            textcoords="axes fraction",
            va="center",
            fontsize=7,
            arrowprops=leader,
            parse_math=False,
        )


def forecast(fit: Fitted, subject: Any = None, ax: Axes | None = None, **options: Any) -> Axes:
    """A subject's path and its forecast band; by default the first subject.

    `options` go to `fit.predict`. With `replicate=True` this is the paper's posterior predictive
    check, and with `x0=` it is the band for a new subject.
    """
    if subject is None and options.get("x0") is None:
        subject = fit.core.stats.subjects[0]
    band = fit.predict(None if subject is None else [subject], **options).droplevel("subject")
    data = origin(fit.core.stats)[1]
    ax = style.axes(
        ax,
        data.core.labels[0],
        data.core.labels[1],
        "a new subject" if subject is None else subject,
    )
    if subject is not None:
        points = _points(data, fit.core.positions(subject)[0])
        points = points[points[:, 0] <= band.index[-1]]
        ax.plot(*points.T, "o" if len(points) < 3 else "-", color="black", lw=0.9, label="observed")
    level = f"{100 * options.get('level', 0.95):g}% band"
    ax.fill_between(
        band.index, band["lower"], band["upper"], color=style.MAIN, alpha=0.25, lw=0, label=level
    )
    ax.plot(band.index, band["estimate"], "--", color=style.MAIN, label="median")
    style.legend(ax)
    return ax
