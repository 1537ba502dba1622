"""Files as tables: compression, encodings, separators, sheets and the header row."""

import bz2
import codecs
import csv
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..base.notes import Note, option, spell
from ..base.words import listing

MOST_BYTES = 2**30  # Of text or of a workbook, once decompressed.
MOST_CELLS = 6 * 10**8  # Of a Parquet file.
_TOP = 60  # Lines searched for the separator and the header.
_SEPARATORS = ("\t", ";", "|", ",", " ")
_OPENERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh9": bz2.open, b"\xfd7zXZ": lzma.open}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}

IsHeader = Callable[[list[str]], bool]


class Table(NamedTuple):
    frame: pd.DataFrame
    rows: np.ndarray  # What the user would call each row.
    name: str
    separator: str | None = None
    notes: tuple[Note, ...] = ()


def read_table(
    file: Any, is_header: IsHeader, encoding: str | None, separator: str | None, sheet: Any
) -> Table:
    """The format is told from the contents, so a wrong extension does no harm."""
    if hasattr(file, "read"):
        content = file.read(MOST_BYTES + 1)
        name = Path(str(getattr(file, "name", "the file"))).name
        if isinstance(content, str):
            content, encoding = content.encode(), "utf-8"
        stream: Any = io.BytesIO(content)
    else:
        name, stream = Path(file).name, open(file, "rb")
    with stream:
        start = stream.read(8)
        size = stream.seek(0, io.SEEK_END)
        stream.seek(0)
        if start.startswith(b"PAR1"):
            return _parquet(stream, name)
        _check_size(size, name)
        if start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
            return _below_header(_workbook(stream, name, sheet), name, is_header)
        opener = next((o for magic, o in _OPENERS.items() if start.startswith(magic)), None)
        try:
            data = opener(stream).read(MOST_BYTES + 1) if opener else stream.read()
        except (EOFError, OSError, zlib.error, lzma.LZMAError) as error:
            raise _damaged(name, "compressed file", error) from None
    _check_size(len(data), name)
    text, notes = _decode(data, name, encoding)
    return _delimited(text, name, is_header, separator, notes)


def _check_size(size: int, name: str) -> None:
    if size > MOST_BYTES:
        raise ValueError(
            f"{name} holds more than {MOST_BYTES / 2**30:g} GiB, the limit for text and Excel "
            "files. Convert it to Parquet, or give statistics() a Dask DataFrame."
        )


def _damaged(name: str, kind: str, error: Exception) -> ValueError:
    return ValueError(f"{name} is not a whole, readable {kind} ({error}). Export or copy it again.")


def _parquet(stream: Any, name: str) -> Table:
    import pyarrow
    import pyarrow.parquet

    try:
        file = pyarrow.parquet.ParquetFile(stream)
        if file.metadata.num_rows * file.metadata.num_columns > MOST_CELLS:
            raise ValueError(
                f"{name} has more than {MOST_CELLS:,} cells, the limit for one file. "
                "Give statistics() a Dask DataFrame instead."
            )
        frame = file.read().to_pandas()
    except (pyarrow.ArrowException, OSError) as error:
        raise _damaged(name, "Parquet file", error) from None
    return Table(frame, np.arange(len(frame)), name)


def _workbook(stream: Any, name: str, sheet: Any) -> pd.DataFrame:
    if zipfile.is_zipfile(stream):
        _check_size(sum(part.file_size for part in zipfile.ZipFile(stream).infolist()), name)
    stream.seek(0)
    try:
        sheets = pd.read_excel(stream, sheet_name=None, header=None, dtype=object, na_filter=False)
    except ImportError as error:
        raise ValueError(f"{name} needs another package ({error}), or save it as .xlsx.") from None
    except Exception as error:  # Each Excel engine has errors of its own.
        raise _damaged(name, "Excel workbook; unpack it if it is an archive", error) from None
    filled = [key for key, cells in sheets.items() if cells.size]
    if sheet is None and len(filled) <= 1:
        sheet = (filled or list(sheets))[0]
    if sheet not in sheets:
        raise ValueError(
            spell(
                f"{name} has the sheets {listing(filled, 20)}. Choose one with ",
                option("sheet"),
                ".",
            )
        )
    return sheets[sheet].map(lambda cell: "" if pd.isna(cell) else str(cell))


