"""The likelihood through the Euler sums."""

from dataclasses import dataclass
from typing import Self

import jax
import numpy as np
from jaxtyping import Float

from ..mixture import linalg
from ..mixture.gaussian_factors import Evidence
from ..mixture.linalg import Array
from ..sde.first_values import START_BLUR
from .euler import profile_log_density
from .likelihood import LOG_TAU, Likelihood, Quadratic


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class EulerLikelihood(Likelihood):
    """Through the Itô sums at sigma = 1. With no noise, the start is the first value."""

    evidence: Evidence
    unexplained: Float[Array, " n"]  # The sum of squares at each subject's own best effects.
    log_variance: Float[Array, " n"]
    first_values: Float[Array, " n"]  # NaN where a coordinate is missing.
    log_jacobian: Float[Array, " n"]  # Of a start on the log scale.

    def take(self, index: Array) -> Self:
        fields = "unexplained", "log_variance", "first_values", "log_jacobian"
        return self._take(index, *fields, evidence=self.evidence.take(index))

    def quadratic(self, parameters: Array) -> Quadratic:
        parameters = self.shifted(parameters)
        xp, sigma = linalg.namespace(parameters, self.known), self.layout.sigma(parameters)
        root, y = (a[:, None] for a in self.evidence)
        d = y.shape[-1]
        maximum = profile_log_density(self.steps, self.log_variance, self.unexplained, sigma.T).T
        misfit = y - linalg.matvec(root, parameters[..., : self.layout.effects])
        residuals = [misfit[..., j] / sigma for j in range(d)]
        rows = [linalg.stack([*(root[..., i, j] / sigma for j in range(d)), 0.0]) for i in range(d)]
        if self.random_start:
            first, blur = self.first_values[:, None], START_BLUR * xp.sqrt(self.first_moments[1])
            seen, start = ~xp.isnan(first), parameters[..., self.layout.start.start]
            log_height = self.log_jacobian[:, None] - 0.5 * LOG_TAU - xp.log(blur)
            maximum, precision = maximum + xp.where(seen, log_height, 0.0), seen / blur
            residuals.insert(0, (xp.nan_to_num(first) - start) * precision)
            rows.insert(0, np.eye(d + 1)[-1] * precision[..., None])
        return Quadratic(maximum, linalg.stack(residuals), linalg.stack(rows, -2))
