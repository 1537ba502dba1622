"""Bytes as text."""

from ...base.notes import Note, option, refusal, spell
from .table import NoSeries


def decode(data: bytes, name: str, encoding: str | None) -> tuple[str, tuple[Note, ...]]:
    """As `encoding` or a byte order mark says, or else as UTF-8 or Windows-1252.

    A statistical detector would misread the few names in a table of numbers, even in UTF-8.
    """
    from bs4 import UnicodeDammit  # Only text files need it.

    if not data:
        return "", ()
    if encoding:
        try:
            return _plain(data.decode(encoding), name), ()
        except (UnicodeError, LookupError):
            wrong = f"{name} cannot be decoded as {encoding}. Give the right "
            raise refusal(wrong, option("encoding"), ".") from None
    found = UnicodeDammit(data, user_encodings=["utf-8", "cp1252"])
    text, used = _plain(found.unicode_markup or "", name), str(found.original_encoding)
    if used.startswith("utf") and len(found.tried_encodings) == 1:
        return text, ()
    # Were a part of it UTF-8, one name could be read in two ways, and become two subjects.
    if used != "cp1252" or not data.decode(errors="ignore").isascii():
        line = data.decode(errors="replace").partition("\ufffd")[0].count("\n") + 1
        problem = f"Line {line} of {name} is not UTF-8, and the file is not all Windows-1252."
        raise refusal(problem, " Correct that line, or give ", option("encoding"), ".")
    problem = f"{name} is not UTF-8 and was read as Windows-1252."
    return text, (Note("encoding", problem, "If names look wrong, give ", option("encoding"), "."),)


def _plain(text: str, name: str) -> str:
    # Joined files repeat the mark, and DOS ends a file with ^Z.
    text = text.replace("\ufeff", "").rstrip("\x1a\x00")
    if "\x00" in text:
        line = text.partition("\x00")[0].count("\n") + 1
        problem = (
            f"{name} is not a text, Excel, Parquet, SPSS, Stata or SAS file: line {line} holds a "
            "NUL byte. Export it as CSV in UTF-8, or give its "
        )
        raise NoSeries(spell(problem, option("encoding"), "."))
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
