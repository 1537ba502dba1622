"""Studies of linear systems, made with SciPy alone. Each has one more value, to be forecast."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg


class Design(NamedTuple):
    subjects: int
    shares: tuple[float, ...]
    subject: Callable  # (group, rng) -> a frame, whose last row lies at the time `later`.
    later: float
    markers: tuple[str, ...] = ("DV",)

    @property
    def groups(self) -> int:
        return len(self.shares)

    def draw(self, seed) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
        """The table, the true groups, and the values (n, markers) that come later."""
        rng = np.random.default_rng(seed)
        labels = rng.choice(self.groups, self.subjects, p=self.shares)
        rows = pd.concat(self.subject(g, rng).assign(ID=i) for i, g in enumerate(labels))
        is_later = rows["TIME"] == self.later
        return rows[~is_later], labels, rows[is_later][list(self.markers)].to_numpy()


def amounts(matrix, t, given, amount, place, duration=0.0):
    """In each compartment at the time t, of one dose."""
    into, since = np.eye(len(matrix))[place] * amount, t - given
    if since <= 0:
        return 0 * into
    if not duration:
        return linalg.expm(matrix * since) @ into
    ends = linalg.expm(matrix * since) - linalg.expm(matrix * max(since - duration, 0))
    return np.linalg.solve(matrix, ends @ into) / duration


def records(doses, matrix, central, volume, times):
    """A NONMEM table of exact concentrations. A steady state is 60 earlier doses."""
    doses, levels = pd.DataFrame(doses), np.zeros(len(times))
    for dose in doses.to_dict("records"):
        duration = dose["AMT"] / dose["RATE"] if dose.get("RATE") else 0.0
        for k in range(-60 * dose.get("SS", 0), dose.get("ADDL", 0) + 1):
            given = dose["TIME"] + k * dose.get("II", 0)
            levels += [amounts(matrix, t, given, dose["AMT"], 0, duration)[central] for t in times]
    values = pd.DataFrame({"TIME": times, "DV": levels / volume, "EVID": 0})
    rows = pd.concat([doses.assign(EVID=1), values]).sort_values("TIME", kind="stable")
    return rows.fillna(dict.fromkeys(doses, 0))


def around(rng, *medians, spread=0.2):
    return np.exp(rng.normal(np.log(medians), spread))


def with_error(rows, rng, share, constant=0.0):
    """Proportional, and so not the lognormal that is fitted."""
    sds = np.hypot(share * rows["DV"], constant)
    return rows.assign(DV=np.abs(rows["DV"] + sds * rng.normal(size=len(rows))))


def oral(rng, clearance, times, noise):
    clearance, volume, rate = around(rng, clearance, 40, 1.3)
    matrix = np.array([[-rate, 0], [rate, -clearance / volume]])
    doses = [{"TIME": 0, "AMT": rng.choice([50, 100, 400])}]
    return with_error(records(doses, matrix, 1, volume, times), rng, noise)


def metabolisers(g, rng):
    return oral(rng, (4, 1.2)[g], [0.5, 1, 2, 4, 8, 12, 18, 24], 0.1)


def short_and_noisy(g, rng):
    return oral(rng, 3, [*rng.uniform([0.3, 1.5, 5, 10], [1.5, 5, 10, 20]).round(1), 24], 0.25)


def monitored(g, rng):
    clearance, volume = around(rng, (5, 1.5)[g], 50)
    interval = rng.choice([8, 12, 24])
    doses = [{"TIME": 0, "AMT": rng.choice([250, 500]), "II": interval, "ADDL": 96 // interval}]
    times = [*np.sort(rng.choice(np.arange(0.5, 90), 3, replace=False)), 101]
    return with_error(
        records(doses, np.array([[-clearance / volume]]), 0, volume, times), rng, 0.12
    )


def mixed_regimens(g, rng):
    clearance, volume, flow, outer = around(rng, 6, 20, 10, 45, spread=[0.25, 0.25, 0.1, 0.1])
    matrix = np.array([[-clearance - flow, flow], [flow, -flow]]) / [volume, outer]
    usual = {"TIME": 0, "AMT": rng.choice([100, 300]), "RATE": 0, "II": 0, "SS": 0, "ADDL": 0}
    own = [{}, {"RATE": usual["AMT"] / 3}, {"II": 12, "SS": 1, "ADDL": 2}][rng.integers(3)]
    times = [0.25, 1, 2, 4, 7, 11, 17, 26]
    return with_error(records([usual | own], matrix, 0, volume, times), rng, 0.1, 0.005)


def stationary_path(matrix, covariance, count, rng):
    """At steps of 1, about 0."""
    settled, decay = linalg.solve_continuous_lyapunov(matrix, -covariance), linalg.expm(matrix)
    path = [rng.multivariate_normal([0, 0], settled)]
    for shock in rng.multivariate_normal([0, 0], settled - decay @ settled @ decay.T, count - 1):
        path.append(decay @ path[-1] + shock)
    return np.array(path)


def periods(g, rng):
    speed, damping = around(rng, 2 * np.pi / (7, 12)[g], 0.06, spread=0.08)
    matrix = np.array([[0, 1], [-(speed**2), -2 * damping]])
    swing = stationary_path(matrix, np.diag([0, (0.6 * speed) ** 2]), 36, rng)[:, 0]
    return pd.DataFrame({"TIME": np.arange(36), "DV": rng.normal(swing + rng.normal(5, 1), 0.3)})


def pushed(g, rng):
    matrix = np.array([[-0.5, rng.normal(0.5, 0.15)], [0, -0.3]])
    path = stationary_path(matrix, np.eye(2), 21, rng) + rng.normal([10, 4], 1)
    return pd.DataFrame(path, columns=["mood", "sleep"]).assign(TIME=np.arange(21))


DESIGNS = {
    "Slow metabolisers, at three oral doses": Design(50, (0.7, 0.3), metabolisers, 24),
    "Three samples under repeated doses": Design(100, (0.6, 0.4), monitored, 101),
    "Boluses, infusions and steady states": Design(45, (1.0,), mixed_regimens, 26),
    "Four noisy samples, at three oral doses": Design(60, (1.0,), short_and_noisy, 24),
    "Two periods": Design(40, (0.5, 0.5), periods, 35),
    "One marker pushes another": Design(40, (1.0,), pushed, 20, ("mood", "sleep")),
}
