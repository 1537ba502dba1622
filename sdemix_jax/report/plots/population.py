"""Figures of the population: its size, its density and its members."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from ...base import arguments
from ...estimate.statistics import subject_weights
from ...mixture.linalg import Array
from ...results.stored_result import Fitted
from ...results.ttmcmc import TTMCMCResult
from . import style

_MOST_NAMED = 40


def _bars(ax: Axes, probabilities: pd.Series, errors: pd.Series | None, sampled: bool) -> Axes:
    numbers = np.arange(1, 1 + max(4, probabilities.index[probabilities >= 0.001].max() + 1))
    shown = probabilities.loc[: numbers[-1]]
    reach = None if errors is None else 2 * errors[shown.index]
    bars = ax.bar(shown.index, shown, color=style.MAIN, yerr=reach)
    if len(shown) <= 12:
        labels = [">0.99" if p >= 0.995 and sampled else f"{p:.2f}" for p in shown]
        ax.bar_label(bars, np.where(shown < 0.005, "", labels).tolist(), padding=2)
    ax.set_xticks(numbers[:: 1 + len(numbers) // 16])
    ax.set_ylim(0, 1.12 * shown.max())
    return ax


def group_probabilities(fit: Fitted, ax: Axes | None = None) -> Axes:
    """The probability of each number of groups, with two Monte Carlo errors either side."""
    ax = style.axes(ax, "number of separate groups", "probability")
    return _bars(ax, fit.core.grouping.probabilities, fit.core.grouping.errors, True)


def component_probabilities(fit: Fitted, ax: Axes | None = None) -> Axes:
    """P(M) as bars, with two Monte Carlo errors either side."""
    ax = style.axes(ax, "number of components, M", "probability")
    errors = fit.core.component_errors if isinstance(fit.core, TTMCMCResult) else None
    return _bars(ax, fit.core.component_probabilities, errors, errors is not None)


def density(
    fit: Fitted, effects: str | Sequence[str] | None = None, ax: Axes | None = None
) -> Axes:
    """The population density of φ over the subjects' raw estimates.

    One effect gives a curve with its 95% band, and two give contours. By default, the first two.
    Raw estimates carry their own errors, so they spread wider than the density.
    """
    names = fit.core.varying()[:2] if effects is None else arguments.one_or_several(effects)
    table = fit.density(effects=names)
    if len(names) == 1:
        return _curve(style.axes(ax, names[0], "density"), table, _Raw.of(fit, names))
    return _contours(style.axes(ax, *names), fit, table, _Raw.of(fit, names))


class _Raw(NamedTuple):
    """The subjects' own estimates of the chosen effects, and the part of them that is in view."""

    chosen: list[int]
    known: Array
    points: Array
    shares: Array  # Of the population, for which each point stands.
    low: Array
    high: Array
    label: str

    @classmethod
    def of(cls, fit: Fitted, names: list[str]) -> "_Raw":
        """Most are always in view, but a few wild ones must not flatten the picture."""
        stats = fit.core.stats
        chosen = [stats.names.index(name) for name in names]
        known = stats.core.evidence.rank() == len(stats.names)
        points = stats.core.evidence.estimates()[known][:, chosen]
        low, high = fit.core.range[chosen].T
        if len(points):
            first, near, far, last = np.quantile(points, [0, 0.1, 0.9, 1], axis=0)
            low, high = np.minimum(low, near), np.maximum(high, far)
            span = high - low
            low = np.clip(first, low - span / 2, low) - span / 25
            high = np.clip(last, high, high + span / 2) + span / 25
        outside = ((points < low) | (points > high)).any(1).sum()
        label = f"raw estimates ({outside:,} off the scale)" if outside else "raw estimates"
        counts = subject_weights(stats)[known]
        return cls(chosen, known, points, counts / (counts.sum() or 1.0), low, high, label)


