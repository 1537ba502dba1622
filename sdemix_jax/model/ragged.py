"""A filter's step, scanned along many paths of unequal length.

The state and the parameters are named tuples of arrays whose last two axes broadcast to (G, n): G
parameter sets for each of n paths. Paths come last because NumPy's inner loops are then long.

This is the one place that chooses between NumPy, compiled batches and a traced loop.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, Int

from ..base.aligned import aligned_zeros
from ..base.runs import begins_of, positions_in
from ..base.workers import compiled_map
from ..mixture import linalg
from ..mixture.linalg import Array

Carried = TypeVar("Carried", bound=tuple[Any, ...])
# From the state, the parameters and one point of each path, to the next state and an output.
Advance = Callable[[Carried, Any, Array], tuple[Carried, Any]]

_SHORT = 64  # Points in the longest path, up to which NumPy is quicker than compiled code.
_BRIEF = 12  # Points in a path that is sooner filtered in NumPy than packed into a batch.
_LONG = 100  # Points in a path, from which padding is dear and threads pay.
WIDE, NARROW = 2048, 256  # The only sizes of a batch, so that new data rarely compile anything.


def _each(function: Callable[[Array], Array], arrays: Any) -> Any:
    """As `jax.tree.map`, for named tuples alone and in a tenth of the time."""
    if isinstance(arrays, tuple):
        return tuple.__new__(type(arrays), [_each(function, a) for a in arrays])
    return None if arrays is None else function(arrays)


class Ragged(NamedTuple):
    """Paths end to end. A step must pass over a point of zeros, since those pad them."""

    points: Any  # An array, or a named tuple of them, with the points along the last axis.
    begins: Int[Array, " n"]
    lengths: Int[Array, " n"]

    @classmethod
    def of(cls, points: Any, lengths: Int[Array, " n"]) -> "Ragged":
        return cls(points, begins_of(lengths), lengths)

    @classmethod
    def joined(cls, parts: Sequence["Ragged"]) -> "Ragged":
        points, _, lengths = linalg.concatenated(parts, -1)
        return cls.of(points, lengths)

    def at(self, places: Int[Array, " some"]) -> Any:
        return _each(lambda a: a.take(places, -1), self.points)

    def take(self, index: Int[Array, " some"]) -> "Ragged":
        lengths = self.lengths[index]
        return Ragged.of(self.at(positions_in(self.begins[index], lengths)), lengths)

    def spread(self, each: Float[Array, "*batch n"]) -> Array:
        """From a value for each path to one for each point. A last axis of 1 still broadcasts."""
        return each if each.shape[-1] == 1 else each.repeat(self.lengths, -1)


def _is_traced(*trees: Any) -> bool:
    return linalg.namespace(*jax.tree.leaves(trees)) is jnp


def scan(
    step: Advance[Carried],
    state: Carried,
    parameters: Any,
    paths: Ragged,
    longest: int,
    jax_only: bool,
) -> Carried:
    """The state after each path's last point. `longest` bounds a traced loop."""
    if _is_traced(state, parameters, paths):
        return _jax_loop(step, *_for_tracing(state, parameters, paths), longest)[0]
    if jax_only:
        return _compiled_loop(step, state, parameters, paths, most=NARROW)
    if paths.lengths.max() <= _SHORT:
        return _numpy_loop(step, state, parameters, paths)
    if (brief := paths.lengths <= _BRIEF).mean() < 0.5:
        return _compiled_loop(step, state, parameters, paths)
    # A few long paths among many brief ones, as of tracked particles.
    some, others = np.flatnonzero(brief), np.flatnonzero(~brief)
    parts = [
        loop(step, _cut(state, index), _cut(parameters, index), paths.take(index))
        for loop, index in ((_numpy_loop, some), (_compiled_loop, others))
    ]
    return _cut(linalg.concatenated(parts, -1), np.argsort(np.r_[some, others]))


def outputs_of_sets(
    step: Advance[Carried], state: Carried, parameters: Any, paths: Ragged, longest: int, width: int
) -> Float[Array, "width G N"]:
    """What each step gives besides its state: (width, G, n)."""
    size = jax.tree.leaves(paths.points)[0].shape[-1]
    if _is_traced(state, parameters, paths):
        inputs = *_for_tracing(state, parameters, paths), longest, width
        return _jax_loop(step, *inputs)[1][..., :size]
    found = np.zeros((width, _batch_shape(paths, state, parameters)[0], size))
    _numpy_loop(step, state, parameters, paths, found)
    return found


def outputs(
    step: Advance[Carried],
    state: Carried,
    parameters: Any,
    paths: Ragged,
    longest: int,
    width: int,
    jax_only: bool = False,
) -> Float[Array, "width N"]:
    """Likewise, under one parameter set."""
    if _is_traced(state, parameters, paths) or not jax_only:
        return outputs_of_sets(step, state, parameters, paths, longest, width)[:, 0]
    run = _runner(partial(_batch, step, width), state, parameters, paths)
    parts = compiled_map(run, _batches(paths.lengths, NARROW))
    return sum(part[1][:, 0, : paths.lengths.sum()] for part in parts)


def _cut(arrays: Any, index: Array | slice) -> Any:
    """Some of the paths. Arrays that are the same for all are left to broadcast."""
    if isinstance(index, slice):
        return _each(lambda a: a[..., index] if a.shape[-1] > 1 else a, arrays)
    return _each(lambda a: a.take(index, -1) if a.shape[-1] > 1 else a, arrays)


