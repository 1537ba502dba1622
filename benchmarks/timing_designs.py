"""Courses that each subject follows at a time of its own. No spline matches them exactly."""

import numpy as np

from benchmarks.bent_designs import Design, bump, entering, fixed, irregular, step


def onsets(t, g, rng):
    return rng.normal(27, 1.2) - rng.normal(14, 1.2) * step(t, rng.normal(66 + 14 * g, 2.5), 2.2)


def slow_or_deep(t, g, rng):
    return rng.normal(50, 1.5) - rng.normal(14 + 16 * g, 1.5) * step(t, rng.normal(70, 3), 2.5)


def flares(t, g, rng):
    return rng.normal(5, 0.8) + rng.normal(4 + 5 * g, 0.7) * bump(t, rng.uniform(4, 10), 1.5)


def growth(t, g, rng):
    own = (t - rng.normal(13, 1.1)) * np.exp(rng.normal(0, 0.15))
    return rng.normal(150, 6) + 14 * np.tanh(own / 1.6) - 3 * np.logaddexp(0, -own)


def rhythm(t, g, rng):
    angle = 2 * np.pi * (t - rng.uniform(0, 12)) / 12
    return rng.normal(20, 1.5) + rng.normal(4, 0.5) * (np.sin(angle) + 0.35 * np.cos(2 * angle))


def on_time(t, g, rng):
    return rng.normal(10, 1.5) + rng.normal(3 + 5 * g, 0.9) * step(t, 5, 0.9)


def skewed_onsets(t, g, rng):
    return rng.normal(10, 1) + rng.normal(8, 1) * step(t, 2 + rng.gamma(3, 1.3), 0.8)


# fmt: off
DESIGNS = {
    "Groups that differ only in onset": Design(
        150, (0.6, 0.4), fixed(*range(58, 90, 3)), onsets, 1.0),
    "Short stretches of a decline": Design(
        300, (0.5, 0.5), entering(lambda rng: rng.uniform(58, 76), 6, 2), slow_or_deep, 0.8),
    "Low or high flares, at any time": Design(150, (0.6, 0.4), fixed(*range(15)), flares, 0.6),
    "Groups with no timing at all": Design(150, (0.5, 0.5), irregular(8, 12, 10), on_time, 0.8),
    "None: growth, with a shift and a pace": Design(100, (1,), fixed(*range(8, 20)), growth, 0.5),
    "None: a rhythm in any phase": Design(80, (1,), fixed(*range(30)), rhythm, 0.8),
    "None: skewed onsets, some never seen": Design(
        200, (1,), fixed(*range(10)), skewed_onsets, 0.7),
}
# fmt: on


def load_curve(t, g, rng):
    """With smooth residuals, which no first-order SDE makes."""
    kernel = bump(np.arange(-12, 13), 0, 3)
    residuals = np.convolve(rng.normal(size=len(t) + 24), kernel / np.linalg.norm(kernel), "valid")
    peaks = rng.normal(4, 0.4) * bump(t, 45, 9) + rng.normal((5, 2, 5)[g], 0.4) * bump(t, 110, 7)
    return rng.normal(10, 1) + peaks + 2.5 * (g == 2) * bump(t, 75, 5) + 0.5 * residuals


LONG = {"Load curves": Design(200, (0.4, 0.35, 0.25), fixed(*range(150)), load_curve, 0.2)}
