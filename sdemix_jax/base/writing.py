"""Writing a file whole or not at all."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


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
        yield temporary
        with open(temporary, "r+b") as written:
            os.fsync(written.fileno())
        os.replace(temporary, final)
    finally:
        temporary.unlink(missing_ok=True)
