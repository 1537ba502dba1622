"""Itô sums over paths, in batches of fixed sizes: bounded memory, and little to compile."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from ..base.workers import compiled_map
from ..data.batches import TILE, Batch, make_batch, plan_batches
from ..data.paths import Paths
from ..mixture import linalg
from ..mixture.gaussian_factors import Evidence
from ..mixture.linalg import Array
from ..model.measurement import check_domain
from ..model.parameters import Values
from ..model.processes.diffusion import diffusion_of
from ..model.processes.form import Form
from ..model.processes.process import Process
from .quadratic import LOG_TAU

_FOLD = 8  # Steps that XLA adds up before NumPy takes over. Each tile is folded by itself.


class Regression(NamedTuple):
    """The sums, as each subject's regression of its steps on the effects."""

    evidence: Evidence
    unexplained: Float[Array, " n"]
    log_variance: Float[Array, " n"]
    steps: Int[Array, " n"]


class Sums(NamedTuple):
    """For each subject, at sigma = 1, with s the diffusion and r = Δx − a Δt."""

    u: Float[Array, "n d"]  # Σ b r / s²
    v: Float[Array, "n d d"]  # Σ b bᵀ Δt / s²
    q: Float[Array, " n"]  # Σ r² / (s² Δt)
    log_variance: Float[Array, " n"]  # Σ log(s² Δt); zero unless asked for.
    steps: Int[Array, " n"]

    def residual(self) -> tuple[Array, Evidence]:
        """What is left of `q` at each subject's own best φ, and the evidence."""
        evidence = Evidence.of(self.u, self.v)
        left = self.q - (evidence.y**2).sum(1)
        return np.where(left > 1e-12 * self.q, left, 0.0), evidence

    def regression(self) -> Regression:
        unexplained, evidence = self.residual()
        return Regression(evidence, unexplained, self.log_variance, self.steps)

    def log_constants(self, sigma: Float[Array, " n"]) -> Float[Array, " n"]:
        """Each path's log density at its own best φ."""
        return profile_log_density(self.steps, self.log_variance, self.residual()[0], sigma)


def profile_log_density(
    steps: Array, log_variance: Array, unexplained: Array, sigma: Array
) -> Array:
    """Σ log N(Δx; drift · Δt, σ²s²Δt), at the φ that leaves this sum of squares."""
    log_scale = LOG_TAU + 2 * linalg.namespace(sigma).log(sigma)
    return -0.5 * (steps * log_scale + log_variance + unexplained / sigma**2)


# From gamma for each subject, and whether to sum logarithms.
Reducer = Callable[[Array, bool], Sums]


def _each_step(step: Callable[..., Any], t: Array, x: Array, *own: Array) -> Any:
    """step(t, x, Δt, Δx, *own) over a batch, with `own` given for each tile."""
    own = tuple(jnp.repeat(values, TILE, 0) for values in own)
    return jax.vmap(step)(t[:-1], x[:-1], jnp.diff(t), jnp.diff(x), *own)


def _terms(form: Form, logs: bool, *point: Array) -> list[Array]:
    t, x, dt, dx, gamma = point
    b, variance = form.b(t, x), form.spread(t, x, gamma) ** 2
    r, weight = dx - form.a(t, x) * dt, 1 / variance
    u = [b[i] * r * weight for i in range(len(b))]
    v = [b[i] * b[j] * dt * weight for i in range(len(b)) for j in range(i + 1)]
    terms = [*u, *v, r * r * weight / dt] + [jnp.log(variance * dt)] * logs
    return [jnp.where(dt > 0, term, 0.0) for term in terms]


