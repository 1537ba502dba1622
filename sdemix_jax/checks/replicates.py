"""The data beside their replicates, from which only a misfit can tell them.

Each subject's θ is drawn from its posterior, and its path is drawn again given that θ. If the model
holds, the data are then exchangeable with the replicates (Johnson 2007), whatever is computed from
them. That stays so when subjects leave because of their effects, and the differences between
subjects cannot drown a misfit within them.

Arrays lead with `K` draws of θ, and end with `sets`: the data, and then the replicates.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse

from ..base.wording import listing
from ..data.coordinates import are_tracks
from ..data.paths import (
    Paths,
    beginnings,
    censored_sides,
    end_to_end,
    first_times_of,
    owners_of,
)
from ..data.subsets import alike_in_length, sample_positions, shortened, take
from ..mixture.linalg import Array
from ..model.dosing import begin_times
from ..model.model import Model
from ..model.simulation.drawing import FollowUp, replicate
from ..model.simulation.survivors import ending_alike
from ..model.starts import START_BLUR
from ..model.time_names import TimeNames, is_aligned
from .time_bins import time_bins

DRAWS, REPLICATES = 3, 32  # Of θ; and for each of those.
_MOST_SUBJECTS, _MOST_POINTS, _LONGEST = 1000, 12_000, 300
_FEWEST = 4  # Subjects in a cell, unless there are no more.
_HUGE = 1e100  # Its square is finite.
_FARTHEST = 8.0  # Of a residual, so that no single point decides a check.


class Effects(NamedTuple):
    theta: Float[Array, "K n d sets"]  # The replicates are drawn from the population.
    groups: Int[Array, "K n"]  # From 0.


class Place(NamedTuple):
    """Where a statistic was taken, or shows most. What is empty is everywhere."""

    group: int = 0  # From 1.
    name: str = ""  # Of a coordinate or an effect.
    when: str = ""  # "at week 4"
    subjects: tuple[Any, ...] = ()

    def __str__(self) -> str:
        parts = [f"in {self.name!r}" * bool(self.name), f"in group {self.group}" * bool(self.group)]
        parts += [f"most clearly for {listing(self.subjects)}" * bool(self.subjects), self.when]
        return " ".join(filter(None, parts))


class PointSets(NamedTuple):
    """Sets of points to average over."""

    weights: list[sparse.csr_array]  # (cells, N) for each draw.
    places: list[Place]

    def mean(self, x: Float[Array, "K N sets"]) -> Float[Array, "cells K sets"]:
        return np.stack([w @ each for w, each in zip(self.weights, x, strict=True)], 1)


@dataclass(frozen=True)
class Replicates:
    """The points lie end to end, one series for each subject and coordinate."""

    model: Model
    paths: Paths
    effects: Effects
    values: Float[Array, "K N sets"]
    times: Float[Array, " N"]
    owners: Int[Array, " N"]
    columns: Int[Array, " N"]

    @cached_property
    def series(self) -> Int[Array, " N"]:
        is_new = (np.diff(self.owners) != 0) | (np.diff(self.columns) != 0)
        return np.r_[0, np.cumsum(is_new)]

    @cached_property
    def _positions(self) -> Int[Array, " N"]:
        return np.arange(len(self.series)) - self.series.searchsorted(self.series)

    def has_past(self, points: int) -> Bool[Array, " N"]:
        """Whether so many come before it in its series."""
        return self._positions >= points

    @cached_property
    def scaled(self) -> Float[Array, "K N sets"]:
        """Where errors are about normal."""
        found = np.empty_like(self.values)
        for c, scale in enumerate(self.model.scales):
            found[:, self.columns == c] = scale.stabilised(self.values[:, self.columns == c])
        return found

    @cached_property
    def is_drawn(self) -> Bool[Array, " N"]:
        """A first value is not, if the model takes it as given or θ holds it."""
        model, is_first = self.model, ~self.has_past(1)
        if not model.start.is_modelled or model.has_family:
            return ~is_first | model.start.is_modelled
        firsts, drawn = self.scaled[0, is_first], ~is_first
        drawn[is_first] = np.ptp(firsts[:, 1:], axis=1) > 40 * START_BLUR * firsts[:, 0].std()
        return drawn

    @cached_property
    def residuals(self) -> Float[Array, "K N sets"]:
        """Standardised residuals of the values."""
        return self._standardised(self.scaled) * self.is_drawn[:, None]

    @cached_property
    def steps(self) -> Float[Array, "K N sets"]:
        """Those of the steps that lead to them."""
        changes = np.diff(self.scaled, axis=1, prepend=0.0) * self.has_past(1)[:, None]
        return self._standardised(changes)

    def _standardised(self, x: Array) -> Array:
        """By the mean and sd of the other replicates, so that a replicate fares as the data do."""
        x = x - x[..., 1:2]  # Equal values then have a variance of exactly 0.
        x -= x[..., 1:].mean(-1, keepdims=True)
        squares, others = x**2, REPLICATES - 1
        total = squares[..., 1:].sum(-1, keepdims=True)
        variances = np.maximum(total - squares * (REPLICATES / others), 0) / (others - 1)
        variances[..., :1] = total / others
        x[..., 1:] *= REPLICATES / others
        if self.model.has_family and total.any():  # By chance, all replicates of a point may tie.
            variances += np.median(total[total > 0]) / REPLICATES**2
        return np.clip(x / np.sqrt(variances + 1e-200), -_FARTHEST, _FARTHEST).astype(np.float32)

    def by_series(self, x: Float[Array, "K N sets"]) -> Float[Array, "K series sets"]:
        """Sums."""
        return np.add.reduceat(x, np.flatnonzero(~self.has_past(1)), axis=1)

    def name_of(self, column: int) -> str:
        """Those of a track are not told apart."""
        return self.names[column] if self.names else ""

    @cached_property
    def names(self) -> tuple[str, ...]:
        return () if are_tracks(self.paths) else self.paths.coordinates

    def place_of(self, point: int) -> Place:
        subject, time = self.paths.subjects[self.owners[point]], self.times[point]
        return Place(
            0, self.name_of(self.columns[point]), f"at {self.paths.core.when(time)}", (subject,)
        )

    def _bins(self, points: Array) -> tuple[Int[Array, " points"], list[str]]:
        """By the time that the model goes by; and their names."""
        zeros = begin_times(self.model, self.paths) * is_aligned(self.model, self.paths)
        clock = self.times - zeros[self.owners]
        names = TimeNames(self.model, self.paths, np.array([clock.min(), clock.max()]))
        bins = time_bins(times := clock[points], len(self.paths))
        middles = (np.quantile(times[bins == b], 0.5, method="lower") for b in np.unique(bins))
        return bins, [names.at(time) for time in middles]

    def cells(
        self, used: Bool[Array, " N"], over_time: bool = False, by_group: bool = False
    ) -> PointSets:
        """Of those points, for each coordinate. A lone group has no cells of its own."""
        points, n = np.flatnonzero(used), len(self.paths)
        groups = self.effects.groups * by_group
        if not len(points) or (by_group and not groups.any()):
            return PointSets([sparse.csr_array((0, len(used)))] * DRAWS, [])
        bins, whens = self._bins(points) if over_time else (0 * points, [""])
        shape, owners = (groups.max() + 1, len(self.names) or 1, len(whens)), self.owners[points]
        size, weights, subjects = np.prod(shape), [], []
        for own in groups:
            rows = np.ravel_multi_index((own[owners], self.columns[points] % shape[1], bins), shape)
            shares = (1 / np.bincount(rows)[rows]).astype(np.float32)
            weights.append(sparse.csr_array((shares, (rows, points)), (size, len(used))))
            subjects.append(np.bincount(np.unique(rows * n + owners) // n, minlength=size))
        kept = np.flatnonzero(np.min(subjects, 0) >= min(_FEWEST, n))
        places = [
            Place((int(g) + 1) * by_group, self.name_of(c), whens[b])
            for g, c, b in zip(*np.unravel_index(kept, shape), strict=True)
        ]
        return PointSets([each[kept] for each in weights], places)


def looked_at(paths: Paths) -> Int[Array, " n"]:
    """The positions of the subjects in a line-up."""
    return sample_positions(np.minimum(paths.lengths, _LONGEST), _MOST_SUBJECTS, _MOST_POINTS)[0]


def _bounds(paths: Paths, side: int) -> Float[Array, "N m"]:
    """Clipped to these, all sets are censored alike on that side.

    A bound holds for everyone if no measured value lies beyond it, and otherwise for its own path.
    """
    values, sides = side * end_to_end(paths), censored_sides(paths)
    bounds = np.where(sides == side, values, _HUGE)
    measured = np.where(sides == 0, np.nan_to_num(values, nan=-_HUGE), -_HUGE).max(0)
    common = np.where(bounds >= measured, bounds, _HUGE).min(0)
    own = np.minimum.reduceat(bounds, beginnings(paths))
    return side * np.minimum(own, common).repeat(paths.lengths, 0)


def _replicates(
    rng: np.random.Generator,
    model: Model,
    paths: Paths,
    index: Array,
    grids: list[Array],
    theta: Float[Array, "n K d"],
) -> list[Array]:
    """Where paths wander, the way that a follow-up ended tells of more than θ. So more paths are
    drawn, and sampled by their chance of ending like it."""
    theta = theta.repeat(REPLICATES * model.oversampling, 1)
    known = FollowUp.of(model, paths, first_times_of(paths))
    drawn = replicate(rng, model, paths, index, grids, theta, known)
    return [ending_alike(rng, each, DRAWS, REPLICATES) for each in drawn]


def replicates_given_effects(
    rng: np.random.Generator, model: Model, paths: Paths, index: Array, effects: Effects
) -> Replicates:
    """Of the subjects at `index`, whose `effects` these are."""
    whole = take(paths, index)
    part = shortened(whole, _LONGEST, spread=True)
    theta = effects.theta[..., 0].swapaxes(0, 1)
    plain, drawn = model.given_effects(), dict[int, Array]()
    for alike in alike_in_length(part.lengths, 16):
        for own in np.array_split(alike, -(-len(alike) * plain.oversampling // _MOST_SUBJECTS)):
            grids = [part.times[i] for i in own]
            found = _replicates(rng, plain, take(whole, own), index[own], grids, theta[own])
            drawn.update(zip(own, found, strict=True))

    seen = end_to_end(part)
    sets = np.concatenate([drawn[i] for i in range(len(part))]).reshape(
        len(seen), DRAWS, REPLICATES, -1
    )
    columns, points = np.nonzero(~np.isnan(seen.T))
    values = np.empty((DRAWS, len(points), 1 + REPLICATES))
    values[..., 0], values[..., 1:] = (
        seen[points, columns],
        sets[points, ..., columns].swapaxes(0, 1),
    )
    np.clip(values, *(_bounds(part, side)[points, columns, None] for side in (-1, 1)), out=values)
    times, owners = np.concatenate(part.times)[points], owners_of(part)[points]
    return Replicates(model, part, effects, values, times, owners, columns)
