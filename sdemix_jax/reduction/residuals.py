"""Standardised residuals, by whichever method reduced the paths."""

from typing import Any

import numpy as np

from ..mixture.linalg import Array
from ..paths.coordinates import Stacked, stacked
from ..paths.paths import Paths
from ..sde.model import Model
from .building import likelihood_of, points_of
from .euler import euler_residuals
from .kalman import Dynamics, Packed, standard_innovations
from .separate import SeparateLikelihood


def residuals(model: Model, paths: Paths, theta: Array) -> tuple[Stacked, Array, Array]:
    """The scalar series; a residual for each of their steps; and the steps' coarseness."""
    series, equation = stacked(paths), model.equation
    if model.observation.method == "filter":
        z = _filtered(model, paths, theta)
        return series, z, np.zeros_like(z)
    own = model.expand(theta[series.owners], series.owners)
    if equation.each:
        own = own._replace(
            effects=equation.by_coordinate(own.effects)[
                np.arange(len(series.owners)), series.columns
            ]
        )
    if model.observation.method == "euler":
        return series, *euler_residuals(equation.scalar, series.paths, own)
    packed = Packed.of(series.paths.times, [equation.inward(x) for x in series.paths.values])
    alpha, rate = equation.scalar.coefficients(own.effects, own.sigma)
    z = standard_innovations(
        packed, Dynamics(rate, own.sigma**2, model.estimates.noise**2), alpha - rate * packed.firsts
    )
    return series, z, np.zeros_like(z)


def _filtered(model: Model, paths: Paths, theta: Array) -> Array:
    likelihood: Any = likelihood_of(model, paths)
    points = points_of(likelihood, theta[:, None])
    if isinstance(likelihood, SeparateLikelihood):
        parts: Any = likelihood.parts
        found = np.concatenate(
            [part.innovations(points[..., likelihood.places(c)]) for c, part in enumerate(parts)],
            -1,
        )
    else:
        found = likelihood.innovations(points)
    return np.nan_to_num(
        np.concatenate(
            [
                z[np.flatnonzero(~np.isnan(column))[1:] - 1]
                for own, x in zip(found[:, 0], paths.values, strict=True)
                for z, column in zip(own.T, x.reshape(len(x), -1).T, strict=True)
            ]
        )
    )
