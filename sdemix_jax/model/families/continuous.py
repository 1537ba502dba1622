"""The families of continuous values."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ...base import arguments
from ...base.notes import option, spell
from ...mixture.linalg import Array
from ..constraints import NearInfinite
from ..parameters import Parameter
from .family import Family, Fault, family_parameter
from .tilted_moments import (
    FARTHEST,
    Cavity,
    Interval,
    Tilted,
    normal_errors,
    student_errors,
)


@dataclass(frozen=True)
class Normal(Family):
    name, gist = "normal", "measurement noise"
    remedy_for_tails = spell("pass ", option("family", "student"))
    step: float = 0.0  # To which values are rounded, for a comparison with discrete families.

    def tilted(self, seen: Interval, cavity: Cavity, noise: Array) -> Tilted:
        return normal_errors(seen, cavity.mean, cavity.variance + noise)

    def draw(self, rng: np.random.Generator, eta: Array, noise: Array) -> Array:
        return eta + noise * rng.standard_normal(eta.shape)

    def bounds(self, values: Array, sides: Array) -> Interval:
        lower, upper = super().bounds(values, sides)
        return Interval(lower - self.step / 2, upper + self.step / 2)

    @property
    def is_gaussian(self) -> bool:
        return not self.step

    @property
    def is_rounded(self) -> bool:
        return bool(self.step)


@dataclass(frozen=True)
class Lognormal(Normal):
    name, link, quantity, multiplies = "lognormal", "log", "median", True
    remedy_for_tails = spell("give any limit of measurement with ", option("limits"))
    is_linked: bool = True  # Or else its process takes the logarithms.

    @property
    def has_link(self) -> bool:
        return self.is_linked

    def on_scale(self, logarithmic: bool) -> Self:
        return replace(self, is_linked=not logarithmic)

    def mean(self, eta: Array) -> Array:
        return np.exp(np.minimum(eta, FARTHEST))

    def eta_at(self, mean: Array) -> Array:
        return np.log(np.where(mean > 0, mean, np.nan))

    def initial_eta(self, values: Array) -> Array:
        return self.eta_at(values)

    def fault(self, values: Array, sizes: Array) -> Fault | None:
        return Fault(values <= 0, "its values lie above 0") if self.is_linked else None


@dataclass(frozen=True)
class Student(Family):
    name, gist, expects_strays = "student", "heavy-tailed (Student's t) noise", True
    dof: float | None = None  # Above 1, or else repeated values could be fitted exactly.

    def tilted(self, seen: Interval, cavity: Cavity, noise: Array) -> Tilted:
        assert self.dof is not None
        return student_errors(seen, cavity.mean, cavity.variance, noise, self.dof)

    def trust_radius(self, seen: Interval, eta: Array) -> Array:
        return np.where(seen.lower == seen.upper, np.abs(seen.lower - eta), np.inf)

    def draw(self, rng: np.random.Generator, eta: Array, noise: Array) -> Array:
        return eta + noise * rng.standard_t(self.dof or np.inf, eta.shape)

    def without_strays(self) -> Family:
        return Normal()

    def shows_state(self, values: Array, find_strays: Callable[[], Array]) -> Array:
        return ~np.isnan(values) & ~find_strays()

    def parameters(self) -> list[Parameter]:
        return [family_parameter("dof", self.dof, 4.0, NearInfinite(1, 200))]

    def given(self, **parameters: Any) -> Self:
        return replace(self, **{k: arguments.number(k, v, 1, 201) for k, v in parameters.items()})
