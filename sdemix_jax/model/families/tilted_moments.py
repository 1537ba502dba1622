"""Z = ∫ p(y | η) N(η; m, v) dη, and the first two derivatives of log Z in m.

They are all that expectation propagation asks of a family.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import special

from ...mixture.linalg import Array

_NODES, _WEIGHTS = (a[:, None] for a in np.polynomial.hermite_e.hermegauss(12))
_POWERS = _NODES ** np.arange(3)
_LOG_ROOT_TAU = 0.5 * np.log(2 * np.pi)
_PRECISIONS = np.linspace(0, 1, 16)[:, None]  # The nodes of Student's scale mixture, rescaled.
LEAST_VARIANCE = 1e-7  # Of η under a link. The derivatives are differences over its root.
FARTHEST = 300.0  # Of η under a link, so that its exponential stays finite.
_ASTRAY = 2.5  # In sds: so far from their centre, the nodes cannot measure a variance.


class Interval(NamedTuple):
    lower: Float[Array, " N"]
    upper: Float[Array, " N"]


class Cavity(NamedTuple):
    """What all other points say of η; and the derivatives as they were last found."""

    mean: Float[Array, " N"]
    variance: Float[Array, " N"]
    slope: Array = 0.0
    curvature: Array = 0.0

    @classmethod
    def at(cls, eta: Array) -> "Cavity":
        return cls(eta, np.zeros_like(eta))

    def log_height(self) -> Float[Array, " N"]:
        """The log density that it gives the point's pseudo-observation, plus ½ log 2π."""
        return 0.5 * (np.log(self.curvature) - self.slope**2 / self.curvature)


class Tilted(NamedTuple):
    log_mass: Float[Array, " N"]
    slope: Float[Array, " N"]
    curvature: Float[Array, " N"]  # Negated.


def _between(lower: Array, upper: Array) -> Tilted:
    """For a standard normal. Intervals are mirrored to the left, where Φ keeps its digits."""
    mirrored = lower > -upper
    a, b = np.clip(np.where(mirrored, [-upper, -lower], [lower, upper]), -1e8, 1e8)
    top = special.log_ndtr(b)
    log_mass = top + np.log(-np.expm1(np.minimum(special.log_ndtr(a) - top, -1e-300)))
    at_a, at_b = (np.exp(-0.5 * end**2 - _LOG_ROOT_TAU - log_mass) for end in (a, b))
    curvature = np.clip((at_a - at_b) ** 2 + b * at_b - a * at_a, 0, 1)
    return Tilted(log_mass, np.where(mirrored, at_b - at_a, at_a - at_b), curvature)


def normal_errors(seen: Interval, mean: Array, total: Float[Array, "*nodes N"]) -> Tilted:
    """`total` is the variance of η and of the error together."""
    exact = seen.lower == seen.upper
    residual, curvature = np.where(exact, seen.lower - mean, 0.0), 1 / total
    slope = residual * curvature
    log_mass = -0.5 * (residual * slope + np.log(total)) - _LOG_ROOT_TAU
    if len(wide := np.flatnonzero(~exact)):
        sd = np.sqrt(total[..., wide])
        found = _between(*((end[wide] - mean[wide]) / sd for end in seen))
        log_mass[..., wide], slope[..., wide] = found.log_mass, found.slope / sd
        curvature[..., wide] *= found.curvature
    return Tilted(log_mass, slope, curvature)


