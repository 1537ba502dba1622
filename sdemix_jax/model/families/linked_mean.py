"""`LinkedMean`: a family with no noise, whose mean follows from η through a link."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...base.limits import NO_LIMITS, Limits
from ...mixture.linalg import Array
from .family import Family
from .tilted_moments import Cavity, Interval, Tilted, by_quadrature

_LINK_REACH = 3.0
_CREDIBLE = 0.9  # The quantile of a mean beyond which its estimate does not go.
_ABSURD = 100  # Times that quantile: a count that no mean should rest on.


@dataclass(frozen=True)
class LinkedMean(Family):
    has_noise, centre_word, recentrings = False, "mean", 5
    state_share = 0.25  # The rest is the family's own scatter.

    def tilted(self, seen: Interval, cavity: Cavity, noise: Array) -> Tilted:
        return by_quadrature(lambda eta: self.log_density(seen, eta, noise), cavity)

    def trust_radius(self, seen: Interval, eta: Array) -> Array:
        return _LINK_REACH

    def centre(self, values: Array) -> Array:
        return values.mean(0)

    def doubling_in_words(self, words: tuple[str, ...]) -> str:
        return "odds behind the " * (self.link == "logit") + self.quantity_of(words)

    def error_size(self, size: Array) -> Array:
        return np.ones(np.shape(size))

    def shows_state(self, values: Array, find_strays: Callable[[], Array]) -> Array:
        return np.zeros(len(values), bool)

    def band(self, values: Array, means: Array, limits: Limits, probabilities: Array) -> Array:
        """The estimate is a mean, and the ends are values that can occur."""
        # Where the doubt is vast, a few absurd draws would make the mean of a count.
        most = self.around(np.quantile(means, _CREDIBLE, axis=1))[1]
        estimates = np.minimum(means.mean(1), most)
        if limits != NO_LIMITS:  # The mean of capped values is not the capped mean.
            highest = limits[1] if np.isfinite(limits[1]) else _ABSURD * (1 + most[:, None])
            estimates = np.clip(values, limits[0], np.maximum(highest, limits[0])).mean(1)
        lower, upper = np.quantile(values, probabilities[1:], axis=1, method="inverted_cdf")
        below, above = self.around(estimates)
        return np.column_stack([estimates, np.minimum(lower, below), np.maximum(upper, above)])

    @property
    def is_rounded(self) -> bool:
        return True
