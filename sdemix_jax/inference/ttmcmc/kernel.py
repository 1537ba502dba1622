"""One Metropolis–Hastings step for any list of moves, and the compiled loop around it.

Components form an ordered list with an exchangeable density. Each step first swaps two
of them, chosen at random, to the end of the list. So a move only ever acts on the last
one or two, and its ratio has no combinatorial factor.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ...mixture.evidence import Evidence
from ...mixture.likelihood import innovations, log_density
from ...mixture.linalg import Array
from ...paths.batches import aligned_zeros
from ..prior import MOST_COMPONENTS
from .target import GROUP, Component, Subjects, Target, log_prior

SLOTS = MOST_COMPONENTS + 2  # A birth at the cap is written down before it is refused.
BLOCK_STEPS = 16384
BLOCK_DRAWS = 1024


class State(NamedTuple):
    rows: Array  # (SLOTS, p); the first `count` are the components.
    count: Array


class Proposal(NamedTuple):
    """The first `kept` components keep their densities, though their logits may change.

    `log_ratio` holds the Jacobian and the proposal densities, but not the target.
    """

    rows: Array
    count: Array
    kept: Array
    log_ratio: Array


Propose = Callable[[Array, State, Target], Proposal]


class Move(NamedTuple):
    """A move that changes M must have the same weight as its reverse."""

    name: str
    weight: float
    draw: Callable[[np.random.Generator, int, Target], Array]  # Random inputs, (steps, k).
    propose: Propose  # From one row of those inputs.
    aim: float = 0.0  # If set, warm-up scales the inputs towards this acceptance rate.


class Block(NamedTuple):
    state: State
    draws: State  # With a leading axis of BLOCK_DRAWS.
    log_likelihoods: Array
    accepted: Array  # For each move.


class _Tally(NamedTuple):
    """One likelihood at a state, with each component's density at each subject."""

    densities: Array
    log_likelihood: Array


class _Walker(NamedTuple):
    """Every component owns two lines of densities: `lines[k]` is in use, and its
    neighbour `lines[k] ^ 1` takes proposals. Accepting or swapping thus copies no density.
    """

    state: State
    lines: Array
    log_prior: Array
    exact: _Tally
    rough: _Tally | None  # Of the screen.
    accepted: Array


def at(array: Array, index: Array) -> Array:
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def put(array: Array, index: Array, value: Array) -> Array:
    return lax.dynamic_update_index_in_dim(array, value, index, 0, allow_negative_indices=False)


def draw_inputs(
    rng: np.random.Generator, moves: tuple[Move, ...], sizes: Array, steps: int, target: Target
) -> tuple[Array, Array, Array]:
    """A block's random numbers, one row a step; their order; and the count of each move.

    A row is: the move, two uniforms that pick components, the acceptance threshold, and
    the move's own inputs. NumPy draws these faster than XLA, and nothing is compiled.
    """
    weights = np.array([move.weight for move in moves])
    counts = rng.multinomial(steps, weights / weights.sum())
    own = [move.draw(rng, count, target) for move, count in zip(moves, counts, strict=True)]
    inputs = aligned_zeros((BLOCK_STEPS, 4 + max(part.shape[1] for part in own)))
    inputs[:steps, 0] = np.repeat(np.arange(len(moves)), counts)
    inputs[:steps, 1:3] = rng.random((steps, 2))
    inputs[:steps, 3] = -rng.standard_exponential(steps)
    for stop, part, size in zip(np.cumsum(counts), own, sizes, strict=True):
        inputs[stop - len(part) : stop, 4 : 4 + part.shape[1]] = size * part
    order = np.arange(BLOCK_STEPS)
    rng.shuffle(order[:steps])
    return inputs, order, counts


def _evidence(data: Subjects) -> Evidence:
    return Evidence(jnp.moveaxis(data.root, -1, 0), data.y.T)


def _by_subject(densities: Array, data: Subjects) -> Array:
    if data.sums is None:
        return densities
    _, owners, zeros = data.sums
    return zeros.at[owners].add(densities, indices_are_sorted=True, mode="promise_in_bounds")


