"""`fit_mle`: maximum likelihood at a fixed number of components, with its uncertainty."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import ndtri

from ..data import arguments
from ..inference.em import Structure
from ..inference.information import (
    free_directions,
    from_table,
    information,
    parameter_index,
    to_table,
)
from ..mixture.linalg import Array
from ..mixture.mixture import Mixture
from ..mixture.prior import MOST_COMPONENTS
from ..mixture.statistics import Statistics, require_statistics
from .approximation import approximate_draws, error_root, moved
from .boundary import examine
from .fit import Fit, tail_probabilities, with_gaps
from .search import Search


@dataclass(frozen=True, eq=False, repr=False)
class MLEFit(Fit):
    """The mixture of highest likelihood. See `fit_mle`.

    Attributes:
        log_likelihood: Σ log λᵢ at the maximum.
        starts, starts_at_best: how many starts were tried, and how many came within 0.01.
        boundary: in words, each way in which the maximum lies on an edge.

    Memberships, effects and forecasts average over the estimate's normal approximation.
    """

    method = "mle"

    log_likelihood: float
    starts: int
    starts_at_best: int
    boundary: list[str]
    _table: Array
    _marks: list[str]
    _fixed: Array
    _diagonal: bool
    _observed: Array
    _score_products: Array

    @property
    def components(self) -> int:
        """M, as it was given."""
        return len(self._table)

    @property
    def mixture(self) -> Mixture:
        """The estimate."""
        return Mixture(*from_table(self._table, len(self._fixed)))

    @property
    def parameters(self) -> int:
        """How many parameters are free."""
        return len(self._observed)

    @property
    def aic(self) -> float:
        """−2 log-likelihood + 2 · parameters."""
        return -2 * self.log_likelihood + 2 * self.parameters

    @property
    def bic(self) -> float:
        """−2 log-likelihood + parameters · log(subjects that have at least one step)."""
        informed = (self.stats._evidence.rank() > 0).sum()
        return -2 * self.log_likelihood + self.parameters * float(np.log(informed))

    @property
    def information(self) -> pd.DataFrame:
        """The observed Fisher information of the free parameters: minus the Hessian."""
        index = parameter_index(self.components, self.stats.names)[self._directions()[1]]
        return pd.DataFrame(self._observed.copy(), index, index)

    def summary(
        self, components: int | None = None, *, level: float = 0.95, sandwich: bool = False
    ) -> pd.DataFrame:
        """Each component's weight, means, standard deviations and correlations.

        Intervals are normal on the logit, plain, log and atanh scales, so they stay in range.
        `sandwich=True` gives errors that hold even if the components are not normal. Where no
        error exists it is <NA>, and `note` says why.
        """
        arguments.warn(self._overlap(self._chosen(components)))
        return self._summary(self.components, level, sandwich)

    def _summary(self, m: int, level: float, sandwich: bool = False) -> pd.DataFrame:
        marks, d = np.array(self._marks, object), len(self._fixed)
        meat = self._score_products if sandwich else None
        root = error_root(self._observed, *self._directions(), marks != "", meat)
        errors = np.sqrt((root**2).sum(1)).reshape(self._table.shape)
        reach = ndtri(tail_probabilities(level)[2]) * errors
        columns = {
            "std_error": errors,
            "lower": moved(self._table, -reach, d),
            "upper": moved(self._table, reach, d),
        }
        missing = marks != ""
        marks[~missing & self._blurred(m).repeat(errors.shape[1])] = "overlaps"
        shown = {name: with_gaps(values.ravel(), missing) for name, values in columns.items()}
        return pd.DataFrame(
            {"estimate": self._table.ravel(), **shown, "note": marks.astype(str)},
            parameter_index(m, self.stats.names),
        )

    def _directions(self) -> tuple[Array, Array]:
        return free_directions(self.components, Structure.of(self._fixed, self._diagonal))

    def _varying(self) -> list[str]:
        return [
            name for name, fixed in zip(self.stats.names, self._fixed, strict=True) if not fixed
        ]

    def _headline(self) -> str:
        return (
            f"Maximum likelihood fit of {arguments.counted(len(self.stats), 'subject')} with "
            f"{arguments.counted(self.components, 'component')}: log-likelihood "
            f"{self.log_likelihood:.2f}, reached from {self.starts_at_best} of {self.starts} starts"
        )


def fit_mle(
    stats: Statistics,
    components: int,
    *,
    covariance: str = "full",
    fixed: Sequence[str | int] | str | None = None,
    method: str = "lbfgs",
    starts: int | None = None,
    seed: int = 0,
) -> MLEFit:
    """Maximise Σ log λᵢ over mixtures of a given size, from many starts.

    Args:
        covariance: "full", or "diagonal" for effects that are uncorrelated within components.
        fixed: effects, by name or position, that have one value for all subjects.
        method: "lbfgs" (optax, after a few EM steps) or "em".
        starts: by default 4 to 160: more for more components, fewer for many subjects.
    """
    stats = require_statistics(stats)
    fit = quiet_fit(stats, components, Search.of(stats, covariance, fixed, method, starts), seed)
    arguments.warn(fit._all_warnings()[len(stats.warnings) :])
    return fit


def quiet_fit(stats: Statistics, components: int, search: Search, seed: int) -> MLEFit:
    m, seed = (
        arguments.whole("components", components, most=MOST_COMPONENTS),
        arguments.whole("seed", seed, 0),
    )
    evidence, rng, d = stats._evidence, np.random.default_rng(seed), len(stats.names)
    informed = int((evidence.rank() > 0).sum())
    if m > informed or (m > 1 and search.fixed.all()):
        cause = (
            "every effect is fixed"
            if m <= informed
            else f"the data have {arguments.counted(informed, 'subject')}"
        )
        raise ValueError(f"Cannot fit {m} components when {cause}. Use fewer components.")
    best, levels = search.maximise(rng, evidence, m)
    structure = Structure.of(search.fixed, search.diagonal)
    edge = examine(to_table(*best.parts), evidence, structure, stats.names)
    directions, cells = free_directions(m, structure)
    observed, products = information(edge.table, directions, evidence)
    observed, products = np.nan_to_num(observed), np.nan_to_num(products)

    notes, marks = [], edge.marks.ravel()
    if edge.notes:
        notes.append(
            f"The maximum lies on the boundary: {'; '.join(edge.notes)}. No standard error exists "
            "there, and any others assume the boundary. Simplify the model (fewer components, "
            "covariance='diagonal', fixed=), or use fit_ttmcmc."
        )
    root = error_root(observed, directions, cells, marks != "", None)
    if root.shape[1] < (marks[cells] == "").sum():
        marks[marks == ""] = "singular information"
        notes.append(
            "The information is singular: the data cannot tell some parameters apart, so no "
            "standard errors are given. Use fewer components or more subjects, or subtract a "
            "baseline from values that vary little about a large one."
        )
    if (marks != "").all():
        notes.append(
            "With no standard errors, the intervals of effects(), density() and predict() leave "
            "out the uncertainty of the mixture, and are too narrow. Use fit_ttmcmc for those."
        )
    if informed < 2 * len(cells):
        notes.append(
            f"There are few subjects ({informed}) for {len(cells)} parameters, so errors from the "
            "normal approximation are unreliable. Simplify the model, or use fit_ttmcmc."
        )
    if not best.converged:
        notes.append(
            "The optimiser stopped before it converged. Use fewer components, or method='lbfgs' "
            "with more starts."
        )
    reached = int((levels > best.level - 0.01).sum())
    if reached == 1 < len(levels):
        notes.append(
            f"Only one of {len(levels)} starts reached this maximum, so a higher one may exist. "
            "Raise starts=."
        )
    return MLEFit(
        stats,
        seed,
        [*stats.warnings, *notes],
        approximate_draws(rng, edge, root, d),
        float(best.level + 0.5 * (evidence.y**2).sum()),
        len(levels),
        reached,
        edge.notes,
        edge.table,
        marks.tolist(),
        search.fixed,
        search.diagonal,
        observed,
        products,
    )
