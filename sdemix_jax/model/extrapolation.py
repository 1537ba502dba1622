"""Saying so when a curve is asked about times beyond its data."""

import numpy as np

from ..base.notes import Note
from ..data.paths import Paths
from ..mixture.linalg import Array
from .model import Model

WIDENED = "The uncertainty is widened there, but only an SDE can say how a path goes on."


def known_times(model: Model, first_times: Array) -> tuple[Array, Array]:
    """For each subject, from when and until when its model rests on data."""
    begin, end = model.process.courses.known if model.process.courses else (-np.inf, np.inf)
    zeros = model.clock_zeros(first_times)
    room = 1e-9 * (end - begin)  # For rounding.
    return zeros + begin - room, zeros + end + room


def extrapolation_notes(
    model: Model, paths: Paths, first_times: Array, earliest: Array, latest: Array, what: str
) -> list[Note]:
    """If some subject's times from `earliest` to `latest` leave the data. `what` ends the note."""
    begins, ends = known_times(model, first_times)
    if not (courses := model.process.courses) or ((earliest >= begins) & (latest <= ends)).all():
        return []
    begin, end = courses.known
    reach = f"up to {paths.core.duration(f'{end:.4g}')} after a subject's first point"
    if (origin := model.origin) is not None:
        reach = f"from {paths.core.when(origin + begin)} to {paths.core.when(origin + end)}"
    learned = "one group was seen only" if courses.reach else "the curve was learned"
    rest = "its trend goes" if courses.basis.period else "its course goes"
    problem = f"This is extrapolation: {learned} {reach}, and {rest} on straight beyond."
    return [Note("extrapolation", problem, what)]
