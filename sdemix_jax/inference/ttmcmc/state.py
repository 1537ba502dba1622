"""A chain's state, and what a move proposes in its place."""

from typing import NamedTuple

from jax import lax

from ...mixture.linalg import Array
from ..prior import MOST_COMPONENTS

SLOTS = MOST_COMPONENTS + 2  # A birth at the cap is written down before it is refused.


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


def at(array: Array, index: Array) -> Array:
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def put(array: Array, index: Array, value: Array) -> Array:
    return lax.dynamic_update_index_in_dim(array, value, index, 0, allow_negative_indices=False)
