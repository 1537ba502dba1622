"""The likelihood of a scalar SDE that acts on each coordinate of a vector state by itself."""

from dataclasses import dataclass, replace

import jax
import numpy as np

from ..mixture import linalg
from ..mixture.linalg import Array
from .slices import Likelihood, Slice


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SeparateLikelihood(Likelihood):
    parts: tuple[Likelihood, ...]

    @property
    def steps(self) -> Array:
        return sum(part.steps for part in self.parts)

    def take(self, index: Array) -> "SeparateLikelihood":
        return replace(
            self, known=self.known[index], parts=tuple(part.take(index) for part in self.parts)
        )

    def places(self, c: int) -> Array:
        """Where the entries of a coordinate's own point lie in the whole."""
        layout = self.layout
        effects, start = range(c, layout.effects, layout.states), layout.start.start + c
        return np.array([*effects, layout.log_sigma, start, layout.gamma, layout.size - 1])

    def slice(self, points: Array) -> Slice:
        level, residuals, rows = 0.0, [], []
        for c, part in enumerate(self.parts):
            found = part.slice(linalg.stack([points[..., j] for j in self.places(c)]))
            own = self.places(c)[list(part.straight)].tolist()
            level = level + found.level
            for q in range(found.residual.shape[-1]):
                residuals.append(found.residual[..., q])
                rows.append(
                    linalg.stack(
                        [
                            found.design[..., q, own.index(j)] if j in own else 0.0
                            for j in self.straight
                        ]
                    )
                )
        return Slice(level, linalg.stack(residuals), linalg.stack(rows, -2))

    def last(self, points: Array) -> tuple[Array, Array]:
        each = [part.last(points[..., self.places(c)]) for c, part in enumerate(self.parts)]
        means, variances = (np.concatenate(arrays, -1) for arrays in zip(*each, strict=True))
        return means, variances * np.eye(len(each))
