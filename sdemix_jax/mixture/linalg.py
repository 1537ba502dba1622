"""Linear algebra on stacks of small matrices, for NumPy and JAX arrays alike.

On large stacks, LAPACK calls cost more than the arithmetic. XLA cannot fuse them, and they refuse
singular matrices. These loops over columns have none of those faults.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import wraps
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

# A NumPy array, a JAX array or a tracer. As `np.ndarray`, a union or a protocol, it would take mypy
# over five minutes to resolve NumPy's overloads.
Array = Any
_LARGE = 8  # Rows of a matrix, beyond which it is not solved entry by entry.
_MANY = 400  # Matrices in a stack.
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


def traced_once(function: Callable[..., Any]) -> Callable[..., Any]:
    """Under JAX, jitted: a program that calls it often is traced and lowered in half the time."""
    jitted = jax.jit(function)

    @wraps(function)
    def either(*arguments: Any) -> Any:
        return (jitted if namespace(*arguments) is jnp else function)(*arguments)

    return either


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


def unstack(array: Array, axis: int = -1) -> list[Array]:
    """Along one of its last two axes."""
    return [array[..., j] if axis == -1 else array[..., j, :] for j in range(array.shape[axis])]


def concatenated(trees: Sequence[Any], axis: int = 0) -> Any:
    """Alike tuples of NumPy arrays, as one."""
    return jax.tree.map(lambda *arrays: np.concatenate(arrays, axis), *trees)


def in_double(tree: Any) -> Any:
    """Its arrays in NumPy and in 64 bits, as after a JAX transformation they may not be."""
    return fresh_views(
        jax.tree.map(lambda a: np.asarray(a, float if a.dtype.kind == "f" else int), tree)
    )


def fresh_views(tree: Any) -> Any:
    """With views of its NumPy arrays, for arrays that we keep and JAX may see in either precision.

    JAX remembers its conversion of an array by identity, whatever the precision has become since.
    """
    return jax.tree.map(lambda a: a.view() if isinstance(a, np.ndarray) else a, tree)


def transpose(a: Array) -> Array:
    return a.swapaxes(-1, -2)


@traced_once
def diagonal(a: Array) -> Array:
    if namespace(a) is np or not a.shape[-1]:
        return a.diagonal(0, -2, -1)
    return jnp.stack([a[..., j, j] for j in range(a.shape[-1])], axis=-1)


def outer(a: Array, b: Array) -> Array:
    return a[..., :, None] * b[..., None, :]


def _total(terms: Iterator[Array]) -> Array:
    return sum(terms, next(terms, 0))


def _by_entry(*matrices: Array) -> bool:
    """Whether to write out every entry. NumPy then runs long loops, whatever the layout."""
    many = False
    for a in matrices:
        if type(a) is not np.ndarray or not (0 < a.shape[-1] <= 4 and 0 < a.shape[-2] <= 4):
            return False
        many = many or a.size >= _MANY * a.shape[-1] * a.shape[-2]
    return many


def matrix(rows: Sequence[Sequence[Array]]) -> Array:
    """A stack of matrices from their entries, which broadcast."""
    flat = stack([entry for row in rows for entry in row], 0)
    return flat.reshape(len(rows), -1, *flat.shape[1:]).transpose(*range(2, flat.ndim + 1), 0, 1)


@traced_once
def matvec(a: Float[Array, "*batch i j"], x: Float[Array, "*batch j"]) -> Float[Array, "*batch i"]:
    if namespace(a, x) is np:
        return matmul(a, np.asarray(x)[..., None])[..., 0]
    return _total(a[..., :, j] * x[..., j, None] for j in range(a.shape[-1]))


@traced_once
def matmul(
    a: Float[Array, "*batch i j"], b: Float[Array, "*batch j k"]
) -> Float[Array, "*batch i k"]:
    if namespace(a, b) is jnp:
        return _total(outer(a[..., :, j], b[..., j, :]) for j in range(a.shape[-1]))
    if not _by_entry(a, b):
        return a @ b
    rows, inner, columns = range(a.shape[-2]), range(a.shape[-1]), range(b.shape[-1])
    return matrix(
        [[_total(a[..., i, k] * b[..., k, j] for k in inner) for j in columns] for i in rows]
    )


def sandwich(a: Array, b: Array) -> Array:
    """A B Aᵀ."""
    return matmul(matmul(a, b), transpose(a))


@traced_once
def cholesky(a: Array, tolerance: float = 0.0) -> Array:
    """Lower L with L Lᵀ = A, for positive semidefinite A.

    A column is zero where its pivot is at most `tolerance` times its diagonal entry.
    That test does not depend on the units of the coordinates.
    """
    xp, d = namespace(a), a.shape[-1]
    if not d:
        return a
    if _by_entry(a):
        lower: list[list[Array]] = [[0.0] * d for _ in range(d)]
        for j in range(d):
            left = [a[..., i, j] for i in range(j, d)]
            for k in range(j):
                left = [entry - lower[i][k] * lower[j][k] for i, entry in enumerate(left, j)]
            kept = left[0] > tolerance * a[..., j, j]
            pivot = np.sqrt(np.where(kept, left[0], 1.0))
            for i, entry in enumerate(left, j):
                lower[i][j] = np.where(kept, entry / pivot, 0.0)
        return matrix(lower)
    if xp is np:
        with suppress(np.linalg.LinAlgError):
            whole = np.linalg.cholesky(a)
            if (diagonal(whole) ** 2 > tolerance * diagonal(a)).all():
                return whole
    rest, columns = a, []
    for j in range(d):
        pivot = rest[..., j, j, None]
        kept = pivot > tolerance * a[..., j, j, None]
        column = rest[..., :, j] / xp.sqrt(xp.where(kept, pivot, 1.0))
        columns.append(xp.where(kept & (np.arange(d) >= j), column, 0.0))
        if j < d - 1:
            rest = rest - outer(columns[-1], columns[-1])
    return stack(columns)


@traced_once
def solve_lower(lower: Array, b: Array) -> Array:
    """X with L X = B, for B of shape (..., d, k). A zero pivot gives a zero row."""
    xp, rows = namespace(lower, b), list[Array]()
    if not lower.shape[-1]:
        return b
    if xp is np:
        pivots = np.where(diagonal(lower) != 0, diagonal(lower), np.inf)
        if lower.shape[-1] > _LARGE:
            shape = *np.broadcast_shapes(lower.shape[:-2], b.shape[:-2]), *b.shape[-2:]
            x = np.empty(shape, np.result_type(lower, b))
            for i in range(lower.shape[-1]):
                done = (lower[..., i, None, :i] @ x[..., :i, :])[..., 0, :]
                x[..., i, :] = (b[..., i, :] - done) / pivots[..., i, None]
            return x
        for i in range(lower.shape[-1]):
            left = b[..., i, :]
            for k, row in enumerate(rows):
                left = left - lower[..., i, k, None] * row
            rows.append(left / pivots[..., i, None])
        return stack(rows, -2)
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
