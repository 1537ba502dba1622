"""The exact step of a linear SDE, for NumPy and JAX arrays alike.

Here and in the filters a matrix leads with its own two axes, so that NumPy's inner loops are long.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import lax
from jaxtyping import Bool, Float

from ...mixture import linalg
from ...mixture.linalg import Array

HUGE = 1e150  # Where a path that explodes is held.
_TRACED_HALVINGS = 20  # Of a step, where its size is not known. They serve |A|Δ up to about 10⁵.
FEW_HALVINGS = 4  # Of a substep, which is short already.
_FOR_EVER = 30  # Doublings of a small step, after which rates 10⁶ times slower have settled.
_SMALL = 0.01  # |A|Δ, up to which four terms of the series leave an error of 10⁻¹⁰.


class Step(NamedTuple):
    """X ← decay · X + shifts + N(0, added), for several columns X at once."""

    decay: Float[Array, "k k *batch"]
    shifts: Float[Array, "k columns *batch"]
    added: Float[Array, "k k *batch"]  # None for a step of the mean alone.


def within_range(x: Array, positive: bool) -> Array:
    """Finite, and above 0 if it must be."""
    return linalg.namespace(x).clip(x, 1 / HUGE if positive else -HUGE, HUGE)


def growth(x: Array) -> Array:
    """(eˣ − 1) / x."""
    xp = linalg.namespace(x)
    x = xp.minimum(x, 50.0)
    tiny = xp.abs(x) < 1e-8
    return xp.where(tiny, 1.0, xp.expm1(x) / xp.where(tiny, 1.0, x))


def product(a: Float[Array, "i j *batch"], b: Float[Array, "j l *batch"]) -> Array:
    if len(b) == 1:
        return a * b
    return sum(a[:, j, None] * b[j] for j in range(len(b)))


def congruent(a: Array, b: Array) -> Array:
    """A B Aᵀ."""
    return product(product(a, b), a.swapaxes(0, 1))


def as_vector(entries: Sequence[Any], rank: int) -> Float[Array, "k ..."]:
    """From entries that broadcast, with a batch of that many axes."""
    found = linalg.stack([1.0 * entry for entry in entries], 0)
    return found.reshape(len(entries), *(1,) * (rank + 1 - found.ndim), *found.shape[1:])


def as_matrix(rows: Sequence[Sequence[Any]], rank: int) -> Float[Array, "k k *batch"]:
    flat = as_vector([entry for row in rows for entry in row], rank)
    return flat.reshape(len(rows), -1, *flat.shape[1:])


def _scalar_step(matrix: Array, inputs: Array, covariance: Array, dt: Array) -> Step:
    xp = linalg.namespace(matrix, dt)
    if covariance is None:  # Its logarithm may be wanted, so a decay keeps all its digits.
        x = xp.minimum(matrix * dt, 30.0)
        return Step(xp.exp(x), dt * growth(x) * inputs, None)
    if xp is np and not matrix.any():  # The commonest case, at a fraction of the cost.
        return Step(np.ones((1,) * matrix.ndim), dt * inputs, dt * covariance)
    x = xp.minimum(matrix * dt, 30.0)  # A path that explodes must stay finite.
    tiny, gained = xp.abs(x) < 1e-6, xp.expm1(x)
    push = dt * xp.where(tiny, 1 + x / 2, gained / xp.where(tiny, 1.0, x))
    return Step(1 + gained, push * inputs, push * (1 + gained / 2) * covariance)


def linear_step(
    matrix: Float[Array, "k k *batch"],
    inputs: Float[Array, "k columns *batch"],
    covariance: Float[Array, "k k *batch"],
    dt: Float[Array, "*batch"],
    halvings: int = _TRACED_HALVINGS,
) -> Step:
    """Of dX = (matrix · X + inputs) dt + N(0, covariance · dt).

    A matrix takes a Taylor series over a small share of the step, which is then doubled. The decay
    is kept less the identity, so that the doubling loses no digits.
    """
    if len(matrix) == 1:
        return _scalar_step(matrix, inputs, covariance, dt)
    if (xp := linalg.namespace(matrix, inputs, covariance, dt)) is np:
        size = np.nan_to_num(np.abs(matrix).sum((0, 1)) * dt).max(initial=0)
        halvings = int(np.log2(np.clip(2 * size / _SMALL, 1, 2.0**70)))
    unit = np.eye(len(matrix)).reshape(*matrix.shape[:2], *(1,) * (matrix.ndim - 2))
    h, series, added = dt / 2**halvings, unit, covariance
    for order in (4, 3, 2):
        series = unit + product(matrix, series) * h / order
        if covariance is not None:
            turned = product(matrix, added)
            added = covariance + (turned + turned.swapaxes(0, 1)) * h / order

    def doubled(_: Any, half: Step) -> Step:
        change, shifts, added = half
        return Step(
            2 * change + product(change, change),
            2 * shifts + product(change, shifts),
            None if added is None else added + congruent(unit + change, added),
        )

    step = Step(product(matrix, series) * h, product(series, inputs) * h, None)
    step = step if added is None else step._replace(added=added * h)
    if xp is np:
        for _ in range(halvings):
            step = doubled(None, step)
    else:
        step = lax.fori_loop(0, halvings, doubled, step)
    return step._replace(decay=unit + step.decay)


class Settled(NamedTuple):
    """The state is N(gain · offset, covariance) in the long run, where there is one."""

    exists: Bool[Array, "*batch"]
    gain: Float[Array, "k k *batch"]  # −A⁻¹
    covariance: Float[Array, "k k *batch"]


def _size(matrix: Float[Array, "k k *batch"]) -> Array:
    """It does not depend on the coordinates' units."""
    return linalg.namespace(matrix).sqrt(abs(matrix * matrix.swapaxes(0, 1))).sum((0, 1))


def long_run(matrix: Float[Array, "k k *batch"], covariance: Float[Array, "k k *batch"]) -> Settled:
    """From one very long step, which needs no inverse and so fails for no matrix."""
    xp = linalg.namespace(matrix, covariance)
    unit = np.eye(len(matrix)).reshape(*matrix.shape[:2], *(1,) * (matrix.ndim - 2))
    rate = _size(matrix if xp is np else lax.stop_gradient(matrix)) + 1e-20
    dt = 2**_FOR_EVER * _SMALL / rate + np.zeros(covariance.shape[2:])
    with np.errstate(all="ignore"):
        step = linear_step(matrix, unit, covariance, dt, _FOR_EVER)
        exists = _size(step.decay) < 1e-4
    return Settled(exists, *(xp.where(exists, each, 0.0) for each in step[1:]))
