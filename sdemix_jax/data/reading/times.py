"""A column of times as numbers on a clock. What can be read in two ways is refused, not guessed."""

import re
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...base.clock import Calendar
from ...base.notes import Note, option, refusal
from ...base.wording import listing
from . import spellings
from .cells import Column, is_measure

_BASELINE = ("baseline", "base", "bl", "predose", "pre-dose")
_SECONDS = {
    name: seconds
    for names, seconds in {
        "ms msec": 1e-3,
        "s sec second": 1.0,
        "min minute": 60.0,
        "h hr hour": 3600.0,
        "d day": 86400.0,
        "w wk week": 604800.0,
    }.items()
    for name in names.split()
}
_LONGER = "m mo month quarter y yr year".split()  # Units of no fixed length.
_MONTHS = {"mo": 1, "month": 1, "quarter": 3, "y": 12, "yr": 12, "year": 12}
UNIT_SECONDS = _SECONDS | {name: count * 86400 * 365.25 / 12 for name, count in _MONTHS.items()}
_LATEST = 49  # The latest two-digit year is taken to lie no later than 2049.


class Moments(NamedTuple):
    index: pd.Index  # Numbers, dates (in UTC if they had a zone) or durations, with gaps.
    unit: str | None = None  # Of numbers that came with one.
    notes: tuple[Note, ...] = ()


def read_times(
    column: Column, owners: np.ndarray, dayfirst: bool | None, date_format: str | None
) -> Moments:
    """Of a column that does not hold plain numbers. `owners` numbers each row's subject."""
    if column.typed:
        index = _from_arrow(column.cells)
        return Moments(index.tz_convert(None) if getattr(index, "tz", None) else index)
    texts = [text for text in column.texts if text]
    if not date_format:
        if all(map(spellings.CLOCK.fullmatch, texts)):
            return _durations(column, owners)
        if not any(map(spellings.is_moment, texts)) and any(map(spellings.labelled, texts)):
            return _counted(column)
    dates, digits = _dates(column, dayfirst, date_format)
    if (bad := _unread(column, dates) | ((digits == 0) & (digits.max() > 0))).any():
        problem = (
            "is not a number or a date that can be read. Correct it, or describe the dates with "
        )
        raise column.fail(
            int(bad.argmax()), problem, option("date_format"), ", such as '%d.%m.%Y'."
        )
    if not digits.any():
        return _without_years(column, dates, owners)
    dates, notes = _in_centuries(dates, digits == 2)
    return Moments(dates[column.codes], notes=notes)


def times_in_labels(labels: pd.Series) -> pd.Series | None:
    """If all are numbers, dates, or counts of one unit of time. 'Visit 2' only says which."""
    column = Column(labels.astype(object), str)
    texts = [text for text in column.texts if text]
    if column.typed or all(map(is_measure, texts)):
        return labels
    if not any(map(spellings.labelled, texts)):
        return None
    try:
        numbers, unit, _ = _counted(column)
    except ValueError:
        return None
    return pd.Series(numbers, labels.index) if unit in (*_SECONDS, *_LONGER) else None


def are_spaced_unlike(labels: Mapping[Any, str]) -> bool:
    """Whether the labels that are times leave it in doubt that their codes are."""
    found = []
    for code, label in labels.items():
        word, number, _ = spellings.labelled(label) or ("", 0.0, False)
        word = word if word in _SECONDS else word.removesuffix("s")
        if not isinstance(code, str) and (label.casefold() in _BASELINE or word in UNIT_SECONDS):
            found.append((code, number, number * UNIT_SECONDS.get(word, 0.0)))
    if len(found) < 2:
        return False
    codes, numbers, seconds = np.diff(sorted(found), axis=0).T
    is_even = len(found) > 2 and np.allclose(seconds / codes, seconds[0] / codes[0], rtol=0.1)
    return not (is_even or np.allclose(codes, numbers))


def _from_arrow(cells: pd.Series) -> pd.Index:
    if not isinstance(cells.dtype, pd.ArrowDtype):
        return pd.Index(cells)
    import pyarrow

    return pd.Index(pyarrow.array(cells).to_pandas(date_as_object=False))


def _parsed(texts: list[str], date_format: str) -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        given = [text or None for text in texts]
        return pd.to_datetime(given, format=date_format, errors="coerce", utc=True).tz_convert(None)


def _unread(column: Column, dates: pd.DatetimeIndex) -> np.ndarray:
    return dates.isna() & (np.array(column.texts, object) != "")


