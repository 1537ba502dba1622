"""The coordinates that the sampler moves in, and the prior in those coordinates.

Effects are first whitened so that the prior has mean 0 and scale I. A component is then
the map x ↦ Ax − w that takes it to a standard normal: A is lower triangular,
Ω⁻¹ = AᵀA and w = Aμ. Its row of coordinates is

    w (d) | log Aⱼⱼ² (d) | A below the diagonal (d(d−1)/2) | logit (1).

By Bartlett's decomposition these are independent under the prior, and they stay of modest
size when a vague prior makes Ω and μ astronomically large.

A prior whose scale is learned ties the components together. `log_prior` and `draw_prior` then
describe only what births are made from: rows with μ in place of w, and A relative to another's.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.special import gammaln

from ...mixture import linalg
from ...mixture.gaussian_factors import Evidence, Factors, Summary, rounded_up, single, work
from ...mixture.linalg import Array
from ...mixture.parameter_table import width
from ..hyperprior import Hyperprior
from ..prior import Prior

GROUP = 16  # The most subjects whose likelihoods are multiplied before one logarithm is taken.
_SIZES = (32, 64, 112, 160, 224, 320, 400, 512, 640, 800, 1024)  # Few, so that code is shared.
_CHUNKS, _ROOM = (128, 512), 16384  # Factors in a chunk, for few subjects and for more; in all.
_SCREEN_COST = 400  # What a screen costs beyond its own densities, in factors of one effect.
_BIRTH_DOF = 3.0  # Beyond d − 1, of a newborn's precision around that of the one it takes after.


class FactorSums(NamedTuple):
    """How factors add up to subjects.

    They lie in chunks, of which the kernel reads only the used ones. So more factors, as after a
    check of them, compile nothing.
    """

    log_weights: Array  # (chunks, C)
    owners: Array  # (chunks, C)
    zeros: Array  # (n,)
    used: Array  # Chunks.


class Subjects(NamedTuple):
    """A likelihood, laid out for the kernel."""

    root: Array  # (chunks, d, d, C): factors last, where arithmetic vectorises.
    y: Array  # (chunks, d, C)
    sums: FactorSums | None  # None if each subject has one factor.
    counts: Array | None  # (n,) How many subjects each stands for, if not one.

    @classmethod
    def of(cls, summary: Summary, counts: Array | None = None) -> "Subjects":
        size = len(single(summary).y)
        n = next((n for n in _SIZES if n >= size), rounded_up(size))
        summary, counts = (
            summary.padded(n),
            None if counts is None else np.pad(1.0 * counts, (0, n - size)),
        )
        if not isinstance(summary, Factors):
            return cls(*_factors_last(summary, 1), None, counts)
        chunk = _CHUNKS[n > _SIZES[1]]
        used = -(-work(summary) // chunk)
        summary = summary.padded(n, chunk * used)
        # All first factors, then all second ones: no sum then waits for the one before it.
        order = np.argsort(
            np.arange(work(summary)) - summary.begins()[summary.owners], kind="stable"
        )
        chunks = max(_ROOM // chunk, rounded_up(used))
        order, summary = (
            np.r_[order, np.full(chunk * (chunks - used), -1)],
            summary.padded(n, work(summary) + 1),
        )
        log_weights, owners = (a[order].reshape(chunks, -1) for a in summary[1:3])
        sums = FactorSums(log_weights, owners.astype(np.int32), np.zeros(n), np.int64(used))
        return cls(*_factors_last(summary.terms.take(order), chunks), sums, counts)

    @property
    def factors(self) -> int:
        """Those that a step reads."""
        return self.y.shape[-1] * (1 if self.sums is None else int(self.sums.used))


def _factors_last(evidence: Evidence, chunks: int) -> tuple[Array, Array]:
    root, y = (a.reshape(chunks, -1, *a.shape[1:]) for a in evidence)
    return np.ascontiguousarray(np.moveaxis(root, 1, -1)), np.ascontiguousarray(y.mT)


class Target(NamedTuple):
    """The posterior to sample. No field is static, so a new prior compiles nothing."""

    data: Subjects
    screen: Subjects | None  # A cheap likelihood, which turns hopeless proposals away.
    variances: Array  # (p,) of the normal coordinates; infinite for the log precisions.
    dofs: Array  # (d,) of the χ² variables Aⱼⱼ².
    log_constant: Array  # Of one component's prior density.
    most: Array  # The cap on M.
    subjects: Array  # How many carry information.
    power: Array  # On the likelihood. Below 1 only during warm-up.
    scales: Array  # (p,) Steps of the paper's moves.
    strides: Array  # (p,) Factors on the coordinates of a walk, from `strides`.
    error: Array  # (d, d) A root of the covariance of a usual subject's error.
    hyperprior: Hyperprior | None


def effects(row: Array) -> int:
    """d, from the length of a row."""
    return (math.isqrt(1 + 8 * row.shape[-1]) - 3) // 2


def _log_constant(variances: Array, dofs: Array) -> Array:
    normal = -0.5 * np.log(2 * np.pi * variances[np.isfinite(variances)]).sum()
    return normal - (dofs / 2 * np.log(2) + gammaln(dofs / 2)).sum()


def for_twins(target: Target) -> Target:
    """The one from which a birth nearly copies a covariance, as the most tied regime asks."""
    if (hyperprior := target.hyperprior) is None:
        return target
    j, d = hyperprior.component_dofs.argmax(), len(target.dofs)
    dofs = target.dofs - target.dofs[-1] + hyperprior.component_dofs[j] / 2
    dofs = np.maximum(dofs, target.dofs)
    variances = np.r_[[hyperprior.mean_variances[j]] * d, target.variances[d:]]
    constant = _log_constant(variances, dofs)
    return target._replace(variances=variances, dofs=dofs, log_constant=constant)


def make_target(
    summary: Summary,
    prior: Prior,
    scales: Array,
    counts: Array | None = None,
    screened: bool | None = None,
) -> Target:
    """From evidence that is already in the prior's frame. A screen is added where it pays."""
    evidence = single(summary)
    (n, d), informed = evidence.y.shape, evidence.root.any((1, 2))
    if screened is None:
        screened = work(summary) >= 3 * n + _SCREEN_COST / d**1.5
    hyperprior = Hyperprior.of(prior)
    dofs = (d - 1 + _BIRTH_DOF if hyperprior else prior.dof) - np.arange(d)[::-1]
    mean_variance = hyperprior.mean_variances.max() if hyperprior else prior.mean_scale
    variances = np.repeat(
        [mean_variance, np.inf, 1.0, prior.weight_variance], [d, d, d * (d - 1) // 2, 1]
    )
    axes = (0, 1), (0, 1)
    precision = np.tensordot(evidence.root, evidence.root, axes) / max(informed.sum(), 1)
    return Target(
        data=Subjects.of(summary, counts),
        screen=Subjects.of(evidence, counts) if screened else None,
        variances=variances,
        dofs=dofs,
        log_constant=_log_constant(variances, dofs),
        most=np.int64(prior.max_components),
        subjects=np.float64(informed.sum() if counts is None else counts @ informed),
        power=np.float64(1),
        scales=scales,
        strides=np.ones(width(d)),
        error=linalg.invert_lower(linalg.cholesky(precision + np.eye(d) / mean_variance)).T,
        hyperprior=hyperprior,
    )


def triangle(values: Array, d: int) -> Array:
    """The lower-triangular matrix with coordinates log Aⱼⱼ² (d), then those below."""
    xp = linalg.namespace(values)
    entries = xp.concatenate([xp.exp(values[..., :d] / 2), values[..., d:]], -1)
    zero = xp.zeros_like(entries[..., 0])

    def entry(i: int, j: int) -> Array:
        return zero if j > i else entries[..., i if i == j else d + i * (i - 1) // 2 + j]

    return xp.stack([xp.stack([entry(i, j) for j in range(d)], -1) for i in range(d)], -2)


def below(a: Array) -> Array:
    """The entries under the diagonal, row by row."""
    return linalg.namespace(a).concatenate([a[..., i, :i] for i in range(a.shape[-1])], -1)


class Component(NamedTuple):
    """A row taken apart. `log_precision` is kept beside A so that moves can add to it."""

    w: Array
    log_precision: Array
    a: Array
    logit: Array

    @classmethod
    def of(cls, row: Array) -> "Component":
        d = effects(row)
        return cls(row[..., :d], row[..., d : 2 * d], triangle(row[..., d:-1], d), row[..., -1])

    def row(self) -> Array:
        parts = [self.w, self.log_precision, below(self.a), self.logit[..., None]]
        return linalg.namespace(*parts).concatenate(parts, -1)

    def moments(self) -> tuple[Array, Array]:
        """μ and Ω."""
        lower = linalg.invert_lower(self.a)
        return linalg.matvec(lower, self.w), linalg.matmul(lower, linalg.transpose(lower))


def from_moments(weights: Array, means: Array, covariances: Array) -> Array:
    """Rows for a mixture, with logits that average 0."""
    a = linalg.invert_lower(linalg.cholesky(covariances))
    logits = np.log(weights) - np.log(weights).mean()
    return Component(linalg.matvec(a, means), 2 * np.log(linalg.diagonal(a)), a, logits).row()


@linalg.traced_once
def log_prior(row: Array, target: Target) -> Array:
    """One component's prior density. Leading axes broadcast."""
    xp, d = linalg.namespace(row), effects(row)
    total = target.log_constant
    for j in range(row.shape[-1]):
        x = row[..., j]
        if d <= j < 2 * d:
            total = total + 0.5 * (target.dofs[j - d] * x - xp.exp(x))
        else:
            total = total - 0.5 / target.variances[j] * x * x
    return total


def prior_terms(row: Array, target: Target) -> Any:
    """What a component adds to the sums from which `joint_log_prior` follows."""
    if target.hyperprior is None:
        return log_prior(row, target)
    component, variance = Component.of(row), target.variances[-1]
    mean = linalg.solve_lower(component.a, component.w[:, None])[:, 0]
    terms = target.hyperprior.terms(mean, component.log_precision, component.a)
    # The logit's density but for its constant, and the Jacobian from μ to w.
    return terms._replace(own=terms.own - 0.5 * (row[-1] ** 2 / variance + terms.log_determinant))


def joint_log_prior(sums: Any, count: Array, target: Target) -> Array:
    if target.hyperprior is None:
        return sums
    logits = -0.5 * count * linalg.namespace(count).log(2 * np.pi * target.variances[-1])
    return logits + target.hyperprior.log_density(sums, count)


def draw_prior(rng: np.random.Generator, count: int, target: Target) -> Array:
    """Rows from the prior, (count, p)."""
    d = len(target.dofs)
    spread = np.sqrt(np.where(np.isfinite(target.variances), target.variances, 0))
    rows = rng.standard_normal((count, len(spread))) * spread
    # Gamma(s) = Gamma(s + 1) · U^(1/s), in logs because a small s underflows.
    shape = target.dofs / 2
    boosted = np.log(2 * rng.standard_gamma(shape + 1, (count, d)))
    rows[:, d : 2 * d] = boosted - rng.standard_exponential((count, d)) / shape
    return rows
