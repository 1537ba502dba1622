"""Where compiled code is kept between processes: in the user's own cache folder."""

import os
import stat
from contextlib import suppress
from pathlib import Path

_MOST_BYTES = 2**28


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


def prune(root: Path, most: int = _MOST_BYTES) -> None:
    """Removes the entries that were used longest ago, until the rest take at most `most` bytes."""
    with suppress(OSError):
        entries = [(file.stat(), file) for file in root.glob("*/*-cache")]
        for status, file in sorted(entries, key=lambda e: -max(e[0].st_atime, e[0].st_mtime)):
            if (most := most - status.st_size) < 0:
                file.unlink(missing_ok=True)


def cache_folder(jax_folder: str | None) -> Path | None:
    """None if the user has turned it off, or has given JAX another folder for the same end."""
    if os.environ.get("SDEMIX_NO_CACHE", "") not in ("", "0"):
        return None
    if jax_folder and Path(jax_folder).name != _processor():
        return None
    return private_folder()