def student_errors(
    seen: Interval, mean: Array, variance: Array, noise: Array, dof: float
) -> Tilted:
    """Student's t is normal given a precision w ~ Gamma(ν/2, ν/2), which is integrated over log w.

    The trapezoids span what each point's residual makes of w, whether η follows it or not.
    """
    squares = np.maximum(np.maximum(seen.lower - mean, mean - seen.upper), 0) ** 2
    low, high = (
        np.log((dof + 1) / (dof + left / noise))
        for left in (squares, np.maximum(squares - 30 * variance, 0))
    )
    shape = dof / 2 + 0.25
    low, high = low - 7 / shape - 3 / shape**0.5, high + np.log1p(7 / shape + 3.7 / shape**0.5)
    logs = low + (high - low) * _PRECISIONS
    is_exact, found = seen.lower == seen.upper, np.empty((3, len(mean)))
    for some, over_precisions in ((is_exact, _of_values), (~is_exact, _of_intervals)):
        if some.any():
            index: Any = slice(None) if some.all() else np.flatnonzero(some)
            ends = Interval(seen.lower[index] - mean[index], seen.upper[index] - mean[index])
            state, error = (np.broadcast_to(a, len(mean))[index] for a in (variance, noise))
            found[:, index] = over_precisions(ends, state, error, logs[:, index], dof)
    constant = dof / 2 * np.log(dof / 2) - special.gammaln(dof / 2)
    return Tilted(found[0] + np.log((high - low) * _PRECISIONS[1]) + constant, *found[1:])


def _of_intervals(ends: Interval, variance: Array, noise: Array, logs: Array, dof: float) -> Tilted:
    """Summed over the logarithms of the precision, for ends that count from the mean."""
    precisions = np.exp(logs)
    each = normal_errors(ends, np.zeros(len(variance)), variance + noise / precisions)
    terms = each.log_mass + dof / 2 * (logs - precisions)
    shares = np.exp(terms - (top := terms.max(0)))
    total = shares.sum(0)
    slope = (shares * each.slope).sum(0) / total
    curvature = (shares * (each.curvature - each.slope**2)).sum(0) / total + slope**2
    return Tilted(top + np.log(total), slope, curvature)


def _of_values(ends: Interval, variance: Array, noise: Array, logs: Array, dof: float) -> Tilted:
    """The same for single values, in place and with no logarithm at any node."""
    residual, terms = ends.lower, np.exp(logs)
    inverses = terms / (terms * variance + noise)  # Of the total variance.
    terms -= logs
    terms *= -dof / 2
    terms -= inverses * (residual**2 / 2)
    terms -= (top := terms.max(0))
    shares = np.exp(terms, out=terms)
    shares *= np.sqrt(inverses)
    total = shares.sum(0)
    shares *= inverses
    first, second = shares.sum(0) / total, np.einsum("gn,gn->n", shares, inverses) / total
    curvature = first - residual**2 * (second - first**2)
    return Tilted(top + np.log(total) - _LOG_ROOT_TAU, residual * first, curvature)


def by_quadrature(log_density: Callable[[Array], Array], cavity: Cavity) -> Tilted:
    """With Gauss–Hermite nodes where the last derivatives put the mass."""
    variance = np.maximum(cavity.variance, LEAST_VARIANCE)
    sd, shrunk = np.sqrt(variance), np.sqrt(np.maximum(1 - cavity.curvature * variance, 1e-12))
    # With z = shift + shrunk · node, all that is polynomial in the node is a product of matrices.
    shift = sd * cavity.slope
    terms = log_density(_POWERS[:, :2] @ np.array([cavity.mean + sd * shift, sd * shrunk]))
    terms += _POWERS[:, 1:] @ np.array([-shift * shrunk, (1 - shrunk**2) / 2])
    terms -= (top := terms.max(0))
    total, first, second = (_POWERS * _WEIGHTS).T @ np.exp(terms, out=terms)
    centre, square = first / total, second / total
    spread = np.where(np.abs(centre) < _ASTRAY, np.maximum(square - centre**2, 0.03), 1.0)
    return Tilted(
        top - shift**2 / 2 + np.log(total * shrunk) - _LOG_ROOT_TAU,
        cavity.slope + shrunk * centre / sd,
        (1 - shrunk**2 * spread) / variance,
    )


def recentred(tilted: Callable[[Cavity], Tilted], cavity: Cavity, rounds: int = 5) -> Tilted:
    """Each round places its nodes by the derivatives of the one before."""
    for _ in range(rounds):
        found = tilted(cavity)
        cavity = Cavity(*cavity[:2], *found[1:])
    return found
