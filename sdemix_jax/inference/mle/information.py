"""Fisher information, in the parameters of `mixture/parameter_table.py`."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np

from ...base.settings import in_float64
from ...mixture.gaussian_factors import Evidence, Summary, as_factors, single, width_for_devices
from ...mixture.likelihood import log_likelihoods
from ...mixture.linalg import Array
from ...mixture.parameter_table import from_table
from .em import Structure
from .one_component import one_information

_CHUNK = 512  # Subjects at a time: memory is bounded, and no new n compiles again.


def free_directions(m: int, structure: Structure) -> tuple[Array, Array]:
    """How the flattened table moves with each free parameter, and each one's own cell.

    The last weight makes up the sum, and what components share moves in all of them.
    """
    d = len(structure.fixed)
    row = np.ones(1 + d, bool), np.diag(structure.free), structure.free[np.tril_indices(d, -1)]
    free = np.tile(np.concatenate(row), (m, 1))
    directions = np.eye(free.size).reshape(*free.shape, *free.shape)
    directions[-1, 0, :, 0] = -1
    free[-1, 0] = False
    is_shared = np.r_[False, structure.fixed, free[0, 1 + d :] & structure.equal]
    for j in np.flatnonzero(is_shared):
        directions[:, j, 0, j], free[1:, j] = 1, False
    cells = np.flatnonzero(free)
    return directions.reshape(free.size, -1)[:, cells], cells


@jax.jit
def _chunk_information(
    table: Array, directions: Array, summary: Summary, counts: Array
) -> tuple[Array, Array]:
    def each(shift: Array) -> Array:
        moved = table + (directions @ shift).reshape(table.shape)
        return counts * log_likelihoods(summary, from_table(moved, single(summary).y.shape[1]))

    origin = jnp.zeros(directions.shape[1])
    scores = jax.jacfwd(each)(origin)
    return -jax.hessian(lambda shift: each(shift).sum())(origin), scores.T @ scores


def _chunks(summary: Summary, counts: Array) -> Iterator[tuple[Summary, Array]]:
    """All of one shape."""
    begins = as_factors(summary).begins()
    for index in np.split(np.arange(len(counts)), np.flatnonzero(np.diff(begins // _CHUNK)) + 1):
        some = summary.take(index)
        some = (
            some.padded(_CHUNK) if isinstance(some, Evidence) else some.padded(_CHUNK, 3 * _CHUNK)
        )
        yield some, np.pad(counts[index], (0, _CHUNK - len(index)))


def information(
    table: Array, directions: Array, summary: Summary, counts: Array
) -> tuple[Array, Array]:
    """Minus the Hessian of the log-likelihood, and the sum of the scores' outer products.

    Each subject's term is multiplied by its count, and so is its score.
    """
    if len(table) == 1:
        return one_information(table, directions, summary, counts)
    total = np.zeros((2, directions.shape[1], directions.shape[1]))
    with in_float64(width_for_devices(summary)):
        for chunk in _chunks(summary, counts):
            total += np.array(_chunk_information(table, directions, *chunk))
    return (total[0] + total[0].T) / 2, total[1]
