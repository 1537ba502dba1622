"""Paths as the `Rows` of a model: its outcomes' own, and its process's jumps."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ..data.paths import Paths, first_times_of, follow_up_of, last_times_of
from ..data.rows import Rows, latest_points, merged_rows
from ..data.subsets import with_points
from ..mixture.linalg import Array
from .model import Model
from .outcomes.outcome import Study
from .processes.process import Process
from .regressors import covariates_of
from .starts import GivenFirst

_REMEMBERED = 500  # Points from which the last state of a noisy path is filtered.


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


class BlockRecords(NamedTuple):
    process: Process
    markers: range  # Among the model's.
    rows: Rows
    first_times: Float[Array, " n"]  # Of the values that a start may be given.
    is_first: Bool[Array, " R"]  # Marks those values.
    is_given: Bool[Array, " R"]  # Marks them if they are conditioned on.


def _times_of_firsts(model: Model, paths: Paths, rows: Rows, markers: range) -> Float[Array, " n"]:
    times = first_times_of(paths)
    if model.start != GivenFirst(alone=True) or len(markers) > 1 or model.needs_sites:
        return times
    seen = np.minimum.reduceat(np.where(np.isnan(rows.values), np.inf, rows.times), rows.begins)
    return np.where(np.isfinite(seen), seen, times)


def records_by_block(model: Model, study: Study) -> Iterator[BlockRecords]:
    """At one time, a stretch at risk ends first, then the state jumps, and then it is measured."""
    paths = study.paths
    begins = model.start_times(first_times_of(paths))
    require_no_missed_jumps(model.process, begins)
    for block, markers in model.process.blocks_with_markers():
        tables = {
            j: outcome.rows(study).filled(outcomes=j, coordinates=outcome.marker - markers.start)
            for j, outcome in enumerate(model.outcomes)
            if outcome.marker in markers
        }
        measured = [tables.pop(c) for c in markers]
        others = list(tables.values())
        if block.jumps:
            ends = follow_up_of(paths)[0] if others else last_times_of(paths)
            jumps = jump_rows(block, begins, ends)
            points = latest_points(jumps.owners, jumps.times, paths.lengths, measured[0].times)
            others.append(jumps.filled(outcomes=markers.start, points=points))
        rows = merged_rows([*others, *measured])
        firsts = _times_of_firsts(model, paths, rows, markers)
        is_measured = (rows.outcomes < model.process.markers) & (rows.amounts == 0)
        is_first = is_measured & (rows.times == firsts.repeat(rows.lengths))
        is_given = is_first & (not model.start.is_modelled)
        yield BlockRecords(block, markers, rows, firsts, is_first, is_given)


def recent_points(model: Model, paths: Paths) -> Paths:
    """Those from which a filter can tell where each path is now."""
    process = model.process
    needs_all = model.has_clock or model.stationary or model.needs_sites or model.has_offsets
    if needs_all or process.size > process.markers:  # A hidden state may never forget.
        return paths
    return with_points(paths, [slice(-_REMEMBERED, None)] * len(paths))
