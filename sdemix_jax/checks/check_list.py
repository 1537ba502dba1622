"""All checks, in one list. Each names a misfit, and how it shows before a fit and after one."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ..base.notes import Note, Phrase, option, spell
from ..data.paths import value_counts
from ..model.processes.process import A_CURVE
from . import discrepancies, residual_tests
from .before_fit import BeforeFit
from .discrepancies import Discrepancy
from .dropout import dropout_notes
from .flip_flop import flip_flop_notes
from .replicates import Replicates
from .stray_points import stray_notes


class EarlySign(NamedTuple):
    """A test that `statistics` makes, and the kinds of warning that it can give."""

    test: Callable[[BeforeFit], list[Note]]
    kinds: tuple[str, ...]


def _in_residuals(test: Callable[[BeforeFit], list[Note]], *kinds: str) -> EarlySign:
    """Only normal values have residuals."""
    return EarlySign(lambda seen: test(seen) if seen.has_residuals else [], kinds)


def _strays(seen: BeforeFit) -> list[Note]:
    return stray_notes(seen.model, seen.paths) if seen.model.values_need_sites else []


def _dropout(seen: BeforeFit) -> list[Note]:
    return [] if seen.everyone is None else dropout_notes(seen.everyone)


class Check(NamedTuple):
    name: str
    discrepancy: Callable[[Replicates], Discrepancy]
    size: Callable[[float], float]  # From the difference in that statistic.
    limit: float  # The least size that matters.
    # What it means if the data lie above the replicates, and if below. "" is no misfit.
    above: str
    below: str
    remedy: Callable[[Replicates], str]
    signs: tuple[EarlySign, ...] = ()

    @property
    def hints(self) -> tuple[str, ...]:
        """The kinds of warning by which `statistics` foresees it."""
        return tuple(kind for sign in self.signs for kind in sign.kinds)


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
    if any(family.has_link for family in replicated.model.families):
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
    remedy = max(replicated.model.families, key=lambda each: each.has_noise).remedy_for_tails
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
        (_in_residuals(residual_tests.constant_or_rounded, "rounded values", "constant paths"),),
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
        (
            _in_residuals(residual_tests.wrong_sigma, "wrong sigma"),
            _in_residuals(residual_tests.coarse_steps, "coarse steps"),
        ),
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
        (_in_residuals(residual_tests.sigma_differs, "sigma differs"),),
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
        (_in_residuals(residual_tests.jumps, "jumps"), EarlySign(_strays, ("improbable values",))),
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
        (_in_residuals(residual_tests.autocorrelation, "noise", "correlated residuals"),),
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


# Replicates cannot show these: they begin and end as the data do, and fit on either branch.
_ONLY_EARLY = (
    _in_residuals(residual_tests.informative_starts, "informative starts"),
    EarlySign(_dropout, ("dropout",)),
    EarlySign(flip_flop_notes, ("flip-flop",)),
)


def early_notes(seen: BeforeFit) -> list[Note]:
    signs = *(sign for check in CHECKS for sign in check.signs), *_ONLY_EARLY
    return [note for sign in signs for note in sign.test(seen)]
