"""`event=`: when each subject's follow-up ended, and whether by the event."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ...base import arguments
from ...base.clock import Source
from ...base.notes import Phrase, option, refusal, spell, typed_flag
from ...base.wording import counted, listing, picked
from .cells import Column
from .columns import Request
from .missing_codes import suspect_codes
from .names import plain_name

END, EVENT, CAUSE = "end", "event", "cause"  # The columns of `Paths.events`.
# Among the covariates of `Points`, under names that no file has: the end, and the status as a
# code and as its label.
CARRIED = ("\0end", "\0status", "\0label")
_YES, _NO = ("1", "true", "t", "yes", "y"), ("0", "false", "f", "no", "n", "none")
_FAR, _FEWEST = 20, 10  # In spans of all times; and the subjects from whom that span tells.
_NO_EVENT = re.compile(
    r"cnsr|(?<!li)(?<!un)cens(?!us)|alive|living|surviv(ed|or)|event.?free|no.?event"
)
_DEATH = re.compile(r"\b(death|dead|died|deceased)\b")
GIVE_EVENT = Phrase("event=(time, status)", "--event TIME STATUS")


def with_event(request: Request, event: Any, competing: Any) -> Request:
    """With the two columns, any codes that mean the event, and any that compete with it."""
    if event is None and competing is not None:
        raise refusal(
            option("competing"), " is about the statuses of events. Give ", GIVE_EVENT, "."
        )
    if event is None:
        return request
    if not isinstance(event, list | tuple) or len(event) < 2 or event[0] == event[1]:
        problem = " must name two columns: when follow-up ended, and whether by the event. Give "
        raise refusal(option("event"), problem, GIVE_EVENT, f", and not {event!r}.")
    return request._replace(
        event=tuple(event[:2]),
        event_codes=tuple(code for each in event[2:] for code in arguments.distinct(each)),
        competing=None if competing is None else arguments.distinct(competing),
    )


def _says_no_event(text: Any) -> bool:
    return bool(_NO_EVENT.search(str(text).casefold()))


def _choose_code(problem: str, found: Sequence[str], example: str) -> ValueError:
    given = Phrase(
        f"event=(time, status, {example!r})", typed_flag("event", "TIME", "STATUS", example)
    )
    return refusal(f"{problem} Say which of {listing(found, 10)} is the event, as in ", given, ".")


def _gaps(status: Column) -> np.ndarray:
    """As a status, 'none' is an answer."""
    is_gap = status.cells.isna().to_numpy()
    if status.typed:
        return is_gap
    return is_gap | (
        (np.array(status.texts, object) == "")[status.codes] & ~status.matches(["none"])
    )


def distinct_statuses(status: Column, labels: Column) -> pd.DataFrame:
    """Each `code` that occurs, with its `label`."""
    both = pd.DataFrame(
        {"code": status.cells.to_numpy(object), "label": labels.cells.to_numpy(object)}
    )
    return both[~_gaps(status)].drop_duplicates()


def statuses_of(
    status: Column, labels: Column, codes: Sequence[Any], name: Any = "", competes: Any = False
) -> np.ndarray:
    """1 for the event, 0 for any other end, and NaN for a gap. `name` is that of the column."""
    is_gap = _gaps(status)
    if codes:
        return np.where(is_gap, np.nan, status.matches(codes) | labels.matches(codes))
    is_event, found = status.matches(_YES), list(map(plain_name, labels.cells[~is_gap].unique()))
    if (odd := ~(is_event | is_gap | competes | status.matches(_NO))).any():
        code = plain_name(labels.cells.iloc[odd.argmax()])
        problem = (
            f"The status {code!r} ({status.place(int(odd.argmax()))}) is not 0 or 1, true or "
            "false, or yes or no."
        )
        raise _choose_code(problem, found, "0" if _says_no_event(name) else code)
    if _says_no_event(name) or any(map(_says_no_event, labels.cells[is_event].unique())):
        problem = (
            f"A 1 or a yes usually means the event, but the name or the labels of {str(name)!r} "
            "suggest the reverse."
        )
        others = labels.cells[~is_event & ~is_gap]
        raise _choose_code(problem, found, plain_name(others.iloc[0]) if len(others) else "0")
    return np.where(is_gap, np.nan, is_event)


def cause_codes(status: Column, labels: Column, request: Request) -> np.ndarray:
    """As `statuses_of`, with 2, 3 and so on for the ends that compete."""
    rows = [status.matches([code]) | labels.matches([code]) for code in request.competing or ()]
    found = statuses_of(status, labels, request.event_codes, request.event[1], np.any(rows, 0))
    for k, (code, is_own) in enumerate(zip(request.competing or (), rows, strict=True), 2):
        if (found[is_own] > 0).any():
            problem = f"The status {code!r} is named twice, in "
            raise refusal(problem, option("event"), " or ", option("competing"), ". Name it once.")
        found[is_own] = k
    return found


def _cause_names(request: Request) -> list[Any]:
    """As the user spelled them, the event's first."""
    codes = request.event_codes
    own = codes[0] if len(codes) == 1 else " or ".join(map(str, codes)) or EVENT
    names = (np.asarray(code).item() for code in (own, *(request.competing or ())))
    return [name if isinstance(name, int | float) else str(name) for name in names]


