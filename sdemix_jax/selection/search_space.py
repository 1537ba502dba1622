"""Which models a search may try, by the options that were given and by the look of the paths."""

import numbers
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..base import arguments
from ..base.notes import option, refusal
from ..base.wording import listing
from ..checks.residual_tests import LONG_PATH
from ..data.coordinates import are_tracks, stacked
from ..data.paths import (
    Paths,
    begins_censored,
    end_to_end,
    first_times_of,
    first_values_of,
    last_times_of,
    last_values_of,
    with_limits,
)
from ..data.subsets import sampled
from ..model.adjustment import (
    coded_covariate,
    covariates_in,
    no_hazard,
    require_events_throughout,
    targets_of,
)
from ..model.catalogue import COMPARTMENTS, COUPLED, CURVE, NAMES, OSCILLATOR
from ..model.dosing import require_suitable_doses
from ..model.joint_model import require_events, require_linear_for_events
from ..model.measurement import check_values
from ..model.origins import FIRST, checked_origin, require_no_earlier
from ..model.processes.timing import TIMING
from ..model.sdes import compartments
from ..model.terms import HAZARD, SLOPE, VALUE, Adjust
from .bic import model_of
from .candidates import NORMAL, Adjustment, Drift, Space, drift_of, ready_made
from .family_scores import tails_beat_spreads
from .kind_of_values import ValueKind, has_many_ties, kind_of_values
from .systems import are_concentrations, kind_of_concentrations

_OWN_NOISE = 5  # Points in a usual path, from which it can show a noise of its own.
_GLANCE = 200, 60_000  # The subjects and points that give a first impression.
_PLAINLY = 4.0  # Standard errors.


class Options(NamedTuple):
    """Those of `choose_model`. Without `sums` no model takes the Euler sums."""

    sdes: Any = None
    noise: Any = None
    ignore: Any = None
    origin: Any = None
    family: Any = None
    limits: Any = None
    adjust: Adjust = None
    joint: bool = True
    sums: bool = True


class Outset(NamedTuple):
    """Where a search begins."""

    paths: Paths  # With any limits that were found.
    space: Space
    kind: ValueKind
    ignored: tuple[str, ...]
    methods: list[str]  # To try in turn.


def _words(name: str, given: Sequence[str] | str, known: Sequence[str]) -> tuple[str, ...]:
    words = tuple(given) if isinstance(given, list | tuple | set) else (given,)
    if unknown := [word for word in words if not isinstance(word, str) or word not in known]:
        raise refusal(option(name), f" has {listing(unknown)}. Choose from {listing(known, 20)}.")
    return tuple(word for word in known if word in words)


def _space(paths: Paths, sdes: Any, noise: Any, ignored: tuple[str, ...]) -> Space:
    if len(others := set(ignored) - {TIMING}) == 3:
        raise refusal(
            "Something must differ between subjects. Leave one out of ", option("ignore"), "."
        )
    names = tuple(sorted(NAMES, key=drift_of))
    positive = np.nanmin(end_to_end(paths)) > 0 and not are_tracks(paths)
    if sdes is not None:
        if not (names := _words("sdes", sdes, names)):
            raise refusal(option("sdes"), " is empty. Name an SDE, or leave it out.")
    else:
        # An SDE with a rate acts through the level. On a vector it would have too many effects.
        steady = "levels" in ignored or bool(paths.coordinates)
        kinds = [Drift.CONSTANT] if are_tracks(paths) else [Drift.CONSTANT, Drift.LEARNED]
        names = tuple(
            name
            for name in names
            if (positive or not ready_made(name).positive)
            and (not steady or drift_of(name) in kinds)
            and drift_of(name) is not Drift.SYSTEM
        )
        if not (others or are_tracks(paths)):
            names += (COUPLED if paths.coordinates else OSCILLATOR,)
    if isinstance(noise, str):
        arguments.choice("noise", noise, ["estimate"])
    elif noise is not None and (noise := arguments.number("noise", noise)) < 0:
        raise ValueError(f"`noise` is a standard deviation, but is {noise}. Give 0 or more.")
    typical = 1.0
    if noise and not isinstance(noise, str) and not all(ready_made(n).positive for n in names):
        typical = float(np.nanmedian(np.abs(np.concatenate(paths.values)))) or 1.0
    return Space(
        names,
        ("estimate", 0.0) if noise is None else (noise,),
        ("given",) if "levels" in ignored else _starts(paths),
        (False,) if "sigma" in ignored else (False, True),
        "drift" not in ignored,
        typical=typical,
        curve_scales=(False, True) if positive else (False,),
        by_timing=TIMING not in ignored,
    )


