"""Tables of any layout as one long list of cells."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...base import arguments
from ...base.notes import Note, Phrase, option, refusal
from ...base.wording import counted, listing
from . import dosing, selecting, shapes
from .censoring import marked_cells, own_marks, usual_marks
from .columns import Request, Roles, find_layout, is_track, plain, record_items, split_off
from .events import CARRIED
from .points import Points
from .subject_ids import require_whole_ids
from .table import Copied, NoSeries, Table
from .times import are_spaced_unlike, times_in_labels
from .unread_columns import names_measures


class _Part(NamedTuple):
    """One table, understood."""

    name: Any  # Of its subject, if it has only one.
    table: Table
    layout: Roles
    covariates: pd.DataFrame
    more: pd.DataFrame  # The other coordinates.
    marks: pd.DataFrame  # The column that says which values are censored, if there is one.
    across: bool  # Whether its times were headers.

    @property
    def describes(self) -> bool:
        """Whether it has one row for each subject, and so no series."""
        subject, frame = self.layout.subject, self.table.frame
        return subject is not None and frame.iloc[:, subject].is_unique

    def in_words(self) -> str:
        (subject, time, values, _), names = self.layout, self.table.frame.columns
        if self.across:
            return f"{self.table.name} has a row for each subject, and a column for each time."
        who = f"its {len(values):,} other columns" if len(values) > 1 else "the file's name"
        who = who if subject is None else f"column {names[subject]!r}"
        taken = listing([names[values[0]], *self.more.columns])
        what = f", and the values from {taken}" if len(values) == 1 else ""
        return f"{self.table.name} gives the subjects by {who}, the time by {names[time]!r}{what}."


def _without_copies(cells: pd.DataFrame) -> pd.DataFrame:
    return cells.mask(cells.map(lambda cell: isinstance(cell, Copied)).astype(bool), "")


def _labelled_times(table: Table, codes: pd.Series, clock: str) -> tuple[pd.Series, list[Note]]:
    """Codes such as 1, 2, 3 may stand for 'Week 0', 'Week 4' and 'Week 52'."""
    labels = table.labels.get(str(codes.name), {})
    if not (labels and codes.isin(list(labels)).any()):
        return codes, []
    words, shown = selecting.with_labels(table, codes.name, codes), listing(list(labels.values()))
    where = f"of {codes.name!r} in {table.name}"
    if words is not codes and (times := times_in_labels(words)) is not None:
        return times, [Note("labelled times", f"Took the times from the labels {where}: {shown}.")]
    if clock != "steps" and are_spaced_unlike(labels):
        raise refusal(
            f"The codes {where} are not spaced as their labels are, and not all of those are times "
            f"in one unit: {shown}. Put the times in their place; or for even steps, give ",
            option("clock", "steps"),
            ".",
        )
    problem = f"Took the times from the codes {where}, as not all labels are times in one unit."
    remedy = f"If the codes are not spaced as the times of {shown} are, put those in their place."
    return codes, [Note("coded times", problem, remedy)]


def _understood(name: Any, table: Table, request: Request) -> _Part:
    table, asked = shapes.with_times_down(table, request)
    across = asked is not request
    table, asked = shapes.with_one_time(table, asked)
    frame, described = split_off(table.frame, asked, "covariates", table.name)
    frame, varying = split_off(frame, asked, "varying", table.name)
    described = pd.concat([described, varying], axis=1)
    for column in described:
        described[column] = selecting.with_labels(table, column, described[column])
    if asked.event:  # Its columns may be covariates too.
        others, ends = split_off(table.frame, asked, "event", table.name)
        (end, notes), status = (
            _labelled_times(table, ends.iloc[:, 0], request.clock),
            ends.iloc[:, 1],
        )
        table = table.noting(*notes)
        carried = end, status, selecting.with_labels(table, status.name, status)
        described = described.assign(**dict(zip(CARRIED, carried, strict=True)))
        frame = frame.loc[:, frame.columns.isin(others.columns)]
    frame, more = split_off(frame, asked, "value", table.name)
    if asked.censored is None:
        asked = asked._replace(censored=own_marks(frame))
    frame, marks = split_off(frame, asked, "censored", table.name)
    table, layout = table._replace(frame=frame), find_layout(frame, asked, table.name)
    if asked.censored is None and (usual := usual_marks(frame, layout, table.name)) is not None:
        marks = frame[[usual]]
        if np.nan_to_num(dosing.numbers_of(frame[usual])).any():
            problem = f"Took the values that {usual!r} marks in {table.name} as censored."
            table = table.noting(Note("flagged rows", problem))
    if table.labels:
        times, notes = _labelled_times(table, frame.iloc[:, layout.time], request.clock)
        table = table._replace(frame=frame.assign(**{str(frame.columns[layout.time]): times}))
        table = table.noting(*notes)
    if table.has_merged:  # A name holds for all the rows that it spans. A value was measured once.
        frame = table.frame.copy()
        frame.iloc[:, layout.values] = _without_copies(frame.iloc[:, layout.values])
        table, more = table._replace(frame=frame), _without_copies(more)
    if described.shape[1] and len(layout.values) > 1:
        raise ValueError(
            f"In {table.name} each column is a subject, so no column can describe them. "
            "Use a row for each point, or give fit.relate a frame indexed by subject."
        )
    if marks.shape[1] and (across or len(layout.values) > 1):
        raise refusal(
            f"{table.name} has several values in a row, so no column can say which is censored.",
            " Write such cells as '<0.05', or give ",
            option("limits"),
            ".",
        )
    return _Part(name, table, layout, described, more, marks, across)


def _parts(
    sources: Sequence[tuple[Any, Callable[[], Table]]], request: Request, notes: list[Note]
) -> list[_Part]:
    """Among several files, those that hold no series are passed over."""
    parts, faults, unmatched, excluded = list[_Part](), dict[Any, NoSeries](), [], list[Any]()
    for name, read in sources:
        try:
            if not len((table := read()).frame):
                raise NoSeries(f"{table.name} has a header but no rows. Export the data again.")
            table = dosing.without_comments(table._replace(frame=shapes.with_index(table.frame)))
            table, used = selecting.without_columns(table, request.exclude)
            whole, excluded = shapes.with_one_level(table, request), excluded + used
            if len((table := selecting.matching_rows(whole, request)).frame):
                parts.append(_understood(name, table, request))
            else:
                unmatched.append(whole)
                notes += table.notes
        except NoSeries as error:
            faults[name] = error
    if unmatched and not parts:
        raise selecting.no_match(unmatched, request)
    if not parts:
        raise ValueError(*next(iter(faults.values())).args)
    if unknown := [name for name in request.exclude if name not in excluded]:
        problem = f"There is no column {listing(unknown)} to leave out. Give "
        raise refusal(
            problem, option("exclude"), f" any of {listing(parts[0].table.frame.columns, 30)}."
        )
    skipped = list(faults)
    if 2 * sum(part.layout.subject is None for part in parts) > len(parts):
        skipped += [part.name for part in parts if part.describes]
        parts = [part for part in parts if not part.describes]
    if skipped:
        problem = (
            f"Left out {counted(len(skipped), 'file')} with no time series: {listing(skipped, 10)}."
        )
        notes.append(
            Note("skipped files", problem, "If one should have some, read it alone to see why.")
        )
    return parts


def _subjects(part: _Part, request: Request, alone: bool, taken: set[Any]) -> np.ndarray:
    (subject, _, values, _), table = part.layout, part.table
    if subject is not None:
        require_whole_ids(table.frame.iloc[:, subject], table.name)
        return table.frame.iloc[:, subject].to_numpy(object)
    own = len(values) == 1 and (not alone or table.name != "the frame")
    who = [part.name] if own and request.layout != "wide" else list(table.frame.columns[values])
    arguments.labels(f"the header of {table.name}", who, len(who))
    if own and not alone and who[0] in taken:
        raise ValueError(f"Two files name subject {who[0]!r}. Rename one, or give a dict.")
    taken.update(who)
    return np.repeat(np.array(who, object), len(table.frame))


def _cells(part: _Part, subjects: np.ndarray, k: int, request: Request) -> pd.DataFrame:
    (_, time, values, _), frame = part.layout, part.table.frame
    rows, block = np.tile(np.arange(len(frame)), len(values)), frame.iloc[:, values]
    value = (
        block.iloc[:, 0].reset_index(drop=True) if len(values) == 1 else block.to_numpy().ravel("F")
    )
    more = {
        f"value {c}": part.more.iloc[:, c].reset_index(drop=True) for c in range(part.more.shape[1])
    }
    if part.marks.shape[1]:
        more |= marked_cells(part.marks.columns[0], part.marks.iloc[:, 0], frame)
    return pd.DataFrame(
        {
            "subject": pd.Series(subjects, dtype=object),
            "time": frame.iloc[rows, time].reset_index(drop=True),
            "value": value,
            **more,
            "row": part.table.rows[rows],
            "table": k,
            **dosing.records(frame, part.layout, subjects, request),
        }
    )


def _unread(part: _Part, request: Request) -> pd.DataFrame:
    """With a row for each cell."""
    frame, (subject, time, values, counters) = part.table.frame, part.layout
    items, used = record_items(frame.columns), {subject, time, *values, *counters}
    items |= {plain(request.doses)} if request.doses else set()
    kept = [
        j
        for j, name in enumerate(frame.columns)
        if j not in used and (plain(name) not in items or names_measures(name))
    ]
    found = frame.iloc[:, kept].reset_index(drop=True)
    return found.loc[:, ~found.columns.duplicated()].reindex(range(len(frame) * len(values)))


def _notes(part: _Part, request: Request, first: bool) -> list[Note]:
    table, layout = part.table, part.layout
    notes = [*table.notes, *selecting.unlike_columns(table, layout, request)]
    if first and len(layout.values) == 1 and request.value is None and not part.across:
        notes += selecting.passed_over(table, layout, request)
    if counters := [name for name in table.frame.columns[layout.counters] if name != ""]:
        problem = f"Left out {listing(counters)} of {table.name}, which only numbers the rows."
        notes.append(Note("row numbers", problem))
    return notes


def condensed(notes: list[Note], source: str) -> list[Note]:
    """A thousand files or partitions may say the same."""
    kept = []
    for kind in dict.fromkeys(note.kind for note in notes):
        first, *rest = (note for note in notes if note.kind == kind)
        again = f" Likewise for {counted(len(rest), f'other {source}')}."
        kept += (
            [Note(kind, first.problem + again, first.remedy)] if len(rest) > 2 else [first, *rest]
        )
    return kept


def long_request(table: Table, request: Request) -> tuple[Request, list[Note]]:
    """The columns of a long table, so that other parts of it are read alike; and doubts of them."""
    request = request._replace(layout="long")
    part = _understood(table.name, table, request)
    (subject, time, (value, *_), _), names = part.layout, part.table.frame.columns
    notes = _notes(part, request, True)
    others = len({*request.varying, *request.event})
    is_joined = len(names) + others < table.frame.shape[1]  # From a date and a time of day, say.
    request = request._replace(subject=names[subject], value=names[value])
    return request._replace(time=None if is_joined else names[time]), notes


def gather(
    sources: Sequence[tuple[Any, Callable[[], Table]]], request: Request, notes: list[Note]
) -> Points:
    """Each source is a name, and a function that reads its table."""
    parts, taken = _parts(sources, request, notes), set[Any]()
    cells = [
        _cells(part, _subjects(part, request, len(sources) == 1, taken), k, request)
        for k, part in enumerate(parts)
    ]
    found = [note for k, part in enumerate(parts) for note in _notes(part, request, k == 0)]
    notes += condensed(found, "file")
    (subject, time, values, _), names = parts[-1].layout, parts[-1].table.frame.columns
    wide = any(len(part.layout.values) > 1 for part in parts)
    advice: Phrase | None = selecting.several_tests(parts[0].table, parts[0].layout)
    return Points(
        pd.concat(cells, ignore_index=True),
        [part.table.name for part in parts],
        [part.name for part in parts],
        wide,
        (str(names[time]), "value" if subject is None and wide else str(names[values[0]])),
        pd.concat([part.covariates.reset_index(drop=True) for part in parts], ignore_index=True),
        tracks=subject is not None and is_track(names[subject]),
        frames=plain(names[time]).startswith(("frame", "slice")),
        semicolons=any(part.table.separator == ";" for part in parts),
        advice=advice,
        words=tuple(part.in_words() for part in parts[:3]),
        unread=pd.concat([_unread(part, request) for part in parts], ignore_index=True),
    )
