"""Summaries of new data like a fit's own, for the parametric bootstrap."""

import warnings
from dataclasses import replace

import numpy as np

from ..base.notes import SdemixWarning
from ..mixture import linalg
from ..mixture.evidence import Evidence, Summary
from ..mixture.mixture import Mixture, draw_population
from ..sde.sde import as_sde
from ..sde.simulation import simulate
from .reduce import statistics
from .statistics import Statistics, origin


def resampled(rng: np.random.Generator, stats: Statistics, mixture: Mixture) -> Summary:
    """An exact factor keeps its V. Otherwise paths are drawn at the same times and reduced."""
    if stats.core.likelihood is None:
        root = stats.core.evidence.root
        effects = draw_population(rng, mixture, len(root))[0]
        errors = (linalg.diagonal(root) != 0) * rng.standard_normal(effects.shape)
        return Evidence(root, linalg.matvec(root, effects) + errors)
    model, paths = origin(stats)
    if paths.core.ends_only:
        raise ValueError("This bootstrap simulates whole paths, so it needs Paths in memory.")
    starts = None if model.models_start else [x[0] for x in paths.values]
    seed, noise = int(rng.integers(2**62)), model.estimates.noise
    drawn = simulate(as_sde(model), mixture, paths.times, starts, len(paths), seed, noise=noise)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SdemixWarning)  # The real data have raised them.
        drawn = replace(drawn, subjects=paths.subjects)
        return statistics(
            as_sde(model), drawn, model.observation.method, noise, checks=False
        ).core.summary
