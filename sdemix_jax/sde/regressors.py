"""A model's terms as numbers: what the covariates add to each value, and to each effect.

All are centred, so a subject at their means has neither.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from ..base.notes import option, refusal
from ..base.runs import begins_of
from ..base.wording import counted, listing
from ..mixture.linalg import Array
from ..paths.paths import Paths, beginnings, by_subject, end_to_end, first_times_of, owners_of
from .model import COURSES, Individuals, Model
from .spare_courses import spare_columns, spare_courses, with_moved_courses
from .terms import ACCUMULATES, ADDS, SHIFTS, TILTS

Shifts = dict[str, Float[Array, " n"]]  # Of effects, by their names in θ.
Given = dict[int, Float[Array, " times"]]  # Standardised covariates, by the place of their term.
_STANDARDISED = "term"  # Marks covariates that are numbers already, with a column for each term.


def cells_of(paths: Paths, name: str) -> pd.Series:
    """A covariate at every point, indexed by subject."""
    owners = owners_of(paths)
    fixed, varying = ([] if f is None else list(f) for f in (paths.covariates, paths.varying))
    if paths.varying is not None and name in varying:
        cells = paths.varying[name]
    elif paths.covariates is not None and name in fixed:
        cells = paths.covariates[name].iloc[owners]
    else:
        known = f"only {listing([*fixed, *varying], 30)}" if fixed or varying else "none"
        raise refusal(
            f"These paths have no covariate {name!r}: they were read with {known}. Read it with ",
            option("covariates"),
            ", or with ",
            option("varying"),
            " if it changes over time.",
        )
    cells = cells.set_axis(pd.Index(paths.subjects, name="subject")[owners])
    if who := cells.index[cells.isna().to_numpy()].unique().tolist():
        raise ValueError(
            f"The covariate {name!r} is missing for {counted(len(who), 'subject')} "
            f"({listing(who)}), and no model can be adjusted for it there. Fill it in, give them a "
            "category such as 'unknown', or remove those subjects."
        )
    return cells


def covariates_of(model: Model, paths: Paths) -> Float[Array, "N terms"]:
    """Standardised."""
    terms = model.observation.terms
    if paths.varying is not None and paths.varying.columns.name == _STANDARDISED:
        return paths.varying.to_numpy(float, copy=True)
    cells = {name: cells_of(paths, name) for name in model.observation.covariates}
    found = np.empty((paths.lengths.sum(), len(terms)))
    for j, term in enumerate(terms):
        found[:, j] = term.standardised(cells[term.covariate])
        if term.action == SHIFTS and (who := changing(found[:, j], paths)):
            raise ValueError(
                f"The covariate {term.covariate!r} changes over time for {listing(who)}, but a "
                f"subject has one {term.target!r}. Let it shift 'value' or 'slope', or reduce it "
                "to one number for each subject."
            )
    return found


def changing(z: Float[Array, " N"], paths: Paths) -> list[Any]:
    """The subjects for whom it does."""
    low, high = (way.reduceat(z, beginnings(paths)) for way in (np.minimum, np.maximum))
    return [paths.subjects[i] for i in np.flatnonzero(low < high)]


def _columns(
    model: Model, times: Array, lengths: Int[Array, " n"], firsts: Array, z: Array, before: Array
) -> Float[Array, "N m terms"]:
    """What a coefficient of 1 adds. `before` is z during the step that leads to each point."""
    origin, begins = model.observation.origin, begins_of(lengths)
    elapsed = times - (firsts.repeat(lengths) if origin is None else origin)
    gaps = np.diff(elapsed, prepend=0.0)
    gaps[begins] = elapsed[begins]
    totals = np.cumsum(areas := before * gaps[:, None], 0)
    totals -= (totals - areas)[begins].repeat(lengths, 0)
    added = {ADDS: z, TILTS: z * elapsed[:, None], ACCUMULATES: totals}
    columns = np.zeros((len(times), len(model.equation.starts), z.shape[1]))
    for j, term in enumerate(model.observation.terms):
        if term.moves_state:
            columns[:, term.coordinate, j] = added[term.action][:, j]
    return columns


def columns_of(model: Model, paths: Paths, z: Array) -> Float[Array, "N m terms"]:
    """Each value of a covariate holds until the next, and the first from the origin."""
    before, times = np.roll(z, 1, 0), np.concatenate(paths.times)
    before[beginnings(paths)] = z[beginnings(paths)]
    return _columns(model, times, paths.lengths, first_times_of(paths), z, before)


def offsets_of(model: Model, paths: Paths) -> Float[Array, "N m"]:
    """On the scale of `Equation.inward`."""
    if not model.has_offsets:
        return np.zeros((paths.lengths.sum(), len(model.equation.starts)))
    return columns_of(model, paths, covariates_of(model, paths)) @ model.estimates.coefficients


def first_offsets_of(model: Model, paths: Paths) -> Array:
    """Shaped like the first values."""
    offsets = offsets_of(model, paths)[beginnings(paths)]
    return offsets if paths.coordinates else offsets[:, 0]


def with_offsets(model: Model, states: Array, offsets: Array) -> Array:
    return states * np.exp(offsets) if model.equation.logarithmic else states + offsets


def without_offsets(model: Model, paths: Paths) -> Paths:
    """Continuous values, as they would be at the covariates' means."""
    if not model.has_offsets:
        return paths
    values = with_offsets(model, end_to_end(paths), -offsets_of(model, paths))
    return replace(paths, values=by_subject(paths, values))


