"""Likelihoods by dense covariance matrices and fine grids, to test ours against."""

import numpy as np
from scipy import linalg, special, stats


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


def grid_filter(transition, grid, y, noise):
    """log p(y₂, … | y₁) for log X on an even grid, with `transition` (from, to) over one step."""
    seen = np.exp(-0.5 * ((np.log(y)[:, None] - grid) / noise) ** 2) / (noise * np.sqrt(2 * np.pi))
    belief, total = seen[0] / seen[0].sum(), 0.0
    for density, value in zip(seen[1:], y[1:], strict=True):
        belief = belief @ transition * density
        total, belief = total + np.log(belief.sum() / value), belief / belief.sum()
    return total


def logistic_transition(grid, rate, capacity, sigma, dt):
    """The exponential of the generator, by central differences."""
    h, drift = grid[1] - grid[0], rate * (1 - np.exp(grid) / capacity) - sigma**2 / 2
    up, down = (sigma**2 / (2 * h**2) + sign * drift / (2 * h) for sign in (1, -1))
    generator = np.diag(up[:-1], 1) + np.diag(down[1:], -1)
    return linalg.expm(dt * (generator - np.diag(generator.sum(1))))


def cir_transition(grid, push, rate, sigma, dt):
    """The scaled noncentral χ² law."""
    scale, x = sigma**2 * -np.expm1(-rate * dt) / (4 * rate), np.exp(grid)
    density = stats.ncx2.pdf(
        x, 4 * push / sigma**2, x[:, None] * np.exp(-rate * dt) / scale, scale=scale
    )
    return density * x * (grid[1] - grid[0])
