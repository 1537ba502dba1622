"""Figures of paths: observed, forecast and replicated."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D

from ...base import arguments
from ...base.limits import limits_of_marker
from ...base.subsampling import evenly_spaced
from ...base.wording import counted
from ...checks.time_bins import time_bins
from ...data.coordinates import column_of
from ...data.paths import Paths, censored_sides, end_to_end, first_times_of
from ...data.reading.sizes import EXPOSURE, TRIALS
from ...data.regimens import all_doses
from ...data.subsets import sample_positions, take
from ...estimate.statistics import model_and_paths
from ...mixture.linalg import Array
from ...model.dosing import begin_times, moved_in_time, takes_doses, usual_subject
from ...model.extrapolation import known_times
from ...model.measurement import per_unit, rough_states
from ...model.model import Model
from ...model.regressors import without_offsets
from ...model.time_names import TimeNames, is_aligned
from ...results.group_reach import subjects_models
from ...results.planned_doses import planned_regimens
from ...results.stored_result import Fitted, Result, by_classes
from ...results.subjects import typical_effects
from ...results.trajectories import setting_out
from . import style

_MOST_PATHS = 150
_MOST_TRACKS = 1000
_MOST_POINTS = 600
_MOST_NAMED = 16
_MOST_VECTORS = 5000  # Points of one group. More are drawn as an image, to keep a file small.
_PER = {EXPOSURE: "per unit of exposure", TRIALS: "per trial"}


def require_whole_paths(data: Paths | None) -> Paths:
    if data is None or data.core.ends_only:
        raise ValueError(
            "This fit holds no whole paths to draw. Fit statistics(sde, paths) with Paths in "
            "memory."
        )
    return data


def points_of(data: Paths, i: int, column: int | None = None) -> Array:
    """Against time. A vector state gives one `column`, or else its first two in the plane."""
    shown = evenly_spaced(len(data.times[i]), _MOST_POINTS)
    t, x = data.times[i][shown], data.values[i][shown]
    x = x if column is None else x[:, column]
    points = x[:, :2] if x.ndim == 2 else np.column_stack([t, x])
    return points[~np.isnan(points).any(1)]


def collection(lines: list[Array], **look: Any) -> LineCollection:
    return LineCollection(lines, rasterized=sum(map(len, lines)) > _MOST_VECTORS, **look)


def _wanted(group: int | None, count: int) -> list[int]:
    """From 0."""
    return (
        list(range(count)) if group is None else [arguments.whole("group", group, most=count) - 1]
    )


def _mark_censoring(ax: Axes, data: Paths, shown: Any, column: int | None) -> list[Line2D]:
    """The limits as lines, and these subjects' censored points as arrows that point beyond."""
    handles = style.mark_limits(ax, limits_of_marker(data.core.limits, column))
    if data.censored is None or not len(shown):
        return handles
    part = take(data, shown)
    times = np.concatenate(part.times)
    values, sides = (a[:, column or 0] for a in (end_to_end(part), censored_sides(part)))
    for side, marker, label in ((-1, "v", "censored below"), (1, "^", "censored above")):
        if (own := sides == side).any():
            look: dict[str, Any] = {
                "ms": 4,
                "mew": 0.6,
                "mfc": "white",
                "rasterized": own.sum() > 200,
            }
            handles += ax.plot(times[own], values[own], marker, color="black", label=label, **look)
    return handles


def _mark_doses(ax: Axes, data: Paths, shown: Any) -> list[Line2D]:
    """These subjects' doses as ticks along the bottom, and their infusions as bars."""
    if data.regimens is None or not len(doses := all_doses(take(data, shown).regimens or ())[0]):
        return []
    doses = doses[doses["time"] <= ax.dataLim.x1]
    spans = np.unique(np.c_[doses["time"], doses["time"] + doses["duration"]], axis=0)
    look: dict[str, Any] = {"color": "black", "transform": ax.get_xaxis_transform()}
    ax.hlines(np.full(len(spans), 0.012), *spans.clip(max=ax.dataLim.x1).T, lw=1.5, **look)
    begins = np.unique(spans[:, 0])
    return ax.plot(
        begins, 0.02 + 0 * begins, "|", ms=8, label="dose", rasterized=len(begins) > 200, **look
    )


