"""What all figures share. Groups differ in line or marker as well as in colour."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import NullFormatter

from ...base.limits import Limits

# Okabe and Ito's palette for colour-blind readers.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999933")
_LINES = ("-", "--", "-.", ":", (0, (6, 1, 1, 1, 1, 1)))
_MARKERS = "o^sDvPX"
MAIN, GREY = COLOURS[0], "#8C8C8C"


def colour(k: int) -> str:
    return COLOURS[k % len(COLOURS)]


def line(k: int) -> dict[str, Any]:
    return {"color": colour(k), "linestyle": _LINES[k % len(_LINES)]}


def marker(k: int) -> dict[str, Any]:
    return {"color": colour(k), "marker": _MARKERS[k % len(_MARKERS)]}


def axes(ax: Axes | None, x: object, y: object, title: object = "") -> Axes:
    """Labelled axes. The labels may hold users' names, so none is read as mathematics."""
    if ax is None:
        from matplotlib import pyplot  # Only here: it picks a backend.

        ax = pyplot.subplots(figsize=(6.4, 4), layout="constrained")[1]
    plain: dict[str, Any] = {"parse_math": False, "usetex": False}
    ax.set_xlabel(str(x), **plain)
    ax.set_ylabel(str(y), **plain)
    ax.set_title(str(title), **plain)
    ax.spines[["top", "right"]].set_visible(False)
    if ax.get_xscale() == "linear":
        ax.locator_params("x", nbins=6)
    return ax


def band(ax: Axes, table: pd.DataFrame, label: str = "", k: int = 0, alpha: float = 0.25) -> None:
    """Between the columns `lower` and `upper`."""
    look: dict[str, Any] = {"color": colour(k), "alpha": alpha, "lw": 0, "label": label}
    ax.fill_between(table.index, table["lower"], table["upper"], **look)


def mark_limits(ax: Axes, limits: Limits | None) -> list[Line2D]:
    """Draws them, and returns a handle for the legend if there are any."""
    finite = [limit for limit in limits or () if np.isfinite(limit)]
    lines = [ax.axhline(limit, color="black", lw=0.8, ls=":") for limit in finite]
    for line in lines[:1]:
        line.set_label("limit")
    return lines[:1]


def name_rows(ax: Axes, rows: np.ndarray, names: Iterable[object]) -> None:
    ax.set_yticks(rows, list(map(str, names)), parse_math=False, fontsize=min(9, 220 / len(rows)))


def fit_values(ax: Axes, values: np.ndarray, logarithmic: bool, room: float) -> None:
    """A band that runs away must not flatten the data: it gets `room` times their range.

    Under a model of logarithms, values that span more than a factor of 20 get such an axis.
    """
    low, high = values.min(), values.max()
    if logarithmic and high > 20 * low > 0:
        ax.set_yscale("log")
        ax.yaxis.set_major_formatter("{x:g}")
        ax.yaxis.set_minor_formatter(NullFormatter())
        limits = low * (low / high) ** room, high * (high / low) ** room
    else:
        limits = low - room * (high - low), high + room * (high - low)
    if high > low:
        ax.set_ylim(*np.clip(ax.get_ylim(), *limits))


def legend(ax: Axes, handles: Any = None) -> None:
    """Above the data, so that it hides none."""
    handles = handles or ax.get_legend_handles_labels()[0]
    # As many columns as fit, at about 0.07 inches a letter.
    room = ax.get_position().width * ax.figure.bbox.width / ax.figure.dpi
    usual = 0.5 + 0.07 * np.mean([len(handle.get_label()) for handle in handles])
    columns = int(np.clip(1.15 * room // usual, 1, len(handles)))
    ax.legend(
        handles=handles,
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=columns,
        frameon=False,
        fontsize="small",
        borderaxespad=0.1,
        columnspacing=1.2,
    )
    if ax.get_title():
        ax.set_title(ax.get_title(), pad=8 + 14 * -(-len(handles) // columns))
