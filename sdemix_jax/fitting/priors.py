"""`prior=`, as the fits take it."""

from dataclasses import replace

import numpy as np

from ..base.wording import listing
from ..estimate.statistics import Statistics
from ..inference.prior import Prior, as_scale_matrix


def resolve_prior(prior: Prior | None, stats: Statistics) -> Prior:
    """The prior with `mean` as (d,) and `scale` as (d, d)."""
    if prior is None:
        return Prior.default(stats)
    if not isinstance(prior, Prior):
        raise TypeError(f"`prior` must be a Prior or None, but is {type(prior).__name__}.")
    d = stats.u.shape[1]
    if sizes := {*np.shape(prior.mean), *np.shape(prior.scale)} - {d}:
        raise ValueError(
            f"The prior is for {sizes.pop()} effects, and there are {d}: "
            f"{listing(stats.names, 9)}. Give `mean` and `scale` that size, or as plain numbers."
        )
    return replace(prior, mean=np.zeros(d) + prior.mean, scale=as_scale_matrix(prior.scale, d))