def _with_kind(
    space: Space, kind: ValueKind, paths: Paths, ignored: tuple[str, ...], is_named: bool
) -> Space:
    """A family needs a curve or a linear SDE. A link does what a positive SDE would."""
    space = replace(
        space, families=kind.families, own_families=kind.own_families, limits=kind.limits
    )
    first = space.opening(space.names[0], "exact")
    if "sigma" in ignored and space.families[0] == NORMAL and len(space.families) > 1:
        space = space if tails_beat_spreads(paths) else replace(space, families=(NORMAL,))
    if not first.has_family:
        return space
    if has_link := kind.has_link or bool(kind.own_families):
        starts = ("given",) if "levels" in ignored else ("random", "stationary")
        noises = space.noises[:1] if first.has_noise or len(space.noises) == 1 else (0.0,)
        space = replace(space, noises=noises, starts=starts, curve_scales=(False,))
    if kind.own_families:  # Only a curve lets each wander in its own way, and keeps θ small.
        names = space.names if is_named else (CURVE,)
        space = replace(space, names=names, sigmas=(False,), scatters=False)
    names = tuple(
        name
        for name in space.names
        if ready_made(name).core.process.is_linear
        and (is_named or not (has_link and ready_made(name).positive))
    )
    space = replace(space, names=names or space.names, sums=False)
    # What the family cannot take is told at once, and of all subjects.
    check_values(model_of(space.opening(space.names[0], "exact"), paths, random=None), paths)
    return space


def _with_events(space: Space, paths: Paths, joint: bool, covariates: list[str]) -> Space:
    """A hazard needs a curve or a linear SDE. What is wrong with the events is told at once."""
    if paths.events is None or not joint:
        if covariates:
            raise no_hazard()
        return replace(space, joint=joint or paths.events is None)
    require_events(paths)
    for name in covariates:
        require_events_throughout(name, paths)
    names = tuple(name for name in space.names if ready_made(name).core.process.is_linear)
    require_linear_for_events(ready_made((names or space.names)[0]).core)
    return replace(space, names=names, sums=False, has_events=True)


def _with_clocks(space: Space, paths: Paths, origin: Any) -> Space:
    firsts = first_times_of(paths)
    if origin is not None:
        if (time := checked_origin(origin, paths)) is None:
            return replace(space, origins=(FIRST,), curve_origins=(FIRST,))
        require_no_earlier(time, paths)
        starts = ("random",) if "random" in space.starts else space.starts
        # A date stays one, for the call that repeats the choice.
        shown = (
            time if isinstance(origin, numbers.Real) else paths.core.when(time).replace(" ", "T")
        )
        return replace(space, starts=starts, origins=(shown,), curve_origins=(shown,))
    if not np.ptp(firsts):
        return space
    # The earliest time, rounded down to read well.
    step = 10.0 ** np.floor(np.log10(last_times_of(paths).max() - firsts.min()) - 1)
    time = min(float(f"{np.floor(firsts.min() / step) * step:.12g}"), float(firsts.min()))
    return replace(space, origins=(None, time), curve_origins=(None, FIRST))


def _starts(paths: Paths) -> tuple[str, ...]:
    """Levels that plainly differ are part of the answer, even where BIC would not pay for them.

    Noise alone gives the first values at most half the variance of a step.
    """
    modelled = ("random",) if _drifts_plainly(paths) else ("random", "stationary")
    if begins_censored(paths):  # A model that is given such values has no density for them.
        return modelled
    series, _, columns = stacked(paths)
    firsts, ratios = first_values_of(series), []
    for c in np.unique(columns):
        steps = np.concatenate([np.diff(series.values[i]) for i in np.flatnonzero(columns == c)])
        if not np.ptp(own := firsts[columns == c]):
            return ("given",)
        ratios.append(own.var() / steps.var() if steps.size and steps.var() else np.inf)
    return (*modelled, "given") if max(ratios) < 0.7 else modelled


