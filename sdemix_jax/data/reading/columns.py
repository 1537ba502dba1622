"""Which columns of a table hold the subject, the time and the value."""

import re
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...base.limits import Limits
from ...base.notes import Phrase, option, refusal, spell
from ...base.wording import listing
from .cells import Column, is_measure
from .spellings import is_moment
from .table import NoSeries

ROW_INDEX = ("", "Unnamed: 0")  # What the row numbers written by pandas and R are called.
_WIDE = option("layout", "wide")
_SEVERAL = Phrase(", or give it a list of coordinates.", ", or repeat it for each coordinate.")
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

# These count only where no column has one of the names above.
_ALSO_KNOWN = {
    "subject": set("subjid trajectoryid traj trajid mouse mouseid well country".split()),
    "time": set(
        "positiont ady studyday visitday timepoint elapsed elapsedtime timesec times timemin timeh "
        "quarter".split()
    ),
    "value": set("aval conc concentration result".split()),
}
_COUNTED = "frame frames frameno framenumber frameindex frameid slice visit avisit".split()
_TRACK = re.compile(r"track|traj|particle")
# Columns that mark censored values: of either side, or flagged as below a limit.
CENSORING = ("cens", "censor", "censored", "censoring")
_BELOW = "blq bql bloq blod belowlod belowloq belowlloq".split()
BELOW_LIMIT = (*_BELOW, *(stem + end for stem in [*_BELOW, "lloq"] for end in ("fl", "flag")))
MARKS = (*CENSORING, *BELOW_LIMIT)
FLAGS = ("evid", "mdv", "amt", "addl", *MARKS)  # Of pharmacokinetic tables.
MEASURES = ("cmt", "dvid", "ytype", "obsid", "observationid")  # They say what was measured.
# Beside any flag, these belong to the records too.
DETAILS = (*MEASURES, *"rate tinf dur ii ss occ adm limit lloq loq c".split())
_COUNTERS = re.compile(
    r"unnamed\d*|index|idx|rows?(names?|id|numbers?|nr|no)?|level0|indexlevel0|nr|no"
)


class Request(NamedTuple):
    """What the user said about the columns."""

    subject: Any = None
    time: Any = None
    value: Any = None
    layout: str | None = None
    covariates: tuple[Any, ...] = ()
    more_values: tuple[Any, ...] = ()  # The other coordinates of a vector state.
    where: Mapping[Any, Any] = {}
    exclude: tuple[Any, ...] = ()
    censored: Any = None
    limits: Limits | None = None
    varying: tuple[Any, ...] = ()
    event: tuple[Any, ...] = ()  # The columns of the end and the status,
    event_codes: tuple[Any, ...] = ()  # and what the event is called in the second.
    competing: tuple[Any, ...] | None = None
    categories: tuple[Any, ...] = ()  # The covariates whose numbers are only codes.
    clock: str = "days"
    doses: Any = None  # The column of amounts. False drops any doses.
    sizes: Mapping[str, Any] = {}  # The columns of any exposure, trials and weights,
    only_sizes: tuple[Any, ...] = ()  # and those of them that are `varying` only to be read.

    @property
    def roles(self) -> tuple[Any, Any, Any]:
        return self.subject, self.time, self.value

    def is_header(self, cells: list[str]) -> bool:
        given = {plain(name) for name in self.roles if name is not None}
        return any(plain(cell) in given | {"frame"} or is_named(cell, "time") for cell in cells)


class Roles(NamedTuple):
    """Positions of columns. Without `subject`, each of `values` is one subject."""

    subject: int | None
    time: int
    values: list[int]
    counters: list[int]  # Of row numbers.


def plain(name: Any) -> str:
    """'Time (s)' and ' TIME ' are both 'time'."""
    return re.sub(r"[(\[].*[)\]]|[\W_]", "", str(name).casefold())


def is_named(name: Any, role: str) -> bool:
    """Whether it is a usual name for the role."""
    return plain(name) in _KNOWN[role] or plain(name) in _ALSO_KNOWN[role]


def is_track(name: Any) -> bool:
    return bool(_TRACK.match(plain(name)))


def record_items(names: Iterable[Any]) -> set[str]:
    """Those of the columns that describe a record, and no subject or measurement."""
    plains = set(map(plain, names))
    return plains & {*FLAGS, *DETAILS} if plains & set(FLAGS) else set()


def sample(frame: pd.DataFrame, j: int) -> Column:
    return Column(frame.iloc[:200, j], str)


def _numbers(frame: pd.DataFrame, j: int) -> np.ndarray:
    return pd.to_numeric(frame.iloc[:, j], errors="coerce").to_numpy(float, na_value=np.nan)


def _one_of(role: str, names: list[Any]) -> Phrase:
    asked = spell(option("adjust"), " or ", option(role)) if role == "varying" else option(role)
    return spell("Give ", asked, f" one of {listing(names, 30)}.")


def named_column(names: list[Any], role: str, given: Any, source: str) -> int | None:
    """The column that the user named, or else the only one with a usual name for the role."""
    if given is None:
        found = [j for j, name in enumerate(names) if plain(name) in _KNOWN[role]]
        found = [j for j in found if plain(names[j]) == role] or found
        found = [j for j in found if is_track(names[j])] or found  # Beside it, ID is a spot's.
        if len(found) > 1:
            options = listing([names[j] for j in found], 30)
            raise refusal(
                f"In {source}, the {role} could be {options}. Choose one with ",
                option(role),
                _SEVERAL if role == "value" else ".",
            )
        return found[0] if found else None
    for spelling in (str, lambda name: str(name).strip().casefold(), plain):
        found = [j for j, name in enumerate(names) if spelling(name) == spelling(given)]
        if len(found) == 1:
            return found[0]
    fault = NoSeries if role == "time" and not found else ValueError
    raise fault(spell(f"{source} has no single column {given!r}. ", _one_of(role, names)))


