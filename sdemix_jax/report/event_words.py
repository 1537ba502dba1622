"""What a joint fit says of the event, in sentences."""

import numpy as np

from ..base.notes import spell
from ..base.wording import joined
from ..data.paths import Paths, follow_up_of
from ..estimate.statistics import model_and_paths
from ..model.joint_model import required_event
from ..model.model import Model
from ..model.outcomes.event import ASSOCIATION
from ..results.shared_tables import shared_table
from ..results.stored_result import Result
from ..results.survival import competing_problem, counts_from_entry, group_survival, times_at_risk


def _step(model: Model, paths: Paths) -> tuple[float, str]:
    """A rise in η that reads well, and its words."""
    true = f"true {paths.coordinates[0] if paths.coordinates else paths.core.labels[1]!r}"
    linked = model.family.doubling_in_words(paths.core.categories)
    if linked or model.process.logarithmic:
        return np.log(2), f"Each doubling of the {linked or true}"
    step = 10.0 ** np.floor(np.log10(required_event(model).scale))
    return step, f"Each rise of {step:g} in the {true}"


def _hazard_ratio(result: Result, model: Model, paths: Paths) -> str:
    (step, rise), table = _step(model, paths), shared_table(result, model, 0.95)
    sentence = f"{rise} goes with a hazard ratio of {np.exp(step * model.value(ASSOCIATION)):.3g}"
    if ASSOCIATION.word not in table.dropna().index:
        return f"{sentence}."
    lower, upper = np.exp(step * table.loc[ASSOCIATION.word, ["lower", "upper"]].to_numpy(float))
    doubt = ", so the data do not establish a link" if lower < 1 < upper else ""
    return f"{sentence} (95% interval {lower:.3g} to {upper:.3g}){doubt}."


def _shares_failing(result: Result, model: Model, paths: Paths) -> str:
    """By a time at which many are still followed."""
    entries, ends = times_at_risk(model, paths)
    span, count = np.quantile(ends, 0.75) - entries.min(), result.grouping.count
    step = 10.0 ** (np.floor(np.log10(span or 1.0)) - 1)
    time = np.round((entries.min() + span) / step) * step
    rng, times, noun = np.random.default_rng(0), np.array([time]), result.grouping.noun
    totals = group_survival(rng, result, count, model, times, {}, with_errors=False)[0][:, 0]
    shares = [f"{share:.0%} of {noun} {g}" for g, share in enumerate(-np.expm1(-totals), 1)]
    whom = joined(shares) if count > 1 else f"{-np.expm1(-totals[0]):.0%} of all"

    def named(time: float) -> str:
        return (
            paths.core.when(time) if paths.core.calendar else f"{paths.core.labels[0]} {time:.6g}"
        )

    when = (
        f"From {named(np.floor(entries.min() / step) * step)} to {named(time)}"
        if np.ptp(entries)
        else f"By {named(time)}"
    )
    if counts_from_entry(model, paths):
        when = f"Within {paths.core.duration(f'{time:g}')} of their first point"
    return f"{when}, if followed throughout, about {whom} would have it."


def events_in_words(result: Result) -> list[str]:
    if result.stats.sde is None or not result.stats.sde.core.event:
        return []
    model, paths = model_and_paths(result.stats)
    counts = f"The event was seen in {follow_up_of(paths)[1].sum():,} of the subjects."
    if problem := competing_problem(paths):
        counts = spell(counts, " ", problem)
    elif model.process.has_code:
        counts += f" {_shares_failing(result, model, paths)}"
    return [counts, _hazard_ratio(result, model, paths)]
