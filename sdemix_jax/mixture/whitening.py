"""Unit-free coordinates for the effects, and the one-normal fit that finds them."""

from typing import Any, NamedTuple, TypeVar, cast

import numpy as np
from jaxtyping import Float

from . import linalg
from .em_loop import iterate_em, latent_moments, regressed_on_latent
from .gaussian_factors import Evidence, Summary
from .likelihood import log_density, score
from .linalg import Array

_Kind = TypeVar("_Kind", bound=Summary)
_SETTLED = 1e-5  # A change in log-likelihood that no longer counts.


class Frame(NamedTuple):
    """The change of coordinates φ = centre + axes · z, with lower-triangular axes."""

    centre: Float[Array, " d"]
    axes: Float[Array, "d d"]

    def evidence(self, summary: _Kind) -> _Kind:
        """The evidence about z. `log_density` is the same in both coordinates."""
        return cast(_Kind, summary.transformed(self.centre, self.axes))

    def outward(self, means: Array, covariances: Array) -> tuple[Array, Array]:
        """Components in z as components in φ."""
        moved = self.centre + linalg.matvec(self.axes, means)
        return moved, linalg.sandwich(self.axes, covariances)

    def inward(self, means: Array, covariances: Array) -> tuple[Array, Array]:
        """Components in φ as components in z."""
        back = linalg.invert_lower(self.axes)
        return linalg.matvec(back, means - self.centre), linalg.sandwich(back, covariances)


def _pooled(evidence: Evidence) -> Evidence:
    """All subjects as one."""
    transposed = linalg.transpose(evidence.root)
    u, v = linalg.matvec(transposed, evidence.y), transposed @ evidence.root
    return Evidence.of(u.sum(0), v.sum(0))


def is_identified(evidence: Evidence) -> bool:
    """Whether the subjects together say something about every direction of φ."""
    return bool(_pooled(evidence).rank() == evidence.y.shape[1])


def one_normal(
    evidence: Evidence, tolerance: float = _SETTLED
) -> tuple[Float[Array, " d"], Float[Array, "d d"]]:
    """The mean and covariance of the single normal that fits best, for identified effects."""
    return one_normal_and_variance(evidence, tolerance=tolerance)[:2]


def one_normal_and_variance(
    evidence: Evidence, left: float = 0.0, steps: int = 0, tolerance: float = _SETTLED
) -> tuple[Array, Array, float]:
    """`one_normal`, and the factor on σ² that fits best with it if the paths' `steps` and the
    sum of squares `left` at each subject's own best φ are given.

    Every round commutes with a change of units, so the result does even if cut short.
    """
    pooled = _pooled(evidence)
    n, d = evidence.y.shape
    spread = n * np.linalg.inv(pooled.root.T @ pooled.root)
    frame = Frame(pooled.estimates(), linalg.cholesky(spread))
    local = frame.evidence(evidence)
    columns = np.dstack(local)
    grams = linalg.transpose(columns) @ columns

    def expect(state: tuple[Array, Array, float]) -> tuple[float, Array]:
        mean, covariance, variance = state
        scaled, lower = local.scaled(np.sqrt(variance)), linalg.cholesky(covariance, 1e-14)
        gradient, precision = score(scaled, mean, covariance)
        total = log_density(scaled, mean, covariance).sum()
        total -= 0.5 * (steps * np.log(variance) + left / variance)
        return total, latent_moments(gradient @ lower, np.eye(d) - lower.T @ precision @ lower)

    def maximise(_: Any, moments: Array) -> tuple[Array, Array, float]:
        coefficients, usual = regressed_on_latent(grams, moments)[0], moments.mean(0)
        spread = linalg.sandwich(coefficients, usual - np.outer(usual[0], usual[0]))
        if not steps:
            return coefficients @ usual[0], spread, 1.0
        # From the residuals, since the regression's own sum cancels where paths are precise.
        seen, latent = local.root @ coefficients, moments[:, 0]
        squares = ((local.y - linalg.matvec(seen, latent)) ** 2).sum()
        squares += (seen @ (moments - linalg.outer(latent, latent)) * seen).sum()
        return coefficients @ usual[0], spread, (left + squares) / steps

    first = np.zeros(d), np.eye(d) * (1 + (local.y**2).sum() / n), 1.0
    tolerance = max(tolerance, min(1e-10 * n**2, 0.2))  # Many subjects make each round dear.
    most = int(np.clip(3_000_000 // n, 60, 1000))
    mean, covariance, variance = iterate_em(expect, maximise, first, most, tolerance)[0]
    return *frame.outward(mean, covariance), variance


def data_frame(evidence: Evidence) -> Frame:
    """Coordinates in which the estimates of well-observed subjects have mean 0 and covariance I.

    A subject's estimate has covariance Ω + V⁻¹. The inverses of these are averaged, each
    weighted by its own size, so poorly observed subjects have no say even as a majority.
    Counting V⁻¹ keeps the axes from collapsing when the effects do not vary.
    """
    d = evidence.y.shape[1]
    if not is_identified(evidence):
        size = np.sqrt((evidence.root**2).sum(1).mean(0))
        return Frame(np.zeros(d), np.diag(1 / np.where(size > 0, size, 1.0)))
    mean, covariance = one_normal(evidence)
    return Frame(mean, linalg.cholesky(typical_spread(score(evidence, mean, covariance).precision)))


def typical_spread(precision: Float[Array, "n d d"]) -> Float[Array, "d d"]:
    """The covariance of a well-observed subject's estimate, from every subject's (Ω + V⁻¹)⁻¹."""
    white = linalg.invert_lower(linalg.cholesky(precision.mean(0)))
    precision = white @ precision @ white.T
    typical = np.average(precision, axis=0, weights=linalg.diagonal(precision).sum(1))
    return white.T @ np.linalg.inv(typical) @ white