def _batch_shape(paths: Ragged, *trees: Any) -> tuple[int, ...]:
    return np.broadcast_shapes(paths.lengths.shape, *{a.shape[-2:] for a in jax.tree.leaves(trees)})


def _broadcast(paths: Ragged, *trees: Any) -> Any:
    xp, shape = linalg.namespace(*jax.tree.leaves(trees)), _batch_shape(paths, *trees)
    return _each(lambda a: xp.broadcast_to(a, (*a.shape[:-2], *shape)), trees)


def _numpy_loop(
    step: Advance[Carried],
    state: Carried,
    parameters: Any,
    paths: Ragged,
    kept: Array | None = None,
) -> Carried:
    # With the longest paths first, those still running are always a prefix.
    order = np.argsort(-paths.lengths, kind="stable")
    begins, count, shape = paths.begins[order], len(order), _batch_shape(paths, state, parameters)
    running = np.searchsorted(-paths.lengths[order], -np.arange(paths.lengths.max() + 1))
    final = _each(lambda a: np.empty((*a.shape[:-2], *shape)), state)
    state, parameters = _cut(state, order), _cut(parameters, order)
    with np.errstate(all="ignore"):  # As in compiled code, a wild parameter shows in the result.
        for j, left in enumerate(running.tolist()):
            if left < count:
                for whole, part in zip(final, _cut(state, slice(left, count)), strict=True):
                    whole[..., left:count] = part
                state, parameters = _cut(state, slice(left)), _cut(parameters, slice(left))
            if count := left:
                at = begins[:count] + j
                state, output = step(state, parameters, paths.at(at))
                if kept is not None:
                    kept[..., at] = output
    return _cut(final, np.argsort(order))


def _for_tracing(state: Carried, parameters: Any, paths: Ragged) -> tuple[Any, Any, Ragged]:
    *inputs, points = _each(lambda a: jnp.asarray(a, float), (state, parameters, paths.points))
    points = _each(lambda a: jnp.concatenate([a, jnp.zeros((*a.shape[:-1], 1))], -1), points)
    state, parameters = _broadcast(paths, *inputs)
    return state, parameters, paths._replace(points=points)


def _jax_loop(
    step: Advance[Carried],
    state: Carried,
    parameters: Any,
    paths: Ragged,
    longest: Any,
    width: int = 0,
) -> tuple[Carried, Array]:
    """The last point must be padding, which a path that has ended goes on reading."""
    size = jax.tree.leaves(paths.points)[0].shape[-1]

    def advance(j: Array, carried: tuple[Carried, Array]) -> tuple[Carried, Array]:
        at = jnp.where(j < paths.lengths, paths.begins + j, size - 1)
        point = _each(lambda a: a.at[..., at].get(mode="promise_in_bounds"), paths.points)
        state, output = step(carried[0], parameters, point)
        return state, carried[1].at[..., at].set(output) if width else carried[1]

    return lax.fori_loop(
        0, longest, advance, (state, jnp.zeros((width, _batch_shape(paths, state)[0], size)))
    )


@partial(jax.jit, static_argnums=(0, 1))
def _batch(
    step: Advance[Carried], width: int, state: Carried, parameters: Any, paths: Ragged
) -> tuple[Carried, Array]:
    return _jax_loop(step, state, parameters, paths, paths.lengths.max(), width)


def _runner(
    batch: Callable[..., Any], state: Carried, parameters: Any, paths: Ragged
) -> Callable[[Array], Any]:
    """Of some pairs of a path and a parameter set, each of which is run as a path of its own."""
    inputs, points = _broadcast(paths, state, parameters), _each(_padded, paths.points)
    sets = _batch_shape(paths, *inputs)[0]

    def run(pairs: Array) -> Any:
        path, which = np.divmod(pairs, sets)
        own = _each(lambda a: a[..., which[None], path[None]], inputs)
        return jax.device_get(batch(*own, Ragged(points, paths.begins[path], paths.lengths[path])))

    return run


def _compiled_loop(
    step: Advance[Carried], state: Carried, parameters: Any, paths: Ragged, most: int = WIDE
) -> Carried:
    run = _runner(partial(_batch, step, 0), state, parameters, paths)
    sets, n = _batch_shape(paths, state, parameters)
    batches = _batches(paths.lengths.repeat(sets), most)
    is_dear = most < WIDE or paths.lengths.mean() > _LONG
    parts = [part[0] for part in compiled_map(run, batches, threads=is_dear)]
    back = np.argsort(np.concatenate(batches)[: n * sets])

    def whole(a: Array) -> Array:
        return linalg.transpose(a.take(back, -1).reshape(*a.shape[:-2], n, sets))

    return _each(whole, linalg.concatenated(parts, -1))


def _padded(points: Array) -> Array:
    """With at least one point of zeros, to one of a few lengths."""
    size = points.shape[-1]
    padded = aligned_zeros((*points.shape[:-1], max(2**14, 1 << size.bit_length())))
    padded[..., :size] = points
    return padded


def _batches(lengths: Array, most: int) -> list[Array]:
    """Positions of paths of like length. The last batch repeats its last."""
    order, batches, done = np.argsort(lengths, kind="stable"), [], 0
    while done < len(order):
        # A batch runs as long as its longest path, so a wide one must waste little.
        shortest, longest = lengths[order[[done, min(done + most, len(order)) - 1]]]
        wasteful = len(order) - done <= 2 * NARROW or longest > min(_LONG, shortest + 30)
        size = NARROW if wasteful else most
        batches.append(order.take(np.arange(done, done + size), mode="clip"))
        done += size
    return batches
