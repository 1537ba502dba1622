"""Paths as the `Rows` of a model."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ..data.paths import Paths, first_times_of
from ..data.rows import Rows, merged_rows
from ..data.subsets import with_points
from ..mixture.linalg import Array
from .dosing import schedule_of
from .model import Model
from .outcomes.outcome import Study
from .processes.process import Process
from .regressors import covariates_of
from .starts import GivenFirst

_REMEMBERED = 500  # Points from which the last state of a noisy path is filtered.


def study_of(model: Model, paths: Paths) -> Study:
    known = model.process, model.origin, model.is_still, model.terms
    return Study(paths, *known, covariates_of(model, paths), schedule_of(model, paths))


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
    """At one time, a stretch at risk ends before a value is measured.

    Those of hazards that depend on several markers come last, as a block of the whole process.
    """
    paths = study.paths
    outcomes = model.measured if model.joins_markers else model.outcomes
    for block, markers in model.process.blocks_with_markers():
        tables = {
            j: outcome.rows(study).filled(outcomes=j, coordinates=outcome.marker - markers.start)
            for j, outcome in enumerate(outcomes)
            if outcome.marker in markers
        }
        measured = [tables.pop(c) for c in markers]
        rows = merged_rows([*tables.values(), *measured])
        firsts = _times_of_firsts(model, paths, rows, markers)
        is_measured = rows.outcomes < model.process.markers
        is_first = is_measured & (rows.times == firsts.repeat(rows.lengths))
        is_given = is_first & (not model.start.is_modelled)
        yield BlockRecords(block, markers, rows, firsts, is_first, is_given)
    if model.joins_markers:
        m = model.process.markers
        rows = merged_rows([e.rows(study).filled(outcomes=m + e.place) for e in model.events])
        none = np.zeros(len(rows.times), bool)
        yield BlockRecords(model.process, range(m), rows, first_times_of(paths), none, none)


def recent_points(model: Model, paths: Paths) -> Paths:
    """Those from which a filter can tell where each path is now."""
    process = model.process
    needs_all = model.has_clock or model.stationary or model.needs_sites or model.has_offsets
    needs_all = needs_all or bool(process.inputs) or paths.regimens is not None
    if needs_all or process.size > process.markers:  # A hidden state may never forget.
        return paths
    return with_points(paths, [slice(-_REMEMBERED, None)] * len(paths))
