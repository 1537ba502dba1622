"""The families of counts, ratings, and yes or no."""

import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy import special

from ...base import arguments
from ...base.wording import listing
from ...mixture.linalg import Array
from ..constraints import NearInfinite, Rising
from ..parameters import Parameter
from .family import Fault, family_parameter
from .linked_mean import LinkedMean
from .tilted_moments import (
    FARTHEST,
    Interval,
)

_MOST_MEAN = 1e15  # Of a count that can be drawn.
_MOST_CATEGORIES = 31


def log_exposures(exposures: Array) -> Array:
    return np.log(np.maximum(exposures, 1e-300))


def _by_count(function: Callable[[Array], Array], counts: Array) -> Array:
    """Counts are mostly small, so a dear function is tabulated."""
    if not counts.size or not counts.max() < counts.size / 4:
        return function(counts)
    return function(np.arange(counts.max() + 1)).take(counts.astype(int))


@dataclass(frozen=True)
class _Counts(LinkedMean):
    quantity, link, sized_by = "mean count", "log", "exposure"

    def stabilised(self, values: Array) -> Array:
        return np.sqrt(values)

    @abstractmethod
    def _log_mass(self, counts: Array, eta: Array) -> Array: ...

    @abstractmethod
    def _tail(self, count: Array, mean: Array, is_above: bool) -> Array:
        """The chance of more than that count, or else of no more."""

    def log_density(self, seen: Interval, eta: Array, noise: Array) -> Array:
        eta, (lower, upper) = np.clip(eta + log_exposures(noise), -FARTHEST, FARTHEST), seen
        if (lower == upper).all():
            return self._log_mass(lower, eta)
        found = self._log_mass(np.where(lower == upper, lower, 0.0), eta) * (lower == upper)
        below, above = (upper < np.inf) & (lower < upper), (lower > 0) & (lower < upper)
        for some, count, is_above in ((below, upper, False), (above, lower - 1, True)):
            chances = self._tail(count[some], np.exp(eta[..., some]), is_above)
            found[..., some] = np.log(chances + 1e-300)
        return found

    def mean(self, eta: Array) -> Array:
        return np.exp(np.minimum(eta, math.log(_MOST_MEAN)))

    def eta_at(self, mean: Array) -> Array:
        return np.log(np.where(mean > 0, mean, np.nan))

    def around(self, mean: Array) -> tuple[Array, Array]:
        return np.floor(mean), np.ceil(mean)

    def initial_eta(self, values: Array) -> Array:
        return np.log(values + 0.5)

    def _expected(self, eta: Array, exposures: Array) -> Array:
        return np.minimum(_Counts.mean(self, eta) * exposures, _MOST_MEAN)

    def fault(self, values: Array, sizes: Array) -> Fault:
        if (is_odd := (values < 0) | (values % 1 > 0)).any():
            return Fault(is_odd, "a count is a whole number from 0")
        return Fault((values > 0) & (sizes == 0), "with no exposure, nothing can be counted")


@dataclass(frozen=True)
class Poisson(_Counts):
    name, gist = "poisson", "Poisson counts"

    def _log_mass(self, counts: Array, eta: Array) -> Array:
        return counts * eta - np.exp(eta) - _by_count(special.gammaln, counts + 1)

    def _tail(self, count: Array, mean: Array, is_above: bool) -> Array:
        return (special.pdtrc if is_above else special.pdtr)(count, mean)

    def draw(self, rng: np.random.Generator, eta: Array, noise: Array) -> Array:
        return np.asarray(rng.poisson(self._expected(eta, noise)), float)


@dataclass(frozen=True)
class NegativeBinomial(_Counts):
    name, gist = "negative_binomial", "negative binomial counts"
    size: float | None = None  # The variance is mean + mean² / size.

    def _log_mass(self, counts: Array, eta: Array) -> Array:
        size = self.size
        assert size is not None
        ways = -_by_count(lambda k: special.betaln(k + 1, size) + np.log(k + size), counts)
        odds = eta - math.log(size)
        return ways + counts * odds - (counts + size) * np.log1p(np.exp(odds))

    def _tail(self, count: Array, mean: Array, is_above: bool) -> Array:
        if is_above:
            return special.betainc(count + 1, self.size, mean / (mean + self.size))
        return special.betainc(self.size, count + 1, self.size / (mean + self.size))

    def draw(self, rng: np.random.Generator, eta: Array, noise: Array) -> Array:
        assert self.size is not None
        means = rng.gamma(self.size, self._expected(eta, noise) / self.size)
        return np.asarray(rng.poisson(means), float)

    def parameters(self) -> list[Parameter]:
        return [family_parameter("size", self.size, 5.0, NearInfinite(0, 1e4))]


