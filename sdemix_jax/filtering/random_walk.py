"""The Kalman filter's sums for many columns, where a path only wanders and is seen with noise.

Its differences then have a tridiagonal covariance, which LAPACK factors for all paths in one call.
That takes no loop over time, so the search for a curve can afford long paths. A test holds it to
`kalman.run`.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ..mixture import linalg
from ..mixture.linalg import Array


class Differences(NamedTuple):
    """Of paths end to end. A path's first row may be its first point itself."""

    columns: Float[Array, "N K"]
    gaps: Float[Array, " N"]
    is_point: Bool[Array, " N"]
    lengths: Int[Array, " n"]

    @classmethod
    def of(
        cls, times: Array, columns: Array, lengths: Array, origin: float | None
    ) -> "Differences":
        """Paths are 0 at the origin. With none, they are taken given their first points."""
        begins = (np.cumsum(lengths) - lengths)[lengths > 0]
        gaps, moves = np.diff(times, prepend=0.0), np.diff(columns, axis=0, prepend=0.0)
        is_first = np.zeros(len(times), bool)
        is_first[begins] = True
        if origin is None:
            later = ~is_first
            return cls(moves[later], gaps[later], is_first[later], np.maximum(lengths - 1, 0))
        gaps[begins], moves[begins] = times[begins] - origin, columns[begins]
        return cls(moves, gaps, is_first, lengths)

    def sums(self, diffusion: float, noise: float) -> tuple[Float[Array, "n K K"], Array]:
        """Each path's Gram matrix and log determinant, at these variances."""
        from scipy.linalg import cholesky_banded, lapack  # Slow to import.

        n, size = len(self.lengths), self.columns.shape[1]
        owners, begins = np.arange(n).repeat(self.lengths), np.cumsum(self.lengths) - self.lengths
        has_next = np.diff(owners, append=n) == 0
        bands = [diffusion * self.gaps + noise * (2 - self.is_point), -noise * has_next]
        lower = cholesky_banded(np.array(bands), lower=True, check_finite=False)
        white = np.ascontiguousarray(lapack.dtbtrs(lower, self.columns, "L")[0])
        grams = np.zeros((n, size, size))
        for length in np.unique(self.lengths):
            some = np.flatnonzero(self.lengths == length)
            rows = white[begins[some, None] + np.arange(length)]
            grams[some] = linalg.transpose(rows) @ rows
        return grams, 2 * np.bincount(owners, np.log(lower[0]), n)
