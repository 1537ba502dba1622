"""Files as tables. The format is told from the contents, so a wrong extension does no harm."""

import bz2
import gzip
import io
import lzma
import re
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from . import table as limits
from .encodings import decode
from .headers import IsHeader
from .table import Table, check_cells, check_size, damaged
from .text import delimited
from .workbooks import workbook

_CHUNK, _HELD = 2**20, 2**26
_OPENERS: dict[bytes, Any] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9](1AY&SY|\x17rE8P)": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}
_PACKAGES = {  # The program that wrote it, and pyreadstat's reader.
    rb"\$FL[23]": ("SPSS", "read_sav"),
    rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01": ("Stata", "read_dta"),
    rb"\0{12}\xc2\xea\x81\x60": ("SAS", "read_sas7bdat"),
    rb"HEADER RECORD\*{7}LIB": ("SAS transport", "read_xport"),
}


def _matching(kinds: dict[bytes, Any], start: bytes) -> Any:
    return next((kind for magic, kind in kinds.items() if re.match(magic, start)), None)


def read_table(
    file: Any, is_header: IsHeader, encoding: str | None, separator: str | None, sheet: Any
) -> Table:
    if hasattr(file, "read"):
        content = file.read(limits.MOST_BYTES + 1)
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
            return _parquet(stream, name)
        check_size(size, name)
        if start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
            return workbook(stream, name, sheet, is_header)
        if package := _matching(_PACKAGES, start):
            return _statistical(stream, name, package, encoding)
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
        while size <= limits.MOST_BYTES and (chunk := packed.read(_CHUNK)):
            size += len(chunk)
        check_size(size, name)
        if size > len(data):
            stream.seek(0)
            data = opener(stream).read()
    except (EOFError, OSError, zlib.error, lzma.LZMAError) as error:
        raise damaged(name, "compressed file", error) from None
    return io.BytesIO(data)


def _parquet(stream: Any, name: str) -> Table:
    import pyarrow
    import pyarrow.parquet

    try:
        file = pyarrow.parquet.ParquetFile(stream)
        check_cells(file.metadata.num_rows, file.metadata.num_columns, name)
        frame = file.read().to_pandas()
    except (pyarrow.ArrowException, OSError) as error:
        raise damaged(name, "Parquet file", error) from None
    return Table(frame, np.arange(len(frame)), name)


def _statistical(stream: Any, name: str, package: tuple[str, str], encoding: str | None) -> Table:
    """The codes that the file declares as missing become missing."""
    import pyreadstat

    program, read = package[0], getattr(pyreadstat, package[1])
    try:
        about = read(stream, metadataonly=True, encoding=encoding)[1]
        check_cells(about.number_rows or 0, about.number_columns, name)
        stream.seek(0)
        frame, about = read(stream, encoding=encoding)
    except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, UnicodeError) as error:
        raise damaged(name, f"{program} file", error) from None
    return Table(frame, 1 + np.arange(len(frame)), name, labels=about.variable_value_labels)
