"""Cycles that the paths seem to have: one for a curve to try, or each path's own."""

import numpy as np

from ..data.coordinates import stacked
from ..data.paths import Paths
from ..data.subsets import sampled
from ..mixture.linalg import Array

_FEWEST = 8  # Points in a path that can show a cycle.
_MOST_SUBJECTS, _MOST_POINTS, _MOST_FREQUENCIES = 60, 6000, 300
_FEWEST_TURNS = 1.75  # A random walk seems to make one or one and a half.
_PROMINENT = 3.0  # A peak's height, against the median within a factor of two of its frequency.


def _power(series: list[tuple[Array, Array]], frequencies: Array) -> Array:
    """The sum of squares that a wave explains beyond a line, with both fitted to each path."""
    total = np.zeros(len(frequencies))
    for t, x in series:
        line = np.linalg.qr(np.column_stack([np.ones(len(t)), t - t.mean()]))[0]
        angles = 2 * np.pi * np.outer(frequencies, t - t[0])
        waves = np.stack([np.cos(angles), np.sin(angles)], 1)
        waves -= waves @ line @ line.T
        gram, pull = waves @ waves.swapaxes(1, 2) + 1e-3 * len(t) * np.eye(2), waves @ x
        total += (pull * np.linalg.solve(gram, pull[..., None])[..., 0]).sum(1)
    return total


def _series(paths: Paths) -> list[tuple[Array, Array]]:
    """Standardised; and none, unless most are long enough."""
    part = stacked(sampled(paths, _MOST_SUBJECTS, _MOST_POINTS, fewest=5)[0]).paths
    rows = zip(part.times, part.values, strict=True)
    series = [(t, x / x.std()) for t, x in rows if len(t) >= _FEWEST and x.std() > 0]
    return series if 2 * len(series) >= len(part) else []


def have_own_periods(paths: Paths) -> bool:
    """Whether a usual path swings more than once, beyond chance; and at a frequency that differs
    between paths by more than its error (Rife and Boorstyn 1974)."""
    found = []
    for t, x in _series(paths):
        turns, span = np.arange(1, min(len(t) / 3, _MOST_FREQUENCIES / 10), 0.1), t[-1] - t[0]
        power, left = (
            _power([(t, x)], turns / span),
            x - np.polyval(np.polyfit(t - t[0], x, 1), t - t[0]),
        )
        share = np.clip(power.max() / (left @ left + 1e-12), 1e-6, 1 - 1e-6)
        chance = len(t) / 2 * (1 - share) ** (len(t) / 2 - 2)
        error = np.sqrt(3 * (1 - share) / (np.pi**2 * len(t) * share)) + 0.03
        found.append((best := turns[power.argmax()], chance, error / span, best / span))
    if not found:
        return False
    (turned, chance, error, _), frequencies = np.median(found, 0), np.array(found)[:, -1]
    spread = np.ptp(np.quantile(frequencies, [0.1, 0.9])) / 2.56
    return bool(turned > _FEWEST_TURNS and chance < 0.02 and spread > 1.5 * error)


def likely_period(paths: Paths) -> float | None:
    """The most prominent that recurs in a usual path, with four points or more to a turn."""
    if not (series := _series(paths)):
        return None
    span, points = np.median([(t[-1] - t[0], len(t)) for t, _ in series], 0)
    turns = np.arange(1, min(points / 4, _MOST_FREQUENCIES / 4) + 0.3, 0.25)
    power = _power(series, turns / span)
    peaks = 1 + np.flatnonzero((power[1:-1] > power[:-2]) & (power[1:-1] > power[2:]))
    around = [np.median(power[np.abs(np.log2(turns / turns[j])) <= 1]) for j in peaks]
    if not len(peaks := peaks[power[peaks] > _PROMINENT * np.array(around)]):
        return None
    finer = (turns[peaks[power[peaks].argmax()]] + np.linspace(-0.25, 0.25, 51)) / span
    return float(f"{1 / finer[_power(series, finer).argmax()]:.4g}")
