"""The search: of the steps that promise to beat the best model, take the cheapest, until none does.

A step promises what the same change gained elsewhere. Until it has been made, it promises its
move's hope.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..model.catalogue import COMPARTMENTS
from . import moves
from .candidates import Candidate, Drift, Space, drift_of
from .handicaps import SLACK, handicap
from .moves import Position, SearchMove
from .scorecard import Scorecard
from .systems import system_openings


def _openings(scores: Scorecard, space: Space, method: str, named: bool) -> Iterator[Candidate]:
    """A line and a curve on each scale. SDEs that the user `named` are all tried, however dear."""
    for name in space.names:
        drift = drift_of(name)
        if drift is Drift.SYSTEM and (named or name == COMPARTMENTS):
            yield from system_openings(space, name, scores.paths, scores.couplings)
        if drift is Drift.CONSTANT or (drift < Drift.LEARNED and (named or method == "euler")):
            opening = space.opening(name, method)
            # A model that is barred, or cannot be fitted, must not take its SDE with it.
            for model in (opening, *(replace(opening, noise=noise) for noise in space.noises)):
                yield model
                if model in scores.found and space.allows(model):
                    break
    yield from (curve for curve in space.curves(method) if curve.origin == space.curve_origins[0])


def _promise(move: SearchMove, at: Position, other: Candidate, lead: float) -> float:
    """The least cost that `other` may be expected to have."""
    model, bic = at.model, at.scores.bic(at.model)

    is_pair = other.nonlinear > max(model.nonlinear, 1) and other.method == "exact"
    if (known := at.scores.precedent(model, other, move.depends_on)) is None:
        hope = move.hope(at) if callable(move.hope) else move.hope
        return np.inf if is_pair else at.scores.cost(model) - hope
    before, after = known
    expected = bic + after - before + handicap(other)
    if is_pair or at.scores.cost(model) > lead:
        return expected
    # The best model gets the benefit of the doubt: what it has gained since, and more if cheap.
    doubt = max(before - bic, 0.0) + (0.0 if other.nonlinear or other.has_family else SLACK)
    return expected - doubt


def _next(scores: Scorecard, space: Space, method: str) -> Candidate | None:
    lead = np.inf if (best := scores.best(space.allows)) is None else scores.cost(best)
    positions = (Position(model, space, scores) for model in sorted(scores.found, key=scores.cost))
    promising = (
        other
        for at in positions
        for move in moves.MOVES
        if move.of_systems == at.model.is_system and np.isfinite(scores.bic(at.model))
        if move.applies_to(at)
        for other in move.leads_to(at)
        if not scores.is_tried(other)
        and space.allows(other)
        and _promise(move, at, other, lead) < lead
    )

    def dearness(model: Candidate) -> tuple[bool, int, bool]:
        is_aside = model.method != method and not model.is_curve
        has_sites = model.family != space.families[0] and not model.is_system
        return is_aside, model.nonlinear + has_sites + bool(model.timing), model.is_curve

    return min(promising, key=dearness, default=None)


def search(scores: Scorecard, space: Space, method: str, named: bool) -> Candidate | None:
    """The best model that the space allows; None if none can be fitted."""
    for model in filter(space.allows, _openings(scores, space, method, named)):
        scores.bic(model)
    while other := _next(scores, space, method):
        scores.bic(other)
    # Only a model that has a timing can leave it out of the groups.
    timed = None if space.by_timing else scores.best(lambda m: bool(m.timing) and space.allows(m))
    return timed or scores.best(space.allows)
