"""What doses and inputs add to a linear process.

By superposition that is a course, which follows from the parameters and leaves the wandering as it
was. So filters and the simulator take the state without them, and add the course to it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ...data.schedule import Pushes
from ...mixture import linalg
from ...mixture.linalg import Array
from .. import ragged
from ..ragged import Ragged
from .steps import as_matrix, linear_step, product

_FOR_EVER = 32  # Doublings of the doses that lead to a steady state.
_BOLUS = 1e-7  # The share of its interval that one lasts there.
LEAST_RESPONSE = 1e-30  # Stands for 0 under a logarithm.


class Drive(NamedTuple):
    """dx = (matrix · x + columns · u) dt from x = 0, of which shown · x is added to the state.

    Entries end with the axes (parts, probes, G, n), or with some of the last. The parts are summed.
    """

    matrix: Sequence[Sequence[Array]]
    columns: Sequence[Sequence[Array]]  # One for each channel.
    shown: Sequence[Sequence[Array]]


def _is_used(each: Array) -> bool:
    return linalg.namespace(each) is not np or bool(each.any())


def _pushed(columns: Array, amounts: Float[Array, "J n"]) -> Array:
    terms = (columns[:, j, None] * each for j, each in enumerate(amounts) if _is_used(each))
    return sum(terms, np.zeros((len(columns), 1, 1, 1, 1, 1)))


def _steady(drive: Drive, row: Pushes) -> Array:
    """Just before a dose: the geometric series of what each earlier cycle has left."""
    assert row.cycle is not None
    (matrix, columns, _), (interval, duration, amounts) = drive, row.cycle
    duration = linalg.namespace(duration).maximum(duration, _BOLUS * interval) + 1e-30
    given = linear_step(matrix, _pushed(columns, amounts / duration), None, duration).shifts
    after = linear_step(matrix, 0 * given, None, interval - duration).decay
    decay, state, _ = linear_step(matrix, _pushed(columns, row.rates), None, interval)
    state, decay = state + product(after, given), decay * (interval > 0)
    for _ in range(_FOR_EVER):
        state, decay = state + product(decay, state), product(decay, decay)
    return state


def _advance(carried: tuple[Array], drive: Drive, row: Pushes) -> tuple[tuple[Array], Array]:
    (state,), (matrix, columns, shown) = carried, drive
    xp = linalg.namespace(state, matrix, columns)
    if len(matrix) == 1 and not _is_used(row.rates):  # The commonest step, at a third of the cost.
        state = xp.exp(matrix * row.gap) * state
    else:
        step = linear_step(matrix, _pushed(columns, row.rates), None, row.gap)
        state = product(step.decay, state) + step.shifts
    if row.cycle is not None and _is_used(row.cycle.interval):
        state = xp.where(row.cycle.interval > 0, _steady(drive, row), state)
    if _is_used(row.jumps):
        state = state + _pushed(columns, row.jumps)
    added = product(shown, state).sum((1, 2))
    return (state,), added.reshape(-1, *added.shape[2:])


def response(drive: Drive, pushes: Ragged) -> Float[Array, "shown probes G asked"]:
    """At the rows that were asked for."""
    drive = Drive(*(arrays := [as_matrix(rows, 4) for rows in drive]))
    parts, probes = np.broadcast_shapes(*(each.shape[2:4] for each in arrays))
    size, count = len(drive.matrix), len(drive.shown)
    rest = (np.zeros((size, 1, parts, probes, 1, 1)),)
    longest = int(pushes.lengths.max())
    found = ragged.outputs_of_sets(_advance, rest, drive, pushes, longest, count * probes)
    found = found[..., np.flatnonzero(pushes.points.is_asked)]
    return found.reshape(count, probes, *found.shape[1:])
