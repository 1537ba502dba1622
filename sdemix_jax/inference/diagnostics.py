"""Doubts that any MCMC fit can raise."""

import numpy as np

from ..base.notes import Note
from ..base.wording import counted
from ..mixture import linalg
from ..mixture.draws import Draws
from ..mixture.gaussian_factors import UNIDENTIFIED, Evidence
from ..mixture.mixture import Parts
from ..mixture.whitening import is_identified
from .prior import Prior

LARGEST_R_HAT = 1.01
LEAST_ESS = 400
_FILLED = 30  # Subjects, from which a component's own data should set its width.


def convergence_notes(diagnostics: dict[str, list[float]], remedy: str) -> list[Note]:
    """From R-hat and ESS by quantity."""
    notes = []
    name, (r_hat, _) = max(diagnostics.items(), key=lambda item: item[1][0])
    if r_hat > LARGEST_R_HAT:
        notes.append(
            Note(
                "chains disagree",
                f"The chains disagree: R-hat is {r_hat:.3f} for {name}, and should be at most "
                f"{LARGEST_R_HAT}. Do not rely on this fit yet.",
                remedy,
            )
        )
    name, (_, ess) = min(diagnostics.items(), key=lambda item: item[1][1])
    if ess < LEAST_ESS:
        notes.append(
            Note(
                "low ESS",
                f"The effective sample size (ESS) is low: {ess:.0f} for {name}, where {LEAST_ESS} "
                "is wanted, so estimates are rough.",
                remedy,
            )
        )
    return notes


def data_notes(evidence: Evidence, m: int = 1) -> list[Note]:
    """Warnings for data too thin to outweigh any prior."""
    if not is_identified(evidence):
        return [Note("unidentified", f"{UNIDENTIFIED} Until then, the result repeats the prior.")]
    d = evidence.y.shape[1]
    distinct = len(np.unique(evidence.estimates()[evidence.rank() > 0][:10_000], axis=0))
    if distinct < (d + 2) * m:
        return [
            Note(
                "few subjects",
                f"There are too few distinct subjects ({distinct}) for "
                f"{counted(m, 'component')}, so the result mostly repeats the prior.",
                "Add subjects or use fewer components." if m > 1 else "Add subjects.",
            )
        ]
    return []


def _is_too_wide(prior: Prior, evidence: Evidence, fitted: Parts) -> bool:
    """Whether the prior, and not the data, sets the width of a well-filled component."""
    weights, means, covariances = fitted
    sizes, d = weights * (evidence.rank() > 0).sum(), means.shape[1]
    filled = sizes >= _FILLED
    # What it adds to each covariance: `scale` and the mean's own offset, per subject.
    offsets = means[filled] - prior.mean
    added = prior.scale + linalg.outer(offsets, offsets) / prior.mean_scale
    floors = added / sizes[filled, None, None]
    shares = (np.linalg.pinv(covariances[filled]) * floors).sum((1, 2)) / d
    precision = np.median(linalg.transpose(evidence.root) @ evidence.root, 0)
    visible = (precision * floors).sum((1, 2)) / d  # Against a subject's own error.
    return bool(((shares > 0.5) & (visible > 1)).any())


def width_notes(evidence: Evidence, prior: Prior, best: Draws) -> list[Note]:
    if prior.learned or not _is_too_wide(prior, evidence, best.mixture(0)):
        return []
    return [
        Note(
            "wide prior",
            "The groups are far tighter than the prior allows, so their spreads are overstated and "
            "close groups may have been merged.",
            "Fit again with the default prior, which learns their spread, or with a scale 100 "
            "times smaller and a mean_scale 100 times larger.",
        )
    ]
