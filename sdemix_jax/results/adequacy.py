"""Whether a fit reproduces its data."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..base.notes import Note, has_kind, spell, unannounced
from ..base.progress import stage
from ..base.wording import counted, joined
from ..checks.check_list import CHECKS
from ..checks.replicates import (
    DRAWS,
    REPLICATES,
    Effects,
    Replicates,
    looked_at,
    replicates_given_effects,
)
from ..checks.verdicts import EVERYWHERE, Verdict, verdict
from ..data.paths import is_weighted
from ..estimate.statistics import model_and_paths
from ..mixture.gaussian_factors import Summary, single
from ..mixture.mixture import draw_population
from ..mixture.pilot_em import run_em
from ..model.simulation.drawing import LeftDomainError
from .groups import Grouped, Grouping
from .subjects import drawn_effects

# A fit hides this misfit from its own replicates. Only the larger model of `statistics` shows it.
_HIDDEN = "informative starts"
CHECK_OF_HINT = {kind: check.name for check in CHECKS for kind in check.hints} | {
    _HIDDEN: "first values"
}
# These name values or steps that need mending, and so are told whether or not the model fits.
_ABOUT_VALUES = ("jumps", "improbable values", "constant paths", "rounded values")
_ALWAYS_TOLD = (*_ABOUT_VALUES, "coarse steps")
# These come of what the user stated, and upset the other checks.
_STATED_WRONGLY = ("wrong sigma", "coarse steps")
_STEPS_TO_SAMPLE = 10  # Of EM, from the mixture of a weighted fit to that of its sample.


class Adequacy(NamedTuple):
    verdicts: list[Verdict]  # The likeliest cause of a misfit comes first.

    @property
    def failed(self) -> list[Verdict]:
        return [each for each in self.verdicts if each.finding]

    def table(self, spelling: Callable[[str], str] = str) -> pd.DataFrame:
        rows = [each._replace(remedy=spelling(each.remedy)) for each in self.verdicts]
        table = (
            pd.DataFrame(rows, columns=list(Verdict._fields))
            .set_index("check")
            .drop(columns="hint")
        )
        table.insert(0, "passed", table["finding"] == "")
        for name in ("size", "limit", "p_value"):
            table[name] = table[name].astype("Float64" if table[name].isna().any() else float)
        return table

    def sentence(self) -> str:
        if not self.failed:
            return f"The model reproduces the data in all {counted(len(self.verdicts), 'check')}."
        return (
            "The model does not fit these data, so the groups are provisional: "
            f"{self.failed[0].finding}."
        )

    def notes(self) -> list[Note]:
        """The one warning of misfit, if any."""
        if not self.failed:
            return []
        cause, *others = self.failed
        names = joined([repr(each.check) for each in others])
        also = f" It also fails the check{'s' * (len(others) > 1)} {names}." * bool(others)
        return [Note("misfit", f"The model does not fit: {cause.finding}.{also}", cause.remedy)]

    def weighed(self, warnings: list[str]) -> list[str]:
        """With what `statistics` foresaw folded into the verdict, or else marked as slight."""
        passed = [each.check for each in self.verdicts if not each.finding]
        folded = {"misfit", *(each.hint for each in self.failed[:1] if each.hint)}
        kept = list[str]()
        for note in warnings:
            kind = note.kind if isinstance(note, Note) else ""
            if kind not in _ALWAYS_TOLD and CHECK_OF_HINT.get(kind) in passed:
                kept.append(Note("slight misfit", "A misfit too slight to fail its check:", note))
            elif kind not in folded:
                kept.append(note)
        return [*self.notes(), *kept]

    def notes_beside(self, warnings: list[str]) -> list[Note]:
        """What those lack. A remedy that is among them is not repeated."""
        if has_kind(warnings, "misfit"):
            return []
        return [Note(n.kind, n.problem) if self.failed[0].hint else n for n in self.notes()]


def _effects(
    rng: np.random.Generator, grouped: Grouped, summary: Summary, to_sample: bool
) -> Effects:
    theta, groups = [], []
    for s in rng.integers(len(grouped.members), size=DRAWS).tolist():
        parts = grouped.draws.mixture(s)
        if to_sample:  # Replicates must be like the sample, and not like the population.
            parts = run_em(single(summary), parts, _STEPS_TO_SAMPLE)[0]
        own, components = drawn_effects(rng, parts, summary)
        others = draw_population(rng, parts, len(own), REPLICATES)[0]
        theta.append(np.dstack([own, others.mT]))
        groups.append(grouped.members[s, grouped.draws.live[s]].argmax(1)[components])
    return Effects(np.array(theta), np.array(groups))


def replicates_of_fit(grouping: Grouping, seed: int) -> Replicates:
    (model, paths), rng = model_and_paths(grouping.stats), np.random.default_rng([seed, 2])
    index = looked_at(paths)
    summary = grouping.stats.core.summary.take(index)
    effects = _effects(rng, grouping.grouped(grouping.count), summary, is_weighted(paths))
    return replicates_given_effects(rng, model, paths, index, effects)


def _with_hint(found: Verdict, hints: list[Note]) -> Verdict:
    """A hint about the model knows the cause more closely, and so has the better remedy."""
    own = (note for note in hints if CHECK_OF_HINT[note.kind] == found.check)
    if not found.finding or (hint := next(own, None)) is None:
        return found
    remedy = spell(found.remedy, " ", hint) if hint.kind in _ABOUT_VALUES else hint
    return found._replace(remedy=remedy, hint=hint.kind)


@stage("checking the fit")
def judged(grouping: Grouping, seed: int, warnings: list[str]) -> Adequacy | None:
    """None without whole paths, or without a model that can draw them."""
    sde, paths = grouping.stats.sde, grouping.stats.paths
    if sde is None or paths is None or paths.core.ends_only or not sde.core.process.has_code:
        return None
    try:
        with unannounced():
            replicated = replicates_of_fit(grouping, seed)
    except LeftDomainError:
        return None
    found = [each for check in CHECKS if (each := verdict(check, replicated))]
    if has_kind(warnings, _HIDDEN):
        finding = "the first values predict the effects, which the model takes as unrelated"
        found.append(Verdict(CHECK_OF_HINT[_HIDDEN], None, None, None, EVERYWHERE, finding, ""))
    hints = [note for note in warnings if isinstance(note, Note) and note.kind in CHECK_OF_HINT]
    found = [_with_hint(each, hints) for each in found]
    return Adequacy(sorted(found, key=lambda each: each.hint not in _STATED_WRONGLY))
