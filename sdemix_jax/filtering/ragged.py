"""A filter's step, scanned along many paths of unequal length.

The state and the parameters are named tuples of arrays whose last two axes broadcast to (G, n): G
parameter sets for each of n paths. Paths come last because NumPy's inner loops are then long.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, Int

from ..base.runs import begins_of, positions_in
from ..base.workers import compiled_map
from ..mixture import linalg
from ..mixture.linalg import Array
from ..paths.batches import aligned_zeros

State = TypeVar("State", bound=tuple[Any, ...])
# From the state, the parameters and one point of each path, to the next state and an output.
Step = Callable[[State, Any, Array], tuple[State, Any]]

_SHORT = 64  # Points in the longest path, up to which NumPy is quicker than compiled code.
_BRIEF = 12  # Points in a path that is sooner filtered in NumPy than packed into a batch.
_LONG = 100  # Points in a path, from which padding is dear and threads pay.
WIDE, NARROW = 2048, 256  # The only sizes of a batch, so that new data rarely compile anything.


class Ragged(NamedTuple):
    """Paths end to end. A step must pass over a point of zeros, since those pad them."""

    points: Float[Array, "fields N"]
    begins: Int[Array, " n"]
    lengths: Int[Array, " n"]

    def positions(self, index: Int[Array, " some"]) -> Int[Array, " points"]:
        """Where the points of those paths lie."""
        return positions_in(self.begins[index], self.lengths[index])

    def take(self, index: Int[Array, " some"]) -> "Ragged":
        lengths, points = self.lengths[index], self.points.take(self.positions(index), 1)
        return Ragged(points, begins_of(lengths), lengths)


def scan(step: Step[State], state: State, parameters: Any, paths: Ragged, longest: int) -> State:
    """The state after each path's last point. `longest` bounds a traced loop."""
    if linalg.namespace(*state, *parameters, *paths) is jnp:
        state, parameters, points = jax.tree.map(
            lambda a: jnp.asarray(a, float), (state, parameters, paths.points)
        )
        padded = paths._replace(points=jnp.pad(points, [(0, 0), (0, 1)]))
        state, parameters = _broadcast(state, parameters)
        return _jax_loop(step, state, parameters, padded, longest)
    if paths.lengths.max() <= _SHORT:
        return numpy_loop(step, state, parameters, paths)
    if (brief := paths.lengths <= _BRIEF).mean() < 0.5:
        return _compiled_loop(step, state, parameters, paths)
    # A few long paths among many brief ones, as of tracked particles.
    some, others = np.flatnonzero(brief), np.flatnonzero(~brief)
    parts = [
        loop(step, _cut(state, index), _cut(parameters, index), paths.take(index))
        for loop, index in ((numpy_loop, some), (_compiled_loop, others))
    ]
    return _cut(linalg.concatenated(parts, -1), np.argsort(np.r_[some, others]))


def _cut(arrays: Any, index: Array | slice) -> Any:
    """Some of the paths. Arrays that are the same for all are left to broadcast."""
    if isinstance(index, slice):
        return arrays._make([a[..., index] if a.shape[-1] > 1 else a for a in arrays])
    return arrays._make([a.take(index, -1) if a.shape[-1] > 1 else a for a in arrays])


def _broadcast(*trees: Any) -> Any:
    leaves = jax.tree.leaves(trees)
    xp, shape = linalg.namespace(*leaves), np.broadcast_shapes(*(np.shape(a)[-2:] for a in leaves))
    return jax.tree.map(lambda a: xp.broadcast_to(a, (*np.shape(a)[:-2], *shape)), trees)


