"""One self-contained HTML page: the answer and the model, how well it fits, then the details."""

from collections.abc import Iterable
from html import escape

import pandas as pd

from ..base.progress import stage
from ..base.wording import counted
from .findings import Findings, Tables
from .page_figures import (
    Picture,
    as_html,
    by_number,
    forest,
    main_pictures,
    panels,
    picture_of_fit,
    typical_paths,
)
from .titles import TITLES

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
           gap: 1.2rem; margin-top: 1rem }
figure { margin: 0 } svg { width: 100%; height: auto }
figcaption, .aside { font-size: .875rem; color: #555 }
summary { font-weight: 600; cursor: pointer; margin: .8rem 0 .3rem }
.scroll { overflow: auto; max-height: 32rem }
table { border-collapse: collapse; font-size: .875rem; font-variant-numeric: tabular-nums }
th, td { padding: .15rem .7rem; text-align: right; border-bottom: 1px solid #e4e4e4;
         white-space: pre }
td.words { white-space: normal; text-align: left; min-width: 16rem }
figcaption a { white-space: nowrap }
th { position: sticky; top: 0; background: #f4f4f4 }
"""
_OF_PREDICTORS = "odds_ratios", "predictors"
_OF_PROBABILITIES = (
    "groups group_probabilities memberships component_probabilities prior_sensitivity".split()
)


def _table(name: str, table: pd.DataFrame) -> str:
    def shown(cell: object) -> str:
        if isinstance(cell, float):
            if name in _OF_PROBABILITIES:
                return f"{cell:.3f}"
            return f"{cell:,.1f}" if 100 <= abs(cell) < 1e12 else f"{cell:.4g}"
        return "—" if cell is pd.NA else escape(str(cell))

    def td(cell: object) -> str:
        is_long = isinstance(cell, str) and name in ("adequacy", "explained_by") and len(cell) > 30
        return f'<td class="words">{shown(cell)}</td>' if is_long else f"<td>{shown(cell)}</td>"

    rows = table.head(_MOST_ROWS).reset_index().astype(object)
    head = "".join(f"<th>{escape(str(column))}</th>" for column in rows.columns)
    body = "".join(f"<tr>{''.join(map(td, row))}</tr>" for row in rows.to_numpy())
    is_open = not table["passed"].all() if name == "adequacy" else len(table) <= 40
    cut = f'<p class="aside">The first {_MOST_ROWS} of {len(table):,} rows.</p>'
    return (
        f"<details{' open' * is_open}><summary>{TITLES[name]}</summary>"
        f'<div class="scroll"><table><tr>{head}</tr>{body}</table></div>'
        f"{cut * (len(table) > _MOST_ROWS)}</details>"
    )


def _covariates(tables: Tables, noun: str) -> list[str]:
    if "covariates" not in tables:
        return []
    aside = (
        "Unless the model is adjusted for them, these played no part in finding the groups. The "
        "values allow for subjects whose group is in doubt. A row such as sex=Male is the share of "
        "the group in that category."
    )
    return [
        f"<h2>What goes with each {noun}</h2>",
        f'<p class="aside">{aside}</p>',
        *(
            _table(name, tables[name])
            for name in ("class_covariates", "covariates")
            if name in tables
        ),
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
    """The picture of fit, beside the doubts and the notes; and the checks."""
    picture = "".join(map(as_html, picture_of_fit(found)))
    checks = _table("adequacy", found.tables["adequacy"]) if "adequacy" in found.tables else ""
    doubts = (
        f'<ul class="warnings">{_items(found.warnings)}</ul>' if found.warnings else "<p>None.</p>"
    )
    meaning = (
        "A group is a peak in the population that a clear valley divides from the others. "
        "The fit describes each by one or more normal components."
    )
    notes = _items([*found.notes, *found.remarks, meaning])
    return (
        f'<h2>How far to trust it</h2><div class="pair">{picture}<div>'
        f'<h3 id="doubts">Doubts about the answer</h3>{doubts}<h3>Notes</h3>'
        f'<ul class="aside">{notes}</ul></div></div>{checks}'
    )


def _gallery(title: str, pictures: Iterable[Picture], *before: str) -> list[str]:
    figures = "\n".join(map(as_html, pictures))
    return (
        [f"<h2>{title}</h2>", *before, f'<div class="figures">{figures}</div>']
        if figures or before
        else []
    )


def _comparison(found: Findings) -> list[str]:
    if not found.selection:
        return []
    aside = (
        '<p class="aside">Classes need not be separate groups. BIC rewards more of them for any '
        "population that is skewed or heavy-tailed, and ICL only if they stand apart. Lower is "
        "better for both.</p>"
    )
    table = _table("selection", found.tables["selection"])
    return _gallery("By the number of classes", by_number(found), aside, table)


@stage("drawing the report")
def page(found: Findings, title: str, tables: Tables | None = None) -> str:
    """`tables` saves the work of making them again."""
    fit, tables, sde = found.fit, tables or found.all_tables(), found.fit.core.stats.sde
    model = f" SDE: {sde!r}, by the {sde.core.method} method." if sde else ""
    made = f"{fit.core.headline()}.{model} Seed {fit.core.seed}."
    typical, grouping = typical_paths(found.shown), found.shown.core.grouping
    lead, *others = main_pictures(found, typical)
    classification = _table("classification", tables["classification"])
    apart = {
        "covariates",
        "class_covariates",
        *_OF_PREDICTORS,
        "adequacy",
        "selection",
        "sde_ranking",  # It only repeats some of the models.
        *["classification"] * (grouping.count > 1),
    }
    return "\n".join(
        [
            '<!doctype html><html lang="en"><head><meta charset="utf-8">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            '<meta http-equiv="Content-Security-Policy" '
            "content=\"default-src 'none'; style-src 'unsafe-inline'; img-src data:\">",
            f'<link rel="icon" href="data:,"><title>{escape(title)}</title><style>{_STYLE}</style>',
            f"</head><body><h1>{escape(title)}</h1>",
            _first_screen(found, as_html(lead)),
            _trust(found),
            *_gallery(
                f"Who is in each {grouping.noun}",
                panels(found.shown, typical),
                *[classification] * (grouping.count > 1),
            ),
            *_covariates(tables, grouping.noun),
            *_gallery(
                "What predicts membership",
                forest(found),
                *(_table(name, tables[name]) for name in _OF_PREDICTORS if name in tables),
            ),
            *_comparison(found),
            f"<h2>Methods</h2>{_paragraphs([found.methods])}",
            *_gallery("Figures", others),
            "<h2>Tables</h2>",
            *(_table(name, tables[name]) for name in TITLES if name in tables.keys() - apart),
            f'<p class="aside">{escape(made)}</p></body></html>',
        ]
    )
