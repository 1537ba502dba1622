"""Observed paths: one time series for each subject."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..base import arguments
from ..base.clock import Source
from ..base.limits import NO_LIMITS, Limits, as_given_limits, checked_limits, limits_of_marker
from ..base.notes import option, refusal, warn
from ..base.runs import begins_of
from ..base.wording import counted, listing
from .arrays import check_points, coordinate_names, rows_of, time_rows
from .reading.columns import Request
from .reading.events import CAUSE, END, EVENT, of_arrays, with_event
from .reading.points import pieces
from .reading.read import TextOptions, read_series, rescaled
from .reading.sizes import EXPOSURE, SIZES, TRIALS, WEIGHTS, carried
from .regimens import Regimens, dose_frame
from .weights import (
    checked_weights,
    dominance_notes,
    one_for_each_subject,
    scaled_to_effective_size,
)


@dataclass(frozen=True, eq=False, repr=False)
class Paths:
    """One time series for each subject, with its own start, times and length.

    Make them with `read_paths`, `Paths.from_frame`, `Paths.from_arrays` or `simulate`.

    Attributes:
        times, values: one array for each subject. If the state is a vector, `values` has a
            column for each of `coordinates`, with NaN where one is missing.
        subjects: their names.
        warnings: what was skipped or assumed while reading.
        effects, components: the truth behind simulated paths, (n, d) and (n,); the
            components are positions in the mixture. None for real data.
        covariates: a row for each subject, if `read_paths` was asked for any.
        varying: likewise, those that change over time: a row for each point, end to end.
        events: a row for each subject, with the `end` of its follow-up and whether that was the
            `event`; with competing ends, also its `cause`. None unless they were given.
        exposure, trials: like `times`, each point's time at risk and number of attempts. None
            unless they were given.
        weights: each subject's sampling weight, as it was given; or None.
        censored: like `values`, with −1 where the true value is at most the one given, and 1
            where it is at least that. None if there are no such points.
        regimens: each subject's doses, which `doses` shows. None if there are none.
        rows: for paths that were read, each point's row in its file, and which file that is.
    """

    times: tuple[np.ndarray, ...]
    values: tuple[np.ndarray, ...]
    subjects: tuple[Any, ...]
    _: KW_ONLY
    warnings: tuple[str, ...] = ()
    effects: np.ndarray | None = None
    components: np.ndarray | None = None
    core: Source = Source()
    covariates: pd.DataFrame | None = None
    censored: tuple[np.ndarray, ...] | None = None
    rows: tuple[np.ndarray, ...] | None = None
    varying: pd.DataFrame | None = None
    events: pd.DataFrame | None = None
    regimens: Regimens | None = None
    exposure: tuple[np.ndarray, ...] | None = None
    trials: tuple[np.ndarray, ...] | None = None
    weights: np.ndarray | None = None

    def __post_init__(self) -> None:
        """Covariates and events go by position, so a frame of these subjects gets their order."""
        for name, frame in (("covariates", self.covariates), ("events", self.events)):
            index = None if frame is None else frame.index.tolist()
            if index and index != list(self.subjects) and set(index) >= set(self.subjects):
                vars(self)[name] = pd.DataFrame(frame).loc[list(self.subjects)]

    @classmethod
    def from_arrays(
        cls,
        times: Any,
        values: Any,
        *,
        subjects: Sequence[Any] | None = None,
        coordinates: Sequence[str] | None = None,
        event: tuple[Any, Any] | None = None,
        weights: Any = None,
    ) -> "Paths":
        """From `values` (n, T) and shared `times` (T,), or from two lists of arrays.

        A vector state adds a last axis, whose `coordinates` are x, y and z unless given.
        Subjects are named 0 to n − 1 unless `subjects` is given. Float64 input of more
        than 10⁷ points is not copied, so leave it unchanged afterwards. `event` is two arrays:
        when each subject's follow-up ended, and whether by the event. `weights` has one sampling
        weight for each subject.
        """
        rows = rows_of("values", values)
        if rows[0].shape[1:] == (1,):
            rows = tuple(row[:, 0] for row in rows)
        size = rows[0].shape[1] if rows[0].ndim == 2 else 0
        names = tuple(range(len(rows)))
        if subjects is not None:
            names = arguments.labels("subjects", subjects, len(rows))
        paths = cls(
            time_rows(times, len(rows)),
            rows,
            names,
            core=Source(coordinates=coordinate_names(coordinates, size)),
        )
        check_points(names, paths.times, rows)
        if weights is not None:
            paths = _with_weights(paths, checked_weights(weights, names))
        if event is None:
            return paths
        return replace(paths, events=of_arrays(event, names, paths.times))

    @classmethod
    def from_frame(
        cls,
        frame: Any,
        subject: Any = None,
        time: Any = None,
        value: Any = None,
        **options: Any,
    ) -> "Paths":
        """From a pandas or Polars frame, long or wide. `read_paths` lists the options."""
        return read_paths(frame, subject=subject, time=time, value=value, **options)

    def to_frame(self) -> pd.DataFrame:
        """A long frame with the columns `subject`, `time`, and `value` or the coordinates.

        Censored values add a column of "<", "=" and ">", and each `varying` covariate its own.
        Events add `end`, `event` and any `cause`. `exposure`, `trials` and `weights` have those
        names.
        """
        values, marks = end_to_end(self), {}
        if self.censored is not None:
            names = [f"{name} censored" for name in self.coordinates] or ["censored"]
            signs = np.take(["=", ">", "<"], censored_sides(self).T)
            marks = dict(zip(names, signs, strict=True))
        if self.events is not None:
            marks |= {
                name: own.to_numpy().repeat(self.lengths) for name, own in self.events.items()
            }
        if CAUSE in marks:
            causes, names = causes_of(self)
            marks[CAUSE] = np.array(["none", *names], object)[causes].repeat(self.lengths)
        marks |= {word: np.concatenate(each) for word in SIZES if (each := getattr(self, word))}
        if self.weights is not None:
            marks[WEIGHTS] = self.weights.repeat(self.lengths)
        return pd.DataFrame(
            {
                "subject": pd.Index(self.subjects).repeat(self.lengths),
                "time": np.concatenate(self.times),
                **dict(zip(self.coordinates or ["value"], values.T, strict=True)),
                **marks,
                **({} if self.varying is None else dict(self.varying.items())),
            }
        )

    def __len__(self) -> int:
        return len(self.values)

    def __repr__(self) -> str:
        shortest, longest = self.lengths.min(), self.lengths.max()
        points = f"{shortest:,}" + (f" to {longest:,}" if longest > shortest else "")
        state = f", of {listing(self.coordinates)}" if self.coordinates else ""
        return f"Paths({counted(len(self), 'subject')}, {points} points each{state})"

    @property
    def coordinates(self) -> tuple[str, ...]:
        """The names of a vector state's coordinates; empty if the state is one number."""
        return self.core.coordinates

    @property
    def doses(self) -> pd.DataFrame | None:
        """A row for each dose: `subject`, `time`, `amount`, `duration` and `compartment`.

        If any dose needs them, also the `steady_interval` at which it has always been given, and
        whether it came `after_value` at its very time. None if there are no doses.
        """
        return None if self.regimens is None else dose_frame(self.regimens, self.subjects)

    @cached_property
    def lengths(self) -> np.ndarray:
        """How many points each subject has."""
        return np.fromiter(map(len, self.values), int, len(self))


