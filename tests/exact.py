"""The likelihood of a linear SDE by dense covariance matrices and grids: no filter, no factors."""

import numpy as np
from scipy import special


def log_density(t, y, level, rate, sigma, noise, start):
    """Of a whole `mean_reverting` path, at parameters of one shape. `start=None` is stationary."""
    level, rate, sigma = (np.asarray(a, float)[..., None] for a in (level, rate, sigma))
    t = t - t[0]
    kernel = np.exp(-rate[..., None] * np.abs(t[:, None] - t))
    mean = level + 0 * t
    if start is not None:
        kernel = kernel - np.exp(-rate[..., None] * (t[:, None] + t))
        mean = level + (np.asarray(start)[..., None] - level) * np.exp(-rate * t)
    covariance = (sigma**2 / (2 * rate))[..., None] * kernel + noise**2 * np.eye(len(t))
    white = np.linalg.solve(covariance, (y - mean)[..., None])[..., 0]
    volume = np.linalg.slogdet(2 * np.pi * covariance)[1]
    return -0.5 * (volume + ((y - mean) * white).sum(-1))


def integrated(t, y, names, mean, covariance, shared, nodes=41):
    """log λ of one stationary path and one component, on an even grid of ±7 sds."""
    axis = np.linspace(-7, 7, nodes)
    z = np.stack(np.meshgrid(*[axis] * len(names)), -1).reshape(-1, len(names))
    theta = mean + z @ np.linalg.cholesky(covariance).T
    p = shared | dict(zip(names, theta.T, strict=True))
    values = np.broadcast_arrays(p["level"], np.exp(p["log_rate"]), np.exp(p["log_sigma"]))
    weights = special.log_softmax(-0.5 * (z**2).sum(1))
    return special.logsumexp(log_density(t, y, *values, p["noise"], None) + weights)
