"""A marker that swings about its level."""

import math
from dataclasses import dataclass

import numpy as np

from ...data.paths import Paths, end_to_end, steps_of
from ...mixture.linalg import Array
from ..parameters import Values, effect, exponential, sigma_in
from .linear import LinearProcess
from .process import Entries, Guess, LinearSystem

LEVEL, PERIOD, DAMPING, VELOCITY = "level", "log_period", "log_damping", "velocity"
_TRIALS = 16


@dataclass(frozen=True, kw_only=True)
class Oscillator(LinearProcess):
    """x″ = −ω² (x − level) − 2 damping · x′ + σ ω W′, with ω = 2π / period.

    A swing fades at the rate `damping`. With no wandering, the first velocity is an effect.
    """

    def system(self, p: Values) -> LinearSystem:
        level, log_period, log_damping, *_ = self.effects_in(p)
        squared = (math.tau / exponential(log_period)) ** 2
        return LinearSystem(
            [[0.0, 1.0], [-squared, -2 * exponential(log_damping)]],
            [0.0, squared * level],
            [[0.0, 0.0], [0.0, sigma_in(p) ** 2 * squared]],
        )

    def hidden_start(self, p: Values) -> tuple[Entries, Entries]:
        """In equilibrium, the velocity is independent of the marker."""
        (_, (_, pull)), _, (_, (_, variance)) = self.system(p)
        return [p[effect(word)] for word in self.effects[3:]] or [0.0], [-variance / (2 * pull)]

    def linear_effects(self, method: str) -> tuple[str, ...]:
        return self.effects[:1] + self.effects[3:]

    def guesses_from(self, paths: Paths, rates: Array) -> list[Guess]:
        """Periods from three steps to a whole path, each of which fades in a few turns."""
        values, gap = end_to_end(paths), np.median(steps_of(paths, np.concatenate(paths.times)))
        span = np.median([t[-1] - t[0] for t in paths.times])
        periods = np.log(np.geomspace(3 * gap, max(span, 6 * gap), _TRIALS))
        scales = [np.nanstd(values), 0.5, 1.0, 1.0]
        return [Guess([np.nanmean(values), own, -0.7 - own, 0.0], scales) for own in periods]

    @property
    def hidden_names(self) -> tuple[str, ...]:
        return (VELOCITY,)
