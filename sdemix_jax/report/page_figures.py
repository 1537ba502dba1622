"""Which figures a report has, and each as SVG."""

import io
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from html import escape
from typing import Any, NamedTuple
from urllib.parse import quote

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from ..base.notes import unannounced
from ..base.wording import counted
from ..data.coordinates import are_tracks
from ..estimate.statistics import model_and_paths
from ..results.posterior import PosteriorResult
from ..results.stored_result import Fitted, by_classes
from ..results.ttmcmc import TTMCMCResult
from .findings import Findings
from .plots import population, sampler, series
from .plots.checking import quantiles
from .plots.continuum import continuum
from .plots.crossing import time_to
from .plots.events import draw_incidence, draw_survival
from .plots.forest import draw_forest
from .remarks import remarks_on


class Picture(NamedTuple):
    name: str  # Of its file.
    draw: Callable[..., Any]
    caption: str


def _can_simulate(fit: Fitted) -> bool:
    return fit.core.stats.sde is not None and fit.core.stats.sde.core.process.has_code


def _is_whole(fit: Fitted) -> bool:
    return fit.core.stats.paths is not None and not fit.core.stats.paths.core.ends_only


def typical_paths(fit: Fitted) -> pd.DataFrame | None:
    """Its trajectories, if they can be drawn and mean something."""
    if not _can_simulate(fit) or fit.core.untold or are_tracks(model_and_paths(fit.core.stats)[1]):
        return None
    with unannounced():
        return fit.trajectories()


def main_pictures(found: Findings, typical: pd.DataFrame | None) -> Iterator[Picture]:
    """The first goes beside the answer."""
    fit, shown, crossing = found.fit, found.shown, found.crossing
    noun = shown.core.grouping.noun
    result, varying = fit.core, fit.core.varying()
    if shown.core.grouping.is_bent:
        caption = "How subjects vary along the one population."
        if _can_simulate(fit):
            caption += " The bold lines are the typical paths of its fifths."
        yield Picture("continuum", partial(continuum, fit), caption)
    if typical is not None:
        caption = f"Each {noun}'s typical path over the data, and the band of 95% of its members."
        caption = " ".join([caption, *remarks_on(*model_and_paths(result.stats)).typical_paths])
        yield Picture("trajectories", partial(series.draw_trajectories, shown, typical), caption)
    if _is_whole(fit) and result.untold:
        yield Picture(
            "paths", partial(series.paths, model_and_paths(result.stats)[1]), "The paths."
        )
    elif _is_whole(fit):
        caption = f"The paths, by each subject's most probable {noun}."
        yield Picture("paths", partial(series.paths, shown), caption)
        if model_and_paths(result.stats)[0].process.timing.words:
            caption = "The same paths, each on its subject's own clock."
            yield Picture("aligned", partial(series.paths, shown, aligned=True), caption)
    if "survival" in found.tables:
        caption = (
            f"Each {noun}'s survival with its 95% interval, over a Kaplan–Meier estimate in which "
            f"subjects count by their probability of that {noun}."
        )
        if model_and_paths(result.stats)[0].terms:
            caption += " The curve holds at the covariates' means, and the estimate does not."
        yield Picture("survival", partial(draw_survival, shown, found.tables["survival"]), caption)
    for event in model_and_paths(result.stats)[0].events if "incidence" in found.tables else ():
        draw = partial(draw_incidence, shown, found.tables["incidence"], event.place)
        caption = f"The incidence of {event.label}, likewise over an Aalen–Johansen estimate."
        yield Picture(f"incidence-{event.place + 1}", draw, caption)
    if isinstance(result, TTMCMCResult):
        caption = "How probable each number of groups is."
        yield Picture("group-probabilities", partial(population.group_probabilities, fit), caption)
    if crossing:
        caption = "When subjects reach the threshold, and their chance of it within the horizon."
        yield Picture("time-to", partial(time_to, fit, **crossing), caption)
    caption = (
        "The population of effects. Raw estimates carry their own errors, so they spread wider."
    )
    # The weights of a curve's shapes show how far apart groups lie, and little else.
    shapes = () if result.stats.sde is None else result.stats.sde.core.process.shapes
    singles = varying if len(varying) == 1 else [name for name in varying if name not in shapes][:4]
    for k, names in enumerate([varying[:2]] * (len(varying) > 1) + [[name] for name in singles], 1):
        yield Picture(f"density-{k}", partial(population.density, shown, names), caption)
    if result.stats.names[0] not in shapes:
        caption = "Each subject's effect, pulled from its raw estimate towards its group."
        yield Picture("effects", partial(population.effects, fit), caption)
    if _is_whole(fit) and _can_simulate(fit):
        yield from _forecasts(shown)
    if isinstance(result, TTMCMCResult):
        draw = partial(population.component_probabilities, fit)
        yield Picture("components", draw, "How many normal components the groups take in all.")
    if isinstance(result, PosteriorResult):
        caption = "The sampler's draws. The chains should look alike."
        yield Picture("trace", partial(sampler.trace, fit), caption)