def numpy_loop(
    step: Step[State],
    state: State,
    parameters: Any,
    paths: Ragged,
    record: Callable[[Array, Any], None] | None = None,
) -> State:
    """`scan`. `record` is given the positions of each step's points, and its output."""
    # With the longest paths first, those still running are always a prefix.
    order = np.argsort(-paths.lengths, kind="stable")
    begins, count = paths.begins[order], len(order)
    running = np.searchsorted(-paths.lengths[order], -np.arange(paths.lengths.max() + 1))
    shape = np.broadcast_shapes(*{a.shape[-2:] for a in (*state, *parameters, order)})
    final = type(state)(*(np.empty((*a.shape[:-2], *shape)) for a in state))  # type: ignore[arg-type]
    state, parameters = _cut(state, order), _cut(parameters, order)
    with np.errstate(all="ignore"):  # As in compiled code, a wild parameter shows in the result.
        for j, left in enumerate(running.tolist()):
            if left < count:
                for whole, part in zip(final, _cut(state, slice(left, count)), strict=True):
                    whole[..., left:count] = part
                state, parameters = _cut(state, slice(left)), _cut(parameters, slice(left))
            if count := left:
                at = begins[:count] + j
                state, output = step(state, parameters, paths.points.take(at, 1))
                if record:
                    record(at, output)
    return _cut(final, np.argsort(order))


def _jax_loop(
    step: Step[State], state: State, parameters: Any, paths: Ragged, longest: Any
) -> State:
    """The last point must be padding, which a path that has ended goes on reading."""

    def advance(j: Array, state: State) -> State:
        at = jnp.where(j < paths.lengths, paths.begins + j, paths.points.shape[1] - 1)
        return step(state, parameters, paths.points.at[:, at].get(mode="promise_in_bounds"))[0]

    return lax.fori_loop(0, longest, advance, state)


@partial(jax.jit, static_argnums=0)
def _batch(step: Step[State], state: State, parameters: Any, paths: Ragged) -> State:
    return _jax_loop(step, state, parameters, paths, paths.lengths.max())


def _compiled_loop(step: Step[State], state: State, parameters: Any, paths: Ragged) -> State:
    """Every pair of a path and a parameter set is run as a path of its own."""
    inputs, points = _broadcast(state, parameters), padded_points(paths.points, 1)
    sets, n = inputs[0][0].shape[-2:]

    def run(pairs: Array) -> State:
        path, which = np.divmod(pairs, sets)
        own = jax.tree.map(lambda a: a[..., which[None], path[None]], inputs)
        return _batch(step, *own, Ragged(points, paths.begins[path], paths.lengths[path]))

    dear = paths.lengths.mean() > _LONG
    found = in_batches(run, paths.lengths.repeat(sets), axis=-1, dear=dear)
    return jax.tree.map(lambda a: linalg.transpose(a.reshape(*a.shape[:-2], n, sets)), found)


def padded_points(points: Array, axis: int = 0) -> Array:
    """With at least one point of zeros, to one of a few lengths."""
    shape = list(points.shape)
    shape[axis] = max(2**14, 1 << shape[axis].bit_length())
    padded = aligned_zeros(tuple(shape))
    padded[tuple(map(slice, points.shape))] = points
    return padded


def in_batches(
    run: Callable[[Array], Any], lengths: Array, axis: int, dear: bool, most: int = WIDE
) -> Any:
    """Compiled `run(positions)` on paths of like length, with its arrays joined along `axis`.

    Work that is `dear` is shared between threads.
    """
    order, batches, done = np.argsort(lengths, kind="stable"), [], 0
    while done < len(order):
        # A batch runs as long as its longest path, so a wide one must waste little.
        shortest, longest = lengths[order[[done, min(done + most, len(order)) - 1]]]
        wasteful = len(order) - done <= 2 * NARROW or longest > min(_LONG, shortest + 30)
        size = NARROW if wasteful else most
        batches.append(order.take(np.arange(done, done + size), mode="clip"))
        done += size
    parts = compiled_map(lambda index: jax.device_get(run(index)), batches, threads=dear)
    back = np.argsort(order)
    return jax.tree.map(lambda *arrays: np.concatenate(arrays, axis).take(back, axis), *parts)
