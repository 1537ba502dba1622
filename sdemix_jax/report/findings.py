"""A fit in sentences and tables: what the command prints and the report shows."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..base.notes import Phrase, for_shell, has_kind, spell
from ..base.progress import stage
from ..base.wording import listing
from ..data.reading.covariates import mistyped
from ..estimate.statistics import Statistics, model_and_paths, subject_weights
from ..model.adjustment import MOST_CATEGORIES
from ..results.classification import classification_table
from ..results.explaining_columns import explainer_table
from ..results.group_summary import summary_table
from ..results.posterior import PosteriorResult
from ..results.predictors import odds_ratios, reported_predictors
from ..results.shared_tables import coefficient_table, shared_table
from ..results.stored_result import Fitted, Result, by_classes, labelled_for, tail_probabilities
from ..results.strays import stray_table
from ..results.survival import has_survival
from ..results.ttmcmc import TTMCMCResult
from ..selection.explanation import model_in_words
from .answer import answer
from .methods import methods_paragraph
from .remarks import remarks_on
from .warning_order import warnings_and_notes

Tables = dict[str, pd.DataFrame]
_MOST_SMOOTHED = 50_000  # Points.


class Findings(NamedTuple):
    fit: Fitted
    shown: Fitted  # The same; or by its classes, if those were asked for and are not its groups.
    answer: list[str]
    model: list[str]  # In words.
    remarks: list[str]
    warnings: list[str]  # Doubts about the answer, the gravest first.
    notes: list[str]
    tables: Tables  # The small ones.
    methods: str
    selection: Mapping[int, Fitted]  # By the number of components, if those were compared.
    by_bic: bool  # Whether that comparison chose the fit.
    crossing: Mapping[str, Any] | None = None  # The arguments behind the table `time_to`.

    def for_shell(self) -> "Findings":
        """With flags in place of arguments, and with any added warnings sorted in."""
        warnings, notes = warnings_and_notes([*self.warnings, *self.notes])
        texts = {"answer": self.answer, "model": self.model, "remarks": self.remarks}
        texts |= {"warnings": warnings, "notes": notes}
        spelled: dict[str, Any] = {name: list(map(for_shell, each)) for name, each in texts.items()}
        tables, result = dict(self.tables), self.fit.core
        if result.adequacy is not None:
            tables["adequacy"] = result.adequacy.table(for_shell)
        if result.explainers:
            tables["explained_by"] = explainer_table(result.explainers, for_shell)
        return self._replace(**spelled, tables=tables)

    @property
    def has_hidden_states(self) -> bool:
        """And whole paths, few enough to give them for all."""
        stats = self.fit.core.stats
        if stats.sde is None or stats.paths is None or stats.paths.core.ends_only:
            return False
        return bool(stats.sde.core.process.hidden and stats.paths.lengths.sum() <= _MOST_SMOOTHED)

    def all_tables(self) -> Tables:
        """With those that have rows for every subject."""
        classes = None if self.shown is self.fit else self.shown.core.grouping.count
        return self.tables | {
            "groups": self.fit.groups(),
            "memberships": self.fit.memberships(components=classes),
            "effects": self.fit.effects(),
        }


@stage("summing up")
def findings(
    fit: Fitted,
    remarks: Sequence[str] = (),
    tables: Tables | None = None,
    classes: int | None = None,
    selection: Mapping[int, Fitted] | None = None,
    by_bic: bool = False,
) -> Findings:
    """`remarks` and `tables` tell of the choices that led to the fit."""
    result, tables = fit.core, dict(tables or {})
    grouping, probabilities = result.grouping, tail_probabilities(0.95)
    if classes is not None and result.chosen(classes) == grouping.count == result.components:
        classes = None
    tables["group_summary"] = summary_table(result, grouping.count, probabilities)
    both = pd.concat([grouping.probabilities, grouping.errors], axis=1)
    tables["group_probabilities"] = both.loc[: grouping.counts.max()]
    if result.explainers:
        tables["explained_by"] = explainer_table(result.explainers)
    adequacy, shown = result.adequacy, by_classes(fit, classes)  # In this order, they share it.
    if classes is not None:
        tables["class_summary"] = shown.group_summary()
    memberships = shown.core.grouping.memberships(classes or grouping.count)
    classification = classification_table(memberships, subject_weights(result.stats))
    tables["classification"] = labelled_for(classification, shown.core)
    if adequacy is not None:
        tables["adequacy"] = adequacy.table()
    if comparable := _comparable(result.stats):
        # One group has nothing to be compared with, but its components may differ.
        parts = result.components if grouping.count == 1 and not result.untold else 1
        tables["covariates"] = fit.relate(comparable, components=parts if parts > 1 else None)
        if classes is not None and classes != parts:
            tables["class_covariates"] = fit.relate(comparable, components=classes)
        if parts > 1 and classes is None:
            remarks = [*remarks, "The covariates are compared between its overlapping components."]
    doubts = result.all_warnings()
    if predicted := reported_predictors(shown.core):
        tables |= {"predictors": predicted[0], "odds_ratios": odds_ratios(predicted[0])}
        doubts += predicted[1]
    given = None if result.stats.paths is None else result.stats.paths.covariates
    if given is not None and (idle := [name for name in given if name not in comparable]):
        why = "dates, the same for all subjects, with too many categories, or numbers among words"
        remarks = [*remarks, f"Not compared between groups, as {why}: {listing(idle)}."]
    if any(has_kind(result.warnings, kind) for kind in ("stray points", "improbable values")):
        if not model_and_paths(result.stats)[1].core.ends_only:
            tables["stray_points"] = stray_table(result.stats)
    tables |= _shared_tables(result)
    if has_survival(result.stats):
        tables["survival"] = shown.survival()
        if len(model_and_paths(result.stats)[0].events) > 1:
            tables["incidence"] = shown.incidence()
    tables["summary"] = result.summary(classes or result.components, 0.95)
    if isinstance(result, TTMCMCResult):
        tables["component_probabilities"] = result.probabilities_table()
    if isinstance(result, PosteriorResult):
        tables["diagnostics"] = result.diagnostics_table()
    if result.stats.sde is not None and (explanation := result.stats.sde.core.explanation):
        best = explanation.models.drop_duplicates("sde").set_index("sde")
        tables |= {"models": explanation.models, "sde_ranking": best}
    return Findings(
        fit,
        shown,
        answer(shown.core, by_bic, bool(selection)),
        model_in_words(result.stats),
        [*_about(result.stats), *remarks],
        *warnings_and_notes(doubts),
        tables,
        methods_paragraph(shown.core, by_bic),
        selection or {},
        by_bic,
    )


def _shared_tables(result: Result) -> Tables:
    if result.stats.sde is None:
        return {}
    makers = {"coefficients": coefficient_table, "shared_summary": shared_table}
    tables = {name: make(result, result.stats.sde.core, 0.95) for name, make in makers.items()}
    return {name: table for name, table in tables.items() if len(table)}


def shown_tables(result: Result) -> list[pd.DataFrame]:
    """Those that are printed."""
    shared = _shared_tables(result).values()
    return [*result.shown(), *(table[["estimate", "lower", "upper"]] for table in shared)]


def _comparable(stats: Statistics) -> list[Any]:
    """The covariates, but for dates, and those that are the same for all or only name subjects."""
    if stats.paths is None or stats.paths.covariates is None:
        return []
    return [
        name
        for name, cells in stats.paths.covariates.items()
        if 1 < cells.nunique()
        and cells.dtype.kind not in "Mm"
        and not mistyped(cells)
        and (cells.dtype.kind in "iuf" or cells.nunique() <= min(MOST_CATEGORIES, len(cells) - 1))
    ]


def _about(stats: Statistics) -> list[str]:
    """What a reader needs in order to interpret the numbers."""
    if stats.sde is None:
        return []
    model, paths = model_and_paths(stats)
    lines = [*remarks_on(model, paths).reading]
    if paths.core.ends_only:
        lines.append("With no whole paths at hand, the fit was not checked against replicates.")
    if model.method == "euler" and not model.explanation and np.median(paths.lengths) < 20:
        lines.append(
            spell(
                "Paths this short can hide measurement error from the checks. If the values have "
                "any, pass ",
                Phrase(
                    "noise='estimate', without method='euler'", "--noise estimate, without --euler"
                ),
                ".",
            )
        )
    return lines
