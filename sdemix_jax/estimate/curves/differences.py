"""The Kalman filter's sums for a random walk seen with noise, with no loop over time.

Its differences have a tridiagonal covariance, which LAPACK factors for all paths in one call. So
the search for a curve can afford twenty columns on long paths.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ...base.runs import begins_of
from ...mixture import linalg
from ...mixture.linalg import Array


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
