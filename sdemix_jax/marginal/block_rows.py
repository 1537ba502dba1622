"""A block's `Rows`, laid out for the Kalman filter."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from ..base.wording import picked
from ..data.paths import end_to_end, first_times_of
from ..data.rows import Rows
from ..mixture import linalg
from ..mixture.linalg import Array
from ..model.constraints import Subspace
from ..model.dosing import origins_of
from ..model.model import Model
from ..model.outcomes.outcome import Study
from ..model.parameters import Layout, Name, effect, packed
from ..model.processes.curve import MEAN_SPLINES
from ..model.processes.process import Process
from ..model.processes.splines import Courses, Pieces
from ..model.processes.timing import likeliest_phases
from ..model.ragged import Ragged
from ..model.regressors import carried_columns
from .driven_block import DrivenBlock
from .filter_block import FilterBlock
from .hazard_block import HazardBlock
from .kalman import Row
from .quadratic import LOG_TAU
from .sigma_point_block import SigmaPointBlock
from .timed_block import SharedPieces, TimedBlock


def driving_names(model: Model, block: Process) -> tuple[Name, ...]:
    """The parameters, random or open, that move a block's state linearly."""
    words = (word for word in block.linear_effects(model.method) if word not in block.shapes)
    free = {*model.parameters.random, *model.parameters.open}
    return tuple(name for name in (*map(effect, words), *block.starts) if name in free)


def _common_gap(gaps: Float[Array, " R"]) -> float:
    """The length of all that are not 0, but for rounding. 0 if they differ."""
    gaps = gaps[gaps > 0]
    return float(gaps[0]) if len(gaps) and np.ptp(gaps) < 1e-10 * gaps[0] else 0.0


