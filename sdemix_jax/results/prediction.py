"""Future and replicated paths, with uncertain parameters, effects and noise."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from ..base import arguments
from ..base.clock import Source
from ..base.wording import listing
from ..data.paths import (
    Paths,
    end_to_end,
    first_times_of,
    last_values_of,
)
from ..data.reading.sizes import SIZES
from ..data.regimens import Regimens
from ..data.subsets import take, with_points
from ..estimate.statistics import Statistics, model_and_paths
from ..marginal.factors import Reduced, summarise
from ..marginal.model_likelihood import likelihood_of
from ..mixture import linalg
from ..mixture.draws import Draws
from ..mixture.gaussian_factors import Factors, Summary
from ..mixture.linalg import Array
from ..mixture.mixture import Parts, draw_effects
from ..model.dosing import origins_of, schedule_of
from ..model.first_values import draw_starts
from ..model.measurement import rough_states, seen_states
from ..model.model import Model
from ..model.records import recent_points
from ..model.regressors import (
    Given,
    first_covariates,
    first_offsets_of,
    individual_values,
    standardised_frame,
)
from ..model.simulation.drawing import Drawn, FollowUp, draw_paths, unweighed_follow_up
from ..model.simulation.survivors import systematic_sample
from ..model.specification import method_for
from .subjects import conditionals
from .variants import Variant, interleaved, share_of

_LENDERS = 2000  # Of their own σ, to a new subject.


def from_population(rng: np.random.Generator, draws: Draws, size: int) -> Array:
    weights, means, covariances = draws.take(rng.integers(len(draws.weights), size=size))
    return draw_effects(rng, weights, means, linalg.cholesky(covariances, 1e-14))[0]


def own_effects(rng: np.random.Generator, draws: Draws, summary: Summary, size: int) -> Array:
    """(n, size, d), each from a draw of the parameters and then of the subject's posterior."""
    draws = draws.thinned(min(size, 500))
    if isinstance(summary, Factors):  # Each draw offers only a few of a subject's factors.
        draws = draws.take(np.arange(min(size, 500)) % len(draws.weights))
    repeats = np.arange(size) % len(draws.weights)
    parts = (conditionals(draws, chunk) for chunk in draws.chunks(summary))
    return np.concatenate([draw_effects(rng, *(a[:, repeats] for a in part))[0] for part in parts])


def _without_empty_follow_up(model: Model, paths: Paths) -> Model:
    """For paths whose follow-up ends with their points. Single ones have none."""
    return model if paths.lengths.max() > 1 else model.without_event()


def _last_states(rng: np.random.Generator, model: Model, paths: Paths, theta: Array) -> Array:
    """Where each process truly is at its last time, by the filter."""
    model = _without_empty_follow_up(model.given_effects(), paths)
    process, paths = model.process, recent_points(model, paths)
    model, paths = replace(model, method=process.method_for_any_steps), replace(paths, events=None)
    likelihood = likelihood_of(model, paths)
    with np.errstate(all="ignore"):
        each = [
            mean
            + linalg.matvec(linalg.cholesky(covariance, 1e-12), rng.standard_normal(mean.shape))
            for mean, covariance in likelihood.last_states(likelihood.parameters_at(theta))
        ]
        states = process.outward(np.concatenate(each, -1))
    # At an extreme draw the filter may diverge. The last values stand in for it there.
    lasts = np.full((len(paths), 1, process.size), process.outward(0.0))
    lasts[:, 0, process.marker_places] = last_values_of(
        rough_states(model.unadjusted(), paths)
    ).reshape(len(paths), -1)
    states = np.where(np.isfinite(states), states, lasts)
    return np.abs(states) if process.positive else states


def standing_for(model: Model, paths: Paths, index: Array) -> Model:
    """For paths that stand for its subjects at `index`."""
    own = {name: each[index] for name, each in model.by_subject.items()}
    return replace(model.at(own), subjects=paths.subjects)


def present(
    rng: np.random.Generator, model: Model, paths: Paths, theta: Array, index: Int[Array, " n"]
) -> Float[Array, "n size k"]:
    """Where each subject is now, from draws (n, size, d) of its effects.

    The subjects' own diffusion parameters are those at `index`.
    """
    if (lasts := seen_states(model, paths)) is not None:
        return lasts[:, None].repeat(theta.shape[1], 1)
    return _last_states(rng, standing_for(model, paths, index), paths, theta)


