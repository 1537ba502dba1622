"""New data like a fit's own, for the parametric bootstrap."""

from dataclasses import replace

import numpy as np

from ..checks.checked_statistics import quiet_statistics
from ..data.paths import by_subject, end_to_end
from ..estimate.statistics import Statistics, model_and_paths
from ..mixture import linalg
from ..mixture.gaussian_factors import Evidence, Summary
from ..mixture.mixture import Mixture, draw_population, parts_of
from ..model.sde import as_sde
from ..model.simulation.drawing import replicate


def resampled(rng: np.random.Generator, stats: Statistics, mixture: Mixture) -> Summary:
    """An exact factor keeps its V. Otherwise paths are drawn at the same times and reduced."""
    if stats.core.likelihood is None:
        root = stats.core.evidence.root
        effects = draw_population(rng, parts_of(mixture), len(root))[0]
        errors = (linalg.diagonal(root) != 0) * rng.standard_normal(effects.shape)
        return Evidence(root, linalg.matvec(root, effects) + errors)
    model, paths = model_and_paths(stats)
    if model.event:
        raise ValueError(
            "This bootstrap draws paths at the observed times, which events have cut short. Choose "
            "the number of components by BIC or with fit_ttmcmc."
        )
    if paths.core.ends_only:
        raise ValueError("This bootstrap simulates whole paths, so it needs Paths in memory.")
    index, theta = np.arange(len(paths)), draw_population(rng, parts_of(mixture), len(paths))[0]
    for _ in range(50 if model.stationary else 0):
        # The likelihood gives no mass to a rate with no equilibrium.
        settles = np.reshape(model.process.settles(model.values_at(theta, index)), (-1, 1))
        theta = np.where(settles, theta, draw_population(rng, parts_of(mixture), len(paths))[0])
    drawn = replicate(rng, model, paths, index, paths.times, theta[:, None])
    flat = np.concatenate([each.values[:, 0] for each in drawn])
    values = by_subject(paths, np.where(np.isnan(end_to_end(paths)), np.nan, flat))
    options = {"method": model.method, "noise": model.noise}
    new = replace(paths, values=values, censored=None)
    return quiet_statistics(as_sde(model), new, checks=False, joint=False, **options).core.summary
