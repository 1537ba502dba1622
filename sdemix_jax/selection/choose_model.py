"""`choose_model`: from paths to the statistics of the model that suits them."""

import numbers
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..base import arguments
from ..base.notes import Note, Phrase, has_kind, option, refusal, spell, warn
from ..base.progress import bars, stage
from ..base.wording import listing
from ..estimation.euler_diffusion import NO_STEPS
from ..filtering.euler import check_values
from ..mixture.linalg import Array
from ..paths.coordinates import are_tracks, stacked
from ..paths.paths import (
    Paths,
    begins_censored,
    end_to_end,
    first_times_of,
    first_values_of,
    last_times_of,
    last_values_of,
    require_paths,
    with_limits,
)
from ..paths.subsets import sample_positions, sampled, shortened, take
from ..sde.adjustment import (
    coded_covariate,
    covariates_in,
    no_hazard,
    require_events_throughout,
    targets_of,
    with_rare_subjects,
)
from ..sde.catalogue import NAMES
from ..sde.joint_model import require_events, require_linear_for_events
from ..sde.origins import FIRST, checked_origin, require_no_earlier
from ..sde.terms import HAZARD, SLOPE, VALUE, Adjust
from ..summaries.path_source import InMemory
from ..summaries.pipeline import quiet_statistics
from ..summaries.rare_groups import with_rare_group
from ..summaries.statistics import Statistics, model_and_paths, statistics_from
from .bic import model_of
from .candidates import NORMAL, Candidate, Drift, Space, drift_of, ready_made
from .explanation import explain, model_in_words
from .kind_of_values import (
    ValueKind,
    assumptions_in_words,
    has_many_ties,
    kind_of_values,
    tails_beat_spreads,
)
from .scorecard import SLACK
from .stepwise_search import StepwiseSearch

_LONG = 50  # Points in a usual path, from which the Euler sums are tried first.
# What a search looks at, since it fits a dozen models or more. The Euler sums take one pass, and
# can afford more points.
_MOST_SUBJECTS, _MOST_POINTS, _MOST_SUMMED = 1000, 60_000, 1_000_000
_OWN_NOISE = 5  # Points in a usual path, from which it can show a noise of its own.
_PLAINLY = 4.0  # Standard errors.
CLOSE = 6.0  # In BIC: odds of 20 to 1.

# What is left to a user once the search has done what it can.
_ALLOW = "Lift the restriction on the search, and this is modelled."
_REMEDIES = {
    **dict.fromkeys(["sigma differs", "informative starts", "noise", "rounded values"], _ALLOW),
    "coarse steps": _ALLOW,
    "unsettled": "Follow the subjects for longer, or give the noise if you know it.",
    "correlated residuals": spell(
        "No SDE or curve that was tried does better. Use raw values if these were smoothed, or "
        "else write the equation that you expect with ",
        Phrase("SDE.general", "SDE.general in Python"),
        ".",
    ),
}


class Rival(NamedTuple):
    model: Candidate
    behind: float  # In BIC.
    labels: Array  # The likeliest component of each subject that the search looked at.


class Contest(NamedTuple):
    model: Candidate  # The winner.
    labels: Array  # As for a rival.
    rivals: list[Rival]  # The close ones, best first.
    index: Array  # The subjects that the search looked at.


@dataclass(frozen=True, repr=False)
class Choice:
    """What `choose_model` found.

    Attributes:
        table: the models that were tried, with the chosen one first and then by BIC. Those
            that a check of the residuals `ruled_out` come last.
        best: the chosen model's `Statistics`, ready for any fit.
    """

    table: pd.DataFrame
    best: Statistics
    core: Contest

    def __repr__(self) -> str:
        table = self.table.to_string(float_format="{:.1f}".format)
        return "\n".join([*model_in_words(self.best), "", table])


def choose_model(
    paths: Paths,
    *,
    sdes: Sequence[str] | str | None = None,
    noise: Any = None,
    ignore: Sequence[str] | str | None = None,
    origin: Any = None,
    family: str | None = None,
    limits: Sequence[float | None] | None = None,
    adjust: Adjust = None,
    joint: bool = True,
    progress: bool | None = None,
) -> Choice:
    """Choose an SDE or a curve, its scale, clock and family, and what differs between subjects.

    Models are compared by BIC on the density of all observations, in a stepwise search.

    Args:
        sdes: the names of the ready-made SDEs to try. By default all that could matter.
        noise: 0 for none, a known sd, or "estimate". By default, as the data suggest. The sd
            is in the units of the values, or of their logarithms if `sdes` are all positive.
        ignore: what must not tell subjects apart: any of "levels", "drift" and "sigma". Ignore
            levels for prices in different currencies. For tracks that is the default, and an
            empty list lifts it.
        origin: the time at which all paths begin, or "first" for each subject's own first time.
            By default both the earliest time and "first" are tried.
        family, limits: as for `statistics`. By default two-valued data, counts, ratings, heavy
            tails and a pile-up at a limit are recognised. A given family turns all that off, and
            limits=(None, None) only the last.
        adjust: as for `statistics`. Only models that have its targets are tried.
        joint: as for `statistics`. The choice goes by the values alone, among the models that can
            have a hazard, and with σ, the noise and any rate shared.
        progress: whether to show a bar; by default in terminals and notebooks.
    """
    search = sdes, noise, ignore, origin, family, limits, adjust, arguments.switch("joint", joint)
    with bars(progress):
        return chosen(require_paths(paths), *search)


