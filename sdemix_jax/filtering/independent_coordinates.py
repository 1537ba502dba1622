"""The likelihood of a scalar SDE that acts on each coordinate of a vector state by itself."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import jax
import numpy as np

from ..mixture import linalg
from ..mixture.linalg import Array
from .likelihood import Likelihood, Quadratic


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class IndependentCoordinates(Likelihood):
    parts: tuple[Likelihood, ...]

    def take(self, index: Array) -> Self:
        return self._take(index, parts=tuple(part.take(index) for part in self.parts))

    def _places(self, c: int) -> list[int]:
        """Where a coordinate's own parameters lie among all."""
        layout = self.layout
        effects, start = range(c, layout.effects, layout.states), layout.start.start + c
        return [
            *effects,
            layout.log_sigma,
            start,
            layout.gamma,
            layout.noise.start,
            layout.log_noise,
            *range(layout.size)[layout.columns],
        ]

    def _each(self, parameters: Array) -> Iterator[tuple[Likelihood, Array]]:
        parameters = self.shifted(parameters)
        for c, part in enumerate(self.parts):
            yield part, linalg.stack([parameters[..., j] for j in self._places(c)])

    def quadratic(self, parameters: Array) -> Quadratic:
        maximum, residuals, rows = 0.0, [], []
        for c, (part, own) in enumerate(self._each(parameters)):
            found = part.quadratic(own)
            maximum = maximum + found.maximum
            for q in range(found.residual.shape[-1]):
                row = {
                    self._places(c)[j]: found.design[..., q, k] for k, j in enumerate(part.linear)
                }
                residuals.append(found.residual[..., q])
                rows.append(linalg.stack([row.get(j, 0.0) for j in self.linear]))
        return Quadratic(maximum, linalg.stack(residuals), linalg.stack(rows, -2))

    def last_state(self, parameters: Array) -> tuple[Array, Array]:
        each = [part.last_state(own) for part, own in self._each(parameters)]
        means, variances = (np.concatenate(arrays, -1) for arrays in zip(*each, strict=True))
        return means, variances * np.eye(len(each))

    def innovations(self, parameters: Array) -> Array:
        return np.concatenate([part.innovations(own) for part, own in self._each(parameters)], -1)

    @property
    def substep(self) -> float | None:
        return self.parts[0].substep

    def with_substep(self, substep: float) -> Self:
        return replace(self, parts=tuple(part.with_substep(substep) for part in self.parts))