def _factors_of(
    model: Model, paths: Paths, index: Array, mixtures: Sequence[Parts] = ()
) -> Reduced:
    """Of paths that stand for the subjects at `index`, with no follow-up beyond their points."""
    alone = standing_for(_without_empty_follow_up(model, paths), paths, index)
    alone = replace(alone, method=method_for(alone, alone.method))
    return summarise(alone, likelihood_of(alone, replace(paths, events=None)), mixtures)


def _new_start(model: Model, x0: Any) -> Array:
    process, bounds = model.process, [scale.lower_bound for scale in model.scales]
    if not process.coordinates:
        return arguments.number("x0", x0, above=bounds[0])
    if np.shape(x0) != (len(process.coordinates),):
        raise ValueError(
            f"`x0` must have one number for each of {listing(process.coordinates, 20)}."
        )
    return np.array(
        [
            arguments.number("x0", value, above=least)
            for value, least in zip(x0, bounds, strict=True)
        ]
    )


def by_row(values: Array) -> Array:
    """(times, size, m) values, with a row for each time and marker."""
    return np.moveaxis(values, 1, -1).reshape(-1, values.shape[1])


def band_of(model: Model, drawn: Drawn, probabilities: Array) -> Float[Array, "rows 3"]:
    """An estimate and its band, in rows as of `by_row`."""
    bands = []
    for c, scale in enumerate(model.scales):
        means = scale.expected(drawn.states[..., c]) * drawn.sizes[..., c]
        bands.append(
            scale.family.band(drawn.values[..., c], means, scale.value_range, probabilities)
        )
    return model.process.as_shown(np.stack(bands, 1).reshape(-1, 3))


def with_coordinates(index: pd.MultiIndex, coordinates: tuple[str, ...]) -> pd.MultiIndex:
    """The index of `by_row`."""
    if not coordinates:
        return index
    rows = index.repeat(len(coordinates)).to_frame(index=False)
    return pd.MultiIndex.from_frame(rows.assign(coordinate=np.tile(coordinates, len(index))))


def pooled(parts: list[Drawn], size: int) -> Drawn:
    """The variants' draws as one sample."""
    fields = (list(each) for each in zip(*parts, strict=True) if each[0] is not None)
    return Drawn(*(interleaved(each, size) for each in fields))


def _given_first_points(
    rng: np.random.Generator, draws: Draws, model: Model, firsts: Paths, index: Array, size: int
) -> tuple[Float[Array, "n size d"], Float[Array, "n size k"], Float[Array, " n"]]:
    """Effects and starts, given only these first points; and the points' log densities."""
    if model.start.is_modelled:  # Then a first value says who the subject may be.
        core = _factors_of(model, firsts, index)
        theta = own_effects(rng, draws, core.summary, size)
        log_densities = draws.thinned(50).log_likelihoods(core.summary).mean(0) + core.log_constants
        return theta, present(rng, model, firsts, theta, index), log_densities
    theta = from_population(rng, draws, len(index) * size).reshape(len(index), size, -1)
    p = individual_values(model, theta, index[:, None], first_covariates(model, firsts))
    values, added = end_to_end(firsts)[:, None], first_offsets_of(model, firsts, p)
    return theta, draw_starts(rng, model, p, values.repeat(size, 1), added), np.zeros(len(index))