def read_paths(
    file: Any,
    subject: Any = None,
    time: Any = None,
    value: Any = None,
    *,
    clock: str = "days",
    layout: str | None = None,
    duplicates: str = "error",
    dayfirst: bool | None = None,
    date_format: str | None = None,
    decimal: str | None = None,
    separator: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    covariates: Sequence[Any] | str | None = None,
    frame_length: float | None = None,
    pixel_size: float | None = None,
    where: Mapping[Any, Any] | None = None,
    exclude: Sequence[Any] | str | None = None,
    missing: Sequence[Any] | str | float | None = None,
    join: bool | None = None,
    limits: Any = None,
    censored: Any = None,
    varying: Sequence[Any] | str | None = None,
    event: Sequence[Any] | None = None,
    competing: Sequence[Any] | str | None = None,
    measured: Sequence[float] | float | None = None,
    categories: Sequence[Any] | str | None = None,
    doses: Any = None,
    exposure: Any = None,
    trials: Any = None,
    weights: Any = None,
) -> Paths:
    """Read paths from text, Excel, Parquet, SPSS, Stata or SAS files, or from a data frame.

    Options left as None are found from the data; where the data could mean two things, the
    error says which option settles it. Missing values are skipped, counted and warned of.

    Args:
        file: a file (text may be compressed), an open file or a frame. For one file per
            subject: a folder, a pattern such as "data/*.csv", a list, or a dict by subject.
        subject, time, value: the names of those columns. A list of values makes a vector state.
        clock: "days" turns dates into days since the earliest one, and leaves numbers as
            they are. "steps" counts the distinct dates or times instead (trading days).
        layout: "long" (one row per observation) or "wide" (one column per subject).
        duplicates: for two values at one time: "error", "mean", "first" or "last".
        dayfirst: whether 01/02/2024 is in February.
        date_format: a `strptime` format, for dates in unusual spellings.
        decimal, separator, encoding: of a text file.
        sheet: of a workbook that has several.
        covariates: columns that describe each subject, for `adjust` and `fit.relate`.
        frame_length, pixel_size: factors on the times and on the values, as for tracks.
        where: keeps the rows whose columns hold these values, or one of a list: {"test": "ALT"}.
        exclude: columns to leave out.
        missing: further codes for a missing value, such as -999, "BLQ" or "<*".
        join: whether a name that recurs in several files is one subject. By default it is,
            unless the files hold tracks, or number their subjects afresh over the same times.
            It also says whether names that differ only in case or spacing are one subject.
        limits: (low, high) of measurement, either of which may be None. A value at or beyond one
            is known only to be so. Cells such as "<0.05" are censored at their own number. For
            several values, it may map their columns to such pairs.
        censored: a column that marks censored points: 1, true or "<" for at most the value, and
            -1 or ">" for at least. One named CENS or BLQ is used unasked.
        varying: covariates with a value at each point, for `adjust`. An empty cell takes the
            value before it, with a note.
        event: (time, status): the columns that say when each subject's follow-up ended, on the
            clock of its points, and whether by the event. If the status is not 0 or 1, true or
            false, or yes or no, add the codes that mean the event: ("end", "cause", "death").
        competing: the statuses that rule the event out, as a death from another cause does. Each
            gets a hazard of its own. An empty list says that all other ends are mere censoring.
        measured: numbers such as 9 or 999 that are true, though they look like codes for a gap.
        categories: covariates whose numbers only name categories, such as sites.
        doses: the column of amounts, on the rows where they were given; one amount on all of a
            subject's rows is a single dose at time 0. Those of a NONMEM or Monolix table are kept
            unasked, unless this is False.
        exposure: the column of each count's time at risk.
        trials: the column of the attempts among which the values count successes, or their one
            number.
        weights: the column of each subject's sampling weight. Shares and all else that a fit says
            of the population then hold for the one that the weights stand for.
    """
    if not isinstance(where, Mapping | None):
        raise TypeError(
            f"`where` must map columns to values, as in {{'test': 'ALT'}}, but is {where!r}."
        )
    if not isinstance(join, bool | np.bool_ | None):
        raise TypeError(f"`join` must be True, False or None, but is {join!r}.")
    values = tuple(value) if isinstance(value, list) else (value,)
    if not values or len(set(values)) < len(values):
        raise refusal(option("value"), " must name one column, or several different ones.")
    limits = checked_limits(limits, [str(name or "value") for name in values])
    sizes = {EXPOSURE: exposure, TRIALS: trials, WEIGHTS: weights}
    sizes = {word: name for word, name in sizes.items() if name is not None}
    vouched = tuple(arguments.number("measured", each) for each in arguments.distinct(measured))
    text = TextOptions(
        dayfirst,
        date_format,
        decimal,
        separator,
        encoding,
        sheet,
        arguments.distinct(missing),
        vouched,
    )
    coded, changing = arguments.distinct(categories), arguments.distinct(varying)
    fixed = *arguments.distinct(covariates), *(name for name in coded if name not in changing)
    if isinstance(trials, int):  # The same at every point.
        same_trials = float(arguments.whole(TRIALS, sizes.pop(TRIALS)))
    only_sizes = arguments.distinct([name for name in sizes.values() if name not in changing])
    request = Request(
        subject,
        time,
        values[0],
        layout,
        arguments.distinct(fixed),
        values[1:],
        where or {},
        arguments.distinct(exclude),
        censored,
        limits,
        (*changing, *only_sizes),
        sizes=sizes,
        only_sizes=only_sizes,
        categories=coded,
        clock=clock,
        doses=doses,
    )
    request = with_event(request, event, competing)
    found = read_series(file, request, text, duplicates, None if join is None else bool(join))
    found = rescaled(found, frame_length, pixel_size)
    warn(*found.notes)
    paths = Paths(
        found.times,
        found.values,
        found.subjects,
        warnings=found.notes,
        core=found.source,
        covariates=found.covariates,
        censored=found.censored,
        rows=found.rows,
        varying=found.varying,
        events=found.events,
        regimens=found.regimens,
    )
    if isinstance(trials, int):
        paths = replace(paths, trials=tuple(np.full(len(t), same_trials) for t in paths.times))
    return with_limits(_with_sizes(paths, sizes), paths.core.limits)


