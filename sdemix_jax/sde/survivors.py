"""Paths run ahead with their covariates, and weighed by their chance of still being there."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy import special

from ..mixture.linalg import Array
from ..paths.paths import Paths
from .drawing import Drawn, run_forward
from .model import Individuals, Model
from .regressors import Given, log_factors_along, offsets_along

STEPS = 32  # Along which the hazard is summed, beside the times that were asked for.
_FARTHEST = 200.0  # Of a log hazard.


class FollowUp(NamedTuple):
    """What is known of each subject beyond what its draws already allow for."""

    since: Float[Array, " n"]
    ends: Float[Array, " n"]
    happened: Bool[Array, " n"]


def run_ahead(
    rng: np.random.Generator,
    model: Model,
    grids: list[Array],
    firsts: Float[Array, " n"],
    starts: Array,
    own: Individuals,
    seen: Paths | None,
    given: Given,
    known: FollowUp | None = None,
) -> list[Drawn]:
    """`run_forward`, with covariates as for `offsets_along`. With nothing `known`, subjects are at
    risk from their first times."""
    if (hazard := model.hazard) is None:
        offsets = offsets_along(model, grids, firsts, seen, given)
        return run_forward(rng, model, grids, firsts, starts, own, offsets)
    known, fine = known or FollowUp(firsts, firsts, np.zeros(len(firsts), bool)), []
    for grid, since, end in zip(grids, known.since, known.ends, strict=True):
        steps = np.linspace(since, max(grid[-1], end), STEPS + 1)
        fine.append(np.r_[grid[0], np.unique(np.r_[grid[1:], steps, end])])
    offsets = offsets_along(model, fine, firsts, seen, given, grids)
    paths = run_forward(rng, model, fine, firsts, starts, own, offsets)
    factors = log_factors_along(model, fine, seen, given, grids)
    zeros, found = hazard.zeros(model.observation.origin, firsts), []
    for i, (values, states, _) in enumerate(paths):
        times, log_factors = fine[i][1:], factors[i][1:, None]
        with np.errstate(divide="ignore"):
            eta = model.equation.inward(states[..., 0] if model.equation.coordinates else states)
        log_rates = hazard.log_rate(times[:, None] - zeros[i], np.clip(eta, -1e100, 1e100))
        log_rates = np.clip(log_rates, -_FARTHEST, _FARTHEST)
        totals = _cumulative(np.maximum(times, known.since[i]), log_rates, log_factors)
        rows, end = np.searchsorted(times, grids[i][1:]), np.searchsorted(times, known.ends[i])
        log_weights = -totals[np.maximum(rows, end)]
        if known.happened[i]:  # Beyond its event, a path goes on as it would have.
            log_weights[:] = log_rates[end] + log_factors[end] - totals[end]
        found.append(Drawn(values[rows], states[rows], log_weights))
    return found


def _cumulative(times: Array, log_rates: Array, log_factors: Array) -> Float[Array, "times size"]:
    """The hazard's integral, with its logarithm straight within each step."""
    means = np.exp(log_rates[:-1] + log_factors[1:]) * special.exprel(np.diff(log_rates, axis=0))
    return np.pad(np.cumsum(np.diff(times)[:, None] * means, 0), [(1, 0), (0, 0)])


def effective_sizes(drawn: Drawn) -> Float[Array, " times"]:
    """How many paths of equal weight these are worth (Kish 1965)."""
    if drawn.log_weights is None:
        return np.full(len(drawn.values), drawn.values.shape[1])
    return 1 / (special.softmax(drawn.log_weights, 1) ** 2).sum(1)


def still_there(drawn: Drawn, size: int, throughout: bool = False) -> Drawn:
    """Draws of equal weight, by systematic resampling: at each time among the paths that last
    until then, or `throughout` among those that last to the end."""
    if drawn.log_weights is None:
        return drawn
    log_weights = drawn.log_weights[-1:] if throughout else drawn.log_weights
    totals = special.softmax(log_weights, 1).cumsum(1)
    chosen = np.array([np.searchsorted(row, (np.arange(size) + 0.5) / size) for row in totals])
    rows = np.arange(len(drawn.values))[:, None]
    return Drawn(drawn.values[rows, chosen], drawn.states[rows, chosen])
