"""The Kalman filter for dZ = (α − βZ) dt + σ dW, seen with noise at irregular times.

The first observation is conditioned on: the state starts there, with the noise's variance.
The filter's mean is linear in α, so one pass gives the likelihood as a quadratic in α.
"""

from typing import NamedTuple

import numpy as np

from ..mixture.linalg import Array

_BLOCK = 2**14  # Subjects × parameter sets filtered together; sized to stay in cache.


class Filtered(NamedTuple):
    """The log-likelihood is α·u − ½ α²·v + level. The last state is N(base + α·gain, variance)."""

    u: Array
    v: Array
    level: Array
    base: Array
    gain: Array
    variance: Array


def _integral(rate: Array, dt: Array) -> Array:
    """∫₀^dt exp(−rate · s) ds."""
    x = np.maximum(rate * dt, -60.0)
    return dt * np.divide(-np.expm1(-x), x, out=np.ones_like(x), where=x != 0)


def kalman(
    times: tuple[Array, ...],
    values: tuple[Array, ...],
    rate: Array,
    sigma: Array,
    noise: Array,
    alpha: Array = None,
    firsts: Array = None,
) -> tuple[Filtered, Array]:
    """Filter every subject under K parameter sets; the parameters broadcast to (n, K).

    Given `alpha` (n, 1), also returns every step's standardised innovation, end to end.
    `firsts` is the mean and variance of first observations in the population: noisy ones are
    then shrunk towards that mean.
    """
    rate, sigma, noise = np.broadcast_arrays(rate, sigma, noise)
    lengths = np.array([len(x) for x in values])
    out = np.empty((len(Filtered._fields), *rate.shape))
    first_step = np.cumsum(lengths - 1) - (lengths - 1)
    innovations = np.empty(0 if alpha is None else (lengths - 1).sum())
    # Longest first, so the subjects still running are a prefix and nothing is padded.
    order, size = np.argsort(-lengths, kind="stable"), max(1, _BLOCK // rate.shape[1])
    for block in np.split(order, range(size, len(order), size)):
        t, y = (np.concatenate([series[i] for i in block])[:, None] for series in (times, values))
        starts = np.cumsum(lengths[block]) - lengths[block]
        state = np.zeros((len(Filtered._fields), len(block), rate.shape[1]))
        beta, diffusion, error = rate[block], sigma[block] ** 2, noise[block] ** 2
        shrunk = 0.0 if firsts is None else error / np.maximum(firsts[1], error)
        centre = 0.0 if firsts is None else firsts[0]
        state[3], state[5] = y[starts] + shrunk * (centre - y[starts]), (1 - shrunk) * error
        running = np.searchsorted(-lengths[block], -np.arange(lengths[block[0]]))
        previous = np.empty((0, 1))
        for j, k in enumerate(running[1:], 1):
            u, v, level, base, gain, variance = state[:, :k]
            dt = t[starts[:k] + j] - t[starts[:k] + j - 1]
            if len(previous) != k or np.abs(dt / previous - 1).max() > 1e-9:
                previous, push = dt, _integral(beta[:k], dt)
                decay, added = 1 - beta[:k] * push, diffusion[:k] * _integral(2 * beta[:k], dt)
            seen = y[starts[:k] + j]
            residual, slope = seen - decay * base, decay * gain + push
            predicted = decay * decay * variance + added
            precision = 1 / (predicted + error[:k])
            u += residual * precision * slope
            v += slope * precision * slope
            level += 0.5 * (np.log(precision) - residual * precision * residual)
            kept = error[:k] * precision
            base[:], gain[:], variance[:] = seen - kept * residual, kept * slope, kept * predicted
            if alpha is not None:
                standard = (residual - alpha[block[:k]] * slope) * np.sqrt(precision)
                innovations[first_step[block[:k]] + j - 1] = standard[:, 0]
        out[:, block] = state
    return Filtered(*out), innovations