@dataclass(frozen=True)
class Ordinal(LinkedMean):
    """P(value ≤ categories[k]) = logistic(cuts[k] − η), where the first cut is 0."""

    name, gist, quantity, link = "ordinal", "ratings", "expected rating", "logit"
    categories: tuple[float, ...] = ()
    cuts: tuple[float, ...] | None = None
    shares: tuple[float, ...] = ()  # Of the categories in the data, for first guesses.

    def _edges(self) -> Array:
        """Of each category on the scale of η, with a guess at cuts that are open."""
        cuts = self.cuts or 1.5 * special.logit(np.cumsum(self.shares)[:-1])
        return np.r_[-np.inf, np.subtract(cuts, cuts[0]), np.inf]

    def log_density(self, seen: Interval, eta: Array, noise: Array) -> Array:
        low = self._edges()[np.searchsorted(self.categories, seen.lower)]
        high = self._edges()[np.searchsorted(self.categories, seen.upper, "right")]
        odds = np.exp(np.clip(eta, -FARTHEST, FARTHEST))
        both = (1 + odds * np.exp(-high)) * (1 + np.exp(low) / odds)
        return np.log(-np.expm1(low - high)) - np.log(both)

    def draw(self, rng: np.random.Generator, eta: Array, noise: Array) -> Array:
        latent = eta + rng.logistic(size=eta.shape)
        return np.take(self.categories, np.searchsorted(self._edges()[1:-1], latent))

    def mean(self, eta: Array) -> Array:
        steps = zip(np.diff(self.categories), self._edges()[1:-1], strict=True)
        return sum((step * special.expit(eta - cut) for step, cut in steps), self.categories[0])

    def eta_at(self, mean: Array) -> Array:
        grid = np.linspace(-25, self._edges()[-2] + 25, 20_000)
        return np.interp(mean, self.mean(grid), grid, np.nan, np.nan)

    def around(self, mean: Array) -> tuple[Array, Array]:
        places = np.interp(mean, self.categories, range(len(self.categories)))
        values = np.array(self.categories)
        return values[np.floor(places).astype(int)], values[np.ceil(places).astype(int)]

    def initial_eta(self, values: Array) -> Array:
        cuts = self._edges()[1:-1]
        edges = np.r_[cuts[0] - 3, cuts, cuts[-1] + 3]
        return np.interp(values, self.categories, (edges[1:] + edges[:-1]) / 2)

    def fault(self, values: Array, sizes: Array) -> Fault:
        known = listing([f"{each:g}" for each in self.categories], _MOST_CATEGORIES, quote=False)
        others = ~np.isin(values, self.categories) & ~np.isnan(values)
        return Fault(others, f"its only values can be {known}")

    def for_values(self, values: Array, counts: Array) -> Self:
        return self if self.categories else self._with_commonest(values, counts, _MOST_CATEGORIES)

    def _with_commonest(self, values: Array, counts: Array, most: int) -> Self:
        kept = np.sort(np.argsort(-counts, kind="stable")[:most])
        shares = counts[kept] / counts[kept].sum()
        return replace(self, categories=tuple(values[kept].tolist()), shares=tuple(shares.tolist()))

    def quantity_of(self, words: tuple[str, ...]) -> str:
        ends = f" (0 is {words[0]!r} and {len(words) - 1} is {words[-1]!r})" if words else ""
        return self.quantity + ends

    def parameters(self) -> list[Parameter]:
        guess = tuple(self._edges()[1:-1].tolist()) if self.shares else (0.0,)
        return [family_parameter("cuts", self.cuts, guess, Rising())]

    def given(self, **parameters: Any) -> Self:
        """Categories that are not known are 0, 1 and so on."""
        if (given := parameters.get("cuts", self.cuts)) is None:
            return self
        cuts = np.atleast_1d(arguments.finite("cuts", given))
        if cuts.ndim > 1 or not len(cuts) or cuts[0] or (np.diff(cuts) <= 0).any():
            raise ValueError(f"`cuts` must begin at 0 and rise, but are {given!r}.")
        is_known = len(self.categories) == len(cuts) + 1
        categories = self.categories if is_known else tuple(map(float, range(len(cuts) + 1)))
        return replace(self, categories=categories, cuts=tuple(cuts.tolist()))


@dataclass(frozen=True)
class Binary(Ordinal):
    name, gist, quantity = "binary", "one of two values", "probability"
    cuts: tuple[float, ...] | None = (0.0,)

    def for_values(self, values: Array, counts: Array) -> Self:
        is_usual = np.isin(values, (0, 1))
        counts = counts + counts.sum() * is_usual * (is_usual.sum() == 2)
        return self if self.categories else self._with_commonest(values, counts, 2)

    def quantity_of(self, words: tuple[str, ...]) -> str:
        if self.categories != (0, 1):
            return "expected value"
        return f"probability of {repr(words[1]) if words else 'a 1'}"

    def parameters(self) -> list[Parameter]:
        return []
