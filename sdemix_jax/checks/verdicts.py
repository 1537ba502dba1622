"""The checks of a fit, and the one rule by which all are judged.

A check fails where the data differ from their replicates both significantly and by a size that
matters. So a small data set is not faulted for chance, nor a huge one for a trifle.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from ..base.notes import Phrase, option, spell
from ..data.paths import value_counts
from ..model.processes.process import A_CURVE
from . import discrepancies
from .discrepancies import Discrepancy
from .replicates import DRAWS, REPLICATES, Replicates

SIGNIFICANCE = 0.005  # Of each check, over all its places.
EVERYWHERE = "throughout"
_CLIPPED = 2.5  # Residuals are clipped, so a size beyond this may be far too low.


class Check(NamedTuple):
    name: str
    discrepancy: Callable[[Replicates], Discrepancy]
    size: Callable[[float], float]  # From the difference in that statistic.
    limit: float  # The least size that matters.
    # What it means if the data lie above the replicates, and if below. "" is no misfit.
    above: str
    below: str
    remedy: Callable[[Replicates], str]
    hints: tuple[str, ...] = ()  # The kinds of warning by which `statistics` foresees it.


class Verdict(NamedTuple):
    """A finding is in words, and is empty if the check passed. Numbers may not exist."""

    check: str
    size: float | None
    limit: float | None
    p_value: float | None
    where: str
    finding: str
    remedy: str
    hint: str = ""  # The kind of an earlier warning that is now part of the remedy.


def _another_course(replicated: Replicates) -> str:
    return replicated.model.process.remedy_for_course


def _one_clock(replicated: Replicates) -> str:
    return spell(
        _another_course(replicated),
        " If those who entered later truly differ, as between sites, the groups may stand; to see "
        "what remains, give the cohort to ",
        option("adjust"),
        ".",
    )


def _where_possible(replicated: Replicates, *remedy: str) -> str:
    """Families and limits are refused under any other equation."""
    needs = spell(" That needs a linear SDE, or ", A_CURVE, ".")
    return spell(*remedy, "" if replicated.model.process.is_linear else needs)


def _another_family(replicated: Replicates) -> str:
    return _where_possible(replicated, _family_for_values(replicated))


def _family_for_values(replicated: Replicates) -> str:
    values = value_counts(replicated.paths)[0]
    if replicated.model.family.is_discrete:
        return spell("Try another ", option("family"), ".")
    if len(values) == 2:
        return spell("There are only two values: pass ", option("family", "binary"), ".")
    if values[0] >= 0 and not (values % 1).any():
        return spell(
            "The values are whole numbers. If they are counts, pass ",
            Phrase(
                "family='poisson' or 'negative_binomial'", "--family poisson or negative_binomial"
            ),
            "; if ratings, 'ordinal'; and if a score with a floor or a ceiling, ",
            option("limits"),
            ".",
        )
    return spell(
        "Give any limits of measurement with ",
        option("limits"),
        ", or try another scale, such as the logarithm.",
    )


def _heavier_tails(replicated: Replicates) -> str:
    remedy = replicated.model.family.remedy_for_tails
    return _where_possible(replicated, "Correct any errors, or ", remedy, ".")


def _saying(*parts: str) -> Callable[[Replicates], str]:
    return lambda _: spell(*parts)


_NO_STATES = _saying(
    "If you know what sets off each change, such as a drug, give it to ",
    option("adjust"),
    ". No model here switches between hidden states, and the time spent in each can pass for "
    "groups: cut the paths where they switch, or use a hidden Markov model.",
)
_STEADY_SPREAD = _saying(
    "Try another scale or family, or fit only the times over which the spread is steady."
)
_MEANS = (
    "the mean course bends above the model's by {:.2g} sds",
    "the mean course bends below the model's by {:.2g} sds",
)
_SPREADS = (
    "the spread of the steps is {:.2g} times as wide as the model's",
    "the spread of the model's steps is {:.2g} times as wide as the data's",
)

# A misfit upsets later checks too, so the first that fails is taken as the cause.
CHECKS = (
    Check(
        "range",
        discrepancies.beyond_bounds,
        float,
        0.03,
        "the values pile up at a bound, as counts and limits do, and the model puts {:.0%} of them "
        "beyond it",
        "",
        _another_family,
        ("rounded values", "constant paths"),
    ),
    Check(
        "common shocks",
        discrepancies.shocks,
        float,
        0.1,
        "shocks hit all subjects at once, and make {:.0%} of the steps' variance",
        "",
        _saying(
            "The subjects are then not independent. Subtract what they share at each time, such as "
            "an index, or give it to ",
            option("adjust"),
            ".",
        ),
    ),
    Check("mean", discrepancies.mean, float, 0.4, *_MEANS, _another_course),
    Check(
        "bends",
        discrepancies.bends,
        np.exp,
        1.2,
        "the paths bend {:.2g} times as much as the model's, as when courses turn or drifts switch "
        "between states",
        "",
        _another_course,
    ),
    Check(
        "entry",
        discrepancies.entry,
        float,
        0.4,
        "the effects correlate with the time of entry by {:.2f}, as when cohorts see different "
        "parts of one course that bends",
        "",
        _one_clock,
    ),
    Check(
        "spread by level",
        discrepancies.spread_by_level,
        np.exp,
        1.5,
        "the spread grows with the level {:.2g} times as much as the model's does",
        "the spread shrinks with the level {:.2g} times as much as the model's does",
        _another_family,
    ),
    Check(
        "spread",
        discrepancies.spread,
        np.exp,
        1.5,
        *_SPREADS,
        _STEADY_SPREAD,
        ("wrong sigma", "coarse steps"),
    ),
    Check(
        "bursts",
        discrepancies.bursts,
        float,
        0.08,
        "calm and wild spells take turns, as when paths switch between states, so that the steps' "
        "sizes correlate by {:.2f} too much",
        "",
        _NO_STATES,
    ),
    Check(
        "spread by subject",
        discrepancies.spread_by_subject,
        np.sqrt,
        0.3,
        "the spread differs between subjects by {:.0%} more than the model allows",
        "",
        _saying("Let sigma or the noise differ, with ", option("random"), "."),
        ("sigma differs",),
    ),
    Check(
        "jumps",
        discrepancies.jumps,
        np.exp,
        1.3,
        "the paths make lasting jumps {:.2g} times as large as the model's largest, as when they "
        "switch between states",
        "",
        _NO_STATES,
    ),
    Check(
        "tails",
        discrepancies.tails,
        np.exp,
        1.3,
        "the tails are {:.2g} times as heavy as the model's",
        "",
        _heavier_tails,
        ("jumps", "improbable values"),
    ),
    Check(
        "mean in groups",
        partial(discrepancies.mean, by_group=True),
        float,
        0.4,
        *_MEANS,
        _another_course,
    ),
    Check(
        "spread in groups",
        partial(discrepancies.spread, by_group=True),
        np.exp,
        1.5,
        *_SPREADS,
        _STEADY_SPREAD,
    ),
    Check(
        "unusual paths",
        discrepancies.unusual_paths,
        np.exp,
        1.3,
        "a few paths bend or stray {:.2g} times as far from their courses as the model allows",
        "",
        _saying(
            "Look at them: they may hold errors, or be a small group with a course of its own, "
            "which a curve with more shapes would show."
        ),
    ),
    Check(
        "serial correlation",
        discrepancies.serial_correlation,
        float,
        0.15,
        "successive steps go the same way, as when courses bend or drifts switch between states, "
        "with a serial correlation {:.2f} above the model's",
        "successive steps undo each other, as with measurement noise, with a serial correlation "
        "{:.2f} below the model's",
        _saying(
            "Use raw values if these were smoothed, or try a curve or another SDE, with noise."
        ),
        ("noise", "correlated residuals"),
    ),
    Check(
        "population",
        discrepancies.population,
        float,
        0.15,
        "the subjects are not spread as the mixture has them, by {:.2f} sds",
        "",
        _saying("Allow more components, or try another scale."),
    ),
)


def verdict(check: Check, replicated: Replicates) -> Verdict | None:
    """At the place where it is worst. None if the data cannot show this misfit."""
    values, places = check.discrepancy(replicated)
    if not places:
        return None
    gaps = (values[..., 0] - values[..., 1:].mean(-1)).mean(1, dtype=float)
    gaps = gaps if check.below else np.maximum(gaps, 0)
    # The sd is that for one draw of θ, and so is never too small for the mean of several.
    scores = np.abs(gaps) / (np.sqrt(values[..., 1:].var(-1, ddof=1).mean(1)) + 1e-6)
    tests = len(places) * (2 if check.below else 1)
    p_values = np.minimum(tests * special.stdtr(DRAWS * (REPLICATES - 1), -scores), 1.0)
    # A statistic that hangs on a few subjects has far longer tails than that. So one replicate
    # that strays as far as the data do is enough to clear them.
    deviations = values[..., 1:] - values[..., 1:].mean(-1, keepdims=True)
    beyond = deviations * np.sign(gaps)[:, None, None] >= np.abs(gaps)[:, None, None]
    p_values = np.maximum(p_values, beyond.mean((1, 2)))
    is_significant = p_values < SIGNIFICANCE
    j = int(np.argmax(np.abs(gaps) * is_significant if is_significant.any() else scores))
    size, where = float(check.size(abs(gaps[j]))), str(places[j])
    finding = remedy = ""
    if is_significant[j] and size > check.limit:
        words = check.above if gaps[j] > 0 else check.below
        words = words.replace("{", "at least {") if size > _CLIPPED else words
        finding = ", ".join(filter(None, [words.format(size), where]))
        remedy = check.remedy(replicated)
    return Verdict(
        check.name, size, check.limit, float(p_values[j]), where or EVERYWHERE, finding, remedy
    )
