"""The exact likelihood integrated over a normal: ∫ Lᵢ(θ) N(θ; μ, Ω) dθ.

Write θ = μ + Lz, with the k curved coordinates first. The last entries of z are integrated in
closed form, and the first k by Gauss–Hermite nodes around each subject's own peak. Nothing
inverts Ω, so a component may be as narrow as it likes.
"""

import itertools
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..base.workers import side_by_side
from ..mixture import linalg
from ..mixture.likelihood import log_weights, normalise
from ..mixture.linalg import Array
from ..mixture.starts import Parts
from .slices import Likelihood

_STENCIL = 0.5  # In posterior sds.
_STRETCHED = 15  # Nodes along a coordinate, from which they are not Gauss–Hermite's.
_MOST_STEPS = 30
_BLOCK = 2**17  # Nodes at a time.
_WORTH_THREADS = 2**15


class Normal(NamedTuple):
    """Points are mean + loading · z, for each subject. Shared coordinates have no loading."""

    mean: Array  # (n, P)
    loading: Array  # (n, P, k + straight)

    def take(self, index: Any) -> "Normal":
        return Normal(self.mean[index], self.loading[index])


def placed(likelihood: Likelihood, mean: Array, loading: Array) -> Normal:
    """From θ's mean (d,) and loading (d, k + straight), or one of each for every subject."""
    xp, (n, size) = linalg.namespace(mean, loading, likelihood.known), likelihood.known.shape
    embedding = np.eye(size)[:, list(likelihood.random)]
    loading = xp.matmul(embedding, loading)
    return Normal(
        likelihood.known + mean @ embedding.T, xp.broadcast_to(loading, (n, *loading.shape[-2:]))
    )


def selection(likelihood: Likelihood) -> Array:
    """(k + straight, d): which entry of θ, if any, each entry of z stands for."""
    return 1.0 * np.equal.outer(likelihood.curved + likelihood.straight, likelihood.random)


def component(likelihood: Likelihood, mean: Array, covariance: Array) -> Normal:
    chosen = selection(likelihood)
    lower = linalg.cholesky(chosen @ covariance @ chosen.T, 1e-14)
    return placed(likelihood, mean, chosen.T @ lower)


class Conditional(NamedTuple):
    """A slice at each node, whose residuals have the covariance lower · lowerᵀ."""

    level: Array  # (n, G): log L, integrated over the straight coordinates.
    residual: Array  # Whitened.
    design: Array
    lower: Array

    def white_design(self) -> Array:
        return linalg.solve_lower(self.lower, self.design)


def points_at(normal: Normal, z: Array) -> Array:
    """(n, G, P), from the curved entries of z, (n, G, k)."""
    return linalg.stack(
        [
            sum(
                (normal.loading[:, None, j, a] * z[..., a] for a in range(z.shape[-1])),
                normal.mean[:, None, j],
            )
            for j in range(normal.mean.shape[-1])
        ]
    )


def conditional(likelihood: Likelihood, normal: Normal, points: Array) -> Conditional:
    level, residual, design = likelihood.slice(points)
    xp, k = linalg.namespace(level), len(likelihood.curved)
    if len(likelihood.random) == k:  # There is nothing to integrate.
        level = level - 0.5 * (residual**2).sum(-1)
        unit = np.eye(residual.shape[-1])
        return Conditional(xp.where(xp.isfinite(level), level, -1e30), residual, design, unit)
    seen = linalg.matmul(design, normal.loading[:, None, np.array(likelihood.straight), k:])
    lower = linalg.cholesky(np.eye(seen.shape[-2]) + linalg.matmul(seen, linalg.transpose(seen)))
    white = linalg.solve_lower(lower, residual[..., None])[..., 0]
    volume = sum(xp.log(xp.maximum(lower[..., j, j], 1.0)) for j in range(white.shape[-1]))
    level = level - volume - 0.5 * (white**2).sum(-1)
    return Conditional(xp.where(xp.isfinite(level), level, -1e30), white, design, lower)


class Peak(NamedTuple):
    """Each subject's posterior in the curved entries of z is about N(centre, root · rootᵀ)."""

    centre: Array  # (n, k)
    root: Array  # (n, k, k), upper triangular


class _Climb(NamedTuple):
    anchor: Array  # The best place so far.
    height: Array
    step: Array
    root: Array
    moving: Array


def _remembered(make: Callable[..., tuple[Array, ...]]) -> Callable[..., tuple[Array, ...]]:
    """Cached, but handed out as copies: JAX can reuse its conversion of one NumPy array after
    the precision has changed."""
    cached = cache(make)
    return lambda *key: tuple(array.copy() for array in cached(*key))


