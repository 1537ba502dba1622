"""Work on all cores."""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import ExitStack
from functools import partial
from typing import Any

import jax

from .helpers import Job, helpers, is_helper
from .machine import cores
from .progress import Stage, stage
from .settings import chosen_devices, in_float64, on_this_device

_THREAD = threading.local()


def devices(chains: int) -> list[Any]:
    """A device for each chain, taking the local ones in turn."""
    local = chosen_devices()
    return [local[c % len(local)] for c in range(chains)]


class Workers:
    """Threads suffice: XLA and NumPy's generators both release the interpreter's lock."""

    def __init__(self, unit: str) -> None:
        self._unit, self._exits = unit, ExitStack()
        self._size = max(cores(), jax.local_device_count())
        self._pool = ThreadPoolExecutor(self._size)

    def __enter__(self) -> "Workers":
        self.bar = self._exits.enter_context(stage("starting", f"{self._unit}s"))
        return self

    def __exit__(self, *_: object) -> None:
        self._pool.shutdown(cancel_futures=True)
        self._exits.close()

    def plan(self, name: str, work: int) -> None:
        self.bar.name, self.bar.total = name, self.bar.done + work

    def each(
        self,
        job: Callable[[Any], Any],
        items: Sequence[Any],
        work: int,
        meanwhile: Callable[[], Any] = tuple,
    ) -> list[Any]:
        """`meanwhile` is run on this thread, which would otherwise only wait."""
        futures = [self._pool.submit(on_this_device(job), item) for item in items]
        try:
            meanwhile()
            results = [future.result() for future in futures]
        finally:
            wait(futures)  # Even when interrupted: no chain may be left in mid-block.
        self.bar.update(work)
        return results


def side_by_side(
    work: Callable[[Any], Any], items: Sequence[Any], bar: Stage | None = None
) -> list[Any]:
    """work(item) for each, on all cores. Work that is already on a thread of ours stays there."""
    if len(items) < 2 or cores() < 2 or getattr(_THREAD, "busy", False) or is_helper():
        return [work(item) for item in items]
    with ThreadPoolExecutor(cores(), initializer=lambda: setattr(_THREAD, "busy", True)) as pool:
        results = pool.map(on_this_device(work), items)
        return list(bar.counting(results, len(items)) if bar else results)


def on_helpers(
    work: Callable[[Any], Any], items: Sequence[Any], threads: bool = False
) -> list[Any]:
    """work(item) for each. All must pickle. With no helpers they go in turn, or on `threads`."""
    if len(items) < 2 or not (team := helpers()):
        return side_by_side(work, items) if threads else list(map(work, items))
    return list(map(team.result, [team.start(Job(partial(work, item))) for item in items]))


def compiled_map(
    work: Callable[[Any], Any], items: Sequence[Any], threads: bool = True, bar: Stage | None = None
) -> list[Any]:
    """`side_by_side` for JAX in float64. The first item goes alone, since it may compile."""

    def precisely(item: Any) -> Any:
        with in_float64():
            return work(item)

    if not threads:
        return list(map(precisely, bar.counting(items, len(items)) if bar else items))
    return [*map(precisely, items[:1]), *side_by_side(precisely, items[1:], bar)]
