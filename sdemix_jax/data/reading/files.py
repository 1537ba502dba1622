"""Files as tables. The format is told from the contents, so a wrong extension does no harm."""

import bz2
import gzip
import io
import lzma
import re
import zlib
from pathlib import Path
from typing import Any

from . import table
from .encodings import decode
from .headers import IsHeader
from .parquet import parquet_file, parquet_folder, partition_files
from .statistical_files import PACKAGES, statistical
from .table import Table, check_size, damaged
from .text import delimited
from .workbooks import workbook

_CHUNK, _HELD = 2**20, 2**26
_OPENERS: dict[bytes, Any] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9](1AY&SY|\x17rE8P)": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}


def _matching(kinds: dict[bytes, Any], start: bytes) -> Any:
    return next((kind for magic, kind in kinds.items() if re.match(magic, start)), None)


def read_table(
    file: Any, is_header: IsHeader, encoding: str | None, separator: str | None, sheet: Any
) -> Table:
    if not hasattr(file, "read") and partition_files(Path(file)):
        return parquet_folder(Path(file))
    if hasattr(file, "read"):
        content = file.read(table.MOST_BYTES + 1)
        name = Path(str(getattr(file, "name", "the file"))).name
        if isinstance(content, str):
            content, encoding = content.encode(), "utf-8"
        opened: Any = io.BytesIO(content)
    else:
        name, opened = Path(file).name, open(file, "rb")
    with opened:
        stream = _unpacked(opened, name)
        start, size = stream.read(32), stream.seek(0, io.SEEK_END)
        stream.seek(0)
        if start.startswith(b"PAR1"):
            return parquet_file(stream, name)
        check_size(size, name)
        if start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
            return workbook(stream, name, sheet, is_header)
        if package := _matching(PACKAGES, start):
            return statistical(stream, name, package, encoding)
        text, notes = decode(stream.read(), name, encoding)
    return delimited(text, name, is_header, separator, notes)


def _unpacked(stream: Any, name: str) -> Any:
    """Much data is first measured and thrown away, so that refusing it takes no memory."""
    opener = _matching(_OPENERS, stream.read(16))
    stream.seek(0)
    if opener is None:
        return stream
    try:
        packed = opener(stream)
        data = packed.read(_HELD)
        size = len(data)
        while size <= table.MOST_BYTES and (chunk := packed.read(_CHUNK)):
            size += len(chunk)
        check_size(size, name)
        if size > len(data):
            stream.seek(0)
            data = opener(stream).read()
    except (EOFError, OSError, zlib.error, lzma.LZMAError) as error:
        raise damaged(name, "compressed file", error) from None
    return io.BytesIO(data)
