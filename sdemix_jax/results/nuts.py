"""The posterior at a fixed number of components."""

from dataclasses import dataclass
from typing import Any

from ..base.wording import counted
from ..inference import arviz_bridge
from ..mixture.linalg import Array
from .posterior import PosteriorResult


@dataclass(frozen=True, eq=False, repr=False)
class NUTSResult(PosteriorResult):
    method = "nuts"

    sample_stats: dict[str, Array]

    @property
    def components(self) -> int:
        """M, as it was given."""
        return int(self.draws.weights.shape[1])

    @property
    def divergences(self) -> int:
        """How many transitions diverged after warm-up."""
        return int(self.sample_stats["diverging"].sum())

    def arviz_groups(self) -> dict[str, Any]:
        return {
            "posterior": self.component_dataset(self.draws, self.chains),
            "sample_stats": arviz_bridge.dataset(
                {name: ((), a) for name, a in self.sample_stats.items()}
            ),
        }

    def headline(self) -> str:
        return (
            f"NUTS fit of {counted(len(self.stats), 'subject')} with "
            f"{counted(self.components, 'component')} ({self.chains} × "
            f"{len(self.draws.weights) // self.chains:,} draws, {self.divergences} divergent)"
        )
