"""The moves of the search: the changes that lead from one model to the next."""

import itertools
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..data.paths import first_values_of, last_values_of
from ..estimate.curves.curve_search import LONG_SERIES
from ..model.catalogue import COMPARTMENTS, COUPLED, OSCILLATOR
from ..model.families.family import FAMILIES
from ..model.processes.compartments import ABSORPTION, CLEARANCE, VOLUME
from ..model.processes.coupled import RATE
from ..model.processes.oscillator import DAMPING
from ..model.processes.timing import PACE, SHIFT
from ..model.terms import HAZARD
from .candidates import Candidate, Drift, Space, drift_of
from .handicaps import SLACK
from .scorecard import Scorecard
from .systems import system_openings

_GROWN = 2.0  # The factor by which paths must grow for the shape of a growth curve to matter.
# Hopes that say when a move is first made, whatever the scores.
_AT_LEAST_ONCE, _ONLY_BY_PRECEDENT = np.inf, -np.inf
_MOST_DIFFERING = 4  # Of a system's effects. With more, each integral takes ten times the nodes.
_FROM_THE_BEST = 1e-6  # Only the best model so far can make it good.


class Position(NamedTuple):
    """Where a move begins."""

    model: Candidate
    space: Space
    scores: Scorecard


class SearchMove(NamedTuple):
    """A target that the space does not allow is passed over."""

    name: str
    applies_to: Callable[[Position], Any]
    leads_to: Callable[[Position], Iterable[Candidate]]
    # The most that it may gain in BIC, until it has been made somewhere.
    hope: float | Callable[[Position], float] = SLACK
    depends_on: tuple[str, ...] = ()  # What it gained says nothing of models that differ in these.
    of_systems: bool = False  # Whether it begins at those, and not at the other models.


def _has_room(at: Position) -> bool:
    return not at.scores.found[at.model].is_crowded


def _is_sde(at: Position) -> bool:
    return not at.model.is_curve


def _is_untimed_curve(at: Position) -> bool:
    return at.model.is_curve and not at.model.timing


def _with(**changes: Any) -> Callable[[Position], list[Candidate]]:
    return lambda at: [replace(at.model, **changes)]


def _toggled(name: str) -> Callable[[Position], list[Candidate]]:
    return lambda at: _with(**{name: not getattr(at.model, name)})(at)


def _under(*drifts: Drift) -> Callable[[Position], list[Candidate]]:
    """The SDEs of those kinds, on the same scale."""

    def targets(at: Position) -> list[Candidate]:
        others = (at.model.under(name) for name in at.space.names if drift_of(name) in drifts)
        return [other for other in others if other.is_logarithmic == at.model.is_logarithmic]

    return targets


def _up_to_a_curve(at: Position) -> float:
    """An SDE's course will not do much better than a curve on its scale."""
    curve = at.scores.best(lambda m: m.is_curve and m.is_logarithmic == at.model.is_logarithmic)
    if curve is None:
        return _AT_LEAST_ONCE
    return max(at.scores.bic(at.model) - at.scores.bic(curve), 0.0) + 2 * SLACK


def _may_explode(at: Position) -> bool:
    """Whether a curve beats a line, and a positive rate does not."""
    if at.model.drift is not Drift.POSITIVE_RATE or at.model.is_logarithmic:
        return False
    curve = at.scores.best(lambda m: m.is_curve and not m.is_logarithmic)
    least = -np.inf if curve is None else at.scores.bic(curve)
    lines = filter(at.scores.is_tried, _under(Drift.CONSTANT)(at))
    return any(least < at.scores.bic(line) <= at.scores.bic(at.model) for line in lines)


def _known_sdes(at: Position) -> list[Candidate]:
    names = dict.fromkeys(m.name for m in at.scores.found if m.method == at.model.method)
    return [at.model.under(n) for n in at.space.names if n in names and drift_of(n) < Drift.LEARNED]


def _starts(at: Position) -> list[Candidate]:
    origins = {"random": at.space.origins[0]}
    others = (start for start in at.space.starts if start != at.model.start)
    return [replace(at.model, start=start, origin=origins.get(start)) for start in others]


