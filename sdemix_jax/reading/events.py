"""`event=`: when each subject's follow-up ended, and whether by the event."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..base import arguments
from ..base.clock import Source
from ..base.notes import Note, Phrase, option, refusal, spell, typed_flag
from ..base.wording import counted, listing, picked
from .cells import Column
from .names import plain_name

END, EVENT = "end", "event"  # The columns of `Paths.events`.
# Among the covariates of `Points`, under names that no file has: the end, and the status as a
# code and as its label.
CARRIED = ("\0end", "\0status", "\0label")
_YES, _NO = ("1", "true", "t", "yes", "y"), ("0", "false", "f", "no", "n")
_FAR, _FEWEST = 20, 10  # In spans of all times; and the subjects from whom that span tells.
NO_EVENTS = "no events"  # The kind of the note on a code that nobody has.
GIVE_EVENT = Phrase("event=(time, status)", "--event TIME STATUS")


def checked_event(event: Any) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
    """The two columns, and any codes that mean the event."""
    if event is None:
        return (), ()
    if not isinstance(event, list | tuple) or len(event) < 2 or event[0] == event[1]:
        problem = " must name two columns: when follow-up ended, and whether by the event. Give "
        raise refusal(option("event"), problem, GIVE_EVENT, f", and not {event!r}.")
    return tuple(event[:2]), tuple(code for each in event[2:] for code in arguments.distinct(each))


def unused_codes(status: Column, labels: Column, codes: Sequence[Any]) -> list[Any]:
    return [code for code in codes if not (status.matches([code]) | labels.matches([code])).any()]


def statuses_of(
    status: Column, labels: Column, codes: Sequence[Any], notes: list[Note]
) -> np.ndarray:
    """1 for the event, 0 for any other end, and NaN for a gap."""
    is_gap = status.cells.isna().to_numpy()
    if not status.typed:
        is_gap = is_gap | (np.array(status.texts, object) == "")[status.codes]
    found = listing([plain_name(code) for code in labels.cells[~is_gap].unique()], 10)
    if codes:
        is_event = status.matches(codes) | labels.matches(codes)
        if unused := unused_codes(status, labels, codes):
            problem = f"No subject has the status {listing(unused)}: there is only {found}."
            notes.append(Note(NO_EVENTS, problem, "If you meant one of those, name it."))
    else:
        is_event = status.matches(_YES)
        if (odd := ~(is_event | is_gap | status.matches(_NO))).any():
            code = plain_name(labels.cells.iloc[odd.argmax()])
            raise refusal(
                f"The status {code!r} ({status.place(int(odd.argmax()))}) is not 0 or 1, true or "
                f"false, or yes or no. Say which of {found} is the event, as in ",
                Phrase(
                    f"event=(time, status, {code!r})", typed_flag("event", "TIME", "STATUS", code)
                ),
                ".",
            )
    return np.where(is_gap, np.nan, is_event)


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
    return _table(ends, statuses, subjects, times, source)


def far_end_notes(events: pd.DataFrame | None, times: Sequence[np.ndarray]) -> list[Note]:
    """A date in 9999 often stands for a subject who is still followed."""
    if events is None or len(events) < _FEWEST:
        return []
    points = np.concatenate(times)
    if not (who := events.index[events[END] > points.max() + _FAR * np.ptp(points)].tolist()):
        return []
    problem = f"The follow-up of {listing(who)} ends far beyond all points, and may be a mere code."
    return [Note("missing codes", problem, "Give the time that each was last seen.", subjects=who)]


def of_arrays(event: Any, subjects: Sequence[Any], times: Sequence[np.ndarray]) -> pd.DataFrame:
    """`Paths.events`, from each subject's end and status."""
    is_pair = isinstance(event, list | tuple) and len(event) == 2
    if not is_pair or any(np.shape(each) != (len(subjects),) for each in event):
        raise ValueError(
            f"`event` must be two arrays, with one entry for each of the {len(subjects)} subjects: "
            "when its follow-up ended, and whether by the event."
        )
    status = Column(pd.Series(np.asarray(event[1])), lambda i: f"subject {subjects[i]!r}")
    ends, statuses = arguments.floats("event", event[0]), statuses_of(status, status, (), [])
    return _table(ends, statuses, subjects, times, Source())


def _table(
    ends: np.ndarray,
    statuses: np.ndarray,
    subjects: Sequence[Any],
    times: Sequence[np.ndarray],
    source: Source,
) -> pd.DataFrame:
    lasts, when = np.array([t[-1] for t in times]), source.when
    for cells, what, remedy in (
        (ends, "end of follow-up", "For one who is still followed, give the time last seen."),
        (statuses, "status", "For one who has not had the event, give 0 or any code but its own."),
    ):
        if who := picked(subjects, ~np.isfinite(cells)):
            problem = f"The {what} is missing for {counted(len(who), 'subject')} ({listing(who)})."
            raise ValueError(f"{problem} {remedy}")
    if (is_early := ends < lasts - 1e-9 * np.abs(lasts)).any():
        i, others = int(is_early.argmax()), picked(subjects, is_early)[1:]
        more = f" So did that of {listing(others)}." if others else ""
        raise ValueError(
            f"The follow-up of subject {subjects[i]!r} ended at {when(ends[i])}, before its last "
            f"point at {when(lasts[i])}.{more} Give ends on the clock of the points and in their "
            "unit, or remove the points that came later."
        )
    columns = {END: np.maximum(ends, lasts), EVENT: statuses > 0}
    return pd.DataFrame(columns, pd.Index(subjects, name="subject"))
