"""A model's terms as numbers: what the covariates add to each value, and to each effect.

All are centred, so a subject at their means has neither.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from ..base.notes import option, refusal
from ..base.runs import begins_of
from ..base.wording import counted, listing
from ..data.paths import Paths, beginnings, by_subject, end_to_end, first_times_of, owners_of
from ..data.reading.sizes import EXPOSURE, RULES, are_no_sizes
from ..data.subsets import with_points
from ..mixture.linalg import Array
from .model import Model
from .parameters import Name, Values
from .processes.curve import MEAN_SPLINES, SHAPE_SPLINES
from .terms import ACCUMULATES, ADDS, SHIFTS, TILTS, Term

# Standardised covariates, by the place of their term; and inputs, exposures and trials, by name.
Given = dict[int | str, Float[Array, " times"]]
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
    terms = model.terms
    if paths.varying is not None and paths.varying.columns.name == _STANDARDISED:
        return paths.varying.to_numpy(float, copy=True)
    cells = {name: cells_of(paths, name) for name in model.covariates}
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


def _term_columns(
    model: Model, times: Array, lengths: Int[Array, " n"], firsts: Array, z: Array, before: Array
) -> Float[Array, "N m terms"]:
    """What a coefficient of 1 adds. `before` is z during the step that leads to each point."""
    origin, begins = model.origin, begins_of(lengths)
    elapsed = times - (firsts.repeat(lengths) if origin is None else origin)
    gaps = np.diff(elapsed, prepend=0.0)
    gaps[begins] = elapsed[begins]
    totals = np.cumsum(areas := before * gaps[:, None], 0)
    totals -= (totals - areas)[begins].repeat(lengths, 0)
    added = {ADDS: z, TILTS: z * elapsed[:, None], ACCUMULATES: totals}
    columns = np.zeros((len(times), model.process.markers, z.shape[1]))
    for j, term in enumerate(model.terms):
        if term.moves_state:
            columns[:, term.coordinate, j] = added[term.action][:, j]
    return columns


def carried_columns(
    model: Model, times: Array, lengths: Int[Array, " n"], firsts: Array, z: Array
) -> Float[Array, "N m terms"]:
    """Each value of a covariate holds until the next, and the first from the origin."""
    before, begins = np.roll(z, 1, 0), begins_of(lengths)
    before[begins] = z[begins]
    return _term_columns(model, times, lengths, firsts, z, before)


def columns_of(model: Model, paths: Paths, z: Array) -> Float[Array, "N m terms"]:
    return carried_columns(
        model, np.concatenate(paths.times), paths.lengths, first_times_of(paths), z
    )


def _coefficients(model: Model, p: Values, n: int) -> Float[Array, "n terms size"]:
    """Of each subject in each draw of `p`. If none differs, the size is 1."""
    own = {term.name: p[term.name] for term in model.random_terms}
    each = (own.get(term.name, model.parameters[term.name].value) for term in model.terms)
    return np.stack(np.broadcast_arrays(np.zeros((n, 1)), *each), 1)[:, 1:]


def borrowed_offsets(
    model: Model, firsts: Paths, lenders: Int[Array, "n size"], p: Values
) -> Float[Array, "n size m"]:
    """At the `lenders` among single points, under the coefficients of those who borrow them."""
    columns = columns_of(model, firsts, covariates_of(model, firsts))[lenders]
    return (columns * _coefficients(model, p, len(lenders)).mT[:, :, None]).sum(-1)


def own_offsets_of(model: Model, paths: Paths, p: Values) -> Float[Array, "N size m"]:
    """As `offsets_of`, with each subject's own coefficients. `p` broadcasts to (n, size)."""
    if not model.random_terms:
        return offsets_of(model, paths)[:, None]
    columns = columns_of(model, paths, covariates_of(model, paths))
    return (columns @ _coefficients(model, p, len(paths)).repeat(paths.lengths, 0)).mT


