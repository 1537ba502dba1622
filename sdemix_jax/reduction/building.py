"""The `Likelihood` of a model and its paths."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..mixture.evidence import Evidence
from ..mixture.linalg import Array
from ..paths.coordinates import coordinate, stacked
from ..paths.paths import Paths
from ..sde.equation import Equation
from ..sde.model import Model
from .euler import Reducer, euler_sums
from .filtered import FilterLikelihood
from .gaussian_filter import Kind, Series
from .kalman import Packed
from .linear import LinearLikelihood
from .separate import SeparateLikelihood
from .slices import LOG_TAU, Layout, Likelihood
from .summed import EulerLikelihood


def _observed(equation: Equation, paths: Paths) -> Array:
    """(N, m), on the scale of the start."""
    return equation.inward(np.concatenate(paths.values).reshape(paths.lengths.sum(), -1))


def first_moments(model: Model, paths: Paths) -> Array:
    """Of each coordinate's first known values: (2,), or (m, 2)."""
    if model.estimates.firsts is not None:
        return model.estimates.firsts
    series, _, columns = stacked(paths)
    firsts, rows = model.equation.inward(np.array([x[0] for x in series.values])), []
    for c, whole in enumerate(np.nanvar(_observed(model.equation, paths), 0)):
        own = firsts[columns == c]
        if model.observation.stationary:
            rows.append([own.mean(), whole])
        else:
            rows.append(
                [own.mean(), own.var() if model.random_start or len(own) >= 10 else -whole - 1e-300]
            )
    return np.array(rows if paths.coordinates else rows[0])


def _common(model: Model, paths: Paths, straight: Iterable[int]) -> dict[str, Any]:
    """`straight` lists such effects. Values that are still open are 0 in `known`."""
    equation, estimates = model.equation, model.estimates
    states = len(equation.starts)
    layout = Layout(len(equation.effects), states, states if equation.joint else 1)
    known = np.zeros((len(paths), layout.size))
    known[:, : layout.effects] = [estimates.shared.get(name) or 0.0 for name in equation.effects]
    if estimates.values.get("sigma") is not None:
        known[:, layout.log_sigma] = np.log(estimates.values["sigma"])
    if estimates.values.get("gamma") is not None:
        known[:, layout.gamma] = estimates.values["gamma"]
    known[:, layout.noise] = estimates.noise
    names = (*equation.effects, "log_sigma", *equation.starts)
    return {
        "known": known,
        "firsts": first_moments(model, paths),
        "layout": layout,
        "random": tuple(map(names.index, model.names)),
        "straight": (*straight, *range(layout.size)[layout.start]),
        "random_start": model.random_start,
    }


def _constants(model: Model, paths: Paths, values: Array) -> dict[str, Array]:
    begins, counted = np.cumsum(paths.lengths) - paths.lengths, ~np.isnan(values)
    later = counted.copy()
    later[begins] = False
    terms = np.where(
        counted if model.models_start else later,
        0.5 * LOG_TAU + (values if model.equation.logarithmic else 0),
        0.0,
    )
    return {
        "constant": -np.add.reduceat(terms.sum(1), begins),
        "counts": np.add.reduceat(later.sum(1), begins),
    }


def _linear(model: Model, paths: Paths) -> LinearLikelihood:
    linear, values = model.equation.transition, _observed(model.equation, paths)
    common = _common(
        model, paths, (j for j in range(len(model.equation.effects)) if j != linear.rate)
    )
    return LinearLikelihood(
        **common,
        **_constants(model, paths, values),
        paths=Packed.of(paths.times, [linear.inward(x) for x in paths.values], common["firsts"][0]),
        linear=linear,
        longest=int(paths.lengths.max()),
        stationary=model.observation.stationary,
    )


def filter_likelihood(model: Model, paths: Paths) -> FilterLikelihood:
    equation, values, times = (
        model.equation,
        _observed(model.equation, paths),
        np.concatenate(paths.times),
    )
    common = _common(model, paths, [])
    sizes = np.nan_to_num(np.abs(values - common["firsts"][..., 0])).mean(0)
    sizes = (
        sizes + np.sqrt(np.abs(common["firsts"][..., 1])) + 1e-4 * np.abs(common["firsts"][..., 0])
    )
    likelihood = FilterLikelihood(
        **common,
        **_constants(model, paths, values),
        series=Series(times, values, 0.0, 1e-5 * np.where(sizes > 0, sizes, 1.0)),
        begins=np.cumsum(paths.lengths) - paths.lengths,
        lengths=paths.lengths,
        kind=Kind(equation.form, equation.positive, equation.logarithmic, model.random_start),
        may_revert=equation.may_revert,
        longest=int(paths.lengths.max()),
        most_substeps=1,
    )
    return likelihood.with_substep(model.estimates.substep or (np.ptp(times) or 1.0) / 200)


def euler_likelihood(
    model: Model, paths: Paths, left: Array, evidence: Evidence, log_variance: Array, steps: Array
) -> EulerLikelihood:
    starts = model.equation.inward(np.array([x[0] for x in paths.values]))
    return EulerLikelihood(
        **_common(model, paths, range(len(model.equation.effects))),
        jacobian=-np.nan_to_num(starts) if model.equation.logarithmic else np.zeros(len(paths)),
        evidence=evidence,
        left=left,
        log_variance=log_variance,
        counts=steps,
        starts=starts,
    )


def _summed(model: Model, paths: Paths, reduce: Reducer | None) -> EulerLikelihood:
    if reduce is None:
        # A coordinate that a subject lacks gets one point, which says nothing.
        kept = [
            ~np.isnan(x) if not np.isnan(x).all() else np.arange(len(x)) == 0 for x in paths.values
        ]
        times, values = (
            tuple(np.nan_to_num(a[k], nan=1.0) for a, k in zip(arrays, kept, strict=True))
            for arrays in (paths.times, paths.values)
        )
        reduce = partial(
            euler_sums, model.equation, Paths(times, values, paths.subjects, core=paths.core)
        )
    sums = reduce(np.zeros(len(paths)) + model.estimates.values.get("gamma", 0.0), True)
    return euler_likelihood(model, paths, *sums.residual(), sums.log_variance, sums.steps)


def one_coordinate(model: Model, firsts: Array) -> Model:
    """Its known values do not matter: they come with each point."""
    equation = model.equation.scalar
    random = (*equation.effects, "start") if model.random_start else None
    return (
        replace(model, equation=equation)
        .observed(random=random)
        .estimated(shared={}, firsts=firsts)
    )


def likelihood_of(model: Model, paths: Paths, reduce: Reducer | None = None) -> Likelihood:
    """`reduce` gives the Euler sums of paths that are not in memory."""
    if model.equation.each:
        moments = first_moments(model, paths)
        parts = tuple(
            likelihood_of(one_coordinate(model, own), coordinate(paths, c))
            for c, own in enumerate(moments)
        )
        effects = [
            j for j in range(len(model.equation.effects)) if j // len(parts) in parts[0].straight
        ]
        return SeparateLikelihood(
            **_common(model.estimated(firsts=moments), paths, effects), parts=parts
        )
    if model.observation.method == "euler":
        return _summed(model, paths, reduce)
    return (
        _linear(model, paths)
        if model.observation.method == "exact"
        else filter_likelihood(model, paths)
    )


def points_of(likelihood: Likelihood, theta: Array) -> Array:
    """(n, G, P), from θ (n, G, d)."""
    points = likelihood.known[:, None].repeat(theta.shape[1], 1)
    points[..., list(likelihood.random)] = theta
    return points