def _words(name: str, given: Sequence[str] | str, known: Sequence[str]) -> tuple[str, ...]:
    words = tuple(given) if isinstance(given, list | tuple | set) else (given,)
    if unknown := [word for word in words if not isinstance(word, str) or word not in known]:
        raise refusal(option(name), f" has {listing(unknown)}. Choose from {listing(known, 20)}.")
    return tuple(word for word in known if word in words)


def _space(paths: Paths, sdes: Any, noise: Any, ignored: tuple[str, ...]) -> Space:
    if len(ignored) == 3:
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
        )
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
    )


def _with_kind(
    space: Space, kind: ValueKind, paths: Paths, ignored: tuple[str, ...], is_named: bool
) -> Space:
    """A family needs a curve or a linear SDE. A link does what a positive SDE would."""
    space = replace(space, families=kind.families, limits=kind.limits)
    first = space.opening(space.names[0], "exact")
    if "sigma" in ignored and space.families[0] == NORMAL and len(space.families) > 1:
        space = space if tails_beat_spreads(paths) else replace(space, families=(NORMAL,))
    if not first.has_family:
        return space
    if kind.is_discrete:
        starts = ("given",) if "levels" in ignored else ("random", "stationary")
        noises = space.noises if len(space.noises) == 1 else (0.0,)
        space = replace(space, noises=noises, starts=starts, curve_scales=(False,))
    names = tuple(
        name
        for name in space.names
        if ready_made(name).core.equation.linear
        and (is_named or not (kind.is_discrete and ready_made(name).positive))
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
    names = tuple(name for name in space.names if ready_made(name).core.equation.linear)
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
    if np.median(paths.lengths) < _LONG:
        return False
    steps = [np.diff(x) for x in stacked(paths).paths.values if len(x) > 3]
    steps = [(s - s.mean()) / s.std() for s in steps if s.std() > 0]
    pairs = sum(len(s) - 1 for s in steps)
    return bool(pairs and sum(s[1:] @ s[:-1] for s in steps) / pairs > -0.06)


def _heeded(space: Space, best: Candidate, notes: Sequence[str]) -> Space:
    """The checks see all subjects, and what they find is modelled even where BIC would not pay."""
    if has_kind(notes, "sigma differs") and True in space.sigmas:
        space = replace(space, sigmas=(True,))
    if has_kind(notes, "informative starts") and len(space.starts) > 1:
        space = replace(space, starts=tuple(s for s in space.starts if s != "given"))
    if has_kind(notes, "noise") or has_kind(notes, "rounded values"):
        space = replace(space, noises=space.noises[:1])
    if has_kind(notes, "coarse steps"):
        space = replace(space, sums=False)
    if has_kind(notes, "unsettled"):
        space = replace(space, barred=(*space.barred, best))
    return space


def chosen(
    paths: Paths,
    sdes: Any = None,
    noise: Any = None,
    ignore: Any = None,
    origin: Any = None,
    family: Any = None,
    limits: Any = None,
    adjust: Adjust = None,
    joint: bool = True,
    checks: bool | None = None,
    sums: bool = True,
) -> Choice:
    """`choose_model`. Without `sums` no model takes the Euler sums."""
    if paths.lengths.max() < 2:
        raise ValueError(NO_STEPS)
    targets, covariates = targets_of(adjust), covariates_in(adjust)
    for name in covariates:  # What is wrong with one is told at once, and of all subjects.
        coded_covariate(name, paths)
    ignore = ["levels"] * are_tracks(paths) if ignore is None else ignore
    ignored = _words("ignore", ignore, ["levels", "drift", "sigma"])
    few = sampled(paths, 200, _MOST_POINTS)[0]
    is_clean = _looks_clean(few)
    names = NAMES if sdes is None else _words("sdes", sdes, NAMES)
    may_assume = not is_clean and any(ready_made(name).core.equation.linear for name in names)
    kind = kind_of_values(paths, family, limits, may_assume, noise is None)
    paths = with_limits(paths, kind.limits)
    is_long = bool(np.median(paths.lengths) >= _OWN_NOISE)
    scatters = is_long and not (are_tracks(paths) or has_many_ties(with_limits(few, kind.limits)))
    space, is_very_long = _space(paths, sdes, noise, ignored), np.median(paths.lengths) >= _LONG
    space = replace(space, sums=sums, scatters=scatters, has_long_paths=bool(is_very_long))
    space = _with_clocks(_with_kind(space, kind, paths, ignored, sdes is not None), paths, origin)
    space = _with_events(space, paths, joint, targets.get(HAZARD, []))
    space = replace(space, adjust=tuple((target, tuple(each)) for target, each in targets.items()))
    cheap = is_clean and space.sums and 0.0 in space.noises and space.origins[0] in (None, FIRST)
    cheap = cheap and not {VALUE, SLOPE} & targets.keys()
    with stage("choosing", "models") as bar:
        found = None
        for method in ["euler"] * cheap + ["exact"]:
            most = _MOST_SUMMED if method == "euler" else _MOST_POINTS
            index, longest = sample_positions(paths.lengths, _MOST_SUBJECTS, most)
            index = with_rare_subjects(index, paths, covariates)
            if curves := space.curves(method):
                index = with_rare_group(index, InMemory(paths), False, curves[0].origin)
            part = shortened(take(paths, index), longest, spread=method != "euler")
            search = StepwiseSearch(part, sdes is not None, bar)
            space = _without_quadrature(search, space, method) if space.has_events else space
            space, winner = _settled(search, space, method, paths, checks)
            found = (search, index, *winner) if winner else found
            if winner and space.allows(winner[0]):
                break
    if found is None:
        why = next(iter(search.failures.values()), "Lift a restriction on the search.")
        raise refusal("No model can describe these paths. ", why)
    search, index, best, stats = found
    explanation = explain(search, best, space, ignored, len(paths))
    if assumed := assumptions_in_words(kind, best.family):
        explanation = explanation._replace(reason=spell(assumed, " ", explanation.reason))
    notes = [_with_remedy(note, best, space.has_events) for note in stats.warnings]
    warn(*(note for note in notes if note not in paths.warnings))
    explained = replace(model_and_paths(stats)[0], explanation=explanation)
    explained = explained.observed(origin_given=origin is not None)
    stats = statistics_from(explained, paths, stats.core, notes, (stats.u, stats.v))
    rivals = [
        Rival(model, max(found.bic - search.bic(best), 0.0), found.labels)
        for model, found in sorted(search.scores.items(), key=lambda item: item[1].bic)
        if model != best and space.allows(model) and search.cost(model) < search.cost(best) + CLOSE
    ]
    return Choice(
        explanation.models, stats, Contest(best, search.scores[best].labels, rivals, index)
    )


def _without_quadrature(search: StepwiseSearch, space: Space, method: str) -> Space:
    """Beside events, each node would take pseudo-observations of its own, and a fit minutes.

    The kind of model is settled first, or a curve or heavy tails would stand in for a random σ.
    """
    if (best := search.run(space, method)) and best.nonlinear:
        space = replace(space, names=(best.name,), families=(best.family,))
    return replace(space, most_nonlinear=0, sigmas=(False,))


def _settled(
    search: StepwiseSearch, space: Space, method: str, paths: Paths, checks: bool | None
) -> tuple[Space, tuple[Candidate, Statistics] | None]:
    """Search, check the winner, and search again in the space that the checks leave."""
    winner = unsettled = None
    for _ in range(4):
        best = search.run(space, method)
        # Estimates that do not settle are no reason to take a far worse model.
        if best is None or (unsettled and search.cost(best) > search.cost(unsettled[0]) + SLACK):
            break
        try:
            winner = best, quiet_statistics(best.sde, paths, checks, **best.options())
        except ValueError as error:  # The search saw only some of the subjects.
            search.failures[best] = error.args[0]
            del search.scores[best]
            continue
        space = _heeded(space, best, winner[1].warnings)
        if space.allows(best):
            return space, winner
        if unsettled is None or not replace(space, barred=()).allows(unsettled[0]):
            unsettled = winner if replace(space, barred=()).allows(best) else None
    return replace(space, barred=()), unsettled or winner


def _with_remedy(note: str, best: Candidate, has_events: bool) -> str:
    if (best.is_curve or has_events) and has_kind([note], "sigma differs"):  # No user forbade it.
        return note
    if isinstance(note, Note) and note.kind in _REMEDIES:
        return Note(note.kind, note.problem, _REMEDIES[note.kind], subjects=note.subjects)
    return note
