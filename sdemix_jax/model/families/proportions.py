"""The families of shares, and of successes among trials."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import special

from ...base.limits import Limits
from ...mixture.linalg import Array
from ..constraints import NearInfinite
from ..parameters import Parameter
from .family import Fault, family_parameter
from .linked_mean import LinkedMean
from .tilted_moments import Interval

PERCENT = 100.0
_ABOVE_1 = 0.1  # The share of values from which they are percentages, and not slips among shares.
_SUREST = 35.0  # Of log odds, so that no probability rounds to 0 or 1.
_NEAREST = 1e-9  # To an end, as a share of the range, of a value that is not at it.


@dataclass(frozen=True)
class _Proportion(LinkedMean):
    link = "logit"

    @property
    def _top(self) -> float:
        return 1.0

    def _chances(self, eta: Array) -> tuple[Array, Array]:
        """Of a success, and of a failure."""
        odds = np.exp(np.clip(eta, -_SUREST, _SUREST))
        return odds / (1 + odds), 1 / (1 + odds)

    def mean(self, eta: Array) -> Array:
        return self._top * special.expit(eta)

    def eta_at(self, mean: Array) -> Array:
        return special.logit(mean / self._top)

    def initial_eta(self, values: Array) -> Array:
        return special.logit(np.clip(values / self._top, 0.005, 0.995))


@dataclass(frozen=True)
class Binomial(_Proportion):
    name, gist, quantity = "binomial", "successes among trials", "probability of success"
    sized_by = "trials"

    def log_density(self, seen: Interval, eta: Array, noise: Array) -> Array:
        trials = np.broadcast_to(noise, seen.lower.shape)
        (low, high), (yes, no) = np.clip(seen, 0, trials), self._chances(eta)
        ways = -special.betaln(low + 1, trials - low + 1) - np.log(trials + 1)
        found = (ways + low * np.log(yes) + (trials - low) * np.log(no)) * (low == high)
        # At least so many successes, and at least so many failures.
        for least, chances in ((low, yes), (trials - high, no)):
            some = (low < high) & (least > 0)
            tails = special.betainc(least[some], (trials - least + 1)[some], chances[..., some])
            found[..., some] = np.log(tails + 1e-300)
        return found

    def draw(self, rng: np.random.Generator, eta: Array, noise: Array) -> Array:
        return np.asarray(rng.binomial(np.asarray(noise, int), self.mean(eta)), float)

    def around(self, mean: Array) -> tuple[Array, Array]:
        return np.floor(mean), np.ceil(mean)

    def fault(self, values: Array, sizes: Array) -> Fault:
        is_odd = (values < 0) | (values % 1 > 0) | (values > sizes)
        return Fault(is_odd, "successes are a whole number from 0 up to the trials")


@dataclass(frozen=True)
class Beta(_Proportion):
    """A value at an end is known only to lie nearer to it than any other can."""

    name, gist, quantity = "beta", "shares with a beta distribution", "mean"
    has_own_range = True
    precision: float | None = None  # The variance of a share is mean (1 − mean) / (1 + precision).
    top: float | None = None  # 1; 100 for percentages; or the upper limit, if the lower is 0.
    edges: tuple[float, float] | None = (
        None  # As shares. Beyond them, a value is written as an end.
    )

    @property
    def _top(self) -> float:
        return self.top or 1.0

    @property
    def _edges(self) -> tuple[float, float]:
        return self.edges or (_NEAREST, 1 - _NEAREST)

    @property
    def is_rounded(self) -> bool:
        return False

    def _shapes(self, eta: Array) -> list[Array]:
        assert self.precision is not None
        return [self.precision * chance for chance in self._chances(eta)]

    def log_density(self, seen: Interval, eta: Array, noise: Array) -> Array:
        (a, b), (low, high) = self._shapes(eta), np.clip(np.divide(seen, self._top), 0, 1)
        shares = np.where(is_exact := seen.lower == seen.upper, low, 0.5)
        found = (a - 1) * np.log(shares) + (b - 1) * np.log1p(-shares) - np.log(self._top)
        found += special.gammaln(self.precision) - special.gammaln(a) - special.gammaln(b)
        found *= is_exact
        for first, second, reach in ((a, b, high), (b, a, 1 - low)):
            some = ~is_exact & (reach < 1)
            tails = special.betainc(first[..., some], second[..., some], reach[some])
            found[..., some] = np.log(tails + 1e-300)
        return found

    def bounds(self, values: Array, sides: Array) -> Interval:
        ends = values <= 0, values >= self._top
        inside = np.select(ends, np.multiply(self._edges, self._top), values)
        return super().bounds(inside, np.select(ends, [-1, 1], sides))

    def draw(self, rng: np.random.Generator, eta: Array, noise: Array) -> Array:
        shares, (low, high) = rng.beta(*self._shapes(eta)), self._edges
        return self._top * np.select([shares < low, shares > high], [0.0, 1.0], shares)

    def stabilised(self, values: Array) -> Array:
        return np.arcsin(np.sqrt(values / self._top))

    def fault(self, values: Array, sizes: Array) -> Fault:
        cause = f"its values lie from 0 to {self._top:g}"
        if self._top == 1:
            cause = "a share lies from 0 to 1, and percentages need the limits 0 and 100"
        return Fault((values < 0) | (values > self._top), cause)

    def within(self, limits: Limits) -> Self:
        is_range = limits[1] in (1, PERCENT) or (limits[0] == 0 and np.isfinite(limits[1]))
        return replace(self, top=limits[1]) if is_range and not self.top else self

    def for_values(self, values: Array, counts: Array) -> Self:
        if self.edges:
            return self
        top = self.top or (PERCENT if counts[values > 1].sum() > _ABOVE_1 * counts.sum() else 1.0)
        shares = np.unique(np.r_[0, 1, np.clip(values / top, 0, 1)])
        half = np.diff(shares).min() / 2  # Of the step to which they are rounded, if they are.
        low = shares[1] - half if values[0] <= 0 else half
        high = shares[-2] + half if values[-1] >= top else 1 - half
        return replace(self, top=top, edges=(float(low), float(high)))

    def parameters(self) -> list[Parameter]:
        return [family_parameter("precision", self.precision, 10.0, NearInfinite(0, 1e6))]