def _clocks(at: Position) -> list[Candidate]:
    origins = at.space.curve_origins if at.model.is_curve else at.space.origins
    return [replace(at.model, origin=origin) for origin in origins]


def _may_wander_unalike(at: Position) -> bool:
    return not at.model.scatter and at.scores.found[at.model].wanders and _has_room(at)


def _once_on_an_sde(at: Position) -> float:
    """It is cheaper there, and what it gains tells whether a curve should have it."""
    waits = at.model.is_curve and at.scores.best(lambda model: not model.is_curve)
    return _ONLY_BY_PRECEDENT if waits else _AT_LEAST_ONCE


def _other_families(at: Position) -> list[Candidate]:
    plain = replace(at.model, sigma=False, scatter=False, rate=False)
    twins = [replace(plain, family=name) for name in at.space.families if name != plain.family]
    if not (plain.has_noise or plain.is_curve):  # Wandering passes for spread.
        twins += [replace(twin, still=not twin.still) for twin in twins]
    return twins


def _curves_in_its_family(at: Position) -> list[Candidate]:
    curves = at.space.under(at.model.family).curves("exact")
    alike = (curve for curve in curves if curve.is_logarithmic == at.model.is_logarithmic)
    return [] if at.model.is_curve else list(alike)[:1]


def _as_on_an_sde(at: Position) -> float:
    """Heavy tails are tried once on an SDE, and a curve may gain as much by them."""
    heavy = [name for name in at.space.families if FAMILIES[name].expects_strays]
    if not heavy:
        return SLACK
    if not at.model.is_curve:
        return _AT_LEAST_ONCE
    before, after = at.scores.precedent(at.model, replace(at.model, family=heavy[0]), ()) or (0, 0)
    if np.median(at.scores.paths.lengths) >= LONG_SERIES:  # They would take what its shapes miss.
        return before - after - SLACK
    return SLACK + max(before - after, 0)


def _may_have_other_errors(at: Position) -> bool:
    """Not while a curve that misses smoothly is the best: heavy tails would absorb that."""
    best = at.scores.best(lambda model: model.family == at.space.families[0])
    return best is None or not at.scores.found[best].misses_smoothly


def _is_the_best_sde_with_a_rate(at: Position) -> bool:
    best = at.scores.best(lambda model: not model.is_curve)
    return bool(at.model.rate_effect and best and best.name == at.model.name)


def _reverts_exactly(at: Position) -> bool:
    return at.model.method == "exact" and at.model.sde.core.process.reverts


def _summed_sdes(at: Position) -> list[Candidate]:
    names = (name for name in at.space.names if drift_of(name) is Drift.LINEAR_IN_EFFECTS)
    return [replace(at.model.under(name), method="euler") for name in names]


def _grows_with_no_curve(at: Position) -> bool:
    """A curve follows any growth that a nonlinear SDE can, in a fraction of the time."""
    paths = at.scores.paths
    if paths.coordinates or any(map(at.space.allows, at.space.curves("exact"))):
        return False
    grows = (
        np.median(last_values_of(paths) / first_values_of(paths)) if at.model.is_logarithmic else 0
    )
    return _reverts_exactly(at) and bool(grows > _GROWN)


def _nonlinear_sdes(at: Position) -> list[Candidate]:
    others = _under(Drift.NONLINEAR)(at)
    return [each if at.space.allows(each) else replace(each, sigma=False) for each in others]


def _trails_a_curve_by_sums(at: Position) -> bool:
    """A curve, which is exact, must not win by the error of the Euler sums."""
    best = at.scores.best(at.space.allows)
    is_summed = at.model.method == "euler" and at.model.sde.core.process.is_linear
    return is_summed and best is not None and best.is_curve


