"""The ways in which times are written, brought to forms that pandas reads rightly."""

import datetime
import re

_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}\.?"
_DAY = r"\d{1,2}(?:st|nd|rd|th)?"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]{0,6},? )?"
_END = r"(?![\d:]|\.\d)"  # What came before is no hour.

NUMERIC_DATE = re.compile(r"(\d{1,2})([/.-]) ?(\d{1,2})\2 ?(\d{4}|\d\d)(?!\d)\.?,?(.*)")
CLOCK = re.compile(r"(-)?(?:(\d+) days?,? )?(\d+):(\d\d)(?::(\d\d(?:[.,]\d+)?))? ?([ap]m)?", re.I)
_YEAR_FIRST = re.compile(r"\d{4}[/.-]\d{1,2}(?![\d,]).*|\d{8}[T ]\d.*")
_MONTH_NAME = re.compile(rf"(?=.*\d\D+\d|.*\d{{4}}).*(?<![a-z]){_MONTH}.*", re.I)
_DAY_AND_MONTH = rf"{_WEEKDAY}(?:({_DAY})[-/. ]{{0,2}}({_MONTH})|({_MONTH}) ({_DAY})(?!\d))"
_NAMED_DATE = re.compile(
    rf"{_DAY_AND_MONTH}(?:[-/, ]{{0,2}}'?(\d{{4}}|\d\d{_END}|\d\d(?=:\d\d:\d\d:)))?[:,]?(.*)", re.I
)
_PERIOD = re.compile(
    r"(\d{4})[-/ :]?([QMW])(\d\d?)|(Q)([1-4])[-/ ]?(\d{4})|([1-4])(Q)[-/ ]?(\d{4})", re.I
)
_OFFSET = re.compile(r"(?:GMT|UTC) ?([+-])(\d\d?):?(\d\d)?(?: \(.*\))?")
ZONE = re.compile(r"(?<=[\dM] )[A-Z]{1,3}[SDE]T\b")
# Hours ahead of UTC. Elsewhere CST, BST and IST mean other zones, which have no summer time.
_ZONES = dict(WET=0, WEST=1, BST=1, CET=1, CEST=2, EET=2, EEST=3, JST=9, AEST=10, AEDT=11, NZST=12)
_ZONES |= dict(NZDT=13, EST=-5, EDT=-4, CST=-6, CDT=-5, MST=-7, MDT=-6, PST=-8, PDT=-7)
_COUNT = r"\d+(?:[.,]\d+)?"
_WORD_FIRST = re.compile(rf"([^\W\d_][^\d]{{0,40}}?)[\s_.]*(-?) ?({_COUNT})\]?")
_WORD_LAST = re.compile(rf"(-?)({_COUNT})[\s_]*([^\W\d_]{{1,12}})\.?")

NO_YEAR = "2000"  # Stands in for a year that is not given. It has a 29 February.


def is_moment(text: str) -> bool:
    if len(text) > 100 or re.fullmatch(r"\d*\.\d*", text):
        return False
    forms = NUMERIC_DATE, _YEAR_FIRST, _MONTH_NAME, CLOCK, _PERIOD
    named = _NAMED_DATE.fullmatch(text)
    return any(form.fullmatch(text) for form in forms) or bool(named and not named[6])


def duration(text: str) -> float:
    """In seconds, of text that `CLOCK` matches."""
    sign, days, hours, minutes, seconds, half = CLOCK.fullmatch(text).groups()  # type: ignore[union-attr]
    whole = int(hours) % 12 + 12 * (half.lower() == "pm") if half else int(hours)
    total = 3600 * (24 * int(days or 0) + whole) + 60 * int(minutes)
    return (total + float((seconds or "0").replace(",", "."))) * (-1 if sign else 1)


def clock_text(seconds: float) -> str:
    """The reverse of `duration`."""
    minutes, rest = divmod(round(abs(float(seconds)), 6), 60)
    text = f"{minutes // 60:02.0f}:{minutes % 60:02.0f}:{rest:09.6f}".removesuffix(".000000")
    return f"-{text}" if seconds < 0 else text


def _period(found: re.Match[str]) -> str:
    """Its first day."""
    parts = [part for part in found.groups() if part]
    year = next(part for part in parts if len(part) == 4)
    kind = next(part for part in parts if part.isalpha()).upper()
    count = int(next(part for part in parts if part.isdigit() and len(part) < 4))
    if kind != "W":
        return f"{year}-{3 * count - 2 if kind == 'Q' else count:02}-01"
    try:
        return datetime.date.fromisocalendar(int(year), count, 1).isoformat()
    except ValueError:
        return ""


def _with_offset(text: str) -> str:
    """dateutil reads GMT+2 in the POSIX way, as two hours behind, and passes over most zones."""
    text = _OFFSET.sub(lambda found: f"{found[1]}{found[2]:0>2}{found[3] or '00'}", text)
    return ZONE.sub(lambda found: f"{_ZONES.get(found[0], 0):+03}00", text)


def are_known_zones(texts: list[str]) -> bool:
    """One zone throughout changes no elapsed time, whatever it is."""
    zones = {zone for text in texts for zone in ZONE.findall(text)}
    return len(zones) < 2 or zones <= set(_ZONES)


def spelled_out(text: str, dayfirst: bool) -> tuple[str, int]:
    """A date that has one reading, or ''; and how many digits its year was given with."""
    if len(text) > 100:
        return "", 4
    text = _with_offset(text)
    if found := NUMERIC_DATE.fullmatch(text):
        first, _, second, year, rest = found.groups()
        day, month = (first, second) if dayfirst else (second, first)
        spelled = f"{'20' * (len(year) == 2)}{year}-{month:0>2}-{day:0>2}{rest}"
        return spelled if int(month) <= 12 else "", len(year)
    if found := _PERIOD.fullmatch(text):
        return _period(found), 4
    found = _NAMED_DATE.fullmatch(text)
    if found and (found[5] or not re.search(r"(?<![-+\d])\d{4}", found[6])):
        day, month, year = found[1] or found[4], found[2] or found[3], found[5] or ""
        return f"{day} {month} {NO_YEAR[: 4 - len(year)]}{year} {found[6]}", len(year)
    is_whole = _YEAR_FIRST.fullmatch(text) or (
        _MONTH_NAME.fullmatch(text) and re.search(r"\d{4}", text)
    )
    return text if is_whole else "", 4


def labelled(text: str) -> tuple[str, float, bool] | None:
    """'Week 10' and '30 min' as a word, a number, and whether the word came last."""
    if found := _WORD_FIRST.fullmatch(text):
        word, sign, count = found.groups()
        sign = "" if text[len(word) :].startswith("-") and len(word) > 1 else sign  # As in visit-2.
    elif found := _WORD_LAST.fullmatch(text):
        sign, count, word = found.groups()
    else:
        return None
    number = float(sign + count.replace(",", "."))
    return word.strip(" _.").casefold(), number, found.re is _WORD_LAST