def offsets_of(model: Model, paths: Paths) -> Float[Array, "N m"]:
    """On the scale of `Process.inward`, with the typical value of any coefficient that differs."""
    if not model.has_offsets:
        return np.zeros((paths.lengths.sum(), model.process.markers))
    return columns_of(model, paths, covariates_of(model, paths)) @ model.coefficients


def first_offsets_of(model: Model, paths: Paths, p: Values) -> Float[Array, "n size m"]:
    return own_offsets_of(model, with_points(paths, [slice(1)] * len(paths)), p)


def additive_names(model: Model) -> list[Name]:
    """The shared parameters that only add known columns to the state."""
    return [*(t.name for t in model.shared_terms if t.moves_state), MEAN_SPLINES, SHAPE_SPLINES]


def with_offsets(model: Model, states: Array, offsets: Array) -> Array:
    return states * np.exp(offsets) if model.process.logarithmic else states + offsets


def without_offsets(model: Model, paths: Paths, p: Values | None = None) -> Paths:
    """Values with noise, as they would be at the covariates' means.

    `p` has one draw of each subject's own coefficients. Without it, typical ones stand in.
    """
    if not model.has_offsets:
        return paths
    values = end_to_end(paths)
    offsets = offsets_of(model, paths) if p is None else own_offsets_of(model, paths, p)[:, 0]
    for c, scale in enumerate(model.scales):
        if scale.takes_logarithms:
            values[:, c] *= np.exp(-offsets[:, c])
        elif scale.family.has_noise:
            values[:, c] -= offsets[:, c]
    return replace(paths, values=by_subject(paths, values))


def _of_terms(given: Given) -> list[tuple[int, Array]]:
    return [(j, values) for j, values in given.items() if isinstance(j, int)]


def input_numbers(name: str, cells: pd.Series) -> Float[Array, " N"]:
    return Term("", "", name).standardised(cells)


def first_covariates(
    model: Model, paths: Paths | None, given: Given | None = None
) -> Float[Array, "n terms"]:
    """`given` ones take the place of the subjects' own. With no paths, others are 0."""
    z = np.zeros((1, len(model.terms)))
    if paths is not None and model.terms:
        z = covariates_of(model, paths)[beginnings(paths)]
    for j, values in _of_terms(given or {}):
        z[:, j] = values[0]
    return z


def standardised_frame(model: Model, given: Given, points: int) -> pd.DataFrame:
    """As `Paths.varying`, for a subject at the means of all that is not given."""
    z = first_covariates(model, None, given).repeat(points, 0)
    return pd.DataFrame(z).rename_axis(columns=_STANDARDISED)


def individual_values(
    model: Model, theta: Float[Array, "n size d"], index: Array, z: Float[Array, "n terms"]
) -> dict[Name, Any]:
    """`Model.values_at`, with the effects shifted by the covariates z."""
    p = model.values_at(theta, index)
    for term, column in zip(model.terms, z.T, strict=True):
        if term.action == SHIFTS:
            target = model.parameters.named(term.target)
            p[target] = p[target] + p[term.name] * column[:, None]
    return p


def given_covariates(model: Model, covariates: Mapping[str, Any] | None, count: int) -> Given:
    """From a user: for each covariate one value, or one for each of `count` times."""
    if not isinstance(covariates, Mapping | None):
        raise TypeError(
            f"`covariates` must map names to values, as in {{'sex': 'F'}}, but is {covariates!r}."
        )
    terms, given = model.terms, Given()
    sizes = dict.fromkeys(family.sized_by for family in model.families if family.sized_by)
    known = [*model.covariates, *model.process.inputs, *sizes]
    for name, value in (covariates or {}).items():
        if name not in known:
            remedy = f"Choose from {listing(known, 30)}." if known else "Fit it with `adjust`."
            remedy += " Or fit it with `adjust`." * (known == [*sizes] != [])
            raise ValueError(f"This model is not adjusted for {name!r}. {remedy}")
        cells = pd.Series(
            list(value) if pd.api.types.is_list_like(value) else [value], dtype=object
        )
        own = [j for j, term in enumerate(terms) if term.covariate == name]
        most = 1 if any(terms[j].action == SHIFTS for j in own) else count
        if len(cells) not in (1, most):
            each = f", or one for each of the {most} times" * (most > 1)
            raise ValueError(f"`covariates` has {len(cells)} for {name!r}. Give one value{each}.")
        given |= {j: terms[j].standardised(cells) for j in own}
        if name in model.process.inputs or name in sizes:
            given[name] = input_numbers(name, cells)
        if name in sizes and are_no_sizes(name, given[name]).any():
            raise ValueError(f"`covariates` gives {name!r} the value {value!r}. {RULES[name]}")
    return given


