"""A log-likelihood as a quadratic in the parameters that enter linearly."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..mixture import linalg
from ..mixture.linalg import Array

LOG_TAU = math.log(2 * math.pi)
STATIC = {"static": True}  # Marks a field as part of a pytree's structure.


class Quadratic(NamedTuple):
    """log L(parameters + δ) = maximum − ½|residual − design · δ|², for δ in the linear ones."""

    maximum: Float[Array, "n G"]
    residual: Float[Array, "n G q"]
    design: Float[Array, "n G q linear"]

    @classmethod
    def from_gram(
        cls,
        gram: Float[Array, "n G q+1 q+1"],
        log_constant: Float[Array, "n G"],
        coefficients: Float[Array, "n G q"],
    ) -> "Quadratic":
        """log_constant − ½ (c, 1)ᵀ gram (c, 1), about c = `coefficients`."""
        if gram.shape[-1] == 1:
            return cls(log_constant - 0.5 * gram[..., 0, 0], gram[..., 0, :0], gram[..., :0, :0])
        # A pivot below this share of its diagonal entry is rounding error.
        lower = linalg.cholesky(gram[..., :-1, :-1], 1e-11 if gram.dtype == np.float64 else 1e-6)
        y = -linalg.solve_lower(lower, gram[..., :-1, -1:])[..., 0]
        root, unexplained = linalg.transpose(lower), gram[..., -1, -1] - (y * y).sum(-1)
        return cls(log_constant - 0.5 * unexplained, y - linalg.matvec(root, coefficients), root)

    def value(self) -> Float[Array, "n G"]:
        return self.maximum - 0.5 * (self.residual**2).sum(-1)

    def among(self, own: tuple[int, ...], linear: tuple[int, ...]) -> "Quadratic":
        """From its `own` linear parameters to all."""
        if own == linear:
            return self
        columns = dict(zip(own, linalg.unstack(self.design), strict=True))
        return self._replace(
            design=linalg.stack([columns.get(j, 0 * self.residual) for j in linear])
        )


def summed(parts: Sequence[Quadratic]) -> Quadratic:
    """With no more residuals than parameters."""
    if len(parts) == 1:
        return parts[0]
    maximum = sum(part.maximum for part in parts)
    if not (size := parts[0].design.shape[-1]):
        return parts[0]._replace(maximum=parts[0].maximum + sum(p.value() for p in parts[1:]))
    residual = linalg.stack([each for part in parts for each in linalg.unstack(part.residual)])
    rows = [row for part in parts for row in linalg.unstack(part.design, -2)]
    design = linalg.stack(rows, -2)
    if len(rows) <= size:
        return Quadratic(maximum, residual, design)
    columns = linalg.stack([*linalg.unstack(-design), residual], -2)
    return Quadratic.from_gram(columns @ linalg.transpose(columns), maximum, np.zeros(size))