def _with_sizes(paths: Paths, columns: Mapping[str, Any]) -> Paths:
    """Out of the covariates, among which they were read."""
    if not columns or paths.varying is None:
        return paths
    others = paths.varying.copy()
    sizes = {word: others.pop(carried(word)).to_numpy(float) for word in columns}
    if WEIGHTS in sizes:
        whose = paths.lengths, paths.subjects, columns[WEIGHTS]
        paths = _with_weights(paths, one_for_each_subject(sizes.pop(WEIGHTS), *whose))
    own: dict[str, Any] = {word: pieces(each, beginnings(paths)) for word, each in sizes.items()}
    return replace(paths, varying=others if others.shape[1] else None, **own)


def _with_weights(paths: Paths, weights: np.ndarray) -> Paths:
    warn(*(notes := dominance_notes(weights, paths.subjects)))
    return replace(paths, weights=weights, warnings=(*paths.warnings, *notes))


def is_weighted(paths: Paths | None) -> bool:
    return unequal_weights(paths) is not None


def unequal_weights(paths: Paths | None) -> np.ndarray | None:
    """How many times each subject counts in a likelihood. None if each counts once.

    They are the weights, scaled so that they add up to their effective size.
    """
    if paths is None or paths.weights is None or not np.ptp(paths.weights):
        return None
    return scaled_to_effective_size(paths.weights)


