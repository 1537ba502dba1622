"""Threads, and progress bars."""

import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import jax
from tqdm import tqdm

from .machine import cores
from .settings import chosen_devices, in_float64, on_this_device

_THREAD = threading.local()
_PROGRESS = ContextVar[bool | None]("progress", default=None)


def devices(chains: int) -> list[Any]:
    """A device for each chain, taking the local ones in turn."""
    local = chosen_devices()
    return [local[c % len(local)] for c in range(chains)]


@contextmanager
def bars(progress: bool | None) -> Iterator[None]:
    """Hands a user's `progress` to every bar within. None keeps the setting from outside."""
    token = _PROGRESS.set(_PROGRESS.get() if progress is None else progress)
    try:
        yield
    finally:
        _PROGRESS.reset(token)


def progress_bar(unit: str, stage: str | None = None, total: int = 0) -> tqdm:
    """By default it shows in terminals and notebooks, once the work has taken half a second."""
    progress = _PROGRESS.get()
    shown = (sys.stderr.isatty() or "ipykernel" in sys.modules) if progress is None else progress
    options = {"unit_scale": stage is None, "delay": 0.5 if progress is None else 0.0}
    return tqdm(desc=stage, total=total, unit=unit, disable=not shown, leave=False, **options)


class Workers:
    """Threads suffice: XLA and NumPy's generators both release the interpreter's lock."""

    def __init__(self, unit: str) -> None:
        self.bar = progress_bar(unit)
        self._size = max(cores(), jax.local_device_count())
        self._pool = ThreadPoolExecutor(self._size)

    def __enter__(self) -> "Workers":
        return self

    def __exit__(self, *_: object) -> None:
        self._pool.shutdown(cancel_futures=True)
        self.bar.close()

    def plan(self, stage: str, work: int) -> None:
        self.bar.total = self.bar.n + work
        self.bar.set_description(stage, refresh=False)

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


def side_by_side(work: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
    """work(item) for each, on all cores. Work that is already on a thread of ours stays there."""
    if len(items) < 2 or cores() < 2 or getattr(_THREAD, "busy", False):
        return [work(item) for item in items]
    with ThreadPoolExecutor(cores(), initializer=lambda: setattr(_THREAD, "busy", True)) as pool:
        return list(pool.map(on_this_device(work), items))


def compiled_map(
    work: Callable[[Any], Any], items: Sequence[Any], threads: bool = True
) -> list[Any]:
    """`side_by_side` for JAX in float64. The first item goes alone, since it may compile."""

    def precisely(item: Any) -> Any:
        with in_float64():
            return work(item)

    if not threads:
        return [precisely(item) for item in items]
    return [*map(precisely, items[:1]), *side_by_side(precisely, items[1:])]
