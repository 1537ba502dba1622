"""A quick, rough mixture in NumPy, for decisions that come before any real fit."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..base.subsampling import at_random
from . import linalg
from .em_loop import iterate_em, latent_moments
from .gaussian_factors import Evidence
from .initial_mixtures import InitialMixtures
from .likelihood import effect_given_component, log_joint, log_weights, normalise
from .linalg import Array
from .mixture import Parts
from .parameter_table import width

ALIKE = 1e9  # The `pooling` that gives all components one covariance.
_SHARP = 3e3  # A component's sd over a subject's error, beyond which an inverse loses all digits.
_SETTLED = 0.02  # A change in log-likelihood that no longer counts.


class Expectation(NamedTuple):
    """Each subject's posterior under a mixture."""

    log_likelihoods: Float[Array, " n"]  # Without their constants.
    shares: Float[Array, "M n"]
    centres: Float[Array, "M n d"]  # Given each component.
    spreads: Float[Array, "M n d d"]  # The covariances about those.

    @classmethod
    def of(cls, evidence: Evidence, parts: Parts) -> "Expectation":
        """With φ = μ + Lz. A search takes thousands of these, so subjects come last, and what is
        linear in their evidence is one product of matrices."""
        (weights, means, covariances), (n, d) = parts, evidence.y.shape
        lower, root = linalg.cholesky(covariances, 1e-14), evidence.root.T.reshape(d, -1)
        seen = (linalg.transpose(lower) @ root).reshape(-1, d, d, n)
        if np.abs(seen).max() > _SHARP:
            return cls._by_roots(evidence, parts)
        residuals = evidence.y.T - (means @ root).reshape(-1, d, n)
        inverse, volume = _inverted(np.einsum("kain,kbin->kabn", seen, seen))
        z = np.einsum("kabn,kbn->kan", inverse, np.einsum("kain,kin->kan", seen, residuals))
        residuals -= np.einsum("kain,kan->kin", seen, z)
        joint = log_weights(weights)[:, None] - 0.5 * (volume + (residuals**2 + z**2).sum(1))
        each, shares = normalise(joint.T)
        pairs = (lower[:, :, None, :, None] * lower[:, None, :, None]).reshape(-1, d * d, d * d)
        spreads = (pairs @ inverse.reshape(-1, d * d, n)).reshape(inverse.shape)
        centres = means[..., None] + lower @ z
        return cls(
            each, shares.T + 1e-12, centres.transpose(0, 2, 1), spreads.transpose(0, 3, 1, 2)
        )

    @classmethod
    def _by_roots(cls, evidence: Evidence, parts: Parts) -> "Expectation":
        """Slower, but it inverts nothing."""
        each, shares = normalise(log_joint(evidence, *parts))
        centres, roots = effect_given_component(evidence, parts[1][:, None], parts[2][:, None])
        return cls(each, shares.T + 1e-12, centres, linalg.matmul(roots, linalg.transpose(roots)))

    def moments(self) -> Float[Array, "n 1+d 1+d"]:
        """Each subject's posterior mean of (1, φ)(1, φ)ᵀ."""
        return np.einsum("ki,kiab->iab", self.shares, latent_moments(self.centres, self.spreads))

    def maximised(self, pooling: float) -> Parts:
        """Each covariance is drawn towards their average, as if by `pooling` further subjects."""
        sizes, (m, n, d) = self.shares.sum(1), self.centres.shape
        within = (self.shares / sizes[:, None])[:, None]
        offsets = self.centres - (means := within @ self.centres)
        covariances = (linalg.transpose(offsets) * within) @ offsets
        covariances += (within @ self.spreads.reshape(m, n, -1)).reshape(m, d, d)
        weights, pooled = sizes / sizes.sum(), (pooling / (sizes + pooling))[:, None, None]
        covariances += pooled * ((weights[:, None, None] * covariances).sum(0) - covariances)
        return weights, means[:, 0], covariances


