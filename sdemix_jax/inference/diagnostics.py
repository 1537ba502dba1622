"""Doubts that any MCMC fit can raise."""

import numpy as np

from ..base.notes import Note
from ..base.wording import counted
from ..mixture.draws import Draws
from ..mixture.gaussian_factors import UNIDENTIFIED
from ..mixture.whitening import is_identified
from ..summaries.statistics import Statistics
from .prior import Prior, is_too_wide

LARGEST_R_HAT = 1.01
LEAST_ESS = 400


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


def data_notes(stats: Statistics, m: int = 1) -> list[Note]:
    """Warnings for data too thin to outweigh any prior."""
    if not is_identified(stats.core.evidence):
        return [Note("unidentified", f"{UNIDENTIFIED} Until then, the result repeats the prior.")]
    evidence, d = stats.core.evidence, stats.u.shape[1]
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


def width_notes(stats: Statistics, prior: Prior, best: Draws) -> list[Note]:
    if not is_too_wide(
        prior, stats.core.evidence, (best.weights[0], best.means[0], best.covariances[0])
    ):
        return []
    return [
        Note(
            "wide prior",
            "The groups are far tighter than the prior allows, so their spreads are overstated and "
            "close groups may have been merged.",
            "Fit again with a prior whose scale is 100 times smaller and whose mean_scale is 100 "
            "times larger, and compare.",
        )
    ]