def _forecasts(fit: Fitted) -> Iterator[Picture]:
    """Of the longest path in each of a few groups; then a replicate of the longest of all."""
    (model, data), grouping = model_and_paths(fit.core.stats), fit.core.grouping
    longest, groups = np.argsort(-data.lengths, kind="stable"), grouping.likeliest()
    several = grouping.count > 1
    chosen = np.unique(groups[longest], return_index=True)[1][:3] if several else slice(2)
    for k, i in enumerate(longest[chosen], 1):
        which = f" ({grouping.noun} {groups[i] + 1})" if several and not fit.core.untold else ""
        draw = partial(_quiet_forecast, fit, data.subjects[i])
        yield Picture(f"forecast-{k}", draw, f"A forecast from the last point{which}.")
    subject, seen, times = data.subjects[longest[0]], data.times[longest[0]], None
    if model.process.explosive:  # As in the paper, only the start: the band soon hides the path.
        times = seen[: max(10, len(seen) // 20) : 1 + len(seen) // 4000]
    caption = "A check: the band of new subjects with this start should hold most of the path."
    again = partial(series.forecast, fit, subject, times=times, replicate=True)
    yield Picture("replicate", again, caption)


def _quiet_forecast(fit: Fitted, subject: Any, ax: Any) -> None:
    """The figure itself marks any extrapolation."""
    with unannounced():
        series.forecast(fit, subject, ax)


def picture_of_fit(found: Findings) -> Iterator[Picture]:
    if _can_simulate(fit := found.fit) and _is_whole(fit):
        centre = model_and_paths(fit.core.stats)[0].families[0].centre_word
        caption = (
            f"The data's {centre} and any 10% and 90% quantiles should stay mostly within the "
            "bands of data simulated from the fit. They also stray if subjects drop out because of "
            "their values, in a way that is not modelled."
        )
        yield Picture("quantiles", partial(quantiles, fit), caption)


def forest(found: Findings) -> Iterator[Picture]:
    if "odds_ratios" in found.tables:
        caption = "Each predictor's odds ratio, given the others, with its 95% interval."
        yield Picture("predictors", partial(draw_forest, found.tables["odds_ratios"]), caption)


def panels(shown: Fitted, typical: pd.DataFrame | None) -> Iterator[Picture]:
    """One for each group that has members, if there are several."""
    grouping = shown.core.grouping
    if grouping.count == 1 or shown.core.untold or not _is_whole(shown):
        return
    for g in (np.unique(grouping.likeliest()) + 1).tolist():
        draw, caption = partial(series.paths, shown, group=g), f"{grouping.noun.capitalize()} {g}"
        if typical is not None:
            draw = partial(series.draw_trajectories, shown, typical, group=g)
            caption += ", with its typical path in black"
        yield Picture(f"{grouping.noun}-{g}", draw, f"{caption}.")


def by_number(found: Findings) -> Iterator[Picture]:
    """The classes of each fit that was compared."""
    for m, fit in found.selection.items():
        shown, row = by_classes(fit, m), found.tables["selection"].loc[m]
        if (typical := typical_paths(shown)) is None and not _is_whole(shown):
            return
        draw = partial(series.paths, shown)
        if typical is not None:
            draw = partial(series.draw_trajectories, shown, typical)
        groups = counted(fit.core.grouping.count, "separate group")
        caption = f"{m} classes in {groups}: BIC {row['bic']:,.1f}, entropy {row['entropy']:.2f}."
        yield Picture(
            f"classes-{m}", draw, caption if m > 1 else f"One class: BIC {row['bic']:,.1f}."
        )


def as_html(picture: Picture) -> str:
    """With a link that saves it as a file."""
    figure, text = Figure((6, 3.9), layout="constrained"), io.StringIO()
    # Text stays text, so the browser's fonts draw any script that Matplotlib's lack.
    with (
        matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "sdemix"}),
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("ignore", "Glyph .* missing")
        picture.draw(ax=figure.subplots())
        blank = dict.fromkeys(["Creator", "Date", "Format", "Type"])
        figure.savefig(text, format="svg", dpi=150, metadata=blank)
    body, caption = text.getvalue().partition("<svg")[2], escape(picture.caption)
    address = "data:image/svg+xml," + quote(f"<svg{body}", " =:/,;()+")
    return (
        f'<figure><svg role="img" aria-label="{caption}"{body}<figcaption>{caption} '
        f'<a download="{picture.name}.svg" href="{address}">Save as SVG</a></figcaption></figure>'
    )
