"""Cells as numbers. What can be read in two ways is refused, not guessed."""

import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ...base.notes import option, refusal, spell
from .spellings import is_moment

Place = Callable[[int], str]  # A cell's position → where the user will find it.

_MISSING = frozenset(
    ["", "na", "n/a", "n.a.", "nan", "nat", "null", "none", ".", "-", "#n/a", "<na>"]
)
_TAIL = r"(?:[eE][+-]?\d+)?"
_NUMBER = {
    ".": re.compile(
        rf"[+-]?(?:[1-9]\d{{0,2}}(?:,\d\d)*(?:,\d{{3}})+|\d+|(?=\.\d))(?:\.\d*)?{_TAIL}"
    ),
    ",": re.compile(rf"[+-]?(?:[1-9]\d{{0,2}}(?:\.\d{{3}})+|\d+|(?=,\d))(?:,\d*)?{_TAIL}"),
}
_ORNAMENT = re.compile(r"(?<=\d)[\s'’](?=\d{3}(?!\d))|\s*[$€£¥₹]\s*")


_FULL_WIDTH = {0x3000: " "} | {code: chr(code - 0xFEE0) for code in range(0xFF01, 0xFF5F)}
_ANOTHER = spell("Choose another with ", option("value"), ".")


def _in_ascii(cell: Any) -> str:
    """Numbers and dates as East Asian keyboards and typesetters write them."""
    if (text := str(cell).strip()).isascii():
        return text
    text = text.replace("−", "-")
    narrow = text.translate(_FULL_WIDTH)
    return narrow if narrow.isascii() and any(map(str.isdigit, narrow)) else text


def is_missing(text: str) -> bool:
    return text.strip().lower() in _MISSING


def is_number(text: str) -> bool:
    text = _ORNAMENT.sub("", text)
    return any(form.fullmatch(text) for form in _NUMBER.values())


def _as_number(text: str) -> float | None:
    try:
        return float(text.replace(",", ".") if text.count(",") == 1 else text)
    except ValueError:
        return None


def is_measure(text: str) -> bool:
    """Whether a cell holds a number or a time, and not a word."""
    return is_number(text := _in_ascii(text)) or is_moment(text)


class Column:
    """A column's distinct texts, so that each is parsed once; or its values, if typed."""

    def __init__(self, cells: pd.Series, place: Place) -> None:
        if isinstance(cells.dtype, pd.CategoricalDtype | pd.PeriodDtype):
            is_period = isinstance(cells.dtype, pd.PeriodDtype)
            cells = cells.dt.to_timestamp() if is_period else cells.astype(object)
        self.cells, self.place = cells.infer_objects(), place
        self.typed = self.cells.dtype.kind in "iufMm"
        self.texts: list[str] = []
        if not self.typed:
            self.codes, self.distinct = pd.factorize(cells.to_numpy(object), use_na_sentinel=False)
            texts = [str(cell).strip() for cell in self.distinct]
            if not "".join(texts).isascii():
                texts = list(map(_in_ascii, texts))
            self.texts = ["" if text.lower() in _MISSING else text for text in texts]

    def followed_by(self, other: "Column") -> "Column":
        size, both = len(self.cells), [self.cells, other.cells]
        if self.cells.dtype != other.cells.dtype:
            both = [cells.astype(object) for cells in both]

        def place(i: int) -> str:
            return self.place(i) if i < size else other.place(i - size)

        return Column(pd.concat(both, ignore_index=True), place)

    def fail(self, text: int, *fault: str) -> ValueError:
        where = self.place(int((self.codes == text).argmax()))
        return refusal(f"{self.texts[text]!r} ({where}) ", *fault)

    def is_numeric(self) -> bool:
        """Whether most cells look like numbers. `numbers` complains about the others."""
        if self.typed:
            return self.cells.dtype.kind in "iuf"
        sample = [text for text in self.texts[:50] if text]
        return 2 * sum(map(is_number, sample)) >= len(sample)

    def matches(self, wanted: Sequence[Any]) -> np.ndarray:
        """Which cells are one of these, as numbers or as text of any case. * is a wildcard."""
        words = [_in_ascii(each).casefold() for each in wanted]
        numbers = {number for number in map(_as_number, words) if number is not None}
        if self.typed and self.cells.dtype.kind in "Mm":
            dated = Column(self.cells.astype(str).str.removesuffix(" 00:00:00"), self.place)
            return dated.matches([word.removesuffix(" 00:00:00") for word in words])
        if self.typed:
            values = self.cells.to_numpy(float, na_value=np.nan)
            narrow = np.array(list(numbers), float).astype(np.float32)  # As a file may hold them.
            return np.isin(values, list(numbers)) | np.isin(values, narrow)
        pattern = re.compile("|".join(".*".join(map(re.escape, w.split("*"))) for w in words))
        raw = (_in_ascii(cell).casefold() for cell in self.distinct)
        found = [bool(pattern.fullmatch(text)) or _as_number(text) in numbers for text in raw]
        return np.array(found, bool)[self.codes] & bool(words)

    def is_temporal(self) -> bool:
        if self.typed:
            return self.cells.dtype.kind in "Mm"
        sample = [text for text in self.texts[:50] if text]
        fits = sum(map(is_moment, sample))
        return not self.is_numeric() and 2 * fits >= len(sample)

    def numbers(self, decimal: str) -> np.ndarray:
        """Missing cells become NaN."""
        if self.typed:
            if self.cells.dtype.kind in "Mm":
                raise refusal(f"A date ({self.place(0)}) is no value. ", _ANOTHER)
            return self.cells.to_numpy(float, na_value=np.nan)
        if not self.is_numeric() and not any(map(str.isdigit, "".join(self.texts[:50]))):
            first = next(i for i, text in enumerate(self.texts) if text)
            raise self.fail(first, "is text, like its whole column. ", _ANOTHER)
        texts = [text or "nan" for text in self.texts]
        if decimal == "." and "_" not in "".join(texts):
            try:
                return np.array(texts, object).astype(float)[self.codes]
            except ValueError:
                pass
        for i, text in enumerate(self.texts):
            if not _NUMBER[decimal].fullmatch(text := _ORNAMENT.sub("", text)) and self.texts[i]:
                raise self.fail(
                    i,
                    f"is not a number with the decimal mark {decimal!r}. Correct it. If it stands "
                    "for a value that is missing or beyond a limit, name it in ",
                    option("missing"),
                    ", where '<*' covers all that begin with <.",
                )
            texts[i] = text.replace("," if decimal == "." else ".", "").replace(",", ".") or "nan"
        return np.array(texts, object).astype(float)[self.codes]


def find_decimal(columns: list[Column], commas_expected: bool) -> str:
    """The decimal mark of these columns. `1,234` settles nothing, but `1,5` does.

    `1.234` is in doubt only where `commas_expected`, as between semicolons.
    """
    if not commas_expected and not any("," in "".join(column.texts) for column in columns):
        return "."
    votes, doubtful = {".": 0, ",": 0}, None
    for column in columns:
        for i, text in enumerate(column.texts):
            if "." in text or "," in text:
                fits = [m for m, form in _NUMBER.items() if form.fullmatch(_ORNAMENT.sub("", text))]
                if len(fits) == 1:
                    votes[fits[0]] += 1
                elif fits:
                    doubtful = doubtful or (column, i)
    if doubtful and not any(votes.values()):
        raise doubtful[0].fail(
            doubtful[1],
            "could hold a decimal mark or a thousands separator. Give ",
            option("decimal", "."),
            " or ",
            option("decimal", ","),
            ".",
        )
    return "," if votes[","] > votes["."] else "."
