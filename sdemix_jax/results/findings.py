"""A fit in sentences and tables: what the command prints and the report shows."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..base.notes import spell
from ..base.words import counted, listing
from ..reduction.checks import WITH_NOISE
from ..reduction.statistics import Statistics, origin
from .posterior import PosteriorResult
from .result import Fitted, Result
from .ttmcmc import TTMCMCResult

Tables = dict[str, pd.DataFrame]


class Findings(NamedTuple):
    fit: Fitted
    sentences: list[str]
    warnings: list[str]
    tables: Tables  # The small ones.

    def all_tables(self) -> Tables:
        """With those that have rows for every subject."""
        return self.tables | {"memberships": self.fit.memberships(), "effects": self.fit.effects()}


def findings(fit: Fitted, remarks: Sequence[str] = (), tables: Tables | None = None) -> Findings:
    """`remarks` and `tables` tell of the choices that led to the fit."""
    result, tables = fit.core, dict(tables or {})
    tables["summary"] = result.summary(result.components, 0.95)
    if isinstance(result, TTMCMCResult):
        tables["component_probabilities"] = result.probabilities_table()
    if isinstance(result, PosteriorResult):
        tables["diagnostics"] = result.diagnostics_table()
    sentences = [*_answer(result, "selection" in tables), *_about(result.stats), *remarks]
    return Findings(fit, sentences, result.all_warnings(), tables)


def _chance(p: float) -> str:
    return "above 99%" if p >= 0.995 else f"{p:.0%}"


def _answer(result: Result, by_bic: bool) -> list[str]:
    """The result in plain sentences."""
    m, subjects = result.components, counted(len(result.stats), "subject")
    groups = "one group" if m == 1 else f"{m} groups"
    if result.untold:
        return [
            f"The {subjects} are too few, or too weakly observed, to tell how many groups there "
            f"are: no number has a probability above {result.component_probabilities.max():.0%}.",
            "Each subject's own effects are still estimated.",
        ]
    if isinstance(result, TTMCMCResult):
        ranked = result.component_probabilities.sort_values(ascending=False, kind="stable")
        others = [
            f"{counted(k, 'group')} ({_chance(p)})"
            for k, p in ranked.iloc[1:4].items()
            if p >= 0.05
        ]
        opening = (
            f"The {subjects} most probably form {groups} (probability {_chance(ranked.iloc[0])})."
        )
        opening += f" Also possible: {', '.join(others)}." * bool(others)
        opening += " The data do not settle the number." * bool(ranked.iloc[0] < 0.7)
    elif by_bic:
        opening = f"By BIC, the {subjects} are best described as {groups}."
    else:
        opening = f"The {subjects} were fitted as {groups}, as asked; other numbers were not tried."
    table, shares = result.summary(m, 0.95)["estimate"], result.memberships(m)
    lines = [opening]
    for k in range(1, m + 1):
        means = ", ".join(
            f"{name} {table[k, f'mean[{name}]']:.3g} (sd {table[k, f'sd[{name}]']:.2g})"
            for name in result.stats.names
        )
        members = [result.stats.subjects[i] for i in np.flatnonzero(shares.argmax(1) == k - 1)]
        who = f" Its likely members: {listing(members)}." if members else ""
        lines.append(
            f"Group {k} is {table[k, 'weight']:.0%} of the population, with mean {means}.{who}"
            if m > 1
            else f"It has mean {means}."
        )
    if m > 1:
        lines.append(
            f"{(shares.max(1) >= 0.9).sum():,} of {subjects} are placed with at least 90% "
            "probability."
        )
    return lines


def _about(stats: Statistics) -> list[str]:
    """What a reader needs in order to interpret the numbers."""
    if stats.sde is None:
        return []
    model, paths = origin(stats)
    time, value = paths.core.labels
    unit = time.split()[0].removesuffix("s") if time.startswith(("days", "steps")) else None
    lines = [f"Effects describe the change in {value!r} per {unit or f'unit of {time!r}'}."]
    if model.observation.method == "euler" and np.median(paths.lengths) < 20:
        lines.append(
            spell(
                "Paths this short can hide measurement error from the checks. If the values have "
                "any, use a linear SDE with ",
                WITH_NOISE,
                ".",
            )
        )
    return lines
