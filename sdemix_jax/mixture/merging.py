"""Many subjects as a few, each counted many times, with the error measured.

Subjects are sorted into cells of like evidence, and one of each cell stands for it. The counts are
then adjusted until totals over the few equal totals over all (Deville and Särndal 1992), for the
functions that matter here: any change of a mixture f moves the log-likelihood, to first order, by
a combination of the totals Σᵢ fᵢ(μ, Ω) / fᵢ.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..base.progress import stage
from ..base.workers import side_by_side
from . import linalg
from .cells import Cells, places_of
from .draws import Draws
from .gaussian_factors import Factors, Summary, single, work
from .likelihood import log_joint, log_likelihoods
from .linalg import Array
from .mixture import Parts, overall_moments
from .pilot_em import after_em_on_a_sample, pilot_mixture
from .whitening import is_identified

_FEWEST_CELLS, _MOST_CELLS = 1000, 64_000
_GAIN = 5  # Merging pays only if it leaves at most one subject in so many.
_HELD_OUT = 16  # Probes that test the counts, and that those were not fitted to.
_ERROR = 0.25  # Of a held-out total, in its standard errors. That adds 6% to their variance.
# Of `distortion`. Half a unit begins to move probabilities, and the factors may add their own.
MOST_DISTORTION = 0.3


class Merged(NamedTuple):
    representatives: Int[Array, " few"]  # The subjects that stand for all.
    counts: Float[Array, " few"]
    finer: Factors | None = None  # Theirs, if those in the summary are too rough.

    def of(self, summary: Summary) -> Summary:
        return self.finer or summary.take(self.representatives)


def _probes(rng: np.random.Generator, parts: Parts, count: int) -> Parts:
    """Parts of the mixture's components, such as a split could make."""
    weights, means, covariances = parts
    k = np.arange(count) % len(weights)
    kept = rng.uniform(0.2, 1.0, count)
    shifts = linalg.matvec(linalg.cholesky(covariances)[k], rng.normal(size=means[k].shape))
    reach = 1.5 * np.sqrt(1.1 - kept)[:, None]
    return np.ones(count), means[k] + reach * shifts, kept[:, None, None] * covariances[k]


def _features(summary: Summary, parts: Parts, probes: Parts) -> Float[Array, "n 2+probes"]:
    """1, the log-likelihood, and each probe's likelihood ratio."""
    with np.errstate(all="ignore"):
        each = log_likelihoods(summary, parts)
        ratios = np.exp(np.minimum(log_joint(summary, *probes) - each[:, None], 10.0))
    return np.nan_to_num(np.column_stack([np.ones(len(each)), each, ratios]))


def _raked(counts: Array, features: Array, totals: Array) -> Array:
    """The nearest positive counts with these totals, as far as the features differ."""
    sizes = np.sqrt(counts @ features**2) + 1e-300
    _, values, axes = np.linalg.svd(np.sqrt(counts)[:, None] * features / sizes, False)
    kept = values > 3e-5 * values[0]
    white = axes[kept].T / values[kept] / sizes[:, None]
    features, totals = features @ white, totals @ white
    for _ in range(30):
        curvature = (features.T * counts) @ features + 1e-9 * np.eye(len(totals))
        step = features @ np.linalg.solve(curvature, totals - counts @ features)
        counts = counts * np.exp(step / max(1.0, np.abs(step).max()))
        if np.abs(step).max() < 1e-8:
            break
    return counts


def _chunks(summary: Summary, width: int) -> list[Array]:
    n = len(single(summary).y)
    return np.array_split(np.arange(n), min(n, 1 + work(summary) * width // 2**17))


@stage("merging like subjects")
def merged(
    summary: Summary, own_counts: Array, near: Parts | None = None, cells: int = _FEWEST_CELLS
) -> Merged | None:
    """None unless a few subjects pass the test, on probes that the counts were not fitted to.

    The result is most exact `near` a mixture, by default a rough fit. `own_counts` are of all
    subjects.
    """
    evidence = single(summary)
    n, d = evidence.y.shape
    if n < _GAIN * cells or not is_identified(evidence):
        return None
    parts = near or after_em_on_a_sample(evidence, pilot_mixture(evidence))
    fitted = max(60, 12 * d * (d + 1) * len(parts[0]))
    probes = _probes(np.random.default_rng(0), parts, fitted + _HELD_OUT)

    def sums(index: Array) -> Array:
        features = _features(summary.take(index), parts, probes)
        return own_counts[index] @ np.array([features, features**2])

    totals, squares = np.sum(side_by_side(sums, _chunks(summary, fitted)), 0)
    variances = np.maximum(squares - totals**2 / own_counts.sum(), 1e-12 * squares)
    errors = np.sqrt(variances[-_HELD_OUT:])
    places, most = places_of(evidence, *overall_moments(parts)), cells
    while _GAIN * most <= n and most <= _MOST_CELLS:
        found = Cells.of(places, most)
        features = _features(summary.take(found.representatives), parts, probes)
        counts = _raked(
            np.bincount(found.labels, own_counts), features[:, :-_HELD_OUT], totals[:-_HELD_OUT]
        )
        if (np.abs(counts @ features - totals)[-_HELD_OUT:] <= _ERROR * errors).all():
            return Merged(found.representatives, counts)
        most *= 2
    return None


def distortion(few: Merged, summary: Summary, own_counts: Array, draws: Draws) -> float:
    """The sd, over a fit's draws, of the error that merging makes in the whole log-likelihood."""
    draws = draws.thinned(12)
    rough = draws.log_likelihoods(summary.take(few.representatives)) @ few.counts
    exact = draws.log_likelihoods(summary) @ own_counts
    return float(np.nan_to_num(np.std(exact - rough), nan=np.inf))
