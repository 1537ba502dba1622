"""`family=` and `limits=`: how a model's values are measured, and whether paths suit that."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from ..base import arguments
from ..base.limits import NO_LIMITS, Limits, checked_limits, limits_of_marker
from ..base.notes import option, refusal
from ..data.batches import Batch, make_batch, plan_batches
from ..data.coordinates import stacked
from ..data.paths import Paths, by_subject, end_to_end, last_values_of, place_of, with_limits
from ..data.reading.sizes import SIZES
from ..data.subsets import take
from ..mixture.linalg import Array
from . import sdes
from .dosing import is_driven
from .families.family import Family
from .families.named import family_named
from .families.tilted_moments import Interval
from .model import Model
from .outcomes.measured import Measured
from .processes.process import Process
from .records import study_of
from .regressors import offsets_of, without_offsets
from .scales import Scale, by_marker

_SPIKE = 5.0  # In usual steps: how far from its neighbours a value misleads a first guess.


def _family(given: Any, own: Family) -> Family:
    if given is None or given == own.name:
        return own
    return given if isinstance(given, Family) else family_named(given)()


def with_family(
    model: Model,
    family: Any,
    limits: Any,
    data_limits: Limits | None = None,
    markers: Sequence[str] = ("value",),
) -> Model:
    """An estimated model keeps what is left out. `data_limits` are the limits that paths bring."""
    before, markers = model.limits, model.process.coordinates or markers
    is_mapping = isinstance(family, Mapping)
    given = (
        arguments.for_markers("family", family, markers) if is_mapping else [family] * len(markers)
    )
    families = list(map(_family, given, model.families))
    is_estimated = bool(model.reference) or any(row.is_estimated for row in model.parameters)
    for new, own in zip(families, model.families, strict=True):
        is_linked = new.on_scale(model.process.logarithmic).has_link or own.has_link
        if new != own and is_linked and is_estimated:
            raise refusal(
                f"This SDE was estimated under the {own.name} family, on another scale. Leave out ",
                option("family"),
                ", or make a new SDE.",
            )
    are_own = len(markers) > 1 and is_mapping
    if families != model.families or (are_own and not is_estimated):
        model = model.with_families(families, are_own or model.has_own_families)
    if isinstance(limits, Mapping):  # The other markers keep theirs.
        kept = (limits_of_marker(data_limits or before, c) for c in range(len(markers)))
        limits = dict(zip(markers, kept, strict=True)) | dict(limits)
    limits = checked_limits(limits, markers)
    if limits is None and data_limits and (before or is_estimated):  # Their own marks still hold.
        limits = before or NO_LIMITS
    elif limits is None:
        limits = data_limits or before
    elif limits == NO_LIMITS and not data_limits:
        limits = None
    model = model.with_limits(limits)
    if model.has_family:
        others = [each.name for each in model.families if each.has_link or not each.is_gaussian]
        require_linear(model, f"The {others[0]} family needs" if others else "Censored values need")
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


def for_values(
    model: Model, counted: Callable[[int | None], tuple[Array, Array]], paths: Paths
) -> Model:
    """With what its families must know of the values.

    `counted` gives the distinct ones of a marker, or of all, and how often each occurs.
    """
    families = []
    for c, scale in enumerate(model.scales):
        values, counts = counted(
            c if model.has_own_families or scale.family.has_own_range else None
        )
        if model.reference is None:
            require_variety(values, paths)
        families.append(scale.family.within(scale.value_range).for_values(values, counts))
    if families == model.families:
        return model
    return model.with_families(families, model.has_own_families)


def require_suitable_sizes(model: Model, paths: Paths) -> None:
    """That the paths have what sizes a family needs, and that none go unused."""
    used = {family.sized_by for family in model.families}
    if "trials" in used and paths.trials is None:
        problem = "The binomial family needs each point's number of trials. Give paths read with "
        raise refusal(problem, option("trials"), ".")
    for word, family in zip(SIZES, ("poisson", "binomial"), strict=True):
        if getattr(paths, word) is None:
            continue
        if word not in used:
            raise refusal(
                f"These paths have {word}, for which the {model.families[0].name} family has no "
                "place. Pass ",
                option("family", family),
                " or its like, or read them without ",
                option(word),
                ".",
            )
        is_sized = [family.sized_by == word for family in model.families]
        is_gap = np.isnan(np.concatenate(getattr(paths, word)))
        if (is_gap := is_gap & ~np.isnan(end_to_end(paths)[:, is_sized]).all(1)).any():
            problem = f"The count of {place_of(paths, int(is_gap.argmax()))} has no {word}. Fill "
            raise refusal(problem, "that in, and read it with ", option(word), ".")
        if not model.start.is_modelled:
            raise ValueError(
                f"With {word}, a first value cannot be taken as given. Let the start differ "
                "between subjects, and do not ignore levels."
            )


def sizes_of(model: Model, paths: Paths) -> Float[Array, "N m"]:
    return np.transpose([outcome.sizes(paths) for outcome in model.measured])


def per_unit(model: Model, paths: Paths) -> Paths:
    """Rates and proportions in the place of counts, and NaN where there was no exposure."""
    if ((sizes := sizes_of(model, paths)) == 1).all():
        return paths
    rates = end_to_end(paths) / np.where(sizes > 0, sizes, np.nan)
    return replace(paths, values=by_subject(paths, rates), core=paths.core._replace(limits=None))


def _require_possible(measured: Measured, paths: Paths) -> None:
    """That the family can have these values."""
    family, values = measured.family, end_to_end(paths)[:, measured.marker]
    if (fault := family.fault(values, measured.sizes(paths))) is None or not fault.where.any():
        return
    point = int(fault.where.argmax())
    if values[point] in (measured.limits or ()):
        problem = f"The limit {values[point]:g} is impossible under the {family.name}"
        raise refusal(problem, f" family: {fault.cause}. Give other ", option("limits"), ".")
    others = f" {more:,} more cannot be either." if (more := fault.where.sum() - 1) else ""
    column = f" in {paths.coordinates[measured.marker]!r}" if paths.coordinates else ""
    raise refusal(
        f"The value {values[point]:.10g}{column} of {place_of(paths, point)} is impossible under "
        f"the {family.name} family: {fault.cause}.{others} Correct it, name it in ",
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
    states = by_marker(Scale.state_for, model.scales, end_to_end(paths), sizes_of(model, paths))
    states = model.process.inward(states) - offsets_of(model, paths)
    if any(have_strays := [family.expects_strays for family in model.families]):
        states[:, have_strays] = without_spikes(states[:, have_strays], paths.lengths)
    return replace(paths, values=by_subject(paths, model.process.outward(states)))


def intervals_of(model: Model, paths: Paths) -> Interval:
    """What is known of each value (N, m), on the family's scale."""
    study, logarithmic = study_of(model.unadjusted(), paths), model.process.logarithmic
    tables = ((outcome, outcome.rows(study)) for outcome in model.measured)
    each = [outcome.interval(rows.values, rows.sides, logarithmic) for outcome, rows in tables]
    return Interval(*np.stack(each, -1))


def check_values(model: Model, paths: Paths) -> None:
    """That they are positive, if the SDE needs that. Noise that adds can take one below 0."""
    process, paths = model.process, with_limits(paths, model.limits)
    for measured in model.measured:
        if measured.family.has_link:
            _require_possible(measured, paths)
    if process.positive and (model.method != "filter" or process.logarithmic):
        series, _, columns = stacked(paths)
        if any(is_linked := [family.has_link for family in model.families]):
            series = take(series, np.flatnonzero(~np.take(is_linked, columns)))
        for part in plan_batches(series) if len(series) else ():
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
    if model.is_noisy or model.has_family or is_hidden or model.random_terms:
        return None
    lasts = last_values_of(without_offsets(model, paths)).reshape(len(paths), -1)
    return None if np.isnan(lasts).any() else lasts
