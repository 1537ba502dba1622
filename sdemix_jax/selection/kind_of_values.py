"""What kind of values the paths hold: the families to search, and the limits."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ..base.limits import NO_LIMITS, Limits, checked_limits, spelled_limits
from ..base.notes import Phrase, option, spell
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
from ..mixture.linalg import Array
from ..model.families.continuous import Student
from ..model.families.discrete import Binary, NegativeBinomial, Ordinal, Poisson
from ..model.families.extra_zeros import (
    HurdleLognormal,
    ZeroInflatedNegativeBinomial,
    ZeroInflatedPoisson,
)
from ..model.families.family import FAMILIES
from ..model.families.named import family_named
from ..model.families.proportions import PERCENT, Beta, Binomial
from ..model.measurement import require_variety
from .candidates import LOGNORMAL, NORMAL, OwnFamilies
from .family_scores import MOST_POINTS, family_costs
from .pile_ups import Pile, limits_with, pile_ups

_COUNTS = (Poisson.name, NegativeBinomial.name)
_INFLATED = (ZeroInflatedPoisson.name, ZeroInflatedNegativeBinomial.name)  # Likewise.
_SOME_ZEROS = 0.03  # The share from which extra ones are tried.
_NEAR_THE_TOP = 0.8  # Of 1 or 100. Values that stay below it give no sign of ending there.
# So few distinct values are never continuous. A scale from 0 or 1 may run to 10.
_FEW_LEVELS, _TOP_RATING = 7, 10
_REPEATS = 8  # Points for each distinct value, below which they may be few by chance.
_IN_USE = 0.005  # The least share of the highest rating.
# In BIC: what shares must gain; and counts if none is near 0, where rounding does them no harm.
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
    own_families: OwnFamilies = ()

    @property
    def has_link(self) -> bool:
        return bool(FAMILIES[self.families[0]].link)


def _count_costs(paths: Paths, piled: Limits | None, *rivals: str) -> dict[str, float]:
    has_zeros = (end_to_end(paths) == 0).mean() >= _SOME_ZEROS
    return family_costs(paths, [*_COUNTS, *_INFLATED * bool(has_zeros), *rivals], piled, step=1.0)


def _as_counts(costs: dict[str, float], limits: Limits | None, why: str) -> ValueKind:
    """What a line misses passes for spread or for extra zeros, so the plain ones always stay."""
    pairs = zip(_COUNTS, _INFLATED, strict=True)
    names = [*_COUNTS, *(own for plain, own in pairs if costs.get(own, np.inf) < costs[plain])]
    best = min(names, key=costs.__getitem__)
    return ValueKind(tuple(dict.fromkeys([best, *names])), limits, why)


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
    costs = _count_costs(paths, piled, rival)
    counting = _as_counts(costs, known, "")
    lead = costs[rival] - costs[counting.families[0]]
    needed = _HANDICAP * (values[0] > 1)
    if rival == NORMAL and values[counts.argmax()] == 0:
        needed = -_FOR_ZEROS * min(counts.sum(), MOST_POINTS)
    if lead > needed:
        other = "rounded normal values" if rival == NORMAL else "ratings"
        why = f"{whole}, and counts beat {other} by {lead:,.0f} in BIC."
        why = why if lead >= 1 else f"{whole}, and counts suit them."
        return counting._replace(why=why)
    return ratings


def _shares(
    paths: Paths, known: Limits | None, piled: Limits | None, counting: ValueKind | None
) -> ValueKind | None:
    """A link also bends a line, so the beta distribution must win on curves too."""
    values = value_counts(paths)[0]
    top = 1.0 if values[-1] <= 1 else PERCENT
    if not (known == (0, top) or (values[0] >= 0 and _NEAR_THE_TOP * top <= values[-1] <= top)):
        return None
    # Values at an end have a probability under both, and no density.
    ends = (0.0 if values[0] == 0 else -np.inf), (top if values[-1] == top else np.inf)
    piled, rival = (
        piled or (None if ends == NO_LIMITS else ends),
        counting.families[0] if counting else NORMAL,
    )
    for bends in (False, True):
        costs = family_costs(paths, [Beta.name, rival], piled, bends=bends)
        if not (lead := costs[rival] - costs[Beta.name]) > _HANDICAP:
            return None
    other = "counts" if counting else "normal values"
    why = f"The values lie from 0 to {top:g}, and shares beat {other} by {lead:,.0f} in BIC."
    return ValueKind((Beta.name,), known, why)


def _hurdle(paths: Paths, known: Limits | None, piled: Limits | None) -> ValueKind | None:
    """Zeros that come whatever the state, and not where it falls below a limit."""
    values, counts = value_counts(paths)
    if values[0] != 0 or known or not (piled and np.isfinite(piled[0]) and np.isinf(piled[1])):
        return None
    costs = family_costs(paths, [HurdleLognormal.name, NORMAL], piled)
    if not (lead := costs[NORMAL] - costs[HurdleLognormal.name]) > _HANDICAP:
        return None
    why = (
        f"{counts[0] / counts.sum():.0%} of the values are 0, and a hurdle beats a limit by "
        f"{lead:,.0f} in BIC."
    )
    return ValueKind((HurdleLognormal.name,), known, why)


def _linked(paths: Paths, known: Limits | None, piled: Limits | None) -> ValueKind | None:
    if paths.trials is not None:
        return ValueKind((Binomial.name,), known)
    if paths.exposure is not None:
        return _as_counts(_count_costs(paths, None), known, "")
    discrete = _discrete(paths, known, piled)
    if discrete and discrete.families[0] not in (*_COUNTS, *_INFLATED):
        return discrete
    return _shares(paths, known, piled, discrete) or discrete or _hurdle(paths, known, piled)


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
    paths: Paths, family: Any, limits: Any, may_assume: bool, may_be_linked: bool
) -> ValueKind:
    """What is given stands."""
    given = checked_limits(limits, paths.core.markers)
    known = paths.core.limits if given in (None, NO_LIMITS) else given
    paths = with_limits(paths, known)
    values = end_to_end(paths)
    require_variety(np.unique([np.nanmin(values), np.nanmax(values)]), paths)
    if isinstance(family, Mapping):
        return ValueKind((NORMAL,), known, own_families=tuple(family.items()))
    if family is not None:
        return ValueKind((family_named(family).name,), known)
    if not may_assume or are_tracks(paths):
        return ValueKind((NORMAL,), known)
    piles = pile_ups(paths) if given is None else (None, None)
    piled = limits_with(piles, known)
    if may_be_linked and (kind := _linked(paths, known, piled)):
        return kind
    why = " ".join(pile_in_words(pile, end) for end, pile in enumerate(piles) if pile)
    if piles[1] and piled and np.isinf(piled[0]) and _is_score_from_0(paths):
        piled, why = (0.0, piled[1]), f"{why} As a score, they were taken to stop at 0 too."
    is_heavy = _has_heavy_tails(with_limits(paths, piled))
    return ValueKind((NORMAL, Student.name) if is_heavy else (NORMAL,), piled, why)


def assumptions_in_words(kind: ValueKind, family: str) -> Phrase:
    """Why the values were taken as they were, and how to overrule that. Empty if as usual."""
    if kind.has_link and kind.why and kind.families[0] != LOGNORMAL:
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