def weights_of(paths: Paths) -> np.ndarray:
    """`unequal_weights`, or else ones."""
    return np.ones(len(paths)) if (counts := unequal_weights(paths)) is None else counts


def end_to_end(paths: Paths) -> np.ndarray:
    """All values, with a column for each coordinate."""
    return np.concatenate(paths.values).reshape(paths.lengths.sum(), -1)


def by_subject(paths: Paths, columns: np.ndarray) -> tuple[np.ndarray, ...]:
    """The reverse of `end_to_end`."""
    return pieces(columns if paths.coordinates else columns[:, 0], beginnings(paths))


def censored_sides(paths: Paths) -> np.ndarray:
    """`Paths.censored`, end to end."""
    if paths.censored is None:
        return np.zeros((paths.lengths.sum(), len(paths.coordinates) or 1), np.int8)
    return np.concatenate(paths.censored).reshape(paths.lengths.sum(), -1)


def begins_censored(paths: Paths) -> bool:
    """Whether any first value is censored, so that equal ones need not show equal states."""
    return paths.censored is not None and any(sides[0].any() for sides in paths.censored)


def with_limits(paths: Paths, limits: Limits | None) -> Paths:
    """With every value at or beyond a limit moved to it, and marked as censored."""
    if limits is None:
        return paths
    (low, high), values = limits, end_to_end(paths)
    sides = np.select([values <= low, values >= high], [-1, 1], censored_sides(paths))
    return replace(
        paths,
        values=by_subject(paths, np.clip(values, low, high)),
        censored=by_subject(paths, sides.astype(np.int8)) if sides.any() else None,
        core=paths.core._replace(limits=limits),
    )


