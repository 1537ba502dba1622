"""What the paths' first values say of the state in which each began."""

import numpy as np
from jaxtyping import Float

from ..mixture import linalg
from ..mixture.linalg import Array
from ..paths.coordinates import stacked
from ..paths.paths import Paths, end_to_end, first_values_of
from .measurement import rough_states
from .model import Individuals, Model

# A random start is blurred by this share of the first values' sd. With no noise it would
# otherwise be known with infinite precision.
START_BLUR = 1e-3
_FEWEST = 10  # First values from which their variance can be trusted.


def first_moments_of(model: Model, paths: Paths) -> Float[Array, "*m 2"]:
    """`Estimates.first_moments`, from each coordinate's first known values."""
    if model.estimates.first_moments is not None:
        return model.estimates.first_moments
    paths = rough_states(model, paths)
    (series, _, columns), inward = stacked(paths), model.equation.inward
    firsts, rows = inward(first_values_of(series)), []
    for c, whole in enumerate(np.nanvar(inward(end_to_end(paths)), 0)):
        own = firsts[columns == c]
        # Equal values do not show equal states if they are censored or rounded.
        is_blurred = model.family.is_rounded or (paths.censored is not None and not np.ptp(own))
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


def draw_starts(
    rng: np.random.Generator, model: Model, own: Individuals, firsts: Array | None
) -> Array:
    """From the model of the start if there is one, and otherwise given these first values."""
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
    firsts = model.rough_states(firsts)
    if not model.is_noisy and not np.isnan(firsts).any():
        return firsts
    moments, noise = model.estimates.first_moments, np.square(model.estimates.noise)
    noise = noise * (own.noise[..., None] if equation.coordinates else own.noise) ** 2
    mean, variance = start_given_first(moments, equation.inward(firsts), noise, equation.may_revert)
    starts = equation.outward(mean + np.sqrt(variance) * rng.standard_normal(mean.shape))
    return np.abs(starts) if equation.positive else starts
