"""The likelihood through the Euler sums."""

from dataclasses import dataclass, replace

import jax
import numpy as np

from ..mixture import linalg
from ..mixture.evidence import Evidence
from ..mixture.linalg import Array
from .slices import BLUR, LOG_TAU, Likelihood, Slice


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class EulerLikelihood(Likelihood):
    """Through the Itô sums at sigma = 1. With no noise, the start is the first value."""

    evidence: Evidence
    left: Array  # The sum of squares at each subject's own best effects.
    log_variance: Array
    counts: Array  # Of steps.
    starts: Array  # NaN where a coordinate is missing.
    jacobian: Array  # Of a start on the log scale.

    @property
    def steps(self) -> Array:
        return self.counts

    def take(self, index: Array) -> "EulerLikelihood":
        rows = jax.tree.map(lambda a: a[index], replace(self, firsts=None))
        return replace(rows, firsts=self.firsts)

    def slice(self, points: Array) -> Slice:
        xp, sigma = linalg.namespace(points, self.left), self.layout.sigma(points)
        root, y = (a[:, None] for a in self.evidence)
        d, counts = y.shape[-1], self.counts[:, None]
        level = -0.5 * (
            counts * (LOG_TAU + 2 * xp.log(sigma))
            + self.log_variance[:, None]
            + self.left[:, None] / sigma**2
        )
        misfit = y - linalg.matvec(root, points[..., : self.layout.effects])
        residuals = [misfit[..., j] / sigma for j in range(d)]
        rows = [linalg.stack([*(root[..., i, j] / sigma for j in range(d)), 0.0]) for i in range(d)]
        if self.random_start:
            blur = BLUR * xp.sqrt(self.firsts[1])
            seen, starts = ~xp.isnan(self.starts[:, None]), xp.nan_to_num(self.starts[:, None])
            level = level + xp.where(
                seen, self.jacobian[:, None] - 0.5 * LOG_TAU - xp.log(blur), 0.0
            )
            precision = xp.where(seen, 1 / blur, 0.0)
            residuals.insert(0, (starts - points[..., self.layout.start.start]) * precision)
            rows.insert(0, np.eye(d + 1)[-1] * precision[..., None])
        return Slice(level, linalg.stack(residuals), linalg.stack(rows, -2))
