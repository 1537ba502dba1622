"""The Kalman filter for dZ = (α − βZ) dt + σ dW, seen with noise at irregular times.

The filter's mean is affine in α and in the start s, so one pass gives the likelihood as a
quadratic in both. Values are counted from each path's first, y₁, which keeps the sums small:
here α stands for α − βy₁, and s for s − y₁.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from ..mixture import linalg
from ..mixture.linalg import Array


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


def transition(rate: Array, dt: Array) -> tuple[Array, Array]:
    """e^(−βΔ) and (1 − e^(−βΔ))/β."""
    xp = linalg.namespace(rate, dt)
    x = xp.maximum(rate * dt, -30.0)
    tiny, lost = xp.abs(x) < 1e-6, -xp.expm1(-x)
    return 1 - lost, dt * xp.where(tiny, 1 - x / 2, lost / xp.where(tiny, 1.0, x))


def predict(belief: Belief, dynamics: Dynamics, dt: Array) -> Belief:
    """Z ← e^(−βΔ) Z + α (1 − e^(−βΔ))/β, with the variance σ² (1 − e^(−2βΔ))/2β added."""
    decay, push = transition(dynamics.rate, dt)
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
    if xp is np and not missing.any():
        return condition(belief, error, seen)
    new = condition(belief, error, xp.where(missing, 0.0, seen))
    return jax.tree.map(partial(xp.where, missing), (belief, Squares(*[0.0] * 7)), new)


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