def _inverted(information: Float[Array, "M d d n"]) -> tuple[Array, Float[Array, "M n"]]:
    """The inverse of I plus each matrix, and its log determinant, by Gauss–Jordan elimination."""
    a, volume = information + np.eye(information.shape[1])[..., None], 0.0
    for j in range(a.shape[1]):
        pivot = np.maximum(a[:, j, j], 1.0)  # Only rounding could make it less.
        scaled = a[:, j] / pivot[:, None]
        a -= a[:, j, :, None] * scaled[:, None]
        a[:, j], a[:, :, j], a[:, j, j] = scaled, scaled, -1 / pivot
        volume = volume + np.log(pivot)
    return -a, volume


def run_em(
    evidence: Evidence, parts: Parts, steps: int, pooling: float = 0.0
) -> tuple[Parts, float]:
    """Up to so many EM steps, and the log-likelihood that they reach."""

    def expect(parts: Parts) -> tuple[float, Expectation]:
        expected = Expectation.of(evidence, parts)
        return float(expected.log_likelihoods.sum()), expected

    def maximise(_: Parts, expected: Expectation) -> Parts:
        return expected.maximised(pooling)

    return iterate_em(expect, maximise, parts, steps, _SETTLED, may_fall=True)[:2]


def added_parameters(parts: Parts, pooling: float) -> int:
    """Beyond those of one normal."""
    m, d = parts[1].shape
    return (m - 1) * (1 + d if pooling == ALIKE else width(d))


def pilot_mixture(evidence: Evidence, most: int = 12) -> Parts:
    """The best by BIC of a few clusterings of each size. The effects must be identified."""
    rng = np.random.default_rng(0)  # Fixed, so that the result depends on the data alone.
    starts = InitialMixtures(rng, evidence, most=1000)
    n, d = starts.points.shape
    cost = width(d) * np.log(n) / 2
    found: list[tuple[float, Parts]] = []
    for m in range(1, 1 + min(most, n)):
        parts, log_likelihood = run_em(starts.evidence, starts.best_clustered(rng, m, tries=3), 8)
        found.append((log_likelihood - cost * m, parts))
        if m >= 3 + np.argmax([score for score, _ in found]):
            break
    return max(found, key=lambda pair: pair[0])[1]


def after_em_on_a_sample(evidence: Evidence, parts: Parts) -> Parts:
    """After a few EM steps on up to 60,000 subjects."""
    some = at_random(len(evidence.y), 60_000)
    return run_em(evidence.take(some), parts, 6)[0]


def cautious_mixtures(evidence: Evidence, most: int = 4) -> list[tuple[Parts, float]]:
    """The best of several components by BIC, with its `pooling`, if near one normal.

    Components share a covariance, or lean towards one, so that none collapses on a few subjects.
    """
    rng = np.random.default_rng(0)
    starts = InitialMixtures(rng, evidence, most=1000)
    n, d = starts.points.shape
    one = run_em(starts.evidence, starts.clustered(rng, 1), 8)[1]
    found: list[tuple[float, Parts, float]] = []
    for m in range(2, 1 + min(most, n // 5)):
        tries = [starts.best_clustered(rng, m, tries=3), *starts.cut(m)]
        parts = max((run_em(starts.evidence, t, 3, ALIKE) for t in tries), key=lambda p: p[1])[0]
        for pooling in (ALIKE, d + 2.0):
            parts, log_likelihood = run_em(starts.evidence, parts, 10, pooling)
            if parts[0].min() * n >= 2.5:
                cost = added_parameters(parts, pooling) * np.log(n) / 2
                found.append((log_likelihood - cost, parts, pooling))
        best = max(found, key=lambda each: each[0], default=None)
        # Four groups at the corners of a square gain nothing from a third component.
        if best is None or len(best[1][0]) < m - (best[0] > one) or best[0] < one - 2 * np.log(n):
            break
    return [each[1:] for each in sorted(found, key=lambda each: -each[0])[:1] if each[0] > one - 5]
