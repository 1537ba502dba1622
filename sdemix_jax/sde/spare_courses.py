"""The ways in which a learned curve can still be moved."""

from dataclasses import replace

import numpy as np
from jaxtyping import Float

from ..mixture.linalg import Array
from ..paths.paths import Paths, beginnings, first_times_of
from .model import Model


def spare_courses(model: Model) -> Float[Array, "m K spare"]:
    """The coefficients of the courses that no sum of a curve's shapes can make.

    Moving its mean or its shapes along the others would only move the population of weights.
    """
    courses = model.equation.courses
    assert courses is not None
    functions = courses.basis.at(np.linspace(*courses.basis.ends, 400))
    gram = functions.T @ functions / len(functions)
    root = np.linalg.cholesky(gram + 1e-9 * np.diag(np.diag(gram))).T
    shapes = root @ courses.coefficients[..., 1:]
    # Markers have their own units.
    sizes = np.sqrt((shapes**2).sum((1, 2), keepdims=True)) + 1e-100
    others = np.linalg.svd((shapes / sizes).reshape(-1, shapes.shape[-1]))[0][:, shapes.shape[-1] :]
    return np.linalg.solve(root, others.reshape(*shapes.shape[:2], -1)) * sizes


def spare_columns(model: Model, paths: Paths) -> Float[Array, "N m spare"]:
    assert model.equation.courses is not None
    zeros = model.clock_zeros(first_times_of(paths)).repeat(paths.lengths)
    functions = model.equation.courses.basis.at(np.concatenate(paths.times) - zeros)
    if not model.models_start:
        functions = functions - functions[beginnings(paths)].repeat(paths.lengths, 0)
    return np.tensordot(functions, spare_courses(model), (1, 1))


def with_moved_courses(model: Model, changes: Float[Array, "m K 1+d"]) -> Model:
    courses = model.equation.courses
    assert courses is not None
    courses = courses._replace(coefficients=courses.coefficients + changes)
    return replace(model, equation=replace(model.equation, courses=courses))
