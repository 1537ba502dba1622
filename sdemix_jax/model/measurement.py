"""`family=` and `limits=`: how a model's values are measured, and whether paths suit that."""

from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from ..base.limits import NO_LIMITS, Limits, checked_limits
from ..base.notes import option, refusal
from ..data.batches import Batch, make_batch, plan_batches
from ..data.coordinates import stacked
from ..data.paths import Paths, by_subject, end_to_end, last_values_of, place_of, with_limits
from ..mixture.linalg import Array
from . import sdes
from .dosing import is_driven
from .families.family import Family
from .families.named import family_named
from .families.tilted_moments import Interval
from .model import Model
from .processes.process import Process
from .records import study_of
from .regressors import offsets_of, without_offsets

_SPIKE = 5.0  # In usual steps: how far from its neighbours a value misleads a first guess.


def with_family(model: Model, family: Any, limits: Any, data_limits: Limits | None = None) -> Model:
    """An estimated model keeps what is left out. `data_limits` are the limits that paths bring."""
    own, before = model.family, model.limits
    if family is None or family == own.name:
        family = own
    elif not isinstance(family, Family):
        family = family_named(family)()
    is_estimated = bool(model.reference) or any(row.is_estimated for row in model.parameters)
    if family != own and (family.is_discrete or own.is_discrete) and is_estimated:
        raise refusal(
            f"This SDE was estimated under the {own.name} family, on another scale. Leave out ",
            option("family"),
            ", or make a new SDE.",
        )
    limits = checked_limits(limits)
    if limits is None and data_limits and (before or is_estimated):  # Their own marks still hold.
        limits = before or NO_LIMITS
    elif limits is None:
        limits = data_limits or before
    elif limits == NO_LIMITS and not data_limits:
        limits = None
    model = (model if family is own else model.with_family(family)).with_limits(limits)
    if model.has_family:
        what = "Censored values need" if family.is_gaussian else f"The {family.name} family needs"
        require_linear(model, what)
    return model


def require_linear(model: Model, what_needs: str, or_else: str = "") -> None:
    if not model.process.is_linear:
        able = ", ".join(sdes.names_where(lambda other: other.is_linear))
        name = model.process.name or "a user-written SDE"
        problem = f"{what_needs} a curve or a linear SDE, and {name} is neither."
        raise refusal(problem, f" Use one of {able}", or_else, ".")


def require_variety(distinct: Array, paths: Paths) -> None:
    if len(distinct) == 1:
        raise ValueError(
            f"Every value is {distinct[0]:g}, from {place_of(paths, 0)} on, so the paths are "
            "constant and there is nothing to model. Check the column of values and any limits."
        )


def for_values(model: Model, values: Array, counts: Array, paths: Paths) -> Model:
    """With what its family must know of all distinct values, and of how often each occurs."""
    if model.reference is None:
        require_variety(values, paths)
    family = model.family.for_values(values, counts)
    return model if family == model.family else model.with_family(family)


def require_possible(model: Model, paths: Paths) -> None:
    """That the family can have these values."""
    values = end_to_end(paths)
    if (fault := model.family.fault(values)) is None or not fault.where.any():
        return
    point, column = np.argwhere(fault.where)[0].tolist()
    if values[point, column] in (model.limits or ()):
        problem = f"The limit {values[point, column]:g} is impossible under the {model.family.name}"
        raise refusal(problem, f" family: {fault.cause}. Give other ", option("limits"), ".")
    others = f" {more:,} more cannot be either." if (more := fault.where.sum() - 1) else ""
    raise refusal(
        f"The value {values[point, column]:.10g} of {place_of(paths, point)} is impossible under "
        f"the {model.family.name} family: {fault.cause}.{others} Correct it, name it in ",
        option("missing"),
        " if it stands for a gap, or choose another ",
        option("family"),
        ".",
    )


def without_spikes(values: Float[Array, "N m"], lengths: Int[Array, " n"]) -> Float[Array, "N m"]:
    """Values far from the median of the five around them are replaced by it (Hampel 1974)."""
    ends, places = np.cumsum(lengths).repeat(lengths), np.arange(len(values))
    begins = ends - lengths.repeat(lengths)
    first = np.maximum(np.minimum(places - 2, ends - 5), begins)
    windows = np.sort(values[np.minimum(first + np.arange(5)[:, None], ends - 1)], 0)
    found = values.copy()
    for c, steps in enumerate(np.abs(np.diff(values, axis=0))[places[1:] > begins[1:]].T):
        if (steps > 0).any():
            far = np.abs(values[:, c] - windows[2, :, c]) > _SPIKE * np.median(steps[steps > 0])
            found[far, c] = windows[2, far, c]
    return found


def rough_states(model: Model, paths: Paths) -> Paths:
    """Paths of the state that would suit the values, for first guesses."""
    if not model.has_family:
        return without_offsets(model, paths)
    paths = with_limits(paths, model.limits)
    states = model.process.inward(model.state_for(end_to_end(paths))) - offsets_of(model, paths)
    if model.family.expects_strays:
        states = without_spikes(states, paths.lengths)
    return replace(paths, values=by_subject(paths, model.process.outward(states)))


def intervals_of(model: Model, paths: Paths) -> Interval:
    """What is known of each value (N, m), on the family's scale."""
    study, logarithmic = study_of(model.unadjusted(), paths), model.process.logarithmic
    each = [outcome.interval(outcome.rows(study), logarithmic) for outcome in model.measured]
    return Interval(*np.stack(each, -1))


def check_values(model: Model, paths: Paths) -> None:
    """That they are positive, if the SDE needs that. Noise that adds can take one below 0."""
    process, paths = model.process, with_limits(paths, model.limits)
    if model.family.is_discrete:
        require_possible(model, paths)
    elif process.positive and (model.method != "filter" or process.logarithmic):
        series = stacked(paths).paths
        for part in plan_batches(series):
            check_domain(process, series, make_batch(series, *part))


def check_domain(process: Process, paths: Paths, batch: Batch) -> None:
    if process.positive and batch.values.min() <= 0:
        j = int((batch.values <= 0).argmax())
        other = "use an SDE that allows it, such as ornstein_uhlenbeck"
        if process.is_curve or process.needs_doses:
            other = (
                "leave out the log" if process.is_curve else "read it with the limits of the assay"
            )
        raise ValueError(
            f"Subject {paths.subjects[batch.owner(j)]!r} has the value {batch.values[j]:g} at "
            f"{paths.core.when(batch.times[j])}, but {process.name or 'this SDE'} needs positive "
            f"values. Remove it if it stands for a missing value, or {other}."
        )


def seen_states(model: Model, paths: Paths) -> Float[Array, "n k"] | None:
    """Each subject's whole state at its last point, if the values show it exactly."""
    process = model.process
    is_hidden = is_driven(process, paths) or process.size > process.markers
    if model.is_noisy or model.has_family or is_hidden:
        return None
    lasts = last_values_of(without_offsets(model, paths)).reshape(len(paths), -1)
    return None if np.isnan(lasts).any() else lasts
