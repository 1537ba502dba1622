"""Each group's survival and the incidence of each cause, from the model and from the data alone."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from scipy import special

from ..base.notes import Note, Phrase, option, refusal, spell, warn
from ..base.progress import stage
from ..base.wording import listing
from ..data.paths import Paths, causes_of, first_times_of, follow_up_of
from ..estimate.statistics import Statistics, model_and_paths, subject_weights
from ..mixture.draws import Draws
from ..mixture.linalg import Array
from ..model.joint_model import required_event
from ..model.model import Model
from ..model.regressors import Given, given_covariates
from .group_reach import group_models
from .shared_tables import unshared_notes
from .stored_result import Result
from .time_grids import as_times
from .trajectories import new_members
from .variants import population_variants

_TIMES = 31
_COHORTS = 10  # Times at which members enter, if the subjects did not enter together.
_MEMBERS, _DRAWS = 24_000, 80  # For the estimate; and the mixtures from which its error comes,
_FOR_EACH_DRAW = 500  # with so many members each.


def competing_problem(paths: Paths) -> Phrase | None:
    """Why no share can be said to have the event, if other ends may come first."""
    if not (others := paths.core.other_ends):
        return None
    return spell(
        f"Follow-up also ended by {listing(others, 10)}. If such an end rules the event out, as a "
        "death does, risks and survival would overstate it. Name those that do in ",
        option("competing"),
        "; or if all are mere censoring, read the paths with ",
        Phrase("competing=[]", "--competing"),
        ".",
    )


def has_survival(stats: Statistics) -> bool:
    """Whether survival and risks can be told."""
    if stats.sde is None or stats.paths is None:
        return False
    return bool(stats.sde.core.event) and not stats.paths.core.other_ends


def require_no_competition(paths: Paths) -> None:
    if problem := competing_problem(paths):
        raise refusal(problem)


def hazard_zeros(model: Model, paths: Paths) -> Float[Array, " n"]:
    return required_event(model).zeros(model.origin, first_times_of(paths))


def counts_from_entry(model: Model, paths: Paths) -> bool:
    """Whether each subject's hazard runs on a clock of its own."""
    return bool(np.ptp(hazard_zeros(model, paths)))


def times_at_risk(model: Model, paths: Paths) -> Float[Array, "2 n"]:
    """From when and until when, on the axis of a survival curve."""
    both = np.array([first_times_of(paths), follow_up_of(paths)[0]])
    return both - both[0] * counts_from_entry(model, paths)


def late_notes(model: Model, fitted: Paths, latest: float) -> list[Note]:
    """`latest` is on the axis of a survival curve."""
    if latest <= (end := times_at_risk(model, fitted)[1].max()):
        return []
    until = fitted.core.when(float(f"{end:.4g}"))
    if counts_from_entry(model, fitted):
        until = f"{fitted.core.duration(f'{end:.4g}')} after their first point"
    problem = f"This is extrapolation: nobody was followed beyond {until}."
    return [Note("extrapolation", problem, "The baseline hazard is taken to stay level there.")]


def aalen_johansen(model: Model, paths: Paths, weights: Float[Array, " n"]) -> pd.DataFrame:
    """The share that is free of events, which is Kaplan and Meier's; then each cause's incidence.

    After each event, as long as one subject's weight is at risk. Each is so from its entry.
    """
    (entries, ends), causes = times_at_risk(model, paths), causes_of(paths)[0]
    happened = causes > 0
    times, which = np.unique(ends[happened], return_inverse=True)

    def weight_before(moments: Array) -> Array:
        order = np.argsort(moments)
        return np.r_[0, weights[order].cumsum()][np.searchsorted(moments[order], times)]

    # One who has the event at its first point was at risk just then.
    entries = np.where(happened & (entries == ends), np.nextafter(entries, -np.inf), entries)
    at_risk = weight_before(entries) - weight_before(ends)
    lost, is_told = np.zeros((len(times), len(model.events))), at_risk >= 1 - 1e-9
    np.add.at(lost, (which, causes[happened] - 1), weights[happened])
    shares = lost[is_told] / at_risk[is_told, None]
    free = np.cumprod(1 - np.minimum(shares.sum(1), 1))
    incidences = np.cumsum(np.r_[1, free][:-1, None] * shares, 0)
    return pd.DataFrame(np.c_[free, incidences], times[is_told])


def _log_spared(
    rng: np.random.Generator,
    model: Model,
    draws: Draws,
    paths: Paths,
    cohorts: tuple[Int[Array, "cohorts size"], Float[Array, " cohorts"]],
    grid: Array,
    given: Given,
) -> Float[Array, "1+causes times"]:
    """The log shares that have not had any event, and that have not had each.

    Each step takes its losses among the members at risk during it. That is what Aalen and Johansen
    estimate, also when members enter late.
    """
    lenders, entries = cohorts
    steps = np.unique(np.r_[entries, np.maximum(grid, entries[0])])
    drawn = new_members(rng, model, draws, paths, lenders, entries, steps, given)
    left = special.logsumexp([each.log_weights for each in drawn], -1)
    has_entered = np.where(entries[:, None] <= steps[:-1], 0.0, -np.inf)
    after, before = (special.logsumexp(a + has_entered, 0) for a in (left[:, 1:], left[:, :-1]))
    free = np.r_[0, np.cumsum(after - before)]
    losses = np.diff(np.sum([each.incidences for each in drawn], (0, 2)), axis=0) + 1e-300
    shares = losses / losses.sum(1, keepdims=True)
    incidences = np.cumsum(np.exp(free[:-1, None]) * -np.expm1(np.diff(free))[:, None] * shares, 0)
    spared = np.log1p(-np.minimum(np.pad(incidences, [(1, 0), (0, 0)]), 1 - 1e-16))
    return np.array([np.interp(grid, steps, each) for each in (free, *spared.T)])


