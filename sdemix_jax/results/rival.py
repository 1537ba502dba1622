"""The one bent population that a fit's groups must beat."""

import numpy as np

from ..base.progress import stage
from ..base.subsampling import at_random
from ..mixture.continuum import Continuum, best_continuum
from ..mixture.mixture import Parts
from ..mixture.whitening import is_identified
from ..model.processes.timing import SHIFT
from .groups import Grouping, collapsed, middling

_NEGLIGIBLE = 0.01  # A probability.
_SUBJECTS, _OF_EACH_GROUP = 1000, 30  # That the comparison looks at, so that a rare group counts.


def _as_normals(grouping: Grouping, count: int) -> Parts:
    weights, means, covariances = collapsed(grouping.grouped(count))
    shares = np.median(weights, 0)
    spreads = np.array([middling(covariances[:, g]) for g in range(count)])
    return shares / shares.sum(), np.median(means, 0), spreads


@stage("trying one bent population")
def rival_of(valleys: Grouping, centre: Parts) -> Continuum | None:
    """None if it has no chance, or if there are no groups to doubt. One effect cannot bend."""
    several, core = valleys.probabilities.iloc[1:], valleys.stats.core
    if len(valleys.stats.names) == 1 or several.sum() < 5 * _NEGLIGIBLE:
        return None
    count, index = int(several.idxmax()), at_random(len(valleys.stats), _SUBJECTS)
    if len(index) < len(valleys.stats):
        labels = valleys.likeliest(count)
        members = [np.flatnonzero(labels == g) for g in range(count)]
        index = np.union1d(
            index, np.concatenate([own[at_random(len(own), _OF_EACH_GROUP)] for own in members])
        )
    if not is_identified(core.evidence.take(index)):
        return None
    mixtures = [_as_normals(valleys, count), *[centre] * (len(centre[0]) > count)]
    # A mixture of normals fits evenly spread phases or onsets with ripples.
    is_timed = valleys.stats.sde and valleys.stats.sde.core.process.timing.words
    even = valleys.stats.names.index(SHIFT) if is_timed else None
    found = best_continuum(core.summary.take(index), mixtures, even)
    return found if found and found.probability >= _NEGLIGIBLE else None
