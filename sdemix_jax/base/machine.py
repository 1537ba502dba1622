"""What this machine offers."""

import os
from functools import cache


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def keep_freed_memory() -> None:
    """glibc hands freed blocks back to the system, unless it has seen a larger one freed. NumPy's
    temporaries then spend a sixth of their time in page faults. So this frees a large one."""
    bytes(30_000_000)