def _shifts(model: Model, z: Float[Array, "n terms"]) -> Shifts:
    shifts: Shifts = {}
    for term, column, coefficient in zip(
        model.observation.terms, z.T, model.estimates.coefficients, strict=True
    ):
        if term.action == SHIFTS:
            shifts[term.target] = shifts.get(term.target, 0.0) + coefficient * column
    return shifts


def shifts_of(model: Model, paths: Paths, given: Given | None = None) -> Shifts:
    """`given` covariates take the place of the subjects' own."""
    if not model.observation.terms:
        return {}
    z = covariates_of(model, paths)[beginnings(paths)]
    for j, values in (given or {}).items():
        z[:, j] = values[0]
    return _shifts(model, z)


def standardised_frame(model: Model, given: Given, points: int) -> pd.DataFrame:
    """As `Paths.varying`, for a subject at the means of all that is not given."""
    z = [given[j][0] if j in given else 0.0 for j in range(len(model.observation.terms))]
    return pd.DataFrame(np.tile(z, (points, 1))).rename_axis(columns=_STANDARDISED)


def given_shifts(model: Model, given: Given) -> Shifts:
    """For one such subject."""
    return _shifts(model, standardised_frame(model, given, 1).to_numpy())


def with_shifts(model: Model, own: Individuals, shifts: Shifts) -> Individuals:
    """The subjects lie along the first axis."""
    if not shifts:
        return own
    shape = (-1,) + (1,) * (own.sigma.ndim - 1)

    def of(*names: str) -> Array:
        each = (np.reshape(shifts.get(name, 0.0), shape) for name in names)
        return np.stack(np.broadcast_arrays(*each), -1)

    start = of(*model.equation.starts)
    start = start if model.equation.coordinates else start[..., 0]
    return Individuals(
        own.effects + of(*model.equation.effects),
        own.sigma * np.exp(of("log_sigma")[..., 0]),
        own.gamma,
        None if own.start is None else own.start + start,
        own.noise * np.exp(of("log_noise")[..., 0]),
    )


def given_covariates(model: Model, covariates: Mapping[str, Any] | None, count: int) -> Given:
    """From a user: for each covariate one value, or one for each of `count` times."""
    if not isinstance(covariates, Mapping | None):
        raise TypeError(
            f"`covariates` must map names to values, as in {{'sex': 'F'}}, but is {covariates!r}."
        )
    terms, given = model.observation.terms, Given()
    known = model.observation.covariates
    for name, value in (covariates or {}).items():
        if name not in known:
            remedy = f"Choose from {listing(known, 30)}." if known else "Fit it with `adjust`."
            raise ValueError(f"This model is not adjusted for {name!r}. {remedy}")
        cells = pd.Series(
            list(value) if pd.api.types.is_list_like(value) else [value], dtype=object
        )
        for j in (j for j, term in enumerate(terms) if term.covariate == name):
            most = 1 if terms[j].action == SHIFTS else count
            if len(cells) not in (1, most):
                each = f", or one for each of the {most} times" * (most > 1)
                raise ValueError(
                    f"`covariates` has {len(cells)} for {name!r}. Give one value{each}."
                )
            given[j] = terms[j].standardised(cells)
    return given


