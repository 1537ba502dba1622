"""New data like a fit's own, for the parametric bootstrap and for replicates."""

import warnings
from dataclasses import replace

import numpy as np

from ..base.notes import SdemixWarning
from ..mixture import linalg
from ..mixture.evidence import Evidence, Summary
from ..mixture.linalg import Array
from ..mixture.mixture import Mixture, draw_population
from ..sde.drawing import drawn_starts, observe
from ..sde.model import Model
from ..sde.sde import as_sde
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
        rate = model.equation.coefficients(*model.expand(theta, index)[:2])[1]
        theta = np.where(
            (rate > 0).reshape(len(paths), -1).all(1, keepdims=True),
            theta,
            draw_population(rng, mixture, len(paths))[0],
        )
    own, firsts = model.expand(theta, index), np.array([x[0] for x in paths.values])
    starts = (
        drawn_starts(rng, model, own) if model.models_start else true_starts(rng, model, firsts)
    )
    values = zip(observe(rng, model, paths, starts, own), paths.values, strict=True)
    drawn = replace(
        paths, values=tuple(np.where(np.isnan(old), np.nan, new) for new, old in values)
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SdemixWarning)  # The real data have raised them.
        return statistics(
            as_sde(model), drawn, model.observation.method, noise, checks=False
        ).core.summary


def true_starts(rng: np.random.Generator, model: Model, firsts: Array) -> Array:
    """Draws of the states behind first values that are conditioned on, and noisy or missing."""
    if not model.is_noisy and not (np.isnan(firsts).any()):
        return firsts
    equation, moments, error = model.equation, model.estimates.firsts, model.estimates.noise**2
    missing = np.isnan(firsts)
    z = np.where(missing, moments[..., 0], equation.inward(firsts))
    shrunk = shrinkage(moments, z, error) if equation.may_revert else 0.0
    spread = np.sqrt(np.where(missing, np.abs(moments[..., 1]), (1 - shrunk) * error))
    z = equation.outward(z + shrunk * (moments[..., 0] - z) + spread * rng.standard_normal(z.shape))
    return np.abs(z) if equation.positive else z
