"""A sample of mixtures: the one form in which every fit holds its uncertainty."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from ..base.workers import side_by_side
from . import linalg
from .evidence import Summary, single, work
from .likelihood import log_joint, normalise
from .linalg import Array


class Draws(NamedTuple):
    """S mixtures, each padded to K components with weight 0."""

    weights: Array  # (S, K)
    means: Array  # (S, K, d)
    covariances: Array  # (S, K, d, d)

    def take(self, index: Any) -> "Draws":
        return Draws(*(a[index] for a in self))

    def mixture(self, s: int) -> tuple[Array, Array, Array]:
        """One draw, without its padding."""
        live = self.weights[s] > 0
        return self.weights[s, live], self.means[s, live], self.covariances[s, live]

    def thinned(self, most: int) -> "Draws":
        size = len(self.weights)
        return self.take(np.linspace(0, size - 1, most).astype(int)) if size > most else self

    def enough_for(self, n: int) -> "Draws":
        """Fewer draws for more subjects or factors, whose posterior is narrower."""
        return self.thinned(int(np.clip(2_000_000 // n, 40, 1000)))

    def chunks(self, evidence: Summary) -> Iterator[Summary]:
        n = len(single(evidence).y)
        size = max(1, 2**18 * n // (self.means.size * work(evidence)))
        if n < 1.5 * size:  # So a chunk is seldom cut again.
            return iter([evidence])
        return (evidence.take(np.arange(i, min(i + size, n))) for i in range(0, n, size))

    def over(self, evidence: Summary) -> Iterator[tuple[Summary, Array, Array]]:
        """A chunk of subjects at a time, with log-likelihoods (S, n) and memberships (S, n, K)."""
        live = self.weights > 0  # Most of a stack of draws is padding.
        components = [a[live] for a in self]
        for chunk in self.chunks(evidence):
            joint = np.full((*live.shape, len(single(chunk).y)), -np.inf)
            with np.errstate(all="ignore"):
                found = log_joint(chunk, *components).T
            # A component too wide for float64 has no subjects.
            joint[live] = np.where(np.isnan(found), -np.inf, found)
            yield chunk, *normalise(linalg.transpose(joint))

    def by_subject(self, work: Callable[[Summary], Iterable[Array]], evidence: Summary) -> Array:
        """The rows that `work` gives for each chunk, on all cores."""
        parts = side_by_side(lambda chunk: list(work(chunk)), list(self.chunks(evidence)))
        return np.concatenate([rows for part in parts for rows in part])

    def memberships(self, evidence: Summary) -> Array:
        """(n, K), averaged over draws that share their labels."""
        return self.by_subject(lambda chunk: (a.mean(0) for _, _, a in self.over(chunk)), evidence)

    def density(self, points: Array, effects: Any = slice(None)) -> Array:
        """The population density of the chosen effects at (G, e) points, shape (S, G)."""
        lower = linalg.cholesky(self.covariances[..., effects, :][..., effects])
        pivots, back = linalg.diagonal(lower), linalg.invert_lower(lower)
        # An effect that does not vary is a point mass, which has no density to show.
        heights = self.weights / np.where(pivots > 0, np.sqrt(2 * np.pi) * pivots, np.inf).prod(-1)
        total = np.zeros((len(heights), len(points)))
        with np.errstate(over="ignore"):
            for k in range(heights.shape[1]):
                rows = np.flatnonzero(heights[:, k])
                white = linalg.matvec(
                    back[rows, k, None], points - self.means[rows, k, None][..., effects]
                )
                total[rows] += heights[rows, k, None] * np.exp(-0.5 * (white**2).sum(-1))
        return total