def _dates(
    column: Column, dayfirst: bool | None, date_format: str | None
) -> tuple[pd.DatetimeIndex, np.ndarray]:
    """For each distinct text; and the digits in its year."""
    texts, filled = column.texts, np.array(column.texts, object) != ""
    if date_format:
        size = 4 if re.search("%[YGcxFs]|^[^%]*$", date_format) else 2 * ("%y" in date_format)
        if not size:
            texts = [text and f"{spellings.NO_YEAR} {text}" for text in texts]
        return _parsed(texts, "%Y " * (not size) + date_format), np.full(len(texts), size)
    if not spellings.are_known_zones(texts):
        first = next(i for i, text in enumerate(texts) if spellings.ZONE.search(text))
        raise column.fail(
            first, "names one of several zones. Write them as offsets, such as +02:00."
        )

    def ordered(dayfirst: bool) -> tuple[pd.DatetimeIndex, np.ndarray]:
        spelled, digits = zip(*(spellings.spelled_out(t, dayfirst) for t in texts), strict=True)
        most = max(np.array(digits)[filled])
        return _parsed(list(spelled), "mixed"), np.where(filled, digits, most)

    day, digits = ordered(dayfirst is not False)
    if dayfirst is not None or not any(map(spellings.NUMERIC_DATE.fullmatch, texts)):
        return day, digits
    month = ordered(False)[0]
    faults = _unread(column, day).sum(), _unread(column, month).sum()
    if not any(faults) and (differ := day.notna() & (day != month)).any():
        i = int(differ.argmax())
        raise column.fail(
            i,
            f"could be {day[i]:%d %B} or {month[i]:%d %B}, and no other date settles whether the "
            "day or the month comes first. Give ",
            option("dayfirst", True),
            " or ",
            option("dayfirst", False),
            ".",
        )
    return day if faults[0] <= faults[1] else month, digits


def _after_widest_gap(places: np.ndarray, period: float) -> float:
    """Where places on a circle begin, if they are to span the least."""
    distinct = np.unique(places[~np.isnan(places)])
    return float(distinct[np.diff(distinct, prepend=distinct[-1] - period).argmax()])


def _in_centuries(dates: Any, short: np.ndarray) -> tuple[pd.DatetimeIndex, tuple[Note, ...]]:
    """Two-digit years are put as close together as they can be."""
    if not (short := short & dates.notna()).any():
        return dates, ()
    years = dates.year.to_numpy(float)
    ends = years[short] % 100
    first = _after_widest_gap(ends, 100)
    offsets = (ends - first) % 100
    latest = (first + offsets.max()) % 100
    wanted = latest + (2000 if latest <= _LATEST else 1900) - offsets.max() + offsets
    shifts, moved = np.zeros(len(dates), int), pd.Series(dates)
    shifts[short] = wanted - years[short]
    for shift in np.unique(shifts[shifts != 0]):
        moved[shifts == shift] += pd.DateOffset(years=int(shift))
    problem = f"Took the two-digit years as {wanted.min():.0f} to {wanted.max():.0f}."
    note = Note("short years", problem, "Write them with four digits if that is wrong.")
    return pd.DatetimeIndex(moved), (note,) if wanted.min() < 2000 else ()


def _direction(places: np.ndarray, owners: np.ndarray) -> int:
    """1 if every subject's rows run forwards, −1 if backwards, and otherwise 0."""
    known = np.flatnonzero(~np.isnan(places))
    order = known[np.argsort(owners[known], kind="stable")]
    steps = np.diff(places[order])[np.diff(owners[order]) == 0]
    return 1 if (steps >= 0).all() else -int((steps <= 0).all())


def _without_years(column: Column, dates: Any, owners: np.ndarray) -> Moments:
    """As days, in the one year or across the New Year that puts the rows in order."""
    days = ((dates - pd.Timestamp(spellings.NO_YEAR)) / pd.Timedelta(days=1)).to_numpy(float)
    period = 366 if ((days >= 59) & (days < 60)).any() else 365
    days = (days - (days >= 60) * (366 - period))[column.codes]
    turned = np.where(days < _after_widest_gap(days, period), days + period, days)
    plain, across = _direction(days, owners), _direction(turned, owners)
    if plain != 1 and (across == 1 or (across and not plain)):
        days = turned
    elif not plain:
        problem = "has no year, and the order of the rows does not settle it. Add the years."
        raise column.fail(int(column.codes[np.nanargmin(days)]), problem)
    where = "across one New Year" if np.nanmax(days) >= period else "within one year"
    note = Note(
        "no years", f"The dates have no year, and were taken to lie {where}, of {period} days."
    )
    return Moments(pd.to_timedelta(days - np.nanmin(days), "D"), notes=(note,))


