"""A multinomial logit for groups that are seen only through each subject's likelihood of them."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..mixture.likelihood import normalise
from ..mixture.linalg import Array


def log_odds(design: Float[Array, "n K"], beta: Array) -> Float[Array, "n G"]:
    """Of each group against the first. `beta` holds β₂, β₃, … end to end."""
    return np.pad(design @ beta.reshape(-1, design.shape[1]).T, [(0, 0), (1, 0)])


class Logit(NamedTuple):
    """Σᵢ cᵢ log Σ_g π_g(xᵢ) Lᵢg, with log(π_g / π₁) = xᵢᵀβ_g, and a normal prior about β = 0."""

    design: Float[Array, "n K"]
    log_likelihoods: Float[Array, "n G"]
    counts: Float[Array, " n"]
    prior_sds: Float[Array, " K"]

    @property
    def _precisions(self) -> Array:
        return np.tile(self.prior_sds**-2.0, self.log_likelihoods.shape[1] - 1)

    def _chances(self, beta: Array) -> tuple[Float[Array, " n"], Array, Array]:
        """Each subject's log-likelihood, and its chances (n, G) before and after its path."""
        logits = log_odds(self.design, beta)
        (scale, before), (joint, after) = map(normalise, (logits, logits + self.log_likelihoods))
        return joint - scale, before, after

    def _by_subject(self, each: Float[Array, "n G"]) -> Float[Array, "n size"]:
        return (each[:, 1:, None] * self.design[:, None]).reshape(len(each), -1)

    def _loss(self, beta: Array) -> tuple[float, Array]:
        each, before, after = self._chances(beta)
        pull = self._precisions * beta
        slopes = self.counts @ self._by_subject(after - before)
        return pull @ beta / 2 - self.counts @ each, pull - slopes

    def _information(self, beta: Array) -> Array:
        """What the groups would tell if they were known, less what the paths leave in doubt."""
        total, size = np.diag(self._precisions), self.design.shape[1]
        for sign, chances in zip((1, -1), self._chances(beta)[1:], strict=True):
            rows = self._by_subject(chances)
            counted = sign * rows.T * self.counts
            total -= counted @ rows
            for own in (slice(j, j + size) for j in range(0, len(beta), size)):
                total[own, own] += counted[own] @ self.design
        return total

    def maximum(self, start: Array | None = None) -> Array:
        from scipy.optimize import minimize  # Slow to import.

        start = 0 * self._precisions if start is None else start
        options = {"gtol": 1e-6 * np.sqrt(self.counts.sum())}
        settings = {"jac": True, "hess": self._information, "options": options}
        return minimize(self._loss, start, method="trust-exact", **settings).x

    def moves(self, beta: Array, others: Float[Array, "S n G"]) -> Float[Array, "S size"]:
        """Of a maximum, to first order, under other log-likelihoods."""
        changes = normalise(log_odds(self.design, beta) + others)[1] - self._chances(beta)[2]
        slopes = changes[..., 1:].mT @ (self.counts[:, None] * self.design)
        return np.linalg.solve(self._information(beta), slopes.reshape(len(others), -1).T).T

    def covariance(self, beta: Array, is_separated: bool = False) -> Array:
        """At a maximum. Under unequal counts it is the sandwich, unless separation voids that."""
        inverse = np.linalg.inv(self._information(beta))
        if is_separated or not np.ptp(self.counts):
            return inverse
        _, before, after = self._chances(beta)
        scores = self.counts[:, None] * self._by_subject(after - before)
        return inverse @ (scores.T @ scores + np.diag(self._precisions)) @ inverse
