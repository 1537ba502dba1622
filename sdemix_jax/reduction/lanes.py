"""The Kalman filter along whole paths, for many lanes: pairs of a subject and a parameter set."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..base.settings import in_float64
from ..base.workers import side_by_side
from ..mixture import linalg
from ..mixture.linalg import Array
from ..paths.batches import aligned_zeros
from .kalman import Belief, Dynamics, Packed, Squares, if_seen, predict, transition

# In one compiled call. On long paths idle ones are dear.
_LANES, _FEW_LANES, _LONG = 2048, 256, 100
_SHORT = 64  # Points in the longest path, up to which NumPy is the quicker.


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


def _in_blocks(paths: Packed, parts: tuple[Array, ...]) -> tuple[Belief, Squares]:
    """By compiled code, whose shapes do not depend on n or G."""
    n, each = np.broadcast(*parts).shape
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


def _swept(paths: Packed, parts: tuple[Array, ...]) -> tuple[Belief, Squares]:
    """`predict` and `condition` in place, for paths with no missing value.

    The longest paths come first, so that the lanes still running are always a prefix.
    """
    n, each = shape = np.broadcast(*parts).shape
    order, packed = np.argsort(-paths.lengths, kind="stable"), np.empty((len(parts), *shape))
    for row, part in zip(packed, parts, strict=True):
        row[:] = part
    is_sorted, begins = (np.diff(paths.lengths) <= 0).all(), paths.begins[order]
    lanes = (packed if is_sorted else packed.take(order, 1)).reshape(len(parts), -1)
    running = np.searchsorted(-paths.lengths[order], -np.arange(1, paths.lengths.max()))
    decays = lanes[0].any()
    for j, count in enumerate(running, 1):
        live, at = lanes[:, : count * each], begins[:count] + j
        (rate, diffusion, error), means, variance = live[:3], live[3:6], live[6]
        push, seen = paths.gaps[at].repeat(each), paths.offsets[at].repeat(each)
        if decays:
            decay, push = transition(rate, push)
            means *= decay
            variance *= decay * decay
            variance += diffusion * push * (1 + decay) / 2
        else:
            variance += diffusion * push
        means[1] += push
        means[0] -= seen  # The rows are now −r, a and b.
        total = variance + error
        weighted = means / total
        live[7:9] += weighted[2] * means[:0:-1]  # bb, ab
        live[9] += weighted[1] * means[1]  # aa
        live[10:12] -= weighted[0] * means[:0:-1]  # br, ar
        live[12] += weighted[0] * means[0]  # rr
        live[13] += np.log(total)
        np.multiply(weighted, error, out=means)
        means[0] += seen
        variance *= error / total
    found = lanes[3:].reshape(-1, n, each)
    found = found if is_sorted else found.take(np.argsort(order), 1)
    return Belief(*found[:4]), Squares(*found[4:])


def run_filter(
    paths: Packed, longest: int, dynamics: Dynamics, belief: Belief, squares: Squares
) -> tuple[Belief, Squares]:
    """From each first point to the last. The other arguments broadcast to (n, G)."""
    parts = *dynamics, *belief, *squares
    if linalg.namespace(*parts, *paths) is jnp:
        whole = jnp.broadcast_arrays(*(jnp.asarray(a, float) for a in parts))
        gaps, offsets, begins, lengths, _ = map(jnp.asarray, paths)
        state = Belief(*whole[3:7]), Squares(*whole[7:])
        return _scan(gaps, offsets, begins[:, None], lengths[:, None], longest, dynamics, state)
    if paths.lengths.max() > _SHORT or np.isnan(paths.offsets).any():
        return _in_blocks(paths, parts)
    with np.errstate(all="ignore"):  # As in compiled code, a wild parameter shows in the result.
        return _swept(paths, parts)
