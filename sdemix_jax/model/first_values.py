"""What the paths' first values say of the state in which each began."""

import numpy as np
from jaxtyping import Float, Int
from scipy import special

from ..data.coordinates import stacked
from ..data.paths import Paths, begins_censored, end_to_end, first_times_of, first_values_of
from ..data.subsets import take, with_points
from ..mixture import linalg
from ..mixture.linalg import Array
from .families.family import Family
from .families.tilted_moments import Cavity
from .measurement import rough_states
from .model import Model
from .parameters import Values, noise_in
from .processes.process import Process
from .regressors import borrowed_offsets, with_offsets
from .starts import FirstValues

_UNBOUNDED = 1e200  # The variance of first values that were never seen.
_FEWEST = 10  # First values from which their variance can be trusted.


def _behind_means(family: Family, firsts: Array) -> list[float]:
    """A wide normal under which the first values have the mean that they have."""
    grid, quantiles = np.linspace(-15, 15, 301), special.ndtri((np.arange(50) + 0.5) / 50)
    variance = 1 + family.initial_eta(firsts).var()
    means = family.mean(grid[:, None] + variance**0.5 * quantiles).mean(1)
    shrunk = (firsts.sum() + family.mean(np.zeros(1))[0]) / (len(firsts) + 1)  # All may be 0.
    return [np.interp(shrunk, means, grid), variance]


def first_moments_of(model: Model, paths: Paths) -> Float[Array, "m 2"]:
    """`Model.first_moments`, from each coordinate's first known values."""
    if model.first_moments is not None:
        return model.first_moments
    values, paths = paths, rough_states(model, paths)
    (series, _, columns), inward = stacked(paths), model.process.inward
    firsts, rows = inward(first_values_of(series)), []
    for c, whole in enumerate(np.nanvar(inward(end_to_end(paths)), 0)):
        own, family = firsts[columns == c], model.measured[c].at(model.parameters.values()).family
        # Equal values do not show equal states if they are censored or rounded.
        is_blurred = family.is_rounded or (begins_censored(paths) and not np.ptp(own))
        if not (family.has_noise or model.start.is_modelled):
            rows.append(_behind_means(family, first_values_of(stacked(values).paths)[columns == c]))
        elif model.stationary or is_blurred:
            rows.append([own.mean(), whole])
        elif model.random_start or len(own) >= _FEWEST:
            rows.append([own.mean(), own.var()])
        else:
            rows.append([own.mean(), -whole - 1e-300])
    return np.array(rows)


def _given_linked(
    rng: np.random.Generator, model: Model, c: int, firsts: Array, offsets: Array
) -> Array:
    """Marker c's η behind its first values."""
    assert model.first_moments is not None
    measured, (mean, variance) = model.measured[c], model.first_moments[c]
    seen = measured.interval(firsts.ravel(), np.zeros(firsts.size), logarithmic=False)
    variance, moved = abs(variance), mean + offsets.ravel()
    noise = measured.family.error_size(np.full(len(moved), model.value(measured.noise) ** 2))
    _, slope, curvature = measured.family.marginal(seen, Cavity(moved, variance + 0 * moved), noise)
    sd = np.sqrt(np.maximum(variance - variance**2 * curvature, 0))
    return rng.normal(mean + variance * slope, sd).reshape(firsts.shape)