def _along(
    model: Model, grids: list[Array], seen: Paths | None, given: Given, asked: list[Array]
) -> Iterator[tuple[Array, Array, Array]]:
    """For each subject: its past times and its grid; z at them; and z during the steps to them."""
    if seen is None:
        pasts = [(grid[:1], np.zeros((1, len(model.observation.terms)))) for grid in grids]
    else:
        each = np.split(covariates_of(model, seen), beginnings(seen)[1:])
        pasts = list(zip(seen.times, each, strict=True))
    for grid, coarse, (known, past) in zip(grids, asked, pasts, strict=True):
        times = np.r_[known[known < grid[0]], grid]
        z = past[np.maximum(np.searchsorted(known, times, "right") - 1, 0)]
        before, ahead = np.vstack([z[:1], z[:-1]]), slice(len(times) - len(grid) + 1, None)
        for j, values in given.items():
            latest = np.searchsorted(coarse[1:], grid[1:], "right") - 1
            values = np.take(values, latest, mode="clip")
            if seen is None:
                z[0, j] = before[0, j] = values[0]
            z[ahead, j], before[ahead, j] = values, np.r_[values[0], values[:-1]]
        yield times, z, before


def offsets_along(
    model: Model,
    grids: list[Array],
    firsts: Array,
    seen: Paths | None,
    given: Given,
    asked: list[Array] | None = None,
) -> list[Array] | None:
    """Along each subject's grid, with any coordinates last. `firsts` are when each was first seen.

    The `given` covariates hold from a grid's first time on, and change at its later times, or at
    those of the coarser grids that were `asked`. Any other keeps the last value that was `seen`, or
    else its mean.
    """
    if not model.has_offsets:
        return None
    found, each = [], _along(model, grids, seen, given, asked or grids)
    for grid, first, (times, z, before) in zip(grids, firsts, each, strict=True):
        columns = _columns(model, times, np.array([len(times)]), np.array([first]), z, before)
        offsets = columns[-len(grid) :] @ model.estimates.coefficients
        found.append(offsets if model.equation.coordinates else offsets[:, 0])
    return found


def hazard_coefficients(model: Model) -> Float[Array, " terms"]:
    """With 0 for the terms that act on anything else."""
    is_own = np.arange(len(model.observation.terms)) < model.observation.hazard_terms
    return np.where(is_own, model.estimates.coefficients, 0.0)


def log_factors_along(
    model: Model, grids: list[Array], seen: Paths | None, given: Given, asked: list[Array]
) -> list[Array]:
    """On the hazard, during the step that leads to each time. The rest is as for the offsets."""
    if not (coefficients := hazard_coefficients(model)).any():
        return [np.zeros(len(grid)) for grid in grids]
    each = zip(grids, _along(model, grids, seen, given, asked), strict=True)
    return [before[-len(grid) :] @ coefficients for grid, (*_, before) in each]


class Regressors(NamedTuple):
    """What a likelihood needs: the terms at their coefficients, and the slopes of open ones."""

    offsets: Float[Array, "N m"]
    columns: Float[Array, "N m columns"]
    shifts: list[Shifts]  # At the coefficients; and then for each open one that shifts an effect.

    @classmethod
    def of(cls, model: Model, paths: Paths) -> "Regressors":
        terms, estimates = model.observation.terms, model.estimates
        offsets = np.zeros((paths.lengths.sum(), len(model.equation.starts)))
        columns, shifts = np.zeros((*offsets.shape, 0)), [Shifts()]
        if terms:
            z = covariates_of(model, paths)
            every, firsts = columns_of(model, paths, z), z[beginnings(paths)]
            offsets, shifts = every @ estimates.coefficients, [_shifts(model, firsts)]
        if terms and estimates.regressing:
            shifts += [{t.target: firsts[:, j]} for j, t in enumerate(terms) if t.action == SHIFTS]
            columns = every[..., [term.moves_state for term in terms]]
        if estimates.regressing and COURSES in estimates.from_paths:
            columns = np.concatenate([columns, spare_columns(model, paths)], -1)
        return cls(offsets, columns, shifts)

    def with_gaps(self, places: Int[Array, " some"]) -> "Regressors":
        """For missing values that were put in before these points."""
        offsets, columns = (np.insert(a, places, 0.0, 0) for a in self[:2])
        return Regressors(offsets, columns, self.shifts)

    def coordinate(self, c: int) -> "Regressors":
        """Without the shifts."""
        return Regressors(self.offsets[:, c, None], self.columns[:, c, None], [{}])


def regressed(model: Model, changes: Array) -> Model:
    """With `changes` in the order of `Regressors`: of the coefficients, then of a curve's mean."""
    count, courses = len(model.observation.terms), model.equation.courses
    coefficients = np.add(model.estimates.coefficients, changes[:count])
    if courses and len(changes) > count:
        means = spare_courses(model) @ changes[count:]
        model = with_moved_courses(
            model, means[..., None] * np.eye(len(model.equation.effects) + 1)[0]
        )
    return model.estimated(coefficients=tuple(coefficients.tolist()), regressing=False)