class _Likelihood(NamedTuple):
    """Densities are kept relative to about each subject's likelihood, to stay in range."""

    data: Subjects
    offsets: Array  # (n,) That log-likelihood.
    lifts: Array  # (T,) What is added to each factor's log density.

    @classmethod
    def around(cls, state: State, data: Subjects) -> "_Likelihood":
        heaviest = jnp.where(jnp.arange(SLOTS) < state.count, state.rows[:, -1], -jnp.inf).max()

        def better(k: Array, best: Array) -> Array:
            component = Component.of(at(state.rows, k))
            level = log_density(_evidence(data), *component.moments())
            return jnp.fmax(best, level + component.logit - heaviest)

        best = lax.fori_loop(0, state.count, better, jnp.full(data.y.shape[1], -jnp.inf))
        if data.sums is None:
            return cls(data, best, -best)
        log_weights, owners, zeros = data.sums
        offsets = jax.ops.segment_max(best + log_weights, owners, len(zeros), True)
        return cls(data, offsets, log_weights - offsets[owners])

    def blank(self) -> Array:
        return jnp.zeros((2 * SLOTS, len(self.offsets)))

    def offset(self) -> Array:
        counts = self.data.counts
        return self.offsets.sum() if counts is None else counts @ self.offsets

    def tally(
        self, densities: Array, lines: Array, proposal: Proposal, target: Target | None
    ) -> tuple[_Tally, Array]:
        """At a proposal. Given the `target`, the same loop sums the log prior."""
        rows, count, kept, _ = proposal

        def refresh(k: Array, densities: Array) -> Array:
            moments = Component.of(at(rows, k)).moments()
            exponent, height = self.lifts, jnp.ones(())
            for residual, variance in zip(
                *innovations(_evidence(self.data), *moments), strict=True
            ):
                inverse = lax.rsqrt(variance)
                exponent, height = exponent - 0.5 * (residual * inverse) ** 2, height * inverse
            return put(densities, at(lines, k), _by_subject(height * jnp.exp(exponent), self.data))

        densities = lax.fori_loop(kept, count, refresh, densities)

        def add(k: Array, sums: tuple[Array, ...]) -> tuple[Array, ...]:
            row = at(rows, k)
            weight, prior = jnp.exp(row[-1]), 0.0 if target is None else log_prior(row, target)
            terms = weight * at(densities, at(lines, k)), weight, prior
            return jax.tree.map(jnp.add, sums, terms)

        # Summed afresh: taking the old term from a running total would cancel.
        zeros = jnp.zeros(densities.shape[1]), jnp.zeros(()), jnp.zeros(())
        total, mass, prior = lax.fori_loop(0, count, add, zeros)
        # Only a vast gain on a poor start can overflow. Capped, it is still accepted.
        if self.data.counts is not None:
            levels = self.data.counts * jnp.log(jnp.minimum(total * (1 / mass), 1e300))
            return _Tally(densities, levels.sum()), prior
        groups = total.reshape(GROUP, -1) * (1 / mass)
        product = groups[0]
        for j in range(1, GROUP):
            product = product * groups[j]
        return _Tally(densities, jnp.log(jnp.minimum(product, 1e300)).sum()), prior


def _first_stage(rough: Array) -> Array:
    """The part of a log ratio that the screen answers for.

    This is delayed acceptance (Christen and Fox 2005).
    Any odd function of the screen's log ratio keeps the chain exact. While this one lies between 0
    and the true log ratio, the chain also accepts just what it would without a screen. So it is
    cautious, and its bound limits the harm that a wrong screen can do.
    """
    size = jnp.clip(0.4 * (jnp.abs(rough) - 2.0), 0.0, 3.5)
    return jnp.where(jnp.isnan(rough), 0.0, jnp.sign(rough) * size)


def _second_stage(log_ratio: Array, first: Array) -> Array:
    """The log probability of passing both."""
    return jnp.minimum(first, 0.0) + jnp.minimum(log_ratio - first, 0.0)


def _shuffle(walker: _Walker, uniforms: Array) -> _Walker:
    (rows, count), lines = walker.state, walker.lines
    for j in range(2):
        last = jnp.maximum(count - 1 - j, 0)
        chosen = (uniforms[j] * (last + 1)).astype(int)
        rows, lines = (put(put(a, last, at(a, chosen)), chosen, at(a, last)) for a in (rows, lines))
    return walker._replace(state=State(rows, count), lines=lines)