def _by_the_law(
    rng: np.random.Generator, model: Model, p: Values, firsts: Float[Array, "*batch m"]
) -> Float[Array, "*batch k"]:
    """The one that the filter begins with."""
    process, moments = model.process, model.first_moments
    moments = np.tile([0.0, _UNBOUNDED], (process.markers, 1)) if moments is None else moments
    noises = [noise_in(p, name) ** 2 for name in process.noises]
    found = rng.standard_normal((*firsts.shape[:-1], process.size))
    states = np.split(found, len(process.blocks), -1)  # Views.
    for (block, markers), state in zip(process.blocks_with_markers(), states, strict=True):
        own = slice(markers.start, markers.stop)
        first = FirstValues(np.moveaxis(firsts[..., own], -1, 0), noises[own], moments[own])
        law = model.start.whole(block, p, first)
        root = linalg.cholesky(linalg.matrix(law.covariance), 1e-14)
        state[:] = linalg.stack(law.means) + linalg.matvec(root, state)
    if model.stationary:  # A draw with no equilibrium borrows the start of another.
        settles = np.broadcast_to(process.settles(p), found.shape[:-1])
        found[~settles] = rng.choice(found[settles], (~settles).sum())
    course = process.course(p, np.zeros(1))
    found[..., process.marker_places] += course - model.start.held_by_first_value(course)
    return process.outward(found)


def with_hidden(
    rng: np.random.Generator, process: Process, p: Values, markers: Float[Array, "*batch m"]
) -> Float[Array, "*batch k"]:
    """The whole first state."""
    columns, seen = [], iter(np.moveaxis(markers, -1, 0))
    for block in process.blocks:
        columns += [next(seen) for _ in range(block.markers)]
        for mean, variance in zip(*block.hidden_start(p), strict=True):
            columns.append(block.outward(rng.normal(mean, np.sqrt(variance), markers.shape[:-1])))
    return np.stack(columns, -1)


def draw_starts(
    rng: np.random.Generator,
    model: Model,
    p: Values,
    firsts: Float[Array, "n size m"],
    offsets: Array = 0.0,
) -> Float[Array, "n size k"]:
    """From the model of the start if there is one, and otherwise given these first values.

    `offsets` are what covariates added to those.
    """
    process = model.process
    if model.start.is_modelled:
        return _by_the_law(rng, model, p, firsts)
    is_linked, offsets = [each.has_link for each in model.families], offsets + 0 * np.isnan(firsts)
    markers = with_offsets(model, np.where(is_linked, 1.0, firsts), -offsets)
    if not all(is_linked) and (model.is_noisy or np.isnan(firsts).any()):
        states = _by_the_law(rng, model, p, process.inward(markers))
        states = np.abs(states) if process.positive else states
    else:
        states = with_hidden(rng, process, p, markers)
    for c in np.flatnonzero(is_linked).tolist():
        eta = _given_linked(rng, model, c, firsts[..., c], offsets[..., c])
        states[..., process.marker_places[c]] = process.outward(eta)
    return states


def starts_like(
    rng: np.random.Generator,
    model: Model,
    p: Values,
    paths: Paths,
    lenders: Int[Array, "cohorts size"],
    firsts: Float[Array, " cohorts"],
) -> Float[Array, "cohorts size k"]:
    """Of new subjects who are first seen at `firsts`, and who borrow the lenders' first values.

    A value that was seen at another time is moved along the subject's course.
    """
    process, (distinct, which) = model.process, np.unique(lenders, return_inverse=True)
    lent = with_points(take(paths, distinct), [slice(1)] * len(distinct))
    which = which.reshape(lenders.shape)
    values, seen = end_to_end(lent)[which], first_times_of(lent)[which]
    starts = draw_starts(rng, model, p, values, borrowed_offsets(model, lent, which, p))
    now, then = (process.course(p, t - model.clock_zeros(t)) for t in (firsts[:, None], seen))
    moves = np.zeros(starts.shape)
    moves[..., process.marker_places] = model.start.held_by_first_value(now - then)
    return with_offsets(model, starts, moves)


def begin_alike(model: Model, paths: Paths) -> bool:
    """Whether some marker has the same first value for all subjects, and so the same state."""
    if begins_censored(paths):
        return False
    show_states = [f.has_noise and not f.inflates_zeros for f in model.families]
    columns = first_values_of(paths).reshape(len(paths), -1).T[show_states]
    known = (column[~np.isnan(column)] for column in columns)
    return any(len(firsts) > 1 and not np.ptp(firsts) for firsts in known)