@_remembered
def _parabola(k: int) -> tuple[Array, Array, Array]:
    """A stencil, centre first, and the weights that give the slope and the curvature from it."""
    places = (
        np.array([p for p in itertools.product((0, 1, -1), repeat=k) if np.count_nonzero(p) <= 2])
        * _STENCIL
    )
    terms = np.column_stack(
        [np.ones(len(places)), places, -0.5 * linalg.outer(places, places).reshape(len(places), -1)]
    )
    weights = np.linalg.pinv(terms)
    return places, weights[1 : 1 + k].T, weights[1 + k :].T


def _width(bend: Array) -> Array:
    """A peak's root. Where the posterior is not concave it is given about the prior's width."""
    xp = linalg.namespace(bend)
    if bend.shape[-1] == 1:
        return 1 / xp.sqrt(xp.clip(xp.nan_to_num(bend), 0.5, 1e20))
    values, vectors = xp.linalg.eigh(bend)
    values = xp.clip(values, xp.maximum(0.5, 1e-10 * values[:, -1:]), 1e20)
    precision = linalg.matmul(vectors * values[:, None], linalg.transpose(vectors))
    return linalg.transpose(linalg.invert_lower(linalg.cholesky(precision)))


def _newton(likelihood: Likelihood, normal: Normal, climb: _Climb) -> _Climb:
    """One step uphill, or a shorter try if the last one went down."""
    xp, k = linalg.namespace(normal.mean, climb.anchor), climb.anchor.shape[-1]
    places, to_slope, to_bend = _parabola(k)
    here = climb.anchor + climb.step
    z = here[:, None] + linalg.matvec(climb.root[:, None], places)
    f = conditional(likelihood, normal, points_at(normal, z)).level - 0.5 * (z**2).sum(-1)
    rise, back = f - f[:, :1], linalg.invert_lower(linalg.transpose(climb.root))
    root = _width(linalg.sandwich(back, (rise @ to_bend).reshape(-1, k, k)))
    white = linalg.matvec(linalg.transpose(root), linalg.matvec(back, rise @ to_slope))
    resized = xp.abs(xp.log(linalg.diagonal(root) / linalg.diagonal(climb.root) + 1e-30)).max(-1)
    better = f[:, 0] >= climb.height
    tried = xp.abs(linalg.matvec(linalg.transpose(back), climb.step)).max(-1)
    moving = xp.where(better, (xp.abs(white).max(-1) > 0.3) | (resized > 0.4), tried > 0.3)
    return _Climb(
        xp.where(better[:, None], here, climb.anchor),
        xp.maximum(f[:, 0], climb.height),
        xp.where(better[:, None], linalg.matvec(root, white), climb.step / 4),
        xp.where(better[:, None, None], root, climb.root),
        moving,
    )


def find_peak(likelihood: Likelihood, normal: Normal, near: Peak | None = None) -> Peak:
    n, k = len(normal.mean), len(likelihood.curved)
    centre, root = near or (np.zeros((n, k)), np.tile(np.eye(k), (n, 1, 1)))
    if not k:
        return Peak(centre, root)
    climb = _Climb(centre.copy(), np.full(n, -np.inf), 0 * centre, root.copy(), np.ones(n, bool))
    if linalg.namespace(*normal) is jnp:
        likelihood, normal = lax.stop_gradient((likelihood, normal))
        climb = lax.while_loop(
            lambda carry: carry[1].moving.any() & (carry[0] < _MOST_STEPS),
            lambda carry: (carry[0] + 1, _newton(likelihood, normal, carry[1])),
            (0, jax.tree.map(jnp.asarray, climb)),
        )[1]
        return Peak(climb.anchor + climb.step, climb.root)
    for _ in range(_MOST_STEPS):
        if not len(index := np.flatnonzero(climb.moving)):
            break
        part = likelihood if len(index) == n else likelihood.take(index)
        found = _newton(part, normal.take(index), _Climb(*(a[index] for a in climb)))
        for whole, new in zip(climb, found, strict=True):
            whole[index] = new
    return Peak(climb.anchor + climb.step, climb.root)


@_remembered
def _rule(k: int, order: int) -> tuple[Array, Array]:
    """Nodes (G, k) and their log weights against Lebesgue measure, less k/2 · log 2π."""
    grid = np.array(list(itertools.product(range(order), repeat=k)), int)
    if order >= _STRETCHED:
        # Trapezoids that widen outwards also follow a tail that levels off or bends away.
        t, step = np.linspace(-1, 1, order, retstep=True)
        reach = np.sqrt(order) / 1.7
        x, widths = 2.2 * np.sinh(reach * t), 2.2 * reach * step * np.cosh(reach * t)
        kept = (t[grid] ** 2).sum(-1) <= 1.2
        return x[grid[kept]], np.log(widths[grid[kept]] / np.sqrt(2 * np.pi)).sum(-1)
    x, w = np.polynomial.hermite_e.hermegauss(order)
    nodes, weights = x[grid], (w / w.sum())[grid].prod(-1)
    kept = weights > 1e-3 * weights.max() * (w.min() / w.max())  # Not the far corners.
    return nodes[kept], np.log(weights[kept]) + 0.5 * (nodes[kept] ** 2).sum(-1)


