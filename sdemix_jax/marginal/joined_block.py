"""Markers that move apart, but on all of which a hazard depends.

Each marker's own block has a row at the time of every record. A value sees its own marker, and a
stretch at risk sees Σ α (η − centre).
"""

from dataclasses import dataclass, field
from typing import Self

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
class JoinedBlock:
    """It serves sites alone."""

    parts: tuple[FilterBlock, ...]
    outcomes: Ragged  # Each row's: a marker, or after those an event.
    events: tuple[Event, ...] = field(metadata=STATIC)
    is_settled: bool = field(metadata=STATIC)  # Whether θ leaves no doubt about any state.

    @property
    def columns(self) -> tuple[int, ...]:
        return tuple(sorted({j for part in self.parts for j in part.columns}))

    @property
    def process(self) -> Process:
        return self.parts[0].process

    @property
    def noises(self) -> tuple[Name, ...]:
        return tuple(name for part in self.parts for name in part.noises)

    def take(self, index: Array) -> Self:
        return taken(self, index, "parts", "outcomes")

    def unrolled(self, p: Values, vectors: Array) -> tuple[GaussMarkov, Array, Array]:
        """As for a `FilterBlock`."""
        m, outcomes = len(self.parts), np.tile(self.outcomes.points, vectors.shape[1])
        strengths = np.array([[p[name].flat[0] for name in e.associations] for e in self.events])
        centres = [[link.centre for link in event.links] for event in self.events]
        seen = np.r_[np.eye(m), strengths][outcomes].T
        offset = -np.r_[np.zeros(m), (strengths * centres).sum(1)][outcomes]
        design, chains = np.zeros((len(self.columns), len(outcomes))), []
        for part, weights in zip(self.parts, seen, strict=True):
            chain, means, slopes = part.unrolled(p, vectors)
            offset += weights * means
            design[np.searchsorted(self.columns, part.columns)] += weights * slopes
            chains.append(chain)
        if self.is_settled:
            return chains[0], offset, design
        decays, added = np.transpose([(c.decay[0, 0], c.added[0, 0]) for c in chains], (1, 0, 2))
        diagonal = np.eye(m)[..., None]
        return GaussMarkov(diagonal * decays, diagonal * added, seen), offset, design
