"""`likelihood_of`: a model and its paths, as the `Likelihood` that the model's method needs."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from jaxtyping import Float

from ..mixture.gaussian_factors import Evidence
from ..mixture.linalg import Array
from ..paths.coordinates import coordinate
from ..paths.paths import Paths, beginnings, end_to_end, first_times_of, first_values_of
from ..paths.subsets import with_points
from ..sde.first_values import first_moments_of
from ..sde.measurement import intervals_of, rough_states
from ..sde.model import Model
from ..sde.origins import from_origin
from ..sde.regressors import Regressors, offsets_of
from ..sde.tilted_moments import Cavity, Interval
from .curve_likelihood import CurveLikelihood, curve_observations
from .euler import Reducer, euler_sums
from .euler_likelihood import EulerLikelihood
from .family_likelihood import FamilyLikelihood, markers_end_to_end
from .follow_up import timeline_of
from .independent_coordinates import IndependentCoordinates
from .kalman_likelihood import KalmanLikelihood, baselines, offsets_from_first
from .likelihood import LOG_TAU, Layout, Likelihood, log_sigma
from .pseudo_observations import Pseudo, matching
from .ragged import Ragged
from .sigma_point_likelihood import SigmaPointLikelihood
from .sigma_points import Kind, Series

_UNSEEN = 1e4  # The first variance of a missing value's pseudo-observation, against the noise's.


def likelihood_of(model: Model, paths: Paths, reduce: Reducer | None = None) -> Likelihood:
    """Open values are 0 in it. `reduce` gives the Euler sums, if the paths lie elsewhere."""
    if model.has_family or model.hazard:
        return _family(model, paths)
    regressors = Regressors.of(model, paths)
    if model.equation.curve:
        return _curve(model, paths, regressors)
    if model.observation.origin is not None or model.observation.terms:
        model = model.estimated(first_moments=first_moments_of(model, paths))
    if (longer := from_origin(model, paths)) is not paths:
        regressors = regressors.with_gaps(beginnings(paths)[longer.lengths > paths.lengths])
    return _of_equation(model, longer, regressors, reduce)


def _of_equation(
    model: Model, paths: Paths, regressors: Regressors, reduce: Reducer | None = None
) -> Likelihood:
    if model.equation.each:
        return _by_coordinate(model, paths, regressors)
    if model.observation.method == "euler":
        reduce = reduce or partial(euler_sums, model.equation, _without_gaps(paths))
        sums = reduce(np.zeros(len(paths)) + model.estimates.values.get("gamma", 0.0), True)
        rest = *sums.residual(), sums.log_variance, sums.steps
        return euler_likelihood(model, paths, regressors, *rest)
    filtered = _kalman if model.observation.method == "exact" else _sigma_points
    return filtered(model, paths, regressors)


def _common(
    model: Model, paths: Paths, regressors: Regressors, linear_effects: Iterable[int]
) -> dict[str, Any]:
    equation, estimates, free = model.equation, model.estimates, model.family.free()
    coefficients = len(regressors.shifts) - 1, regressors.columns.shape[-1]
    sizes = len(equation.effects), len(equation.starts), equation.noises, len(free)
    of_hazard = model.hazard.free() if model.hazard else ()
    multiplying = model.observation.hazard_terms * estimates.regressing
    layout = Layout(*sizes, *coefficients, len(of_hazard), multiplying)
    known = np.zeros((len(paths), layout.size))
    known[:, : layout.effects] = [estimates.shared.get(name) or 0.0 for name in equation.effects]
    if (sigma := estimates.values.get("sigma")) is not None:
        known[:, layout.log_sigma] = log_sigma(sigma)
    if (gamma := estimates.values.get("gamma")) is not None:
        known[:, layout.gamma] = gamma
    if estimates.noise is not None:
        known[:, layout.noise] = estimates.noise
    known[:, layout.family], known[:, layout.hazard] = free, of_hazard
    places = dict(zip(equation.starts, range(layout.size)[layout.start], strict=True))
    places |= {"log_sigma": layout.log_sigma, "log_noise": layout.log_noise}
    places |= {name: j for j, name in enumerate(equation.effects)}
    shifts = np.zeros((len(paths), 1 + layout.shifting, layout.size))
    for k, each in enumerate(regressors.shifts):
        for name, shift in each.items():
            shifts[:, k, places[name]] = shift
    columns = () if model.observation.method == "filter" else range(layout.size)[layout.columns]
    return {
        "known": known,
        "shifts": shifts if regressors.shifts[0] else None,
        "first_moments": first_moments_of(model, paths),
        "layout": layout,
        "random": tuple(places[name] for name in model.names),
        "linear": (*linear_effects, *columns, *range(layout.size)[layout.start]),
        "random_start": model.random_start,
    }


def _counts(
    model: Model, paths: Paths, values: Float[Array, "N m"], counted: Array = None
) -> dict[str, Array]:
    """`counted` marks the values that have a density, if the model's start does not tell."""
    seen = ~np.isnan(values)
    later = seen.copy()
    later[beginnings(paths)] = False
    log_heights = -0.5 * LOG_TAU - (values if model.equation.logarithmic else 0)
    if counted is None:
        counted = seen if model.models_start else later
    terms = np.where(counted, log_heights, 0.0)
    return {
        "log_constant": np.add.reduceat(terms.sum(1), beginnings(paths)),
        "steps": np.add.reduceat(later.sum(1), beginnings(paths)),
    }