@partial(jax.jit, static_argnums=(0, 1))
def _folded_terms(form: Form, logs: bool, t: Array, x: Array, gamma: Array) -> list[Array]:
    # Additions written out fuse with the terms and vectorise; a reduction does neither.
    terms = _each_step(partial(_terms, form, logs), t, x, gamma)
    tiles = [term.reshape(-1, _FOLD, TILE // _FOLD) for term in terms]
    return [sum(tile[:, j] for j in range(_FOLD)) for tile in tiles]


@partial(jax.jit, static_argnums=0)
def _residuals(form: Form, t: Array, x: Array, gamma: Array, effects: Array) -> Array:
    def step(t: Array, x: Array, dt: Array, dx: Array, gamma: Array, effect: Array) -> Array:
        drift, slope = form.drift(t, x, effect)
        residual = (dx - drift * dt) / (jnp.abs(form.spread(t, x, gamma)) * jnp.sqrt(dt))
        return residual, jnp.abs(slope) * dt

    return _each_step(step, t, x, gamma, effects)


def _per_tile(values: Array, batch: Batch) -> Array:
    return values[batch.owners].repeat(
        np.diff(batch.starts, append=len(batch.times) - 1) // TILE, axis=0
    )


def _map_batches(work: Callable[[Batch], Any], paths: Paths) -> list[Any]:
    plan = list(plan_batches(paths))
    return compiled_map(lambda part: work(make_batch(paths, *part)), plan)


def _undefined(process: Process, paths: Paths, batch: Batch, gamma: Array) -> ValueError:
    points = batch.times, batch.values, _per_tile(gamma, batch)
    j = int(
        np.isfinite(_each_step(partial(_terms, diffusion_of(process).form, False), *points))
        .all(0)
        .argmin()
    )
    t, x, i = batch.times[j], batch.values[j], batch.owner(j)
    size = diffusion_of(process).form.spread(jnp.asarray(t), jnp.asarray(x), gamma[i])
    cause = "the diffusion sigma is 0" if size == 0 else "b, a or sigma is undefined or overflows"
    return ValueError(
        f"For subject {paths.subjects[i]!r} at {paths.core.when(t)} (value {x:g}), {cause}. Use "
        "an SDE whose domain holds the data and whose sigma is nonzero there, or remove that point."
    )


def euler_sums(
    process: Process, paths: Paths, gamma: Float[Array, " n"], logs: bool = False
) -> Sums:
    """Each term is taken at the left end of its step."""
    d = len(process.effects)

    def reduce(batch: Batch) -> tuple[Array, Array]:
        check_domain(process, paths, batch)
        terms = _folded_terms(
            diffusion_of(process).form, logs, batch.times, batch.values, _per_tile(gamma, batch)
        )
        with np.errstate(all="ignore"):
            sums = [np.add.reduceat(np.asarray(a).ravel(), batch.starts // _FOLD) for a in terms]
        if not np.isfinite(np.array(sums)).all():
            raise _undefined(process, paths, batch, gamma)
        return batch.owners, np.transpose(sums)

    rows, columns = np.tril_indices(d)
    total = np.zeros((len(paths), d + len(rows) + 2))
    for owners, sums in _map_batches(reduce, paths):
        total[owners, : sums.shape[1]] += sums
    v = np.empty((len(paths), d, d))
    v[:, rows, columns] = v[:, columns, rows] = total[:, d:-2]
    return Sums(total[:, :d], v, total[:, -2], total[:, -1], paths.lengths - 1)


def euler_residuals(
    process: Process, paths: Paths, p: Values
) -> tuple[Float[Array, " steps"], Float[Array, " steps"]]:
    """Every step's standardised residual, and its length times the drift's slope."""
    effects, sigma, gamma = diffusion_of(process).arguments(p, len(paths))

    def evaluate(batch: Batch) -> Array:
        own = _per_tile(gamma, batch), _per_tile(effects, batch)
        both = _residuals(diffusion_of(process).form, batch.times, batch.values, *own)
        return np.array([np.asarray(a)[np.diff(batch.times) > 0] for a in both])

    residuals, coarseness = np.concatenate(_map_batches(evaluate, paths), axis=1)
    return residuals / np.repeat(sigma, paths.lengths - 1), coarseness
