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
    seen, family = intervals_of(model, paths), model.family
    states = model.process.inward(end_to_end(rough_states(model, paths)))
    missing = np.isnan(states)
    states = np.where(missing, first_moments_of(model, paths)[..., 0], states)
    states = states + offsets_of(model, paths)
    if not family.is_discrete:
        return seen, Site(states, np.where(missing, UNSEEN, 1.0))
    cavity = Cavity(states.ravel(), np.full(states.size, 2.0))
    cavity = cavity._replace(curvature=1 / (2 + np.exp(-np.maximum(cavity.mean, 0))))
    found = family.at(model.parameters.values()).marginal(
        Interval(*map(np.ravel, seen)), cavity, 1.0
    )
    return seen, Site(*(a.reshape(states.shape) for a in matching(cavity, found, 1.0)))
