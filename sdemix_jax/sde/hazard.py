"""The hazard of the event that ends a path: h(t) = h₀(t) · exp(α η(t)).

η is the true value on the model's scale, with what covariates add; of a vector state, its first
coordinate. log h₀ is straight between knots, and level beyond them.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..mixture.linalg import Array
from .splines import hats

ASSOCIATION = "association"  # Among the names of what is estimated, it stands for h₀ too.


class Hazard(NamedTuple):
    knots: tuple[float, ...]
    log_rates: tuple[float, ...]  # At the knots, where η is at its centre.
    strength: float  # α for each `scale` of η.
    centre: float = 0.0  # The mean and sd of η in the data that were fitted.
    scale: float = 1.0
    on_paths_clock: bool = True  # Or else its times count from the origin.
    is_open: bool = False  # Whether the rates and the strength are first guesses.

    @property
    def association(self) -> float:
        """α"""
        return self.strength / self.scale

    def free(self) -> Float[Array, " 1+K"]:
        return np.array([self.strength, *self.log_rates])

    def at(self, free: Float[Array, " 1+K"]) -> "Hazard":
        return self._replace(strength=float(free[0]), log_rates=tuple(free[1:].tolist()))

    def zeros(self, origin: float | None, first_times: Float[Array, " n"]) -> Float[Array, " n"]:
        """From when each subject's time counts."""
        if self.on_paths_clock:
            return np.zeros(len(first_times))
        return first_times if origin is None else np.full(len(first_times), origin)

    def columns(self, times: Float[Array, " N"]) -> Float[Array, "K N"]:
        """How log h₀ depends on `log_rates`."""
        return hats(times, self.knots)

    def log_rate(self, times: Array, eta: Array) -> Array:
        return np.interp(times, self.knots, self.log_rates) + self.association * (eta - self.centre)
