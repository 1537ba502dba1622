"""The sites from which a model that has none yet sets out."""

import numpy as np

from ..data.paths import Paths, end_to_end
from ..model.families.tilted_moments import Cavity, Interval
from ..model.first_values import first_moments_of
from ..model.measurement import intervals_of, rough_states
from ..model.model import Model
from ..model.regressors import offsets_of
from .sites import Site, matching

UNSEEN = 1e4  # The variance of the site of a row with no value, against the noise's.


def first_sites(model: Model, paths: Paths) -> tuple[Interval, Site]:
    """Of shape (N, m), with variances as multiples of the noise's; and the values' intervals."""
    seen = intervals_of(model, paths)
    states = model.process.inward(end_to_end(rough_states(model, paths)))
    missing = np.isnan(states)
    states = np.where(missing, first_moments_of(model, paths)[..., 0], states)
    states = states + offsets_of(model, paths)
    variances = np.where(missing | np.isneginf(seen.upper), UNSEEN, 1.0)
    for c, outcome in enumerate(model.measured):
        if not outcome.family.has_noise:
            sizes = outcome.sizes(paths)
            told = np.maximum(states[:, c] + np.log(np.maximum(sizes, 1)), 0)
            cavity = Cavity(states[:, c], np.full(len(states), 2.0), 0.0, 1 / (2 + np.exp(-told)))
            found = outcome.at(model.parameters.values()).family.marginal(
                Interval(*(end[:, c] for end in seen)), cavity, sizes
            )
            states[:, c], variances[:, c] = matching(cavity, found, 1.0)
    return seen, Site(states, variances)
