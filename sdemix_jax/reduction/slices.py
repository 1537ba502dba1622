"""Each subject's exact likelihood, as a function of all parameters.

A *point* holds them all: the equation's effects, then `log_sigma`, `start` and `noise`. In some
of them, the *straight* ones, the likelihood is Gaussian once the *curved* ones are given. A
slice is that Gaussian.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import numpy as np

from ..mixture import linalg
from ..mixture.evidence import Evidence
from ..mixture.linalg import Array
from ..paths.paths import Paths
from ..sde.equation import Equation, Linear
from ..sde.model import Model
from .kalman import Belief, Dynamics, Packed, Squares, condition, run_filter

LOG_SIGMA, START, NOISE = -3, -2, -1  # Positions in a point.
# A random start is blurred by this share of the first values' sd. With no noise it would
# otherwise be known with infinite precision.
BLUR = 1e-3
_LOG_TAU = math.log(2 * math.pi)


class Slice(NamedTuple):
    """log L(point + δ) = level − ½|residual − design · δ|², for δ along straight coordinates."""

    level: Array  # (n, G)
    residual: Array  # (n, G, q)
    design: Array  # (n, G, q, straight)

    def value(self) -> Array:
        return self.level - 0.5 * (self.residual**2).sum(-1)


@dataclass(frozen=True)
class Likelihood(ABC):
    """A pytree. Its methods take NumPy and JAX arrays alike."""

    known: Array  # (n, P): the point, with 0 in the place of θ.
    firsts: Array  # The mean and variance of the population's first values.
    jacobian: Array  # (n,) From the scale of the filter to that of the observations.
    random: tuple[int, ...] = field(metadata={"static": True})  # Where θ lies in a point.
    straight: tuple[int, ...] = field(metadata={"static": True})
    random_start: bool = field(metadata={"static": True})

    @property
    def curved(self) -> tuple[int, ...]:
        """The random coordinates that need quadrature."""
        return tuple(j for j in self.random if j not in self.straight)

    @abstractmethod
    def slice(self, points: Array) -> Slice:
        """At (n, G, P) points."""

    @abstractmethod
    def take(self, index: Array) -> "Likelihood": ...

    @property
    @abstractmethod
    def steps(self) -> Array: ...


def shrinkage(linear: Linear, moments: Array, firsts: Array, error: Array) -> Array:
    """How far a first value that is conditioned on moves towards the population's mean.

    If subjects start alike, its noise would pass for mean reversion. A known rate is not misled,
    and a value far from the others does not belong with them.
    """
    if linear.rate is None:
        return 0.0
    xp, (mean, variance) = linalg.namespace(moments, firsts, error), moments
    share = error / xp.maximum(xp.maximum(variance, error), 1e-37)
    return xp.where((firsts - mean) ** 2 <= 16 * variance, share, 0.0)


def _sigma(points: Array) -> Array:
    xp = linalg.namespace(points)
    return xp.exp(xp.clip(points[..., LOG_SIGMA], -80, 80))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class LinearLikelihood(Likelihood):
    """Through the exact transition of a linear SDE."""

    paths: Packed
    linear: Linear = field(metadata={"static": True})
    longest: int = field(metadata={"static": True})
    stationary: bool = field(metadata={"static": True})

    @property
    def steps(self) -> Array:
        return self.paths.lengths - 1

    def take(self, index: Array) -> "LinearLikelihood":
        return replace(
            self,
            known=self.known[index],
            jacobian=self.jacobian[index],
            paths=self.paths.take(index),
        )

    def filter(self, points: Array) -> tuple[Belief, Squares, Array, Array]:
        """The last state and the sums; then α and s, as the filter counts them."""
        sigma, first = _sigma(points), self.paths.firsts[:, None]
        alpha, rate = self.linear.coefficients(points[..., :LOG_SIGMA], sigma)
        dynamics = Dynamics(rate, sigma**2, points[..., NOISE] ** 2)
        belief, squares = run_filter(self.paths, self.longest, dynamics, *self._opening(dynamics))
        return belief, squares, alpha - rate * first, points[..., START] - first

    def _opening(self, dynamics: Dynamics) -> tuple[Belief, Squares]:
        """The state once the first point is seen."""
        (rate, diffusion, error), xp = dynamics, linalg.namespace(*dynamics)
        if self.random_start:
            return condition(Belief(0.0, 0.0, 1.0, BLUR**2 * self.firsts[1]), error, 0.0)
        if self.stationary:
            # With no equilibrium the likelihood is 0, which a tiny rate comes close to.
            rate = xp.maximum(rate, 1e-9 * diffusion / self.firsts[1])
            return condition(Belief(0.0, 1 / rate, 0.0, diffusion / (2 * rate)), error, 0.0)
        shrunk = shrinkage(self.linear, self.firsts, self.paths.firsts[:, None], error)
        base = shrunk * (self.firsts[0] - self.paths.firsts[:, None])
        return Belief(base, 0.0, 0.0, (1 - shrunk) * error), Squares(*[0.0] * 7)

    def slice(self, points: Array) -> Slice:
        _, sums, alpha, start = self.filter(points)
        gram = linalg.stack([linalg.stack([sums.bb, sums.ab]), linalg.stack([sums.ab, sums.aa])])
        lower = linalg.cholesky(gram, 1e-11 if gram.dtype == np.float64 else 1e-6)
        y = linalg.solve_lower(lower, linalg.stack([sums.br, sums.ar])[..., None])[..., 0]
        root, size = linalg.transpose(lower), points.shape[-1]
        counted = self.paths.lengths - (0 if self.random_start or self.stationary else 1)
        left = sums.rr - (y**2).sum(-1)
        level = (self.jacobian - 0.5 * _LOG_TAU * counted)[:, None] - 0.5 * (
            sums.log_variance + left
        )

        def alpha_at(unit: Array) -> Array:
            effects = (points * ~np.isin(np.arange(size), self.straight) + unit)[..., :LOG_SIGMA]
            return self.linear.coefficients(effects, _sigma(points))[0]

        origin = alpha_at(np.zeros(size))
        gains = [alpha_at(np.eye(size)[j]) - origin for j in self.straight[:-1]]
        design = linalg.stack([*(root[..., 1] * gain[..., None] for gain in gains), root[..., 0]])
        return Slice(level, y - linalg.matvec(root, linalg.stack([start, alpha])), design)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class EulerLikelihood(Likelihood):
    """Through the Itô sums at sigma = 1. With no noise, the start is the first value."""

    evidence: Evidence
    left: Array  # The sum of squares at each subject's own best effects.
    log_variance: Array
    counts: Array  # Of steps.
    starts: Array

    @property
    def steps(self) -> Array:
        return self.counts

    def take(self, index: Array) -> "EulerLikelihood":
        rows = jax.tree.map(lambda a: a[index], replace(self, firsts=None))
        return replace(rows, firsts=self.firsts)

    def slice(self, points: Array) -> Slice:
        xp, sigma = linalg.namespace(points, self.left), _sigma(points)
        root, y = (a[:, None] for a in self.evidence)
        d, counts = y.shape[-1], self.counts[:, None]
        level = -0.5 * (
            counts * (_LOG_TAU + 2 * xp.log(sigma))
            + self.log_variance[:, None]
            + self.left[:, None] / sigma**2
        )
        misfit = y - linalg.matvec(root, points[..., :LOG_SIGMA])
        residuals = [misfit[..., j] / sigma for j in range(d)]
        rows = [linalg.stack([*(root[..., i, j] / sigma for j in range(d)), 0.0]) for i in range(d)]
        if self.random_start:
            blur = BLUR * xp.sqrt(self.firsts[1])
            level = level + self.jacobian[:, None] - 0.5 * _LOG_TAU - xp.log(blur)
            residuals.insert(0, (self.starts[:, None] - points[..., START]) / blur)
            rows.insert(0, np.eye(d + 1)[-1] / blur)
        return Slice(level, linalg.stack(residuals), linalg.stack(rows, -2))


def point_names(equation: Equation) -> tuple[str, ...]:
    return (*equation.effects, "log_sigma", "start", "noise")


def _common(model: Model, paths: Paths, curved: Sequence[int | None]) -> dict[str, Any]:
    """Values that are still open are 0 in `known`."""
    names, values = point_names(model.equation), model.estimates.values
    known = np.zeros((len(paths), len(names)))
    for j, name in enumerate(model.equation.effects):
        known[:, j] = 0.0 if name in model.names else values[name] or 0.0
    if values.get("sigma") is not None:
        known[:, LOG_SIGMA] = np.log(values["sigma"])
    known[:, NOISE] = model.estimates.noise
    firsts = model.estimates.firsts
    straight = [j for j in range(len(model.equation.effects)) if j not in curved]
    return {
        "known": known,
        "firsts": first_moments(model, paths) if firsts is None else firsts,
        "random": tuple(map(names.index, model.names)),
        "random_start": "start" in model.extras,
        "straight": (*straight, len(names) + START),
    }


def first_moments(model: Model, paths: Paths) -> Array:
    """A negative variance says that there are too few first values to shrink them."""
    firsts = model.equation.inward(np.array([x[0] for x in paths.values]))
    if model.observation.stationary:
        return np.array([firsts.mean(), np.concatenate(paths.values).var()])
    return np.array(
        [firsts.mean(), firsts.var() if model.models_start or len(firsts) >= 10 else -1]
    )


def linear_likelihood(model: Model, paths: Paths) -> LinearLikelihood:
    linear = model.equation.transition
    values = [linear.inward(x) for x in paths.values]
    jacobian = np.zeros(len(paths))
    if linear.logarithmic:
        jacobian = -np.array([z[0 if model.models_start else 1 :].sum() for z in values])
    return LinearLikelihood(
        **_common(model, paths, [linear.rate]),
        jacobian=jacobian,
        paths=Packed.of(paths.times, values),
        linear=linear,
        longest=int(paths.lengths.max()),
        stationary=model.observation.stationary,
    )


def euler_likelihood(
    model: Model, paths: Paths, left: Array, evidence: Evidence, log_variance: Array, steps: Array
) -> EulerLikelihood:
    starts = model.equation.inward(np.array([x[0] for x in paths.values]))
    return EulerLikelihood(
        **_common(model, paths, []),
        jacobian=-starts if model.equation.logarithmic else 0 * starts,
        evidence=evidence,
        left=left,
        log_variance=log_variance,
        counts=steps,
        starts=starts,
    )
