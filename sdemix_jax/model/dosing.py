"""A model's doses and inputs: whether it can take those of some paths, and their `Schedule`."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from ..base.notes import Note, Phrase, option, refusal
from ..base.subsampling import evenly_spaced
from ..base.wording import counted, picked
from ..data.paths import Paths, beginnings, first_times_of, last_times_of, owners_of, place_of
from ..data.reading.points import pieces
from ..data.regimens import (
    NO_DOSES,
    all_doses,
    as_regimens,
    first_dose_times,
    moments_of,
    place_of_dose,
    require_none_in_mid_path,
)
from ..data.schedule import Changes, Schedule, dose_changes, input_changes
from ..data.subsets import take, with_points
from ..mixture.linalg import Array
from .model import Model
from .processes.process import Process
from .regressors import Given, cells_of, input_numbers
from .starts import GivenFirst, OwnStart

_READY_MADE = Phrase("sm.sdes.compartments()", "--sde compartments")
_MOST_COMPARED = 2000  # Subjects, for the usual regimen.


def takes_doses(process: Process, paths: Paths) -> bool:
    return paths.regimens is not None and process.dose_compartments > 0


def is_driven(process: Process, paths: Paths) -> bool:
    return bool(process.inputs) or takes_doses(process, paths)


def begins_before_doses(model: Model, paths: Paths) -> bool:
    """Whether a course begins at its first dose, if that comes before its first point."""
    return takes_doses(model.process, paths) and model.start.precedes_doses


def begin_times(model: Model, paths: Paths) -> Float[Array, " n"]:
    """Each subject's first point, or its first dose if the start comes before that."""
    if not begins_before_doses(model, paths):
        return first_times_of(paths)
    return np.minimum(first_times_of(paths), first_dose_times(paths.regimens or ()))


def origins_of(model: Model, paths: Paths, firsts: Array = None) -> Float[Array, " n"]:
    """When each start holds. `firsts` may take the place of the paths' first times."""
    origins = model.start_times(first_times_of(paths) if firsts is None else firsts)
    if not begins_before_doses(model, paths):
        return origins
    return np.minimum(origins, np.nextafter(first_dose_times(paths.regimens or ()), -np.inf))


def _input(
    paths: Paths, name: str, future: Array, grids: Sequence[Array]
) -> tuple[Array, Array, Array]:
    """Its owners, times and values. Any in the `future` are placed as `offsets_along` does."""
    owners, times = owners_of(paths), np.concatenate(paths.times)
    values = input_numbers(name, cells_of(paths, name))
    if future is None:
        return owners, times, values
    is_past = times < np.array([grid[0] for grid in grids])[owners]
    owners = np.r_[owners[is_past], np.arange(len(grids)).repeat(len(future))]
    times = np.concatenate([times[is_past], *(np.delete(g, 1)[: len(future)] for g in grids)])
    order = np.argsort(owners, kind="stable")
    return owners[order], times[order], np.r_[values[is_past], np.tile(future, len(grids))][order]


def schedule_of(
    model: Model,
    paths: Paths,
    given: Given | None = None,
    grids: Sequence[Array] = (),
    origins: Array = None,
) -> Schedule | None:
    """None if nothing drives the process. In equilibrium, the first inputs have always held."""
    process, parts = model.process, []
    if not is_driven(process, paths):
        return None
    origins = origins_of(model, paths) if origins is None else origins
    for j, name in enumerate(process.inputs):
        own = input_changes(*_input(paths, name, (given or {}).get(name), grids), j)
        parts.append(own._replace(times=np.maximum(own.times, origins[own.owners])))
    if process.inputs and model.stationary:
        span = np.max(last_times_of(paths) - origins) + 1.0
        parts.append(Changes.of(np.arange(len(paths)), origins, intervals=span))
    if takes_doses(process, paths):
        parts.append(dose_changes(paths.regimens or (), len(process.inputs)))
    schedule = Schedule.of(len(process.inputs) + process.dose_compartments, *parts)
    return schedule if model.stationary else schedule.since(origins)


def moved_in_time(paths: Paths, shifts: Float[Array, " n"]) -> Paths:
    """With their doses."""
    paths = replace(paths, times=tuple(map(np.add, paths.times, shifts)))
    if paths.regimens is None:
        return paths
    doses, owners = all_doses(paths.regimens)
    doses["time"] += shifts[owners]
    return replace(paths, regimens=as_regimens(doses, owners, len(paths)))