def limits_as_read(paths: Paths, given: Any) -> Any:
    """The `given` ones as the paths hold them, in any new unit; still by marker if they were."""
    limits, markers = paths.core.limits or NO_LIMITS, paths.core.markers
    if not isinstance(given, Mapping):
        return as_given_limits(limits, markers)
    return {name: limits_of_marker(limits, markers.index(str(name))) for name in given}


def value_counts(
    paths: Paths, limits: Limits | None = None, marker: int | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The distinct values, of one marker or of all, and how often each occurs."""
    values = np.clip(end_to_end(paths), *(limits or NO_LIMITS))
    values = values if marker is None else values[:, marker]
    return np.unique(values[~np.isnan(values)], return_counts=True)


def locate(paths: Paths, point: int) -> tuple[int, int]:
    """Of a point among all: its subject, and its position in that path."""
    i = int(np.searchsorted(beginnings(paths), point, "right")) - 1
    return i, point - int(beginnings(paths)[i])


def place_of(paths: Paths, point: int) -> str:
    """Where the user will find it: "subject 'a' at time 3 (row 12 of visits.csv)"."""
    i, j = locate(paths, point)
    place = f"subject {str(paths.subjects[i])!r} at {paths.core.when(paths.times[i][j])}"
    if paths.rows is None:
        return place
    row, file = paths.rows[i][j]
    return f"{place} (row {row} of {paths.core.files[file]})"


def beginnings(paths: Paths) -> np.ndarray:
    """Where each path begins among those."""
    return begins_of(paths.lengths)


def steps_of(paths: Paths, values: np.ndarray) -> np.ndarray:
    """The changes within each path, of anything that is given for all points end to end."""
    return np.delete(np.diff(values, axis=0), beginnings(paths)[1:] - 1, 0)


def owners_of(paths: Paths) -> np.ndarray:
    """Each point's subject."""
    return np.arange(len(paths)).repeat(paths.lengths)


def first_times_of(paths: Paths) -> np.ndarray:
    return np.array([t[0] for t in paths.times])


def last_times_of(paths: Paths) -> np.ndarray:
    return np.array([t[-1] for t in paths.times])


def follow_up_of(paths: Paths) -> tuple[np.ndarray, np.ndarray]:
    """When each ended, and whether by the event. Unless given, it is the last point."""
    if paths.events is None:
        return last_times_of(paths), np.zeros(len(paths), bool)
    return paths.events[END].to_numpy(float), paths.events[EVENT].to_numpy(bool)


def causes_of(paths: Paths) -> tuple[np.ndarray, list[Any]]:
    """What ended each follow-up, from 1 for the event and 0 for mere censoring; and their names."""
    if paths.events is None or CAUSE not in paths.events:
        return follow_up_of(paths)[1].astype(int), [EVENT]
    causes = paths.events[CAUSE].cat
    return causes.codes.to_numpy(int) + 1, causes.categories.tolist()


def first_values_of(paths: Paths) -> np.ndarray:
    return np.array([x[0] for x in paths.values])


def last_values_of(paths: Paths) -> np.ndarray:
    return np.array([x[-1] for x in paths.values])


def require_paths(paths: object) -> Paths:
    if not isinstance(paths, Paths):
        raise TypeError(
            f"`paths` must be Paths, but is {type(paths).__name__}. "
            "Make them with read_paths, Paths.from_frame or Paths.from_arrays."
        )
    return paths
