"""What NUTS and TTMCMC fits have in common: a prior, chains, and their diagnostics."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..data import arguments
from ..inference.information import parameter_index, to_table
from ..mixture import linalg
from ..mixture.frame import is_identified
from ..mixture.linalg import Array
from ..mixture.prior import Prior
from ..mixture.statistics import UNIDENTIFIED, Statistics
from . import arviz_bridge
from .draws import Draws
from .fit import Fit, tail_probabilities

LARGEST_R_HAT = 1.01
LEAST_ESS = 400
TOO_WIDE = (
    "The groups are far tighter than the prior allows, so their spreads are overstated and close "
    "groups may have been merged. Fit again with a prior whose scale is 100 times smaller and "
    "whose mean_scale is 100 times larger, and compare."
)


def convergence_notes(diagnostics: dict[str, list[float]], remedy: str) -> list[str]:
    """From R-hat and ESS by quantity."""
    notes = []
    name, (r_hat, _) = max(diagnostics.items(), key=lambda item: item[1][0])
    if r_hat > LARGEST_R_HAT:
        notes.append(
            f"The chains disagree: R-hat is {r_hat:.3f} for {name}, and should be at most "
            f"{LARGEST_R_HAT}. Do not rely on this fit yet. {remedy}"
        )
    name, (_, ess) = min(diagnostics.items(), key=lambda item: item[1][1])
    if ess < LEAST_ESS:
        notes.append(
            f"The effective sample size (ESS) is low: {ess:.0f} for {name}, where {LEAST_ESS} is "
            f"wanted, so estimates are rough. {remedy}"
        )
    return notes


def data_notes(stats: Statistics, m: int = 1) -> list[str]:
    """Warnings for data too thin to outweigh any prior."""
    if not is_identified(stats._evidence):
        return [f"{UNIDENTIFIED} Until then, the result repeats the prior."]
    evidence, d = stats._evidence, stats.u.shape[1]
    distinct = len(np.unique(evidence.estimates()[evidence.rank() > 0][:10_000], axis=0))
    if distinct < (d + 2) * m:
        return [
            f"There are too few distinct subjects ({distinct}) for "
            f"{arguments.counted(m, 'component')}, so the result mostly repeats the prior. Add "
            f"subjects{' or use fewer components' * (m > 1)}."
        ]
    return []


def width_notes(stats: Statistics, prior: Prior, best: Draws) -> list[str]:
    """A warning if the prior, and not the data, sets the width of a well-filled component.

    The prior adds `scale` and the mean's own offset to each component's sum of squares.
    """
    sizes = best.weights[0] * (stats._evidence.rank() > 0).sum()
    filled, d = sizes >= 30, len(stats.names)
    offsets = best.means[0, filled] - prior.mean
    floors = prior.scale + linalg.outer(offsets, offsets) / prior.mean_scale
    floors = floors / sizes[filled, None, None]
    shares = (np.linalg.pinv(best.covariances[0, filled]) * floors).sum((1, 2)) / d
    visible = (np.median(stats.v, 0) * floors).sum((1, 2)) / d  # Against a subject's own error.
    return [TOO_WIDE] if ((shares > 0.5) & (visible > 1)).any() else []


@dataclass(frozen=True, eq=False, repr=False)
class PosteriorFit(Fit):
    """A fit by MCMC. `prior` is the one used, in the units of the effects."""

    prior: Prior
    _chains: int
    _diagnostics: dict[str, list[float]]

    @property
    def diagnostics(self) -> pd.DataFrame:
        """ArviZ's R-hat and effective sample size for each quantity that was monitored."""
        return pd.DataFrame.from_dict(
            self._diagnostics, "index", columns=["r_hat", "ess"]
        ).rename_axis("quantity")

    def summary(self, components: int | None = None, *, level: float = 0.95) -> pd.DataFrame:
        """Each component's weight, means, standard deviations and correlations.

        Gives the posterior median and central interval, after relabelling. `std_error` is half
        the central 68% interval: under a vague prior, one stray draw would swamp the sd.
        """
        m = self._chosen(components)
        arguments.warn(self._overlap(m))
        return self._summary(m, level)

    def _summary(self, m: int, level: float) -> pd.DataFrame:
        values = to_table(*self._labelled(m))
        flat = values.reshape(len(values), -1)
        estimate, lower, upper = np.quantile(flat, tail_probabilities(level), axis=0)
        notes = np.where(self._blurred(m), "overlaps", "").repeat(values.shape[-1])
        columns = {
            "estimate": estimate,
            "std_error": np.diff(np.quantile(flat, [0.1587, 0.8413], axis=0), axis=0)[0] / 2,
            "lower": lower,
            "upper": upper,
            "note": notes,
        }
        return pd.DataFrame(columns, parameter_index(m, self.stats.names))

    def _by_chain(self, values: Array) -> Array:
        return values.reshape(self._chains, -1, *values.shape[1:])

    def _component_dataset(self, draws: Draws, chains: int) -> Any:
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

    def _pointwise(self, draws: Draws, chains: int) -> dict[str, Any]:
        """The groups that `az.loo` needs: log λᵢ for each draw and subject."""
        evidence = self.stats._evidence
        levels = np.concatenate([part for _, part, _ in draws.over(evidence)], 1) + 0.5 * (
            evidence.y**2
        ).sum(1)
        variables = {"paths": (("subject",), levels.reshape(chains, -1, len(self.stats)))}
        return {
            "log_likelihood": arviz_bridge.dataset(variables, subject=list(self.stats.subjects))
        }
