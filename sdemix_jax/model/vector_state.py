"""A model on a state of one number or of several coordinates."""

from typing import Any

import numpy as np

from ..base import arguments
from ..base.wording import listing
from .model import Model


def for_state(model: Model, coordinates: tuple[str, ...]) -> Model:
    """The model for paths with these coordinates, or with none."""
    process = model.process
    process.require_suits(coordinates)
    if coordinates == process.coordinates:
        return model
    is_estimated = process.courses or model.first_moments is not None
    if process.coordinates or is_estimated or not model.is_plain:
        raise ValueError(
            "This SDE was estimated for the state "
            f"{listing(process.coordinates) or 'of one number'}, and these paths have "
            f"{listing(coordinates) or 'one number'}. Read them with the same value columns in "
            "the same order, or use an SDE that is not estimated yet."
        )
    return model.with_process(process.on(coordinates))


def checked_noise(model: Model, noise: Any) -> Any:
    """A number, or one for each marker if each has a noise of its own."""
    each = len(model.noises) > 1 and np.shape(noise) == (len(model.noises),)
    found = arguments.finite("noise", noise) if each else arguments.number("noise", noise)
    if np.any(found < 0):
        raise ValueError(f"`noise` is a standard deviation, but is {noise}. Give 0 or more.")
    return found
