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

from ...base.aligned import aligned_zeros
from ...base.executables import kept
from ...mixture.linalg import Array
from .cached_likelihood import Cache, CachedLikelihood
from .older_xla import joined
from .state import SLOTS, Proposal, State, at, put
from .target import Target

BLOCK_STEPS = 16384
BLOCK_DRAWS = 1024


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
    """Every component owns two lines of densities: `lines[k]` is in use, and its
    neighbour `lines[k] ^ 1` takes proposals. Accepting or swapping thus copies no density.
    """

    state: State
    lines: Array
    log_prior: Array
    exact: Cache
    rough: Cache | None  # Of the screen.
    accepted: Array


def draw_inputs(
    rng: np.random.Generator,
    moves: tuple[Move, ...],
    sizes: Array,
    steps: int,
    target: Target,
    spent: Array | None,
) -> tuple[Array, Array, Array]:
    """A block's random numbers, one row a step; their order; and the count of each move.

    A row is: the move, two uniforms that pick components, the acceptance threshold, and
    the move's own inputs. NumPy draws these faster than XLA, and nothing is compiled.
    They are written over the `spent` ones of the last block.
    """
    weights = np.array([move.weight for move in moves])
    counts = rng.multinomial(steps, weights / weights.sum()).tolist()
    own = [move.draw(rng, count, target) for move, count in zip(moves, counts, strict=True)]
    shape = BLOCK_STEPS, 4 + max(part.shape[1] for part in own)
    inputs = aligned_zeros(shape) if spent is None else spent
    inputs[:steps, 0] = np.repeat(np.arange(len(moves)), counts)
    inputs[:steps, 1:3] = rng.random((steps, 2))
    inputs[:steps, 3] = -rng.standard_exponential(steps)
    for stop, part, size in zip(np.cumsum(counts), own, sizes, strict=True):
        inputs[stop - len(part) : stop, 4 : 4 + part.shape[1]] = part if size == 1 else size * part
    order = np.arange(BLOCK_STEPS)
    rng.shuffle(order[:steps])
    return inputs, order, counts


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
        # Both are read before either is written, or XLA would copy the whole arrays.
        pairs = lax.optimization_barrier([(at(a, chosen), at(a, last)) for a in (rows, lines)])
        rows, lines = (
            put(put(a, last, x), chosen, y) for a, (x, y) in zip((rows, lines), pairs, strict=True)
        )
    return walker._replace(state=State(rows, count), lines=lines)


def _step(
    walker: _Walker,
    inputs: Array,
    moves: tuple[Propose, ...],
    target: Target,
    exact: CachedLikelihood,
    screen: CachedLikelihood | None,
) -> _Walker:
    walker, move, threshold = _shuffle(walker, inputs[1:3]), inputs[0].astype(int), inputs[3]
    proposal = lax.switch(move, moves, inputs[4:], walker.state, target)
    lines = walker.lines ^ (jnp.arange(SLOTS) >= proposal.kept)

    def only_if(wanted: Array) -> Proposal:
        """With no components, a proposal costs nothing."""
        return proposal._replace(count=jnp.where(wanted, proposal.count, 0))

    def log_ratio(new: Cache, old: Cache, prior: Array) -> Array:
        gain = target.power * (new.log_likelihood - old.log_likelihood)
        return gain + prior - walker.log_prior + proposal.log_ratio

    alive, rough = (proposal.count >= 1) & (proposal.count <= target.most), None
    if screen is None or walker.rough is None:
        new, prior = exact.evaluate(walker.exact.densities, lines, only_if(alive), target)
        ratio = chance = log_ratio(new, walker.exact, prior)
    else:
        rough, prior = screen.evaluate(walker.rough.densities, lines, only_if(alive), target)
        first = _first_stage(log_ratio(rough, walker.rough, prior))
        alive &= threshold < first
        new, _ = exact.evaluate(walker.exact.densities, lines, only_if(alive), None)
        ratio = log_ratio(new, walker.exact, prior)
        chance = _second_stage(ratio, first)
    accept = alive & jnp.isfinite(ratio) & (threshold < chance)

    def either(new: Any, old: Any) -> Any:
        return jax.tree.map(lambda a, b: jnp.where(accept, a, b), new, old)

    def settled(new: Any, old: Any) -> Any:
        return new and Cache(new.densities, either(new.log_likelihood, old.log_likelihood))

    return _Walker(
        either(State(*proposal[:2]), walker.state),
        either(lines, walker.lines),
        either(prior, walker.log_prior),
        settled(new, walker.exact),
        settled(rough, walker.rough),
        put(walker.accepted, move, at(walker.accepted, move) + accept.astype(int)),
    )


def _draw(walker: _Walker) -> tuple[State, Array]:
    """Single precision is far finer than any posterior, and halves a saved fit."""
    rows = jnp.clip(walker.state.rows, -1e38, 1e38).astype(np.float32)
    return walker.state._replace(rows=rows), walker.exact.log_likelihood


def _run(
    moves: tuple[Propose, ...],
    state: State,
    target: Target,
    inputs: Array,
    order: Array,
    draws: Array,
    thin: Array,
) -> Block:
    exact = CachedLikelihood.around(state, target.data)
    screen = None if target.screen is None else CachedLikelihood.around(state, target.screen)
    target = target._replace(data=None, screen=None)  # type: ignore[arg-type]
    lines, whole = 2 * jnp.arange(SLOTS), Proposal(*state, 0, 0.0)
    cached, prior = exact.evaluate(exact.blank(), lines, whole, target)
    rough = None if screen is None else screen.evaluate(screen.blank(), lines, whole, None)[0]
    walker = _Walker(state, lines, prior, cached, rough, jnp.zeros(len(moves), int))

    def step(t: Array, walker: _Walker) -> _Walker:
        return _step(walker, at(inputs, at(order, t)), moves, target, exact, screen)

    def record(i: Array, carry: tuple[_Walker, Any]) -> tuple[_Walker, Any]:
        walker = lax.fori_loop(i * thin, (i + 1) * thin, step, carry[0])
        return walker, jax.tree.map(lambda all_, one: put(all_, i, one), carry[1], _draw(walker))

    blank = jax.tree.map(lambda a: jnp.zeros((BLOCK_DRAWS, *a.shape), a.dtype), _draw(walker))
    walker, (states, log_likelihoods) = lax.fori_loop(0, draws, record, (walker, blank))
    return Block(walker.state, states, log_likelihoods + exact.offset(), walker.accepted)


@cache
def compiled(moves: tuple[Propose, ...], device: Any, join: bool) -> Callable[..., Block]:
    """(state, target, inputs, order, draws, thin) → Block, after draws × thin steps."""
    options = {"xla_cpu_prefer_vector_width": 512} if device.platform == "cpu" else None
    run, jit = partial(_run, moves), partial(jax.jit, compiler_options=options)
    return kept(jit, joined(run) if join else run, (moves, join), device)
