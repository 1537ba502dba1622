"""What the Kalman filter and its smoother give, with no loop over time.

A Gauss–Markov path seen with noise has differences whose covariance is tridiagonal, and LAPACK
factors that for all paths in one call. So work that repeats often can afford long paths: the search
for a curve, and expectation propagation. Tests hold both to `kalman.run` and to dense matrices.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ..base.runs import begins_of
from ..mixture import linalg
from ..mixture.linalg import Array


class Solved(NamedTuple):
    """With Σ the covariance of the noisy points."""

    columns: Float[Array, "K N"]  # Σ⁻¹ times each.
    diagonal: Float[Array, " N"]  # Of Σ⁻¹.
    variances: Float[Array, " N"]  # Of the innovations.


class Chain(NamedTuple):
    """Paths end to end, with Zⱼ = decayⱼ Zⱼ₋₁ + N(0, addedⱼ). A decay of 0 begins a path."""

    decay: Float[Array, " N"]
    added: Float[Array, " N"]

    def solve(self, noise: Float[Array, " N"], columns: Float[Array, "K N"]) -> Solved:
        from scipy.linalg import lapack  # Slow to import.

        if len(noise) == 1 or not self.decay.any():
            total = self.added + noise
            return Solved(columns / total, 1 / total, total)
        decay, differences = self.decay[1:], columns.copy()
        differences[:, 1:] -= decay * columns[:, :-1]
        diagonal, beside = self.added + noise, -decay * noise[:-1]
        diagonal[1:] -= decay * beside
        forward, links, _ = lapack.dpttrf(diagonal, beside)
        backward = lapack.dpttrf(diagonal[::-1], beside[::-1])[0][::-1]
        solved = lapack.dpttrs(forward, links, differences.T, overwrite_b=True)[0].T
        solved[:, :-1] -= decay * solved[:, 1:]
        # The inverse's entries on and beside its diagonal (Meurant 1992).
        inverse = 1 / (forward + backward - diagonal)
        inverse[:-1] += decay * (decay + 2 * links) * inverse[1:]
        return Solved(solved, inverse, forward)


class Differences(NamedTuple):
    """Of random walks end to end. A path's first row may be its first point itself."""

    columns: Float[Array, "N K"]
    gaps: Float[Array, " N"]
    is_point: Bool[Array, " N"]
    lengths: Int[Array, " n"]
    noises: Float[Array, "2 N"]  # The relative variances of the noise before and after each.

    @classmethod
    def of(
        cls, times: Array, columns: Array, lengths: Array, origin: float | None, noises: Array = 1.0
    ) -> "Differences":
        """Paths are 0 at the origin. With none, they are taken given their first points."""
        begins = begins_of(lengths)[lengths > 0]
        gaps, moves = np.diff(times, prepend=0.0), np.diff(columns, axis=0, prepend=0.0)
        is_first, noises = np.zeros(len(times), bool), np.broadcast_to(noises, len(times))
        is_first[begins] = True
        ends = np.array([np.roll(noises, 1) * ~is_first, noises])
        if origin is None:
            later, steps = ~is_first, np.maximum(lengths - 1, 0)
            return cls(moves[later], gaps[later], is_first[later], steps, ends[:, later])
        gaps[begins], moves[begins] = times[begins] - origin, columns[begins]
        return cls(moves, gaps, is_first, lengths, ends)

    def sums(self, diffusion: float, noise: float) -> tuple[Float[Array, "n K K"], Array]:
        """Each path's Gram matrix and log determinant, at these variances."""
        from scipy.linalg import cholesky_banded, lapack

        n, size = len(self.lengths), self.columns.shape[1]
        if not len(self.columns):  # LAPACK would write beyond an empty matrix.
            return np.zeros((n, size, size)), np.zeros(n)
        owners, begins = np.arange(n).repeat(self.lengths), begins_of(self.lengths)
        has_next, noises = np.diff(owners, append=n) == 0, noise * self.noises
        bands = [diffusion * self.gaps + noises.sum(0), -noises[1] * has_next]
        lower = cholesky_banded(np.array(bands), lower=True, check_finite=False)
        white = np.ascontiguousarray(lapack.dtbtrs(lower, self.columns, "L")[0])
        grams = np.zeros((n, size, size))
        for length in np.unique(self.lengths):
            some = np.flatnonzero(self.lengths == length)
            rows = white[begins[some, None] + np.arange(length)]
            grams[some] = linalg.transpose(rows) @ rows
        return grams, 2 * np.bincount(owners, np.log(lower[0]), n)
