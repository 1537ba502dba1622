"""Cells as numbers and dates. What can be read in two ways is refused, not guessed."""

import re
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from ..base.notes import option, spell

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
_NUMERIC_DATE = re.compile(r"(\d{1,2})([/.-]) ?(\d{1,2})\2 ?(\d{4}|\d\d)(?!\d)\.?,?(.*)")
_YEAR_FIRST = re.compile(r"\d{4}[/.-]\d{1,2}(?![\d,]).*|\d{8}T.*")
_MONTH_NAME = re.compile(
    r"(?=.*\d\D+\d|.*\d{4}).*(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec).*", re.I
)
_ANOTHER = spell("Choose another with ", option("value"), ".")
_CLOCK = re.compile(r"(\d+ days? )?\d+:\d\d:\d\d(\.\d+)?")


def _is_moment(text: str) -> bool:
    forms = _NUMERIC_DATE, _YEAR_FIRST, _MONTH_NAME, _CLOCK
    return not _NUMBER["."].fullmatch(text) and any(form.fullmatch(text) for form in forms)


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
            self.codes, distinct = pd.factorize(cells.to_numpy(object), use_na_sentinel=False)
            texts = (str(cell).strip().replace("−", "-") for cell in distinct)
            self.texts = ["" if text.lower() in _MISSING else text for text in texts]

    def fail(self, text: int, *fault: str) -> ValueError:
        where = self.place(int((self.codes == text).argmax()))
        return ValueError(spell(f"{self.texts[text]!r} ({where}) ", *fault))

    def is_numeric(self) -> bool:
        """Whether most cells look like numbers. `numbers` complains about the others."""
        if self.typed:
            return self.cells.dtype.kind in "iuf"
        sample = [_ORNAMENT.sub("", text) for text in self.texts[:50] if text]
        fits = sum(any(form.fullmatch(text) for form in _NUMBER.values()) for text in sample)
        return 2 * fits >= len(sample)

    def has_date(self) -> bool:
        return any(map(_is_moment, self.texts))

    def is_temporal(self) -> bool:
        if self.typed:
            return self.cells.dtype.kind in "Mm"
        sample = [text for text in self.texts[:50] if text]
        fits = sum(map(_is_moment, sample))
        return not self.is_numeric() and 2 * fits >= len(sample)

    def numbers(self, decimal: str) -> np.ndarray:
        """Missing cells become NaN."""
        if self.typed:
            if self.cells.dtype.kind in "Mm":
                raise ValueError(spell(f"A date ({self.place(0)}) is no value. ", _ANOTHER))
            return self.cells.to_numpy(float, na_value=np.nan)
        if not self.is_numeric() and not any(map(str.isdigit, "".join(self.texts[:50]))):
            first = next(i for i, text in enumerate(self.texts) if text)
            raise self.fail(first, "is text, like its whole column. ", _ANOTHER)
        texts = [text or "nan" for text in self.texts]
        if decimal == "." and not any("_" in text for text in texts):
            try:
                return np.array(texts, object).astype(float)[self.codes]
            except ValueError:
                pass
        for i, text in enumerate(self.texts):
            if not _NUMBER[decimal].fullmatch(text := _ORNAMENT.sub("", text)) and self.texts[i]:
                raise self.fail(
                    i,
                    f"is not a number with the decimal mark {decimal!r}. Correct it, or leave "
                    "the cell empty if it is missing.",
                )
            texts[i] = text.replace("," if decimal == "." else ".", "").replace(",", ".") or "nan"
        return np.array(texts, object).astype(float)[self.codes]

    def moments(self, dayfirst: bool | None, date_format: str | None) -> pd.Index:
        """Dates (in UTC if they have a zone) or durations. Missing cells become NaT."""
        if self.typed:
            index = pd.Index(self.cells)
            return index.tz_convert(None) if getattr(index, "tz", None) else index
        if not date_format and all(_CLOCK.fullmatch(text) for text in self.texts if text):
            return pd.to_timedelta([text or None for text in self.texts])[self.codes]
        if date_format:
            dates = _dates(self.texts, date_format)
        elif dayfirst is not None:
            dates = self._ordered(dayfirst)
        else:
            dates = self._either_order()
        if (bad := self._unread(dates)).any():
            raise self.fail(
                int(bad.argmax()),
                "is not a number or a date that can be read. Correct it, or describe the dates "
                "with ",
                option("date_format"),
                ", such as '%d.%m.%Y'.",
            )
        return dates[self.codes]

    def _unread(self, dates: pd.DatetimeIndex) -> np.ndarray:
        return dates.isna() & (np.array(self.texts, object) != "")

    def _ordered(self, dayfirst: bool) -> pd.DatetimeIndex:
        def spelled_out(text: str) -> str:
            if found := _NUMERIC_DATE.fullmatch(text):
                first, _, second, year, rest = found.groups()
                year = year if len(year) == 4 else ("20" if int(year) < 69 else "19") + year
                day, month = (first, second) if dayfirst else (second, first)
                return f"{year}-{month:0>2}-{day:0>2}{rest}" if int(month) <= 12 else ""
            return text if _YEAR_FIRST.fullmatch(text) or _MONTH_NAME.fullmatch(text) else ""

        return _dates([spelled_out(text) for text in self.texts], "mixed")

    def _either_order(self) -> pd.DatetimeIndex:
        day = self._ordered(True)
        if not any(_NUMERIC_DATE.fullmatch(text) for text in self.texts):
            return day
        month = self._ordered(False)
        faults = self._unread(day).sum(), self._unread(month).sum()
        if not any(faults) and (differ := day.notna() & (day != month)).any():
            i = int(differ.argmax())
            raise self.fail(
                i,
                f"could be {day[i]:%d %B %Y} or {month[i]:%d %B %Y}, and no other date settles "
                "whether the day or the month comes first. Give ",
                option("dayfirst", True),
                " or ",
                option("dayfirst", False),
                ".",
            )
        return day if faults[0] <= faults[1] else month


def _dates(texts: list[str], date_format: str) -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        given = [text or None for text in texts]
        return pd.to_datetime(given, format=date_format, errors="coerce", utc=True).tz_convert(None)


def find_decimal(columns: list[Column], commas_expected: bool) -> str:
    """The decimal mark of these columns. `1,234` settles nothing, but `1,5` does.

    `1.234` is in doubt only where `commas_expected`, as between semicolons.
    """
    if not commas_expected and not any("," in text for c in columns for text in c.texts):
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
