"""What kind of values the paths hold: the families to search, and the limits."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..base.limits import NO_LIMITS, Limits, checked_limits, spelled_limits
from ..base.notes import Phrase, option, spell
from ..base.workers import side_by_side
from ..data.coordinates import are_tracks
from ..data.paths import (
    Paths,
    beginnings,
    censored_sides,
    end_to_end,
    steps_of,
    value_counts,
    with_limits,
)
from ..data.subsets import sampled
from ..mixture.linalg import Array
from ..model.catalogue import NAMES
from ..model.families.continuous import Normal, Student
from ..model.families.discrete import Binary, NegativeBinomial, Ordinal, Poisson
from ..model.families.family import FAMILIES
from ..model.families.named import family_named
from ..model.measurement import require_variety
from .bic import Bic, outcome
from .candidates import NORMAL, Candidate, Drift, drift_of, ready_made
from .pile_ups import Pile, limits_with, pile_ups

_COUNTS = (Poisson.name, NegativeBinomial.name)
# So few distinct values are never continuous. A scale from 0 or 1 may run to 10.
_FEW_LEVELS, _TOP_RATING = 7, 10
_REPEATS = 8  # Points for each distinct value, below which they may be few by chance.
_IN_USE = 0.005  # The least share of the highest rating.
_MOST_SUBJECTS, _MOST_POINTS = 300, 3000  # On which families are compared.
# In BIC: what counts must gain if none is near 0, where rounded normal values do them no harm.
_HANDICAP = 15.0
# In BIC for each point: what counts may lose if most are 0. Normal values that are censored at 0
# are hard to tell from those, and then the line's own misfit decides.
_FOR_ZEROS = 0.05
# Of the variance to the mean. From so many points, a ratio of 1 is measured to a sixth.
_LEAST_DISPERSION, _ENOUGH_FOR_DISPERSION = 0.5, 140
_LEAST_KURTOSIS, _MOST_TIES = 0.5, 0.25


class ValueKind(NamedTuple):
    families: tuple[str, ...]  # The first is where the search begins.
    limits: Limits | None
    why: str = ""  # It was assumed.

    @property
    def is_discrete(self) -> bool:
        return FAMILIES[self.families[0]].is_discrete


def _lines(paths: Paths, **settings: Any) -> list[Candidate]:
    """Straight courses with wandering, on each scale that the values allow."""
    is_positive = np.nanmin(end_to_end(paths)) > 0
    return [
        Candidate(name, "exact", "estimate", "random", **settings)
        for name in NAMES
        if drift_of(name) is Drift.CONSTANT and (is_positive or not ready_made(name).positive)
    ]


def _scores(paths: Paths, families: list[str], limits: Limits | None) -> dict[str, float]:
    """The BIC of a line under each. Normal values get the chance of their rounding."""
    part = sampled(paths, _MOST_SUBJECTS, _MOST_POINTS, spread=True)[0]
    return dict(
        zip(families, side_by_side(partial(_line_bic, part, limits), families), strict=True)
    )


def _line_bic(paths: Paths, limits: Limits | None, family: str) -> float:
    if family != NORMAL:
        return _bic(replace(_lines(paths)[0], noise=0.0, family=family), paths)
    limited, rounded = with_limits(paths, limits), Normal(step=1.0)
    return min(_bic(line, limited, family=rounded) for line in _lines(limited))


def tails_beat_spreads(paths: Paths) -> bool:
    """Where σ may not differ between subjects, heavy tails must not win by standing in for that."""
    part = sampled(paths, _MOST_SUBJECTS, _MOST_POINTS, spread=True)[0]
    tails, spreads = (
        min(_bic(line, part) for line in _lines(part, **settings))
        for settings in ({"family": Student.name}, {"sigma": True})
    )
    return tails < spreads


def _bic(model: Candidate, paths: Paths, **changes: Any) -> float:
    found = outcome(model, paths, **changes)
    return found.bic if isinstance(found, Bic) else np.inf


def _discrete(paths: Paths, known: Limits | None, piled: Limits | None) -> ValueKind | None:
    """`piled` are the limits that continuous values would have."""
    values, counts = value_counts(paths)
    if counts.sum() < _REPEATS * min(len(values), 2):
        return None
    if len(values) == 2:
        return ValueKind((Binary.name,), known, "There are only two distinct values.")
    are_whole = not (values % 1).any()
    is_scale = are_whole and values[0] in (0, 1) and values[-1] <= _TOP_RATING
    is_short = is_scale or len(values) <= _FEW_LEVELS or bool(paths.core.categories)
    is_short = is_short and counts.sum() >= _REPEATS * len(values)
    may_count = are_whole and values[0] >= 0 and not paths.core.categories
    if not may_count:
        few = f"There are only {len(values)} distinct values."
        return ValueKind((Ordinal.name,), known, few) if is_short or paths.core.categories else None
    # A scale ends, where counts thin out. Its free cuts would also absorb the line's misfit.
    ends = counts[-1] >= max(_REPEATS, _IN_USE * counts.sum())
    rival = Ordinal.name if is_short and ends else NORMAL
    whole = f"The values are whole numbers from {values[0]:g} to {values[-1]:g}"
    ratings = ValueKind((Ordinal.name,), known, f"{whole}, on a short scale.") if is_short else None
    if values[counts.argmax()] > 0 and _are_too_smooth_for_counts(paths):
        return ratings
    bics = _scores(paths, [*_COUNTS, rival], piled)
    counting = min(_COUNTS, key=bics.__getitem__)
    lead = bics[rival] - bics[counting]
    needed = _HANDICAP * (values[0] > 1)
    if rival == NORMAL and values[counts.argmax()] == 0:
        needed = -_FOR_ZEROS * min(counts.sum(), _MOST_POINTS)
    if lead > needed:
        other = "rounded normal values" if rival == NORMAL else "ratings"
        why = f"{whole}, and counts beat {other} by {lead:,.0f} in BIC."
        why = why if lead >= 1 else f"{whole}, and counts suit them."
        return ValueKind(tuple(dict.fromkeys([counting, *_COUNTS])), known, why)
    return ratings


def _off_the_line(paths: Paths, values: Array) -> Array:
    """How far each point is from the line between its neighbours, scaled to the noise's sd."""
    gaps = np.diff(np.concatenate(paths.times))[:, None]
    gaps[beginnings(paths)[1:] - 1] = np.nan
    share = gaps[:-1] / (gaps[:-1] + gaps[1:])
    left = values[1:-1] - (1 - share) * values[:-2] - share * values[2:]
    return left / np.hypot(1, np.hypot(share, 1 - share))


