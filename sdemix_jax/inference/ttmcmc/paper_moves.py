"""The paper's additive moves (Das and Bhattacharya), on each component's (μ, log precision, logit).

With several effects, "log precision" stands for all the coordinates of A.
"""

import jax.numpy as jnp
import numpy as np

from ...mixture import linalg
from ...mixture.linalg import Array
from .kernel import Move
from .state import SLOTS, Proposal, State, at, put
from .target import Component, Target, effects


def _draw(rng: np.random.Generator, count: int, target: Target) -> Array:
    """ε, then a normal z for each coordinate, then for each coordinate a sign bit per slot."""
    p = len(target.variances)
    return np.column_stack(
        [rng.standard_normal((count, 1 + p)), rng.integers(2**SLOTS, size=(count, p))]
    )


def _with_means(rows: Array) -> Array:
    """Rows with μ in place of w = Aμ."""
    means = Component.of(rows).moments()[0]
    return jnp.concatenate([means, rows[:, effects(rows) :]], 1)


def _jitter(inputs: Array, target: Target) -> Array:
    """±sε for every coordinate of every slot."""
    p = len(target.scales)
    bits = inputs[1 + p : 1 + 2 * p].astype(int) >> jnp.arange(SLOTS)[:, None] & 1
    return (2 * bits - 1) * jnp.abs(inputs[0]) * target.scales


def _log_volume(rows: Array, count: Array) -> Array:
    """log |∂w/∂μ|, since the kernel's target is a density in w."""
    d = effects(rows)
    return 0.5 * jnp.where(jnp.arange(SLOTS)[:, None] < count, rows[:, d : 2 * d], 0.0).sum()


def _propose(state: State, moved: Array, count: Array, log_ratio: Array) -> Proposal:
    d = effects(moved)
    rows = jnp.concatenate([linalg.matvec(Component.of(moved).a, moved[:, :d]), moved[:, d:]], 1)
    log_ratio = log_ratio + _log_volume(rows, count) - _log_volume(*state)
    return Proposal(rows, count, jnp.zeros_like(count), log_ratio)


def _log_split_factor(z: Array, target: Target) -> Array:
    """log Π 2s / ϕ(z): the Jacobian of (x, z) ↦ (x + sz, x − sz), over the density of z."""
    return (jnp.log(2 * target.scales) + 0.5 * z**2 + 0.5 * np.log(2 * np.pi)).sum()


def no_change(inputs: Array, state: State, target: Target) -> Proposal:
    """Move every coordinate by ±sε, with one ε."""
    return _propose(
        state, _with_means(state.rows) + _jitter(inputs, target), state.count, jnp.zeros(())
    )


def birth(inputs: Array, state: State, target: Target) -> Proposal:
    """Split each coordinate of one component, x → (x + sz, x − sz). The others move by ±sε."""
    rows, z = _with_means(state.rows), inputs[1 : 1 + len(target.scales)]
    parent, moved = at(rows, state.count - 1), rows + _jitter(inputs, target)
    moved = put(moved, state.count - 1, parent + target.scales * z)
    moved = put(moved, state.count, parent - target.scales * z)
    return _propose(state, moved, state.count + 1, _log_split_factor(z, target))


def death(inputs: Array, state: State, target: Target) -> Proposal:
    """Average two components. The reverse of `birth`."""
    rows = _with_means(state.rows)
    first, second = at(rows, state.count - 2), at(rows, state.count - 1)
    moved = put(rows + _jitter(inputs, target), state.count - 2, (first + second) / 2)
    z = (first - second) / (2 * target.scales)
    return _propose(state, moved, state.count - 1, -_log_split_factor(z, target))


PAPER_MOVES = (
    Move("no change", 1.0, _draw, no_change),
    Move("birth", 1.0, _draw, birth),
    Move("death", 1.0, _draw, death),
)
