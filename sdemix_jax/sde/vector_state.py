"""A model on a state of one number or of several coordinates."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from ..base import arguments
from ..base.wording import listing
from .equation import Equation, output_shape
from .model import Model


def for_state(model: Model, coordinates: tuple[str, ...]) -> Model:
    """The model for paths with these coordinates, or with none."""
    equation = model.equation
    if equation.joint and equation.code is not None:
        _check_functions(equation, coordinates)
    if coordinates == equation.coordinates:
        return model
    if (
        equation.coordinates
        or equation.courses
        or model.observation.random
        or model.estimates.first_moments is not None
    ):
        raise ValueError(
            "This SDE was estimated for the state "
            f"{listing(equation.coordinates) or 'of one number'}, and these paths have "
            f"{listing(coordinates) or 'one number'}. Read them with the same value columns in "
            "the same order, or use an SDE that is not estimated yet."
        )
    return replace(model, equation=on_coordinates(equation, coordinates))


def on_coordinates(equation: Equation, coordinates: tuple[str, ...]) -> Equation:
    if equation.joint or equation.curve or not coordinates:
        return replace(equation, coordinates=coordinates)
    each = equation.scalar.effects
    effects = tuple(f"{effect}_{name}" for effect in each for name in coordinates)
    return replace(equation, effects=effects, each=each, coordinates=coordinates)


def _check_functions(equation: Equation, coordinates: tuple[str, ...]) -> None:
    m, form = len(coordinates), equation.form
    state = f"a vector of {listing(coordinates)}" if m else "one number"
    shapes = (), (m,) if m else (), (len(equation.effects),)
    for name, function in (("drift", form.general_drift), ("diffusion", form.general_shape)):
        assert function is not None
        try:
            shape = output_shape(name, function, f"(t, x, p), where x is {state}", *shapes)
        except KeyError as error:
            raise ValueError(
                f"`{name}` asks for p[{error}], but the effects are "
                f"{listing(equation.effects, 20)}. Add it to `effects`."
            ) from None
        is_matrix = name == "diffusion" and len(shape) == 2 and shape[0] == max(m, 1)
        if not (shape in ((), (m,)) or is_matrix if m else math.prod(shape) == 1):
            raise ValueError(
                f"`{name}` returns shape {shape}, but the state is {state}. Return one value for "
                "each coordinate."
            )


def checked_noise(equation: Equation, noise: Any) -> Any:
    """A number, or one for each coordinate of a joint equation or a curve."""
    each = equation.noises > 1 and np.shape(noise) == (equation.noises,)
    found = arguments.finite("noise", noise) if each else arguments.number("noise", noise)
    if np.any(found < 0):
        raise ValueError(f"`noise` is a standard deviation, but is {noise}. Give 0 or more.")
    return found
