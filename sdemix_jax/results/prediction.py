"""Future and replicated paths, with uncertain parameters, effects and noise."""

from collections.abc import Iterator
from datetime import timedelta
from typing import Any

import numpy as np
import pandas as pd

from ..base import arguments
from ..mixture import linalg
from ..mixture.draws import Draws
from ..mixture.linalg import Array
from ..mixture.mixture import draw_effects
from ..paths.paths import Paths, take
from ..reduction.kalman import kalman
from ..reduction.statistics import Statistics, origin
from ..sde.model import Model
from ..sde.simulation import add_noise, draw_paths
from .subjects import conditionals

STEPS = 20  # Of a forecast whose times are not given.
_REPLICATED = 200  # The most times in a replicate whose times are not given.
_REMEMBERED = 500  # Points from which the last state of a noisy path is filtered.


def _as_times(paths: Paths, times: Any) -> Array:
    if pd.Index(np.atleast_1d(times)).inferred_type in ("string", "date", "datetime", "datetime64"):
        if paths.core.calendar is None or paths.core.calendar.counted:
            raise ValueError(
                "These paths are not timed in calendar days. Give `times` as numbers, or give "
                "`horizon`."
            )
        dates = pd.to_datetime(np.atleast_1d(times), utc=True, format="ISO8601").tz_convert(None)
        times = (dates - paths.core.calendar.dates[0]) / pd.Timedelta(days=1)
    grid = np.atleast_1d(arguments.finite("times", times))
    if grid.ndim != 1 or not len(grid) or (np.diff(grid) <= 0).any():
        raise ValueError("`times` must be one increasing sequence. Sort it and remove repeats.")
    return grid


