"""`choose_model`: from paths to the statistics of the model that suits them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import pandas as pd

from ..base import arguments
from ..base.notes import Note, Phrase, has_kind, option, refusal, spell, warn
from ..base.progress import bars, stage
from ..base.wording import counted
from ..checks.checked_statistics import quiet_statistics
from ..data.coordinates import require_every_coordinate
from ..data.paths import Paths, require_paths
from ..data.subsets import sample_positions, shortened, take, without_weight_zero
from ..estimate.curves.rare_groups import with_rare_group
from ..estimate.euler_diffusion import NO_STEPS
from ..estimate.path_source import InMemory
from ..estimate.statistics import Statistics, model_and_paths, statistics_from, with_warnings
from ..mixture.linalg import Array
from ..model.adjustment import covariates_in, with_rare_subjects
from ..model.catalogue import COMPARTMENTS
from ..model.terms import Adjust
from .bic import Clusters
from .candidates import Candidate, Space
from .each_marker import with_own_families
from .explanation import explain, model_in_words
from .handicaps import SLACK
from .kind_of_values import assumptions_in_words
from .scorecard import Scorecard
from .search import search
from .search_space import Options, outset_of
from .systems import after_first_absorption

# What a search looks at, since it fits a dozen models or more. The Euler sums take one pass, and
# can afford more points.
_MOST_SUBJECTS, _MOST_POINTS, _MOST_SUMMED = 1000, 60_000, 1_000_000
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


_Run = Callable[[Space], Candidate | None]  # The search.


class Rival(NamedTuple):
    model: Candidate
    behind: float  # In BIC.
    clusters: Clusters  # Of the subjects that the search looked at.


class Contest(NamedTuple):
    model: Candidate  # The winner.
    clusters: Clusters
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
    family: str | Mapping[str, str] | None = None,
    limits: Any = None,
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
        ignore: what must not tell subjects apart: any of "levels", "drift", "sigma" and "timing".
            Ignore levels for prices in different currencies. For tracks that is the default, and
            an empty list lifts it.
        origin: the time at which all paths begin, or "first" for each subject's own first time.
            By default both the earliest time and "first" are tried.
        family, limits: as for `statistics`. By default two-valued data, counts, ratings, shares,
            extra zeros, heavy tails and a pile-up at a limit are recognised, for each marker alone.
            A given family turns all that off, and limits=(None, None) only the last.
        adjust: as for `statistics`. Only models that have its targets are tried.
        joint: as for `statistics`. The choice goes by the values alone, among the models that can
            have a hazard, and with σ, the noise and any rate shared.
        progress: whether to show a bar; by default in terminals and notebooks.
    """
    search = sdes, noise, ignore, origin, family, limits, adjust, arguments.switch("joint", joint)
    with bars(progress):
        return chosen(require_paths(paths), Options(*search))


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