def _step(
    walker: _Walker,
    inputs: Array,
    moves: tuple[Propose, ...],
    target: Target,
    exact: _Likelihood,
    screen: _Likelihood | None,
) -> _Walker:
    walker, move, threshold = _shuffle(walker, inputs[1:3]), inputs[0].astype(int), inputs[3]
    proposal = lax.switch(move, moves, inputs[4:], walker.state, target)
    lines = walker.lines ^ (jnp.arange(SLOTS) >= proposal.kept)

    def only_if(wanted: Array) -> Proposal:
        """With no components, a proposal costs nothing."""
        return proposal._replace(count=jnp.where(wanted, proposal.count, 0))

    def log_ratio(new: _Tally, old: _Tally, prior: Array) -> Array:
        gain = target.power * (new.log_likelihood - old.log_likelihood)
        return gain + prior - walker.log_prior + proposal.log_ratio

    alive, rough = (proposal.count >= 1) & (proposal.count <= target.most), None
    if screen is None or walker.rough is None:
        new, prior = exact.tally(walker.exact.densities, lines, only_if(alive), target)
        ratio = chance = log_ratio(new, walker.exact, prior)
    else:
        rough, prior = screen.tally(walker.rough.densities, lines, only_if(alive), target)
        first = _first_stage(log_ratio(rough, walker.rough, prior))
        alive &= threshold < first
        new, _ = exact.tally(walker.exact.densities, lines, only_if(alive), None)
        ratio = log_ratio(new, walker.exact, prior)
        chance = _second_stage(ratio, first)
    accept = alive & jnp.isfinite(ratio) & (threshold < chance)

    def either(new: Any, old: Any) -> Any:
        return jax.tree.map(lambda a, b: jnp.where(accept, a, b), new, old)

    def settled(new: Any, old: Any) -> Any:
        return new and _Tally(new.densities, either(new.log_likelihood, old.log_likelihood))

    return _Walker(
        either(State(*proposal[:2]), walker.state),
        either(lines, walker.lines),
        either(prior, walker.log_prior),
        settled(new, walker.exact),
        settled(rough, walker.rough),
        put(walker.accepted, move, at(walker.accepted, move) + accept.astype(int)),
    )


def _run(
    moves: tuple[Propose, ...],
    state: State,
    target: Target,
    inputs: Array,
    order: Array,
    draws: Array,
    thin: Array,
) -> Block:
    exact = _Likelihood.around(state, target.data)
    screen = None if target.screen is None else _Likelihood.around(state, target.screen)
    target = target._replace(data=None, screen=None)  # type: ignore[arg-type]
    lines, whole = 2 * jnp.arange(SLOTS), Proposal(*state, 0, 0.0)
    tally, prior = exact.tally(exact.blank(), lines, whole, target)
    rough = None if screen is None else screen.tally(screen.blank(), lines, whole, None)[0]
    walker = _Walker(state, lines, prior, tally, rough, jnp.zeros(len(moves), int))

    def step(t: Array, walker: _Walker) -> _Walker:
        return _step(walker, at(inputs, at(order, t)), moves, target, exact, screen)

    def record(i: Array, carry: tuple[_Walker, Any]) -> tuple[_Walker, Any]:
        walker = lax.fori_loop(i * thin, (i + 1) * thin, step, carry[0])
        seen = walker.state, walker.exact.log_likelihood
        return walker, jax.tree.map(lambda all_, one: put(all_, i, one), carry[1], seen)

    blank = jax.tree.map(
        lambda a: jnp.zeros((BLOCK_DRAWS, *a.shape), a.dtype), (state, tally.log_likelihood)
    )
    walker, (states, levels) = lax.fori_loop(0, draws, record, (walker, blank))
    return Block(walker.state, states, levels + exact.offset(), walker.accepted)


@cache
def compiled(moves: tuple[Propose, ...], platform: str) -> Callable[..., Block]:
    """(state, target, inputs, order, draws, thin) → Block, after draws × thin steps."""
    options = {"xla_cpu_prefer_vector_width": 512} if platform == "cpu" else None
    return jax.jit(partial(_run, moves), compiler_options=options)
