"""The Kalman filter's sums for wandering that is seen with noise, with no loop over time.

Its steps, less any pull back to 0, have a tridiagonal covariance, which LAPACK factors for all
paths in one call. So the search for a curve can afford fifty columns on long paths.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import special

from ...base.runs import begins_of
from ...mixture import linalg
from ...mixture.linalg import Array


def steps_of_wandering(gaps: Array, is_first: Array, rate: float) -> tuple[Array, Array]:
    """The share of it that lasts through each gap, and the variance that is added at σ = 1."""
    if not rate:
        return 1.0 * ~is_first, gaps
    spans = np.where(is_first, 0.5 / rate, gaps * special.exprel(-2 * rate * gaps))
    return np.exp(-rate * gaps) * ~is_first, spans


class Differences(NamedTuple):
    """Of paths end to end. Each is 0 at the origin; or, with none, is given its first point."""

    columns: Float[Array, "N K"]  # At the points.
    gaps: Float[Array, " N"]  # Since the point before, or the origin.
    is_first: Bool[Array, " N"]
    points: Int[Array, " n"]
    noises: Float[Array, " N"]  # Relative variances.
    has_origin: bool
    are_alike: bool  # Whether the paths differ in their last column alone.

    @classmethod
    def of(
        cls, times: Array, columns: Array, lengths: Array, origin: float | None, noises: Array = 1.0
    ) -> "Differences":
        begins, gaps = begins_of(lengths)[lengths > 0], np.diff(times, prepend=0.0)
        is_first, noises = np.zeros(len(times), bool), np.broadcast_to(noises, len(times))
        is_first[begins], gaps[begins] = True, times[begins] - (origin or 0.0)
        are_alike = not np.ptp(lengths) and all(
            (own[-1] == own[0]).all() and (own == own[0]).all()
            for each in (times, noises, columns[:, :-1])
            for own in [each.reshape(len(lengths), -1, *each.shape[1:])]
        )
        return cls(columns, gaps, is_first, lengths, noises, origin is not None, are_alike)

    @property
    def lengths(self) -> Int[Array, " n"]:
        """How many rows of each path count."""
        return self.points if self.has_origin else np.maximum(self.points - 1, 0)

    def _whitened(self, diffusion: float, noise: float, rate: float) -> tuple[Array, Array]:
        """The rows that count, and their log variances. With a rate, paths begin in equilibrium."""
        from scipy.linalg import cholesky_banded, lapack

        after = noise * self.noises
        if self.has_origin and not diffusion:
            return self.columns / np.sqrt(after)[:, None], np.log(after)
        decays, spans = steps_of_wandering(self.gaps, self.is_first, rate)
        steps = self.columns - decays[:, None] * np.roll(self.columns, 1, 0)
        variances = diffusion * spans + decays**2 * np.roll(after, 1) + after
        bands = np.array([variances, -after * np.roll(decays, -1)])
        if not self.has_origin:
            steps, bands = steps[~self.is_first], bands[:, ~self.is_first]
        lower = cholesky_banded(bands, lower=True, check_finite=False)
        return np.ascontiguousarray(lapack.dtbtrs(lower, steps, "L")[0]), 2 * np.log(lower[0])

    def _as_one_path(self) -> "Differences":
        """With a column for each path's values."""
        size, (columns, gaps, is_first, points, noises, *_) = self.points[0], self
        wide = np.c_[columns[:size, :-1], columns[:, -1].reshape(-1, size).T]
        return Differences(
            wide, gaps[:size], is_first[:size], points[:1], noises[:size], self.has_origin, False
        )

    def sums(
        self, diffusion: float, noise: float, rate: float = 0.0
    ) -> tuple[Float[Array, "n K K"], Array]:
        """Each path's Gram matrix and log determinant, at these variances."""
        n, size = len(self.lengths), self.columns.shape[1]
        grams = np.zeros((n, size, size))
        if not self.lengths.any():  # LAPACK would write beyond an empty matrix.
            return grams, np.zeros(n)
        if self.are_alike:
            white, logs = Differences._whitened(self._as_one_path(), diffusion, noise, rate)
            functions, values = np.split(white, [size - 1], 1)
            grams[:, :-1, :-1], grams[:, -1, -1] = functions.T @ functions, (values**2).sum(0)
            grams[:, -1, :-1] = grams[:, :-1, -1] = values.T @ functions
            return grams, np.full(n, logs.sum())
        (white, logs), begins = self._whitened(diffusion, noise, rate), begins_of(self.lengths)
        for length in np.unique(self.lengths):
            some = np.flatnonzero(self.lengths == length)
            rows = white if len(some) == n else white[begins[some, None] + np.arange(length)]
            rows = rows.reshape(len(some), length, size)
            grams[some] = linalg.transpose(rows) @ rows
        return grams, np.bincount(np.arange(n).repeat(self.lengths), logs, n)
