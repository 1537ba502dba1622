"""What a subject's data say about its effects: a Gaussian factor."""

from typing import Any, NamedTuple

import numpy as np

from . import linalg
from .linalg import Array

# A pivot of V this small, relative to its diagonal entry, is rounding error.
_SINGULAR = 1e-13


class Evidence(NamedTuple):
    """U and V in square-root form: V = RᵀR with R upper triangular, and Rᵀy = U."""

    root: Array  # R, (n, d, d)
    y: Array  # (n, d)

    @classmethod
    def of(cls, u: Array, v: Array) -> "Evidence":
        lower = linalg.cholesky(v, _SINGULAR if v.dtype == np.float64 else 1e-6)
        return cls(linalg.transpose(lower), linalg.solve_lower(lower, u[..., None])[..., 0])

    def take(self, index: Any) -> "Evidence":
        return Evidence(self.root[index], self.y[index])

    def scaled(self, sigma: Array) -> "Evidence":
        """The evidence if σ is this many times larger: one number, or one for each subject."""
        sigma = np.reshape(sigma, (-1, 1))
        return Evidence(self.root / sigma[..., None], self.y / sigma)

    def rank(self) -> Array:
        """How many directions of φ each subject informs."""
        return (linalg.diagonal(self.root) != 0).sum(-1)

    def estimates(self) -> Array:
        """V⁻¹U; where V is singular, one of the φ that fit best."""
        flipped = linalg.solve_lower(self.root[..., ::-1, ::-1], self.y[..., ::-1, None])
        return flipped[..., ::-1, 0]

    def padded(self, size: int) -> "Evidence":
        """With empty subjects appended. They change no likelihood, and let shapes be shared."""
        return Evidence(*(np.pad(a, [(0, size - len(a))] + [(0, 0)] * (a.ndim - 1)) for a in self))


UNIDENTIFIED = (
    "The data say nothing about at least one effect, or combination of effects. Remove terms of "
    "the basis that are zero or repeat others, subtract a baseline from values that vary little "
    "about a large one, or use longer paths."
)
