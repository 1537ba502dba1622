"""Writing a file whole or not at all."""

import os
import stat
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path


def replace(new: Path, old: Path) -> None:
    """In one step. The new file gets the old one's permissions, so a private one stays so."""
    with suppress(FileNotFoundError):
        before = old.stat()
        mode = stat.S_IMODE(before.st_mode)
        if hasattr(os, "chown") and new.stat().st_gid != before.st_gid:
            try:
                os.chown(new, -1, before.st_gid)
            except PermissionError:  # Another group must not inherit its rights.
                mode &= ~stat.S_IRWXG
        with suppress(PermissionError):  # Some file systems have no permissions.
            new.chmod(mode)
    os.replace(new, old)


def unwritten(error: OSError, place: str | os.PathLike[str]) -> OSError:
    """Of the same kind and number, about the place that the user named."""
    cause = error.__cause__ if isinstance(error.__cause__, OSError) else error
    if cause.errno is None:
        return error
    found = type(cause)(
        f"Could not write {os.fspath(place)!r}: {cause.strerror}. What was there is unchanged. "
        "Mend that, or choose another place."
    )
    found.errno = cause.errno
    return found


@contextmanager
def replacing(file: str | os.PathLike[str]) -> Iterator[Path]:
    """A temporary path that takes the place of `file` once it has been written whole."""
    final = Path(file).expanduser().resolve()
    if not final.parent.is_dir():
        raise FileNotFoundError(
            f"There is no folder {str(Path(file).parent)!r} to write in. Create it first."
        )
    if final.is_dir():
        raise IsADirectoryError(f"{str(file)!r} is a folder. Give the name of a file.")
    temporary = final.with_name(f".{final.name}.{uuid.uuid4().hex[:8]}.part")
    try:
        temporary.touch(0o600 if final.exists() else 0o666, exist_ok=False)
        yield temporary
        with open(temporary, "r+b") as written:
            os.fsync(written.fileno())
        replace(temporary, final)
    except OSError as error:
        raise unwritten(error, file) from error
    finally:
        temporary.unlink(missing_ok=True)
