"""Paths drawn from an SDE."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..base import arguments
from ..base.notes import Note, warn
from ..base.words import listing
from ..mixture.linalg import Array
from ..mixture.mixture import Mixture, draw_population
from ..paths.paths import Paths, time_rows
from .equation import Equation, Form
from .model import Individuals, Model
from .sde import SDE, require_sde
from .variation import varied

HUGE = 1e150  # Where a path that explodes is held.


def _growth(x: Array) -> Array:
    """(eˣ − 1) / x."""
    x = jnp.minimum(x, 50.0)
    return jnp.where(jnp.abs(x) < 1e-8, 1.0, jnp.expm1(x) / x)


def take_step(
    form: Form,
    positive: bool,
    t: Array,
    dt: Array,
    x: Array,
    z: Array,
    effect: Array,
    sigma: Array,
    gamma: Array,
) -> Array:
    """One exact step if there is a transition, and otherwise one with the drift linearised.

    A positive process takes the log-normal step with the same mean and variance.
    """
    if (linear := form.linear) is not None:
        (alpha, rate), state = linear.coefficients(effect, sigma), linear.inward(x)
        mean = state + (alpha - rate * state) * dt * _growth(-rate * dt)
        return linear.outward(mean + sigma * jnp.sqrt(dt * _growth(-2 * rate * dt)) * z)
    drift, slope = form.drift(t + dt / 2, x, effect)
    slope = jnp.where(jnp.isfinite(slope), slope, 0.0)
    mean = x + drift * dt * _growth(slope * dt)
    mean = jnp.maximum(mean, 0.01 * x) if positive else mean
    spread = (
        sigma
        * form.spread(t + dt / 2, (x + mean) / 2, gamma)
        * jnp.sqrt(dt * _growth(2 * slope * dt))
    )
    if not positive:
        return mean + spread * z
    variance = jnp.log1p(jnp.minimum(jnp.abs(spread / mean), HUGE) ** 2)
    return mean * jnp.exp(jnp.sqrt(variance) * z - variance / 2)


@partial(jax.jit, static_argnums=(0, 1))
def _run(
    form: Form, positive: bool, key: Array, times: Array, x0: Array, substeps: Array, *own: Array
) -> Array:
    floor = 1 / HUGE if positive else -HUGE

    def interval(x: Array, inputs: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        i, start, dt = inputs

        def substep(j: Array, x: Array) -> Array:
            z = jax.random.normal(jax.random.fold_in(key, i * substeps + j), x.shape)
            new = jax.vmap(partial(take_step, form, positive))(start + j * dt, dt, x, z, *own)
            return jnp.where((dt > 0) & (jnp.abs(x) < HUGE), jnp.clip(new, floor, HUGE), x)

        x = lax.fori_loop(0, substeps, substep, x)
        return x, x

    steps = jnp.arange(len(times) - 1), times[:-1], jnp.diff(times, axis=0) / substeps
    return jnp.concatenate([x0[None], lax.scan(interval, x0, steps)[1]])


@partial(jax.jit, static_argnums=0)
def _rates(form: Form, t: Array, x: Array, effects: Array, sigma: Array, gamma: Array) -> Array:
    """At each point: the drift's slope, the diffusion's squared slope, and b, a and σ with
    their derivatives in time."""

    def rates(t: Array, x: Array, effect: Array, sigma: Array, gamma: Array) -> Array:
        def terms(t: Array) -> Array:
            return jnp.r_[form.b(t, x), form.a(t, x), form.spread(t, x, gamma)]

        bend = sigma * jax.grad(form.spread, 1)(t, x, gamma)
        return jnp.abs(form.drift(t, x, effect)[1]), bend**2, *jax.jvp(terms, (t,), (1.0,))

    return jax.vmap(rates)(t, x, effects, sigma, gamma)


def _substeps(form: Form, times: Array, values: Array, *own: Array) -> tuple[float, float]:
    """How many substeps the drift and the diffusion each want, judged at points along paths."""
    rng = np.random.default_rng(0)
    j, i = (rng.integers(size, size=512) for size in (len(times) - 1, times.shape[1]))
    dt, x = times[j + 1, i] - times[j, i], values[np.minimum(j + 1, len(values) - 1), i]
    points = times[j, i] + dt * rng.random(512), x, *(a[i] for a in own)
    slope, bend, terms, changes = map(np.nan_to_num, jax.device_get(_rates(form, *points)))
    elsewhen = np.nan_to_num(_rates(form, rng.permutation(points[0]), *points[1:])[2])
    wanted = np.quantile(slope * dt, 0.9) / 0.05
    if (terms != elsewhen).any():  # It depends on time, perhaps by steps that have no derivative.
        frequency = np.abs(changes).mean(0) / (np.abs(terms).mean(0) + 1e-300)
        wanted = max(wanted, frequency.max() * dt.max() / 0.2, 1000 / len(times))
    return wanted, np.median(bend * dt) / 0.05


def draw_paths(
    rng: np.random.Generator,
    equation: Equation,
    times: Array,
    x0: Array,
    effects: Array,
    sigma: Array,
    gamma: Array,
) -> Array:
    """Values (T, n) at `times` (T, n). Each column has its own start, effect, sigma and gamma."""
    own, most = (effects, sigma, gamma), max(200, 20_000 // len(times))
    with jax.enable_x64(True):
        key = jax.random.key(int(rng.integers(2**62)))
        run = partial(_run, equation.form, equation.positive, key, times, x0)
        if equation.linear or len(times) == 1:
            return np.array(run(1, *own))
        # Only the paths show how stiff the SDE is where they go, so they may be drawn again.
        values, substeps = x0[None], 0
        while True:
            wanted = _substeps(equation.form, times, values, *own)
            finer = int(np.ceil(np.clip(max(wanted), 50 / len(times), most)))
            if finer <= 2 * substeps:
                break
            values, substeps = np.array(run(finer, *own)), finer
    if wanted[0] > 4 * substeps and (np.abs(values) < HUGE).all():
        warn(
            [
                Note(
                    "rough simulation",
                    "The SDE changes too fast between the given times to be followed closely, so "
                    "the simulated paths are rough.",
                    "Give more times in between.",
                )
            ]
        )
    return values


def add_noise(rng: np.random.Generator, equation: Equation, values: Array, noise: float) -> Array:
    if not noise:
        return values
    error = noise * rng.standard_normal(values.shape)
    logarithmic = equation.linear and equation.linear.logarithmic
    return values * np.exp(error) if logarithmic else values + error


def drawn_starts(rng: np.random.Generator, model: Model, own: Individuals) -> Array:
    """Under a model of the start. A draw with no equilibrium borrows the start of another."""
    if own.start is not None:
        return model.equation.outward(own.start)
    alpha, rate = np.broadcast_arrays(
        *model.equation.transition.coefficients(own.effects, own.sigma)
    )
    settles, rate = rate > 0, np.where(rate > 0, rate, 1.0)
    starts = alpha / rate + own.sigma / np.sqrt(2 * rate) * rng.standard_normal(rate.shape)
    starts[~settles] = rng.choice(starts[settles], (~settles).sum())
    return model.equation.outward(starts)


def _starts(rng: np.random.Generator, model: Model, own: Individuals, x0: Any) -> Array:
    n, equation = len(own.sigma), model.equation
    if model.models_start and x0 is not None:
        warn(
            [Note("unused start", "`x0` was not used: this model draws each start.", "Give None.")]
        )
    if model.observation.stationary:
        rate = np.asarray(equation.transition.coefficients(own.effects, own.sigma)[1])
        if (rate <= 0).any():
            raise ValueError(
                f"Subject {rate.argmin()} drew the rate {rate.min():.3g}, which has no "
                "equilibrium. Use a mixture whose rates stay above 0, or mean_reverting."
            )
    if model.models_start:
        return drawn_starts(rng, model, own)
    start = None if x0 is None else arguments.finite("x0", x0)
    if (
        start is None
        or start.shape not in ((), (1,), (n,))
        or (equation.positive and (start <= 0).any())
    ):
        raise ValueError(
            f"`x0` must be one {'positive ' * equation.positive}number, or one for each of {n} "
            "subjects."
        )
    return np.zeros(n) + start


def _with_shared(model: Model, shared: Mapping[str, float] | None) -> Model:
    known = [name for name in model.equation.effects if name not in model.names]
    given = dict(shared or {})
    if unknown := [name for name in given if name not in known]:
        raise ValueError(
            f"`shared` names {listing(unknown)}. The shared effects are: "
            f"{listing(known) or 'none'}."
        )
    values = {
        **model.estimates.values,
        **{name: arguments.number(name, value) for name, value in given.items()},
    }
    if missing := [name for name in known if values[name] is None]:
        raise ValueError(
            f"Simulation needs a value for {listing(missing)}. Give it in "
            f"shared={{{missing[0]!r}: ...}}."
        )
    return model.estimated(values=values)


def simulate(
    sde: SDE,
    mixture: Mixture,
    times: Any,
    x0: Any,
    n: int,
    seed: int = 0,
    *,
    noise: float = 0.0,
    random: Sequence[str] | str | None = None,
    stationary: bool = False,
    shared: Mapping[str, float] | None = None,
) -> Paths:
    """Draw n subjects from `mixture`, and a path for each.

    The linear SDEs are drawn exactly. Others take small steps between the given times, in a
    way that keeps a positive process positive. The result also holds the true `.effects`
    and `.components`.

    Args:
        times: (T,) for all subjects, or a list with one array for each.
        x0: the value at the first time; a number or (n,). None if the model draws it.
        noise: the sd of measurement error (of log X for `geometric`).
        random, stationary: as for `statistics`; an estimated SDE brings its own. The mixture has
            a column for each name in `random`, with σ as its logarithm.
        shared: the values of the effects that `random` leaves out.
    """
    n, rng = arguments.whole("n", n), np.random.default_rng(arguments.whole("seed", seed, 0))
    model = _with_shared(varied(require_sde(sde).core, random, stationary), shared)
    model.require_values("Simulation")
    if not isinstance(mixture, Mixture) or mixture.means.shape[1] != len(model.names):
        raise ValueError(
            f"`mixture` must be a Mixture whose means have one column for each of {model.names}."
        )
    if any(np.size(value) not in (1, n) for value in model.estimates.values.values()):
        raise ValueError(
            "This SDE has parameters for each of its subjects. Give `n` as their number."
        )
    if arguments.number("noise", noise) < 0:
        raise ValueError(f"`noise` is a standard deviation, but is {noise}. Give 0 or more.")
    rows = time_rows(times, n)
    paths = Paths.from_arrays(rows, rows)

    effects, components = draw_population(
        rng, jax.tree.map(lambda a: np.asarray(a, float), mixture), n
    )
    individuals = model.expand(effects, np.arange(n))
    values = observe(
        rng, model.equation, paths, _starts(rng, model, individuals, x0), individuals, noise
    )
    return replace(paths, times=rows, values=values, effects=effects, components=components)


def observe(
    rng: np.random.Generator,
    equation: Equation,
    design: Paths,
    starts: Array,
    individuals: Individuals,
    noise: float,
) -> tuple[Array, ...]:
    """New values at the times of `design`."""
    n, rows, effects = len(design), design.times, individuals.effects
    own = starts, *individuals[:3]
    values: list[Array] = [None] * n
    # Paths of like length run together, so one long path does not pad all the others.
    sizes = np.maximum(design.lengths, 64)
    classes = np.log2(sizes.max() / sizes).astype(int) // 2
    for index in (np.flatnonzero(classes == c) for c in np.unique(classes)):
        grid = np.empty((design.lengths[index].max(), len(index)))
        for column, i in enumerate(index):
            grid[: len(rows[i]), column], grid[len(rows[i]) :, column] = rows[i], rows[i][-1]
        drawn = draw_paths(rng, equation, grid, *(a[index] for a in own))
        if (bad := ~(np.abs(drawn) < HUGE)).any():
            step, column = np.argwhere(bad)[0]
            raise ValueError(
                f"The path of subject {index[column]} (effects {effects[index[column]]}) exploded "
                f"or left the SDE's domain by time {grid[step, column]:g}. Use smaller effects or "
                "shorter times, or make the SDE with positive=True if it must stay above 0."
            )
        for i, path in zip(index, add_noise(rng, equation, drawn, noise).T, strict=True):
            values[i] = path[: len(rows[i])].copy()
    return tuple(values)
