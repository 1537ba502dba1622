"""The likelihood of a mixture, and one subject's effect given a component.

With V = RᵀR and Rᵀy = U, a subject acts as one observation y ~ N(Rφ, I). Given a
component (μ, Ω), then, y ~ N(Rμ, S) with S = I + RΩRᵀ. Nothing here inverts V or Ω.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from . import linalg
from .gaussian_factors import Evidence, Factors, Summary, all_terms, single
from .linalg import Array
from .mixture import Parts

_LARGEST_UNROLLED = 6
_MANY = 16  # Components, from which `_all_pairs` pays.
# Of a component. Their leading axes broadcast with those of the evidence.
Mean = Float[Array, "*batch d"]
Covariance = Float[Array, "*batch d d"]


@linalg.traced_once
def innovations(evidence: Evidence, mean: Mean, covariance: Covariance) -> tuple[list[Array], ...]:
    """y − Rμ as d uncorrelated residuals, and their d variances: S = L D Lᵀ.

    Written entry by entry, the work vectorises over subjects. Past `_LARGEST_UNROLLED` effects
    that would take too long to compile.
    """
    root, y = evidence
    xp, d = linalg.namespace(root, mean, covariance), y.shape[-1]
    if d > _LARGEST_UNROLLED:
        lower = linalg.cholesky(np.eye(d) + root @ covariance @ linalg.transpose(root))
        size = xp.maximum(linalg.diagonal(lower), 1.0)
        white = linalg.solve_lower(lower, (y - linalg.matvec(root, mean))[..., None])[..., 0]
        return list(xp.moveaxis(white * size, -1, 0)), list(xp.moveaxis(size**2, -1, 0))

    def row_times(i: int, vector: list[Array]) -> Array:
        return sum(root[..., i, j] * vector[j] for j in range(i, d))  # R is upper triangular.

    residuals = [y[..., i] - row_times(i, [mean[..., j] for j in range(d)]) for i in range(d)]
    columns = [[covariance[..., j, k] for j in range(d)] for k in range(d)]
    half = [[row_times(i, column) for column in columns] for i in range(d)]
    s = [[row_times(i, half[j]) + (i == j) for j in range(i + 1)] for i in range(d)]
    return _decorrelated(residuals, s)


def _decorrelated(residuals: list[Array], s: list[list[Array]]) -> tuple[list[Array], ...]:
    """From the residuals and the lower triangle of their covariance, which are overwritten."""
    xp, d = linalg.namespace(*residuals, s[0][0]), len(s)
    for j in range(d):
        # Every pivot is at least 1. Rounding can break that when RΩRᵀ is huge and singular.
        s[j][j] = xp.where(s[j][j] < 0.5, 1.0, s[j][j])
        for i in range(j + 1, d):
            factor = s[i][j] * (1 / s[j][j])  # One division serves the whole column.
            residuals[i] = residuals[i] - factor * residuals[j]
            for k in range(j + 1, i + 1):
                s[i][k] = s[i][k] - factor * s[k][j]
    return residuals, [s[j][j] for j in range(d)]


def log_density(evidence: Evidence, mean: Mean, covariance: Covariance) -> Float[Array, "*batch"]:
    """log f(μ, Ω) without its constant ½|y|²."""
    return _from_innovations(*innovations(evidence, mean, covariance))


def _from_innovations(residuals: list[Array], variances: list[Array]) -> Array:
    xp = linalg.namespace(*residuals, *variances)
    return -0.5 * sum(xp.log(v) + r * (r / v) for r, v in zip(residuals, variances, strict=True))


def _all_pairs(evidence: Evidence, means: Array, covariances: Array) -> Float[Array, "*S M T"]:
    """`log_density` in NumPy, with Rμ and RΩRᵀ for all components as products of matrices."""
    (size, d), rows = evidence.y.shape, evidence.root.transpose(1, 2, 0)
    centres, spreads = means.reshape(-1, d), covariances.reshape(-1, d * d)
    residuals = [evidence.y[:, i] - centres @ rows[i] for i in range(d)]
    s = [
        [spreads @ (rows[i, :, None] * rows[j]).reshape(d * d, size) for j in range(i + 1)]
        for i in range(d)
    ]
    for i in range(d):
        s[i][i] += 1
    return _from_innovations(*_decorrelated(residuals, s)).reshape(*means.shape[:-1], size)


def log_terms(
    summary: Summary, weights: Array, means: Array, covariances: Array
) -> Float[Array, "*S M T"]:
    """log aₖ + log wⱼ + log fⱼₖ for every factor."""
    xp = linalg.namespace(single(summary).y, weights, means, covariances)
    # Subjects run along the last axis while the work is done, where it vectorises.
    evidence, d = all_terms(summary), means.shape[-1]
    if xp is np and d > 1 and means.size > _MANY * d and means.shape == covariances.shape[:-1]:
        terms = _all_pairs(evidence, means, covariances)
    else:
        terms = log_density(evidence, means[..., None, :], covariances[..., None, :, :])
    terms = terms + summary.log_weights if isinstance(summary, Factors) else terms
    return terms + log_weights(weights, xp)[..., None]


def log_joint(
    summary: Summary, weights: Array, means: Array, covariances: Array
) -> Float[Array, "*S n M"]:
    """log aₖ + log fᵢₖ without the constant."""
    terms = log_terms(summary, weights, means, covariances)
    return linalg.transpose(summary.log_totals(terms) if isinstance(summary, Factors) else terms)


def log_likelihoods(summary: Summary, parts: Parts) -> Float[Array, "*S n"]:
    """log λᵢ without the constant."""
    return normalise(log_joint(summary, *parts))[0]


def term_shares(
    summary: Summary, weights: Array, means: Array, covariances: Array
) -> tuple[Float[Array, " n"], Float[Array, "T M"]]:
    """Each subject's log-likelihood, and the chance of each factor and component."""
    terms, shares = normalise(linalg.transpose(log_terms(summary, weights, means, covariances)))
    if not isinstance(summary, Factors):
        return terms, shares
    totals = summary.log_totals(terms)
    return totals, shares * linalg.namespace(terms).exp(terms - totals[summary.owners])[:, None]


