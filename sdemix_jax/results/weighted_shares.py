"""A sampler's shares of the population, where sampling weights leave them to its prior.

A group that was oversampled may have hundreds of members, and count as two. The prior would then
decide its share. One step of Gibbs sampling frees it: each subject draws its component, and the
weighted shares of those come from the Bayesian bootstrap (Rubin 1981).
"""

import numpy as np
from jaxtyping import Float

from ..mixture.draws import Draws
from ..mixture.gaussian_factors import Summary, single
from ..mixture.linalg import Array

_ENOUGH = 50  # What a component must count as, for the prior's few subjects not to matter.
_OF_PRIOR = 1e-6  # In subjects, so that a component that nobody draws is still one.


def with_weighted_shares(draws: Draws, summary: Summary, counts: Float[Array, " n"]) -> Draws:
    least = np.where(draws.live, draws.weights, 1.0).min(1)
    if not (is_weak := least * counts.sum() < _ENOUGH).any():
        return draws
    weak, rng, done = draws.take(is_weak), np.random.default_rng(0), 0
    totals = _OF_PRIOR * weak.weights
    for chunk in weak.chunks(summary):
        own = counts[done : (done := done + len(single(chunk).y))]
        chances = np.cumsum(weak.evaluate(chunk)[1], -1)
        is_passed = chances > rng.random((len(chances), len(own), 1))
        is_drawn = np.diff(is_passed, prepend=False)
        totals += np.einsum("sn,snk->sk", own * rng.exponential(size=chances.shape[:2]), is_drawn)
    weights = draws.weights.copy()
    weights[is_weak] = totals / totals.sum(1, keepdims=True)
    return draws._replace(weights=weights)
