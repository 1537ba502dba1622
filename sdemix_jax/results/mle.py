"""The maximum of the likelihood, and its uncertainty."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import ndtri

from ..base.wording import counted
from ..inference.mle.em import Structure
from ..inference.mle.information import free_directions
from ..inference.mle.normal_approximation import error_root, moved
from ..mixture.linalg import Array
from ..mixture.parameter_table import parameter_index
from .stored_result import Result, tail_probabilities, with_gaps


@dataclass(frozen=True, eq=False, repr=False)
class MLEResult(Result):
    method = "mle"

    log_likelihood: float
    starts: int
    starts_at_best: int
    boundary: list[str]
    table: Array
    marks: list[str]
    fixed: Array
    diagonal: bool
    observed: Array
    score_products: Array

    @property
    def components(self) -> int:
        """M, as it was given."""
        return len(self.table)

    def summary(self, m: int, level: float, sandwich: bool = False) -> pd.DataFrame:
        marks, d = np.array(self.marks, object), len(self.fixed)
        meat = self.score_products if sandwich else None
        root = error_root(self.observed, *self.directions(), marks != "", meat)
        errors = np.sqrt((root**2).sum(1)).reshape(self.table.shape)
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

    def directions(self) -> tuple[Array, Array]:
        return free_directions(self.components, Structure.of(self.fixed, self.diagonal))

    def varying(self) -> list[str]:
        return [name for name, fixed in zip(self.stats.names, self.fixed, strict=True) if not fixed]

    def headline(self) -> str:
        return (
            f"Maximum likelihood fit of {counted(len(self.stats), 'subject')} with "
            f"{counted(self.components, 'component')}: log-likelihood "
            f"{self.log_likelihood:.2f}, reached from {self.starts_at_best} of {self.starts} starts"
        )