@dataclass
class BlockRows:
    """The fields from `process` on are those of its `BlockRecords`."""

    model: Model
    study: Study
    layout: Layout
    process: Process
    markers: range  # Among the model's.
    rows: Rows
    times_of_firsts: Float[Array, " n"]
    is_first: Bool[Array, " R"]
    is_given: Bool[Array, " R"]

    @cached_property
    def markers_of_rows(self) -> Int[Array, " R"]:
        return self.markers.start + self.rows.coordinates

    @cached_property
    def _first_times(self) -> Float[Array, " n"]:
        return first_times_of(self.study.paths)

    @cached_property
    def _origins(self) -> Float[Array, " n"]:
        return origins_of(self.model, self.study.paths, self.times_of_firsts)

    @cached_property
    def _zeros(self) -> Float[Array, " n"]:
        return self.model.clock_zeros(self._first_times)

    @cached_property
    def _splines(self) -> Courses | None:
        """Of a curve: its mean, its shapes, and any directions in which the mean can still move."""
        if (courses := self.process.courses) is None or MEAN_SPLINES not in self.layout.names:
            return courses
        constraint = self.model.parameters[MEAN_SPLINES].constraint
        assert isinstance(constraint, Subspace)
        every = [courses.coefficients, constraint.directions[self.markers]]
        return courses._replace(coefficients=np.concatenate(every, -1))

    def _spline_columns(self) -> Float[Array, "splines R"]:
        """Where first values are given, only the changes count. A `TimedBlock` adds its own."""
        rows, splines = self.rows, self._splines
        if splines is None or self.process.timing.words:
            return np.zeros((splines.coefficients.shape[-1] if splines else 1, len(rows.times)))
        found = splines.columns(rows.times - self._zeros.repeat(rows.lengths))
        held = self.model.start.held_by_first_value(
            splines.columns(self.times_of_firsts - self._zeros)
        )
        return (found - held.repeat(rows.lengths, 0))[:, 0].T

    @cached_property
    def _added(self) -> tuple[Float[Array, " R"], Float[Array, "adding R"], list[Name]]:
        """What is added to each row's state: what is known, the columns of what is not, and
        their parameters."""
        model, rows, layout = self.model, self.rows, self.layout
        own = np.arange(len(rows.times)), self.markers_of_rows - self.markers.start
        names, (known, *splines) = list(map(effect, self.process.shapes)), self._spline_columns()
        columns, free = splines[: len(names)], splines[len(names) :]
        if any(
            moving := [term.moves_state and term.coordinate in self.markers for term in model.terms]
        ):
            z = self.study.covariates[rows.points]
            every = carried_columns(model, rows.times, rows.lengths, self._first_times, z)
            every = every[own[0], self.markers_of_rows]
            known = known + every @ model.coefficients
            for term, column in picked(list(zip(model.terms, every.T, strict=True)), moving):
                if term.name in layout.names:
                    names, columns = [*names, term.name], [*columns, column]
        if MEAN_SPLINES in layout.names:
            names, columns = [*names, MEAN_SPLINES], [*columns, *free]
        return known, np.reshape(columns, (-1, len(known))), names

    def _at_firsts(
        self, each: Float[Array, "*batch R"], absent: float
    ) -> Float[Array, "n m *batch"]:
        found = np.full((len(self._origins), len(self.markers), *each.shape[:-1]), absent)
        at = np.flatnonzero(
            self.is_first & (self.rows.times == self._origins.repeat(self.rows.lengths))
        )
        found[self.rows.owners[at], self.rows.coordinates[at]] = each[..., at].T
        return found

    def _fields(self, values: Array, is_counted: Array, shifted: bool) -> dict[str, Any]:
        """Of a `FilterBlock`. `values` are on the state's scale."""
        model, process, rows, layout = self.model, self.process, self.rows, self.layout
        (known, columns, adding), driving = self._added, driving_names(model, process)
        assert model.first_moments is not None
        moments, left = model.first_moments[self.markers], values - known
        firsts = self._at_firsts(left, np.nan)
        usual = np.where(np.isnan(firsts), 0.0 if process.shapes else moments[:, 0], firsts)
        baselines = usual * shifted
        at_first = {name: usual[:, c] for c, name in enumerate(process.starts)}
        guesses = packed((model.parameters[name] for name in adding), 1)[1][0]
        centres = [*guesses, *(at_first.get(name, 0.0) for name in driving)]
        left = left - baselines[rows.owners, rows.coordinates]
        observed = np.vstack([-columns, np.zeros((len(driving) * shifted, len(left))), left])
        times = np.maximum(rows.times, self._origins.repeat(rows.lengths))
        gaps = rows._replace(times=times).gaps(self._origins)
        row = Row(
            gaps,
            1.0 * is_counted,
            np.nan_to_num(observed, copy=False),
            np.eye(process.size)[:, rows.coordinates] if process.size > 1 else None,
            None if shifted else times - gaps - self._origins.repeat(rows.lengths),
        )
        are_logarithms = np.array([scale.takes_logarithms for scale in model.scales])
        slopes = -values * are_logarithms[self.markers_of_rows]
        heights = np.where(is_counted, slopes - 0.5 * LOG_TAU, 0.0)
        return {
            "rows": Ragged.of(row, rows.lengths),
            "centres": np.zeros((len(usual), len(centres)))
            + (linalg.stack(centres) if centres else 0),
            "baselines": baselines,
            "firsts": firsts,
            "first_columns": self._at_firsts(-columns, 0.0),
            "clock_ends": np.c_[rows.times[rows.begins + rows.lengths - 1], self.times_of_firsts]
            - self._zeros[:, None],
            "log_constant": np.add.reduceat(heights, rows.begins),
            "first_moments": moments,
            "process": process,
            "start": model.start,
            "noises": tuple(
                outcome.noise for outcome in model.measured[self.markers.start : self.markers.stop]
            ),
            "columns": tuple(layout.places(*adding, *driving)),
            "driving": driving,
            "longest": int(rows.lengths.max()),
            "common_gap": _common_gap(gaps) if shifted and process.size > 1 else 0.0,
        }

    def _of_normal_values(self, shifted: bool) -> dict[str, Any]:
        """Rows that are conditioned on are left out, which saves a third on the shortest paths."""
        values, is_kept = self.rows.values.copy(), ~self.is_given
        for c in self.markers:
            own = self.markers_of_rows == c
            values[own] = self.model.scales[c].inward(values[own])
        found = self._fields(values, is_kept & ~np.isnan(values), shifted)
        if is_kept.all():
            return found
        lengths = self.rows.lengths - len(self.markers)
        rows = Ragged.of(found["rows"].at(np.flatnonzero(is_kept)), lengths)
        return found | {"rows": rows, "longest": int(lengths.max())}

    def _timed(self, fields: dict[str, Any], rows: Rows) -> TimedBlock:
        splines = self._splines
        assert splines is not None
        shapes, size = len(self.process.shapes), len(fields["columns"])
        times, coefficients = rows.times - self._zeros.repeat(rows.lengths), splines.coefficients[0]
        columns = (*range(shapes), *range(size + 1 + shapes - coefficients.shape[1], size + 1))
        pieces, phases = Pieces.of(splines.basis, np.roll(coefficients, -1, 1)), 0 * self._zeros
        if period := splines.basis.period:
            seen, amplitudes = (
                ~np.isnan(rows.values) & (rows.outcomes < self.model.process.markers),
                pieces.amplitudes[:, -1],
            )
            points = times[seen], self.process.inward(rows.values[seen]), rows.owners[seen]
            phases = likeliest_phases(
                *points, len(phases), period, lambda t: splines.basis.waves(t) @ amplitudes
            )
        return TimedBlock(
            **fields,
            is_at_rest=self.model.is_still and self.model.start.is_modelled,
            times=Ragged.of(times, rows.lengths),
            phases=phases,
            shared=SharedPieces(pieces, columns),
        )

    def _with_any_course(self, fields: dict[str, Any], is_kept: Array) -> FilterBlock:
        """A stretch at risk ends before a dose at its time."""
        if self.process.timing.words:
            return self._timed(fields, self.rows.where(is_kept))
        if (schedule := self.study.schedule) is None:
            return FilterBlock(**fields)
        rows = self.rows.where(is_kept)
        is_value = rows.outcomes < self.model.process.markers
        times = np.where(is_value, rows.times, np.nextafter(rows.times, -np.inf))
        lengths, _, pushes = schedule.along(rows.lengths, times)
        pushed = Ragged.of(pushes, lengths)
        return DrivenBlock(**fields, pushes=pushed, is_at_rest=self.model.is_at_rest)

    def _with_changes(self, fields: dict[str, Any]) -> dict[str, Any]:
        """With a row that holds no value for each change of the schedule."""
        if (schedule := self.study.schedule) is None:
            return fields
        kept = self.rows.where(~self.is_given)
        lengths, times, pushes = schedule.along(kept.lengths, kept.times)
        row = fields["rows"].at(np.cumsum(pushes.is_asked) - pushes.is_asked)
        gaps = Rows.of(lengths, times).gaps(self._origins)
        row = row._replace(
            gap=gaps,
            weight=row.weight * pushes.is_asked,
            elapsed=times - gaps - self._origins.repeat(lengths),
            rates=pushes.rates,
            jumps=pushes.jumps,
            is_change=1.0 - pushes.is_asked,
        )
        return fields | {"rows": Ragged.of(row, lengths), "longest": int(lengths.max())}

    def for_exact_steps(self) -> FilterBlock:
        return self._with_any_course(self._of_normal_values(shifted=True), ~self.is_given)

    def _of_hazards(self) -> HazardBlock:
        process, rows = self.process, self.rows
        parts = (replace(self, process=b, markers=own) for b, own in process.blocks_with_markers())
        places = Ragged.of(rows.outcomes - process.markers, rows.lengths)
        return HazardBlock(tuple(part.for_sites() for part in parts), places, self.model.events)

    def for_sites(self) -> Any:
        """Its last column holds no values, which the sites will bring."""
        if len(self.process.blocks) > 1:
            return self._of_hazards()
        nothing = np.zeros(len(self.rows.times))
        found = self._fields(nothing, nothing > 0, shifted=True)
        found["start"] = self.model.start.before_first_value()
        return self._with_any_course(found, nothing == 0)

    def for_sigma_points(self) -> SigmaPointBlock:
        found, rows = self._with_changes(self._of_normal_values(shifted=False)), self.rows
        count, (mean, variance) = len(self._added[1]), found["first_moments"].T
        values = self.process.inward(end_to_end(self.study.paths)[:, self.markers])
        sizes = np.nan_to_num(np.abs(values - mean)).mean(0)
        sizes = sizes + np.sqrt(np.abs(variance)) + 1e-4 * np.abs(mean)
        sizes = np.where(sizes > 0, sizes, 1.0)
        is_late = self.model.origin is not None and bool(found["driving"])
        block = SigmaPointBlock(
            **found | {"columns": found["columns"][count:], "centres": found["centres"][:, count:]},
            began=self._origins,
            changing_centres=found["centres"][:, :count],
            floor=1e-5 * np.r_[sizes, [sizes.min()] * self.process.hidden],
            substep=np.float64(1.0),
            changing=found["columns"][:count],
            most_substeps=1,
            late=is_late and bool(np.isnan(found["firsts"]).any()),
        )
        return block.with_substep(self.model.substep or (np.ptp(rows.times) or 1.0) / 200)
