"""Counts, yes or no, ratings, limits and stray values, drawn with NumPy alone.

The courses are those of no SDE or spline. Each family has a design with no groups and one with
several, and one of the two bends.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

import sdemix_jax as sm
from benchmarks.bent_designs import Design, bump, fixed, irregular, step


class Measured(NamedTuple):
    states: Design
    record: Callable  # Of a path's states and a generator.
    family: str = "normal"
    is_limited: bool = False

    @property
    def groups(self) -> int:
        return self.states.groups

    def draw(self, seed, subjects=None) -> tuple[sm.Paths, np.ndarray]:
        (paths, labels), rng = self.states.draw(seed, subjects), np.random.default_rng([seed, 3])
        values = [self.record(x, rng) for x in paths.values]
        return sm.Paths.from_arrays(paths.times, values), labels


def lines(*groups, sds):
    """Each group is a start and a slope."""
    return lambda t, g, rng: np.polyval(rng.normal(groups[g], sds)[::-1], t)


def humps(*groups, sds, centre=4.0):
    """Each group is a level and the height of a hump."""
    return lambda t, g, rng: rng.normal(groups[g], sds) @ [np.ones(len(t)), bump(t, centre, 1.8)]


def onset(t, g, rng):
    return rng.normal(-2, 0.5) + rng.normal(4.5 * g, 0.4) * step(t, 6, 1.0)


def poisson(x, rng):
    return rng.poisson(np.exp(x))


def overdispersed(x, rng):
    return rng.poisson(rng.gamma(3, np.exp(x) / 3))


def yes_or_no(x, rng):
    return x + rng.logistic(size=len(x)) > 0


def rating(x, rng):
    """With normal errors, where the model has logistic ones."""
    return 1 + np.searchsorted([-2.5, -0.5, 1.0, 3.5], x + rng.normal(0, 1.7, len(x)))


def heavy_tails(x, rng):
    return x + 0.7 * rng.standard_t(3, len(x))


def slips(x, rng):
    return x * np.where(rng.random(len(x)) < 0.01, rng.choice([0.1, 10], len(x)), 1)


def half_the_limit(x, rng):
    return np.where(x < 2, 1, x)


def score_to_40(x, rng):
    return np.minimum(x.round(), 40)


EIGHT, TWELVE, ONE, TWO = fixed(*range(8)), fixed(*range(12)), (1.0,), (0.6, 0.4)
THREE, SOME = (0.4, 0.3, 0.3), irregular(6, 10, 9)
DESIGNS = {
    "Misplaced decimal points": Measured(
        Design(100, ONE, EIGHT, lines((70, -0.5), sds=(8, 0.4)), 1.0), slips, "student"
    ),
    "Heavy tails, with a hump": Measured(
        Design(120, TWO, SOME, humps((20, 0), (20, 6), sds=(1.5, 0.8)), 0), heavy_tails, "student"
    ),
    "Poisson, with a hump": Measured(
        Design(150, ONE, EIGHT, humps((-0.5, 1.5), sds=(0.7, 0.3)), 0), poisson, "poisson"
    ),
    "Poisson: rare, rising, falling": Measured(
        Design(150, THREE, EIGHT, lines((-1.2, 0), (0, 0.3), (2.3, -0.3), sds=(0.25, 0.03)), 0),
        poisson,
        "poisson",
    ),
    "Overdispersed counts that wander": Measured(
        Design(120, ONE, SOME, lines((1.5, -0.08), sds=(0.8, 0.05)), 0, 0.1),
        overdispersed,
        "negative_binomial",
    ),
    "Overdispersed counts, with a hump": Measured(
        Design(150, TWO, TWELVE, humps((1, 0), (1, 2.2), sds=(0.4, 0.25)), 0),
        overdispersed,
        "negative_binomial",
    ),
    "Yes or no": Measured(
        Design(250, ONE, EIGHT, lines((-1, 0.2), sds=(1.5, 0.1)), 0), yes_or_no, "binary"
    ),
    "Yes or no, with an onset": Measured(
        Design(200, TWO, fixed(*range(14)), onset, 0), yes_or_no, "binary"
    ),
    "Ratings, with a hump": Measured(
        Design(150, ONE, EIGHT, humps((-0.5, 2.5), sds=(1.5, 0.5)), 0), rating, "ordinal"
    ),
    "Ratings that part": Measured(
        Design(150, TWO, SOME, lines((0, -0.4), (0, 0.55), sds=(0.8, 0.08)), 0), rating, "ordinal"
    ),
    "A floor, with a hump": Measured(
        Design(100, ONE, SOME, humps((0.3, 2.5), sds=(0.5, 0.3), centre=3), 0.25, log=True),
        half_the_limit,
        is_limited=True,
    ),
    "A ceiling": Measured(
        Design(150, TWO, EIGHT, lines((39, -0.1), (39, -1.6), sds=(2.5, 0.2)), 1.5),
        score_to_40,
        is_limited=True,
    ),
}

NORMAL_DESIGNS = {
    "Weights in grams": Measured(
        Design(60, ONE, EIGHT, lines((5, 0.1), sds=(0.15, 0.02)), 0.04, log=True),
        lambda x, _: x.round(),
    ),
    "Whole numbers whose variance is their mean": Measured(
        Design(100, ONE, EIGHT, lines((60, 0.3), sds=(10, 0.5)), 60**0.5), lambda x, _: x.round()
    ),
    "Short, noisy paths": Measured(
        Design(200, ONE, irregular(3, 5, 4), lines((10, 0.5), sds=(2, 0.3)), 2.0, 0.5),
        lambda x, _: x,
    ),
    "Two groups, with a hump": Measured(
        DESIGNS["Heavy tails, with a hump"].states._replace(noise=0.8), lambda x, _: x.round(1)
    ),
}
