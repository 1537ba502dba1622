"""Has the XLA of JAX 0.8 to 0.10 compile a chain's loop as one piece, as later ones do unasked.

Otherwise it dispatches each operation of a step by itself, which makes a step three to six times as
dear. Its own threshold for this can only be set for the whole process.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import jaxlib

from ...mixture.linalg import Array
from .state import State
from .target import Target

# The marks below are XLA's internals, so they are used only where they have been tried.
_VERSIONS = ("0.8.", "0.9.", "0.10.")
# Beyond these, dispatching counts for less, and XLA may hand sums to other libraries.
_MOST_EFFECTS, _MOST_SUBJECTS = 4, 1024


def can_join(target: Target, platform: str) -> bool:
    """Sums over factors cannot be part of such a piece."""
    data, d, n = target.data, len(target.dofs), target.data.factors
    plain = data.sums is None and data.counts is None and target.screen is None
    is_older = jaxlib.__version__.startswith(_VERSIONS)
    return is_older and platform == "cpu" and plain and d <= _MOST_EFFECTS and n <= _MOST_SUBJECTS


def joined(run: Callable[..., Any]) -> Callable[..., Any]:
    """`run` is the kernel's loop."""
    from jax.experimental.xla_metadata import set_xla_metadata

    @jax.jit
    def piece(
        state: State, target: Target, inputs: Array, order: Array, draws: Array, thin: Array
    ) -> Any:
        # XLA aborts the process if such a piece has an argument that it does not read.
        broken = jnp.isnan(jnp.array([1.0 * leaf.ravel()[0] for leaf in jax.tree.leaves(target)]))
        return run(state, target, inputs, order, jnp.where(broken.any(), 0, draws), thin)

    def marked(*arguments: Any) -> Any:
        (first, *others), structure = jax.tree.flatten(piece(*arguments))
        first = set_xla_metadata(first, xla_cpu_small_call="true", inlineable="false")
        return jax.tree.unflatten(structure, [first, *others])

    return marked
