"""One block of a process, through the Euler sums."""

from dataclasses import dataclass, field
from typing import Self

import jax
import numpy as np
from jaxtyping import Float, Int

from ..mixture import linalg
from ..mixture.gaussian_factors import Evidence
from ..mixture.linalg import Array
from ..model.parameters import Name, Values, effect, sigma_in
from ..model.processes.process import Process
from ..model.starts import START_BLUR
from .euler import profile_log_density
from .likelihood import taken
from .quadratic import LOG_TAU, STATIC, Quadratic, summed


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class EulerBlock:
    """The sums are at σ = 1. With no noise, the start is the first value."""

    evidence: Evidence
    unexplained: Float[Array, " n"]  # The sum of squares at each subject's own best effects.
    log_variance: Float[Array, " n"]
    steps: Int[Array, " n"]
    firsts: Float[Array, " n"]  # On the scale of the start, and NaN where missing.
    first_variance: Float[Array, ""]
    process: Process = field(metadata=STATIC)
    columns: tuple[int, ...] = field(metadata=STATIC)
    driving: tuple[Name, ...] = field(metadata=STATIC)  # Their names.

    def take(self, index: Array) -> Self:
        return taken(self, index, "evidence", "unexplained", "log_variance", "steps", "firsts")

    def quadratic(self, p: Values, vectors: Array) -> Quadratic:
        sigma, effects = sigma_in(p), linalg.stack([e.T for e in self.process.effects_in(p)])
        maximum = profile_log_density(self.steps, self.log_variance, self.unexplained, sigma).T
        (root, y), sigma = (a[:, None] for a in self.evidence), sigma.T[..., None]
        residual = (y - linalg.matvec(root, effects)) / sigma
        is_open = [effect(word) in self.driving for word in self.process.effects]
        found = Quadratic(maximum, residual, root[..., np.flatnonzero(is_open)] / sigma[..., None])
        if (start := self.process.starts[0]) not in self.driving:
            return found
        xp = linalg.namespace(sigma, self.firsts)
        is_seen, first = ~xp.isnan(self.firsts[:, None]), xp.nan_to_num(self.firsts[:, None])
        blur = START_BLUR * xp.sqrt(self.first_variance)
        log_height = -0.5 * LOG_TAU - xp.log(blur) - first * self.process.logarithmic
        misfit = (is_seen * (first - p[start].T) / blur)[..., None]
        design = xp.broadcast_to((is_seen / blur)[..., None, None], (*misfit.shape, 1))
        of_start = Quadratic(is_seen * log_height, misfit, design)
        own = self.columns
        return summed([of_start.among(own[-1:], own), found.among(own[:-1], own)])
