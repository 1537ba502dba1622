"""Standardised residuals, by whichever method reduced the paths."""

import numpy as np
from jaxtyping import Float

from ..filtering import kalman
from ..filtering.euler import euler_residuals
from ..filtering.kalman_likelihood import offsets_from_first
from ..filtering.model_likelihood import likelihood_of
from ..mixture.linalg import Array
from ..paths.coordinates import Stacked, stacked
from ..paths.paths import Paths, beginnings, first_times_of
from ..sde.equation import Equation
from ..sde.model import Individuals, Model
from ..sde.regressors import shifts_of, with_shifts, without_offsets
from ..sde.splines import Courses
from ..sde.terms import SHIFTS


def residuals(
    model: Model, paths: Paths, theta: Float[Array, "n d"]
) -> tuple[Stacked, Float[Array, " steps"], Float[Array, " steps"]]:
    """The scalar series; a residual for each of their steps; and the steps' coarseness."""
    series = stacked(without_offsets(model, paths))
    equation, method = model.equation, model.observation.method
    if method == "filter":
        z = _from_sigma_points(model, paths, theta)
        return series, z, np.zeros_like(z)
    shifts = {name: each[series.owners] for name, each in shifts_of(model, paths).items()}
    own = with_shifts(model, model.expand(theta[series.owners], series.owners), shifts)
    if equation.each:
        by_coordinate, rows = equation.by_coordinate(own.effects), np.arange(len(series.owners))
        own = own._replace(effects=by_coordinate[rows, series.columns])
    if method == "euler":
        return series, *euler_residuals(equation.scalar, series.paths, own)
    values, noise = equation.inward(np.concatenate(series.paths.values)), model.estimates.noise
    if equation.courses:
        values = values - _courses(equation.courses, model, paths, series, own.effects)
        own = own._replace(sigma=own.sigma * equation.courses.wandering[series.columns])
        noise = np.broadcast_to(noise, equation.noises)[series.columns]
    z = _from_kalman(equation.scalar, series.paths, values, own, noise * own.noise)
    return series, z, np.zeros_like(z)


def _courses(
    courses: Courses, model: Model, paths: Paths, series: Stacked, effects: Array
) -> Float[Array, " N"]:
    lengths = series.paths.lengths
    zeros = model.clock_zeros(first_times_of(paths))[series.owners]
    times = np.concatenate(series.paths.times) - zeros.repeat(lengths)
    each = courses.at(times, effects.repeat(lengths, 0))
    return each[np.arange(len(times)), series.columns.repeat(lengths)]


def _from_kalman(
    equation: Equation, paths: Paths, values: Array, own: Individuals, noise: Array
) -> Array:
    """Given each first point. With the effects known, the values are the only column."""
    firsts, variance = values[beginnings(paths)], np.reshape(noise**2, (1, -1))
    alpha, rate = equation.coefficients(own.effects, own.sigma)
    dynamics = kalman.Dynamics((alpha - rate * firsts)[None, None], rate, own.sigma**2, variance)
    origin = kalman.State.at_origin(np.zeros((1, 1, 1)), variance)
    offsets = offsets_from_first(paths, values, firsts, with_first=False)
    return kalman.whiten(offsets, dynamics, origin)[0]


def _on_own_clocks(model: Model) -> Model:
    """For values without their offsets, from each path's own first time."""
    terms = tuple(term for term in model.observation.terms if term.action == SHIFTS)
    model = model.estimated(coefficients=model.estimates.coefficients[: len(terms)])
    return model.observed(origin=None, terms=terms)


def _from_sigma_points(model: Model, paths: Paths, theta: Array) -> Array:
    likelihood = likelihood_of(_on_own_clocks(model), without_offsets(model, paths))
    found = likelihood.innovations(likelihood.parameters_at(theta[:, None]))[:, 0]
    each = [
        z[np.flatnonzero(~np.isnan(column))[1:] - 1]
        for own, x in zip(found, paths.values, strict=True)
        for z, column in zip(own.T, x.reshape(len(x), -1).T, strict=True)
    ]
    return np.nan_to_num(np.concatenate(each))
