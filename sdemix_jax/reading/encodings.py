"""Bytes as text."""

import codecs
import re

from ..base.notes import Note, option, refusal
from .table import NoSeries

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def _not_text(name: str) -> NoSeries:
    return NoSeries(
        f"{name} is not a text, Excel, Parquet, SPSS, Stata or SAS file. Export it as CSV."
    )


def _legacy_encoding(data: bytes) -> str:
    """Western text has few bytes above 127 in a row. A detector is unsure of so few."""
    lines = [line for line in data[:2_000_000].splitlines() if not line.isascii()]
    sample = b"\n".join(dict.fromkeys(re.sub(rb"[\d.]+", b"", line) for line in lines))[:20_000]
    if not re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", sample):
        return "cp1252"
    from charset_normalizer import from_bytes

    usual = "cp1250 cp1251 cp1253 cp1255 cp1256 cp932 cp949 gb18030 big5".split()
    best = from_bytes(sample, cp_isolation=usual).best()
    return best.encoding if best else "cp1252"


def decode(data: bytes, name: str, encoding: str | None) -> tuple[str, tuple[Note, ...]]:
    marked = next((codec for mark, codec in _MARKS.items() if data.startswith(mark)), None)
    top = data[:2000]
    if not marked and top.count(0) > len(top) / 4:
        marked = "utf-16-le" if top[1::2].count(0) > top[::2].count(0) else "utf-16-be"
    notes: tuple[Note, ...] = ()
    if not (marked or encoding) and top.rstrip(b"\x1a\0").count(0) > 3:
        raise _not_text(name)
    try:
        text = data.decode(encoding or marked or "utf-8")
    except (UnicodeError, LookupError) as error:
        if marked and not encoding and not data.startswith(tuple(_MARKS)):
            raise _not_text(name) from None
        if encoding or marked:
            raise refusal(
                f"{name} cannot be decoded ({error}). Give the right ", option("encoding"), "."
            ) from None
        attempt = data.decode("utf-8", errors="replace")
        if 2 * attempt.count("\ufffd") < len(attempt) - len(attempt.encode("ascii", "ignore")):
            line = attempt.partition("\ufffd")[0].count("\n") + 1
            raise refusal(
                f"{name} looks like UTF-8, but line {line} has a byte that is not. Correct "
                "that line, or give ",
                option("encoding"),
                ".",
            ) from None
        guess = _legacy_encoding(data)
        text = data.decode(guess, errors="backslashreplace")
        problem = f"{name} is not UTF-8 and was read as {guess.replace('cp12', 'Windows-12')}."
        notes = (Note("encoding", problem, "If names look wrong, give ", option("encoding"), "."),)
    text = text.replace("\ufeff", "").rstrip("\x1a\x00")
    if text.count("\x00") > 3:
        raise _not_text(name)
    if "\x00" in text:
        line = text.partition("\x00")[0].count("\n") + 1
        raise ValueError(f"Line {line} of {name} holds a NUL byte, which text does not. Remove it.")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n"), notes
