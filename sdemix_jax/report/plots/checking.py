"""The picture of fit."""

from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from ...base import arguments
from ...base.limits import limits_of_marker
from ...checks.quantile_bands import quantile_bands
from ...data.coordinates import are_tracks
from ...data.paths import value_counts
from ...model.sde import SDE
from ...results.new_subjects import fitted_model
from ...results.stored_result import Fitted
from . import style
from .series import against_time, require_whole_paths


def quantiles(
    fit: Fitted,
    ax: Axes | None = None,
    *,
    coordinate: str | None = None,
    seed: int = 0,
    sde: SDE | None = None,
) -> Axes:
    """The data's 10%, 50% and 90% quantiles over time, on the bands that the fit predicts for them.

    A band holds 95% of 200 data sets simulated at the same times. Tracks show the distance from
    their first point, and other vector states one `coordinate`. Discrete values show their mean.
    """
    stats, rng = fit.core.stats, arguments.generator(seed)
    model, data = fitted_model(stats, sde), require_whole_paths(stats.paths)
    travelled = coordinate is None and are_tracks(data) and data.lengths.max() > 1
    column, (time, value) = against_time(data, coordinate)
    found = quantile_bands(rng, fit.core.grouping.draws, model, data, column, travelled)
    value = "distance from the first point" if travelled else value
    ax = style.axes(ax, f"{time}, from each first point" if found.shifted else time, value)
    has_tails = len(value_counts(data, marker=column)[0]) > 2
    shown = [0, 1, 2] if has_tails else [1]
    for k in shown:
        line, (low, high) = found.observed[k], found.bands[:, k]
        colour = style.colour(1 if k == 1 else 0)
        ax.fill_between(found.times, low, high, color=colour, alpha=0.25, lw=0)
        ax.plot(found.times, line, "o-" if k == 1 else "o--", color="black", lw=1, ms=3)
    scale = model.scales[column or 0]
    style.fit_values(ax, found.observed[shown], scale.takes_logarithms and not travelled, 0.6)
    handles = [
        Line2D([], [], color="black", lw=1, marker="o", ms=3, label="data"),
        Patch(color=style.colour(1), alpha=0.25, lw=0, label=f"model: {scale.family.centre_word}"),
        *[Patch(color=style.colour(0), alpha=0.25, lw=0, label="model: 10%, 90%")] * has_tails,
        *([] if travelled else style.mark_limits(ax, limits_of_marker(data.core.limits, column))),
    ]
    style.legend(ax, handles)
    return ax
