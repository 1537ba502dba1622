"""A fit in sentences and tables: what the command prints and the report shows."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..base.notes import Phrase, for_shell, has_kind, option, spell
from ..base.wording import counted, listing, picked
from ..paths.paths import first_times_of
from ..sde.adjustment import MOST_CATEGORIES
from ..sde.origins import FIRST
from ..selection.explanation import model_in_words, quantity_in_words
from ..summaries.statistics import Statistics, model_and_paths
from .doubts import sorted_out
from .event_words import events_in_words
from .group_descriptions import describe_groups
from .group_summary import summary_table
from .posterior import PosteriorResult
from .shared_tables import coefficient_table, shared_table
from .stored_result import Fitted, Result, tail_probabilities
from .strays import stray_table
from .time_names import time_unit
from .ttmcmc import TTMCMCResult

Tables = dict[str, pd.DataFrame]


class Findings(NamedTuple):
    fit: Fitted
    answer: list[str]
    model: list[str]  # In words.
    remarks: list[str]
    warnings: list[str]  # Doubts about the answer, the gravest first.
    notes: list[str]
    tables: Tables  # The small ones.
    crossing: Mapping[str, Any] | None = None  # The arguments behind the table `time_to`.

    def for_shell(self) -> "Findings":
        """With flags in place of arguments, and with any added warnings sorted in."""
        doubts, notes = sorted_out([*self.warnings, *self.notes])
        texts = (self.answer, self.model, self.remarks, doubts, notes)
        answer, model, remarks, doubts, notes = ([for_shell(t) for t in each] for each in texts)
        return Findings(self.fit, answer, model, remarks, doubts, notes, self.tables, self.crossing)

    def all_tables(self) -> Tables:
        """With those that have rows for every subject."""
        return self.tables | {
            "groups": self.fit.groups(),
            "memberships": self.fit.memberships(),
            "effects": self.fit.effects(),
        }


def findings(fit: Fitted, remarks: Sequence[str] = (), tables: Tables | None = None) -> Findings:
    """`remarks` and `tables` tell of the choices that led to the fit."""
    result, tables = fit.core, dict(tables or {})
    grouping = result.grouping
    tables["group_summary"] = summary_table(result, grouping.count, tail_probabilities(0.95))
    tables["group_probabilities"] = grouping.probabilities.loc[: grouping.counts.max()].to_frame()
    if comparable := _comparable(result.stats):
        # One group has nothing to be compared with, but its components may differ.
        parts = result.components if grouping.count == 1 and not result.untold else 1
        tables["covariates"] = fit.relate(comparable, components=parts if parts > 1 else None)
        if parts > 1:
            remarks = [*remarks, "The covariates are compared between its overlapping components."]
    given = None if result.stats.paths is None else result.stats.paths.covariates
    if given is not None and (idle := [name for name in given if name not in comparable]):
        why = "dates, the same for all subjects, or with too many categories"
        remarks = [*remarks, f"Not compared between groups, as {why}: {listing(idle)}."]
    if any(has_kind(result.warnings, kind) for kind in ("stray points", "improbable values")):
        if not model_and_paths(result.stats)[1].core.ends_only:
            tables["stray_points"] = stray_table(result.stats)
    tables |= _shared_tables(result)
    if result.stats.sde is not None and result.stats.sde.core.hazard:
        tables["survival"] = fit.survival()
    tables["summary"] = result.summary(result.components, 0.95)
    if isinstance(result, TTMCMCResult):
        tables["component_probabilities"] = result.probabilities_table()
    if isinstance(result, PosteriorResult):
        tables["diagnostics"] = result.diagnostics_table()
    if result.stats.sde is not None and (explanation := result.stats.sde.core.explanation):
        tables |= {"models": explanation.models, "sde_ranking": explanation.ranking}
    return Findings(
        fit,
        answer(result, "selection" in tables),
        model_in_words(result.stats),
        [*_about(result.stats), *remarks],
        *sorted_out(result.all_warnings()),
        tables,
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
        and (cells.dtype.kind in "iuf" or cells.nunique() <= min(MOST_CATEGORIES, len(cells) - 1))
    ]


def _chance(p: float) -> str:
    return "above 99%" if p >= 0.995 else f"{p:.0%}"


def _opening(result: Result, by_bic: bool) -> str:
    grouping, subjects = result.grouping, counted(len(result.stats), "subject")
    groups = "one group" if grouping.count == 1 else f"{grouping.count} groups"
    if unseen := grouping.warnings(grouping.count):
        return unseen[0]
    if not isinstance(result, TTMCMCResult):
        size = counted(result.components, "component")
        how = f"BIC chose {size}" if by_bic else f"{size} fitted, and other numbers not tried"
        return f"The {subjects} form {groups} ({how})."
    ranked = grouping.probabilities.sort_values(ascending=False, kind="stable")
    sentences = [
        f"The {subjects} most probably form {groups} (probability {_chance(ranked.iloc[0])})."
    ]
    if others := [
        f"{counted(k, 'group')} ({_chance(p)})" for k, p in ranked.iloc[1:4].items() if p >= 0.05
    ]:
        sentences.append(f"Also possible: {', '.join(others)}.")
    if ranked.iloc[0] < 0.7:
        sentences.append("The data do not settle the number.")
    return " ".join(sentences)


def answer(result: Result, by_bic: bool = False) -> list[str]:
    """The result in plain sentences."""
    stats, subjects = result.stats, counted(len(result.stats), "subject")
    if result.untold and (result.grouping.count == 1 or result.grouping.probabilities.max() < 0.9):
        return [
            f"The {subjects} are too few, or too weakly observed, to tell how many groups there "
            "are.",
            "Each subject's own effects are still estimated.",
            *events_in_words(result),
        ]
    grouping, count = result.grouping, result.grouping.count
    table = summary_table(result, count, tail_probabilities(0.95))["estimate"]
    shares, lines = grouping.memberships(count), [_opening(result, by_bic)]
    described = describe_groups(result, table)
    if count == 1:
        lines.append(f"Typically they {described.each[0]}.")
    for g in range(1, count + 1 if count > 1 else 1):
        members = picked(stats.subjects, shares.argmax(1) == g - 1)
        who = f" Likely members: {listing(members)}." if members else ""
        steps = (
            f" and takes {table[g, 'step_share']:.0%} of the steps"
            if "step_share" in table[g]
            else ""
        )
        lines.append(
            f"Group {g} is {table[g, 'share']:.0%} of the population{steps}. Typically they "
            f"{described.each[g - 1]}.{who}"
        )
    lines += described.contrast + _what_courses_show(stats) + events_in_words(result)
    if count > 1:
        lines.append(
            f"{(shares.max(1) >= 0.9).sum():,} of {subjects} are placed with at least 90% "
            "probability."
        )
    if not grouping.resolution.is_too_coarse():
        lines += [
            f"{'The population' if count == 1 else f'Group {g + 1}'} takes more than one normal "
            "component. It may be skewed or heavy-tailed, or it may hide subpopulations that "
            "overlap."
            for g in np.flatnonzero(grouping.composite(count))
        ]
    if outliers := grouping.outliers:
        lines.append(
            f"Far from every group, and too few to form one: {counted(len(outliers), 'outlier')} "
            f"({listing(outliers, 10)})."
        )
    return lines


def _what_courses_show(stats: Statistics) -> list[str]:
    if stats.sde is None:
        return []
    (model, paths), lines = model_and_paths(stats), []
    if model.family.is_discrete:
        lines.append(f"These courses show the {quantity_in_words(model, paths)}.")
    if len(model.observation.terms) > model.observation.hazard_terms:
        names = model.observation.covariates
        lines.append(f"All this is adjusted for {listing(names, 10)}, and holds at the average.")
    return lines


def _about(stats: Statistics) -> list[str]:
    """What a reader needs in order to interpret the numbers."""
    if stats.sde is None:
        return []
    model, paths = model_and_paths(stats)
    lines = [f"Effects describe the change in {paths.core.labels[1]!r} per {time_unit(paths)}."]
    if model.family.is_discrete:
        scale = f"the {model.family.link} scale"
        lines = [f"Effects describe the change on {scale} per {time_unit(paths)}."]
    if model.equation.curve:
        lines = [
            "The effects are the weights of the curve's shapes, and mean little by themselves. "
            "Read the groups from their trajectories."
        ]
    elif paths.coordinates and "log_sigma" in model.extras:
        lines.append(
            "Switching between states, motion blur and loss from the focal plane are not modelled."
        )
    if model.hazard:
        lines.append(
            "Typical paths are those of all who set out, as if none had the event. So they part "
            "from the data of those who remain, of whom the forecasts speak."
        )
    was_defaulted = not (model.observation.origin_given or model.explanation)
    if model.equation.curve and was_defaulted and np.ptp(first_times_of(paths)):
        own = "If each course begins at its subject's first point, and not on one clock, pass "
        lines.append(spell(own, option("origin", FIRST), "."))
    if (
        model.observation.method == "euler"
        and not model.explanation
        and np.median(paths.lengths) < 20
    ):
        lines.append(
            spell(
                "Paths this short can hide measurement error from the checks. If the values have "
                "any, pass ",
                Phrase("noise='estimate', with method='exact' or 'filter'", "--noise estimate"),
                ".",
            )
        )
    return lines
