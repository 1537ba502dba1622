"""What stands in a table for the weights of a curve's shapes, which mean little by themselves."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..data.paths import Paths
from ..mixture.linalg import Array
from .model import Model, curve_of
from .scales import Scale, by_marker
from .time_names import TimeNames


class CourseValues(NamedTuple):
    """Each is outward(columns · (1, weights))."""

    names: list[str]
    columns: Float[Array, "S values 1+shapes"]
    outward: Callable[[Array], Array]  # Along a last axis of all the values.
    times: Int[Array, "values 2"]  # The places of those that each rests on.


def course_values(
    model: Model,
    paths: Paths,
    times: Array,
    changes: Float[Array, "S K"] | None,
    timing: Float[Array, "S k"],
) -> CourseValues:
    """Its values at these times, or without levels its changes since the first.

    `changes` are draws of the error in what is shared, and `timing` of the subject's own.
    """
    curve, labels = curve_of(model), TimeNames(model, paths, times)
    assert curve.courses is not None
    coefficients = curve.courses.coefficients[None]
    if changes is not None:
        coefficients = curve.splines_in(model.parameters.shared.values(changes))
    elapsed = times - model.clock_zeros(times[:1])
    elapsed, own = np.broadcast_arrays(
        elapsed[None], curve.timing.clock(elapsed, timing.T[..., None])
    )
    functions = curve.courses.basis.at(elapsed, own=own)
    columns, later = (functions[:, None] @ coefficients).swapaxes(1, 2), np.arange(len(times))
    if model.start.is_modelled:
        words, earlier, lone = [labels.at(time) for time in times], later, "value "
        outward: Callable[[Array], Array] = partial(
            by_marker, Scale.expected_at, model.scales * len(times)
        )
    else:
        words = [f"{'ratio' if curve.logarithmic else 'change'} {labels.by(t)}" for t in times[1:]]
        columns, later, earlier, lone = (
            columns[:, 1:] - columns[:, :1],
            later[1:],
            0 * later[1:],
            "",
        )
        outward = curve.outward
    markers = [f"{name} " for name in paths.coordinates] or [lone]
    return CourseValues(
        [marker + word for word in words for marker in markers],
        columns.reshape(len(columns), -1, columns.shape[-1]),
        outward,
        np.column_stack([earlier, later]).repeat(len(markers), 0),
    )
