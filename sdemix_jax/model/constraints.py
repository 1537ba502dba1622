"""The range of a parameter, as a map from free numbers that have no bounds."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
from jaxtyping import Float

from ..mixture.linalg import Array, namespace


@dataclass(frozen=True)
class Constraint(ABC):
    is_scalar: ClassVar[bool] = True
    # Whether only the square of the free number matters. An end of the range is then an ordinary
    # point for the optimiser, and errors are stated for that square.
    is_root: ClassVar[bool] = False

    @abstractmethod
    def free(self, value: Any) -> Float[Array, "*subjects free"]: ...

    @abstractmethod
    def value(self, free: Float[Array, "*batch free"]) -> Array: ...

    def about(self, value: Any) -> Self:
        """The constraint of a parameter that has moved there."""
        return self


@dataclass(frozen=True)
class Real(Constraint):
    scale: float = 1.0  # Free units in one of the value's.

    def free(self, value: Any) -> Array:
        return namespace(value).asarray(value, float)[..., None] * self.scale

    def value(self, free: Array) -> Array:
        return free[..., 0] if self.scale == 1 else free[..., 0] / self.scale


@dataclass(frozen=True)
class Spread(Constraint):
    """A standard deviation, which may be 0."""

    is_root = True

    def free(self, value: Any) -> Array:
        return namespace(value).asarray(value, float)[..., None]

    def value(self, free: Array) -> Array:
        return abs(free[..., 0])


@dataclass(frozen=True)
class NearInfinite(Constraint):
    """least + 1 / (free² + 1 / span): for one whose limit at infinity is a simpler model."""

    is_root = True
    least: float
    span: float

    def free(self, value: Any) -> Array:
        xp = namespace(value)
        square = 1 / xp.maximum(value - self.least, 1e-12) - 1 / self.span
        return xp.where(square > 0, xp.sqrt(xp.where(square > 0, square, 1.0)), 0.0)[None]

    def value(self, free: Array) -> Array:
        return self.least + 1 / (free[..., 0] ** 2 + 1 / self.span)


@dataclass(frozen=True)
class Share(Constraint):
    """From 0, which it may be, to below 1. The square of the free number is its odds."""

    is_root = True

    def free(self, value: Any) -> Array:
        xp = namespace(value)
        return xp.sqrt(xp.asarray(value, float) / (1 - value))[..., None]

    def value(self, free: Array) -> Array:
        return free[..., 0] ** 2 / (1 + free[..., 0] ** 2)


@dataclass(frozen=True)
class Reals(Constraint):
    is_scalar = False

    def free(self, value: Any) -> Array:
        return namespace(value).asarray(value, float)

    def value(self, free: Array) -> Array:
        return free


@dataclass(frozen=True)
class Rising(Constraint):
    """Numbers that rise from 0."""

    is_scalar = False

    def free(self, value: Any) -> Array:
        xp = namespace(value)
        return xp.log(xp.diff(value))

    def value(self, free: Array) -> Array:
        totals = np.cumsum(np.exp(np.clip(free, -9, 4)), -1)
        return np.insert(totals, 0, 0.0, -1)


@dataclass(frozen=True, eq=False)
class Subspace(Constraint):
    """An array that can move only along some directions. Free numbers count from where it is."""

    is_scalar = False
    __eq__, __hash__ = object.__eq__, object.__hash__
    origin: Float[Array, "*shape"]
    directions: Float[Array, "*shape free"]

    def free(self, value: Any) -> Array:
        return np.zeros(self.directions.shape[-1])

    def value(self, free: Array) -> Array:
        return self.origin + np.tensordot(free, self.directions, (-1, -1))

    def about(self, value: Any) -> Self:
        return replace(self, origin=value)