def _may_be_timed(at: Position) -> bool:
    """From the best plain curve with a cycle and the best without, on their best clocks."""

    def is_plain(model: Candidate) -> bool:
        is_alike = model.is_curve and not model.timing and model.period == at.model.period
        return is_alike and at.space.allows(replace(model, timing=(SHIFT,)))

    if (
        not _is_untimed_curve(at)
        or at.model != at.scores.best(is_plain)
        or not at.scores.found[at.model].bends
    ):
        return False
    others = [*_clocks(at), replace(at.model, period=at.scores.period)]
    if not all(map(at.scores.is_tried, filter(at.space.allows, others))):
        return False
    # A cycle that explains little is no cycle.
    sdes = (model for model in at.scores.found if not model.is_curve)
    if at.model.period and any(at.scores.bic(m) < at.scores.bic(at.model) for m in sdes):
        return False
    return not at.space.by_timing or at.scores.may_be_timed(at.model)


def _other_timed_curves(at: Position) -> list[Candidate]:
    """A plain curve may have chosen its scale and its clock to make up for the timing."""
    plain = replace(at.model, timing=())
    if not (_leads(at) and plain in at.scores.found):
        return []
    reach = 2 * at.scores.bic(plain) - at.scores.bic(at.model)
    near = (m for m in at.scores.found if m.is_curve and not m.timing and at.scores.bic(m) < reach)
    return [replace(at.model, log=m.log, origin=m.origin) for m in near]


def _to_system(name: str) -> Callable[[Position], list[Candidate]]:
    return lambda at: system_openings(at.space, name, at.scores.paths, at.scores.couplings)


def _leads(at: Position) -> bool:
    return at.model == at.scores.best(at.space.allows)


def _leading_compartments(at: Position) -> bool:
    return at.model.name == COMPARTMENTS and _leads(at)


def _other_errors(at: Position) -> list[Candidate]:
    return [replace(at.model, family=name) for name in at.space.families]


def _other_route(at: Position) -> list[Candidate]:
    oral = not at.model.oral
    return [replace(at.model, oral=oral, differ=(CLEARANCE, VOLUME, *[ABSORPTION] * oral))]


def _one_more_compartment(at: Position) -> list[Candidate]:
    return [replace(at.model, number=at.model.number + 1)] * (at.model.number < 3)


def _other_differences(at: Position) -> list[Candidate]:
    """One more set of effects differs, or what is least often well seen does not."""
    model, sets = at.model, [[DAMPING]]
    if model.name == COMPARTMENTS:
        outer = ["log_flow2", "log_volume2"][model.oral and ABSORPTION in model.differ :]
        sets = [[ABSORPTION]] * model.oral + [outer] * (model.number > 1)
    elif model.name == COUPLED:
        sets = [[RATE]] * (len(at.scores.paths.coordinates) == 2 == len(model.differ))
    toggled = ({*model.differ} ^ {*words} for words in sets)
    order = (
        [*dict.fromkeys([*model.sde.names, *model.differ])]
        if model.name == COMPARTMENTS
        else [*model.differ, *itertools.chain(*sets)]
    )
    found = (tuple(dict.fromkeys(word for word in order if word in own)) for own in toggled)
    return [replace(model, differ=differ) for differ in found if len(differ) <= _MOST_DIFFERING]


def _other_responses(at: Position) -> list[Candidate]:
    """The coefficient of one more covariate differs, or of one fewer."""
    model = at.model
    shifting = (names for target, names in model.adjust if target != HAZARD)
    able = [
        name for name in dict.fromkeys(itertools.chain(*shifting)) if name in at.scores.changing
    ]
    toggled = ({*model.responses} ^ {name} for name in able)
    return [replace(model, responses=tuple(n for n in able if n in own)) for own in toggled]


def _system_move(
    name: str, applies_to: Any, leads_to: Any, hope: float = _AT_LEAST_ONCE
) -> SearchMove:
    return SearchMove(name, applies_to, leads_to, hope, of_systems=True)


