"""Helper processes, for NumPy on arrays so small that threads only wait for the interpreter's lock.

Only the command has them. It forks them before JAX starts its threads, so they import nothing. A
job is a function of no arguments, which gives the same result wherever it runs.
"""

import io
import multiprocessing
import os
import pickle
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from multiprocessing.connection import Connection, wait
from typing import Any

import numpy as np

from .machine import cores
from .notes import SdemixWarning
from .progress import bars

_MOST = 8  # Few stages have work for more.
_STOP = b""


class _Pickler(pickle.Pickler):
    """It keeps the order of an array's axes in memory, on which NumPy's rounding depends."""

    def reducer_override(self, value: Any) -> Any:
        if type(value) is not np.ndarray or value.ndim < 2 or value.flags.c_contiguous:
            return NotImplemented
        order = np.argsort([-abs(stride) or -np.inf for stride in value.strides], kind="stable")
        return np.transpose, (np.ascontiguousarray(value.transpose(order)), np.argsort(order))


def _pickled(value: Any) -> bytes:
    _Pickler(stream := io.BytesIO(), pickle.HIGHEST_PROTOCOL).dump(value)
    return stream.getvalue()


class Job:
    def __init__(self, work: Callable[[], Any]) -> None:
        self.work, self.is_pending = work, False
        self.returned: list[Any] = []  # What a helper made of it, if it succeeded.

    def result(self) -> Any:
        """What failed on a helper, for whatever reason, is done here. So errors are raised here."""
        if not self.returned:
            self.returned.append(self.work())
        return self.returned[0]


class Helpers:
    def __init__(self, connections: list[Connection]) -> None:
        self.idle, self._busy = connections, dict[Connection, Job]()

    def __len__(self) -> int:
        return len(self.idle) + len(self._busy)

    def start(self, job: Job) -> Job:
        """As soon as a helper is idle."""
        while self._busy and not self.idle:
            self.collect()
        if self.idle:
            with suppress(Exception):  # The job is done here. A helper that has died is left out.
                message = _pickled(job.work)
                (connection := self.idle.pop()).send_bytes(message)
                self._busy[connection], job.is_pending = job, True
        return job

    def abandon(self, job: Job) -> None:
        """Its helper is free again from its next `checkpoint`."""
        for connection in (each for each, own in self._busy.items() if own is job):
            with suppress(OSError):
                connection.send_bytes(_STOP)

    def collect(self) -> None:
        """Waits until some job has ended, if any is pending."""
        ready: list[Any] = wait(list(self._busy)) if self._busy else []
        for connection in ready:
            job = self._busy.pop(connection)
            job.is_pending = False
            with suppress(EOFError, OSError):
                job.returned = connection.recv()
                self.idle.append(connection)

    def result(self, job: Job) -> Any:
        while job.is_pending:
            self.collect()
        return job.result()


_helpers = Helpers([])
_to_command: Connection | None = None  # In a helper.


def helpers() -> Helpers:
    """There may be none. They serve only the main thread."""
    return _helpers if threading.current_thread() is threading.main_thread() else Helpers([])


def is_helper() -> bool:
    return _to_command is not None


def checkpoint() -> None:
    """For loops that can run long: on a helper, it ends a job that has been abandoned."""
    if _to_command is not None and _to_command.poll():
        raise InterruptedError


def _serve(connection: Connection, others: list[Connection]) -> None:
    """Until the command ends, however it does."""
    global _to_command
    _to_command = connection
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The command answers for that.
    # These must reach the command, and so fail the job: ours, and that of a damaged cache.
    warnings.filterwarnings("error", category=SdemixWarning)
    warnings.filterwarnings("error", message=".*compilation cache")
    for other in others:  # Or else no helper would see its own closed.
        other.close()
    with suppress(EOFError, OSError), bars(False):
        while True:
            if (message := connection.recv_bytes()) == _STOP:  # That job has been answered for.
                continue
            returned = pickle.dumps([])
            with suppress(Exception):
                returned = _pickled([pickle.loads(message)()])
            connection.send_bytes(returned)
    os._exit(0)  # Without flushing a copy of the command's output.


@contextmanager
def forked_helpers(are_wanted: Callable[[], bool]) -> Iterator[None]:
    """On Linux, where forking is safe. `are_wanted` is asked afterwards, so it may start JAX."""
    global _helpers
    connections, processes = list[Connection](), []
    with suppress(OSError):  # Fewer will do, or none.
        for _ in range(min(cores(), _MOST) if cores() > 1 and sys.platform == "linux" else 0):
            context = multiprocessing.get_context("fork")
            ours, theirs = context.Pipe()
            process = context.Process(target=_serve, args=(theirs, [*connections, ours]))
            process.start()
            theirs.close()
            connections.append(ours)
            processes.append(process)
    try:
        _helpers = Helpers(connections.copy() if len(processes) > 1 and are_wanted() else [])
        yield
    finally:
        _helpers = Helpers([])
        for process in processes:
            process.kill()
            process.join()
