"""One line that says which stage is running, how far it has come, and how long it has taken.

Stages nest, and the line names them all. A thread keeps it fresh, so no stage need report in order
to be seen.
"""

import sys
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import TypeVar

from tqdm import tqdm

from .machine import one_blas_thread

_Item = TypeVar("_Item")
_DELAY, _TICK = 0.5, 0.2  # In seconds.
_WANTED = ContextVar[bool | None]("progress", default=None)
_OPEN = ContextVar[list["Stage"] | None]("stages", default=None)
_LINE = threading.Lock()  # Stages on other threads stay silent while one has the line.


@dataclass(eq=False)
class Stage:
    name: str
    unit: str = ""
    total: int = 0
    done: int = 0

    def update(self, work: int = 1) -> None:
        self.done += work

    def plan(self, name: str, work: int) -> None:
        """What comes next, and how much of it."""
        self.name, self.total = name, self.done + work

    def counting(self, items: Iterable[_Item], total: int) -> Iterator[_Item]:
        self.total = total
        for item in items:
            yield item
            self.update()

    def __str__(self) -> str:
        if self.total:
            return (
                f"{self.name} ({min(self.done / self.total, 1):.0%} of {self.total:,} {self.unit})"
            )
        return f"{self.name} ({self.done:,} {self.unit})" if self.done else self.name


@contextmanager
def bars(progress: bool | None) -> Iterator[None]:
    """Hands a user's `progress` to every stage within. None keeps the setting from outside."""
    token = _WANTED.set(_WANTED.get() if progress is None else progress)
    try:
        yield
    finally:
        _WANTED.reset(token)


def _show(stages: list[Stage], delay: float, finished: threading.Event) -> None:
    options = {"bar_format": "{desc} [{elapsed}]", "mininterval": 0, "miniters": 0}
    with tqdm(desc=str(stages[0]), delay=delay, leave=False, **options) as line:
        while not finished.wait(_TICK):
            line.set_description_str(": ".join(map(str, stages[:])), refresh=False)
            line.update(0)


@contextmanager
def _line(stages: list[Stage]) -> Iterator[None]:
    """By default it shows in terminals and notebooks, once the work has taken half a second."""
    wanted, finished = _WANTED.get(), threading.Event()
    is_watched = (sys.stderr and sys.stderr.isatty()) or "ipykernel" in sys.modules
    if not (is_watched if wanted is None else wanted) or not _LINE.acquire(blocking=False):
        yield
        return
    try:
        arguments = stages, 0.0 if wanted else _DELAY, finished
        (thread := threading.Thread(target=_show, args=arguments, daemon=True)).start()
        try:
            yield
        finally:
            finished.set()
            thread.join()
    finally:
        _LINE.release()


@contextmanager
def stage(name: str, unit: str = "", total: int = 0) -> Iterator[Stage]:
    """Around a block, or as a decorator."""
    own = Stage(name, unit, total)
    if (stages := _OPEN.get()) is not None:
        stages.append(own)
        try:
            yield own
        finally:
            stages.remove(own)
        return
    token = _OPEN.set(stages := [own])
    try:
        with _line(stages), one_blas_thread():
            yield own
    finally:
        _OPEN.reset(token)
