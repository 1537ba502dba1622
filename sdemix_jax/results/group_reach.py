"""A curve, for a group that was seen at only some of its times.

Elsewhere the shapes were learned from other subjects, and say nothing of this group. So its course
goes on there as any course does beyond the data.
"""

from dataclasses import replace

import numpy as np

from ..data.paths import first_times_of, last_times_of
from ..estimate.statistics import Statistics, model_and_paths
from ..mixture.linalg import Array
from ..model.model import Model, curve_of
from .groups import Grouping
from .stored_result import Result

_SHORT = 0.1  # The share of all times by which a group must fall short at one end.


def group_models(grouping: Grouping, count: int, model: Model) -> list[Model]:
    """The model for each group's members."""
    if not (courses := model.process.courses):
        return [model] * count
    fitted, paths = model_and_paths(grouping.stats)
    firsts, labels = first_times_of(paths), grouping.likeliest(count)
    seen = np.array([firsts, last_times_of(paths)]) - fitted.clock_zeros(firsts)
    ends, found = np.array(courses.basis.ends), []
    for g in range(count):
        own = seen[:, labels == g] if (labels == g).any() else seen
        reach = np.array([own.min(), own.max()])
        is_short = np.abs(reach - ends) > _SHORT * np.ptp(ends)
        begin, end = np.where(is_short, reach, ends).tolist()
        process = replace(curve_of(model), learned=courses._replace(reach=(begin, end)))
        found.append(replace(model, process=process) if is_short.any() else model)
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
