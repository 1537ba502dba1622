"""Cohorts that an event thins out. NumPy draws them on a fine grid, with a Weibull baseline."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

import sdemix_jax as sm

STEP = 0.02
VISITS = np.arange(7.0)  # Since entry.
SLOPE = -1.0


def line(t, rng, n):
    return rng.normal(20, 3, (n, 1)) + rng.normal(SLOPE, 0.7, (n, 1)) * t


def two_lines(t, rng, n):
    fast = np.arange(n)[:, None] % 2
    return rng.normal(20, 2, (n, 1)) + rng.normal(SLOPE + 0.9 - 1.8 * fast, 0.25, (n, 1)) * t


def log_counts(t, rng, n):
    return rng.normal(1, 0.6, (n, 1)) + rng.normal(0.1, 0.15, (n, 1)) * t


def hump(t, rng, n):
    return rng.normal(20, 3, (n, 1)) - rng.normal(5, 2.5, (n, 1)) * np.exp(-((t - 4) ** 2) / 4)


class Cohort(NamedTuple):
    entries: np.ndarray  # (n,)
    values: np.ndarray  # (n, visits), as if nobody left.
    lifetimes: np.ndarray  # Since entry; infinite beyond the grid.
    leaving: np.ndarray  # When follow-up would end for any other reason.

    def paths(self, visits, until=np.inf, events=True, subjects=slice(None)):
        entries, values, lifetimes, leaving = (a[subjects] for a in self)
        ends = np.minimum(np.minimum(lifetimes, leaving), until)
        counts = np.searchsorted(visits, ends, "right")
        return sm.Paths.from_arrays(
            [entry + visits[:k] for entry, k in zip(entries, counts, strict=True)],
            [x[:k] for x, k in zip(values, counts, strict=True)],
            event=(entries + ends, lifetimes <= ends) if events else None,
        )


class Design(NamedTuple):
    course: Callable = line
    association: float = -0.4
    sigma: float = 0.0
    noise: float | None = 1.5  # None for Poisson counts.
    latest_entry: float = 0.0
    is_truncated: bool = False  # Whether some have the event before they could enter.
    rate: float = 0.06  # At time 4, for the value `usual`.
    usual: float = 18.0
    visits: np.ndarray = VISITS
    subjects: int = 200
    groups: int = 1
    slope: float | None = SLOPE

    def cohort(self, seed, n=None) -> Cohort:
        rng, wanted = np.random.default_rng(seed), n or self.subjects
        n, steps = wanted * (1 + 2 * self.is_truncated), round(7 / STEP)
        first = rng.integers(round(self.latest_entry / STEP) + 1, size=n)
        t = STEP * np.arange(first.max() + steps + 1)
        moves = self.sigma * STEP**0.5 * rng.standard_normal((n, len(t))) * (t > 0)
        states = self.course(t, rng, n) + moves.cumsum(1)
        rates = self.rate * (t / 4) ** 0.4 * np.exp(self.association * (states - self.usual))
        totals = np.pad(np.cumsum(STEP * (rates[:, 1:] + rates[:, :-1]) / 2, 1), [(0, 0), (1, 0)])
        rows = np.arange(n)[:, None]
        is_seen = totals[rows[:, 0], first] * self.is_truncated < rng.standard_exponential(n)
        own = totals[rows, first[:, None] + np.arange(steps + 1)]
        lifetimes = [
            np.interp(rng.standard_exponential(), each - each[0], t[: steps + 1], right=np.inf)
            for each in own
        ]
        seen = states[rows, first[:, None] + np.round(self.visits / STEP).astype(int)]
        values = rng.poisson(np.exp(seen)) if self.noise is None else rng.normal(seen, self.noise)
        whole = STEP * first, 1.0 * values, np.array(lifetimes), rng.uniform(4, 7, n)
        return Cohort(*(a[is_seen][:wanted] for a in whole))

    def statistics(self, paths) -> sm.Statistics:
        if self.slope is None:
            return sm.statistics(sm.sdes.curve(), paths)
        options = {"family": "poisson"} if self.noise is None else {"noise": "estimate"}
        sde = sm.sdes.brownian(None if self.sigma else 0)
        return sm.statistics(sde, paths, "exact", random=["start", "drift"], origin=0, **options)


DESIGNS = {
    "Lines": Design(),
    "Late entry": Design(latest_entry=4.0, usual=16.0),
    "Wandering": Design(sigma=1.0, noise=1.0),
    "No association": Design(association=0.0, rate=0.12),
}
OTHERS = {
    "Short, noisy paths": Design(noise=3.0, visits=np.array([0.0, 2.0, 4.0])),
    "Two groups": Design(two_lines, groups=2),
    "Counts": Design(log_counts, 1.2, noise=None, usual=1.0, slope=0.1),
    "A curve": Design(hump, noise=1.0, slope=None),
    "Survivors enter late": Design(latest_entry=4.0, usual=16.0, is_truncated=True),
}
