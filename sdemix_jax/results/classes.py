"""Components in the place of groups, for those who must report a given number of classes."""

from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Float

from ..mixture.draws import Draws
from ..mixture.linalg import Array
from .groups import Grouped, Grouping

_MOST_DRAWS = 1000
_LEAST = 1e-12  # Of a weight or a probability, so that an empty class can still be described.


class Classes(Grouping):
    """Each component by itself, whether or not a valley divides it from the others."""

    noun, plural = "class", "classes"

    def __init__(self, groups: Grouping, labelled: Draws, memberships: Float[Array, "n M"]) -> None:
        self._separate, self.stats, self.resolution = groups, groups.stats, groups.resolution
        draws = labelled.thinned(_MOST_DRAWS)
        self.draws = draws._replace(weights=np.maximum(draws.weights, _LEAST))
        size, m = draws.weights.shape
        self.labels, self.counts = np.tile(np.arange(m), (size, 1)), np.full(size, m)
        grouped = Grouped.by_component(self.draws)
        self._cache = {m: grouped, ("members", m): np.maximum(memberships, _LEAST)}

    @property
    def separate(self) -> Grouping:
        return self._separate

    @cached_property
    def outliers(self) -> list[Any]:
        return self._separate.outliers