MOVES = [
    SearchMove(
        "a pull to a level",
        lambda at: at.model.drift is Drift.CONSTANT,
        _under(Drift.POSITIVE_RATE),
        _up_to_a_curve,
    ),
    SearchMove("a push from a level", _may_explode, _under(Drift.SIGNED_RATE), _up_to_a_curve),
    SearchMove("another clock", _is_sde, _clocks, _up_to_a_curve),
    SearchMove("another clock for a curve", _is_untimed_curve, _clocks, _AT_LEAST_ONCE),
    SearchMove(
        "a cycle",
        _is_untimed_curve,
        lambda at: [replace(at.model, period=at.scores.period)],
        _AT_LEAST_ONCE,
    ),
    SearchMove(
        "a shift in time", _may_be_timed, _with(timing=(SHIFT,)), _AT_LEAST_ONCE, ("period",)
    ),
    SearchMove(
        "a pace",
        lambda at: at.model.timing == (SHIFT,) and _leads(at) and at.scores.may_be_paced(at.model),
        _with(timing=(SHIFT, PACE)),
        _AT_LEAST_ONCE,
    ),
    SearchMove(
        "a shift on another scale or clock",
        lambda at: at.model.timing == (SHIFT,),
        _other_timed_curves,
        _AT_LEAST_ONCE,
        ("timing",),
    ),
    SearchMove("another start", _is_sde, _starts, 3 * SLACK),
    SearchMove("wandering or none", _is_sde, _toggled("still")),
    SearchMove(
        "a course that differs or not", _is_sde, _toggled("course"), 2 * SLACK, ("sigma", "rate")
    ),
    SearchMove(
        "noise or none",
        _is_sde,
        lambda at: [replace(at.model, noise=noise) for noise in at.space.noises],
    ),
    SearchMove(
        "noise about a curve",  # A steep course hides it from a first look at the steps.
        lambda at: at.model.is_curve and not at.model.noise and _leads(at),
        lambda at: [replace(at.model, noise=at.space.noises[0])],
        _AT_LEAST_ONCE,
    ),
    SearchMove(
        "sigma that differs or not", _may_wander_unalike, _toggled("sigma"), _once_on_an_sde
    ),
    SearchMove(
        "a rate that differs or not", _is_the_best_sde_with_a_rate, _toggled("rate"), _AT_LEAST_ONCE
    ),
    SearchMove("a coefficient that differs or not", _leads, _other_responses, _AT_LEAST_ONCE),
    SearchMove(
        "a coefficient that differed before", lambda at: True, _other_responses, _ONLY_BY_PRECEDENT
    ),
    SearchMove(
        "noise for sigma",
        lambda at: at.model.sigma,
        _with(sigma=False, scatter=True),
        _FROM_THE_BEST,
    ),
    SearchMove("noise that differs or not", _has_room, _toggled("scatter"), _ONLY_BY_PRECEDENT),
    SearchMove("an SDE that was tried before", _is_sde, _known_sdes),
    SearchMove(
        "another family", _may_have_other_errors, _other_families, _as_on_an_sde, ("is_curve",)
    ),
    SearchMove(
        "a curve", lambda at: at.model.family != at.space.families[0], _curves_in_its_family
    ),
    SearchMove("a diffusion that grows", _reverts_exactly, _summed_sdes, _FROM_THE_BEST),
    SearchMove("nonlinear growth", _grows_with_no_curve, _nonlinear_sdes, _FROM_THE_BEST),
    SearchMove("exact steps", _trails_a_curve_by_sums, _with(method="exact"), _AT_LEAST_ONCE),
    SearchMove(
        "an oscillator",
        lambda at: OSCILLATOR in at.space.names and at.scores.swings,
        _to_system(OSCILLATOR),
        _AT_LEAST_ONCE,
    ),
    SearchMove(
        "coupling",
        lambda at: COUPLED in at.space.names and at.scores.couplings,
        _to_system(COUPLED),
        _AT_LEAST_ONCE,
    ),
    _system_move("errors that add or multiply", _leading_compartments, _other_errors),
    _system_move("absorption or none", _leading_compartments, _other_route, _ONLY_BY_PRECEDENT),
    _system_move("one more compartment", _leading_compartments, _one_more_compartment),
    _system_move(
        "wandering about the doses' course",
        lambda at: _leading_compartments(at) and at.model.number == 1 and not at.model.oral,
        _toggled("still"),
    ),
    _system_move(
        "a system's start",
        lambda at: at.model.start == "stationary",
        _with(start="random"),
        3 * SLACK,
    ),
    _system_move("a system's coefficient that differs or not", _leads, _other_responses),
    _system_move("effects that differ or not", _leads, _other_differences),
]