def _decode(data: bytes, name: str, encoding: str | None) -> tuple[str, tuple[Note, ...]]:
    marked = next((codec for mark, codec in _MARKS.items() if data.startswith(mark)), None)
    top = data[:2000]
    if not marked and top.count(0) > len(top) / 4:
        marked = "utf-16-le" if top[1::2].count(0) > top[::2].count(0) else "utf-16-be"
    notes: tuple[Note, ...] = ()
    try:
        text = data.decode(encoding or marked or "utf-8")
    except (UnicodeError, LookupError) as error:
        if encoding or marked:
            raise ValueError(
                spell(
                    f"{name} cannot be decoded ({error}). Give the right ", option("encoding"), "."
                )
            ) from None
        attempt = data.decode("utf-8", errors="replace")
        if 2 * attempt.count("\ufffd") < len(attempt) - len(attempt.encode("ascii", "ignore")):
            line = attempt.partition("\ufffd")[0].count("\n") + 1
            raise ValueError(
                spell(
                    f"{name} looks like UTF-8, but line {line} has a byte that is not. Correct "
                    "that line, or give ",
                    option("encoding"),
                    ".",
                )
            ) from None
        text = data.decode("cp1252", errors="backslashreplace")
        notes = (
            Note(
                "encoding",
                f"{name} is not UTF-8 and was read as Windows-1252.",
                "If names look wrong, give ",
                option("encoding"),
                ".",
            ),
        )
    text = text.replace("\ufeff", "").rstrip("\x1a\x00")
    if "\x00" in text:
        raise ValueError(f"{name} is not a text, Excel or Parquet file. Export it as CSV.")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n"), notes


def _split(lines: list[str], separator: str) -> list[list[str]]:
    if separator == " ":
        lines = [line.strip() for line in lines]
    return [
        next(csv.reader([line], delimiter=separator, skipinitialspace=True), []) for line in lines
    ]


def _find_separator(lines: list[str]) -> str:
    """The one that splits most lines alike; a comma last, as it may be a decimal mark."""
    lines = [line for line in lines if line.strip() and not line.startswith("#")]

    def agreement(separator: str) -> int:
        widths = Counter(len(row) for row in _split(lines, separator) if len(row) > 1)
        return max(widths.values(), default=0)

    scores = {separator: agreement(separator) for separator in _SEPARATORS}
    return next(s for s, score in scores.items() if score >= 0.6 * max(scores.values()))


def _delimited(
    text: str, name: str, is_header: IsHeader, separator: str | None, notes: tuple[Note, ...]
) -> Table:
    blank = len(text) - len(text.lstrip("\n"))
    lines = text.split("\n", blank + _TOP)[: blank + _TOP]
    if declared := re.fullmatch(r'"?sep=(.)"?', lines[0], re.IGNORECASE):
        separator, lines[0] = separator or declared[1], ""
    separator = "\t" if separator == r"\t" else separator
    if separator is not None and len(separator) != 1:
        raise ValueError(f"`separator` must be one character, but is {separator!r}.")
    try:
        separator = separator or _find_separator(lines)
        top = _split(lines, separator)
        skipped = _find_header(top, name, is_header)
        cells = pd.read_csv(
            io.StringIO(text.split("\n", skipped)[-1]),
            sep=r"\s+" if separator == " " else separator,
            names=range(max(map(len, top[skipped:]))),
            dtype=object,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        )
    except (csv.Error, pd.errors.ParserError) as error:
        cause = re.sub(
            r"(?<=line )\d+",
            lambda found: str(int(found[0]) + skipped),
            str(error).split("error: ")[-1],
        )
        raise ValueError(
            spell(
                f"{name} cannot be split at {separator!r}: {cause.strip()}. Correct that line, put "
                "quotes around cells that hold the separator, or give ",
                option("separator"),
                ".",
            )
        ) from None
    return _with_header(cells.fillna(""), name, skipped)._replace(separator=separator, notes=notes)


def _find_header(top: list[list[str]], name: str, is_header: IsHeader) -> int:
    """The first row that fills the table's width, preferring one that names a known column."""
    rows = [[cell.strip() for cell in row if cell.strip()] for row in top]
    widths = [len(row) for row in rows if len(row) > 1]
    if not widths:
        raise ValueError(
            spell(
                f"{name} has no table with a time and a value column. If it should, give ",
                option("separator"),
                ".",
            )
        )
    usual = Counter(widths).most_common(1)[0][0]
    full = [i for i, row in enumerate(rows) if len(row) >= max(2, usual - 1)]
    named = [i for i in full if is_header(rows[i])]
    return next((i for i in named if len(rows[i]) >= usual), (named or full)[0])


def _below_header(cells: pd.DataFrame, name: str, is_header: IsHeader) -> Table:
    skipped = _find_header(cells.head(_TOP).to_numpy().tolist(), name, is_header)
    return _with_header(cells.iloc[skipped:], name, skipped)


def _with_header(cells: pd.DataFrame, name: str, skipped: int) -> Table:
    """Use the first row as names, and leave out rows and columns that are wholly empty."""
    grid = cells.to_numpy(object)
    header = np.array([cell.strip() for cell in grid[0]], object)
    filled = grid[1:] != ""
    # Joined files repeat their header.
    rows = filled.any(1) & (grid[1:] != grid[0]).any(1)
    columns = filled.any(0) | (header != "")
    numbers = skipped + 2 + np.flatnonzero(rows)
    for j in np.flatnonzero(columns & (header == "")):
        if j > np.flatnonzero(header != "").max(initial=-1):
            raise ValueError(
                f"Row {skipped + 2 + filled[:, j].argmax()} of {name} has more cells than the "
                "header. Name every column, and put quotes around cells that hold the separator."
            )
    frame = pd.DataFrame(grid[1:][np.ix_(rows, columns)], columns=header[columns], dtype=object)
    return Table(frame, numbers, name)