def _drifts_plainly(paths: Paths) -> bool:
    """Whether so many more paths end above their first value than below, or the reverse, that
    they cannot have begun in equilibrium."""
    signs = np.sign(last_values_of(paths) - first_values_of(paths)).reshape(len(paths), -1)
    return bool((np.nansum(signs, 0) ** 2 > _PLAINLY**2 * np.nansum(signs**2, 0)).any())


def _looks_clean(paths: Paths) -> bool:
    """Noise and coarse steps both make successive steps of long paths correlate negatively."""
    if np.median(paths.lengths) < LONG_PATH:
        return False
    steps = [np.diff(x) for x in stacked(paths).paths.values if len(x) > 3]
    steps = [(s - s.mean()) / s.std() for s in steps if s.std() > 0]
    pairs = sum(len(s) - 1 for s in steps)
    return bool(pairs and sum(s[1:] @ s[:-1] for s in steps) / pairs > -0.06)


def may_assume_family(paths: Paths, sdes: Any) -> bool:
    """One needs a linear SDE. Long paths with no sign of noise stay normal, unless they count."""
    names = NAMES if sdes is None else _words("sdes", sdes, NAMES)
    if paths.exposure is not None or paths.trials is not None:
        return True
    is_clean = _looks_clean(sampled(paths, *_GLANCE)[0])
    return not is_clean and any(ready_made(name).core.process.is_linear for name in names)


def _dosed_outset(paths: Paths, options: Options, adjust: Adjustment) -> Outset:
    """Any other model would take the doses for groups."""
    require_suitable_doses(replace(compartments(oral=True).core, method="exact"), paths)
    if options.ignore or options.origin is not None:
        problem = "Under doses, the search has no use for "
        raise refusal(problem, option("ignore"), " or ", option("origin"), ". Leave them out.")
    kind = kind_of_concentrations(paths, options.family, options.limits, options.noise)
    space = _space(paths, COMPARTMENTS, options.noise, ())
    space = replace(space, families=kind.families, limits=kind.limits, adjust=adjust)
    space = _with_events(space, paths, options.joint, list(dict(adjust).get(HAZARD, ())))
    return Outset(with_limits(paths, kind.limits), space, kind, (), ["exact"])


def outset_of(paths: Paths, options: Options) -> Outset:
    sdes, noise, ignore, origin, family, limits, adjust, joint, sums = options
    targets, covariates = targets_of(adjust), covariates_in(adjust)
    for name in covariates:  # What is wrong with one is told at once, and of all subjects.
        coded_covariate(name, paths)
    ignore = ["levels"] * are_tracks(paths) if ignore is None else ignore
    ignored = _words("ignore", ignore, ["levels", "drift", "sigma", TIMING])
    named = None if sdes is None else _words("sdes", sdes, NAMES)
    adjusted = tuple((target, tuple(each)) for target, each in targets.items())
    if named == (COMPARTMENTS,) or (
        COMPARTMENTS in (named or NAMES) and are_concentrations(paths, family)
    ):
        return _dosed_outset(paths, options, adjusted)
    few = sampled(paths, *_GLANCE)[0]
    is_clean = _looks_clean(few)
    kind = kind_of_values(paths, family, limits, may_assume_family(paths, sdes), noise is None)
    paths = with_limits(paths, kind.limits)
    is_long = bool(np.median(paths.lengths) >= _OWN_NOISE)
    scatters = is_long and not (are_tracks(paths) or has_many_ties(with_limits(few, kind.limits)))
    space = replace(_space(paths, sdes, noise, ignored), sums=sums, scatters=scatters)
    space = _with_clocks(_with_kind(space, kind, paths, ignored, sdes is not None), paths, origin)
    space = _with_events(space, paths, joint, targets.get(HAZARD, []))
    space = replace(space, adjust=adjusted)
    cheap = is_clean and space.sums and 0.0 in space.noises and space.origins[0] in (None, FIRST)
    cheap = cheap and not {VALUE, SLOPE} & targets.keys()
    return Outset(paths, space, kind, ignored, ["euler"] * cheap + ["exact"])
