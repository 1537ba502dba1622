"""Each subject's exact likelihood, as a function of all parameters.

A *point* holds them all: the equation's effects, log σ, the start, gamma and the noise. In some
of them, the *straight* ones, the likelihood is Gaussian once the *curved* ones are given. A
slice is that Gaussian.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import NamedTuple

from ..mixture import linalg
from ..mixture.linalg import Array

# A random start is blurred by this share of the first values' sd. With no noise it would
# otherwise be known with infinite precision.
BLUR = 1e-3
LOG_TAU = math.log(2 * math.pi)


class Slice(NamedTuple):
    """log L(point + δ) = level − ½|residual − design · δ|², for δ along straight coordinates."""

    level: Array  # (n, G)
    residual: Array  # (n, G, q)
    design: Array  # (n, G, q, straight)

    def value(self) -> Array:
        return self.level - 0.5 * (self.residual**2).sum(-1)


class Layout(NamedTuple):
    """Where things lie in a point."""

    effects: int
    states: int = 1
    noises: int = 1

    @property
    def log_sigma(self) -> int:
        return self.effects

    @property
    def start(self) -> slice:
        return slice(self.effects + 1, self.gamma)

    @property
    def gamma(self) -> int:
        return self.effects + 1 + self.states

    @property
    def noise(self) -> slice:
        return slice(self.gamma + 1, self.size)

    @property
    def size(self) -> int:
        return self.gamma + 1 + self.noises

    def sigma(self, points: Array) -> Array:
        xp = linalg.namespace(points)
        return xp.exp(xp.clip(points[..., self.log_sigma], -80, 80))


STATIC = {"static": True}  # Marks a field as part of a pytree's structure.


@dataclass(frozen=True)
class Likelihood(ABC):
    """A pytree. Its methods take NumPy and JAX arrays alike."""

    known: Array  # (n, P): the point, with 0 in the place of θ.
    firsts: Array  # The mean and variance of the population's first values, on the last axis.
    layout: Layout = field(metadata=STATIC)
    random: tuple[int, ...] = field(metadata=STATIC)  # Where θ lies in a point.
    straight: tuple[int, ...] = field(metadata=STATIC)  # It ends with the start.
    random_start: bool = field(metadata=STATIC)

    @property
    def curved(self) -> tuple[int, ...]:
        """The random coordinates that need quadrature."""
        return tuple(j for j in self.random if j not in self.straight)

    @abstractmethod
    def slice(self, points: Array) -> Slice:
        """At (n, G, P) points."""

    @abstractmethod
    def take(self, index: Array) -> "Likelihood": ...

    @property
    @abstractmethod
    def steps(self) -> Array:
        """How many values follow each subject's first point."""

    def last(self, points: Array) -> tuple[Array, Array]:
        """The mean (n, G, m) and covariance of each last state, on the filter's scale."""
        raise TypeError("This likelihood follows no state.")


def shrinkage(moments: Array, firsts: Array, error: Array) -> Array:
    """How far a first value that is conditioned on moves towards the population's mean.

    If subjects start alike, its noise would pass for mean reversion. A value far from the others
    does not belong with them, and a negative variance says that there are too few to tell.
    """
    xp, mean, variance = linalg.namespace(moments, firsts, error), moments[..., 0], moments[..., 1]
    share = error / xp.maximum(xp.maximum(variance, error), 1e-37)
    return xp.where((firsts - mean) ** 2 <= 16 * variance, share, 0.0)
