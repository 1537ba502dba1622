"""The forest plot of what predicts membership."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, NullFormatter

from ...results.predictors import odds_ratios
from ...results.stored_result import Fitted
from . import style


def predictors(fit: Fitted, covariates: Any = None, ax: Axes | None = None, **options: Any) -> Axes:
    """Each group's odds ratios against group 1, and intervals. `options` go to `fit.predictors`."""
    return draw_forest(odds_ratios(fit.predictors(covariates, **options)), ax)


def draw_forest(ratios: pd.DataFrame, ax: Axes | None) -> Axes:
    noun = "group" if ratios.index.names[0] == "group" else "class"
    others, labels = (ratios.index.unique(level) for level in (0, 1))
    ax = style.axes(ax, f"odds ratio against {noun} 1, for one unit", "")
    rows = np.arange(len(labels))
    ax.set_xscale("log")
    ax.axvline(1, color=style.GREY, lw=0.8)
    for j, g in enumerate(others):
        own, heights = ratios.loc[g], rows + 0.6 * ((j + 0.5) / len(others) - 0.5)
        ax.hlines(heights, own["lower"], own["upper"], color=style.colour(g - 1), lw=1.5)
        ax.plot(own["estimate"], heights, ls="", ms=5, label=f"{noun} {g}", **style.marker(g - 1))
    low, high = ax.get_xlim()
    steps: Any = (1.0,) if high > 300 * low else (1.0, 2.0, 5.0) if high > 8 * low else "all"
    ax.xaxis.set_major_locator(LogLocator(subs=steps))
    ax.xaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_minor_formatter(NullFormatter())
    ax.set_ylim(len(rows) - 0.5, -0.5)
    style.name_rows(ax, rows, labels)
    style.legend(ax)
    return ax