def log_weights(weights: Array, xp: Any = np) -> Array:
    return xp.where(weights > 0, xp.log(xp.where(weights > 0, weights, 1.0)), -np.inf)


def normalise(joint: Float[Array, "*n M"]) -> tuple[Float[Array, "*n"], Float[Array, "*n M"]]:
    """Split `log_joint` into each subject's log-likelihood and memberships."""
    xp = linalg.namespace(joint)
    top = joint.max(-1, keepdims=True)
    top = jax.lax.stop_gradient(top) if xp is jnp else top
    shares = xp.exp(joint - top)
    total = shares.sum(-1, keepdims=True)
    return (top + xp.log(total))[..., 0], shares / total


class Score(NamedTuple):
    """The gradient of log f in μ, and minus its Hessian, (Ω + V⁻¹)⁻¹."""

    gradient: Float[Array, "*batch d"]
    precision: Float[Array, "*batch d d"]


def score(evidence: Evidence, mean: Mean, covariance: Covariance) -> Score:
    root, y = evidence
    lower = linalg.cholesky(np.eye(y.shape[-1]) + linalg.sandwich(root, covariance))
    white = linalg.transpose(linalg.solve_lower(lower, root))
    residual = linalg.solve_lower(lower, (y - linalg.matvec(root, mean))[..., None])[..., 0]
    return Score(linalg.matvec(white, residual), linalg.matmul(white, linalg.transpose(white)))


def effect_given_component(
    evidence: Evidence, mean: Mean, covariance: Covariance
) -> tuple[Mean, Float[Array, "*batch d d"]]:
    """The mean of a subject's φ given a component, and a square root F of its covariance.

    With Ω = LLᵀ the covariance is FFᵀ = L (I + LᵀVL)⁻¹ Lᵀ, which subtracts nothing and so
    stays positive however large V is.
    """
    root, y = evidence
    lower = linalg.cholesky(covariance, 1e-14)
    seen = linalg.transpose(linalg.matmul(root, lower))
    inner = linalg.cholesky(np.eye(y.shape[-1]) + linalg.matmul(seen, linalg.transpose(seen)))
    factor = linalg.transpose(linalg.solve_lower(inner, linalg.transpose(lower)))
    pull = linalg.matvec(linalg.solve_lower(inner, seen), y - linalg.matvec(root, mean))
    return mean + linalg.matvec(factor, pull), factor