def _kalman(model: Model, paths: Paths, regressors: Regressors) -> KalmanLikelihood:
    transition, values = model.equation.transition, model.equation.inward(end_to_end(paths))
    effects = [j for j in range(len(model.equation.effects)) if j != transition.rate]
    states, columns = (values - regressors.offsets)[:, 0], regressors.columns[:, 0]
    common, first_values = _common(model, paths, regressors, effects), states[beginnings(paths)]
    baseline = baselines(first_values, common["first_moments"])
    return KalmanLikelihood(
        **common,
        **_counts(model, paths, values),
        paths=offsets_from_first(paths, states, baseline, model.models_start, columns.T),
        first_values=first_values,
        first_columns=columns[beginnings(paths)] * ~np.isnan(first_values[:, None]),
        transition=transition,
        longest=int(paths.lengths.max()) - (not model.models_start),
        stationary=model.observation.stationary,
    )


def _curve(model: Model, paths: Paths, regressors: Regressors) -> CurveLikelihood:
    courses, values = model.equation.courses, model.equation.inward(end_to_end(paths))
    assert courses is not None
    common = _common(model, paths, regressors, range(len(model.equation.effects)))
    zeros, moments = model.clock_zeros(first_times_of(paths)), common["first_moments"]
    markers, last_courses, unseen = curve_observations(
        courses,
        paths,
        zeros,
        values - regressors.offsets,
        regressors.columns,
        moments.reshape(-1, 2),
    )
    counted = np.transpose([marker.points[1] > 0 for marker in markers])
    return CurveLikelihood(
        **common,
        **_counts(model, paths, values, counted),
        markers=markers,
        last_courses=last_courses,
        unseen=unseen,
        wandering=courses.wandering,
        levels=courses.basis.levels,
        longest=int(paths.lengths.max()),
    )


