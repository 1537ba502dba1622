"""The data's quantiles over time, beside those of data sets simulated from the fit."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..data.paths import Paths
from ..data.subsets import sampled
from ..mixture import linalg
from ..mixture.draws import Draws
from ..mixture.linalg import Array
from ..mixture.mixture import draw_effects
from ..model.dosing import begin_times
from ..model.families.family import Family
from ..model.model import Model
from ..model.simulation.drawing import replicate
from ..model.simulation.survivors import still_there
from .time_bins import time_bins

QUANTILES = (0.1, 0.5, 0.9)
_SETS, _MOST_SUBJECTS, _MOST_TIMES = 200, 400, 24


class Bands(NamedTuple):
    times: Float[Array, " bins"]  # Counted from each subject's first, if there is no common clock.
    shifted: bool
    observed: Float[Array, "3 bins"]
    bands: Float[Array, "2 3 bins"]  # Where 95% of the simulated sets have each quantile.


def _measure(values: Array, column: int | None, from_start: bool) -> Array:
    """Of one subject's values, which have time first and the markers last."""
    if from_start:
        return np.sqrt(((values - values[:1]) ** 2).sum(-1))
    return values[..., column or 0]


def _levels(family: Family, values: Array) -> Array:
    """Quantiles over the first axis. The family's centre stands for the median."""
    found = np.quantile(values, QUANTILES, axis=0)
    found[1] = family.centre(values)
    return found


def quantile_bands(
    rng: np.random.Generator,
    draws: Draws,
    model: Model,
    paths: Paths,
    column: int | None,
    from_start: bool,
) -> Bands:
    """New subjects at the observed times. `from_start` looks at the distance that they travel."""
    part, index = sampled(paths, _MOST_SUBJECTS, 10**12)
    kept = [np.unique(np.linspace(0, k - 1, _MOST_TIMES).round().astype(int)) for k in part.lengths]
    grids = [t[k] for t, k in zip(part.times, kept, strict=True)]
    sets = np.tile(rng.integers(len(draws.weights), size=_SETS), len(part))
    weights, means, covariances = draws
    lower = linalg.cholesky(covariances[sets[:_SETS]], 1e-14)[np.arange(len(sets)) % _SETS]
    theta = draw_effects(rng, weights[sets], means[sets], lower)[0].reshape(len(part), _SETS, -1)
    drawn = [
        still_there(each, _SETS).values for each in replicate(rng, model, part, index, grids, theta)
    ]
    seen_from = begin_times(model, part)

    shifted = bool(np.ptp(seen_from)) and (from_start or model.origin is None)
    times = np.concatenate(list(map(np.subtract, grids, seen_from * shifted)))
    seen = np.concatenate(
        [
            _measure(x[k].reshape(len(k), -1), column, from_start)
            for x, k in zip(part.values, kept, strict=True)
        ]
    )
    simulated = np.concatenate([_measure(x, column, from_start) for x in drawn])
    known = ~np.isnan(seen) & ((times > 0) | (not from_start))
    times, seen, simulated = times[known], seen[known], simulated[known]
    labels, family = time_bins(times, len(part)), model.families[column or 0]
    bins = [labels == b for b in range(labels.max() + 1)]
    quantiles = np.stack([_levels(family, simulated[b]) for b in bins], 1)
    return Bands(
        np.array([np.median(times[b]) for b in bins]),
        shifted,
        np.transpose([_levels(family, seen[b]) for b in bins]),
        np.quantile(quantiles, [0.025, 0.975], axis=-1),
    )