def usual_subject(model: Model, paths: Paths) -> Paths:
    """Whose doses and inputs a typical path has: of those with the commonest times of doses, the
    one with the middle total. It is moved to begin at the usual time."""
    index, begins = evenly_spaced(len(paths), _MOST_COMPARED), begin_times(model, paths)
    regimens = [paths.regimens[i] if paths.regimens else NO_DOSES for i in index]
    timings = pd.Series([(own["time"] - own["time"][:1]).tobytes() for own in regimens])
    counts = timings.map(timings.value_counts()).to_numpy()
    totals = np.array([own["amount"].sum() for own in regimens])
    alike = np.flatnonzero((counts == counts.max()) | (counts.max() < len(index) / 10))
    i = index[alike[np.argsort(totals[alike], kind="stable")[len(alike) // 2]]]
    return moved_in_time(take(paths, [i]), np.median(begins) - begins[[i]])


def with_start_before_doses(model: Model, paths: Paths) -> Model:
    """A first value tells what earlier doses left in a marker, but not in a hidden coordinate."""
    process = model.process
    if model.start != GivenFirst() or model.subjects or not _doses_before_start(model, paths).any():
        return model
    model = replace(model, process=replace(process, has_own_start=True))
    return replace(model, start=OwnStart())


def _doses_before_start(model: Model, paths: Paths) -> Array:
    """Marks the doses that the start cannot account for."""
    doses, owners = all_doses(paths.regimens or ())
    process = model.process
    if model.start.precedes_doses or not (process.hidden and takes_doses(process, paths)):
        return np.zeros(len(doses), bool)
    return moments_of(doses) <= origins_of(model, paths)[owners]


def can_settle(model: Model) -> bool:
    """Whether a dose in steady state can take the place of all that came before."""
    return model.process.is_linear and model.method == "exact" and model.start.precedes_doses


def require_suitable_doses(model: Model, paths: Paths) -> None:
    process, files = model.process, paths.core.files
    if process.needs_doses and paths.regimens is None:
        raise refusal(
            f"{process.name} needs doses, and these paths have none. Read a NONMEM or Monolix "
            "table, or name the column of amounts with ",
            option("doses"),
            ".",
        )
    if paths.regimens is None:
        return
    if not process.dose_compartments:
        name = process.name or "this SDE"
        problem = f"{name} knows of none. Use ", _READY_MADE, ", SDE.linear or SDE.general"
        require_none_in_mid_path(paths.regimens, paths.times, paths.subjects, files, *problem)
        return
    (doses, owners), most = all_doses(paths.regimens), process.dose_compartments
    is_later = moments_of(doses) > origins_of(model, paths)[owners]
    faults = {
        f"goes into a compartment that does not exist: this SDE takes doses into "
        f"{'1' if most == 1 else f'1 to {most}'}. Correct its CMT or ADM, or exclude that "
        "column if all go into 1": doses["compartment"] > most,
        "is in steady state, which needs a linear system that begins at rest. Write the earlier "
        "doses out with ADDL": (doses["steady_interval"] > 0) & is_later & (not can_settle(model)),
        "comes before the start, which says nothing of the hidden state that it left. Give the "
        "SDE a `start`, or let its paths be stationary": _doses_before_start(model, paths),
    }
    for fault, where in faults.items():
        if where.any():
            dose, who = doses[where][0], str(paths.subjects[owners[where][0]])
            raise ValueError(
                f"The dose of subject {who!r} in {place_of_dose(dose, files)} {fault}."
            )


def follow_a_dose(paths: Paths, at_once: bool = False) -> Array:
    """Marks the points after a subject's first amount. With `at_once`, a bolus at their very time
    counts; a steady state always does."""
    doses, owners = all_doses(paths.regimens or (NO_DOSES,) * len(paths))
    shows = (doses["steady_interval"] > 0) | (at_once & (doses["duration"] == 0))
    moments = np.where(shows, moments_of(doses), np.nextafter(doses["time"], np.inf))
    firsts = np.full(len(paths), np.inf)
    np.minimum.at(firsts, owners[doses["amount"] > 0], moments[doses["amount"] > 0])
    return np.concatenate(paths.times) >= firsts[owners_of(paths)]


def after_first_doses(process: Process, paths: Paths) -> Paths:
    """Without the points at which such a process is 0 whatever its effects."""
    if not process.needs_doses or paths.regimens is None:
        return paths
    is_kept, begins = follow_a_dose(paths, process.dose_compartments == 1), beginnings(paths)
    if (is_undosed := ~np.logical_or.reduceat(is_kept, begins)).any():
        who = picked(paths.subjects, is_undosed)
        raise ValueError(
            f"There is no dose before the values of {counted(len(who), 'subject')}, the first of "
            f"which is that of {place_of(paths, begins[is_undosed][0])}. Add their doses or later "
            "values, or remove them. To forecast one who has no such value, pass `x0=0`."
        )
    if is_kept.all():
        return paths
    problem = (
        f"Left out {counted((~is_kept).sum(), 'value')} from before any drug could arrive, where "
        f"the model has none. The first is that of {place_of(paths, int(is_kept.argmin()))}."
    )
    notes = *paths.warnings, Note("before doses", problem)
    return replace(with_points(paths, pieces(is_kept, begins)), warnings=notes)


class Zeros(NamedTuple):
    limit: float
    words: str


def zeros_among(distinct: Float[Array, " values"]) -> Zeros | None:
    """If nothing is lower, they lay below a limit just under all that were measured."""
    if len(distinct) < 2 or distinct[0] != 0:
        return None
    words = f"Zeros after a dose were taken to lie below the least other value, {distinct[1]:g}."
    return Zeros(float(f"{0.999 * distinct[1]:.4g}"), words)