def _durations(column: Column, owners: np.ndarray) -> Moments:
    seconds = np.array([spellings.duration(t) if t else np.nan for t in column.texts])[column.codes]
    notes, day = [], _SECONDS["day"]
    if not any(text.count(":") == 2 or text[-1:] in "mM" for text in column.texts if text):
        notes.append(Note("short clock", "Took times such as 1:30 as hours and minutes."))
    if np.nanmax(seconds, initial=0) < day and not _direction(seconds, owners):
        turned = np.where(seconds < _after_widest_gap(seconds, day), seconds + day, seconds)
        if _direction(turned, owners) == 1:
            seconds = turned
            notes.append(
                Note("midnight", "The times have no date, and were taken to pass midnight.")
            )
    return Moments(pd.to_timedelta(np.round(seconds * 1e6), "us"), notes=tuple(notes))


def _counted(column: Column) -> Moments:
    """'Week 10', with 'Baseline' as 0. Amounts such as '30 min' and '2 h' may differ in unit."""
    found = {i: spellings.labelled(text) for i, text in enumerate(column.texts) if text}
    zeros = [i for i in found if column.texts[i].casefold() in (*_BASELINE, "0")]
    if odd := [i for i, parts in found.items() if parts is None and i not in zeros]:
        raise column.fail(
            odd[0], "has no number, unlike the other times. Give it one, or leave its rows out."
        )
    parts = {i: each for i, each in found.items() if each}
    words = {
        i: w if w in _SECONDS or len(w) < 3 else w.removesuffix("s")
        for i, (w, _, _) in parts.items()
    }
    units, numbers = sorted(set(words.values())), np.full(len(column.texts), np.nan)
    are_amounts = all(last for _, _, last in parts.values()) and set(units) <= set(_SECONDS)
    if len(units) > 1 and not are_amounts:
        raise column.fail(
            next(iter(parts)),
            f"is one of times counted in {listing(units)}. Count them all in one unit.",
        )
    unit = min(units, key=lambda word: _SECONDS.get(word, 0))
    for i, (_, number, _) in parts.items():
        numbers[i] = number * (_SECONDS[words[i]] / _SECONDS[unit] if len(units) > 1 else 1)
    numbers[zeros] = 0.0
    named = [column.texts[i] for i in zeros if column.texts[i] != "0"]
    notes = (Note("baseline", f"Took {listing(named)} as {unit} 0."),) if named else ()
    return Moments(pd.Index(numbers[column.codes]), unit, notes)


def may_be_dates(numbers: np.ndarray) -> np.ndarray:
    return (numbers > 19e6) & (numbers < 21e6) & (np.floor(numbers) == numbers)


def compact_dates(numbers: np.ndarray, date_format: str | None) -> pd.Index:
    """Numbers stay numbers, unless all of them spell a date such as 20240131."""
    known = numbers[~np.isnan(numbers)]
    if date_format or (len(known) and may_be_dates(known).all()):
        texts = pd.Series(numbers).astype("Int64").astype("string")
        dates = pd.DatetimeIndex(
            pd.to_datetime(texts, format=date_format or "%Y%m%d", errors="coerce")
        )
        if dates.notna().sum() == len(known):
            return dates
        if date_format:
            raise refusal(
                "The times do not all fit ", option("date_format", date_format), ". Correct it."
            )
    return pd.Index(numbers)


def on_clock(moments: Any, clock: str) -> tuple[np.ndarray, Calendar | None]:
    dated = moments.dtype.kind == "M"
    if clock == "steps" and not (moments.dtype.kind == "f" and np.isinf(moments).any()):
        steps, distinct = pd.factorize(moments, sort=True)
        return np.where(steps < 0, np.nan, steps), Calendar(distinct, True) if dated else None
    if moments.dtype.kind == "f":
        return moments.to_numpy(), None
    days = (moments - moments.min() if dated else moments) / pd.Timedelta(days=1)
    calendar = Calendar(pd.DatetimeIndex([moments.min()]), False) if dated else None
    return days.to_numpy(float), calendar
