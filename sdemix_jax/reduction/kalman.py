"""The Kalman filter for dZ = (α − βZ) dt + σ dW, seen with noise at irregular times.

The filter's mean is affine in α and in the start s, so one pass gives the likelihood as a
quadratic in both. Values are counted from each path's first, y₁, which keeps the sums small:
here α stands for α − βy₁, and s for s − y₁.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..base.settings import in_float64
from ..base.workers import side_by_side
from ..mixture import linalg
from ..mixture.linalg import Array
from ..paths.batches import aligned_zeros

# Pairs of a subject and a parameter set in one compiled call. On long paths idle ones are dear.
_LANES, _FEW_LANES, _LONG = 2048, 256, 100


class Packed(NamedTuple):
    """Ragged paths end to end. Each step is stored at the point where it ends."""

    gaps: Array  # (N,) Δt
    offsets: Array  # (N,) y − y₁; NaN where a coordinate is missing.
    begins: Array  # (n,)
    lengths: Array  # (n,)
    firsts: Array  # (n,) y₁

    @classmethod
    def of(cls, times: Sequence[Array], values: Sequence[Array], usual: float = 0.0) -> "Packed":
        """`usual` stands in for y₁ where that is missing."""
        lengths = np.fromiter(map(len, values), int, len(values))
        t, y, begins = np.concatenate(times), np.concatenate(values), np.cumsum(lengths) - lengths
        gaps = np.diff(t, prepend=0.0)
        gaps[begins] = 0.0
        firsts = np.where(np.isnan(y[begins]), usual, y[begins])
        return cls(gaps, y - firsts.repeat(lengths), begins, lengths, firsts)

    def take(self, index: Array) -> "Packed":
        lengths = self.lengths[index]
        begins = np.cumsum(lengths) - lengths
        points = np.arange(lengths.sum()) + (self.begins[index] - begins).repeat(lengths)
        return Packed(self.gaps[points], self.offsets[points], begins, lengths, self.firsts[index])


class Belief(NamedTuple):
    """The state is N(base + α·per_alpha + s·per_start, variance)."""

    base: Array
    per_alpha: Array
    per_start: Array
    variance: Array


class Squares(NamedTuple):
    """Sums over the innovations r − α·a − s·b, each divided by its variance."""

    bb: Array
    ab: Array
    aa: Array
    br: Array
    ar: Array
    rr: Array
    log_variance: Array


class Dynamics(NamedTuple):
    rate: Array
    diffusion: Array  # σ²
    error: Array  # The variance of the noise.


def predict(belief: Belief, dynamics: Dynamics, dt: Array) -> Belief:
    """Z ← e^(−βΔ) Z + α (1 − e^(−βΔ))/β, with the variance σ² (1 − e^(−2βΔ))/2β added."""
    xp = linalg.namespace(dynamics.rate, dt)
    x = xp.maximum(dynamics.rate * dt, -30.0)
    tiny, lost = xp.abs(x) < 1e-6, -xp.expm1(-x)
    push, decay = dt * xp.where(tiny, 1 - x / 2, lost / xp.where(tiny, 1.0, x)), 1 - lost
    return Belief(
        decay * belief.base,
        decay * belief.per_alpha + push,
        decay * belief.per_start,
        decay * decay * belief.variance + dynamics.diffusion * push * (1 + decay) / 2,
    )


def condition(belief: Belief, error: Array, seen: Array) -> tuple[Belief, Squares]:
    """On y = Z + noise: the mean moves by P/(P + τ²) of the innovation."""
    base, a, b, variance = belief
    r, w = seen - base, 1 / (variance + error)
    kept = error * w
    squares = Squares(
        b * b * w,
        a * b * w,
        a * a * w,
        b * r * w,
        a * r * w,
        r * r * w,
        -linalg.namespace(w).log(w),
    )
    return Belief(seen - kept * r, kept * a, kept * b, kept * variance), squares


def if_seen(belief: Belief, error: Array, seen: Array) -> tuple[Belief, Squares]:
    """`condition`, where the value is not missing."""
    xp = linalg.namespace(*belief, error, seen)
    missing = xp.isnan(seen)
    new = condition(belief, error, xp.where(missing, 0.0, seen))
    return jax.tree.map(partial(xp.where, missing), (belief, Squares(*[0.0] * 7)), new)


def _scan(
    gaps: Array,
    offsets: Array,
    begins: Array,
    lengths: Array,
    longest: Any,
    dynamics: Dynamics,
    state: tuple[Belief, Squares],
) -> tuple[Belief, Squares]:
    def step(j: Array, state: tuple[Belief, Squares]) -> tuple[Belief, Squares]:
        running = j < lengths
        at = begins + jnp.where(running, j, 0)
        dt, seen = (a.at[at].get(mode="promise_in_bounds") for a in (gaps, offsets))
        ahead = predict(state[0], dynamics, jnp.where(running, dt, 1.0))
        belief, squares = if_seen(ahead, dynamics.error, seen)
        new = belief, jax.tree.map(jnp.add, state[1], squares)
        return jax.tree.map(partial(jnp.where, running), new, state)

    return lax.fori_loop(1, longest, step, state)


@jax.jit
def _block(gaps: Array, offsets: Array, spans: Array, lanes: Array) -> Array:
    dynamics, state = Dynamics(*lanes[:3]), (Belief(*lanes[3:7]), Squares(*lanes[7:]))
    belief, squares = _scan(gaps, offsets, spans[0], spans[1], spans[1].max(), dynamics, state)
    return jnp.stack([*belief, *squares])


def padded_points(points: Array) -> Array:
    """To one of a few lengths, so that new data rarely compile anything."""
    room = max(2**14, 1 << (len(points) - 1).bit_length())
    padded = aligned_zeros((room, *points.shape[1:]))
    padded[: len(points)] = points
    return padded


def _cuts(lengths: Array, each: int) -> list[int]:
    """Where blocks of lanes begin and end, for sorted lengths. The last is padded."""
    cuts, total = [0], len(lengths) * each
    while cuts[-1] < total:
        first, last = (
            lengths[cuts[-1] // each],
            lengths[(min(cuts[-1] + _LANES, total) - 1) // each],
        )
        few = total - cuts[-1] <= 2 * _FEW_LANES or last > min(_LONG, first + 30)
        cuts.append(cuts[-1] + (_FEW_LANES if few else _LANES))
    return cuts


def run_filter(
    paths: Packed, longest: int, dynamics: Dynamics, belief: Belief, squares: Squares
) -> tuple[Belief, Squares]:
    """From each first point to the last. The other arguments broadcast to (n, G).

    Concrete input goes through compiled blocks of lanes, whose shape does not depend on n or G.
    """
    parts = *dynamics, *belief, *squares
    if linalg.namespace(*parts, *paths) is jnp:
        whole = jnp.broadcast_arrays(*(jnp.asarray(a, float) for a in parts))
        gaps, offsets, begins, lengths, _ = map(jnp.asarray, paths)
        state = Belief(*whole[3:7]), Squares(*whole[7:])
        return _scan(gaps, offsets, begins[:, None], lengths[:, None], longest, dynamics, state)
    n, each = np.broadcast_shapes(*map(np.shape, parts))
    order = np.argsort(paths.lengths, kind="stable")  # A block runs as long as its longest path.
    cuts = _cuts(paths.lengths[order], each)
    lanes, spans = np.empty((len(parts), cuts[-1])), np.zeros((2, cuts[-1]), np.int32)
    lanes[:, n * each :] = 1.0
    ends = paths.begins[:, None], paths.lengths[:, None]
    for rows, sources in zip(list[Array]((lanes, spans)), (parts, ends), strict=True):
        for row, source in zip(rows, sources, strict=True):
            row[: n * each].reshape(n, each)[:] = source[order] if np.ndim(source) else source
    data, blocks = [padded_points(a) for a in paths[:2]], list(map(slice, cuts, cuts[1:]))

    def work(block: slice) -> Array:
        with in_float64():
            return np.asarray(_block(*data, spans[:, block], lanes[:, block]))

    dear = paths.lengths.mean() > _LONG
    flat = np.concatenate(side_by_side(work, blocks) if dear else list(map(work, blocks)), 1)
    flat = flat[:, : n * each]
    found = flat.reshape(-1, n, each)[:, np.argsort(order)]
    return Belief(*found[:4]), Squares(*found[4:])


def standard_innovations(paths: Packed, dynamics: Dynamics, alpha: Array) -> Array:
    """Of every step, end to end, at one parameter set (n,) for each subject."""
    order = np.argsort(-paths.lengths, kind="stable")  # Those still running are then a prefix.
    rate, diffusion, error, alpha = (a[order] for a in np.broadcast_arrays(*dynamics, alpha))
    belief, found = Belief(0 * error, 0 * error, 0 * error, error), np.zeros(len(paths.gaps))
    running = np.searchsorted(-paths.lengths[order], -np.arange(paths.lengths.max()))
    for j, k in enumerate(running[1:], 1):
        at, now = paths.begins[order[:k]] + j, Dynamics(rate[:k], diffusion[:k], error[:k])
        ahead = predict(Belief(*(a[:k] for a in belief)), now, paths.gaps[at])
        surprise = paths.offsets[at] - ahead.base - alpha[:k] * ahead.per_alpha
        found[at] = surprise / np.sqrt(ahead.variance + now.error)
        belief = condition(ahead, now.error, paths.offsets[at])[0]
    return np.delete(found, paths.begins)
