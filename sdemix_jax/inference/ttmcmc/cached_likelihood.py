"""The likelihood as the kernel keeps it: a line of densities for each component, and their sum."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from ...mixture.gaussian_factors import Evidence
from ...mixture.likelihood import innovations, log_density
from ...mixture.linalg import Array
from .state import SLOTS, Proposal, State, at, put
from .target import GROUP, Component, Subjects, Target, joint_log_prior, prior_terms

_ROUNDER = 2.0**52 + 2.0**51 + 1023  # Added to x, it leaves round(x) + 1023 in the last bits.


def exp(x: Array) -> Array:
    """eˣ to 13 digits, which makes a step on 1,000 subjects a third quicker than XLA's does.

    It is 0 below about e⁻⁷⁰⁸ and stops at e⁷⁰⁹. With k the whole number nearest to x / log 2,
    eˣ = 2ᵏ eʳ: the power is written into a float's exponent, and eʳ is a short series.
    """
    x = jnp.clip(x, -709.0, 709.0)
    k = lax.round(x * (1 / math.log(2)), lax.RoundingMethod.TO_NEAREST_EVEN)
    r = x - k * math.log(2)
    even, odd, square = 1 / math.factorial(10), 1 / math.factorial(11), r * r
    for j in (8, 6, 4, 2, 0):
        even, odd = even * square + 1 / math.factorial(j), odd * square + 1 / math.factorial(j + 1)
    bits = lax.bitcast_convert_type(k + _ROUNDER, np.int64) << 52
    return (even + odd * r) * lax.bitcast_convert_type(bits, np.float64)


def _moments(row: Array) -> tuple[Array, Array]:
    """Without the barrier XLA would work them out again for every factor."""
    return lax.optimization_barrier(Component.of(row).moments())


def _over_chunk(work: Callable[..., Any], data: Subjects, j: Array, *moments: Array) -> Any:
    """work(evidence, mean, covariance) for each factor of chunk j."""
    return jax.vmap(lambda *own: work(Evidence(*own), *moments), -1)(
        at(data.root, j), at(data.y, j)
    )


def _over_chunks(data: Subjects, step: Callable[[Array, Array], Array], first: Array) -> Array:
    return step(0, first) if data.sums is None else lax.fori_loop(0, data.sums.used, step, first)


def _exponent_and_height(evidence: Evidence, mean: Array, covariance: Array) -> tuple[Array, Array]:
    """The density in two parts, which takes no logarithm."""
    residuals, variances = innovations(evidence, mean, covariance)
    inverses = [1 / v for v in variances]
    squares = sum(r * (r * w) for r, w in zip(residuals, inverses, strict=True))
    return -0.5 * squares, jnp.sqrt(math.prod(inverses[1:], start=inverses[0]))


def _group_count(n: int) -> int:
    """A multiple of 8 where that divides the subjects, so that the logarithms fill vectors."""
    count = 8 * -(-n // (8 * GROUP))
    return n // GROUP if n % count else count


@jax.jit
def _densities(data: Subjects, lifts: Array, row: Array) -> Float[Array, " n"]:
    """Of each subject, under the component in this row."""
    moments = _moments(row)

    def add(j: Array, line: Array) -> Array:
        exponent, height = _over_chunk(_exponent_and_height, data, j, *moments)
        each = height * exp(exponent + at(lifts, j))
        if data.sums is None:
            return each
        return line.at[at(data.sums.owners, j)].add(each, mode="promise_in_bounds")

    return _over_chunks(data, add, None if data.sums is None else data.sums.zeros)


class Cache(NamedTuple):
    """One likelihood at a state, with each component's density at each subject."""

    densities: Float[Array, "2*SLOTS n"]
    log_likelihood: Array


class CachedLikelihood(NamedTuple):
    """Densities are kept relative to about each subject's likelihood, to stay in range."""

    data: Subjects
    offsets: Float[Array, " n"]  # That log-likelihood.
    lifts: Float[Array, "chunks C"]  # What is added to each factor's log density.

    @classmethod
    def around(cls, state: State, data: Subjects) -> "CachedLikelihood":
        heaviest = jnp.where(jnp.arange(SLOTS) < state.count, state.rows[:, -1], -jnp.inf).max()

        def better(k: Array, best: Array) -> Array:
            row = at(state.rows, k)
            moments = _moments(row)

            def in_chunk(j: Array, best: Array) -> Array:
                own = _over_chunk(log_density, data, j, *moments) + row[-1] - heaviest
                return put(best, j, jnp.fmax(at(best, j), own))

            return _over_chunks(data, in_chunk, best)

        best = lax.fori_loop(0, state.count, better, jnp.full(data.y.shape[::2], -jnp.inf))
        if data.sums is None:
            return cls(data, best[0], -best)
        log_weights, owners, zeros, _ = data.sums
        offsets = jax.ops.segment_max((best + log_weights).ravel(), owners.ravel(), len(zeros))
        return cls(data, offsets, log_weights - offsets[owners])

    def blank(self) -> Array:
        return jnp.zeros((2 * SLOTS, len(self.offsets)))

    def offset(self) -> Array:
        counts = self.data.counts
        return self.offsets.sum() if counts is None else counts @ self.offsets

    def evaluate(
        self, densities: Array, lines: Array, proposal: Proposal, target: Target | None
    ) -> tuple[Cache, Array]:
        """At a proposal. Given the `target`, the same loop sums the log prior."""
        rows, count, kept, _ = proposal

        def refresh(k: Array, densities: Array) -> Array:
            return put(densities, at(lines, k), _densities(self.data, self.lifts, at(rows, k)))

        densities = lax.fori_loop(kept, count, refresh, densities)

        def terms(k: Array) -> tuple[Array, ...]:
            row = at(rows, k)
            weight, prior = jnp.exp(row[-1]), None if target is None else prior_terms(row, target)
            return weight * at(densities, at(lines, k)), weight, prior

        def add(k: Array, sums: tuple[Array, ...]) -> tuple[Array, ...]:
            return jax.tree.map(jnp.add, sums, terms(k))

        # Summed afresh: taking the old term from a running total would cancel.
        zeros = jax.tree.map(lambda a: jnp.zeros(a.shape), jax.eval_shape(terms, 0))
        total, mass, prior = lax.fori_loop(0, count, add, zeros)
        prior = None if target is None else joint_log_prior(prior, count, target)
        # Only a vast gain on a poor start can overflow. Capped, it is still accepted.
        if self.data.counts is not None:
            terms = self.data.counts * jnp.log(jnp.minimum(total * (1 / mass), 1e300))
            return Cache(densities, terms.sum()), prior
        groups = total.reshape(-1, _group_count(len(total))) * (1 / mass)
        product = math.prod((groups[j] for j in range(1, len(groups))), start=groups[0])
        return Cache(densities, jnp.log(jnp.minimum(product, 1e300)).sum()), prior
