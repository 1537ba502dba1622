"""The stretches at risk, as a block of their own, where hazards depend on several markers.

A row's state is Σ α (η − centre), with each η on its marker's course. No wandering enters, since
the markers would then have to be filtered together, and a fit would take many minutes.
"""

from dataclasses import dataclass, field
from typing import ClassVar, Self

import jax
import numpy as np

from ..mixture.linalg import Array
from ..model.outcomes.event import Event
from ..model.parameters import Name, Values
from ..model.processes.process import Process
from ..model.ragged import Ragged
from .filter_block import FilterBlock
from .likelihood import taken
from .quadratic import STATIC
from .smoother import GaussMarkov


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class HazardBlock:
    """It serves sites alone."""

    noises: ClassVar[tuple[Name, ...]] = ()
    parts: tuple[FilterBlock, ...]  # Each marker's, at these rows.
    places: Ragged  # Of each row's event.
    events: tuple[Event, ...] = field(metadata=STATIC)

    @property
    def columns(self) -> tuple[int, ...]:
        return tuple(sorted({j for part in self.parts for j in part.columns}))

    @property
    def process(self) -> Process:
        return self.parts[0].process

    def take(self, index: Array) -> Self:
        return taken(self, index, "parts", "places")

    def unrolled(self, p: Values, vectors: Array) -> tuple[GaussMarkov, Array, Array]:
        """As for a `FilterBlock`."""
        places = np.tile(self.places.points, vectors.shape[1])
        strengths = np.array(
            [[p[name].flat[0] for name in e.association_names] for e in self.events]
        )
        centres = [[one.centre for one in event.associations] for event in self.events]
        offset = -(strengths * centres).sum(1)[places]
        design = np.zeros((len(self.columns), len(places)))
        for part, weights in zip(self.parts, strengths[places].T, strict=True):
            _, means, slopes = part.unrolled(p, vectors)
            offset += weights * means
            design[np.searchsorted(self.columns, part.columns)] += weights * slopes
        return GaussMarkov(*np.zeros((2, 1, 1, len(places)))), offset, design
