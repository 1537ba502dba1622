"""Populations on which the choice of a model is tried. Groups lie 5 to 9 of their sds apart."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

import sdemix_jax as sm
from benchmarks.short_designs import visits


class Design(NamedTuple):
    groups: int
    points: str
    noisy: bool
    draw: Callable[..., sm.Paths]  # Of a seed, and perhaps a number of subjects.
    reduce: Callable[[sm.Paths], sm.Statistics]  # By the true model, with its numbers left open.


def design(sde, times, n, effects, weights=(1,), x0=None, **options) -> Design:
    """`effects` maps each name in `random` to its means and its sd. `x0` may be drawn."""
    means = np.column_stack([np.zeros(len(weights)) + mean for mean, _ in effects.values()])
    covariance = np.diag([sd**2 for _, sd in effects.values()])
    truth = sm.Mixture(np.divide(weights, sum(weights)), means, [covariance] * len(weights))

    def draw(seed: int, n: int = n) -> sm.Paths:
        rng = np.random.default_rng([seed, 1])
        rows = [times(rng) for _ in range(n)] if callable(times) else times
        start = x0(rng, n) if callable(x0) else x0
        return sm.simulate(sde, truth, rows, start, n, seed, random=list(effects), **options)

    def reduce(paths: sm.Paths) -> sm.Statistics:
        noise, settled = "estimate" if "noise" in options else 0.0, "stationary" in options
        open_sde = getattr(sm.sdes, sde.core.process.name)()
        return sm.statistics(
            open_sde, paths, "exact", noise, random=list(effects), stationary=settled
        )

    rng = np.random.default_rng(0)
    sizes = sorted({len(times(rng)) for _ in range(200)}) if callable(times) else [len(times)]
    points = "–".join(map(str, dict.fromkeys([sizes[0], sizes[-1]])))
    return Design(len(weights), points, bool(options.get("noise")), draw, reduce)


brownian, geometric, reverting = sm.sdes.brownian, sm.sdes.geometric, sm.sdes.mean_reverting
HALF, LONG = np.log(0.5), np.linspace(0, 5, 500)
# fmt: off
DESIGNS = {
    "Level: growth": design(
        brownian(0.5), np.arange(5.0), 100, {"start": ([20, 30], 2), "drift": (1, 0.3)}, (6, 4),
        noise=1.0),
    "Level: equilibrium": design(
        reverting(1.0), np.arange(12.0), 100, {"level": ([0, 6], 1)}, (1, 1),
        stationary=True, shared={"log_rate": HALF}),
    "Level: three, on the log scale": design(
        geometric(0.03), visits(5, 9, 1.0), 120,
        {"start": ([3, 3.9, 4.8], 0.15), "growth": (0.05, 0.02)}, (1, 1, 1), noise=0.05),
    "Drift: decline": design(
        brownian(0.4), visits(6, 10, 1.0), 100, {"start": (25, 4), "drift": ([0, -1.5], 0.2)},
        (7, 3), noise=0.8),
    "Drift: long growth": design(
        geometric(0.1), LONG / 5, 100, {"growth": ([-0.5, -1.8], 0.25)}, (6, 4), x0=1.0),
    "Rate: recovery": design(
        reverting(0.3), np.arange(15.0) / 2, 100,
        {"start": (10, 1), "log_rate": (np.log([0.3, 1.2]), 0.2)}, (1, 1),
        shared={"level": 2.0}, noise=0.3),
    "Rate: long fluctuation": design(
        reverting(1.0), np.arange(200.0) / 4, 80, {"log_rate": (np.log([0.4, 2.4]), 0.2)}, (1, 1),
        stationary=True, shared={"level": 5.0}),
    "σ: walks": design(
        brownian(), np.arange(30.0), 100, {"sigma": (np.log([0.5, 2]), 0.2)}, (1, 1), x0=0.0,
        shared={"drift": 0.0}, noise=0.2),
    "None: growth": design(
        brownian(), visits(5, 8, 1.0), 100,
        {"start": (20, 3), "drift": (1, 0.5), "sigma": (-0.5, 0.4)}, noise=0.5),
    "None: equilibrium": design(
        reverting(1.0), np.arange(8.0), 150, {"level": (5, 1.5)},
        stationary=True, shared={"log_rate": HALF}, noise=0.5),
    "None: log-normal levels": design(
        geometric(0.1), np.arange(6.0), 150, {"start": (1, 0.8), "growth": (0.05, 0.05)},
        noise=0.15),
    "None: skewed levels, plain steps": design(
        brownian(0.5), np.arange(10.0), 120, {"drift": (-0.3, 0.2)},
        x0=lambda rng, n: rng.gamma(2, 5, n)),
    "None: long, spread σ": design(
        geometric(), LONG, 60, {"growth": (0.1, 0.2), "sigma": (-1.5, 0.3)}, x0=100.0),
}
# fmt: on
