"""The picture of one bent population."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.patheffects import withStroke

from ...base.notes import unannounced
from ...base.subsampling import evenly_spaced
from ...estimate.statistics import model_and_paths
from ...mixture.continuum import Continuum
from ...mixture.linalg import Array
from ...results.stored_result import Fitted, Result, tail_probabilities
from ...results.subjects import typical_effects
from ...results.trajectories import trajectory_table
from ..stretches import STRETCHES, by_stretch, positions
from . import series, style

_MOST_PATHS, _MOST_POINTS, _DRAWS = 150, 2000, 1000


def _courses(
    ax: Axes | None, result: Result, bent: Continuum, colours: Any, coordinate: str | None
) -> Axes:
    model, rng = model_and_paths(result.stats)[0], np.random.default_rng(0)
    with unannounced():
        table = trajectory_table(
            rng,
            by_stretch(result, bent),
            STRETCHES,
            model,
            None,
            tail_probabilities(0.95),
            _DRAWS,
            None,
        )
    data, table, column, labels = series.beside_trajectories(result, table, coordinate)
    ax, shown = style.axes(ax, *labels), evenly_spaced(len(data), _MOST_PATHS)
    if model.families[column or 0].has_noise and not data.core.ends_only:
        lines = [series.points_of(data, i, column) for i in shown]
        own = colours(positions(result, bent)[shown])
        ax.add_collection(series.collection(lines, colors=own, lw=0.5, alpha=0.45))
    for k in range(STRETCHES):
        course, edge = table.loc[k + 1, "estimate"], [withStroke(linewidth=4, foreground="black")]
        ax.plot(
            course.index, course, lw=2.5, color=colours((k + 0.5) / STRETCHES), path_effects=edge
        )
    return ax


def _effects(ax: Axes | None, result: Result, bent: Continuum, colours: Any) -> Axes:
    """The two that differ most along it, against their spread about it."""
    pair = np.sort(np.argsort(-bent.means.var(0) / np.diag(bent.covariance))[:2])
    ax = style.axes(ax, *(result.stats.names[j] for j in pair))
    shown = evenly_spaced(len(result.stats), _MOST_POINTS)
    points: Array = typical_effects(result.draws, result.stats.core.summary.take(shown))[0]
    ax.scatter(
        points[:, pair[0]],
        points[:, pair[1]],
        s=12,
        lw=0,
        c=colours(positions(result, bent)[shown]),
    )
    ax.plot(*np.r_[bent.means, bent.means[: bent.is_ring]][:, pair].T, color="black")
    return ax


def continuum(fit: Fitted, ax: Axes | None = None, *, coordinate: str | None = None) -> Axes:
    """The paths by their place along one bent population, under the typical path of each fifth.

    A fit that cannot draw paths shows the subjects' effects along it.
    """
    result, sde = fit.core, fit.core.stats.sde
    if (bent := result.grouping.separate.continuum) is None:
        raise ValueError(
            "No bent population suits this fit. Use plots.trajectories or plots.paths."
        )
    colours = colormaps["twilight_shifted" if bent.is_ring else "viridis"]
    if sde is None or not sde.core.process.has_code:
        ax = _effects(ax, result, bent, colours)
    else:
        ax = _courses(ax, result, bent, colours, coordinate)
    scale = ScalarMappable(Normalize(0, 100), colours)
    ax.figure.colorbar(scale, ax=ax, label="place in the population (%)")
    return ax
