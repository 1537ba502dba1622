"""The family and the limits of each of several markers, chosen for it alone."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..base import arguments
from ..base.limits import NO_LIMITS, Limits, checked_limits, limits_of_marker
from ..base.notes import Phrase, option, spell
from ..base.progress import stage
from ..base.workers import side_by_side
from ..data.coordinates import are_tracks, marker_alone
from ..data.paths import Paths, end_to_end
from ..data.reading.sizes import SIZES
from ..model.adjustment import targets_of
from ..model.catalogue import CURVE
from ..model.families.named import family_named
from ..model.terms import SLOPE, VALUE
from .candidates import LOGNORMAL, NORMAL, Candidate
from .family_scores import cost_of, sample_for_families
from .handicaps import SLACK
from .search_space import Options, outset_of


class _Found(NamedTuple):
    families: list[str]  # The best, and any that do about as well.
    limits: Limits | None
    why: str


def _with_own_sizes(alone: Paths, family: str | None) -> Paths:
    """Exposures and trials are those of the markers that count, and not of a yes or no."""
    values = end_to_end(alone)[:, 0]
    counts = not (values % 1).any() and values.min() >= 0 and values.max() > 1
    used = "exposure" if counts else ""
    if counts and alone.trials is not None and (values <= np.concatenate(alone.trials)).all():
        used = "trials"
    used = family_named(family).sized_by if family else used
    unused: dict[str, Any] = {word: None for word in SIZES if word != used}
    return replace(alone, **unused)


def _name_of(curve: Candidate) -> str:
    return LOGNORMAL if curve.log else curve.family


def _alone(paths: Paths, options: Options, given: list[Any], c: int) -> _Found:
    alone, targets = _with_own_sizes(marker_alone(paths, c), given[c]), targets_of(options.adjust)
    adjust = {VALUE: [*targets.get(VALUE, []), *targets.get(paths.coordinates[c], [])]}
    adjust |= {SLOPE: targets.get(SLOPE, [])}
    limits = limits_of_marker(checked_limits(options.limits, paths.coordinates), c)
    if isinstance(options.limits, Mapping) and paths.coordinates[c] not in map(str, options.limits):
        limits = None
    own = Options(CURVE, None, options.ignore, options.origin, given[c], limits, adjust, False)
    alone, space, kind, *_ = outset_of(alone, own)
    curves = [
        curve
        for family in space.families
        for curve in space.under(family).curves("exact")
        if curve.origin == space.curve_origins[0] and (family == NORMAL or not curve.log)
    ]
    if given[c] or len(curves) == 1:
        return _Found([kind.families[0]], kind.limits, kind.why)
    costs = np.array([cost_of(curve, sample_for_families(alone)) for curve in curves])
    near = [j for j in np.argsort(costs, kind="stable") if costs[j] <= costs.min() + SLACK]
    return _Found([_name_of(curves[j]) for j in near], kind.limits, kind.why)


def with_own_families(paths: Paths, options: Options) -> tuple[Options, Phrase]:
    """With `family` and `limits` for every marker, unless one scale and normal errors suit all; and
    what was assumed."""
    markers, family = paths.core.markers, options.family
    given = arguments.by_marker("family", family, markers) if isinstance(family, Mapping) else None
    limits = checked_limits(options.limits, markers)
    if len(markers) == 1:
        return options._replace(family=given[0] if given else family, limits=limits), spell()
    known = paths.core.limits if limits in (None, NO_LIMITS) else limits
    are_alike = not (given or np.ndim((known or NO_LIMITS)[0]))
    if are_alike and (family is not None or options.noise is not None or are_tracks(paths)):
        return options, spell()
    with stage("choosing each marker's family"):
        work = partial(_alone, paths, options, given or [family] * len(markers))
        found = side_by_side(work, range(len(markers)))
    is_common = (all(name in own.families for own in found) for name in (NORMAL, LOGNORMAL))
    if (
        are_alike
        and any(is_common)
        and all((own.limits or NO_LIMITS) == (known or NO_LIMITS) for own in found)
    ):
        return options, spell()
    each = dict(zip(markers, found, strict=True))
    chosen = options._replace(
        family={name: own.families[0] for name, own in each.items()},
        limits={name: own.limits for name, own in each.items()},
    )
    if given and all(given):
        return chosen, spell()
    whys = "".join(f"In {name!r}: {own.why} " for name, own in each.items() if own.why)
    overrule = "Each marker's family was chosen for it alone. To overrule that, give its column to "
    return chosen, spell(whys, overrule, option("family"), " or ", option("limits"), ".")
