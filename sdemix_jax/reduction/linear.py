"""The likelihood through the exact transition of a linear SDE."""

from dataclasses import dataclass, field, replace

import jax
import numpy as np

from ..mixture import linalg
from ..mixture.linalg import Array
from ..sde.equation import Linear
from .kalman import Belief, Dynamics, Packed, Squares, if_seen
from .lanes import run_filter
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
        size = self.layout.effects
        # The Cholesky factor of the sums in (s, α), [[first, 0], [cross, second]], and y.
        first, to_first = _pivot(sums.bb, 0.0)
        cross, y_start = sums.ab * to_first, sums.br * to_first
        tolerance = 1e-11 if sums.aa.dtype == np.float64 else 1e-6
        second, to_second = _pivot(sums.aa - cross * cross, tolerance * sums.aa)
        y_alpha = (sums.ar - cross * y_start) * to_second
        left = sums.rr - (y_start * y_start + y_alpha * y_alpha)
        level = self.constant[:, None] - 0.5 * (sums.log_variance + left)

        sigma = self.layout.sigma(points)
        bare = points[..., :size] * np.array([1.0 * (j not in self.straight) for j in range(size)])
        origin = self.linear.coefficients(bare, sigma)[0]
        gains = [
            self.linear.coefficients(bare + np.eye(size)[j], sigma)[0] - origin
            for j in self.straight[:-1]
        ]
        residuals = [y_start - (first * start + cross * alpha), y_alpha - second * alpha]
        rows = [
            [*(cross * gain for gain in gains), first],
            [*(second * gain for gain in gains), 0.0],
        ]
        return Slice(level, linalg.stack(residuals), linalg.matrix(rows))


def _pivot(square: Array, least: Array) -> tuple[Array, Array]:
    """Its root and the root's inverse; both 0 unless it exceeds `least`."""
    xp, kept = linalg.namespace(square), square > least
    root = xp.sqrt(xp.where(kept, square, 1.0))
    return xp.where(kept, root, 0.0), xp.where(kept, 1 / root, 0.0)
