"""One self-contained HTML page: the answer and the model, how well it fits, then the details."""

import io
import warnings
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from html import escape
from typing import Any

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from ..base.notes import unannounced
from ..base.wording import counted
from ..paths.coordinates import are_tracks
from ..results.findings import Findings, Tables
from ..results.posterior import PosteriorResult
from ..results.stored_result import Fitted
from ..results.ttmcmc import TTMCMCResult
from ..summaries.statistics import model_and_paths
from . import population, sampler, series
from .checking import quantiles
from .crossing import time_to
from .events import draw_survival

_MOST_ROWS = 500
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1a1a1a; background: #fff;
       max-width: 68rem; margin: 1rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h1 { font-size: 1.5rem; margin: .5rem 0 }
h2 { font-size: 1.2rem; margin-top: 2rem; border-bottom: 1px solid #ccc }
.pair { display: grid; grid-template-columns: repeat(auto-fit, minmax(min(26rem, 100%), 1fr));
        gap: 0 2rem; align-items: start }
.pair p { margin: .45rem 0 } h3 { font-size: 1rem; margin: .6rem 0 0 }
.answer p:first-child { font-size: 1.25rem; font-weight: 600; line-height: 1.3 }
.model { background: #f4f6f8; padding: .3rem .9rem; margin-top: .6rem }
.model p { margin: .4rem 0 }
.model p + p { font: .8rem/1.4 ui-monospace, monospace; color: #444 }
.flag a { color: #a34700; font-weight: 600 }
.warnings li { background: #fff4e0; border-left: 4px solid #d55e00; padding: .4rem .7rem;
               margin: .4rem 0; list-style: none }
.warnings { padding: 0 }
.figures { display: grid; grid-template-columns: repeat(auto-fill, minmax(min(26rem, 100%), 1fr));
           gap: 1.2rem }
figure { margin: 0 } svg { width: 100%; height: auto }
figcaption, .aside { font-size: .875rem; color: #555 }
summary { font-weight: 600; cursor: pointer; margin: .8rem 0 .3rem }
.scroll { overflow: auto; max-height: 32rem }
table { border-collapse: collapse; font-size: .875rem; font-variant-numeric: tabular-nums }
th, td { padding: .15rem .7rem; text-align: right; border-bottom: 1px solid #e4e4e4;
         white-space: pre }
th { position: sticky; top: 0; background: #f4f4f4 }
"""
TITLES = {
    "group_summary": "The groups, with 95% intervals",
    "group_probabilities": "Number of groups",
    "covariates": "Means and shares, with 95% intervals",
    "coefficients": "What each covariate adds, with 95% intervals",
    "shared_summary": "What all subjects share, with 95% intervals",
    "time_to": "Each subject's chance and time of reaching the threshold",
    "risk": "Each subject's chance of the event within the horizon, with 95% intervals",
    "survival": "Each group's share that is free of the event, with 95% intervals",
    "stray_points": "Stray points, all of which were kept",
    "groups": "Each subject's probability of each group",
    "summary": "The normal components, with 95% intervals",
    "component_probabilities": "Number of components",
    "selection": "Number of components, by maximum likelihood",
    "prior_sensitivity": "P(M) under other priors",
    "models": "The models that were tried (lower BIC is better)",
    "sde_ranking": "Candidate SDEs (lower BIC is better)",
    "memberships": "Each subject's probability of each component",
    "effects": "Each subject's effects, with 95% intervals",
    "diagnostics": "Sampler diagnostics",
}
_OF_PROBABILITIES = (
    "groups group_probabilities memberships component_probabilities prior_sensitivity".split()
)


def _runs(fit: Fitted) -> bool:
    """Whether it has an SDE that can be simulated."""
    return fit.core.stats.sde is not None and fit.core.stats.sde.core.equation.code is not None


def _figures(found: Findings) -> Iterator[tuple[Callable[..., Any], str]]:
    """The first goes beside the answer."""
    fit, crossing = found.fit, found.crossing
    result, data, varying = fit.core, fit.core.stats.paths, fit.core.varying()
    whole = data is not None and not data.core.ends_only
    if _runs(fit) and not result.untold and not (data and are_tracks(data)):
        caption = "Each group's typical path over the data, and the band of 95% of its members."
        if model_and_paths(result.stats)[0].observation.terms:
            caption += " It holds at the covariates' means."
        if model_and_paths(result.stats)[0].family.is_discrete:
            caption += " Points are the members' observed means."
        if "survival" in found.tables:
            caption += " The path goes on as if nobody had the event."
        yield partial(series.trajectories, fit), caption
    if data and whole and result.untold:
        yield partial(series.paths, data), "The paths."
    elif whole:
        yield partial(series.paths, fit), "The paths, by each subject's most probable group."
    if "survival" in found.tables:
        caption = (
            "Each group's survival with its 95% interval, over a Kaplan–Meier estimate in which "
            "subjects count by their probability of that group."
        )
        if model_and_paths(result.stats)[0].observation.terms:
            caption += " The curve holds at the covariates' means, and the estimate does not."
        yield partial(draw_survival, fit, found.tables["survival"]), caption
    if isinstance(result, TTMCMCResult):
        yield partial(population.group_probabilities, fit), "How probable each number of groups is."
    if crossing:
        caption = "When subjects reach the threshold, and their chance of it within the horizon."
        yield partial(time_to, fit, **crossing), caption
    caption = (
        "The population of effects. Raw estimates carry their own errors, so they spread wider."
    )
    # The weights of a curve's shapes show how far apart groups lie, and little else.
    is_curve = bool(result.stats.sde and result.stats.sde.core.equation.curve)
    singles = varying[: int(len(varying) == 1) if is_curve else 4]
    for names in [varying[:2]] * (len(varying) > 1) + [[name] for name in singles]:
        yield partial(population.density, fit, names), caption
    if not is_curve:
        caption = "Each subject's effect, pulled from its raw estimate towards its group."
        yield partial(population.effects, fit), caption
    if whole and _runs(fit):
        yield from _forecasts(fit)
    if isinstance(result, TTMCMCResult):
        caption = "How many normal components the groups take in all."
        yield partial(population.component_probabilities, fit), caption
    if isinstance(result, PosteriorResult):
        yield partial(sampler.trace, fit), "The sampler's draws. The chains should look alike."


def _forecasts(fit: Fitted) -> Iterator[tuple[Callable[..., Any], str]]:
    """Of the longest path in each of a few groups; then a replicate of the longest of all."""
    (model, data), groups = model_and_paths(fit.core.stats), fit.core.grouping.likeliest()
    longest, several = np.argsort(-data.lengths, kind="stable"), fit.core.grouping.count > 1
    for i in longest[np.unique(groups[longest], return_index=True)[1][:3] if several else slice(2)]:
        which = f" (group {groups[i] + 1})" if several and not fit.core.untold else ""
        caption = f"A forecast from the last point{which}."
        yield partial(_quiet_forecast, fit, data.subjects[i]), caption
    subject, seen, times = data.subjects[longest[0]], data.times[longest[0]], None
    if model.equation.explosive:  # As in the paper, only the start: the band soon hides the path.
        times = seen[: max(10, len(seen) // 20) : 1 + len(seen) // 4000]
    caption = "A check: the band of new subjects with this start should hold most of the path."
    yield partial(series.forecast, fit, subject, times=times, replicate=True), caption


def _quiet_forecast(fit: Fitted, subject: Any, ax: Any) -> None:
    """The figure itself marks any extrapolation."""
    with unannounced():
        series.forecast(fit, subject, ax)


def _svg(draw: Callable[..., Any], caption: str) -> str:
    figure, text = Figure((6, 3.9), layout="constrained"), io.StringIO()
    # Text stays text, so the browser's fonts draw any script that Matplotlib's lack.
    with (
        matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "sdemix"}),
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("ignore", "Glyph .* missing")
        draw(ax=figure.subplots())
        blank = dict.fromkeys(["Creator", "Date", "Format", "Type"])
        figure.savefig(text, format="svg", dpi=150, metadata=blank)
    picture = text.getvalue().partition("<svg")[2]
    return (
        f'<figure><svg role="img" aria-label="{escape(caption)}"{picture}'
        f"<figcaption>{escape(caption)}</figcaption></figure>"
    )


def _table(name: str, table: pd.DataFrame) -> str:
    def shown(cell: object) -> str:
        if isinstance(cell, float):
            if name in _OF_PROBABILITIES:
                return f"{cell:.3f}"
            return f"{cell:,.1f}" if 100 <= abs(cell) < 1e12 else f"{cell:.4g}"
        return "—" if cell is pd.NA else escape(str(cell))

    rows = table.head(_MOST_ROWS).reset_index().astype(object)
    head = "".join(f"<th>{escape(str(column))}</th>" for column in rows.columns)
    body = "".join(
        f"<tr>{''.join(f'<td>{shown(cell)}</td>' for cell in row)}</tr>" for row in rows.to_numpy()
    )
    cut = f'<p class="aside">The first {_MOST_ROWS} of {len(table):,} rows.</p>'
    return (
        f"<details{' open' * (len(table) <= 40)}><summary>{TITLES[name]}</summary>"
        f'<div class="scroll"><table><tr>{head}</tr>{body}</table></div>'
        f"{cut * (len(table) > _MOST_ROWS)}</details>"
    )


def _covariates(tables: Tables) -> list[str]:
    if "covariates" not in tables:
        return []
    aside = (
        "Unless the model is adjusted for them, these played no part in finding the groups. The "
        "values allow for subjects whose group is in doubt. A row such as sex=Male is the share of "
        "the group in that category."
    )
    return [
        "<h2>What goes with each group</h2>",
        f'<p class="aside">{aside}</p>',
        _table("covariates", tables["covariates"]),
    ]


def _paragraphs(texts: Iterable[str]) -> str:
    return "".join(f"<p>{escape(text)}</p>" for text in texts)


def _items(texts: Iterable[str]) -> str:
    return "".join(f"<li>{escape(text)}</li>" for text in texts)


def _first_screen(found: Findings, figure: str) -> str:
    doubts = "doubt" if len(found.warnings) == 1 else counted(len(found.warnings), "doubt")
    advice = f"Read the {doubts} below before you rely on this."
    flag = f'<p class="flag"><a href="#doubts">{advice}</a></p>'
    model = f'<div class="model">{_paragraphs(found.model)}</div>'
    return (
        f'<div class="pair"><div class="answer">{_paragraphs(found.answer)}'
        f"{flag if found.warnings else ''}</div>{figure}</div>{model if found.model else ''}"
    )


def _trust(found: Findings) -> str:
    """The picture of fit, beside the doubts and the notes."""
    fit, picture = found.fit, ""
    if _runs(fit) and not model_and_paths(fit.core.stats)[1].core.ends_only:
        is_discrete = model_and_paths(fit.core.stats)[0].family.is_discrete
        what = "means and any quantiles" if is_discrete else "10%, 50% and 90% quantiles"
        caption = (
            f"The data's {what} should stay mostly within the bands of data simulated from the fit."
        )
        if "survival" not in found.tables:
            caption += " They also stray if subjects drop out because of their values."
        picture = _svg(partial(quantiles, fit), caption)
    doubts = (
        f'<ul class="warnings">{_items(found.warnings)}</ul>' if found.warnings else "<p>None.</p>"
    )
    meaning = (
        "A group is a peak in the population that a clear valley divides from the others. "
        "The fit describes each by one or more normal components."
    )
    return (
        f'<h2>How far to trust it</h2><div class="pair">{picture}<div>'
        f'<h3 id="doubts">Doubts about the answer</h3>{doubts}<h3>Notes</h3>'
        f'<ul class="aside">{_items([*found.notes, *found.remarks, meaning])}</ul></div></div>'
    )


def page(found: Findings, title: str, tables: Tables | None = None) -> str:
    """`tables` saves the work of making them again."""
    fit, tables, sde = found.fit, tables or found.all_tables(), found.fit.core.stats.sde
    model = f" SDE: {sde!r}, by the {sde.core.observation.method} method." if sde else ""
    made = f"{fit.core.headline()}.{model} Seed {fit.core.seed}."
    lead, *figures = (_svg(draw, caption) for draw, caption in _figures(found))
    # The table of all models holds what the ranking of SDEs would.
    apart = {"covariates", "sde_ranking"} if "models" in tables else {"covariates"}
    return "\n".join(
        [
            '<!doctype html><html lang="en"><head><meta charset="utf-8">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            '<meta http-equiv="Content-Security-Policy" '
            "content=\"default-src 'none'; style-src 'unsafe-inline'; img-src data:\">",
            f'<link rel="icon" href="data:,"><title>{escape(title)}</title><style>{_STYLE}</style>',
            f"</head><body><h1>{escape(title)}</h1>",
            _first_screen(found, lead),
            _trust(found),
            *_covariates(tables),
            '<h2>Figures</h2><div class="figures">',
            *figures,
            "</div><h2>Tables</h2>",
            *(_table(name, tables[name]) for name in TITLES if name in tables.keys() - apart),
            f'<p class="aside">{escape(made)}</p></body></html>',
        ]
    )
