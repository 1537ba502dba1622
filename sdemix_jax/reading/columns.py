"""Which columns of a table hold the subject, the time and the value."""

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..base.notes import Phrase, option, spell
from ..base.words import listing
from .cells import Column

ROW_INDEX = ("", "Unnamed: 0")  # What the row numbers written by pandas and R are called.
_WIDE = option("layout", "wide")
_WHO = "subject patient individual participant animal neuron cell particle track stock company"
_KNOWN = {
    "subject": {
        *(noun + suffix for noun in _WHO.split() for suffix in ("", "id", "name", "no")),
        *"id uniqueid usubjid subj symbol ticker name path trajectory".split(),
    },
    "time": set(
        "time times t date dates datetime timestamp ds day days hour hours week weeks month year "
        "minutes seconds step datum zeit fecha".split()
    ),
    "value": set("value values val x y dv close price measurement observation obs".split()),
}


class Request(NamedTuple):
    """What the user said about the columns."""

    subject: Any = None
    time: Any = None
    value: Any = None
    layout: str | None = None
    covariates: tuple[Any, ...] = ()
    more_values: tuple[Any, ...] = ()  # The other coordinates of a vector state.

    def is_header(self, cells: list[str]) -> bool:
        given = {_plain(name) for name in self[:3] if name is not None}
        return any(_plain(cell) in given | _KNOWN["time"] for cell in cells)


class Layout(NamedTuple):
    """Positions of columns. Without `subject`, each of `values` is one subject."""

    subject: int | None
    time: int
    values: list[int]


def _plain(name: Any) -> str:
    """'Time (s)' and ' TIME ' are both 'time'."""
    return re.sub(r"[(\[].*[)\]]|[\W_]", "", str(name).casefold())


def _one_of(role: str, names: list[Any]) -> Phrase:
    return spell("Give ", option(role), f" one of {listing(names, 30)}.")


def named_column(names: list[Any], role: str, given: Any, source: str) -> int | None:
    """The column that the user named, or else the only one with a usual name for the role."""
    if given is None:
        found = [j for j, name in enumerate(names) if _plain(name) in _KNOWN[role]]
        found = [j for j in found if _plain(names[j]) == role] or found
        if len(found) > 1:
            options = listing([names[j] for j in found], 30)
            raise ValueError(
                spell(
                    f"In {source}, the {role} could be {options}. Choose one with ",
                    option(role),
                    ".",
                )
            )
        return found[0] if found else None
    for spelling in (str, lambda name: str(name).strip().casefold(), _plain):
        found = [j for j, name in enumerate(names) if spelling(name) == spelling(given)]
        if len(found) == 1:
            return found[0]
    raise ValueError(spell(f"{source} has no single column {given!r}. ", _one_of(role, names)))


def split_off(
    frame: pd.DataFrame, request: Request, role: str, source: str
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The other columns, and the covariates or further values as they were named."""
    names, wanted = (
        list(frame.columns),
        request.covariates if role == "covariates" else request.more_values,
    )
    found = [named_column(names, role, name, source) for name in wanted]
    if not found:
        return frame, frame.iloc[:, :0]
    if used := [name for name in wanted if name in request[:3]]:
        raise ValueError(
            spell(
                f"{listing(used)} is the subject, the time or the value. Leave it out of ",
                option(role),
                ".",
            )
        )
    rest = frame.iloc[:, [j for j in range(len(names)) if j not in found]]
    return rest, frame.iloc[:, found].set_axis(list(map(str, wanted)), axis=1)


def _is_time(name: Any) -> bool:
    cell = Column(pd.Series([name]), str)
    return name != "" and (cell.is_numeric() or cell.is_temporal())


def has_times_across(frame: pd.DataFrame) -> bool:
    """Whether each row is a subject, named in the first column, and the other headers are times."""
    if frame.shape[1] < 4 or Request().is_header(frame.columns[:1].tolist()):
        return False
    first = Column(frame.iloc[:200, 0], str)
    named = _plain(frame.columns[0]) in _KNOWN["subject"]
    named = named or not (first.is_numeric() or first.is_temporal())
    return named and all(map(_is_time, frame.columns[1:20]))


def find_layout(frame: pd.DataFrame, request: Request, source: str) -> Layout:
    names = list(frame.columns)

    def sample(j: int) -> Column:
        return Column(frame.iloc[:200, j], str)

    def undecided(role: str) -> ValueError:
        wide = spell(" If each column is a subject, remove any other and give ", _WIDE, ".")
        problem = f"Cannot tell which column of {source} holds the {role}. "
        return ValueError(spell(problem, _one_of(role, names), "" if role == "time" else wide))

    time = named_column(names, "time", request.time, source)
    if time is None:
        if all(map(_is_time, names)) or Column(pd.Series(names[:3]), str).has_date():
            raise ValueError(f"{source} seems to have no header. Add a row that names its columns.")
        dated = [j for j in range(min(len(names), 30)) if sample(j).is_temporal()]
        dated = dated or [j for j, name in enumerate(names) if _plain(name) == "frame"]
        if len(dated) != 1:
            raise undecided("time")
        time = dated[0]
    others = [j for j, name in enumerate(names) if j != time and name not in ROW_INDEX]
    if not others:
        raise undecided("value")
    if request.layout == "wide":
        if request.subject is not None or request.value is not None:
            raise ValueError(
                spell(
                    _WIDE,
                    " uses every column. Leave out ",
                    option("subject"),
                    " and ",
                    option("value"),
                    ".",
                )
            )
        return Layout(None, time, others)

    subject = named_column(names, "subject", request.subject, source)
    value = named_column(names, "value", request.value, source)
    rest = [j for j in others if j not in (subject, value)]
    words = [j for j in rest[:30] if not sample(j).is_numeric()]
    if subject is None:
        if len(rest) == 1 and value is not None and (words or _groups_rows(frame, rest[0], time)):
            subject = rest.pop()
        elif len(words) == 1 and len(rest) == 2 and value is None:
            subject = rest.pop(rest.index(words[0]))
    if value is None and subject is not None:
        measured = [j for j in rest if j not in words]
        if len(measured) != 1 and len(rest) != 1:
            raise undecided("value")
        value = (measured or rest)[0]
    if subject is not None and value is not None:
        if len({subject, time, value}) < 3:
            raise ValueError(
                spell(
                    option("subject"),
                    ", ",
                    option("time"),
                    " and ",
                    option("value"),
                    " must name three different columns.",
                )
            )
        return Layout(subject, time, [value])
    if request.layout == "long" or words or any(_groups_rows(frame, j, time) for j in rest[:5]):
        raise undecided("subject")
    return Layout(None, time, others if value is None else [value])


def _groups_rows(frame: pd.DataFrame, j: int, time: int) -> bool:
    """Whether a numeric column looks like subjects' numbers, and not like one subject's path."""
    if frame.iloc[:, time].duplicated().mean() >= 0.3:
        return True
    numbers = pd.to_numeric(frame.iloc[:, j], errors="coerce").to_numpy(float, na_value=np.nan)
    few = 1 < len(np.unique(numbers)) <= len(numbers) / 2
    return frame.shape[1] <= 6 and few and bool((numbers % 1 == 0).all())
