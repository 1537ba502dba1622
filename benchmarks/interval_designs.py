"""Designs with much that subjects share, for the studies and the tests."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import sdemix_jax as sm
from benchmarks.short_designs import NOISY, normal

WEEKS = np.arange(9.0)
BUMP_SDS = np.array([2.0, 1.5])


class Design(NamedTuple):
    draw: Callable[..., sm.Paths]  # Of a seed, and perhaps a number of subjects.
    sde: sm.SDE
    reduction: dict[str, Any]
    truth: dict[str, float]  # By the rows of `summary` and `shared_summary`.

    def statistics(self, seed: int) -> sm.Statistics:
        return sm.statistics(self.sde, self.draw(seed), checks=False, **self.reduction)


def simulated(sde, population, points, n, **options) -> Callable[..., sm.Paths]:
    times = np.arange(float(points))
    return lambda seed, n=n: sm.simulate(sde, population, times, None, n, seed, **options)


def moments(**effects: tuple[float, float]) -> dict[str, float]:
    return {
        f"{kind}[{name}]": value
        for name, pair in effects.items()
        for kind, value in zip(("mean", "sd"), pair, strict=True)
    }


def bump_columns(t: np.ndarray) -> np.ndarray:
    """The mean and two shapes, none of which is a spline."""
    rise = np.sin(np.pi * t / 8)
    return np.array([20 + 6 * rise + 0.5 * t, 1 + 0 * t, rise + t / 8])


def bumps(seed: int, n: int = 200) -> sm.Paths:
    rng, columns = np.random.default_rng(seed), bump_columns(WEEKS)
    courses = columns[0] + (BUMP_SDS * rng.normal(size=(n, 2))) @ columns[1:]
    return sm.Paths.from_arrays(WEEKS, courses + rng.normal(size=courses.shape))


def bump_truth(stats: sm.Statistics) -> dict[str, float]:
    """The true population, as weights on the shapes that were learned."""
    fitted = stats.sde.core.process.courses.columns(WEEKS)[:, 0]
    columns, back = bump_columns(WEEKS), np.linalg.pinv(fitted[:, 1:])
    means = back @ (columns[0] - fitted[:, 0])
    sds = np.linalg.norm(back @ columns[1:].T * BUMP_SDS, axis=1)
    return moments(**dict(zip(stats.names, zip(means, sds, strict=True), strict=True)))


LINE, LEVEL = {"random": ["start", "drift"]}, {"random": ["start", "level"]}
COUNTS = {"family": "negative_binomial"}
DESIGNS = {
    "σ and noise": Design(
        simulated(sm.sdes.brownian(1.0), normal([50, 1], [4, 0.7]), 5, 400, noise=1.0, **LINE),
        sm.sdes.brownian(),
        NOISY | LINE,
        moments(start=(50, 4), drift=(1, 0.7)) | {"sigma": 1.0, "noise": 1.0},
    ),
    "a curve": Design(bumps, sm.sdes.curve(), {}, {"noise": 1.0}),
    "a family": Design(
        simulated(
            sm.sdes.brownian(0),
            normal([1.5, 0.1], [0.6, 0.15]),
            6,
            200,
            shared={"size": 4.0},
            **LINE | COUNTS,
        ),
        sm.sdes.brownian(0),
        LINE | COUNTS,
        moments(start=(1.5, 0.6), drift=(0.1, 0.15)) | {"size": 4.0},
    ),
    "a shared rate": Design(
        simulated(
            sm.sdes.mean_reverting(1.0),
            normal([12, 4], [2, 1.5]),
            6,
            300,
            noise=0.7,
            shared={"log_rate": -0.7},
            **LEVEL,
        ),
        sm.sdes.mean_reverting(),
        NOISY | LEVEL,
        moments(start=(12, 2), level=(4, 1.5)) | {"sigma": 1.0, "noise": 0.7, "log_rate": -0.7},
    ),
}


def _long(values: np.ndarray, **columns: np.ndarray) -> pd.DataFrame:
    """From arrays that broadcast to (subjects, times)."""
    subject, time = np.indices(values.shape)
    columns = {"subject": subject, "time": time, "value": values, **columns}
    return pd.DataFrame({k: np.broadcast_to(a, values.shape).ravel() for k, a in columns.items()})


def _walks(rng: np.random.Generator, shape: tuple[int, int], sigma: float, noise: float):
    steps = sigma * rng.normal(size=shape) * (np.arange(shape[1]) > 0)
    return steps.cumsum(1) + noise * rng.normal(size=shape)


def sexes(seed: int, tied: bool = False, n: int = 200) -> pd.DataFrame:
    """Two slopes, and men lie 13 higher. If `tied`, one group is higher too, and has more men."""
    rng = np.random.default_rng([seed, tied, 1])
    group = rng.random((n, 1)) < 0.4
    is_male = rng.random((n, 1)) < (np.where(group, 0.75, 0.3) if tied else 0.5)
    start = 50 + 13 * is_male + 5 * tied * group + 3 * rng.normal(size=(n, 1))
    slope = group + 0.1 * rng.normal(size=(n, 1))
    values = start + slope * np.arange(6) + _walks(rng, (n, 6), 0.2, 0.6)
    return _long(values, sex=np.where(is_male, "M", "F"), group=group)


def treated(seed: int, tied: bool = False, n: int = 200) -> pd.DataFrame:
    """Half start a drug that lowers the value by 15. If `tied`, a rising group takes it more."""
    rng = np.random.default_rng([seed, tied, 2])
    group = tied & (rng.random((n, 1)) < 0.4)
    takes = rng.random((n, 1)) < (np.where(group, 0.8, 0.3) if tied else 0.5)
    on_drug = takes & (np.arange(8) >= rng.integers(2, 7, (n, 1)))
    values = 150 + 7 * rng.normal(size=(n, 1)) + (0.5 + 3 * group) * np.arange(8) - 15 * on_drug
    return _long(values + _walks(rng, (n, 8), 0.9, 3.0), on_drug=1 * on_drug, group=group)