def _along(
    model: Model, grids: list[Array], seen: Paths | None, given: Given, asked: list[Array]
) -> Iterator[tuple[Array, Array, Array]]:
    """For each subject: its past times and its grid; z at them; and z during the steps to them."""
    if seen is None:
        pasts = [(grid[:1], np.zeros((1, len(model.terms)))) for grid in grids]
    else:
        each = np.split(covariates_of(model, seen), beginnings(seen)[1:])
        pasts = list(zip(seen.times, each, strict=True))
    for grid, coarse, (known, past) in zip(grids, asked, pasts, strict=True):
        times = np.r_[known[known < grid[0]], grid]
        z = past[np.maximum(np.searchsorted(known, times, "right") - 1, 0)]
        before, ahead = np.vstack([z[:1], z[:-1]]), slice(len(times) - len(grid) + 1, None)
        for j, values in _of_terms(given):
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
    p: Values,
    asked: list[Array] | None = None,
) -> Float[Array, "R size m"]:
    """Along the grids, end to end. `firsts` are when each was first seen.

    The `given` covariates hold from a grid's first time on, and change at its later times, or at
    those of the coarser grids that were `asked`. Any other keeps the last value that was `seen`, or
    else its mean.
    """
    if not model.has_offsets:
        return np.zeros((sum(map(len, grids)), 1, model.process.markers))
    found, each = [], _along(model, grids, seen, given, asked or grids)
    coefficients = _coefficients(model, p, len(grids))
    for grid, first, own, (times, z, before) in zip(grids, firsts, coefficients, each, strict=True):
        columns = _term_columns(model, times, np.array([len(times)]), np.array([first]), z, before)
        found.append((columns[-len(grid) :] @ own).mT)
    return np.concatenate(found)


def log_factors_along(
    model: Model, grids: list[Array], seen: Paths | None, given: Given, asked: list[Array]
) -> list[Float[Array, "times causes"]]:
    """On each hazard, during the step that leads to each time. The rest is as for the offsets."""
    coefficients = model.coefficients[:, None] * np.transpose(
        [event.own_terms(model.terms) for event in model.events]
    )
    if not coefficients.any():
        return [np.zeros((len(grid), len(model.events))) for grid in grids]
    each = zip(grids, _along(model, grids, seen, given, asked), strict=True)
    return [before[-len(grid) :] @ coefficients for grid, (*_, before) in each]


def sizes_along(
    model: Model, grids: list[Array], seen: Paths | None, given: Given, asked: list[Array]
) -> Float[Array, "R m"]:
    """As they were `seen`. Beyond that they are as `given`, or else one unit of exposure and the
    last number of trials."""

    def of_subject(word: str, i: int) -> Array:
        grid, recorded = grids[i], getattr(seen, word, None)
        usual = (
            [1.0]
            if recorded is None or word == EXPOSURE
            else np.r_[1, recorded[i][recorded[i] > 0]][-1:]
        )
        found = np.take(given.get(word, usual), np.searchsorted(asked[i][1:], grid), mode="clip")
        if seen is None or recorded is None:
            return found
        own = recorded[i].take(np.searchsorted(seen.times[i], grid), mode="clip")
        return np.where((grid <= seen.times[i][-1]) & ~np.isnan(own), own, found)

    found = np.ones((sum(map(len, grids)), model.process.markers))
    for c, word in enumerate(family.sized_by for family in model.families):
        if word in given or getattr(seen, word, None) is not None:
            found[:, c] = np.concatenate([of_subject(word, i) for i in range(len(grids))])
    return found
