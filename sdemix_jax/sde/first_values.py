"""What the paths' first values say of the state in which each began."""

import numpy as np
from jaxtyping import Float
from scipy import special

from ..mixture import linalg
from ..mixture.linalg import Array
from ..paths.coordinates import stacked
from ..paths.paths import Paths, begins_censored, end_to_end, first_values_of
from .measurement import rough_states
from .model import Individuals, Model
from .regressors import with_offsets
from .tilted_moments import Cavity

# A random start is blurred by this share of the first values' sd. With no noise it would
# otherwise be known with infinite precision.
START_BLUR = 1e-3
_FEWEST = 10  # First values from which their variance can be trusted.


def _behind_discrete(model: Model, paths: Paths) -> Float[Array, "*m 2"]:
    """A wide normal under which the first values have the mean that they have."""
    (series, _, columns), family = stacked(paths), model.family.at(model.family.free())
    firsts, rows = first_values_of(series), []
    grid, quantiles = np.linspace(-15, 15, 301), special.ndtri((np.arange(50) + 0.5) / 50)
    for own in (firsts[columns == c] for c in range(len(model.equation.starts))):
        variance = 1 + family.initial_eta(own).var()
        means = family.mean(grid[:, None] + variance**0.5 * quantiles).mean(1)
        shrunk = (own.sum() + family.mean(np.zeros(1))[0]) / (len(own) + 1)  # All may be 0.
        rows.append([np.interp(shrunk, means, grid), variance])
    return np.array(rows if paths.coordinates else rows[0])


def first_moments_of(model: Model, paths: Paths) -> Float[Array, "*m 2"]:
    """`Estimates.first_moments`, from each coordinate's first known values."""
    if model.estimates.first_moments is not None:
        return model.estimates.first_moments
    if model.family.is_discrete and not model.models_start:
        return _behind_discrete(model, paths)
    paths = rough_states(model, paths)
    (series, _, columns), inward = stacked(paths), model.equation.inward
    firsts, rows = inward(first_values_of(series)), []
    for c, whole in enumerate(np.nanvar(inward(end_to_end(paths)), 0)):
        own = firsts[columns == c]
        # Equal values do not show equal states if they are censored or rounded.
        is_blurred = model.family.is_rounded or (begins_censored(paths) and not np.ptp(own))
        if model.observation.stationary or is_blurred:
            rows.append([own.mean(), whole])
        elif model.random_start or len(own) >= _FEWEST:
            rows.append([own.mean(), own.var()])
        else:
            rows.append([own.mean(), -whole - 1e-300])
    return np.array(rows if paths.coordinates else rows[0])


def start_given_first(
    moments: Float[Array, "*m 2"], first: Array, noise: Array, may_revert: bool
) -> tuple[Array, Array]:
    """The mean and variance of the state behind a first value that is conditioned on, or missing.

    `noise` is a variance. If subjects start alike, their noise would pass for mean reversion, so
    the value moves towards the others. One that lies 4 sds from them does not belong with them.
    """
    xp, mean, variance = linalg.namespace(moments, first, noise), moments[..., 0], moments[..., 1]
    missing, shrunk = xp.isnan(first), 0.0
    first = xp.where(missing, mean, first)
    if may_revert:
        share = noise / xp.maximum(xp.maximum(variance, noise), 1e-37)
        shrunk = xp.where((first - mean) ** 2 <= 16 * variance, share, 0.0)
    return first + shrunk * (mean - first), xp.where(
        missing, xp.abs(variance), (1 - shrunk) * noise
    )


def _given_discrete(rng: np.random.Generator, model: Model, firsts: Array, offsets: Array) -> Array:
    assert model.estimates.first_moments is not None
    mean, variance = (
        np.broadcast_to(a, firsts.shape).ravel() for a in model.estimates.first_moments.T
    )
    seen = model.family.bounds(firsts.ravel(), np.zeros(firsts.size))
    moved = mean + np.broadcast_to(offsets, firsts.shape).ravel()
    _, slope, curvature = model.family.marginal(seen, Cavity(moved, variance), 1.0)
    sd = np.sqrt(np.maximum(variance - variance**2 * curvature, 0))
    return rng.normal(mean + variance * slope, sd).reshape(firsts.shape)


def draw_starts(
    rng: np.random.Generator,
    model: Model,
    own: Individuals,
    firsts: Array | None,
    offsets: Array = 0.0,
) -> Array:
    """From the model of the start if there is one, and otherwise given these first values.

    `offsets` are what covariates added to those.
    """
    equation = model.equation
    if own.start is not None:
        return equation.outward(own.start)
    if model.observation.stationary:
        alpha, rate = equation.coefficients(own.effects, own.sigma)
        sigma = own.sigma[..., None] if equation.each else own.sigma
        settles, rate = rate > 0, np.where(rate > 0, rate, 1.0)
        starts = alpha / rate + sigma / np.sqrt(2 * rate) * rng.standard_normal(rate.shape)
        # A draw with no equilibrium borrows the start of another.
        starts[~settles] = rng.choice(starts[settles], (~settles).sum())
        return equation.outward(starts)
    assert firsts is not None
    if model.family.is_discrete:
        return equation.outward(_given_discrete(rng, model, firsts, offsets))
    firsts = with_offsets(model, firsts, -offsets)
    if not model.is_noisy and not np.isnan(firsts).any():
        return firsts
    moments, noise = model.estimates.first_moments, np.square(model.estimates.noise)
    noise = noise * (own.noise[..., None] if equation.coordinates else own.noise) ** 2
    mean, variance = start_given_first(moments, equation.inward(firsts), noise, equation.may_revert)
    starts = equation.outward(mean + np.sqrt(variance) * rng.standard_normal(mean.shape))
    return np.abs(starts) if equation.positive else starts
