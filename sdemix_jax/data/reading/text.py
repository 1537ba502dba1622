"""Delimited text as a table."""

import csv
import io
import re
from collections import Counter

import numpy as np
import pandas as pd

from ...base.notes import Note, option, spell
from .dosing import are_comments, comment_note, is_dosing
from .headers import TOP, IsHeader, fault, find_header, with_header
from .table import Table, check_span

_SEPARATORS = ("\t", ";", "|", ",", " ")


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


def _without_comments(body: str, names: list[str], separator: str) -> tuple[str, np.ndarray]:
    """With their lines left empty; and the numbers of those, where the header's is 1."""
    header, *lines = body.split("\n")
    firsts = [line.strip(" ").partition(separator)[0] for line in lines]
    gone = are_comments(names, firsts, lambda i: _split([lines[i]], separator)[0][1:])
    kept = ("" if is_comment else line for line, is_comment in zip(lines, gone, strict=True))
    return "\n".join([header, *kept]), 2 + np.flatnonzero(gone)


def delimited(
    text: str, name: str, is_header: IsHeader, separator: str | None, notes: tuple[Note, ...]
) -> Table:
    blank = len(text) - len(text.lstrip("\n"))
    lines = text.split("\n", blank + TOP)[: blank + TOP]
    if declared := re.fullmatch(r'"?sep=(.)"?', lines[0], re.IGNORECASE):
        separator, lines[0] = separator or declared[1], ""
    separator = "\t" if separator == r"\t" else separator
    if separator is not None and len(separator) != 1:
        raise ValueError(f"`separator` must be one character, but is {separator!r}.")
    skipped = 0
    try:
        separator = separator or _find_separator(lines)
        top = _split(lines, separator)
        skipped = find_header(top, name, is_header)
        body = text.split("\n", skipped)[-1]
        if is_dosing(top[skipped]):  # A comment may have any number of cells.
            body, comments = _without_comments(body, top[skipped], separator)
            notes += (comment_note(skipped + comments, name),) if len(comments) else ()
            top[skipped:] = _split(body.split("\n", TOP)[:TOP], separator)
        width = max(map(len, top[skipped:]))
        check_span(text.count("\n"), width, text.count(separator), name)
        cells = pd.read_csv(
            io.StringIO(body),
            sep=r"\s+" if separator == " " else separator,
            names=range(width),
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
        how = "into cells" if separator is None else f"at {separator!r}"
        raise fault(lines)(
            spell(
                f"{name} cannot be split {how}: {cause.strip()}. Correct that line, put "
                "quotes around cells that hold the separator, or give ",
                option("separator"),
                ".",
            )
        ) from None
    table = with_header(cells.fillna(""), name, top[:skipped])
    return table._replace(separator=separator, notes=(*notes, *table.notes))
