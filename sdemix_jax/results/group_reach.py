"""The model for a group that was seen at only some of the times."""

from dataclasses import replace

import numpy as np

from ..data.paths import first_times_of, last_times_of
from ..estimate.statistics import Statistics, model_and_paths
from ..mixture.linalg import Array
from ..model.model import Model
from .groups import Grouping
from .stored_result import Result


def group_models(grouping: Grouping, count: int, model: Model) -> list[Model]:
    """The model for each group's members."""
    fitted, paths = model_and_paths(grouping.stats)
    firsts, labels, found = first_times_of(paths), grouping.likeliest(count), []
    seen = np.array([firsts, last_times_of(paths)]) - fitted.clock_zeros(firsts)
    for g in range(count):
        own = seen[:, labels == g] if (labels == g).any() else seen
        process = model.process.seen_between(own.min(), own.max())
        found.append(model if process is model.process else replace(model, process=process))
    return found


def subjects_models(
    result: Result, stats: Statistics, index: Array, model: Model
) -> list[tuple[Model, Array]]:
    """Each model that the subjects at `index` need, and where in `index` those lie."""
    # Under an SDE, no groups need be found.
    models = model.process.is_curve and group_models(result.grouping, result.grouping.count, model)
    if not models or all(each is model for each in models):
        return [(model, np.arange(len(index)))]
    new = None if stats is result.stats else stats.core.summary
    labels = result.grouping.memberships(len(models), new).argmax(1)[index]
    return [(models[g], np.flatnonzero(labels == g)) for g in np.unique(labels)]
