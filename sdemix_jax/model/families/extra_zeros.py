"""Families in which a share of all values is 0, whatever the state."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy import special

from ...base import arguments
from ...mixture.linalg import Array
from ..constraints import Share
from ..parameters import Parameter
from .continuous import Lognormal
from .discrete import NegativeBinomial, Poisson, log_exposures
from .family import Family, Fault, family_parameter
from .tilted_moments import LEAST_VARIANCE, Cavity, Interval, Tilted, by_quadrature


@dataclass(frozen=True)
class _ExtraZeros(Family):
    """It comes before the family of the other values. Their integral is taken alone, since the sum
    of the two can have two modes."""

    inflates_zeros = True
    zeros: float | None = None

    @abstractmethod
    def _may_be_zero(self, seen: Interval) -> Array: ...

    @abstractmethod
    def _of_others(self, seen: Interval, cavity: Cavity, noise: Array) -> Tilted: ...

    def _with_zeros(self, seen: Interval, log_masses: Array) -> tuple[Array, Array]:
        """The whole, and the others' part of it."""
        assert self.zeros is not None
        others = log_masses + np.log1p(-self.zeros)
        whole, some = others.copy(), self._may_be_zero(seen)
        whole[..., some] = np.logaddexp(others[..., some], np.log(self.zeros + 1e-300))
        return whole, others

    def tilted(self, seen: Interval, cavity: Cavity, noise: Array) -> Tilted:
        log_mass, slope, curvature = self._of_others(seen, cavity, noise)
        whole, others = self._with_zeros(seen, log_mass)
        share = np.exp(others - whole)
        return Tilted(whole, share * slope, share * (curvature - (1 - share) * slope**2))

    def parameters(self) -> list[Parameter]:
        return [*super().parameters(), family_parameter("zeros", self.zeros, 0.2, Share())]

    def given(self, **parameters: Any) -> Self:
        own = super().given(**parameters)
        return replace(own, zeros=own.zeros and arguments.number("zeros", own.zeros, 0, 1))


@dataclass(frozen=True)
class _InflatedCounts(_ExtraZeros):
    """Its mean is that of all counts, with the extra zeros."""

    def _may_be_zero(self, seen: Interval) -> Array:
        return seen.lower <= 0

    def _of_others(self, seen: Interval, cavity: Cavity, noise: Array) -> Tilted:
        """For a 0 the last derivatives were those of the sum, so the nodes go around the mode that
        a Poisson count gives, by Lambert's function."""
        some, counts = np.flatnonzero(seen.upper == 0), super().log_density
        variance = np.maximum(cavity.variance[some], LEAST_VARIANCE)
        lowered = special.wrightomega((cavity.mean + log_exposures(noise))[some] + np.log(variance))
        lowered = np.minimum(lowered, self._steepest * variance)
        slope, curvature = np.array(np.broadcast_arrays(*cavity)[2:])
        slope[some], curvature[some] = -lowered / variance, self._bend(lowered, variance)
        around = cavity._replace(slope=slope, curvature=curvature)
        return by_quadrature(lambda eta: counts(seen, eta, noise), around)

    @property
    def _steepest(self) -> float:
        """The most that the log chance of a 0 falls, as η gains 1."""
        return np.inf

    def _bend(self, lowered: Array, variance: Array) -> Array:
        own = lowered * (1 - lowered / (self._steepest * variance))
        return own / (1 + own) / variance

    def log_density(self, seen: Interval, eta: Array, noise: Array) -> Array:
        return self._with_zeros(seen, super().log_density(seen, eta, noise))[0]

    def draw(self, rng: np.random.Generator, eta: Array, noise: Array) -> Array:
        counts = super().draw(rng, eta, noise)  # type: ignore[safe-super]
        return counts * (rng.random(eta.shape) >= (self.zeros or 0.0))

    def mean(self, eta: Array) -> Array:
        return (1 - (self.zeros or 0.0)) * super().mean(eta)

    def eta_at(self, mean: Array) -> Array:
        return super().eta_at(mean / (1 - (self.zeros or 0.0)))


@dataclass(frozen=True)
class ZeroInflatedPoisson(_InflatedCounts, Poisson):
    name, gist = "zero_inflated_poisson", "Poisson counts with extra zeros"


@dataclass(frozen=True)
class ZeroInflatedNegativeBinomial(_InflatedCounts, NegativeBinomial):
    name, gist = "zero_inflated_negative_binomial", "negative binomial counts with extra zeros"

    @property
    def _steepest(self) -> float:
        return self.size or np.inf


@dataclass(frozen=True)
class HurdleLognormal(_ExtraZeros, Lognormal):
    """On the scale of an `Interval`, a 0 is −∞."""

    name, gist = "hurdle_lognormal", "zeros, and measurement noise"
    quantity = "median of the values above 0"

    @property
    def is_gaussian(self) -> bool:
        return False

    def on_scale(self, logarithmic: bool) -> Self:
        return self

    def _may_be_zero(self, seen: Interval) -> Array:
        return np.isneginf(seen.lower)

    def _of_others(self, seen: Interval, cavity: Cavity, noise: Array) -> Tilted:
        is_zero = np.isneginf(seen.upper)
        anything = seen._replace(upper=np.where(is_zero, np.inf, seen.upper))
        found = Lognormal.tilted(self, anything, cavity, noise)
        return found._replace(log_mass=np.where(is_zero, -np.inf, found.log_mass))

    def draw(self, rng: np.random.Generator, eta: Array, noise: Array) -> Array:
        is_zero = rng.random(eta.shape) < (self.zeros or 0.0)
        return np.where(is_zero, -np.inf, Lognormal.draw(self, rng, eta, noise))

    def initial_eta(self, values: Array) -> Array:
        """A 0 says nothing, and so lies between its neighbours."""
        found = self.eta_at(values).ravel()
        zeros, known = np.flatnonzero(values == 0), np.flatnonzero(values > 0)
        found[zeros] = np.interp(zeros, known, found[known]) if len(known) else 0.0
        return found.reshape(values.shape)

    def stabilised(self, values: Array) -> Array:
        return values**0.25

    def shows_state(self, values: Array, find_strays: Callable[[], Array]) -> Array:
        return values > 0

    def fault(self, values: Array, sizes: Array) -> Fault:
        return Fault(values < 0, "its values are 0 or more")
