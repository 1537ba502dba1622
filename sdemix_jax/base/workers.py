"""Work on all cores, in threads: XLA and NumPy both release the interpreter's lock."""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax

from .devices import devices_for
from .machine import cores
from .progress import Stage
from .settings import in_float64, with_these_settings

_THREAD = threading.local()


def devices(chains: int, width: int) -> list[Any]:
    """A device for each chain, taking those that suit its steps in turn."""
    local = devices_for(width)
    return [local[c % len(local)] for c in range(chains)]


def side_by_side(
    work: Callable[[Any], Any],
    items: Sequence[Any],
    bar: Stage | None = None,
    meanwhile: Callable[[], Any] = tuple,
) -> list[Any]:
    """work(item) for each. Work that is already on a thread of ours stays there.

    `meanwhile` is run on this thread, which would otherwise only wait. An interrupt waits for the
    items that have begun.
    """
    size = min(len(items), max(cores(), jax.local_device_count()))
    if size < 2 or getattr(_THREAD, "busy", False):
        return list(map(work, bar.counting(items, len(items)) if bar else items))
    pool = ThreadPoolExecutor(size, initializer=lambda: setattr(_THREAD, "busy", True))
    try:
        results = pool.map(with_these_settings(work), items)
        meanwhile()
        return list(bar.counting(results, len(items)) if bar else results)
    finally:
        pool.shutdown(cancel_futures=True)


def compiled_map(
    work: Callable[[Any], Any],
    items: Sequence[Any],
    width: int = 0,
    threads: bool = True,
    bar: Stage | None = None,
) -> list[Any]:
    """`side_by_side` for JAX in float64. The first item goes alone, since it may compile."""
    with in_float64(width):
        if not threads:
            return list(map(work, bar.counting(items, len(items)) if bar else items))
        return [*map(work, items[:1]), *side_by_side(work, items[1:], bar)]
