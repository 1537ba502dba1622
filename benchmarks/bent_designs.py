"""Courses that none of our SDEs makes, and that no spline matches exactly.

Each subject has its own level and its own amplitude, and some have their own timing too.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

import sdemix_jax as sm


class Design(NamedTuple):
    subjects: int
    shares: tuple[float, ...]
    times: Callable  # Of a generator.
    course: Callable  # Of the times, the group and a generator.
    noise: float
    sigma: float = 0.0
    log: bool = False

    @property
    def groups(self) -> int:
        return len(self.shares)

    def values(self, rng, t, group):
        walk = np.cumsum(rng.normal(0, self.sigma * np.sqrt(np.diff(t, prepend=t[0]))))
        x = self.course(t, group, rng) + walk + rng.normal(0, self.noise, len(t))
        return np.exp(x) if self.log else x

    def draw(self, seed, subjects=None) -> tuple[sm.Paths, np.ndarray]:
        """With each subject's group. The groups' sizes are fixed."""
        rng, n = np.random.default_rng([seed, 2]), subjects or self.subjects
        labels = rng.permutation(np.searchsorted(np.cumsum(self.shares), (np.arange(n) + 0.5) / n))
        times = [self.times(rng) for _ in range(n)]
        values = [self.values(rng, t, g) for t, g in zip(times, labels, strict=True)]
        return sm.Paths.from_arrays(times, values), labels


def fixed(*times):
    return lambda rng: np.array(times, float)


def irregular(fewest, most, end):
    return lambda rng: np.r_[0, np.sort(rng.uniform(0, end, rng.integers(fewest, most + 1) - 1))]


def entering(entry, visits, gap):
    return lambda rng: entry(rng) + gap * (np.arange(visits) + rng.uniform(-0.2, 0.2, visits))


def bump(t, centre, width):
    return np.exp(-0.5 * ((t - centre) / width) ** 2)


def step(t, centre, width):
    return 1 / (1 + np.exp((centre - t) / width))


def rebound(t, g, rng):
    fall = rng.normal(12, 1.5) * (1 - np.exp(-t / 1.5))
    return rng.normal(25, 2) - fall + rng.normal(10 * g, 1.5) * step(t, 7, 0.8)


def three_arcs(t, g, rng):
    arc, trend = ((6, 0), (0, 0.7), (-5, 0))[g]
    return rng.normal(20, 1.5) + rng.normal(arc, 0.8) * np.sin(t / 3.4) + rng.normal(trend, 0.1) * t


def ageing(t, g, rng):
    return rng.normal(28, 1.5) - rng.normal(4 + 9 * g, 1.2) * step(t, 72, 5)


def cohorts(t, g, rng):
    return rng.normal(50, 4) + rng.normal(15, 2) * bump(t, 35, 16) - 0.1 * t


def seasons(t, g, rng):
    wave = np.sin(2 * np.pi * (t - 3 * g) / 12)
    return rng.normal(10, 2) + rng.normal(0.03, 0.03) * t + rng.normal(3, 0.5) * wave


def skewed(t, g, rng):
    return rng.normal(10, 1) + rng.gamma(3, 2.5) * (t / 2) * np.exp(1 - t / 2)


def rare_flare(t, g, rng):
    flare = g * rng.normal(6, 1) * bump(t, 5, 1)
    return rng.normal(20, 2) + rng.normal(5, 1) * np.sqrt(t) + flare


def rare_bump(t, g, rng):
    return rng.normal(20, 2) + rng.normal(1, 0.3) * t + g * rng.normal(6, 0.6) * bump(t, 4, 1)


def four_apart(t, g, rng):
    return rng.normal(15, 2) + rng.normal(3 + 4 * g, 1) * np.sin(np.pi * t / 9) ** 2


def dose(t, g, rng):
    return rng.normal(3, 0.25) + np.log(
        np.exp(-t * rng.normal(0.1 + 0.15 * g, 0.02)) - np.exp(-1.5 * t)
    )


def own_timing(t, g, rng):
    return rng.normal(10, 1) + rng.normal(8, 1) * bump(t, rng.normal(5, 0.6), 1.8)


def humps(t, g, rng):
    return rng.normal(0, 1) + rng.normal((5, -1)[g], 0.8) * bump(t, 6, 2.5)


def four_courses(t, g, rng):
    early, late = ((0, 0), (5, 0), (0, 5), (5, 5))[g]
    return (
        rng.normal(10, 1.5)
        + rng.normal(early, 0.7) * bump(t, 2.5, 1.3)
        + rng.normal(late, 0.7) * step(t, 7, 0.7)
    )


def sag(t, g, rng):
    return rng.normal(30, 3) - rng.normal(6, 2) * np.sin(t / 1.6)


TEN = fixed(*range(10))
# fmt: off
DESIGNS = {
    "A rebound, in few subjects": Design(60, (0.6, 0.4), TEN, rebound, 1.5),
    "Irregular times": Design(300, (0.4, 0.35, 0.25), irregular(5, 10, 10), three_arcs, 1.0),
    "Staggered entry": Design(
        400, (0.65, 0.35), entering(lambda rng: rng.uniform(55, 75), 6, 3), ageing, 1.0),
    "A cycle, out of phase": Design(80, (0.5, 0.5), fixed(*range(36)), seasons, 1.2),
    "A group of 5%": Design(200, (0.95, 0.05), TEN, rare_flare, 1.0),
    "A group of 3%, among lines": Design(300, (0.97, 0.03), TEN, rare_bump, 1.0),
    "Groups 4 sds apart": Design(200, (0.5, 0.5), TEN, four_apart, 0.5),
    "A dose, on the log scale": Design(
        100, (0.7, 0.3), fixed(0.25, 0.5, 1, 2, 3, 5, 8, 12), dose, 0.1, log=True),
    "Wandering, in many subjects": Design(
        2000, (0.8, 0.2), fixed(*range(0, 13, 2)), humps, 0.5, 0.4),
    "Four groups, in few subjects": Design(100, (0.35, 0.3, 0.2, 0.15), TEN, four_courses, 1.0),
    "None: skewed": Design(500, (1,), fixed(*range(8)), skewed, 1.0),
    "None: three cohorts": Design(
        300, (1,), entering(lambda rng: rng.choice([15, 35, 55]), 5, 3), cohorts, 1.5),
    "None: each its own timing": Design(150, (1,), TEN, own_timing, 0.7),
    "None: short and noisy": Design(200, (1,), irregular(3, 5, 5), sag, 3.0),
}
# fmt: on


# For 100,000 subjects, of whom a sample of 1,000 holds five members.
VERY_RARE = Design(100_000, (0.995, 0.005), TEN, rare_bump, 1.0)