def other_ends(statuses: pd.DataFrame, request: Request) -> tuple[str, ...]:
    """Of `distinct_statuses`, those that may compete with the event, unless the user has said."""
    if not request.event_codes and not request.competing:
        return ()
    code, label = (Column(statuses[name], str) for name in ("code", "label"))

    def are(wanted: Sequence[Any]) -> np.ndarray:
        return code.matches(wanted) | label.matches(wanted)

    def named(rows: np.ndarray) -> tuple[str, ...]:
        names = (plain_name(each).strip() for each in statuses["label"][rows])
        return tuple({name.casefold(): name for name in names}.values())

    found = listing(named(np.ones(len(statuses), bool)), 10)
    others = named(~are([*(request.event_codes or _YES), *(request.competing or ())]))
    # One status that is left must be the censoring, as among new subjects who are all still well.
    given = [*request.event_codes, *(request.competing or ())] * (len(others) > 1)
    if unused := [each for each in given if not are([each]).any()]:
        raise refusal(
            f"No subject has the status {listing(unused)}: there is only {found}. Correct that in ",
            option("competing" if unused[0] in (request.competing or ()) else "event"),
            ".",
        )
    if request.competing is not None:
        return ()
    # In CDISC's CNSR, 0 is the event and every other number a reason for censoring.
    are_reasons = _says_no_event(request.event[1]) and are(request.event_codes)[are([0])].any()
    names_death = any(_DEATH.search(end.casefold()) for end in others)
    return others if names_death or (len(others) > 1 and not are_reasons) else ()


def require_alike(times: Column, ends: Column, clock: str) -> None:
    if clock == "steps":
        both = spell(option("clock", "steps"), " counts the times of the points, and has no place")
        raise refusal(both, " for the end of follow-up. Leave it out.")
    if times.is_numeric() != ends.is_numeric() and (ends.typed or any(ends.texts)):
        kinds = ["numbers" if column.is_numeric() else "dates or words" for column in (times, ends)]
        raise ValueError(
            f"The times are {kinds[0]}, but the ends of follow-up are {kinds[1]}. Give both on one "
            "clock, in the same form."
        )


def of_rows(
    ends: np.ndarray,
    statuses: np.ndarray,
    owners: np.ndarray,
    names: list[Any],
    subjects: Sequence[Any],
    times: Sequence[np.ndarray],
    source: Source,
    request: Request,
) -> pd.DataFrame:
    """`Paths.events`. An end and a status may stand on any of a subject's rows, if those agree."""
    rows = pd.DataFrame({END: ends, EVENT: statuses})[owners >= 0]
    own = rows.groupby(np.array(names, object)[owners[owners >= 0]], sort=False)
    for name, what in ((END, "end of follow-up"), (EVENT, "status")):
        if who := (counts := own[name].nunique()).index[counts > 1].tolist():
            raise ValueError(
                f"The {what} differs between the rows of {counted(len(who), 'subject')} "
                f"({listing(who)}). Give each subject its final one: on every row, or on just one."
            )
    ends, statuses = own.first().loc[list(subjects)].to_numpy().T
    return _table(ends, statuses, subjects, times, source, _cause_names(request))


