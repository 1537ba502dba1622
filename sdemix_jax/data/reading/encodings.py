"""Bytes as text."""

import re

from ...base.notes import Note, option, refusal, spell
from .table import NoSeries


def decode(data: bytes, name: str, encoding: str | None) -> tuple[str, tuple[Note, ...]]:
    """As `encoding` or a byte order mark says, or else as UTF-8 or Windows-1252.

    A statistical detector would misread the few names in a table of numbers, even in UTF-8.
    """
    from bs4 import UnicodeDammit  # Only text files need it.

    if not data:
        return "", ()
    found = UnicodeDammit(data, [encoding] if encoding else [], user_encodings=["utf-8", "cp1252"])
    if encoding and len(found.tried_encodings) > 1:
        raise refusal(
            f"{name} cannot be decoded as {encoding}. Give the right ", option("encoding"), "."
        )
    # Joined files repeat the mark, and DOS ends a file with ^Z.
    text = (found.unicode_markup or "").replace("\ufeff", "").rstrip("\x1a\x00")
    if "\x00" in text or found.contains_replacement_characters:
        line = re.split("[\x00\ufffd]", text, maxsplit=1)[0].count("\n") + 1
        problem = (
            f"{name} is not a text, Excel, Parquet, SPSS, Stata or SAS file: line {line} holds a "
            "NUL or another byte that is no text. Export it as CSV in UTF-8, or give its "
        )
        raise NoSeries(spell(problem, option("encoding"), "."))
    notes: tuple[Note, ...] = ()
    if not (encoding or (used := str(found.original_encoding)).startswith("utf")):
        problem = f"{name} is not UTF-8 and was read as {used.replace('cp12', 'Windows-12')}."
        notes = (Note("encoding", problem, "If names look wrong, give ", option("encoding"), "."),)
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n"), notes
