"""The family and the limits of each of several markers, chosen for it alone."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..base import arguments
from ..base.limits import NO_LIMITS, Limits, checked_limits
from ..base.notes import Phrase, option, spell
from ..base.progress import stage
from ..base.workers import side_by_side
from ..data.coordinates import are_tracks, marker_alone
from ..data.paths import Paths, end_to_end
from ..data.reading.sizes import EXPOSURE, SIZES, TRIALS
from ..model.adjustment import targets_of
from ..model.catalogue import CURVE
from ..model.families.named import family_named
from ..model.terms import SLOPE, VALUE
from .candidates import LOGNORMAL, NORMAL, Candidate
from .family_scores import cost_of, sample_for_families
from .handicaps import SLACK
from .search_space import Options, Outset, may_assume_family, outset_of


class _Found(NamedTuple):
    families: list[str]  # The best, and any that do about as well.
    limits: Limits | None
    why: str


def _readings(alone: Paths, family: str | None) -> list[Paths]:
    """With each size that may be this marker's, and with none."""
    values, words = end_to_end(alone)[:, 0], [""]
    for word in SIZES if not (values % 1).any() and values.min() >= 0 else ():
        if (sizes := getattr(alone, word)) is not None:
            own = np.concatenate(sizes)
            words += [word] * bool(
                (own >= values if word == TRIALS else (own > 0) | (own + values == 0)).all()
            )
    words = [family_named(family).sized_by] if family else words
    unused: list[dict[str, Any]] = [
        {word: None for word in SIZES if word != used} for used in words
    ]
    return [replace(alone, **each) for each in unused]


def _alone(paths: Paths, options: Options, given: list[Any], c: int) -> _Found:
    name, targets = paths.coordinates[c], targets_of(options.adjust)
    adjust = {
        VALUE: [*targets.get(VALUE, []), *targets.get(name, [])],
        SLOPE: targets.get(SLOPE, []),
    }
    limits = options.limits
    if isinstance(limits, Mapping):
        limits = arguments.for_markers("limits", limits, paths.coordinates)[c]
    own = Options(CURVE, None, options.ignore, options.origin, given[c], limits, adjust, False)
    tried: list[tuple[Candidate, Outset]] = []
    for reading in _readings(marker_alone(paths, c), given[c]):
        space = (outset := outset_of(reading, own)).space
        tried += [
            (curve, outset)
            for family in space.families
            for curve in space.under(family).curves("exact")
            if curve.origin == space.curve_origins[0] and (family == NORMAL or not curve.log)
        ]
    # Beside the others, a marker that counts gets any exposure, whether that suits it or not.
    fitting = [
        (m, o)
        for m, o in tried
        if o.paths.exposure or not (paths.exposure and m.families[0].sized_by == EXPOSURE)
    ]
    tried, costs = (fitting or tried)[: 1 if given[c] else None], np.zeros(1)
    if len(tried) > 1:
        costs = np.array([cost_of(curve, sample_for_families(o.paths)) for curve, o in tried])
    near = [tried[j] for j in np.argsort(costs, kind="stable") if costs[j] <= costs.min() + SLACK]
    kind = near[0][1].kind
    return _Found([LOGNORMAL if m.log else m.family for m, _ in near], kind.limits, kind.why)


def with_own_families(paths: Paths, options: Options) -> tuple[Options, Phrase]:
    """With `family` and `limits` for every marker, unless one scale and normal errors suit all; and
    what was assumed."""
    markers, family = paths.core.markers, options.family
    given = (
        arguments.for_markers("family", family, markers) if isinstance(family, Mapping) else None
    )
    limits = checked_limits(options.limits, markers)
    if len(markers) == 1:
        return options._replace(family=given[0] if given else family, limits=limits), spell()
    known = paths.core.limits if limits in (None, NO_LIMITS) else limits
    are_alike = not (given or np.ndim((known or NO_LIMITS)[0]))
    is_open = family is None and options.noise is None and not are_tracks(paths)
    if are_alike and not (is_open and may_assume_family(paths, options.sdes)):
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
