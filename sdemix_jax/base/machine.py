"""What this machine offers."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def keep_freed_memory() -> None:
    """glibc hands freed blocks back to the system, unless it has seen a larger one freed. NumPy's
    temporaries then spend a sixth of their time in page faults. So this frees a large one."""
    bytes(30_000_000)


_LIMITING = threading.Lock()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Our matrices are small, and BLAS's threads only spin on the cores that we need.

    The setting is the whole process's, so only one of several threads at a time changes it.
    """
    if not _LIMITING.acquire(blocking=False):
        yield
        return
    try:
        with _libraries().limit(limits=1, user_api="blas"):
            yield
    finally:
        _LIMITING.release()


@cache
def _libraries() -> Any:
    import scipy.linalg  # noqa: F401  # It brings a BLAS of its own, which must be loaded by now.
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