def require_plausible_ends(
    events: pd.DataFrame,
    times: Sequence[np.ndarray],
    source: Source,
    measured: Sequence[Any] | None,
) -> None:
    """An end of 9999, or a date in that year, often stands for a subject who is still followed.

    `measured` are the numbers that the user vouches for, and None where there is no such option.
    """
    points, ends = np.concatenate(times), events[END].to_numpy(float)
    latest = float(f"{ends.max():.10g}")
    is_far = len(ends) >= _FEWEST and latest > points.max() + _FAR * np.ptp(points)
    is_code = latest in suspect_codes(*np.unique(np.r_[points, ends], return_counts=True), 99)
    if not (is_far or is_code) or latest in (measured or ()):
        return
    shown = int(latest) if latest % 1 == 0 else latest
    vouch = spell(" If it is true, give ", option("measured", shown), ".")
    raise refusal(
        f"The follow-up of {listing(events.index[ends == ends.max()])} ends at "
        f"{source.when(latest)}, far beyond all points. If that is a code, give the time that each "
        "was last seen; and give ends in the unit of the points.",
        "" if measured is None else vouch,
    )


def of_arrays(event: Any, subjects: Sequence[Any], times: Sequence[np.ndarray]) -> pd.DataFrame:
    """`Paths.events`, from each subject's end and status."""
    is_pair = isinstance(event, list | tuple) and len(event) == 2
    if not is_pair or any(np.shape(each) != (len(subjects),) for each in event):
        raise ValueError(
            f"`event` must be two arrays, with one entry for each of the {len(subjects)} subjects: "
            "when its follow-up ended, and whether by the event."
        )
    status = Column(pd.Series(np.asarray(event[1])), lambda i: f"subject {subjects[i]!r}")
    ends, statuses = arguments.floats("event", event[0]), statuses_of(status, status, ())
    return _table(ends, statuses, subjects, times, Source(), [EVENT])


def events_frame(
    ends: np.ndarray, causes: np.ndarray, names: Sequence[Any], who: Any
) -> pd.DataFrame:
    """`causes` count from 1 among the `names`, and are 0 for mere censoring."""
    found = pd.DataFrame({END: ends, EVENT: causes == 1}, pd.Index(who, name="subject"))
    if len(names) > 1:
        found[CAUSE] = pd.Categorical.from_codes(causes.astype(int) - 1, pd.Index(names, object))
    return found


def _table(
    ends: np.ndarray,
    statuses: np.ndarray,
    subjects: Sequence[Any],
    times: Sequence[np.ndarray],
    source: Source,
    names: Sequence[Any],
) -> pd.DataFrame:
    lasts, when = np.array([t[-1] for t in times]), source.when
    for cells, what, remedy in (
        (ends, "end of follow-up", "For one who is still followed, give the time last seen."),
        (statuses, "status", "For one who has not had the event, give 0 or any code but its own."),
    ):
        if who := picked(subjects, ~np.isfinite(cells)):
            problem = f"The {what} is missing for {counted(len(who), 'subject')} ({listing(who)})."
            raise ValueError(f"{problem} {remedy}")
    # A file may hold one of the two in single precision.
    are_equal = (ends == lasts.astype(np.float32)) | (lasts == ends.astype(np.float32))
    if (is_early := (ends < lasts - 1e-9 * np.abs(lasts)) & ~are_equal).any():
        i, others = int(is_early.argmax()), picked(subjects, is_early)[1:]
        more = f" So did that of {listing(others)}." if others else ""
        raise ValueError(
            f"The follow-up of subject {subjects[i]!r} ended at {when(ends[i])}, before its last "
            f"point at {when(lasts[i])}.{more} Give ends on the clock of the points and in their "
            "unit, or remove the points that came later."
        )
    return events_frame(np.maximum(ends, lasts), statuses, names, subjects)