def _cohorts(
    rng: np.random.Generator, entries: Array, members: Array, size: int
) -> tuple[Int[Array, "cohorts size"], Float[Array, " cohorts"]]:
    """Members of a group in the order of their entry, and when each cohort of them enters."""
    count = _COHORTS if np.ptp(entries) else 1
    lenders = rng.choice(len(entries), size // count * count, p=members / members.sum())
    lenders = lenders[np.argsort(entries[lenders], kind="stable")].reshape(count, -1)
    return lenders, np.r_[entries.min(), np.median(entries[lenders[1:]], 1)]


def _heaviest_first(draws: Draws) -> Draws:
    """So that the same random numbers give like members under each."""
    order = np.argsort(-draws.weights, 1, kind="stable")
    return Draws(*(a[np.arange(len(order))[:, None], order] for a in draws))


def group_survival(
    rng: np.random.Generator,
    result: Result,
    count: int,
    model: Model,
    times: Array,
    given: Given,
    with_errors: bool = True,
) -> tuple[Float[Array, "groups 1+causes times"], Float[Array, "groups 1+causes times"]]:
    """`_log_spared`, negated; and the sd of the logarithm of that, over the fit's draws."""
    (fitted, paths), grouping = model_and_paths(result.stats), result.grouping
    grouped, entries = grouping.grouped(count), first_times_of(paths)
    if counts_from_entry(model, paths):
        entries = np.full(len(paths), np.median(entries))
        times = times + entries[0]
    totals, sds = np.zeros((2, count, 1 + len(model.events), len(times)))
    errors, changes = result.shared_errors, result.changes(_DRAWS)
    for g, own in enumerate(group_models(grouping, count, model)):
        draws = grouped.draws._replace(weights=grouped.within()[..., g])
        variants = population_variants(result, draws, own)
        members = grouping.memberships(count)[:, g] * subject_weights(result.stats)
        size, each = _MEMBERS // len(variants), []
        for variant in variants:
            cohorts = _cohorts(rng, entries, members, size)
            each.append(_log_spared(rng, *variant, paths, cohorts, times, given))
        totals[g] = np.maximum(np.log(len(each)) - special.logsumexp(each, 0), 0)
        if not with_errors:
            continue
        draws = draws.take(np.linspace(0, len(draws.weights) - 1, _DRAWS).astype(int))
        draws = _heaviest_first(errors.moved(draws, changes) if errors else draws)
        cohorts = _cohorts(rng, entries, members, _FOR_EACH_DRAW)
        seed, each = rng.integers(2**62), []
        for s in range(_DRAWS):
            moved = own if changes is None else own.moved_like(fitted, changes[s])
            same = np.random.default_rng(seed)
            each.append(_log_spared(same, moved, draws.take([s]), paths, cohorts, times, given))
        sds[g] = np.log(np.maximum(np.negative(each), 1e-300)).std(0)
    return totals, sds


@stage("simulating survival")
def survival_table(
    rng: np.random.Generator,
    result: Result,
    count: int,
    model: Model,
    times: Any,
    probabilities: Array,
    covariates: Mapping[str, Any] | None,
    by_cause: bool,
) -> pd.DataFrame:
    """The shares that are free of events, or else the incidence of each cause."""
    required_event(model)
    require_no_competition(paths := model_and_paths(result.stats)[1])
    entries, ends = times_at_risk(model, paths)
    if times is None:
        grid = np.linspace(entries.min(), np.quantile(ends, 0.98), _TIMES)
    else:
        if counts_from_entry(model, paths) and np.asarray(times).dtype.kind not in "iuf":
            raise ValueError(
                "Here survival counts from each subject's first point, so `times` must be numbers: "
                "the time since then, in days if the paths are dated."
            )
        grid = as_times(paths, times)
        warn(*late_notes(model, paths, grid[-1]))
    warn(*unshared_notes(result))
    given = given_covariates(model, covariates, 1)
    totals, sds = group_survival(rng, result, count, model, grid, given)
    factors = np.exp(np.minimum(-special.ndtri(probabilities) * sds[..., None], 100))
    logs, groups = -totals[..., None] * factors, range(1, count + 1)
    index = pd.MultiIndex.from_product([groups, grid], names=["group", "time"])
    cells = np.exp(logs[:, 0])
    if by_cause:
        causes = [event.cause for event in model.events]
        index = pd.MultiIndex.from_product([groups, causes, grid], names=["group", "cause", "time"])
        cells = -np.expm1(logs[:, 1:, :, [0, 2, 1]])
    return pd.DataFrame(cells.reshape(-1, 3), index, ["estimate", "lower", "upper"])
