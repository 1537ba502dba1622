"""The posterior over mixtures of any size."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..base import arguments
from ..base.notes import Note, Phrase
from ..base.wording import counted
from ..inference import arviz_bridge
from ..inference.ttmcmc.run import Checkpoint
from ..mixture.draws import Draws
from ..mixture.linalg import Array
from .posterior import PosteriorResult
from .relabelling import relabel

_LEAST_TOLD = 0.25  # If no M is this probable, the most probable one means little.
_MOST_LABELLED = 4000
_FEWEST_LABELLED = 20


def untold_notes(counts: Array) -> list[Note]:
    """From the draws of M."""
    if (highest := np.bincount(counts.ravel()).max() / counts.size) >= _LEAST_TOLD:
        return []
    return [
        Note(
            "untold",
            "The data cannot tell how many components there are: no number has a probability "
            f"above {highest:.0%}. Results by component, and predictions for new subjects, mostly "
            "repeat the prior.",
            "Add subjects, or rely on ",
            Phrase("effects().", "each subject's effects."),
        )
    ]


@dataclass(frozen=True, eq=False, repr=False)
class TTMCMCResult(PosteriorResult):
    method = "ttmcmc"

    errors: Array  # Of P(M), up to the largest M that was seen.
    checkpoint: Checkpoint

    @property
    def counts(self) -> Array:
        """M, by chain and draw."""
        return self.checkpoint.record.counts

    @property
    def components(self) -> int:
        """The most probable M."""
        return int(np.bincount(self.counts.ravel()).argmax())

    @property
    def component_probabilities(self) -> pd.Series:
        """P(M), for every M that the prior allows."""
        counts = np.bincount(self.counts.ravel(), minlength=self.prior.max_components + 1)[1:]
        return self._by_size(counts / counts.sum(), "probability")

    @property
    def component_errors(self) -> pd.Series:
        """The Monte Carlo standard error of each P(M)."""
        unseen = np.full(self.prior.max_components - len(self.errors), 1 / self.counts.size)
        return self._by_size(np.r_[self.errors, unseen], "error")

    @property
    def log_likelihoods(self) -> Array:
        constant = self.stats.core.constant.sum() + self.ratio_to_density
        return self.checkpoint.record.log_likelihoods + constant

    def arviz_groups(self) -> dict[str, Any]:
        variables = {
            "components": ((), self.counts),
            "total_log_likelihood": ((), self.log_likelihoods),
            "density": (("point",), self.by_chain(self.draws.density(self.checkpoint.points))),
        }
        return {"posterior": arviz_bridge.dataset(variables)}

    def _by_size(self, values: Array, name: str) -> pd.Series:
        return pd.Series(values, pd.RangeIndex(1, len(values) + 1, name="components"), name=name)

    def chosen(self, components: int | None) -> int:
        m = self.components if components is None else arguments.whole("components", components)
        if m != self.components and (visits := (self.counts == m).sum()) < _FEWEST_LABELLED:
            raise ValueError(
                f"Only {visits} of {self.counts.size:,} draws have {m} components. "
                f"Use extend() for more, or fit_nuts(stats, {m})."
            )
        return m

    def labelled(self, m: int) -> Draws:
        if ("draws", m) not in self._cache:
            index = np.flatnonzero(self.counts == m)
            draws = self.draws.take((index, slice(m)))
            pivot = draws.take([self.checkpoint.record.log_likelihoods.ravel()[index].argmax()])
            self._cache["draws", m] = relabel(
                draws.thinned(_MOST_LABELLED), self.stats.core.summary, pivot
            )
        return self._cache["draws", m]

    def headline(self) -> str:
        chains, draws = self.counts.shape
        size = counted(self.components, "component")
        found = f"most probably {size}, P = {self.component_probabilities.max():.3f}"
        return (
            f"TTMCMC fit of {counted(len(self.stats), 'subject')} ({chains} × {draws:,} "
            f"draws): {'the number of components is open' if self.untold else found}"
        )

    def shown(self) -> list[pd.DataFrame]:
        if self.untold:
            return [self.effects(self.stats, 0.95).head(12)]
        table = self.probabilities_table().nlargest(12, "probability").sort_index()
        return [table[table["probability"] >= 0.0005].round(4), *super().shown()]

    def probabilities_table(self) -> pd.DataFrame:
        both = pd.concat([self.component_probabilities, self.component_errors], axis=1)
        return both.loc[: self.counts.max()]
