"""When simulated paths first reach a threshold, between their steps too."""

import numpy as np
from jaxtyping import Float

from ...data.paths import Paths, first_times_of, last_times_of
from ...data.subsets import take
from ...mixture import linalg
from ...mixture.linalg import Array
from ..dosing import schedule_of
from ..model import Model
from ..parameters import Values
from ..regressors import offsets_along
from .drawing import around_changes, draw_states, flattened, of_subjects

_MOST_STEPS = 400
_STILL = 1e-30  # Stands for an sd of 0, at which a bridge is the straight line between its ends.
_TOGETHER = 2**20  # States that are drawn at a time.


def _first_touches(rng: np.random.Generator, times: Array, distances: Array, sds: Array) -> Array:
    """From the distances (T, n, size) that are left, and the diffusion's sd over each step.

    A Brownian bridge from distance a to distance b, in its own sds, touches with the chance
    e^(−2ab). It first does so at the share w/(1 + w) of its step, with w inverse Gaussian.
    """
    sds, (_, n, size) = np.maximum(sds, _STILL), distances.shape
    before, after = distances[:-1] / sds, distances[1:] / sds
    with np.errstate(over="ignore"):
        survival = np.cumprod(-np.expm1(-2 * np.maximum(before, 0) * np.maximum(after, 0)), 0)
    strata = rng.permuted(np.broadcast_to(np.arange(size), (n, size)), axis=1)
    steps = (survival > (strata + rng.random((n, size))) / size).sum(0)
    subjects, draws = np.nonzero(steps < len(survival))
    step, found = steps[subjects, draws], np.full((n, size), np.inf)
    a, b = (np.clip(np.abs(end[step, subjects, draws]), 1e-6, 1e100) for end in (before, after))
    w, begun = rng.wald(a / b, a**2), times[step, subjects]
    found[subjects, draws] = begun + w / (1 + w) * (times[step + 1, subjects] - begun)
    return found


def _passages(
    rng: np.random.Generator,
    model: Model,
    paths: Paths,
    times: Float[Array, "T n"],
    starts: Array,
    p: Values,
    marker: int,
    threshold: float,
) -> tuple[Array, Array]:
    process, firsts, grids = model.process, first_times_of(paths), list(times.T)
    place, shape = process.marker_places[marker], (len(times), *starts.shape[:2])
    states = draw_states(rng, model, grids, firsts, starts, p, schedule_of(model, paths))
    states = process.inward(states.reshape(len(grids), len(times), -1, process.size).swapaxes(0, 1))
    offsets = offsets_along(model, grids, firsts, paths, {}, p)[..., marker]
    offsets = offsets.reshape(len(grids), len(times), -1).swapaxes(0, 1)
    left = process.inward(threshold) - states[..., place] - offsets
    # The diffusion is taken on the way to the threshold, in the middle of each step.
    states[..., place] += left / 2
    middles = ((times[1:] + times[:-1]) / 2).repeat(shape[2], 1)
    halfway = process.outward(states[:-1]).reshape(*middles.shape, -1)
    spreads = process.spreads(flattened(p, shape[1:]), middles, halfway)[..., place]
    sds = np.broadcast_to(spreads, middles.shape).reshape(-1, *shape[1:])
    sds = sds * np.sqrt(np.diff(times, axis=0))[..., None]
    return left[0], _first_touches(rng, times - times[0], np.sign(left[0]) * left, sds)


def passage_times(
    rng: np.random.Generator,
    model: Model,
    paths: Paths,
    starts: Float[Array, "n size k"],
    p: Values,
    marker: int,
    threshold: float,
    horizon: float,
) -> tuple[Float[Array, "n size"], Float[Array, "n size"]]:
    """How far the threshold lies above the marker at each last point, on the model's scale; and
    the wait until it is reached, which is infinite past the horizon."""
    steps = int(np.ceil(min(model.process.steps_within(p, horizon), _MOST_STEPS)))
    lasts, shape, parts = last_times_of(paths), starts.shape[:2], []
    times = lasts + np.linspace(0, horizon, steps + 1)[:, None]
    if schedule := schedule_of(model, paths):
        changes = [around_changes(schedule, i) for i in range(len(paths))]
        changes = [t[(a < t) & (t < a + horizon)] for t, a in zip(changes, lasts, strict=True)]
        most = max(map(len, changes))
        padded = [np.r_[t, [a] * (most - len(t))] for t, a in zip(changes, lasts, strict=True)]
        times = np.sort(np.vstack([times, np.transpose(padded)]), 0)
    count = min(len(paths), 1 + times.size * shape[1] // _TOGETHER)
    for index in np.array_split(np.arange(len(paths)), count):
        some = take(paths, index), times[:, index], starts[index], of_subjects(p, shape, index)
        parts.append(_passages(rng, model, *some, marker, threshold))
    return linalg.concatenated(parts)