def _are_too_smooth_for_counts(paths: Paths) -> bool:
    """The variance of a count is at least its mean."""
    values = _uncensored(paths)
    seen = ~np.isnan(left := _off_the_line(paths, values))
    is_smooth = (left[seen] ** 2).sum() < _LEAST_DISPERSION * values[1:-1][seen].sum()
    return bool(is_smooth and seen.sum() >= _ENOUGH_FOR_DISPERSION)


def _uncensored(paths: Paths) -> Array:
    return np.where(censored_sides(paths), np.nan, end_to_end(paths))


def has_many_ties(paths: Paths) -> bool:
    """Then the density has no bound if some points' or subjects' noise may shrink to 0."""
    return bool((steps_of(paths, _uncensored(paths)) == 0).mean() > _MOST_TIES)


def _are_spiky(left: Array) -> bool:
    """A stray point puts its neighbours off the other way, and a sharp bend the same way."""
    count, left = (~np.isnan(left)).sum(), np.nan_to_num(left)
    if count <= 10 or not left.any():
        return False
    fourth = (left**4).sum()
    kurtosis = count * fourth / (left**2).sum() ** 2 - 3
    beside = left[1:] ** 3 @ left[:-1] + left[:-1] ** 3 @ left[1:]
    return bool(kurtosis > max(_LEAST_KURTOSIS, 15 / count**0.5) and beside <= 0)


def _has_heavy_tails(paths: Paths) -> bool:
    """Whether points leave the line between their neighbours by more than normal noise allows.

    It only says whether Student's t is worth trying.
    """
    if has_many_ties(paths):
        return False
    values = _uncensored(paths)

    def is_heavy(x: Array) -> bool:
        return any(map(_are_spiky, _off_the_line(paths, x).T))

    return is_heavy(values) and (float(np.nanmin(values)) <= 0 or is_heavy(np.log(values)))


def _is_score_from_0(paths: Paths) -> bool:
    """Whether whole numbers come so near 0 that forecasts would pass it."""
    values = value_counts(paths)[0]
    return bool(not (values % 1).any() and 0 <= values[0] < values[-1] / 4)


def pile_in_words(pile: Pile, is_top: int) -> str:
    end, beyond = ("highest", "at or above") if is_top else ("lowest", "at or below")
    return (
        f"{pile.share:.0%} of the values are the {end}, {pile.value:g}, and were taken to be "
        f"{beyond} a limit of {pile.limit:g}."
    )


def kind_of_values(
    paths: Paths, family: Any, limits: Any, may_assume: bool, may_be_discrete: bool
) -> ValueKind:
    """What is given stands."""
    given = checked_limits(limits)
    known = paths.core.limits if given in (None, NO_LIMITS) else given
    paths = with_limits(paths, known)
    values = end_to_end(paths)
    require_variety(np.unique([np.nanmin(values), np.nanmax(values)]), paths)
    if family is not None:
        return ValueKind((family_named(family).name,), known)
    if not may_assume or are_tracks(paths):
        return ValueKind((NORMAL,), known)
    piles = pile_ups(paths) if given is None else (None, None)
    piled = limits_with(piles, known)
    if may_be_discrete and (kind := _discrete(paths, known, piled)):
        return kind
    why = " ".join(pile_in_words(pile, end) for end, pile in enumerate(piles) if pile)
    if piles[1] and piled and np.isinf(piled[0]) and _is_score_from_0(paths):
        piled, why = (0.0, piled[1]), f"{why} As a score, they were taken to stop at 0 too."
    is_heavy = _has_heavy_tails(with_limits(paths, piled))
    return ValueKind((NORMAL, Student.name) if is_heavy else (NORMAL,), piled, why)


def assumptions_in_words(kind: ValueKind, family: str) -> Phrase:
    """Why the values were taken as they were, and how to overrule that. Empty if as usual."""
    if kind.is_discrete and kind.why:
        return spell(kind.why, " To overrule that, pass ", option("family", NORMAL), " or another.")
    parts: list[str] = []
    if kind.why:
        none = spelled_limits(NO_LIMITS)
        parts += [kind.why, " To overrule that, pass other limits, or ", none, ". "]
    if FAMILIES[family].expects_strays and family != kind.families[0]:
        heavy = "Some points lie too far out for normal noise. To overrule that, pass "
        parts += [heavy, option("family", NORMAL), ". "]
    text = spell(*parts)
    return Phrase(text.strip(), text.shell.strip())
