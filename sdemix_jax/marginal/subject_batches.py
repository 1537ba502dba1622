"""Work on a likelihood, for a batch of subjects at a time and on all cores."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

from ..base.machine import keep_freed_memory
from ..base.workers import side_by_side
from ..model.ragged import Ragged
from .likelihood import Likelihood

_BATCH = 2**15  # Nodes at a time: few enough for the filter to work within the cache.
_AT_ONCE = 32  # Batches that are copied out of the whole before any is worked on.


def _quietly(work: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    keep_freed_memory()
    with np.errstate(all="ignore"):  # Far nodes may overflow, and then have no weight.
        return work(*arguments)


def in_batches(work: Callable[..., Any], nodes: int, likelihood: Likelihood, *others: Any) -> Any:
    """work(likelihood, *others) for a batch of subjects at a time, with its arrays joined."""
    whole, n = (likelihood, *others), len(likelihood.known)
    if n * nodes <= _BATCH:
        return _quietly(work, whole)
    order = np.argsort(-likelihood.steps, kind="stable")  # A batch runs as long as its longest.
    batches, found = np.array_split(order, min(n, 2 * -(-n * nodes // (2 * _BATCH)))), []
    for first in range(0, len(batches), _AT_ONCE):
        parts = [
            [each.take(index) for each in whole] for index in batches[first : first + _AT_ONCE]
        ]
        found += side_by_side(partial(_quietly, work), parts)
    back = np.argsort(order)

    def joined(*parts: Any) -> Any:
        return (
            Ragged.joined(parts).take(back) if is_ragged(parts[0]) else np.concatenate(parts)[back]
        )

    def is_ragged(part: Any) -> bool:
        return isinstance(part, Ragged)

    return jax.tree.map(joined, *found, is_leaf=is_ragged)
