"""Whether absorption is so slow that it cannot be told from elimination."""

import numpy as np

from ..base.notes import Note
from ..model.processes.compartments import Compartments
from .before_fit import BeforeFit

_SWAPPED = 0.1  # The share of the population in whom it may be the slower, before that matters.


def flip_flop_notes(seen: BeforeFit) -> list[Note]:
    model, process = seen.model, seen.model.process
    if not (
        isinstance(process, Compartments) and model.reference and process.is_all_oral(seen.paths)
    ):
        return []
    theta = np.random.default_rng(0).multivariate_normal(*model.reference[:2], 2000)
    share = np.mean(process.absorption_lead(model.values_at(theta, np.zeros((), int))) < 0)
    problem = (
        f"Absorption is slower than elimination in about {share:.0%} of the population, and oral "
        "doses cannot tell which of the two is which. The clearance holds either way. The volume, "
        "the absorption and any groups that differ in those may not."
    )
    remedy = "Add subjects with doses into the blood, or report the clearance alone."
    return [Note("flip-flop", problem, remedy)] if share > _SWAPPED else []
