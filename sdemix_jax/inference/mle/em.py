"""The EM algorithm, with each subject's component, factor and effect as the missing data."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool

from ...mixture import linalg
from ...mixture.gaussian_factors import Summary, all_terms, by_term
from ...mixture.likelihood import score, term_shares
from ...mixture.linalg import Array
from ...mixture.mixture import Parts


class Structure(NamedTuple):
    """Which parameters are free."""

    fixed: Bool[Array, " d"]  # Effects with one value for all subjects.
    free: Bool[Array, "d d"]  # Entries of the covariances that may be nonzero.
    equal: Bool[Array, ""]  # Whether all components have one covariance.

    @classmethod
    def of(cls, fixed: Array, diagonal: bool, equal: bool = False) -> "Structure":
        free = np.outer(~fixed, ~fixed)
        free = free & np.eye(len(fixed), dtype=bool) if diagonal else free
        return cls(fixed, free, np.bool_(equal))

    def pooled(self, weights: Array, covariances: Array) -> Array:
        xp = linalg.namespace(weights, covariances, self.fixed)
        common = (weights[..., None, None] * covariances).sum(-3, keepdims=True)
        return xp.where(self.equal, common, covariances) * self.free

    def impose(self, weights: Array, means: Array, covariances: Array) -> Parts:
        xp = linalg.namespace(weights, means, covariances, self.fixed)
        shared = (weights[..., None] * means).sum(-2, keepdims=True)
        return weights, xp.where(self.fixed, shared, means), self.pooled(weights, covariances)


def em_step(
    parts: Parts, summary: Summary, counts: Array, structure: Structure
) -> tuple[Parts, Array]:
    """The next mixture, and the log-likelihood of this one, with each subject counted so often.

    Given the memberships, the covariances take an EM step and the means then solve their
    generalised least squares problem. Neither lowers the likelihood. Plain EM for the means
    would stall as a variance nears 0, and would never move a fixed effect.
    """
    _, means, covariances = parts
    m, d = means.shape
    (each, shares), evidence = term_shares(summary, *parts), all_terms(summary)
    shares = shares.T * by_term(summary, counts) + 1e-100
    sizes = shares.sum(1)

    gradient, precision = score(evidence, means[:, None], covariances[:, None])
    excess = (shares[..., None, None] * (linalg.outer(gradient, gradient) - precision)).sum(1)
    change = linalg.sandwich(covariances, excess) / sizes[:, None, None]
    covariances = structure.pooled(sizes / sizes.sum(), covariances + change)

    gradient, precision = score(evidence, means[:, None], covariances[:, None])
    pull = (shares[..., None] * gradient).sum(1)
    stiffness = (shares[..., None, None] * precision).sum(1)
    # A fixed effect's mean is read from the first component's coordinate.
    source = jnp.where(structure.fixed, 0, np.arange(m)[:, None]) * d + np.arange(d)
    design = (source[..., None] == np.arange(m * d)).astype(float)
    normal = jnp.einsum("kia,kij,kjb->ab", design, stiffness, design)
    ridge = jnp.diag(1e-12 * jnp.diag(normal) + 1e-9)
    step = jnp.linalg.solve(normal + ridge, jnp.einsum("kia,ki->a", design, pull))
    symmetric = (covariances + linalg.transpose(covariances)) / 2
    return (sizes / sizes.sum(), means + design @ step, symmetric), counts @ each