def split_off(
    frame: pd.DataFrame, request: Request, role: str, source: str
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The other columns; and the covariates, ends, further values or marks, as they were named."""
    names, marks = list(frame.columns), () if request.censored is None else (request.censored,)
    described = {
        "covariates": request.covariates,
        "varying": request.varying,
        "event": request.event,
    }
    wanted = (described | {"value": request.more_values, "censored": marks})[role]
    roles = {name: word for word, name in request.sizes.items()}
    found = [named_column(names, roles.get(name, role), name, source) for name in wanted]
    if not found:
        return frame, frame.iloc[:, :0]
    if used := [name for name in wanted if name in request.roles]:
        raise refusal(
            f"{listing(used)} is the subject, the time or the value. Leave it out of ",
            option(role),
            ".",
        )
    rest = frame.iloc[:, [j for j in range(len(names)) if j not in found]]
    return rest, frame.iloc[:, found].set_axis(list(map(str, wanted)), axis=1)


def _lesser_known(names: list[Any], role: str, among: Iterable[int]) -> int | None:
    found = [j for j in among if plain(names[j]) in _ALSO_KNOWN[role]]
    return found[0] if len(found) == 1 else None


def _find_time(frame: pd.DataFrame, request: Request, source: str) -> int:
    names = list(frame.columns)
    if (time := named_column(names, "time", request.time, source)) is not None:
        return time
    heads = [str(name).strip() for name in names]
    if all(map(is_measure, heads)) or any(map(is_moment, heads[:3])):
        raise ValueError(f"{source} seems to have no header. Add a row that names its columns.")
    dated = [j for j in range(min(len(names), 30)) if sample(frame, j).is_temporal()]
    if len(dated) != 1 and (time := _lesser_known(names, "time", range(len(names)))) is not None:
        return time
    dated = dated or [j for j, name in enumerate(names) if plain(name) in _COUNTED]
    if len(dated) != 1:
        problem = f"Cannot tell which column of {source} holds the time. "
        raise (ValueError if dated else NoSeries)(spell(problem, _one_of("time", names)))
    return dated[0]


def _numbers_rows(frame: pd.DataFrame, j: int, time: int) -> bool:
    """Whether a column only counts the rows."""
    name = frame.columns[j]
    named = bool(_COUNTERS.fullmatch(plain(name))) or str(name).strip() in ("", "#", "...1")
    if str(name) in ROW_INDEX or not (named or j < time) or len(frame) < 3:
        return str(name) in ROW_INDEX
    numbers = _numbers(frame, j)
    if named:
        return bool((numbers % 1 == 0).all()) and len(np.unique(numbers)) == len(numbers)
    return numbers.min() in (0, 1) and bool((np.diff(np.sort(numbers)) == 1).all())


def find_layout(frame: pd.DataFrame, request: Request, source: str) -> Roles:
    names, time = list(frame.columns), _find_time(frame, request, source)

    def undecided(role: str) -> ValueError:
        wide = spell(" If each column is a subject, give ", _WIDE, ", and any other to ")
        problem = f"Cannot tell which column of {source} holds the {role}. "
        return refusal(problem, _one_of(role, names), wide, option("exclude"), ".")

    asked = {plain(name) for name in request.roles if name is not None}
    counters = [
        j
        for j in range(min(len(names), time + 30))
        if j != time and plain(names[j]) not in asked and _numbers_rows(frame, j, time)
    ]

    others = [j for j in range(len(names)) if j != time and j not in counters]
    if not others:
        raise undecided("value")
    if request.layout == "wide":
        if request.subject is not None or request.value is not None:
            both = spell(option("subject"), " and ", option("value"))
            raise refusal(_WIDE, " uses every column. Leave out ", both, ".")
        return Roles(None, time, others, counters)

    subject = named_column(names, "subject", request.subject, source)
    value = named_column(names, "value", request.value, source)
    rest = [j for j in others if j not in (subject, value) and plain(names[j]) not in FLAGS]
    if subject is None and frame.iloc[:, time].duplicated().any():
        subject = _lesser_known(names, "subject", rest)
    if value is None and subject is not None:
        value = _lesser_known(
            names, "value", (j for j in rest[:60] if sample(frame, j).is_numeric())
        )
    rest = [j for j in rest if j not in (subject, value)]
    words = [j for j in rest[:30] if not sample(frame, j).is_numeric()]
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
            roles = spell(option("subject"), ", ", option("time"), " and ", option("value"))
            raise refusal(roles, " must name three different columns.")
        return Roles(subject, time, [value], [j for j in counters if j not in (subject, value)])
    if request.layout == "long" or words or any(_groups_rows(frame, j, time) for j in rest[:5]):
        raise undecided("subject")
    return Roles(None, time, others if value is None else [value], counters)


def _groups_rows(frame: pd.DataFrame, j: int, time: int) -> bool:
    """Whether a numeric column looks like subjects' numbers, and not like one subject's path."""
    if frame.iloc[:, time].duplicated().mean() >= 0.3:
        return True
    numbers = _numbers(frame, j)
    few = 1 < len(np.unique(numbers)) <= len(numbers) / 2
    return frame.shape[1] <= 6 and few and bool((numbers % 1 == 0).all())