def _curve(ax: Axes, table: pd.DataFrame, raw: _Raw) -> Axes:
    values, n = raw.points[:, 0], len(raw.points)
    edges = np.linspace(raw.low[0], raw.high[0], int(np.clip(3 * np.sqrt(n), 12, 80)))
    heights = np.histogram(values, edges, weights=raw.shares)[0] / np.diff(edges)
    ax.stairs(heights, edges, fill=True, color="#D0D0D0", label=raw.label)
    style.band(ax, table, "95% band")
    ax.plot(table.index, table["estimate"], color=style.MAIN, label="population")
    if n <= _MOST_NAMED:
        ax.plot(values, 0 * values, "|", color="black", ms=14)
    ax.set_xlim(edges[0], edges[-1])
    style.legend(ax)
    return ax


def _contours(ax: Axes, fit: Fitted, table: pd.DataFrame, raw: _Raw) -> Axes:
    groups, n, chosen = fit.core.grouping.likeliest()[raw.known], len(raw.points), raw.chosen
    look = {"s": np.clip(2500 / max(n, 1), 2, 22), "lw": 0, "alpha": 0.7, "rasterized": n > 1000}
    for k in np.unique(groups):
        ax.scatter(*raw.points[groups == k].T, **look | style.marker(k))
    grid = table["estimate"].unstack()
    # Blurred by a cell, or a component with a correlation of ±1 would fall between the points.
    blur, draws = np.zeros(len(fit.core.stats.names)), fit.core.draws.thinned(300)
    blur[chosen] = 0.25 * (np.ptp(fit.core.range[chosen], axis=1) / len(grid)) ** 2
    draws = draws._replace(covariances=draws.covariances + np.diag(blur))
    grid[:] = draws.density(table.index.to_frame().to_numpy(), chosen).mean(0).reshape(grid.shape)
    ordered = np.sort(grid.to_numpy().ravel())
    if ordered[-1] > 0:
        outside = ordered.sum() * np.array([0.05, 0.2, 0.5])
        heights = np.unique(ordered[np.searchsorted(ordered.cumsum(), outside)])
        ax.contour(grid.index, grid.columns, grid.T, heights, colors="black", linewidths=0.9)
    ax.set(xlim=(raw.low[0], raw.high[0]), ylim=(raw.low[1], raw.high[1]))
    points = Line2D([], [], ls="", label=f"{raw.label}, by group", **style.marker(0))
    lines = Line2D([], [], color="black", lw=0.9, label="50, 80, 95% of the population")
    style.legend(ax, [points, lines])
    return ax


def effects(fit: Fitted, effect: str | None = None, ax: Axes | None = None) -> Axes:
    """Each subject's effect with its 95% interval, in order of size, beside its raw estimate."""
    effect = arguments.choice("effect", effect or fit.core.stats.names[0], fit.core.stats.names)
    table = fit.effects().xs(effect, level="effect").sort_values("estimate")
    named, rank = len(table) <= _MOST_NAMED, np.arange(1, len(table) + 1)
    ax = style.axes(ax, effect, "" if named else "subjects, in order")
    table, rank = table.iloc[:: 1 + len(table) // 300], rank[:: 1 + len(table) // 300]
    lower, upper = table["lower"], table["upper"]
    line, dot, cross = (2, 4, 4) if named else (1, 1.5, 2)
    ax.hlines(rank, lower, upper, color=style.MAIN, alpha=0.35, lw=line, label="95% interval")
    ax.plot(table["estimate"], rank, "o", color=style.MAIN, ms=dot, label="estimate")
    ax.plot(table["raw"].astype(float), rank, "x", color=style.colour(1), ms=cross, label="raw")
    low, high = lower.min(), upper.max()
    ax.set_xlim(*np.clip(ax.get_xlim(), 2 * low - high - 1e-12, 2 * high - low + 1e-12))
    if named:
        style.name_rows(ax, rank, table.index)
    style.legend(ax)
    return ax
