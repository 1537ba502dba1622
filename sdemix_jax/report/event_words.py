"""What a joint fit says of the event, in sentences."""

from collections.abc import Iterator

import numpy as np

from ..base.notes import spell
from ..base.wording import joined
from ..data.paths import Paths
from ..estimate.statistics import model_and_paths
from ..model.joint_model import required_event
from ..model.model import Model
from ..results.shared_tables import shared_table
from ..results.stored_result import Result
from ..results.survival import competing_problem, counts_from_entry, group_survival, times_at_risk


def _step(model: Model, paths: Paths, c: int) -> tuple[float, str]:
    """A rise in that marker's η that reads well, and its words."""
    true = f"true {paths.core.markers[c]!r}"
    linked = model.families[c].doubling_in_words(paths.core.categories)
    if linked or model.scales[c].takes_logarithms:
        whose = f" of {paths.coordinates[c]!r}" if linked and paths.coordinates else ""
        return np.log(2), f"Each doubling of the {linked or true}{whose}"
    step = 10.0 ** np.floor(np.log10(required_event(model).associations[c].scale))
    return step, f"Each rise of {step:g} in the {true}"


def _hazard_ratios(result: Result, model: Model, paths: Paths) -> Iterator[str]:
    table = shared_table(result, model, 0.95).dropna()
    for event in model.events:
        whose = f" for {event.label}" * (len(model.events) > 1)
        for c, name in enumerate(event.association_names):
            if not (model.parameters[name].is_estimated or model.value(name)):
                continue
            (step, rise), interval = _step(model, paths, c), ""
            if name.word in table.index:
                low, high = np.exp(step * table.loc[name.word, ["lower", "upper"]].to_numpy(float))
                doubt = ", so the data do not establish a link" if low < 1 < high else ""
                interval = f" (95% interval {low:.3g} to {high:.3g}){doubt}"
            ratio = np.exp(step * model.value(name))
            yield f"{rise} goes with a hazard ratio{whose} of {ratio:.3g}{interval}."


def _shares_failing(result: Result, model: Model, paths: Paths) -> str:
    """By a time at which many are still followed."""
    entries, ends = times_at_risk(model, paths)
    span, count = np.quantile(ends, 0.75) - entries.min(), result.grouping.count
    step = 10.0 ** (np.floor(np.log10(span or 1.0)) - 1)
    time = np.round((entries.min() + span) / step) * step
    rng, times, noun = np.random.default_rng(0), np.array([time]), result.grouping.noun
    totals = group_survival(rng, result, count, model, times, {}, with_errors=False)[0]

    def whom(place: int) -> str:
        chances = -np.expm1(-totals[:, 1 + place, 0])
        shares = [f"{share:.0%} of {noun} {g}" for g, share in enumerate(chances, 1)]
        return joined(shares) if count > 1 else f"{chances[0]:.0%} of all"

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
    others = "".join(f", and {whom(e.place)} would end by {e.label}" for e in model.events[1:])
    return f"{when}, if followed throughout, about {whom(0)} would have it{others}."


def events_in_words(result: Result) -> list[str]:
    if result.stats.sde is None or not result.stats.sde.core.event:
        return []
    model, paths = model_and_paths(result.stats)
    first, *others = (f"{event.happened(paths).sum():,}" for event in model.events)
    each = zip(model.events[1:], others, strict=True)
    competing = "".join(f", and {event.label}, which competes with it, in {n}" for event, n in each)
    counts = f"The event was seen in {first} of the subjects{competing}."
    if problem := competing_problem(paths):
        counts = spell(counts, " ", problem)
    elif model.process.has_code:
        counts += f" {_shares_failing(result, model, paths)}"
    return [counts, *_hazard_ratios(result, model, paths)]