def _family(model: Model, paths: Paths) -> FamilyLikelihood:
    model = model.estimated(first_moments=first_moments_of(model, paths))
    (seen, pseudo), m = first_pseudo_observations(model, paths), len(model.equation.starts)
    steps, variances = _counts(model, paths, end_to_end(paths))["steps"], pseudo.values.var(0)
    of_nodes = None
    if model.hazard:  # To the values, a node is a missing one.
        timeline = timeline_of(model, model.hazard, paths)
        paths, is_node = timeline.paths, timeline.is_node[:, None]
        lower, upper, guess, doubt = np.take([*seen, *pseudo], timeline.sources, 1)
        seen = Interval(np.where(is_node, -np.inf, lower), np.where(is_node, np.inf, upper))
        pseudo = Pseudo(guess, np.where(is_node, _UNSEEN, doubt))
        of_nodes = timeline.rows[..., None] * np.eye(m)[0]  # They are the first marker's.
    regressors = Regressors.of(model, paths)
    equation, lengths, begins = model.equation, paths.lengths, beginnings(paths)
    copies = len(equation.coordinates) if equation.each else 1
    rate = equation.transition.rate
    effects = [j for j in range(len(equation.effects)) if j // copies != rate]
    common = _common(model, paths, regressors, effects)
    times, firsts = np.concatenate(paths.times), first_times_of(paths)
    begun = model.start_times(firsts) if model.has_clock else firsts
    gaps, is_first = np.diff(times, prepend=0.0), np.zeros(len(times))
    gaps[begins], is_first[begins] = firsts - begun, 1.0
    courses, wandering = np.zeros((len(times), m, 0)), np.ones(m)
    if equation.courses:
        courses = equation.courses.columns(times - model.clock_zeros(firsts).repeat(lengths))
        courses = courses if model.models_start else courses - courses[begins].repeat(lengths, 0)
        wandering = equation.courses.wandering
    elapsed = times - begun.repeat(lengths)
    columns = *seen, elapsed[:, None], gaps[:, None], np.arange(m), is_first[:, None], *pseudo
    courses = np.moveaxis(np.concatenate([courses, regressors.columns], -1), -1, 0)
    rows = np.array([*np.broadcast_arrays(*columns), regressors.offsets, *courses])
    order = markers_end_to_end(lengths, m)

    def ragged(rows: Float[Array, "rows N m"]) -> Ragged:
        flat = rows.reshape(len(rows), -1)
        return Ragged(flat.take(order, 1) if m > 1 else flat, begins * m, lengths * m)

    has_density = (seen.lower == seen.upper) & model.takes_logarithms
    has_density[begins] &= model.models_start
    return FamilyLikelihood(
        **common,
        steps=steps,
        points=ragged(rows),
        log_jacobian=-np.add.reduceat(np.where(has_density, seen.lower, 0.0).sum(1), begins),
        wandering=wandering,
        least_noise=1e-12 * (np.abs(common["first_moments"][..., 1]) + variances) + 1e-100,
        family=model.family,
        transition=equation.transition,
        copies=copies,
        stationary=model.observation.stationary,
        given_first=not model.models_start,
        hazard=model.hazard,
        follow_up=None if of_nodes is None else ragged(of_nodes),
    )


def first_pseudo_observations(model: Model, paths: Paths) -> tuple[Interval, Pseudo]:
    """Of shape (N, m), with variances as multiples of the noise's; and the values' intervals."""
    seen, family = intervals_of(model, paths), model.family
    states = model.equation.inward(end_to_end(rough_states(model, paths)))
    missing = np.isnan(states)
    states = np.where(missing, first_moments_of(model, paths)[..., 0], states)
    states = states + offsets_of(model, paths)
    if not family.is_discrete:
        return seen, Pseudo(states, np.where(missing, _UNSEEN, 1.0))
    cavity = Cavity(states.ravel(), np.full(states.size, 2.0))
    cavity = cavity._replace(curvature=1 / (2 + np.exp(-np.maximum(cavity.mean, 0))))
    found = family.at(family.free()).marginal(Interval(*map(np.ravel, seen)), cavity, 1.0)
    return seen, Pseudo(*(a.reshape(states.shape) for a in matching(cavity, found, 1.0)))


def _sigma_points(model: Model, paths: Paths, regressors: Regressors) -> SigmaPointLikelihood:
    equation, common = model.equation, _common(model, paths, regressors, [])
    times, values = np.concatenate(paths.times), equation.inward(end_to_end(paths))
    mean, variance = common["first_moments"].T
    sizes = np.nan_to_num(np.abs(values - mean)).mean(0)
    sizes = sizes + np.sqrt(np.abs(variance)) + 1e-4 * np.abs(mean)
    likelihood = SigmaPointLikelihood(
        **common,
        **_counts(model, paths, values),
        series=Series(
            times, values - regressors.offsets, 0.0, 1e-5 * np.where(sizes > 0, sizes, 1.0)
        ),
        regressors=regressors.columns,
        begins=beginnings(paths),
        lengths=paths.lengths,
        kind=Kind(equation.form, equation.positive, equation.logarithmic, model.random_start),
        may_revert=equation.may_revert,
        longest=int(paths.lengths.max()),
        most_substeps=1,
        late=model.observation.origin is not None and bool(np.isnan(first_values_of(paths)).any()),
    )
    return likelihood.with_substep(model.estimates.substep or (np.ptp(times) or 1.0) / 200)


def euler_likelihood(
    model: Model,
    paths: Paths,
    regressors: Regressors,
    unexplained: Array,
    evidence: Evidence,
    log_variance: Array,
    steps: Array,
) -> EulerLikelihood:
    firsts = model.equation.inward(first_values_of(paths))
    return EulerLikelihood(
        **_common(model, paths, regressors, range(len(model.equation.effects))),
        steps=steps,
        evidence=evidence,
        unexplained=unexplained,
        log_variance=log_variance,
        first_values=firsts,
        log_jacobian=-np.nan_to_num(firsts) if model.equation.logarithmic else np.zeros(len(paths)),
    )


def _without_gaps(paths: Paths) -> Paths:
    """A coordinate that a subject lacks altogether keeps one point, which says nothing."""
    kept = [np.flatnonzero(~np.isnan(x)) if not np.isnan(x).all() else [0] for x in paths.values]
    part = with_points(paths, kept)
    return replace(part, values=tuple(np.nan_to_num(x, nan=1.0) for x in part.values))


def _by_coordinate(model: Model, paths: Paths, regressors: Regressors) -> IndependentCoordinates:
    equation, moments = model.equation.scalar, first_moments_of(model, paths)
    # The parts' known values do not matter, since the whole hands them their parameters.
    random = (*equation.effects, "start") if model.random_start else None
    alone = replace(model, equation=equation).observed(random=random)
    parts = tuple(
        _of_equation(
            alone.estimated(shared={}, first_moments=own),
            coordinate(paths, c),
            regressors.coordinate(c),
        )
        for c, own in enumerate(moments)
    )
    effects = [j for j in range(len(model.equation.effects)) if j // len(parts) in parts[0].linear]
    common = _common(model.estimated(first_moments=moments), paths, regressors, effects)
    return IndependentCoordinates(**common, steps=sum(part.steps for part in parts), parts=parts)
