"""Work on a likelihood, for a block of subjects at a time and on all cores."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

from ..base.helpers import checkpoint
from ..base.machine import keep_freed_memory
from ..base.workers import on_helpers
from ..filtering.likelihood import Likelihood
from ..mixture import linalg

_BLOCK = 2**15  # Nodes at a time: few enough for the filter to work within the cache.
_AT_ONCE = 32  # Blocks that are copied out of the whole before any is worked on.


def _quietly(work: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    checkpoint()
    keep_freed_memory()
    with np.errstate(all="ignore"):  # Far nodes may overflow, and then have no weight.
        return work(*arguments)


def in_blocks(work: Callable[..., Any], nodes: int, likelihood: Likelihood, *others: Any) -> Any:
    """work(likelihood, *others) for a block of subjects at a time, with its arrays joined."""
    whole, n = (likelihood, *others), len(likelihood.known)
    if n * nodes <= _BLOCK:
        return _quietly(work, whole)
    order = np.argsort(-likelihood.steps, kind="stable")  # A block runs as long as its longest.
    blocks, found = np.array_split(order, min(n, 2 * -(-n * nodes // (2 * _BLOCK)))), []
    for first in range(0, len(blocks), _AT_ONCE):
        parts = [[each.take(index) for each in whole] for index in blocks[first : first + _AT_ONCE]]
        found += on_helpers(partial(_quietly, work), parts, threads=True)
    back = np.argsort(order)
    return jax.tree.map(lambda a: a[back], linalg.concatenated(found))
