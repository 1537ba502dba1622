"""A sample of mixtures: the one form in which every fit holds its uncertainty."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ..base.progress import stage
from ..base.subsampling import evenly_spaced
from ..base.workers import side_by_side
from . import linalg
from .gaussian_factors import Summary, single, work
from .likelihood import log_joint, normalise
from .linalg import Array
from .mixture import Parts


class Draws(NamedTuple):
    """S mixtures, each padded to K components with weight 0."""

    weights: Float[Array, "S K"]
    means: Float[Array, "S K d"]
    covariances: Float[Array, "S K d d"]

    @property
    def live(self) -> Bool[Array, "S K"]:
        """Which components are not padding."""
        return self.weights > 0

    def take(self, index: Any) -> "Draws":
        return Draws(*(a[index] for a in self))

    def mixture(self, s: int) -> Parts:
        """One draw, without its padding."""
        return self.take((s, self.weights[s] > 0))

    def mixtures(self, most: int) -> list[Parts]:
        return [self.mixture(s) for s in evenly_spaced(len(self.weights), most)]

    def thinned(self, most: int) -> "Draws":
        return self.take(evenly_spaced(len(self.weights), most))

    def enough_for(self, n: int) -> "Draws":
        """Fewer draws for more subjects or factors, whose posterior is narrower."""
        return self.thinned(int(np.clip(2_000_000 // n, 40, 1000)))

    def chunks(self, summary: Summary) -> list[Summary]:
        """Each is small enough to be held for all draws at once."""
        n = len(single(summary).y)
        count = min(n, 1 + self.means.size * work(summary) // 2**18)
        return [summary.take(index) for index in np.array_split(np.arange(n), count)]

    def evaluate(self, chunk: Summary) -> tuple[Float[Array, "S n"], Float[Array, "S n K"]]:
        """Each subject's log-likelihood and memberships under each draw."""
        joint = np.full((*self.weights.shape, len(single(chunk).y)), -np.inf)
        with np.errstate(all="ignore"):
            found = log_joint(chunk, *self.take(self.live)).T
        # A component too wide for float64 has no subjects.
        joint[self.live] = np.where(np.isnan(found), -np.inf, found)
        return normalise(linalg.transpose(joint))

    def by_subject(self, job: Callable[[Summary], Array], summary: Summary, axis: int = 0) -> Array:
        """What `job` gives for each chunk, on all cores, joined along the subjects' `axis`."""
        with stage("going through the subjects", "chunks") as bar:
            return np.concatenate(side_by_side(job, self.chunks(summary), bar), axis)

    def log_likelihoods(self, summary: Summary) -> Float[Array, "S n"]:
        return self.by_subject(lambda chunk: self.evaluate(chunk)[0], summary, 1)

    def memberships_by_draw(self, summary: Summary) -> Float[Array, "S n K"]:
        return self.by_subject(lambda chunk: self.evaluate(chunk)[1], summary, 1)

    def memberships(self, summary: Summary) -> Float[Array, "n K"]:
        """Averaged over draws that share their labels."""
        return self.by_subject(lambda chunk: self.evaluate(chunk)[1].mean(0), summary)

    def density(
        self, points: Float[Array, "G e"], effects: Any = slice(None)
    ) -> Float[Array, "S G"]:
        """The population density of the e chosen effects."""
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
