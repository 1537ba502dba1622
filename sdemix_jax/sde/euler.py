"""Itô sums over paths, in batches of one size: bounded memory, one compilation."""

import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..data.paths import Batch, Paths
from ..mixture.linalg import Array
from ..mixture.statistics import Evidence
from .model import SDE, Form

BATCH = 2**15


class Sums(NamedTuple):
    """For each subject, at sigma = 1, with s the diffusion and r = Δx − a Δt."""

    u: Array  # Σ b r / s²
    v: Array  # Σ b bᵀ Δt / s²
    q: Array  # Σ r² / (s² Δt)
    log_variance: Array  # Σ log(s² Δt); zero unless asked for.
    steps: Array

    def residual(self) -> tuple[Array, Evidence]:
        """What is left of `q` at each subject's own best φ, and the evidence."""
        evidence = Evidence.of(self.u, self.v)
        left = self.q - (evidence.y**2).sum(1)
        return np.where(left > 1e-12 * self.q, left, 0.0), evidence


# From gamma for each subject, and whether to sum logarithms.
Reducer = Callable[[Array, bool], Sums]


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@partial(jax.jit, static_argnums=(0, 1))
def _terms(form: Form, logs: bool, t: Array, x: Array, gamma: Array, inside: Array) -> list[Array]:
    def step(t: Array, x: Array, dt: Array, dx: Array, gamma: Array) -> list[Array]:
        b, variance = form.b(t, x), form.spread(t, x, gamma) ** 2
        r, weight = dx - form.a(t, x) * dt, 1 / variance
        u = [b[i] * r * weight for i in range(len(b))]
        v = [b[i] * b[j] * dt * weight for i in range(len(b)) for j in range(i + 1)]
        return [*u, *v, r * r * weight / dt] + [jnp.log(variance * dt)] * logs

    terms = jax.vmap(step, (0, 0, 0, 0, 0 if form.has_power else None))(
        t[:-1], x[:-1], jnp.diff(t), jnp.diff(x), gamma
    )
    return [jnp.where(inside, term, 0.0) for term in terms]


@partial(jax.jit, static_argnums=0)
def _residuals(form: Form, t: Array, x: Array, gamma: Array, effects: Array) -> Array:
    def step(t: Array, x: Array, dt: Array, dx: Array, gamma: Array, effect: Array) -> Array:
        drift, slope = form.drift(t, x, effect)
        residual = (dx - drift * dt) / (jnp.abs(form.spread(t, x, gamma)) * jnp.sqrt(dt))
        return residual, jnp.abs(slope) * dt

    return jax.vmap(step)(t[:-1], x[:-1], jnp.diff(t), jnp.diff(x), gamma, effects)


def _filled(array: Array, size: int = BATCH + 1) -> Array:
    out = np.empty((size, *array.shape[1:]), array.dtype)
    out[: len(array)], out[len(array) :] = array, 0
    return out


def _per_step(values: Array, batch: Batch) -> Array:
    return _filled(np.repeat(values[batch.owners], batch.lengths, axis=0), BATCH)


def _inside(batch: Batch) -> Array:
    """Which points begin a step."""
    inside = np.arange(BATCH, dtype=np.int32) < len(batch.times)
    inside[batch.starts + batch.lengths - 1] = False
    return inside


def _map_batches(work: Callable[[Batch], Any], paths: Paths) -> Iterator[Any]:
    def run(parts: list[tuple[int, int, int]]) -> list[Any]:
        with jax.enable_x64(True):
            return [work(paths._batch(BATCH, *part)) for part in parts]

    plan = list(paths._plan(BATCH))
    yield from run(plan[:1])  # Compiles, before the threads start.
    with ThreadPoolExecutor(cores()) as pool:
        for results in pool.map(run, (plan[i : i + 16] for i in range(1, len(plan), 16))):
            yield from results


def check_domain(sde: SDE, paths: Paths, batch: Batch) -> None:
    if sde.positive and batch.values.min() <= 0:
        j = int((batch.values <= 0).argmax())
        raise ValueError(
            f"Subject {paths.subjects[batch.owner(j)]!r} has the value {batch.values[j]:g} at "
            f"{paths._when(batch.times[j])}, but {sde._name or 'this SDE'} needs positive values. "
            "Remove it if it stands for a missing value, or use an SDE that allows it, such as "
            "ornstein_uhlenbeck."
        )


def euler_sums(sde: SDE, paths: Paths, gamma: Array, logs: bool = False) -> Sums:
    """Each term is taken at the left end of its step."""
    form, d = sde._form, len(sde.names)

    def reduce(batch: Batch) -> tuple[Array, Array]:
        check_domain(sde, paths, batch)
        powers = _per_step(gamma, batch) if form.has_power else 0.0
        outputs = _terms(
            form, logs, _filled(batch.times), _filled(batch.values), powers, _inside(batch)
        )
        terms, starts = [np.asarray(term) for term in outputs], batch.starts
        with np.errstate(all="ignore"):
            sums = np.column_stack([np.add.reduceat(term, starts) for term in terms])
        if not np.isfinite(sums).all():
            j = int(np.isfinite(terms).all(0).argmin())
            t, x = jnp.asarray(batch.times[j]), jnp.asarray(batch.values[j])
            size = float(form.spread(t, x, gamma[batch.owner(j)]))
            cause = "the diffusion σ is 0" if size == 0 else "b, a or σ is undefined or overflows"
            raise ValueError(
                f"For subject {paths.subjects[batch.owner(j)]!r} at {paths._when(float(t))} (value "
                f"{float(x):g}), {cause}. Use an SDE whose domain holds the data and whose σ is "
                "nonzero there, or remove that point."
            )
        return batch.owners, sums

    rows, columns = np.tril_indices(d)
    total = np.zeros((len(paths), d + len(rows) + 2))
    for owners, sums in _map_batches(reduce, paths):
        total[owners, : sums.shape[1]] += sums
    v = np.empty((len(paths), d, d))
    v[:, rows, columns] = v[:, columns, rows] = total[:, d:-2]
    return Sums(total[:, :d], v, total[:, -2], total[:, -1], paths._lengths - 1)


def euler_residuals(sde: SDE, paths: Paths, effects: Array) -> tuple[Array, Array]:
    """Every step's standardised residual, and its length times the drift's slope."""
    sigma, gamma = sde._arrays(len(paths))

    def evaluate(batch: Batch) -> Array:
        points = _filled(batch.times), _filled(batch.values)
        both = _residuals(sde._form, *points, _per_step(gamma, batch), _per_step(effects, batch))
        return np.array(both)[:, _inside(batch)]

    residuals, coarseness = np.concatenate(list(_map_batches(evaluate, paths)), axis=1)
    return residuals / np.repeat(sigma, paths._lengths - 1), coarseness