def _log_axis_for_doses(ax: Axes, data: Paths) -> None:
    """Concentrations fall by orders of magnitude."""
    if data.regimens is not None and not data.coordinates:
        values = end_to_end(data)[:, 0]
        if (
            values.min() >= 0
            and values.any()
            and values.max() > 100 * np.quantile(values[values > 0], 0.05)
        ):
            style.fit_values(ax, values[values > 0], True, 0.04)


def _means_over_time(data: Paths, members: Array, column: int | None) -> tuple[Array, Array]:
    times, values = np.concatenate([points_of(data, i, column) for i in members]).T
    bins = time_bins(times, len(members))
    sizes = np.bincount(bins)
    return np.bincount(bins, times) / sizes, np.bincount(bins, values) / sizes


def against_time(data: Paths, name: str | None) -> tuple[int | None, tuple[str, str]]:
    """The column to draw, by default the first, and the labels."""
    column = column_of(data, name or next(iter(data.coordinates), None))
    time, value = data.core.labels
    return column, (time, value if column is None else data.coordinates[column])


def _rows_of(table: pd.DataFrame, data: Paths, column: int | None) -> pd.DataFrame:
    return table if column is None else table.xs(data.coordinates[column], level="coordinate")


def _on_own_clocks(source: Fitted | Paths) -> Paths:
    sde = None if isinstance(source, Paths) else source.core.stats.sde
    if isinstance(source, Paths) or sde is None or not (timing := sde.core.process.timing).words:
        raise ValueError(
            "`aligned` needs the fit of a curve with a timing, as in curve(timing='shift')."
        )
    model, data = model_and_paths(source.core.stats)
    effects = source.effects()["estimate"].to_numpy().reshape(len(data), -1)
    effects = effects[:, np.isin(model.names, timing.words)]
    zeros = model.clock_zeros(first_times_of(data))
    each = zip(data.times, zeros, effects, strict=True)
    times = tuple(timing.clock(t - zero, own) + (model.origin or 0.0) for t, zero, own in each)
    return replace(data, times=times, events=None)