def time_grids(
    paths: Paths,
    index: Array | None,
    times: Any,
    horizon: float | None,
    replicate: bool,
    t0: float | None = None,
) -> list[Array]:
    """The starting time and then the times to report, for each subject or (None) for a new one."""
    if times is not None and horizon is not None:
        raise ValueError("Give `times` or `horizon`, not both.")
    whole = replicate or index is None
    observed = [paths.times[i] for i in ([paths.lengths.argmax()] if index is None else index)]
    starts = np.array([seen[0 if whole else -1] for seen in observed])
    if index is None:
        first = min(t[0] for t in paths.times) if t0 is None else arguments.number("t0", t0)
        observed, starts = [observed[0] - starts[0] + first], np.array([first])
    if isinstance(horizon, timedelta | np.timedelta64) and paths.core.labels[0].startswith("days"):
        horizon = pd.Timedelta(horizon) / pd.Timedelta(days=1)
    if times is not None:
        grid = _as_times(paths, times)
        if index is None:
            if grid[0] < starts[0] and t0 is not None:
                raise ValueError(f"`times` begins at {grid[0]:g}, before `t0`. Give later times.")
            return [np.r_[min(starts[0], grid[0]), grid]]
        if grid[0] < starts.max():
            raise ValueError(
                f"`times` begins at {grid[0]:g}, before the {'first' if whole else 'last'} point "
                f"of subject {paths.subjects[index[starts.argmax()]]!r}, at {starts.max():g}. Give "
                "later times, or a `horizon` counted from that point."
            )
        return [np.r_[start, grid] for start in starts]
    if horizon is None and whole and not paths.core.ends_only:
        return [np.r_[seen[0], seen[:: -(-len(seen) // _REPLICATED)]] for seen in observed]
    if horizon is None:
        horizon = np.median([t[-1] - t[0] for t in paths.times if len(t) > 1]) / (1 if whole else 4)
    ahead = np.linspace(0, arguments.number("horizon", horizon, above=0), STEPS + 1)
    return [start + ahead for start in starts]


def _from_population(rng: np.random.Generator, draws: Draws, size: int) -> Array:
    weights, means, covariances = draws.take(rng.integers(len(draws.weights), size=size))
    return draw_effects(rng, weights, means, linalg.cholesky(covariances, 1e-14))[0]


def _own_effects(
    rng: np.random.Generator, draws: Draws, stats: Statistics, index: Array, size: int
) -> Array:
    """(n, size, d), each from a draw of the parameters and then of the subject's posterior."""
    draws = draws.thinned(min(size, 500))
    repeats = np.arange(size) % len(draws.weights)
    parts = conditionals(draws, stats.core.evidence.take(index))
    return np.concatenate([draw_effects(rng, *(a[:, repeats] for a in part))[0] for part in parts])


def _last_states(
    rng: np.random.Generator, model: Model, paths: Paths, effects: Array, sigma: Array
) -> Array:
    """Where each process truly is at its last, noisy observation."""
    transition = model.equation.transition
    alpha, rate = np.broadcast_arrays(*transition.coefficients(effects, sigma))
    times, values = (
        tuple(a[-_REMEMBERED:] for a in arrays)
        for arrays in (paths.times, map(transition.inward, paths.values))
    )
    last = kalman(
        times,
        values,
        rate[:, :1] if transition.rate is None else rate,
        sigma[:, :1],
        model.estimates.noise,
    )[0]
    states = (
        last.base + alpha * last.gain + np.sqrt(last.variance) * rng.standard_normal(alpha.shape)
    )
    return transition.outward(states)


def _run(
    rng: np.random.Generator, model: Model, grids: list[Array], starts: Array, *own: Array
) -> list[Array]:
    """For each of n subjects, (times, size) values; `starts` and `own` lead with (n, size)."""
    longest, size = max(map(len, grids)), starts.shape[1]
    padded = np.column_stack([np.pad(grid, (0, longest - len(grid)), "edge") for grid in grids])
    flat = (a.reshape(-1, *a.shape[2:]) for a in (starts, *own))
    values = add_noise(
        rng,
        model.equation,
        draw_paths(rng, model.equation, padded.repeat(size, 1), *flat),
        model.estimates.noise,
    )
    if np.isnan(values).any():
        raise ValueError(
            "Some predicted paths left the domain of the SDE. Predict over a shorter time, or make "
            "the SDE with positive=True if it must stay above 0."
        )
    return [values[1 : len(grid), k * size : (k + 1) * size] for k, grid in enumerate(grids)]


def new_subject(
    rng: np.random.Generator, draws: Draws, model: Model, grid: Array, x0: float, size: int
) -> Array:
    """Per-subject diffusion parameters are borrowed from observed subjects at random."""
    n = len(model.estimates.subjects)
    lenders = rng.integers(n, size=(1, size))
    starts = np.full(
        (1, size), arguments.number("x0", x0, above=0 if model.equation.positive else -np.inf)
    )
    own = (
        _from_population(rng, draws, size)[None],
        *(a[lenders] for a in model.estimates.diffusion(n)),
    )
    return _run(rng, model, [grid], starts, *own)[0]


def observed_subjects(
    rng: np.random.Generator,
    draws: Draws,
    stats: Statistics,
    model: Model,
    index: Array,
    grids: list[Array],
    replicate: bool,
    size: int,
) -> Iterator[Array]:
    """Forecasts from each last point, or replicates from each first point with new effects."""
    parameters = model.estimates.diffusion(len(stats))
    together = max(1, 2**21 // (size * max(map(len, grids))))
    for first in range(0, len(index), together):
        chunk = index[first : first + together]
        paths = take(origin(stats)[1], chunk)
        sigma, gamma = (a[chunk, None].repeat(size, 1) for a in parameters)
        starts = np.array([x[0 if replicate else -1] for x in paths.values])[:, None].repeat(
            size, 1
        )
        if replicate:
            effects = _from_population(rng, draws, len(chunk) * size).reshape(len(chunk), size, -1)
            starts = add_noise(rng, model.equation, starts, model.estimates.noise)
        else:
            effects = _own_effects(rng, draws, stats, chunk, size)
            starts = (
                _last_states(rng, model, paths, effects, sigma) if model.estimates.noise else starts
            )
        yield from _run(rng, model, grids[first : first + together], starts, effects, sigma, gamma)
