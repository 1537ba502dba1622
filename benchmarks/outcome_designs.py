"""Markers of different kinds, extra zeros, shares, exposures, trials and competing ends.

NumPy alone draws them. Most errors are not those of any family here.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

from benchmarks.bent_designs import bump, step


class Cohort(NamedTuple):
    subjects: int
    shares: tuple[float, ...]
    visits: int
    columns: Callable  # Of the times (T,), the groups (n, 1) and a generator.
    reading: dict = {}

    @property
    def groups(self) -> int:
        return len(self.shares)

    def draw(self, seed, subjects=None) -> tuple[pd.DataFrame, np.ndarray]:
        rng, n, t = (
            np.random.default_rng([seed, 4]),
            subjects or self.subjects,
            np.arange(self.visits),
        )
        labels = rng.permutation(np.searchsorted(np.cumsum(self.shares), (np.arange(n) + 0.5) / n))
        columns = self.columns(t, labels[:, None], rng)
        table = {"subject": np.arange(n).repeat(len(t)), "time": np.tile(t, n)}
        return pd.DataFrame(table | {k: np.ravel(v) for k, v in columns.items()}), labels


def own(rng, g, sd):
    """A number for each subject."""
    return rng.normal(0, sd, g.shape)


def symptoms(t, g, rng):
    frailty = own(rng, g, 0.4)
    rising = 4.5 * step(t, 3, 1.0)
    odds = {"cough": (g == 1) * rising, "fever": (g == 2) * 4.0 + 0 * t, "rash": (g > 0) * 0.35 * t}
    return {k: 1 * (rng.random(v.shape) < expit(v - 2.2 + frailty)) for k, v in odds.items()}


def three_kinds(t, g, rng):
    """Each is missed at visits of its own, and the groups lie in the two last."""
    frailty = own(rng, g, 1.0)
    level = 1 + 0.4 * frailty + own(rng, g, 0.4) + 0.1 * t
    score = 50 - 2 * frailty + own(rng, g, 4) - (0.3 + 2.8 * g + own(rng, g, 0.4)) * t
    found = {
        "marker": rng.gamma(10, np.exp(level) / 10),
        "score": score + rng.normal(0, 3, score.shape),
        "symptom": 1.0 * (rng.random(score.shape) < expit(-1.5 + 0.6 * frailty + 0.3 * g * t)),
    }
    return {k: np.where((rng.random(v.shape) < 0.2) & (t > 0), np.nan, v) for k, v in found.items()}


def flares(t, g, rng):
    rates = np.exp(1.3 + own(rng, g, 0.3) + (1.9 * g + own(rng, g, 0.15)) * bump(t, 6, 2.2))
    at_risk = np.where(rng.random(rates.shape) < 0.03, 0, rng.uniform(0.4, 1.6, rates.shape)).round(
        2
    )
    counts = rng.poisson(at_risk * rng.gamma(6, rates / 6))
    return {"value": counts * (rng.random(rates.shape) > 0.25), "at_risk": at_risk}


def few_counts(t, g, rng):
    counts = rng.poisson(np.exp(1.2 + own(rng, g, 0.6) + (own(rng, g, 0.08) - 0.05) * t))
    return {"value": counts * (rng.random(counts.shape) > 0.35)}


def adherence(t, g, rng):
    odds = 2.2 + own(rng, g, 0.6) - (4.5 * g + own(rng, g, 0.4)) * step(t, 4, 1.0)
    return {"value": (100 * expit(odds + rng.normal(0, 0.8, odds.shape))).round()}


def answers(t, g, rng):
    """Those who are asked many questions are always the same."""
    odds = own(rng, g, 0.9) + (0.15 + own(rng, g, 0.06)) * t
    asked = rng.integers(3, 9, odds.shape) + 30 * (rng.random(g.shape) < 0.4)
    return {
        "value": rng.binomial(asked, expit(odds + rng.normal(0, 0.2, odds.shape))),
        "asked": asked,
    }


def spending(t, g, rng):
    means = np.exp(5 + own(rng, g, 0.35) + (2.2 * g + own(rng, g, 0.25)) * step(t, 4, 1.2))
    return {"value": (rng.gamma(5, means / 5) * (rng.random(means.shape) > 0.3)).round(2)}


THREE, TWO, ONE = (0.4, 0.3, 0.3), (0.6, 0.4), (1.0,)
KINDS = {"value": ["marker", "score", "symptom"]}
DESIGNS = {
    "Three yes-or-no symptoms": Cohort(
        240, THREE, 10, symptoms, {"value": ["cough", "fever", "rash"]}
    ),
    "A skewed marker, a score and a symptom": Cohort(200, TWO, 8, three_kinds, KINDS),
    "Flares, with extra zeros and time at risk": Cohort(
        200, TWO, 12, flares, {"exposure": "at_risk"}
    ),
    "Whole percentages that reach the ends": Cohort(150, TWO, 8, adherence),
    "Nothing, or a gamma amount": Cohort(200, TWO, 9, spending),
    "None: three kinds of marker": Cohort(200, ONE, 6, three_kinds, KINDS),
    "None: four counts, with extra zeros": Cohort(250, ONE, 4, few_counts),
    "None: successes among few or many trials": Cohort(150, ONE, 7, answers, {"trials": "asked"}),
}


def plain_counts(t, g, rng):
    """A group with hardly any, whose zeros are no extra ones."""
    return {"value": rng.poisson(np.exp(own(rng, g, 0.4) - 2 + g * (2.3 + 0.9 * bump(t, 4, 2))))}


def marks(t, g, rng):
    course = 70 + own(rng, g, 5) + (1 + own(rng, g, 0.3)) * t
    return {"value": (course + rng.normal(0, 2.5, course.shape)).round(1)}


def pressures(t, g, rng):
    high = 130 + own(rng, g, 10) + (1 + own(rng, g, 0.7)) * t
    low = 0.6 * high + own(rng, g, 5)
    return {"high": rng.normal(high, 6).round(1), "low": rng.normal(low, 4).round(1)}


# With the family that each should keep.
PLAIN = {
    "Poisson counts, half of them 0": (Cohort(150, (0.5, 0.5), 8, plain_counts), "poisson"),
    "Normal marks that come near 100": (Cohort(100, ONE, 7, marks), "normal"),
    "Two normal pressures": (Cohort(100, ONE, 7, pressures, {"value": ["high", "low"]}), "normal"),
}

CAUSES = {"relapse": 0.7, "death": -0.4}  # With their associations.


def competing_cohort(seed, subjects, last=8.0) -> pd.DataFrame:
    """Yearly visits until `last`, with Weibull and Gompertz baselines, and two rates of change."""
    rng, fine = np.random.default_rng([seed, 5]), np.linspace(0, last, 401)[1:]
    starts = rng.normal(0, 0.8, (subjects, 1))
    slopes = rng.normal(0.45 * (rng.random((subjects, 1)) < 0.4), 0.08)
    baselines = 0.03 * fine**0.4, 0.05 * np.exp(0.1 * fine)
    times = [
        np.r_[fine, np.inf][(totals < rng.standard_exponential((subjects, 1))).sum(1)]
        for baseline, strength in zip(baselines, CAUSES.values(), strict=True)
        for totals in [(baseline * np.exp(strength * (starts + slopes * fine))).cumsum(1) * fine[0]]
    ]
    ends, visits = np.minimum(np.min(times, 0), last), np.arange(last)
    causes = np.where(np.isinf(times).all(0), "none", np.take(list(CAUSES), np.argmin(times, 0)))
    table = {
        "subject": np.arange(subjects).repeat(len(visits)),
        "time": np.tile(visits, subjects),
        "value": rng.normal(starts + slopes * visits, 0.4).ravel(),
        "end": ends.repeat(len(visits)),
        "cause": causes.repeat(len(visits)),
    }
    return pd.DataFrame(table).query("time <= end")
