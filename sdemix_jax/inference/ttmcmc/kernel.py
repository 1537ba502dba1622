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
from ..prior import MOST_COMPONENTS
from .target import GROUP, Component, Target, log_prior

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


class _Walker(NamedTuple):
    """A state with each component's density at each subject.

    Every component owns two lines of `densities`: `lines[k]` is in use, and its
    neighbour `lines[k] ^ 1` takes proposals. Accepting or swapping thus copies no density.
    """

    state: State
    lines: Array
    densities: Array
    log_likelihood: Array
    log_prior: Array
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
    inputs = np.zeros((BLOCK_STEPS, 4 + max(part.shape[1] for part in own)))
    inputs[:steps, 0] = np.repeat(np.arange(len(moves)), counts)
    inputs[:steps, 1:3] = rng.random((steps, 2))
    inputs[:steps, 3] = -rng.standard_exponential(steps)
    for stop, part, size in zip(np.cumsum(counts), own, sizes, strict=True):
        inputs[stop - len(part) : stop, 4 : 4 + part.shape[1]] = size * part
    order = np.arange(BLOCK_STEPS)
    rng.shuffle(order[:steps])
    return inputs, order, counts


def _evidence(target: Target) -> Evidence:
    return Evidence(jnp.moveaxis(target.root, -1, 0), target.y.T)


def _offsets(state: State, target: Target) -> Array:
    """About each subject's log-likelihood. Densities are kept relative to it, to stay in range."""
    heaviest = jnp.where(jnp.arange(SLOTS) < state.count, state.rows[:, -1], -jnp.inf).max()

    def better(k: Array, best: Array) -> Array:
        component = Component.of(at(state.rows, k))
        level = log_density(_evidence(target), *component.moments())
        return jnp.fmax(best, level + component.logit - heaviest)

    best = lax.fori_loop(0, state.count, better, jnp.full(target.y.shape[1], -jnp.inf))
    if target.sums is None:
        return best
    log_weights, owners, zeros = target.sums
    return jax.ops.segment_max(best + log_weights, owners, len(zeros), True)


def _by_subject(densities: Array, target: Target) -> Array:
    if target.sums is None:
        return densities
    _, owners, zeros = target.sums
    return zeros.at[owners].add(densities, indices_are_sorted=True, mode="promise_in_bounds")


def _evaluate(walker: _Walker, proposal: Proposal, target: Target, lifts: Array) -> _Walker:
    """The walker as it would be if the proposal were accepted. `lifts` shift the log densities."""
    rows, count, kept, _ = proposal
    lines = walker.lines ^ (jnp.arange(SLOTS) >= kept)

    def refresh(k: Array, densities: Array) -> Array:
        residuals, variances = innovations(_evidence(target), *Component.of(at(rows, k)).moments())
        exponent, height = lifts, jnp.ones(())
        for residual, variance in zip(residuals, variances, strict=True):
            inverse = lax.rsqrt(variance)
            exponent, height = exponent - 0.5 * (residual * inverse) ** 2, height * inverse
        return put(densities, at(lines, k), _by_subject(height * jnp.exp(exponent), target))

    densities = lax.fori_loop(kept, count, refresh, walker.densities)

    def add(k: Array, sums: tuple[Array, ...]) -> tuple[Array, ...]:
        row = at(rows, k)
        weight = jnp.exp(row[-1])
        terms = weight * at(densities, at(lines, k)), weight, log_prior(row, target)
        return jax.tree.map(jnp.add, sums, terms)

    # Summed afresh: taking the old term from a running total would cancel.
    total, mass, prior = lax.fori_loop(0, count, add, (jnp.zeros(densities.shape[1]), 0.0, 0.0))
    groups = total.reshape(GROUP, -1) * (1 / mass)
    product = groups[0]
    for j in range(1, GROUP):
        product = product * groups[j]
    # Only a vast gain on a poor start can overflow. Capped, it is still accepted.
    level = jnp.log(jnp.minimum(product, 1e300)).sum()
    return _Walker(State(rows, count), lines, densities, level, prior, walker.accepted)


def _shuffle(walker: _Walker, uniforms: Array) -> _Walker:
    (rows, count), lines = walker.state, walker.lines
    for j in range(2):
        last = jnp.maximum(count - 1 - j, 0)
        chosen = (uniforms[j] * (last + 1)).astype(int)
        rows, lines = (put(put(a, last, at(a, chosen)), chosen, at(a, last)) for a in (rows, lines))
    return walker._replace(state=State(rows, count), lines=lines)


def _step(
    walker: _Walker, inputs: Array, moves: tuple[Propose, ...], target: Target, lifts: Array
) -> _Walker:
    walker, move = _shuffle(walker, inputs[1:3]), inputs[0].astype(int)
    light = target._replace(root=None, y=None, sums=None)
    proposal = lax.switch(move, moves, inputs[4:], walker.state, light)
    possible = (proposal.count >= 1) & (proposal.count <= target.most)
    proposal = proposal._replace(count=jnp.where(possible, proposal.count, 0))
    new = _evaluate(walker, proposal, target, lifts)
    gain = target.power * (new.log_likelihood - walker.log_likelihood)
    log_ratio = gain + new.log_prior - walker.log_prior + proposal.log_ratio
    accept = possible & jnp.isfinite(log_ratio) & (inputs[3] < log_ratio)
    small = (w._replace(densities=None, accepted=None) for w in (new, walker))
    chosen = jax.tree.map(partial(jnp.where, accept), *small)
    accepted = put(walker.accepted, move, at(walker.accepted, move) + accept)
    return chosen._replace(densities=new.densities, accepted=accepted)


def _run(
    moves: tuple[Propose, ...],
    state: State,
    target: Target,
    inputs: Array,
    order: Array,
    draws: Array,
    thin: Array,
) -> Block:
    offsets = _offsets(state, target)
    lifts = (
        -offsets if target.sums is None else target.sums.log_weights - offsets[target.sums.owners]
    )
    empty = jnp.zeros((2 * SLOTS, len(offsets)))
    walker = _Walker(state, 2 * jnp.arange(SLOTS), empty, 0.0, 0.0, jnp.zeros(len(moves), int))
    walker = _evaluate(walker, Proposal(*state, 0, 0.0), target, lifts)

    def step(t: Array, walker: _Walker) -> _Walker:
        return _step(walker, at(inputs, at(order, t)), moves, target, lifts)

    def record(i: Array, carry: tuple[_Walker, Any]) -> tuple[_Walker, Any]:
        walker = lax.fori_loop(i * thin, (i + 1) * thin, step, carry[0])
        seen = walker.state, walker.log_likelihood
        return walker, jax.tree.map(lambda all_, one: put(all_, i, one), carry[1], seen)

    blank = jax.tree.map(
        lambda a: jnp.zeros((BLOCK_DRAWS, *a.shape), a.dtype), (state, walker.log_likelihood)
    )
    walker, (states, levels) = lax.fori_loop(0, draws, record, (walker, blank))
    return Block(walker.state, states, levels + offsets.sum(), walker.accepted)


@cache
def compiled(moves: tuple[Propose, ...], platform: str) -> Callable[..., Block]:
    """(state, target, inputs, order, draws, thin) → Block, after draws × thin steps."""
    options = {"xla_cpu_prefer_vector_width": 512} if platform == "cpu" else None
    return jax.jit(partial(_run, moves), compiler_options=options)
