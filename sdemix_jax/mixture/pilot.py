"""A quick, rough mixture in NumPy, for decisions that come before any real fit."""

import numpy as np

from . import linalg
from .evidence import Evidence
from .likelihood import effect_given_component, log_joint, normalise
from .starts import Parts, Starts


def _improved(evidence: Evidence, parts: Parts, steps: int) -> tuple[Parts, float]:
    """Plain EM steps, and the log-likelihood that they reach."""
    for _ in range(steps):
        shares = normalise(log_joint(evidence, *parts))[1].T + 1e-12
        centres, factors = effect_given_component(evidence, parts[1][:, None], parts[2][:, None])
        sizes = shares.sum(1)
        means = np.einsum("ki,kia->ka", shares, centres) / sizes[:, None]
        offsets = centres - means[:, None]
        scatter = linalg.outer(offsets, offsets) + linalg.matmul(factors, linalg.transpose(factors))
        covariances = np.einsum("ki,kiab->kab", shares, scatter) / sizes[:, None, None]
        parts = sizes / sizes.sum(), means, covariances
    return parts, float(normalise(log_joint(evidence, *parts))[0].sum())


def pilot_mixture(evidence: Evidence, most: int = 12) -> Parts:
    """The best by BIC of a few clusterings of each size. The effects must be identified."""
    rng = np.random.default_rng(0)  # Fixed, so that the result depends on the data alone.
    starts = Starts(rng, evidence, most=1000)
    n, d = starts.points.shape
    cost = (1 + d + d * (d + 1) / 2) * np.log(n) / 2
    found: list[tuple[float, Parts]] = []
    for m in range(1, 1 + min(most, n)):
        parts, level = _improved(starts.evidence, starts.best_clustered(rng, m, tries=3), 8)
        found.append((level - cost * m, parts))
        if m >= 3 + np.argmax([score for score, _ in found]):
            break
    return max(found, key=lambda pair: pair[0])[1]