class Integral(NamedTuple):
    level: Array  # (n,) Its logarithm.
    shares: Array  # (n, G) The posterior weights of the nodes.
    z: Array  # (n, G, k)
    points: Array
    nodes: Conditional


def integrate(likelihood: Likelihood, normal: Normal, peak: Peak, order: int) -> Integral:
    """With `order` nodes along each curved coordinate."""
    xp = linalg.namespace(*normal)
    nodes, weights = _rule(len(likelihood.curved), order)
    z, volume = peak.centre[:, None], 0.0
    if likelihood.curved:
        z = z + linalg.matvec(peak.root[:, None], nodes)
        volume = xp.log(linalg.diagonal(peak.root)).sum(-1)
    points = points_at(normal, z)
    found = conditional(likelihood, normal, points)
    level, shares = normalise(found.level + weights - 0.5 * (z**2).sum(-1))
    return Integral(level + volume, shares, z, points, found)


def order_for(likelihood: Likelihood, precise: bool = False) -> int:
    """Long paths have nearly normal posteriors, and each of their nodes is dear."""
    k = min(len(likelihood.curved), 4)
    if precise:
        return (1, 29, 17, 7, 4)[k]
    typical = np.median(likelihood.steps)
    return 3 if typical > 150 else min(5 if typical > 30 else 9, (1, 9, 7, 4, 3)[k])


def is_small(likelihood: Likelihood) -> bool:
    """Whether there are so few points that many nodes cost little."""
    return len(likelihood.curved) <= 2 and (likelihood.steps + 1).sum() <= 1500


def in_blocks(work: Callable[[Array], Any], n: int, nodes: int) -> Any:
    """work(positions) for a block of subjects at a time, with the arrays that it returns joined."""

    def quietly(index: Array) -> Any:
        with np.errstate(all="ignore"):  # Far nodes may overflow, and then have no weight.
            return work(index)

    blocks = 2 * -(-n * nodes // (2 * _BLOCK)) if n * nodes > _WORTH_THREADS else 1
    parts = side_by_side(quietly, np.array_split(np.arange(n), min(n, blocks)))
    return jax.tree.map(lambda *arrays: np.concatenate(arrays), *parts)


def log_integral(likelihood: Likelihood, normal: Normal, order: int) -> Array:
    """(n,), for NumPy or JAX input."""
    if linalg.namespace(*normal) is jnp:
        return integrate(likelihood, normal, find_peak(likelihood, normal), order).level

    def work(index: Array) -> Array:
        part, own = likelihood.take(index), normal.take(index)
        return integrate(part, own, find_peak(part, own), order).level

    return in_blocks(work, len(normal.mean), order ** len(likelihood.curved))


def exact_joint(likelihood: Likelihood, parts: Parts, order: int) -> Array:
    """log aₖ + log ∫ Lᵢ dN(μₖ, Ωₖ), with all constants: (n, M)."""
    weights, means, covariances = parts
    xp = linalg.namespace(*parts, likelihood.known)

    def one(moments: tuple[Array, Array]) -> Array:
        return log_integral(likelihood, component(likelihood, *moments), order)

    if xp is jnp:
        levels = lax.map(one, (means, covariances))
    else:
        levels = np.array([one(moments) for moments in zip(means, covariances, strict=True)])
    return levels.T + log_weights(weights, xp)


def posterior_moments(
    likelihood: Likelihood, normal: Normal, order: int
) -> tuple[Array, Array, Array]:
    """The log integral (n,), and the posterior mean (n, r) and covariance (n, r, r) of z."""

    def work(index: Array) -> tuple[Array, Array, Array]:
        part, own = likelihood.take(index), normal.take(index)
        found, k = integrate(part, own, find_peak(part, own), order), len(part.curved)
        seen = linalg.matmul(
            found.nodes.white_design(), own.loading[:, None, np.array(part.straight), k:]
        )
        seen, residual = (
            np.nan_to_num(a, posinf=0, neginf=0) for a in (seen, found.nodes.residual)
        )
        z = np.concatenate([found.z, linalg.matvec(linalg.transpose(seen), residual)], -1)
        mean = np.einsum("ng,nga->na", found.shares, z)
        offsets = (z - mean[:, None]) * np.sqrt(found.shares)[..., None]
        covariance = linalg.transpose(offsets) @ offsets
        explained = np.einsum(
            "ng,ngab->nab", found.shares, linalg.matmul(linalg.transpose(seen), seen)
        )
        covariance[:, k:, k:] += np.eye(len(part.straight)) - explained
        return found.level, mean, covariance

    return in_blocks(work, len(normal.mean), order ** len(likelihood.curved))
