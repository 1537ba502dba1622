"""Where the search meets compartments, an oscillator and coupled markers, and what the paths say
of each before any fit."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from ..base.limits import NO_LIMITS, checked_limits
from ..data.paths import Paths, end_to_end, last_values_of, value_counts
from ..data.regimens import all_doses, are_in_mid_path
from ..data.subsets import sampled
from ..mixture.linalg import Array
from ..model.catalogue import COMPARTMENTS, COUPLED
from ..model.dosing import after_first_doses, follow_a_dose, zeros_among
from ..model.families.named import family_named
from ..model.processes.compartments import ABSORPTION, CLEARANCE, VOLUME
from ..model.processes.coupled import pairs_of
from ..model.processes.oscillator import LEVEL, PERIOD
from ..model.sdes import compartments
from .candidates import LOGNORMAL, NORMAL, Candidate, Space
from .kind_of_values import ValueKind, pile_in_words
from .pile_ups import limits_with, pile_ups

_BASELINE = 0.25  # Of the values after a dose. Those before one are larger only if it is no drug.
_WASHED_OUT = 0.7  # Of a peak: what is left after half of a half-life.
_IN_STEP = 0.5  # A correlation.
_FEWEST = 8  # Points in a path that can show one marker pushing another.
_MOST_SUBJECTS, _MOST_POINTS = 200, 20_000
_CLEARLY = 4.0  # Standard errors.


def are_concentrations(paths: Paths, family: str | None) -> bool:
    """Whether the values may be those of the drug that the doses give."""
    if paths.regimens is None or paths.coordinates:
        return False
    if family and family_named(family)().on_scale(logarithmic=True).has_link:
        return False
    (values,), is_later = end_to_end(paths).T, follow_a_dose(paths, at_once=True)
    distinct = value_counts(paths)[0]
    if not is_later.any() or (len(distinct) <= 10 and len(values) > 8 * len(distinct)):
        return False
    before, after = np.abs(values[~is_later]), np.abs(values[is_later])
    if 4 * len(before) >= len(paths):
        return bool(np.median(before) <= _BASELINE * np.median(after))
    return bool(are_in_mid_path(paths.regimens, paths.times).any() or _behave_as_a_drug(paths))


def _behave_as_a_drug(paths: Paths) -> bool:
    """Whether the values wash out, or their peaks grow with the dose."""
    doses, owners = all_doses(paths.regimens or ())
    totals = np.bincount(owners, doses["amount"], len(paths))
    peaks = np.array([x.max() for x in paths.values])
    if not (is_seen := (totals > 0) & (peaks > 0)).any():
        return False
    left = (last_values_of(paths) / np.where(is_seen, peaks, 1))[is_seen & (paths.lengths > 1)]
    logs = np.log([totals[is_seen], peaks[is_seen]])
    grow = np.ptp(logs, axis=1).all() and np.corrcoef(logs)[0, 1] > _IN_STEP
    return bool(grow or not len(left) or np.median(left) < _WASHED_OUT)


def after_first_absorption(paths: Paths) -> Paths:
    """The points that all models of compartments describe, so that they can be compared."""
    return after_first_doses(compartments(oral=True).core.process, paths)


def kind_of_concentrations(
    paths: Paths, family: str | None, limits: object, noise: object
) -> ValueKind:
    """A noise that is given is in the units of the values, unless the family says otherwise."""
    given, later, why = checked_limits(limits), after_first_absorption(paths), ""
    known = paths.core.limits if given in (None, NO_LIMITS) else given
    if given is None and (pile := pile_ups(later)[0]):
        known, why = limits_with((pile, None), known), pile_in_words(pile, 0)
    distinct = value_counts(later, known)[0]
    if given is None and (zeros := zeros_among(distinct)):
        known, why = (zeros.limit, (known or NO_LIMITS)[1]), zeros.words
    may_multiply = value_counts(later, known)[0][0] > 0 and noise in (None, "estimate")
    families = (LOGNORMAL, NORMAL) if may_multiply else (NORMAL,)
    return ValueKind((family_named(family).name,) if family else families, known, why)


def _foretelling(series: Sequence[tuple[Array, Array]], a: int, b: int) -> float:
    """In standard errors, how much b foretells of a's next value, beyond a itself and a line. It
    counts whether or not subjects agree in its sign."""
    squares = []
    for t, x in series:
        seen = ~np.isnan(x[:, [a, b]]).any(1)
        if (count := seen.sum() - 1) >= _FEWEST - 1:
            t, x = t[seen], x[seen]
            columns = np.c_[np.ones(count), t[1:] - t[0], x[:-1, a], x[:-1, b], x[1:, a]]
            *_, explained, left = np.linalg.qr(columns, "r")[:, -1]
            ratio = abs(explained) * np.sqrt(count - 4) / (abs(left) + 1e-300)
            squares.append(special.ndtri(max(special.stdtr(count - 4, -ratio), 1e-12)) ** 2)
    return float((np.mean(squares) - 1) * np.sqrt(len(squares) / 2)) if squares else 0.0


def clear_couplings(paths: Paths) -> list[str]:
    """Their names, the clearest first."""
    part, names = sampled(paths, _MOST_SUBJECTS, _MOST_POINTS)[0], paths.coordinates
    series = list(zip(part.times, part.values, strict=True))
    pushes = {word: _foretelling(series, a, b) for word, (a, b) in pairs_of(names).items()}
    return sorted(
        (name for name in pushes if pushes[name] > _CLEARLY), key=lambda name: -pushes[name]
    )


def may_be_absorbed(paths: Paths) -> bool:
    """Infusions alone are taken to go into the blood."""
    doses = all_doses(paths.regimens or ())[0]
    return bool(((doses["duration"] == 0) | (doses["compartment"] > 1)).any())


def system_openings(
    space: Space, name: str, paths: Paths, couplings: Sequence[str]
) -> list[Candidate]:
    """With what most often tells subjects apart."""

    def opening(start: str, *differ: str, oral: bool = False) -> Candidate:
        return Candidate(
            name,
            "exact",
            space.noises[0],
            start,
            family=space.families[0],
            own_families=space.own_families,
            limits=space.limits,
            still=name == COMPARTMENTS,
            adjust=space.adjust,
            joint=space.joint,
            differ=differ,
            oral=oral,
        )

    if name == COMPARTMENTS:
        oral = opening("own", CLEARANCE, VOLUME, ABSORPTION, oral=True)
        return [opening("own", CLEARANCE, VOLUME), *[oral] * may_be_absorbed(paths)]
    start = "stationary" if "stationary" in space.starts else space.starts[0]
    return [opening(start, LEVEL, *(couplings[:2] if name == COUPLED else [PERIOD]))]