def chosen(paths: Paths, options: Options, checks: bool | None = None) -> Choice:
    read, paths = paths.warnings, without_weight_zero(paths)
    warn(*paths.warnings[len(read) :])
    if paths.lengths.max() < 2:
        raise ValueError(NO_STEPS)
    require_every_coordinate(paths)
    options, for_markers = with_own_families(paths, options)
    paths, space, kind, ignored, methods = outset_of(paths, options)
    covariates, is_named = covariates_in(options.adjust), options.sdes is not None
    with stage("choosing", "models") as bar:
        found = None
        for method in methods:
            most = _MOST_SUMMED if method == "euler" else _MOST_POINTS
            index, longest = sample_positions(paths.lengths, _MOST_SUBJECTS, most)
            index = with_rare_subjects(index, paths, covariates)
            if curves := space.curves(method):
                index = with_rare_group(index, InMemory(paths), False, curves[0].origin)
            # What suits the paths does not depend on whom they stand for.
            part = replace(take(paths, index), weights=None)
            part = shortened(part, longest, spread=method != "euler")
            part = after_first_absorption(part) if space.names == (COMPARTMENTS,) else part
            scores = Scorecard(part, bar)
            run = partial(search, scores, method=method, named=is_named)
            try:
                space = _without_quadrature(run, space) if space.has_events else space
                space, winner = _settled(scores, run, space, paths, checks)
            except KeyboardInterrupt:
                space, winner = _best_so_far(scores, space, paths, checks)
                found = (scores, index, *winner)
                break
            found = (scores, index, *winner) if winner else found
            if winner and space.allows(winner[0]):
                break
    if found is None:
        why = next(iter(scores.failures.values()), "Lift a restriction on the search.")
        raise refusal("No model can describe these paths. ", why)
    scores, index, best, stats = found
    explanation = explain(scores, best, space, ignored, len(paths))
    if assumed := for_markers or assumptions_in_words(kind, best.family):
        explanation = explanation._replace(reason=spell(assumed, " ", explanation.reason))
    notes = list(stats.warnings)
    if not has_kind(notes, "search interrupted"):
        notes = [_with_remedy(note, best, space.has_events) for note in notes]
    warn(*(note for note in notes if note not in paths.warnings))
    explained = replace(model_and_paths(stats)[0], explanation=explanation)
    explained = replace(explained, origin_given=options.origin is not None)
    stats = statistics_from(
        explained, model_and_paths(stats)[1], stats.core, notes, (stats.u, stats.v)
    )
    rivals = [
        Rival(model, max(found.bic - scores.bic(best), 0.0), found.clusters)
        for model, found in sorted(scores.found.items(), key=lambda item: item[1].bic)
        if model != best and space.allows(model) and scores.cost(model) < scores.cost(best) + CLOSE
    ]
    return Choice(
        explanation.models, stats, Contest(best, scores.found[best].clusters, rivals, index)
    )


def _without_quadrature(run: _Run, space: Space) -> Space:
    """Beside events, each node would take pseudo-observations of its own, and a fit minutes.

    The kind of model is settled first, or a curve or heavy tails would stand in for a random σ.
    """
    if (best := run(space)) and best.nonlinear:
        space = replace(space, names=(best.name,), families=(best.family,))
    return replace(space, most_nonlinear=0, sigmas=(False,))


def _settled(
    scores: Scorecard, run: _Run, space: Space, paths: Paths, checks: bool | None
) -> tuple[Space, tuple[Candidate, Statistics] | None]:
    """Search, check the winner, and search again in the space that the checks leave."""
    winner = unsettled = None
    for _ in range(4):
        best = run(space)
        # Estimates that do not settle are no reason to take a far worse model.
        if best is None or (unsettled and scores.cost(best) > scores.cost(unsettled[0]) + SLACK):
            break
        try:
            winner = best, quiet_statistics(best.sde, paths, checks, **best.options())
        except ValueError as error:  # The search saw only some of the subjects.
            scores.failures[best] = error.args[0]
            del scores.found[best]
            continue
        space = _heeded(space, best, winner[1].warnings)
        if space.allows(best):
            return space, winner
        if unsettled is None or not replace(space, barred=()).allows(unsettled[0]):
            unsettled = winner if replace(space, barred=()).allows(best) else None
    return replace(space, barred=()), unsettled or winner


def _best_so_far(
    scores: Scorecard, space: Space, paths: Paths, checks: bool | None
) -> tuple[Space, tuple[Candidate, Statistics]]:
    """After an interrupt. A second one, or one before any model was scored, ends the call."""
    if space.has_events:
        space = replace(space, most_nonlinear=0, sigmas=(False,))
    if (best := scores.best(space.allows)) is None:
        raise KeyboardInterrupt
    stats = quiet_statistics(best.sde, paths, checks, **best.options())
    note = Note(
        "search interrupted",
        f"The search was interrupted after {counted(len(scores.found), 'model')}, and this is the "
        "best so far. Another may fit better, and give other groups.",
        "Run it again to the end, or restrict it with ",
        option("sdes"),
        ".",
    )
    return space, (best, with_warnings(stats, [note, *stats.warnings]))


def _with_remedy(note: str, best: Candidate, has_events: bool) -> str:
    is_never_tried = best.is_curve or best.is_system or has_events
    if is_never_tried and has_kind([note], "sigma differs"):  # No user forbade it.
        return note
    if isinstance(note, Note) and note.kind in _REMEDIES:
        return Note(note.kind, note.problem, _REMEDIES[note.kind], subjects=note.subjects)
    return note
