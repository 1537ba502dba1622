"""What NUTS and TTMCMC fits have in common: a prior, chains, and their diagnostics."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..base.notes import Note, warn
from ..data.paths import unequal_weights
from ..estimate.own_diffusions import overfit
from ..estimate.statistics import log_constants
from ..inference import arviz_bridge
from ..inference.prior import Prior
from ..mixture.draws import Draws
from ..mixture.linalg import Array
from ..mixture.mixture import Parts
from ..mixture.parameter_table import parameter_index, to_table
from .groups import middling
from .stored_result import Result, tail_probabilities
from .weighted_shares import with_weighted_shares

_MOST_CENTRAL, _FEWEST = 12, 3  # Components in a `centre`, and subjects in each.


@dataclass(frozen=True, eq=False, repr=False)
class PosteriorResult(Result):
    """A fit by MCMC. `prior` is the one used, in the units of the effects."""

    prior: Prior
    chains: int
    diagnostics: dict[str, list[float]]

    def diagnostics_table(self) -> pd.DataFrame:
        return pd.DataFrame.from_dict(
            self.diagnostics, "index", columns=["r_hat", "ess"]
        ).rename_axis("quantity")

    def centre(self) -> Parts:
        """Of the most probable size, without components that have hardly a subject."""
        weights, means, covariances = self.labelled(self.components).thinned(1000)
        weights, means = np.median(weights, 0), np.median(means, 0)
        kept = np.argsort(-weights, kind="stable")[:_MOST_CENTRAL]
        kept = kept[weights[kept] >= min(_FEWEST / len(self.stats), weights.max())]
        covariances = np.array([middling(covariances[:, k]) for k in kept])
        return weights[kept] / weights[kept].sum(), means[kept], covariances

    def widened(self, draws: Draws) -> Draws:
        if (counts := unequal_weights(self.stats.paths)) is not None:
            draws = with_weighted_shares(draws, self.stats.core.summary, counts)
        return super().widened(draws)

    def summary(self, m: int, level: float) -> pd.DataFrame:
        values = to_table(*self.widened(self.labelled(m)))
        flat = values.reshape(len(values), -1)
        estimate, lower, upper = np.quantile(flat, tail_probabilities(level), axis=0)
        notes = np.where(self.blurred(m), "overlaps", "").repeat(values.shape[-1])
        columns = {
            "estimate": estimate,
            "std_error": np.diff(np.quantile(flat, [0.1587, 0.8413], axis=0), axis=0)[0] / 2,
            "lower": lower,
            "upper": upper,
            "note": notes,
        }
        return pd.DataFrame(columns, parameter_index(m, self.stats.names))

    def by_chain(self, values: Array) -> Array:
        return values.reshape(self.chains, -1, *values.shape[1:])

    def component_dataset(self, draws: Draws, chains: int) -> Any:
        (m, d), names = draws.means.shape[1:], list(self.stats.names)
        variables = {
            "weights": (("component",), draws.weights),
            "means": (("component", "effect"), draws.means),
            "sds": (("component", "effect"), to_table(*draws)[..., 1 + d : 1 + 2 * d]),
            "covariances": (("component", "effect", "effect_2"), draws.covariances),
        }
        return arviz_bridge.dataset(
            {
                name: (axes, a.reshape(chains, -1, *a.shape[1:]))
                for name, (axes, a) in variables.items()
            },
            component=np.arange(1, m + 1),
            effect=names,
            effect_2=names,
        )

    def pointwise(self, draws: Draws, chains: int) -> dict[str, Any]:
        """The groups that `az.loo` needs: the log density of each subject's path at each draw.

        λᵢ alone is a ratio to a process that differs between SDEs, so it could not compare them.
        """
        core = self.stats.core
        try:
            constants = log_constants(self.stats)
        except ValueError as error:
            constants = core.constant
            problem = "These are likelihood ratios, which cannot compare different SDEs."
            warn(Note("ratios only", problem, error.args[0]))
        densities = (
            draws.log_likelihoods(core.summary) + constants - overfit(self.stats, self.centre())
        )
        variables = {"paths": (("subject",), densities.reshape(chains, -1, len(self.stats)))}
        return {
            "log_likelihood": arviz_bridge.dataset(variables, subject=list(self.stats.subjects))
        }
