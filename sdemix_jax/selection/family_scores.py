"""The BIC of a plain model under each of some families, on a sample."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..base.limits import Limits
from ..base.workers import side_by_side
from ..data.paths import Paths, end_to_end, with_limits
from ..data.subsets import sampled
from ..model.catalogue import CURVE, NAMES
from ..model.families.continuous import Normal, Student
from ..model.families.family import FAMILIES
from .bic import Bic, outcome
from .candidates import NORMAL, Candidate, Drift, drift_of, ready_made
from .handicaps import handicap

MOST_SUBJECTS, MOST_POINTS = 300, 3000


def sample_for_families(paths: Paths) -> Paths:
    return sampled(paths, MOST_SUBJECTS, MOST_POINTS, spread=True)[0]


def cost_of(model: Candidate, paths: Paths, **changes: Any) -> float:
    """Its BIC, with any handicap of its family."""
    found = outcome(model, paths, **changes)
    return found.bic + handicap(model) if isinstance(found, Bic) else np.inf


def _plain(paths: Paths, bends: bool = False, **settings: Any) -> list[Candidate]:
    """Straight courses with wandering, or else curves, on each scale that the values allow."""
    is_positive = np.nanmin(end_to_end(paths)) > 0
    if bends:
        curve = Candidate(CURVE, "exact", "estimate", "random", **settings)
        return [curve, *[replace(curve, log=True)] * bool(is_positive)]
    return [
        Candidate(name, "exact", "estimate", "random", **settings)
        for name in NAMES
        if drift_of(name) is Drift.CONSTANT and (is_positive or not ready_made(name).positive)
    ]


def _cost(paths: Paths, limits: Limits | None, step: float, bends: bool, family: str) -> float:
    if family != NORMAL:
        noise = "estimate" if FAMILIES[family].has_noise else 0.0
        return cost_of(replace(_plain(paths, bends)[0], noise=noise, family=family), paths)
    limited, normal = with_limits(paths, limits), Normal(step=step)
    return min(cost_of(model, limited, family=normal) for model in _plain(limited, bends))


def family_costs(
    paths: Paths,
    families: Sequence[str],
    limits: Limits | None,
    step: float = 0,
    bends: bool = False,
) -> dict[str, float]:
    """Normal values are censored at the `limits`, and get the chance of rounding to any `step`."""
    work = partial(_cost, sample_for_families(paths), limits, step, bends)
    return dict(zip(families, side_by_side(work, families), strict=True))


def tails_beat_spreads(paths: Paths) -> bool:
    """Where σ may not differ between subjects, heavy tails must not win by standing in for that."""
    part = sample_for_families(paths)
    tails, spreads = (
        min(cost_of(line, part) - handicap(line) for line in _plain(part, **settings))
        for settings in ({"family": Student.name}, {"sigma": True})
    )
    return tails < spreads
