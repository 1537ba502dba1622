"""The error in what is shared, for answers that are simulated: a few models share the draws."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..estimate.statistics import Statistics, model_and_paths
from ..mixture.draws import Draws
from ..mixture.linalg import Array
from ..model.model import Model
from .stored_result import Result


class Variant(NamedTuple):
    """For subjects that were seen."""

    model: Model
    moves: Float[Array, "n d"]  # Of their effects.


def subject_variants(result: Result, stats: Statistics, model: Model) -> list[Variant]:
    if (moves := result.moves_of(stats)) is None or (errors := result.shared_errors) is None:
        return [Variant(model, np.zeros((len(stats), len(stats.names))))]
    fitted = model_and_paths(result.stats)[0]
    models = [model.moved_like(fitted, change) for change in errors.variants(fitted)]
    return list(map(Variant, models, moves))


def population_variants(result: Result, draws: Draws, model: Model) -> list[tuple[Model, Draws]]:
    """For subjects that were not."""
    if (errors := result.shared_errors) is None:
        return [(model, draws)]
    fitted, variants = model_and_paths(result.stats)[0], []
    for j, change in enumerate(changes := errors.variants(fitted)):
        own = draws.take(slice(j % len(draws.weights), None, len(changes))).thinned(200)
        variants.append((model.moved_like(fitted, change), errors.moved(own, change[None])))
    return variants


def share_of(size: int, variants: int) -> int:
    """Each gets as many draws, so that they share their compiled code."""
    return -(-size // variants)


def interleaved(parts: list[Array], size: int) -> Array:
    """Each variant's draws along the second axis, as one sample of that size."""
    both = np.stack(parts, 2)
    return both.reshape(len(both), -1, *both.shape[3:])[:, :size]
