"""New data like a fit's own, for the parametric bootstrap and for replicates."""

import warnings

import numpy as np

from ..base.notes import SdemixWarning
from ..mixture import linalg
from ..mixture.evidence import Evidence, Summary
from ..mixture.linalg import Array
from ..mixture.mixture import Mixture, draw_population
from ..paths.paths import Paths
from ..sde.model import Model
from ..sde.sde import as_sde
from ..sde.simulation import drawn_starts, observe
from .reduce import statistics
from .slices import shrinkage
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
    index, noise = np.arange(len(paths)), model.estimates.noise
    theta = draw_population(rng, mixture, len(paths))[0]
    for _ in range(50 if model.observation.stationary else 0):
        # The likelihood gives no mass to a rate with no equilibrium.
        rate = model.equation.transition.coefficients(*model.expand(theta, index)[:2])[1]
        theta = np.where(
            np.reshape(rate > 0, (-1, 1)), theta, draw_population(rng, mixture, len(paths))[0]
        )
    own, firsts = model.expand(theta, index), np.array([x[0] for x in paths.values])
    starts = (
        drawn_starts(rng, model, own) if model.models_start else true_starts(rng, model, firsts)
    )
    drawn = Paths(
        paths.times, observe(rng, model.equation, paths, starts, own, noise), paths.subjects
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SdemixWarning)  # The real data have raised them.
        return statistics(
            as_sde(model), drawn, model.observation.method, noise, checks=False
        ).core.summary


def true_starts(rng: np.random.Generator, model: Model, firsts: Array) -> Array:
    """Draws of the states behind noisy first values that are conditioned on."""
    if not (noise := model.estimates.noise):
        return firsts
    linear, moments = model.equation.transition, model.estimates.firsts
    z = linear.inward(firsts)
    shrunk = shrinkage(linear, moments, z, noise**2)
    z = z + shrunk * (moments[0] - z) + noise * np.sqrt(1 - shrunk) * rng.standard_normal(z.shape)
    return linear.outward(z)
