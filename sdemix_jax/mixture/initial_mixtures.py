"""Starting mixtures for samplers and optimisers."""

import numpy as np

from . import linalg
from .gaussian_factors import Evidence
from .likelihood import effect_given_component, log_likelihoods
from .linalg import Array
from .mixture import Parts
from .whitening import is_identified, one_normal


class InitialMixtures:
    """Clusters of the subjects' shrunken effects. Every choice commutes with a change of units."""

    def __init__(self, rng: np.random.Generator, evidence: Evidence, most: int = 3000) -> None:
        d = evidence.y.shape[1]
        informed = np.flatnonzero(evidence.rank())
        self.evidence = evidence.take(np.sort(rng.permutation(informed)[:most]))
        if is_identified(self.evidence):
            mean, covariance = one_normal(self.evidence, tolerance=0.1)
            # Widened by the typical error, in case the effects hardly vary.
            information = (linalg.transpose(self.evidence.root) @ self.evidence.root).mean(0)
            covariance = covariance + np.linalg.inv(information)
            self.points, factor = effect_given_component(self.evidence, mean, covariance)
            self.blur = factor @ linalg.transpose(factor)
        else:
            self.points, covariance = rng.standard_normal((60, d)), np.eye(d)
            self.blur = np.zeros((60, d, d))
        self.covariance = covariance
        self.white = self.points @ linalg.invert_lower(linalg.cholesky(covariance)).T

    def clustered(self, rng: np.random.Generator, m: int) -> Parts:
        """k-means from k-means++ seeds."""
        centres = self.white[rng.integers(len(self.white), size=1)]
        for _ in range(m - 1):
            gaps = self._distances(centres).min(1) + 1e-12
            centres = np.vstack([centres, self.white[rng.choice(len(gaps), p=gaps / gaps.sum())]])
        for _ in range(5):
            # A small share everywhere keeps an empty cluster defined.
            shares = np.eye(m)[self._distances(centres).argmin(1)] + 1e-6 / len(self.white)
            sizes = shares.sum(0)
            centres = shares.T @ self.white / sizes[:, None]
        return self._from_shares(shares)

    def cut(self, m: int) -> list[Parts]:
        """For each effect, m intervals along it: groups that k-means can miss among several."""
        edges = np.quantile(self.points, [0.05, 0.95], axis=0).T
        return [
            self._from_shares(
                np.eye(m)[np.digitize(column, np.linspace(low, high, m + 1)[1:-1])]
                + 1e-6 / len(column)
            )
            for column, (low, high) in zip(self.points.T, edges, strict=True)
        ]

    def _from_shares(self, shares: Array) -> Parts:
        sizes, m = shares.sum(0), shares.shape[1]
        means = shares.T @ self.points / sizes[:, None]
        offsets = self.points - means[:, None]
        scatter = linalg.transpose(offsets * shares.T[..., None]) @ offsets + np.tensordot(
            shares.T, self.blur, 1
        )
        covariances = (scatter + self.covariance / m**2) / (sizes + 1)[:, None, None]
        return (sizes + 1) / (sizes + 1).sum(), means, covariances

    def best_clustered(self, rng: np.random.Generator, m: int, tries: int) -> Parts:
        found = (self.clustered(rng, m) for _ in range(tries))
        return max(found, key=lambda parts: log_likelihoods(self.evidence, parts).sum())

    def scattered(self, rng: np.random.Generator, m: int) -> Parts:
        """Components of random widths at random subjects."""
        means = self.points[rng.choice(len(self.points), m, replace=m > len(self.points))]
        widths = np.exp(rng.uniform(-4, 0, m))
        return rng.dirichlet(np.full(m, 3.0)), means, widths[:, None, None] * self.covariance

    def spiked(self, rng: np.random.Generator, m: int) -> Parts:
        """m − 1 clusters and a small, narrow component: a common shape for the highest maximum."""
        weights, means, covariances = self.clustered(rng, m - 1)
        share, point = rng.uniform(0.02, 0.15), self.points[rng.integers(len(self.points))]
        narrow = self.covariance * np.exp(rng.uniform(-8, -4))
        return (
            np.r_[weights * (1 - share), share],
            np.vstack([means, point]),
            np.r_[covariances, [narrow]],
        )

    def varied(self, rng: np.random.Generator, m: int, count: int) -> Parts:
        """A stack of starts of all kinds."""
        kinds = [self.clustered, self.spiked, self.scattered, self.spiked]
        kinds = kinds if m > 1 else [self.clustered, self.scattered]
        found = [kinds[i % len(kinds) if i > 1 else 0](rng, m) for i in range(count)]
        weights, means, covariances = map(np.stack, zip(*found, strict=True))
        return weights, means, covariances

    def _distances(self, centres: Array) -> Array:
        return ((self.white[:, None] - centres) ** 2).sum(-1)