def paths(
    source: Fitted | Paths,
    ax: Axes | None = None,
    *,
    components: int | None = None,
    coordinate: str | None = None,
    group: int | None = None,
    aligned: bool = False,
) -> Axes:
    """The paths, coloured by each subject's most probable group if a fit is given.

    `components` colours by that many classes instead, and `group` draws only that one.
    Of many subjects, an even sample of each group is drawn. A vector state is drawn as tracks in
    the plane of its first two coordinates, unless one `coordinate` is named. Under a curve with a
    timing, `aligned` puts each path on its subject's own clock.
    """
    data = require_whole_paths(source if isinstance(source, Paths) else source.core.stats.paths)
    groups, count, noun = np.zeros(len(data), int), 1, ""
    if not isinstance(source, Paths):
        grouping = by_classes(source, components).core.grouping
        groups, count, noun = grouping.likeliest(), grouping.count, grouping.noun
    wanted = np.intersect1d(groups, _wanted(group, count))
    in_plane = bool(data.coordinates) and coordinate is None and not aligned
    column, labels = (None, data.coordinates[:2]) if in_plane else against_time(data, coordinate)
    if arguments.switch("aligned", aligned):
        data, labels = (
            _on_own_clocks(source),
            (f"{labels[0]}, on each subject's own clock", labels[1]),
        )
    ax = style.axes(ax, *labels)
    most = _MOST_TRACKS if in_plane else _MOST_PATHS
    handles, stride = [], -(-np.isin(groups, wanted).sum() // most)
    everyone: list[int] = []
    for k in wanted:
        members = np.flatnonzero(groups == k)
        everyone += (shown := members[:: min(stride, -(-len(members) // 5))].tolist())
        lines = [points_of(data, i, column) for i in shown]
        look = {"lw": 1.1 if len(data) <= 30 else 0.7, "alpha": 0.9 if len(data) <= 30 else 0.55}
        look["zorder"] = 2 - len(members) / len(data)  # Small groups lie on top.
        ax.add_collection(collection(lines, **look, **style.line(k)))
        ends = np.concatenate([points[-1:] for points in lines])
        ax.plot(*ends.T, ls="", ms=1.5 if in_plane and len(data) > 100 else 3, **style.marker(k))
        some = f"{len(lines)} of {len(members):,}"
        drawn = some if len(lines) < len(members) else counted(len(members), "subject")
        label = f"{noun} {k + 1} ({drawn})"
        handles.append(Line2D([], [], ms=4, label=label, **style.line(k) | style.marker(k)))
    marks = [] if in_plane else _mark_censoring(ax, data, everyone, column)
    marks += [] if in_plane else _mark_doses(ax, data, everyone)
    ax.autoscale_view()
    _log_axis_for_doses(ax, data)
    if in_plane and 0.2 < np.divide(*ax.dataLim.size) < 5:  # They are probably both lengths.
        ax.set_aspect("equal", "datalim")
    is_plain = not data.coordinates and ax.get_yscale() == "linear"
    if len(data) <= _MOST_NAMED and is_plain and group is None:
        _name_ends(ax, data)
    if handles := marks if isinstance(source, Paths) else handles + marks:
        style.legend(ax, handles)
    return ax


def trajectories(
    fit: Fitted,
    ax: Axes | None = None,
    *,
    coordinate: str | None = None,
    group: int | None = None,
    **options: Any,
) -> Axes:
    """Each group's typical path and band over the data. `options` go to `fit.trajectories`.

    Of discrete values, the means of each group's members are drawn as points. Other values are
    moved to the covariates' means, if the paths hold there. `group` draws only that one with its
    members' own paths, on the axes of all.
    """
    table, shown = fit.trajectories(**options), by_classes(fit, options.get("components"))
    return draw_trajectories(shown, table, ax, coordinate, group, not options.get("covariates"))


def beside_trajectories(
    result: Result, table: pd.DataFrame, coordinate: str | None, at_means: bool = True
) -> tuple[Paths, pd.DataFrame, int | None, tuple[str, str]]:
    """The paths and the table on the same axes; the column that is drawn; and the labels."""
    model, data = model_and_paths(result.stats)
    column, labels = against_time(data, coordinate)
    table = _rows_of(table, data, column)
    if (family := model.families[column or 0]).sized_by and getattr(data, family.sized_by):
        data, labels = per_unit(model, data), (labels[0], f"{labels[1]}, {_PER[family.sized_by]}")
    if model.has_offsets and at_means and family.has_noise:
        own = None
        if model.random_terms:
            theta = typical_effects(result.draws, result.stats.core.summary)[0][:, None]
            own = model.values_at(theta, np.arange(len(data))[:, None])
        data, labels = without_offsets(model, data, own), (labels[0], f"{labels[1]}, adjusted")
    if is_aligned(model, data):  # Each path is moved to where the typical ones set out.
        begin = setting_out(data, table.index.get_level_values("time"))[0]
        first = TimeNames(model, data, np.zeros(1)).first.replace("the", "each")
        data = moved_in_time(data, -begin_times(model, data))
        labels = f"{labels[0]}, from {first}", labels[1]
        table = table.rename(lambda t: t - begin, level="time")
    return data, table, column, labels


def draw_trajectories(
    fit: Fitted,
    table: pd.DataFrame,
    ax: Axes | None,
    coordinate: str | None = None,
    group: int | None = None,
    at_means: bool = True,
) -> Axes:
    model = model_and_paths(fit.core.stats)[0]
    grouping, count = fit.core.grouping, table.index[-1][0]
    data, table, column, labels = beside_trajectories(fit.core, table, coordinate, at_means)
    ax, groups = style.axes(ax, *labels), grouping.likeliest(count)
    shown = sample_positions(data.lengths, _MOST_PATHS, data.lengths.sum())[0]
    everyone = shown = shown[:0] if data.core.ends_only else shown
    scale = model.scales[column or 0]
    shares, is_discrete = np.median(grouping.grouped(count).shares(), 0), scale.family.is_rounded
    for k in _wanted(group, count):
        members, label = np.flatnonzero(groups == k), f"{grouping.noun} {k + 1} ({shares[k]:.0%})"
        if group is not None and len(everyone):
            shown = members[evenly_spaced(len(members), _MOST_PATHS)]
            everyone = np.union1d(everyone, shown)
            label += f": {len(shown)} of" * (len(shown) < len(members)) or ":"
            label += f" {counted(len(members), 'subject')}"
        lines = [points_of(data, i, column) for i in shown[groups[shown] == k]]
        if group is not None or not is_discrete:  # Together, they would only zigzag.
            is_crowded = len(shown) > 30
            look = {"lw": 0.5, "alpha": 0.2 if is_discrete else 0.45}
            look = look if is_crowded else {"lw": 0.8, "alpha": 0.45 if group is None else 0.8}
            ax.add_collection(collection(lines, color=style.colour(k), **look))
        if is_discrete and lines:
            ax.plot(*_means_over_time(data, members, column), ls="", ms=4, **style.marker(k))
        band = table.loc[k + 1]
        line: dict[str, Any] = style.line(k) | ({} if group is None else {"color": "black"})
        ax.plot(band.index, band["estimate"], lw=2.5, zorder=3, label=label, **line)
        style.band(ax, band, k=k, alpha=0.13)
    _mark_censoring(ax, data, shown, column)
    if takes_doses(model.process, data):
        _mark_doses(ax, usual_subject(model, data), [0])
    if len(everyone) and (group is not None or not is_discrete):
        # Without stray points, which would flatten the rest.
        calm = rough_states(model.unadjusted(), data) if scale.family.expects_strays else data
        points = np.concatenate([points_of(calm, i, column) for i in everyone.tolist()])
        ax.update_datalim(points)
        ax.autoscale_view()
        style.fit_values(ax, points[:, 1], scale.takes_logarithms, 0.3 if group is None else 0.04)
    style.legend(ax)
    return ax


def _name_ends(ax: Axes, data: Paths) -> None:
    """Names down the right edge, pushed apart, each joined to the end of its path."""
    low, high = ax.get_ylim()
    ends = np.array([(t[-1], x[-1]) for t, x in zip(data.times, data.values, strict=True)])
    order, gaps = np.argsort(ends[:, 1]), 0.055 * np.arange(len(data))
    pushed = np.maximum.accumulate((ends[order, 1] - low) / (high - low) - gaps)
    heights = np.minimum(pushed, 1 - gaps[-1]) + gaps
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


def _as_dosed(model: Model, data: Paths, index: Any, doses: Any) -> Paths:
    """The one subject of a forecast, with the doses that it was given."""
    own = take(data, index) if len(index) else usual_subject(model, data)
    if doses is None:
        return own
    regimens, _ = planned_regimens(model, data, index if len(index) else None, doses)
    return replace(own, regimens=(regimens[index[0] if len(index) else 0],))


def forecast(
    fit: Fitted,
    subject: Any = None,
    ax: Axes | None = None,
    *,
    coordinate: str | None = None,
    **options: Any,
) -> Axes:
    """A subject's path and its forecast band; by default the first subject.

    `options` go to `fit.predict`. With `replicate=True` this is the paper's posterior predictive
    check, and with `x0=` it is the band for a new subject.
    """
    if subject is None and options.get("x0") is None:
        subject = fit.core.stats.subjects[0]
    band = fit.predict(None if subject is None else [subject], **options)
    model, data = model_and_paths(fit.core.stats)
    column, labels = against_time(data, coordinate)
    band, family = _rows_of(band, data, column).droplevel("subject"), model.families[column or 0]
    is_asked = options.get("replicate") or EXPOSURE in (options.get("covariates") or ())
    if family.sized_by == EXPOSURE and data.exposure and not is_asked:
        data, labels = per_unit(model, data), (labels[0], f"{labels[1]}, {_PER[EXPOSURE]}")
    ax = style.axes(ax, *labels, "a new subject" if subject is None else subject)
    index, first = [] if subject is None else fit.core.positions(subject), band.index[0]
    if subject is not None:
        points, first = points_of(data, index[0], column), data.times[index[0]][0]
        points = points[points[:, 0] <= band.index[-1]]
        are_joined = len(points) > 2 and data.regimens is None
        ax.plot(
            *points.T, "-" if are_joined else "o", ms=4, color="black", lw=0.9, label="observed"
        )
        model = subjects_models(fit.core, fit.core.stats, np.asarray(index), model)[0][0]
    _mark_censoring(ax, data, index, column)
    style.band(ax, band, f"{100 * options.get('level', 0.95):g}% band")
    label = (
        "median" if family.has_noise else "mean" if family.sized_by == TRIALS else family.quantity
    )
    ax.plot(band.index, band["estimate"], "--", color=style.MAIN, label=label)
    if takes_doses(model.process, data) or options.get("doses") is not None:
        _mark_doses(ax, _as_dosed(model, data, index, options.get("doses")), [0])
    end = known_times(model, np.array([first]))[1][0]
    if band.index[-1] > end:
        beyond = max(end, band.index[0]), band.index[-1]
        ax.axvspan(*beyond, color=style.GREY, alpha=0.12, lw=0, zorder=0, label="extrapolation")
    style.legend(ax)
    return ax
