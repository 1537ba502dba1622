"""New data like a fit's own, for the parametric bootstrap."""

from dataclasses import replace

import numpy as np

from ..mixture import linalg
from ..mixture.gaussian_factors import Evidence, Summary
from ..mixture.mixture import Mixture, draw_population, parts_of
from ..paths.paths import by_subject, first_values_of
from ..sde.drawing import observe
from ..sde.first_values import draw_starts
from ..sde.regressors import first_offsets_of, offsets_of, shifts_of, with_shifts
from ..sde.sde import as_sde
from .pipeline import quiet_statistics
from .statistics import Statistics, model_and_paths


def resampled(rng: np.random.Generator, stats: Statistics, mixture: Mixture) -> Summary:
    """An exact factor keeps its V. Otherwise paths are drawn at the same times and reduced."""
    if stats.core.likelihood is None:
        root = stats.core.evidence.root
        effects = draw_population(rng, parts_of(mixture), len(root))[0]
        errors = (linalg.diagonal(root) != 0) * rng.standard_normal(effects.shape)
        return Evidence(root, linalg.matvec(root, effects) + errors)
    model, paths = model_and_paths(stats)
    if model.hazard:
        raise ValueError(
            "This bootstrap draws paths at the observed times, which events have cut short. Choose "
            "the number of components by BIC or with fit_ttmcmc."
        )
    if paths.core.ends_only:
        raise ValueError("This bootstrap simulates whole paths, so it needs Paths in memory.")
    index, theta = np.arange(len(paths)), draw_population(rng, parts_of(mixture), len(paths))[0]
    for _ in range(50 if model.observation.stationary else 0):
        # The likelihood gives no mass to a rate with no equilibrium.
        rate = model.equation.coefficients(*model.expand(theta, index)[:2])[1]
        settles = (rate > 0).reshape(len(paths), -1).all(1, keepdims=True)
        theta = np.where(settles, theta, draw_population(rng, parts_of(mixture), len(paths))[0])
    own = with_shifts(model, model.expand(theta, index), shifts_of(model, paths))
    starts = draw_starts(rng, model, own, first_values_of(paths), first_offsets_of(model, paths))
    drawn = observe(rng, model, paths, starts, own, by_subject(paths, offsets_of(model, paths)))
    values = map(lambda new, old: np.where(np.isnan(old), np.nan, new), drawn, paths.values)
    options = {"method": model.observation.method, "noise": model.estimates.noise}
    replicate = replace(paths, values=tuple(values), censored=None)
    return quiet_statistics(
        as_sde(model), replicate, checks=False, joint=False, **options
    ).core.summary
