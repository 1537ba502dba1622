"""Populations with short, noisy paths, shared by the studies and the tests."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import sdemix_jax as sm

NOISY = {"method": "exact", "noise": "estimate"}


class Design(NamedTuple):
    n: int
    times: Callable[[np.random.Generator], np.ndarray]  # Of one subject.
    true_sde: sm.SDE
    truth: sm.Mixture
    simulation: dict[str, Any]
    sde: sm.SDE
    reduction: dict[str, Any]
    # The true values of what is fitted, from the simulated effects.
    fitted: Callable[[np.ndarray], np.ndarray] = np.asarray

    def draw(self, seed: int, n: int | None = None) -> sm.Paths:
        rng, n = np.random.default_rng([seed, 1]), n or self.n
        times = [self.times(rng) for _ in range(n)]
        return sm.simulate(self.true_sde, self.truth, times, n=n, seed=seed, **self.simulation)

    def reduce(self, paths: sm.Paths, **options: Any) -> sm.Statistics:
        return sm.statistics(self.sde, paths, **self.reduction | options)


def normal(means: list[float], sds: list[float], correlation: float = 0.0) -> sm.Mixture:
    """The correlation is that of the first two."""
    unit = np.eye(len(means))
    unit[:2, :2] += correlation * (1 - unit[:2, :2])
    return sm.Mixture([1], [means], [unit * np.outer(sds, sds)])


def visits(fewest: int, most: int, gap: float) -> Callable[[np.random.Generator], np.ndarray]:
    return lambda rng: (gap * rng.uniform(0.7, 1.3, rng.integers(fewest, most + 1))).cumsum()


def frames(rng: np.random.Generator) -> np.ndarray:
    """3 steps on average, and at least one."""
    return np.arange(1.0 + rng.geometric(1 / 3))


def volatile(truth: sm.Mixture) -> Design:
    simulation = {"x0": 0.0, "random": ["sigma"], "shared": {"drift": 0.0}}
    return Design(
        2000,
        frames,
        sm.sdes.brownian(),
        truth,
        simulation,
        sm.sdes.brownian(),
        {"random": ["sigma"]},
    )


DESIGNS = {
    "slow decline": Design(
        400,
        visits(1, 9, 2.5),
        sm.sdes.mean_reverting(1.1),
        normal([10, np.log(0.03), 29], [5, 0.2, 5]),
        {"x0": None, "random": ["level", "log_rate", "start"], "noise": 3.0},
        sm.sdes.ornstein_uhlenbeck(),
        NOISY,
        lambda e: np.column_stack([e[:, 0] * np.exp(e[:, 1]), np.exp(e[:, 1])]),
    ),
    "equilibrium": Design(
        300,
        visits(8, 8, 1.0),
        sm.sdes.mean_reverting(1.0),
        normal([5], [1.5]),
        {
            "x0": None,
            "random": ["level"],
            "stationary": True,
            "shared": {"log_rate": np.log(0.5)},
            "noise": 0.5,
        },
        sm.sdes.mean_reverting(),
        NOISY | {"random": ["level"], "stationary": True},
    ),
    "one volatility": volatile(normal([0], [0.2])),
    "two volatilities": volatile(sm.Mixture([0.5, 0.5], [0, np.log(4)], [0.04, 0.04])),
    "growth": Design(
        200,
        visits(3, 8, 1.0),
        sm.sdes.brownian(),
        normal([20, 1, 0], [3, 0.5, 0.4], 0.5),
        {"x0": None, "random": ["start", "drift", "sigma"], "noise": 0.5},
        sm.sdes.brownian(),
        NOISY | {"random": ["start", "drift", "sigma"]},
    ),
    "recovery": Design(
        200,
        visits(3, 7, 1.0),
        sm.sdes.mean_reverting(0.5),
        normal([2, np.log(0.5), 10], [1, 0.4, 2]),
        {"x0": None, "random": ["level", "log_rate", "start"], "noise": 0.4},
        sm.sdes.mean_reverting(),
        NOISY | {"random": ["level", "log_rate", "start"]},
    ),
}
