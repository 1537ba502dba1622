"""The maximum of the likelihood, and its uncertainty."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import ndtri

from ..base.wording import counted
from ..data.paths import is_weighted
from ..inference.mle.em import Structure
from ..inference.mle.information import free_directions
from ..inference.mle.normal_approximation import error_root, moved
from ..mixture.linalg import Array
from ..mixture.mixture import Parts
from ..mixture.parameter_table import from_table, parameter_index, to_table
from .stored_result import Result, tail_probabilities, with_gaps

_SMALL = 1e-3  # Of a standard error, for a difference.


@dataclass(frozen=True, eq=False, repr=False)
class MLEResult(Result):
    method = "mle"

    log_likelihood: float  # For the paper's model, as a ratio.
    starts: int
    starts_at_best: int
    boundary: list[str]
    table: Array
    marks: list[str]
    fixed: Array
    diagonal: bool
    equal: bool
    observed: Array
    score_products: Array

    @property
    def components(self) -> int:
        """M, as it was given."""
        return len(self.table)

    def summary(self, m: int, level: float, sandwich: bool = False) -> pd.DataFrame:
        marks, d = np.array(self.marks, object), len(self.fixed)
        meat = self.score_products if sandwich or is_weighted(self.stats.paths) else None
        root = error_root(self.observed, *self.directions(), marks != "", meat)
        errors = np.sqrt((root**2).sum(1).reshape(self.table.shape) + self._shared_variances())
        reach = ndtri(tail_probabilities(level)[2]) * errors
        columns = {
            "std_error": errors,
            "lower": moved(self.table, -reach, d),
            "upper": moved(self.table, reach, d),
        }
        missing = marks != ""
        marks[~missing & self.blurred(m).repeat(errors.shape[1])] = "overlaps"
        shown = {name: with_gaps(values.ravel(), missing) for name, values in columns.items()}
        return pd.DataFrame(
            {"estimate": self.table.ravel(), **shown, "note": marks.astype(str)},
            parameter_index(m, self.stats.names),
        )

    @property
    def structure(self) -> Structure:
        return Structure.of(self.fixed, self.diagonal, self.equal)

    def centre(self) -> Parts:
        return from_table(self.table, len(self.fixed))

    @property
    def free_entries(self) -> Array:
        return self.structure.free

    def _shared_variances(self) -> Array:
        """What the error in all that is shared adds to each cell's, by the delta method."""
        if (errors := self.shared_errors) is None:
            return 0.0
        axes = _SMALL * errors.root().T
        centres = errors.centre.take(np.zeros(2 * len(axes), int))
        draws = errors.moved(centres, np.r_[axes, -axes], own=True)
        tables = to_table(*self.structure.impose(*draws))
        return ((np.subtract(*np.split(tables, 2)) / (2 * _SMALL)) ** 2).sum(0)

    def directions(self) -> tuple[Array, Array]:
        return free_directions(self.components, self.structure)

    def varying(self) -> list[str]:
        return [name for name, fixed in zip(self.stats.names, self.fixed, strict=True) if not fixed]

    def headline(self) -> str:
        return (
            f"Maximum likelihood fit of {counted(len(self.stats), 'subject')} with "
            f"{counted(self.components, 'component')}: log-likelihood "
            f"{self.log_likelihood + self.ratio_to_density:.2f}, reached from "
            f"{self.starts_at_best} of {self.starts} starts"
        )
