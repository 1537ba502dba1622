"""The Kalman smoother, in the form that leaves one value out (de Jong 1989).

Sites are renewed many times under the same steps, so those of all rows are worked out once. For a
state of one number in NumPy, LAPACK does the same with no loop over time, in under half the time.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from ..mixture import linalg
from ..mixture.linalg import Array
from ..model import ragged
from ..model.processes.steps import Step, congruent, product
from ..model.ragged import Ragged
from . import kalman
from .kalman import Filtered, Row


class Solved(NamedTuple):
    """With Σ the covariance of the noisy values."""

    columns: Float[Array, "K R"]  # Σ⁻¹ times each.
    diagonal: Float[Array, " R"]  # Of Σ⁻¹.
    variances: Float[Array, " R"]  # Of the innovations.


class GaussMarkov(NamedTuple):
    """Paths end to end, with Xⱼ = decayⱼ Xⱼ₋₁ + N(0, addedⱼ). A decay of 0 begins a path."""

    decay: Float[Array, "k k R"]
    added: Float[Array, "k k R"]
    seen: Float[Array, "k R"] | None = None  # As in `kalman.Row`.

    def take(self, rows: Int[Array, " some"]) -> "GaussMarkov":
        return jax.tree.map(lambda a: a.take(rows, -1), self)

    def _is_tridiagonal(self, *others: Array) -> bool:
        return self.seen is None and linalg.namespace(*self[:2], *others) is np

    def means(self, shifts: Float[Array, "k K R"], lengths: np.ndarray) -> Float[Array, "K R"]:
        """Of the coordinates that are seen, if each step adds these."""
        from scipy.linalg import lapack  # Slow to import.

        if self._is_tridiagonal(shifts):
            bands = np.ones((2, shifts.shape[-1]), order="F")
            bands[1, :-1] = -self.decay[0, 0, 1:]
            return lapack.dtbtrs(bands, shifts[0].T, "L", diag="U")[0].T
        paths, size = Ragged.of((self, shifts), lengths), shifts.shape[1]
        origin = (np.zeros((*shifts.shape[:2], 1, 1)),)
        return ragged.outputs(_move, origin, (), paths, lengths.max(), size)

    def solve(self, noises: Array, columns: Float[Array, "K R"], lengths: np.ndarray) -> Solved:
        """`noises` (R,) are variances."""
        if self._is_tridiagonal(noises, columns):
            return _by_differences(self.decay[0, 0], self.added[0, 0], noises, columns)
        (size, _), k, longest = columns.shape, len(self.decay), lengths.max()
        paths, zeros = Ragged.of((self, 1 / noises, columns), lengths), np.zeros((k, size, 1, 1))
        origin = Filtered.at_origin(zeros, np.zeros((k, k, 1, 1)))
        filtered = ragged.outputs(_forward, origin, (), paths, longest, size + 1 + k)
        paths = Ragged.of(jax.tree.map(lambda a: a[..., ::-1], (self, filtered)), lengths[::-1])
        smoothed = ragged.outputs(_backward, tuple(origin[:2]), (), paths, longest, size + 1)
        return Solved(smoothed[:-1, ::-1], smoothed[-1, ::-1], 1 / filtered[size])


def _move(
    state: tuple[Array], _: Any, point: tuple[GaussMarkov, Array]
) -> tuple[tuple[Array], Array]:
    (decay, _, seen), shifts = point
    means = product(decay[:, :, None], state[0]) + shifts[:, :, None]
    return (means,), kalman.of_seen(seen, means)


def _forward(
    state: Filtered, _: Any, point: tuple[GaussMarkov, Array, Array]
) -> tuple[Filtered, Array]:
    """Gives v/F for each column, 1/F and the gain."""
    (decay, added, seen), weight, observed = point
    state = kalman.predict(state, Step(decay[:, :, None], np.zeros(()), added[:, :, None]))
    noises, row = np.ones((len(decay), 1, 1)), Row(weight, weight, observed, seen)
    state, (white, scale, gain) = kalman.update(state, noises, row, observed[:, None])
    return state, linalg.stack([*(white * scale), scale**2, *gain], 0)


def _backward(
    later: tuple[Array, Array], _: Any, point: tuple[GaussMarkov, Array]
) -> tuple[Any, Array]:
    """`later` holds the slope and the curvature, in the state, of the rows that follow."""
    (slope, curvature), ((decay, _, seen), filtered) = later, point
    size, back = slope.shape[1], decay.swapaxes(0, 1)[:, :, None]
    errors, precision, gain = filtered[:size, None], filtered[size], filtered[size + 1 :, None]
    h = np.ones((1, 1, 1)) if seen is None else seen[:, None]
    solved = errors - (gain[:, None] * slope).sum(0)
    turned = (curvature * gain).sum(1)
    diagonal = precision + (gain * turned).sum(0)
    slope = slope + h[:, None] * solved
    curvature = curvature + h[:, None] * (diagonal * h - turned) - turned[:, None] * h
    return (product(back, slope), congruent(back, curvature)), linalg.stack([*solved, diagonal], 0)


def _by_differences(decay: Array, added: Array, noise: Array, columns: Array) -> Solved:
    """Those of a scalar path have a tridiagonal covariance."""
    from scipy.linalg import lapack

    if len(noise) == 1 or not added.any():
        total = added + noise
        return Solved(columns / total, 1 / total, total)
    decay, differences = decay[1:], columns.copy()
    differences[:, 1:] -= decay * columns[:, :-1]
    diagonal, beside = added + noise, -decay * noise[:-1]
    diagonal[1:] -= decay * beside
    forward, links, _ = lapack.dpttrf(diagonal, beside)
    backward = lapack.dpttrf(diagonal[::-1], beside[::-1])[0][::-1]
    solved = lapack.dpttrs(forward, links, differences.T, overwrite_b=True)[0].T
    solved[:, :-1] -= decay * solved[:, 1:]
    # The inverse's entries on and beside its diagonal (Meurant 1992).
    inverse = 1 / (forward + backward - diagonal)
    inverse[:-1] += decay * (decay + 2 * links) * inverse[1:]
    return Solved(solved, inverse, forward)


def record(before: Filtered, step: Step, after: Filtered) -> Float[Array, "width G n"]:
    """What `smoothed_states` needs of one row."""
    parts = step.decay, *kalman.predict(before, step)[:2], *after[:2]
    return linalg.stack([entry for part in parts for row in part for entry in row], 0)


def smoothed_states(
    records: Ragged, k: int, weights: Float[Array, "K R"]
) -> tuple[Float[Array, "R k"], Float[Array, "R k"]]:
    """Each row's means and variances given all rows (Rauch, Tung and Striebel 1965), for that
    combination of the filter's columns."""
    (flat, begins, lengths), size = records, len(weights)
    parts = np.split(flat.T, np.cumsum([k * k, k * size, k * k, k * size]), 1)
    decay, expected, doubt, means, covariances = (a.reshape(len(a), k, -1).copy() for a in parts)
    expected, means = linalg.matvec(expected, weights.T), linalg.matvec(means, weights.T)
    back = linalg.invert_lower(linalg.cholesky(doubt, 1e-10))
    pulls = linalg.transpose(linalg.matmul(back, decay)) @ back
    for j in reversed(range(lengths.max() - 1)):
        at = begins[lengths > j + 1] + j
        gain = linalg.matmul(covariances[at], pulls[at + 1])
        means[at] += linalg.matvec(gain, means[at + 1] - expected[at + 1])
        covariances[at] += linalg.sandwich(gain, covariances[at + 1] - doubt[at + 1])
    return means, np.maximum(linalg.diagonal(covariances), 0)
