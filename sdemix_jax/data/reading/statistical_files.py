"""SPSS, Stata and SAS files as tables.

All three store a date or a duration as a number, and only its display format tells which.
pyreadstat knows few formats and wraps durations at 24 hours, so its raw numbers are converted here.
"""

import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .spellings import clock_text
from .table import Table, check_cells, damaged

_DAY = 86400.0
_LONGEST = 3652 * _DAY  # A "time" that is larger throughout is a date shown without its day.
_SPSS_EPOCH, _EPOCH = "1582-10-14", "1960-01-01"
_SAS_DAYS = re.compile(
    r"DATE|DAY|DOWNAME|JUL(DAY|IAN)|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|MON(NAME|TH|YY)"
    r"|QTRR?|WEEK(DAT[EX]|DAY|[UVW])|WORDDAT[EX]|YEAR|YYMON|(B|E|IS)8601DA|NLDATE\w*|EURDF(?!DT)\w+"
)
_SAS_SECONDS = re.compile(
    r"DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC)|(B|E|IS)8601(D[NTXZ]|LX)|NLDATM\w*"
    r"|EURDFDT"
)
# These may be measurements as well as times, so they keep their seconds and get labels.
_STOPWATCH = ("MTIME", "MMSS", "HOUR")
_SAS_DURATIONS = re.compile(r"TIME(AMPM)?|TOD|HHMM|(B|E|IS)8601(T[MXZ]|LZ)|NLTIM\w+")


def _dates(seconds: np.ndarray, epoch: str) -> np.ndarray:
    is_gap = ~(np.abs(seconds) < 1e12)
    elapsed = np.round(1e6 * np.where(is_gap, 0, seconds)).astype("timedelta64[us]")
    return np.where(is_gap, np.datetime64("NaT", "us"), np.datetime64(epoch) + elapsed)


def _durations(seconds: np.ndarray, epoch: str) -> np.ndarray:
    """As text, so that times of day which pass midnight are seen to."""
    codes, distinct = pd.factorize(seconds)
    if len(distinct) and distinct.min() > _LONGEST:
        return _dates(seconds, epoch)
    return np.array([*map(clock_text, distinct), ""], object)[codes]


def _without_width(display: str) -> str:
    return re.sub(r"\d*\.?\d*$", "", display.upper())


def _spss(numbers: np.ndarray, display: str) -> np.ndarray:
    if re.fullmatch(r"[AEJS]?DATE|DATETIME|YMDHMS|(Q|MO|WK)YR", name := _without_width(display)):
        return _dates(numbers, _SPSS_EPOCH)
    return _durations(numbers, _SPSS_EPOCH) if name in ("TIME", "DTIME") else numbers


def _sas(numbers: np.ndarray, display: str) -> np.ndarray:
    if _SAS_DAYS.fullmatch(name := _without_width(display)):
        return _dates(numbers * _DAY, _EPOCH)
    if _SAS_SECONDS.fullmatch(name):
        return _dates(numbers, _EPOCH)
    return _durations(numbers, _EPOCH) if _SAS_DURATIONS.fullmatch(name) else numbers


def _stata(numbers: np.ndarray, display: str) -> np.ndarray:
    """Years stay numbers, as in any other file."""
    if not (found := re.fullmatch(r"%-?(t[cCdwmqh]|d)(.*)", display)):
        return numbers
    unit, pattern = found[1][-1].lower(), found[2]
    if unit == "c":
        shows_day = not pattern or re.search(r"[CcYyJjNnDd]|[Mm]on", pattern)
        return (_dates if shows_day else _durations)(numbers / 1e3, _EPOCH)
    if unit == "d":
        return _dates(numbers * _DAY, _EPOCH)
    counts = np.nan_to_num(numbers).astype(int)
    months = 12 * (counts // 52) if unit == "w" else counts * {"m": 1, "q": 3, "h": 6}[unit]
    begins = np.datetime64(_EPOCH, "M") + months.astype("timedelta64[M]")
    firsts = begins.astype("datetime64[D]") - np.datetime64(_EPOCH)
    days = firsts.astype(float) + (7 * (counts % 52) if unit == "w" else 0)  # Its years have 52.
    return _dates(np.where(np.isnan(numbers), np.nan, days * _DAY), _EPOCH)


class Package(NamedTuple):
    program: str
    reader: str  # In pyreadstat.
    converted: Callable[[np.ndarray, str], np.ndarray]  # A column, by its display format.


PACKAGES = {  # By how a file begins.
    rb"\$FL[23]": Package("SPSS", "read_sav", _spss),
    rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01": Package("Stata", "read_dta", _stata),
    rb"\0{12}\xc2\xea\x81\x60": Package("SAS", "read_sas7bdat", _sas),
    rb"HEADER RECORD\*{7}LIB": Package("SAS transport", "read_xport", _sas),
}


def statistical(stream: Any, name: str, package: Package, encoding: str | None) -> Table:
    """The codes that the file declares as missing become missing."""
    import pyreadstat

    read = getattr(pyreadstat, package.reader)
    try:
        about = read(stream, metadataonly=True, encoding=encoding)[1]
        check_cells(about.number_rows or 0, about.number_columns, name)
        stream.seek(0)
        frame, about = read(stream, encoding=encoding, disable_datetime_conversion=True)
    except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, UnicodeError) as error:
        raise damaged(name, f"{package.program} file", error) from None
    labels = dict(about.variable_value_labels)
    for column, display in about.original_variable_types.items():
        if display and about.readstat_variable_types[column] != "string":
            numbers = frame[column].to_numpy(float, na_value=np.nan)
            if _without_width(display) in _STOPWATCH:
                labels[column] = {
                    each: clock_text(each) for each in frame[column].dropna().unique()
                }
            elif (converted := package.converted(numbers, display)) is not numbers:
                frame[column] = converted
    for column, kind in about.readstat_variable_types.items():
        if kind == "float" and frame[column].dtype.kind == "f":  # It shows how many digits hold.
            frame[column] = frame[column].astype(np.float32)
    return Table(frame, 1 + np.arange(len(frame)), name, labels=labels)
