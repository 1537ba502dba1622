"""Paths as the `Rows` of a model: its outcomes' own, and its process's jumps."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from ..data.paths import Paths, first_times_of, follow_up_of, last_times_of
from ..data.rows import Rows, latest_points, merged_rows
from ..mixture.linalg import Array
from .model import Model
from .outcomes.outcome import Study
from .processes.process import Process
from .regressors import covariates_of


def study_of(model: Model, paths: Paths) -> Study:
    covariates = covariates_of(model, paths)
    return Study(paths, model.process, model.origin, model.is_still, model.terms, covariates)


def jump_rows(process: Process, begins: Float[Array, " n"], ends: Float[Array, " n"]) -> Rows:
    """Those after each subject's beginning, up to its end."""
    times, coordinates, amounts = np.reshape(sorted(process.jumps), (-1, 3)).T
    is_made = (begins[:, None] < times) & (times <= ends[:, None])
    which = is_made.nonzero()[1]
    return Rows.of(
        is_made.sum(1),
        times[which],
        coordinates=coordinates[which].astype(int),
        amounts=amounts[which],
    )


def require_no_missed_jumps(process: Process, begins: Float[Array, " n"]) -> None:
    """A marker's start includes its earlier jumps, but `hidden_start` knows nothing of them."""
    for time, coordinate, _ in process.jumps:
        if coordinate not in process.marker_places and time <= begins.max():
            raise ValueError(
                f"A hidden coordinate jumps at time {time:g}, but a path begins at "
                f"{begins.max():g} and would miss that. Let every path begin before the jump."
            )


def rows_by_block(model: Model, study: Study) -> Iterator[tuple[Process, range, Rows]]:
    """Each block of the process, with its markers and its rows.

    At one time, a stretch at risk ends first, then the state jumps, and then it is measured.
    """
    paths, done = study.paths, 0
    begins = model.start_times(first_times_of(paths))
    require_no_missed_jumps(model.process, begins)
    for block in model.process.blocks:
        markers, tables = range(done, done := done + block.markers), {}
        for j, outcome in enumerate(model.outcomes):
            if outcome.marker in markers:
                rows = outcome.rows(study)
                tables[j] = rows.filled(outcomes=j, coordinates=outcome.marker - markers.start)
        measured = [tables.pop(c) for c in markers]
        others = list(tables.values())
        if block.jumps:
            ends = follow_up_of(paths)[0] if others else last_times_of(paths)
            jumps = jump_rows(block, begins, ends)
            points = latest_points(jumps.owners, jumps.times, paths.lengths, measured[0].times)
            others.append(jumps.filled(outcomes=markers.start, points=points))
        yield block, markers, merged_rows([*others, *measured])
