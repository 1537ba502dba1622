"""Whether chains agree about the groups, whatever components they build them from."""

import numpy as np

from ..base.subsampling import evenly_spaced
from ..estimate.statistics import Statistics
from ..inference import arviz_bridge
from ..inference.ttmcmc.run import Run
from ..inference.ttmcmc.stopping import ENOUGH, probability_errors
from .groups import Grouped, Grouping

_DRAWS = 1000  # From all chains together.
# Of each group's share. At an R-hat of 1.03, the chains' means differ by a quarter of an sd.
_LARGEST_R_HAT, _LEAST_ESS = 1.03, 200


def groups_settled(stats: Statistics, run: Run) -> bool:
    """Their number, and their shares of the population."""
    chains, size = run.record.counts.shape
    index = evenly_spaced(size, max(_DRAWS // chains, 8))
    draws = run.draws(run.record.at(index))
    grouping = Grouping(stats, draws, most=None)
    counts = grouping.counts.reshape(chains, -1)
    # Where two numbers are as likely, `ENOUGH` is beyond even independent draws.
    if probability_errors(counts).max() > 1.5 * ENOUGH or arviz_bridge.r_hat(counts, "split") > 1.1:
        return False
    members = grouping.labels[..., None] == np.arange(grouping.count)
    shares = np.sort(Grouped(grouping.draws, members).shares(), 1)  # Sorted, they need no labels.
    return all(
        arviz_bridge.r_hat(share) <= _LARGEST_R_HAT and arviz_bridge.ess(share) >= _LEAST_ESS
        for share in shares.round(9).T.reshape(-1, chains, len(index))
    )
