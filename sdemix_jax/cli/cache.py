"""Compiled code kept between runs of the command, in the user's own cache folder."""

import os
import stat
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

MOST_BYTES = 2**28


def _processor() -> str:
    """A home folder may be shared by machines that cannot run each other's code."""
    import hashlib
    import platform

    text = platform.node()
    with suppress(OSError, StopIteration), open("/proc/cpuinfo", encoding="utf-8") as lines:
        text = next(line for line in lines if line.startswith(("flags", "Features")))
    return hashlib.sha256(f"{platform.machine()} {text}".encode()).hexdigest()[:12]


def _is_own(status: os.stat_result, forbidden: int = 0o022) -> bool:
    return status.st_uid == os.getuid() and not status.st_mode & forbidden


def _secure(folder: Path) -> bool:
    """JAX unpickles and runs what it finds there. So this removes the entries that others could
    have written, and says whether the folder can then be trusted."""
    if not hasattr(os, "getuid"):
        return True
    # Whoever may write to a folder above, unless it is sticky, can put another in place of ours.
    for above in (parent.stat() for parent in folder.parents):
        is_open = above.st_mode & stat.S_IWOTH and not above.st_mode & stat.S_ISVTX
        if is_open or above.st_uid not in (0, os.getuid()):
            return False
    if folder.is_symlink() or not (_is_own(folder.parent.stat()) and _is_own(folder.stat())):
        return False
    forbidden = 0o022 if folder.stat().st_mode & 0o011 else 0  # Or else nobody reaches them.
    for entry in folder.iterdir():
        with suppress(FileNotFoundError):  # Another run may be pruning.
            if not (stat.S_ISREG((status := entry.lstat()).st_mode) and _is_own(status, forbidden)):
                entry.unlink()
    return True


def private_folder() -> Path | None:
    """None if it cannot be made, or if others could put code there for us to run."""
    from platformdirs import user_cache_path

    try:
        root = user_cache_path("sdemix-jax", appauthor=False).resolve()
        root.mkdir(0o700, parents=True, exist_ok=True)
        (folder := root / _processor()).mkdir(0o700, exist_ok=True)
        return folder if _secure(folder) else None
    except (OSError, RuntimeError):
        return None


def prune(root: Path, most: int) -> None:
    """Removes the entries that were used longest ago, until the rest take at most `most` bytes."""
    with suppress(OSError):
        entries = [(file.stat(), file) for file in root.glob("*/*-cache")]
        for status, file in sorted(entries, key=lambda e: -max(e[0].st_atime, e[0].st_mtime)):
            if (most := most - status.st_size) < 0:
                file.unlink(missing_ok=True)


@contextmanager
def compilation_cache(caught: list[warnings.WarningMessage]) -> Iterator[None]:
    """A cache that the user has set up for JAX is left as it is."""
    import jax

    from ..base.executables import kept_in

    is_off = os.environ.get("SDEMIX_NO_CACHE", "") not in ("", "0")
    folder = None if is_off or jax.config.jax_compilation_cache_dir else private_folder()
    if folder is None:
        yield
        return
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.02)
    try:
        with kept_in(folder):
            yield
    finally:
        # JAX warns of an entry that it cannot read, and compiles, but never replaces the entry.
        damaged = any(Path(each.filename).name == "compiler.py" for each in caught)
        prune(folder.parent, 0 if damaged else MOST_BYTES)