def new_subject(
    rng: np.random.Generator,
    draws: Draws,
    model: Model,
    grid: Array,
    x0: Any,
    given: Given,
    size: int,
) -> Drawn:
    """Per-subject diffusion parameters are borrowed from observed subjects at random."""
    x0 = _new_start(model, x0)
    lenders = rng.permutation(len(model.subjects))[: min(size, _LENDERS) if model.by_subject else 1]
    firsts, each = _first_point(model, grid[0], x0, given, len(lenders)), -(-size // len(lenders))
    for outcome, value in zip(model.measured, np.atleast_1d(x0), strict=True):
        fault = outcome.family.fault(np.atleast_1d(value), outcome.sizes(firsts)[:1])
        if fault and fault.where.any():
            sizes = (
                f" Give its {word!r} in `covariates`."
                if (word := outcome.family.sized_by) in given
                else ""
            )
            raise ValueError(f"`x0` is a recorded value, and cannot be {x0}: {fault.cause}.{sizes}")
    alone = replace(model, start=model.start.unshrunk())  # It need not begin as the others did.
    theta, starts, log_densities = _given_first_points(rng, draws, alone, firsts, lenders, each)
    # In equilibrium, x0 also says whose σ is likely.
    (chosen,) = systematic_sample(log_densities.repeat(each)[None], size)
    theta, starts = (a.reshape(1, -1, a.shape[-1])[:, chosen] for a in (theta, starts))
    index = lenders[None, chosen // each]
    p = individual_values(model, theta, index, first_covariates(model, None, given))
    return draw_paths(rng, model, [grid], grid[:1], starts, p, None, given)[0]


def new_subject_like(
    rng: np.random.Generator,
    draws: Draws,
    model: Model,
    like: Paths,
    grid: Array,
    x0: Any,
    given: Given,
    size: int,
) -> Drawn:
    """With the doses and inputs of that one subject. A start that is modelled needs no x0."""
    if model.start.is_modelled and np.any(x0):
        raise ValueError(
            "This model draws an unseen subject's start itself, so `x0` must be 0. To forecast "
            "from a measured value, read it with its doses, and pass those Paths."
        )
    theta, origins = from_population(rng, draws, size)[None], origins_of(model, like, grid[:1])
    lenders = rng.integers(max(len(model.subjects), 1), size=(1, size))
    p = individual_values(model, theta, lenders, first_covariates(model, None, given))
    first = np.nan if model.start.is_modelled else _new_start(model, x0)
    alone, grids = replace(model, start=model.start.unshrunk()), [np.r_[origins, grid[1:]]]
    starts = draw_starts(rng, alone, p, np.zeros((1, size, model.process.markers)) + first)
    schedule = schedule_of(model, like, given, grids, origins)
    return draw_paths(rng, model, grids, grid[:1], starts, p, None, given, schedule=schedule)[0]


def _first_point(model: Model, time: float, x0: Array, given: Given, copies: int) -> Paths:
    """Of a subject whose covariates are given, or else at their means."""
    sizes: dict[str, Any] = {word: (given[word][:1],) * copies for word in SIZES if word in given}
    return Paths(
        (np.array([time]),) * copies,
        (np.array([x0]),) * copies,
        tuple(range(copies)),
        core=Source(coordinates=model.process.coordinates),
        varying=standardised_frame(model, given, copies),
        **sizes,
    )


def _chunks(
    model: Model, index: Array, grids: list[Array], size: int
) -> Iterator[tuple[Array, list[Array]]]:
    extra = sum(outcome.extra_steps for outcome in model.outcomes)
    together = max(1, 2**21 // (size * (max(map(len, grids)) + extra)))
    for first in range(0, len(index), together):
        yield index[first : first + together], grids[first : first + together]


def _so_far(
    draws: Draws, stats: Statistics, model: Model, paths: Paths, index: Array
) -> tuple[Summary, FollowUp]:
    """What to draw the effects from, and the part of the follow-up that this leaves out."""
    known = unweighed_follow_up(model, paths)
    if (known.since == known.ends).all() and not known.causes.any():
        return stats.core.summary.take(index), known
    return _factors_of(model, paths, index, draws.mixtures(2)).summary, known


def forecasts(
    rng: np.random.Generator,
    draws: Draws,
    stats: Statistics,
    model: Model,
    variants: list[Variant],
    index: Array,
    grids: list[Array],
    given: Given,
    size: int,
    regimens: Regimens | None = None,
) -> Iterator[Drawn]:
    """From each last point, after which any `given` covariates and `regimens` take the place of its
    own."""
    each, everyone = share_of(size, len(variants)), model_and_paths(stats)[1]
    everyone = replace(everyone, regimens=regimens or everyone.regimens)
    for chunk, times in _chunks(model, index, grids, size):
        paths, parts = take(everyone, chunk), []
        summary, known = _so_far(draws, stats, model, paths, chunk)
        effects = own_effects(rng, draws, summary, each * len(variants))
        firsts, z = first_times_of(paths), first_covariates(model, paths, given)
        for j, (own, moves) in enumerate(variants):
            theta = effects[:, j :: len(variants)] + moves[chunk, None]
            starts = present(rng, own, paths, theta, chunk)
            p = individual_values(own, theta, chunk[:, None], z)
            parts.append(draw_paths(rng, own, times, firsts, starts, p, paths, given, known))
        yield from (pooled(list(own), size) for own in zip(*parts, strict=True))


def reruns(
    rng: np.random.Generator,
    draws: Draws,
    stats: Statistics,
    model: Model,
    index: Array,
    grids: list[Array],
    size: int,
) -> Iterator[Drawn]:
    """From each first point, with new effects."""
    for chunk, times in _chunks(model, index, grids, size):
        paths = take(model_and_paths(stats)[1], chunk)
        firsts = with_points(paths, [slice(1)] * len(paths))
        theta, starts, _ = _given_first_points(rng, draws, model, firsts, chunk, size)
        p = individual_values(model, theta, chunk[:, None], first_covariates(model, paths))
        yield from draw_paths(rng, model, times, first_times_of(paths), starts, p, paths)
