"""Drawn paths that are weighed by their chance of still being there."""

import numpy as np
from jaxtyping import Float, Int
from scipy import special

from ...mixture.linalg import Array
from .drawing import Drawn


def effective_sizes(drawn: Drawn) -> Float[Array, " times"]:
    """How many paths of equal weight these are worth (Kish 1965)."""
    if drawn.log_weights is None:
        return np.full(len(drawn.values), drawn.values.shape[1])
    return 1 / (special.softmax(drawn.log_weights, 1) ** 2).sum(1)


def systematic_sample(log_weights: Float[Array, "rows G"], size: int) -> Int[Array, "rows size"]:
    totals = special.softmax(log_weights, 1).cumsum(1)
    return np.array([np.searchsorted(row, (np.arange(size) + 0.5) / size) for row in totals])


def still_there(drawn: Drawn, size: int, throughout: bool = False) -> Drawn:
    """Draws of equal weight, by systematic resampling: at each time among the paths that last
    until then, or `throughout` among those that last to the end."""
    if drawn.log_weights is None:
        return drawn
    log_weights = drawn.log_weights[-1:] if throughout else drawn.log_weights
    rows, chosen = np.arange(len(drawn.values))[:, None], systematic_sample(log_weights, size)
    return Drawn(drawn.values[rows, chosen], drawn.states[rows, chosen], drawn.sizes[rows, chosen])


def ending_alike(
    rng: np.random.Generator, drawn: Drawn, sets: int, size: int
) -> Float[Array, "times sets*size m"]:
    """From each of the sets of paths, a sample without replacement by their last weights."""
    if drawn.log_weights is None:
        return drawn.values
    log_weights = drawn.log_weights[-1].reshape(sets, -1)
    keys = log_weights + rng.gumbel(size=log_weights.shape)
    kept = np.sort(np.argsort(-keys)[:, :size]) + keys.shape[1] * np.arange(sets)[:, None]
    return drawn.values[:, kept.ravel()]
