"""The likelihood through the exact transition of a linear SDE."""

from dataclasses import dataclass, field, replace

import jax
import numpy as np

from ..mixture import linalg
from ..mixture.linalg import Array
from ..sde.equation import Linear
from .kalman import Belief, Dynamics, Packed, Squares, if_seen, run_filter
from .slices import BLUR, STATIC, Likelihood, Slice, shrinkage


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class LinearLikelihood(Likelihood):
    paths: Packed
    constant: Array  # (n,) The normal's, and the Jacobian of a log scale.
    counts: Array
    linear: Linear = field(metadata=STATIC)
    longest: int = field(metadata=STATIC)
    stationary: bool = field(metadata=STATIC)

    @property
    def steps(self) -> Array:
        return self.counts

    def take(self, index: Array) -> "LinearLikelihood":
        return replace(
            self,
            known=self.known[index],
            constant=self.constant[index],
            counts=self.counts[index],
            paths=self.paths.take(index),
        )

    def filter(self, points: Array) -> tuple[Belief, Squares, Array, Array]:
        """The last state and the sums; then α and s, as the filter counts them."""
        sigma, first = self.layout.sigma(points), self.paths.firsts[:, None]
        alpha, rate = self.linear.coefficients(points[..., : self.layout.effects], sigma)
        dynamics = Dynamics(rate, sigma**2, points[..., -1] ** 2)
        belief, squares = run_filter(self.paths, self.longest, dynamics, *self._opening(dynamics))
        return belief, squares, alpha - rate * first, points[..., self.layout.start.start] - first

    def _opening(self, dynamics: Dynamics) -> tuple[Belief, Squares]:
        """The state once the first point is seen."""
        (rate, diffusion, error), xp = dynamics, linalg.namespace(*dynamics)
        seen, first = (
            xp.asarray(self.paths.offsets)[self.paths.begins][:, None],
            self.paths.firsts[:, None],
        )
        if self.random_start:
            return if_seen(Belief(0.0, 0.0, 1.0, BLUR**2 * self.firsts[1]), error, seen)
        if self.stationary:
            # With no equilibrium the likelihood is 0, which a tiny rate comes close to.
            rate = xp.maximum(rate, 1e-9 * diffusion / self.firsts[1])
            return if_seen(Belief(0.0, 1 / rate, 0.0, diffusion / (2 * rate)), error, seen)
        shrunk = 0.0 if self.linear.rate is None else shrinkage(self.firsts, first, error)
        variance = xp.where(xp.isnan(seen), xp.abs(self.firsts[1]), (1 - shrunk) * error)
        return Belief(shrunk * (self.firsts[0] - first), 0.0, 0.0, variance), Squares(*[0.0] * 7)

    def last(self, points: Array) -> tuple[Array, Array]:
        belief, _, alpha, start = self.filter(points)
        moved = belief.base + alpha * belief.per_alpha + start * belief.per_start
        return (self.paths.firsts[:, None] + moved)[..., None], belief.variance[..., None, None]

    def slice(self, points: Array) -> Slice:
        _, sums, alpha, start = self.filter(points)
        gram = linalg.stack([linalg.stack([sums.bb, sums.ab]), linalg.stack([sums.ab, sums.aa])])
        lower = linalg.cholesky(gram, 1e-11 if gram.dtype == np.float64 else 1e-6)
        y = linalg.solve_lower(lower, linalg.stack([sums.br, sums.ar])[..., None])[..., 0]
        root, size = linalg.transpose(lower), self.layout.effects
        left = sums.rr - (y**2).sum(-1)
        level = self.constant[:, None] - 0.5 * (sums.log_variance + left)

        sigma = self.layout.sigma(points)
        bare = points[..., :size] * np.array([1.0 * (j not in self.straight) for j in range(size)])
        origin = self.linear.coefficients(bare, sigma)[0]
        gains = [
            self.linear.coefficients(bare + np.eye(size)[j], sigma)[0] - origin
            for j in self.straight[:-1]
        ]
        design = linalg.stack([*(root[..., 1] * gain[..., None] for gain in gains), root[..., 0]])
        return Slice(level, y - linalg.matvec(root, linalg.stack([start, alpha])), design)
