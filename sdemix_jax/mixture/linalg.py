"""Linear algebra on stacks of small matrices, for NumPy and JAX arrays alike.

LAPACK calls cost more than the arithmetic at these sizes, cannot be fused by XLA, and
refuse singular matrices. These loops over columns have none of those faults.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

Array = Any  # A NumPy array, a JAX array or a tracer.
_PLAIN = (np.ndarray, float, np.float64)  # Quicker to recognise than a JAX array is to rule out.


def is_traced(*values: object) -> bool:
    """Whether any value is being traced by `jit`, `grad` or `vmap`."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def namespace(*arrays: Array) -> Any:
    """`jax.numpy` if any argument is a JAX array, otherwise `numpy`."""
    for array in arrays:
        if type(array) not in _PLAIN and isinstance(array, jax.Array):
            return jnp
    return np


def stack(arrays: Sequence[Array], axis: int = -1) -> Array:
    """Along a short axis, which NumPy keeps outermost in memory so that its loops are long."""
    if namespace(*arrays) is jnp:
        return jnp.stack(jnp.broadcast_arrays(*arrays), axis)
    shape = (
        np.broadcast(*arrays).shape if len(arrays) <= 32 else np.broadcast_arrays(*arrays)[0].shape
    )
    whole = np.empty((len(arrays), *shape), np.result_type(*arrays))
    for j, array in enumerate(arrays):
        whole[j] = array
    order = list(range(1, whole.ndim))
    order.insert(axis % whole.ndim, 0)
    return whole.transpose(order)


def transpose(a: Array) -> Array:
    return a.swapaxes(-1, -2)


def diagonal(a: Array) -> Array:
    return namespace(a).stack([a[..., j, j] for j in range(a.shape[-1])], axis=-1)


def outer(a: Array, b: Array) -> Array:
    return a[..., :, None] * b[..., None, :]


def _total(terms: Iterator[Array]) -> Array:
    return sum(terms, next(terms, 0))


def matvec(a: Array, x: Array) -> Array:
    return _total(a[..., :, j] * x[..., j, None] for j in range(a.shape[-1]))


def matmul(a: Array, b: Array) -> Array:
    return _total(outer(a[..., :, j], b[..., j, :]) for j in range(a.shape[-1]))


def sandwich(a: Array, b: Array) -> Array:
    """A B Aᵀ."""
    return matmul(matmul(a, b), transpose(a))


def cholesky(a: Array, tolerance: float = 0.0) -> Array:
    """Lower L with L Lᵀ = A, for positive semidefinite A.

    A column is zero where its pivot is at most `tolerance` times its diagonal entry.
    That test does not depend on the units of the coordinates.
    """
    xp, d = namespace(a), a.shape[-1]
    rest, columns = a, []
    for j in range(d):
        pivot = rest[..., j, j, None]
        kept = pivot > tolerance * a[..., j, j, None]
        column = rest[..., :, j] / xp.sqrt(xp.where(kept, pivot, 1.0))
        columns.append(xp.where(kept & (np.arange(d) >= j), column, 0.0))
        if j < d - 1:
            rest = rest - outer(columns[-1], columns[-1])
    return stack(columns)


def solve_lower(lower: Array, b: Array) -> Array:
    """X with L X = B, for B of shape (..., d, k). A zero pivot gives a zero row."""
    xp, rows = namespace(lower, b), []
    for j in range(lower.shape[-1]):
        pivot = lower[..., j, j, None]
        rows.append(xp.where(pivot != 0, b[..., j, :] / xp.where(pivot != 0, pivot, 1.0), 0.0))
        if j < lower.shape[-1] - 1:
            b = b - outer(lower[..., :, j], rows[-1])
    return stack(rows, -2)


def invert_lower(lower: Array) -> Array:
    return solve_lower(lower, np.eye(lower.shape[-1]))


def first_indefinite(matrices: np.ndarray) -> int | None:
    """The index of the first matrix that is not symmetric positive semidefinite."""
    variances = diagonal(matrices)
    size = np.sqrt(np.where(variances > 0, variances, 1.0))
    unit = matrices / outer(size, size)
    bad = (variances < 0).any(-1)
    bad |= np.abs(unit - transpose(unit)).max((-1, -2)) > 1e-6
    bad |= np.linalg.eigvalsh(unit)[..., 0] < -1e-6
    return int(bad.argmax()) if bad.any() else None
