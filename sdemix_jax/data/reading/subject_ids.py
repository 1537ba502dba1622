"""Whose each point is: across files, spellings and resets, and where a spot has no track."""

import re
from typing import Any

import numpy as np
import pandas as pd

from ...base.notes import Note, option, refusal
from ...base.wording import counted, listing
from .cells import is_missing
from .dosing import MEASURED
from .names import HARDLY_DIFFER, cleaned, natural_order, similar_names, similar_sets
from .points import Points
from .table import EXACT_BELOW

_SHORTENED = re.compile(r"\s*\d[.,]\d+[eE]\+(1[1-9]|[2-9]\d)\s*")


def _coded(cells: np.ndarray, in_order: bool) -> tuple[np.ndarray, list[Any]]:
    codes, distinct = pd.factorize(cells)
    given = cleaned(distinct)
    names = [name for name in dict.fromkeys(given) if name != ""]
    names = names if in_order else sorted(names, key=natural_order)
    position = {name: i for i, name in enumerate(names)}
    return np.array([position.get(name, -1) for name in given] + [-1])[codes], names


def with_tracks_only(points: Points, notes: list[Note]) -> Points:
    """A tracker leaves the spots that it could not link with no track, or with −1."""
    if not points.tracks:
        return points
    codes, distinct = pd.factorize(points.cells["subject"].to_numpy(object))
    loose = [is_missing(str(name)) or str(name).strip() in ("-1", "-1.0") for name in distinct]
    if not (gone := np.array([*loose, True])[codes]).any():
        return points
    first = points.place(int(gone.argmax()))
    problem = f"Left out {counted(gone.sum(), 'spot')} with no track, the first in {first}."
    notes.append(Note("no track", problem))
    return points.take(~gone)


def subject_codes(points: Points) -> tuple[np.ndarray, list[Any]]:
    """Each point's subject (−1 if blank). Long tables are sorted, so row order has no effect."""
    return _coded(points.cells["subject"].to_numpy(object), points.wide)


def require_whole_ids(cells: pd.Series, source: str) -> None:
    """Different long ids become one as floats, and as a spreadsheet writes them: 1.23457E+17."""
    if cells.dtype.kind in "iu":
        return
    exact_below = (
        2**24 if str(cells.dtype).lower().startswith(("float32", "float[")) else EXACT_BELOW
    )
    for name in pd.unique(cells.to_numpy(object)):
        is_rounded = isinstance(name, float) and abs(name) >= exact_below
        if is_rounded or (isinstance(name, str) and _SHORTENED.fullmatch(name)):
            raise ValueError(
                f"The ids in column {cells.name!r} of {source} have lost their last digits, as in "
                f"{name}, so different subjects may have become one. Export them again, as text or "
                "as whole numbers."
            )


def with_resets(points: Points, has_events: bool, notes: list[Note]) -> Points:
    """After a reset a subject begins a new path, and has one name for each."""
    cells = points.cells
    if "resets" not in cells or not (resets := cells["resets"].eq(True)).any():
        return points
    whose = [cells["table"].to_numpy(), cells["subject"].to_numpy(object)]
    periods = resets.groupby(whose, dropna=False).cumsum()
    # Only periods with a measurement count.
    numbers = periods.where(cells["kind"] == MEASURED).groupby(whose, dropna=False).rank("dense")
    numbers = numbers.groupby([*whose, periods], dropna=False).transform("max")
    codes, names = subject_codes(points)
    given = np.array([*map(str, names), ""], object)[codes]
    path_counts = numbers.groupby(whose, dropna=False).transform("max")
    is_split = (path_counts > 1).to_numpy() & (codes >= 0)
    if has_events and is_split.any():
        raise refusal(
            f"A reset splits the subject of {points.place(int(is_split.argmax()))} into several "
            "paths, and its event would count for each. Keep one period with ",
            option("where"),
            ", or leave out ",
            option("event"),
            ".",
        )
    if is_split.any():
        given[is_split] += "/" + numbers[is_split].fillna(0).astype(int).astype(str).to_numpy(
            object
        )
        who = [names[k] for k in np.unique(codes[is_split])]
        problem = (
            f"Began a new path at each reset of {listing(who)}, named as in '{who[0]}/2'. Each "
            "counts as a subject."
        )
        notes.append(Note("resets", problem, subjects=who))
        points = points._replace(cells=cells.assign(subject=pd.Series(given, cells.index, object)))
    is_idle = numbers.isna() & path_counts.notna()
    if is_idle.any():  # Their doses reach no path.
        first = points.place(int(is_idle.argmax()))
        problem = (
            f"Left out {counted(is_idle.sum(), 'row')} with no measurement up to the next reset"
        )
        notes.append(Note("flagged rows", f"{problem}, the first in {first}."))
    return points.take(~is_idle.to_numpy())


def across_spellings(
    owners: np.ndarray, names: list[Any], times: np.ndarray, join: bool | None, notes: list[Note]
) -> tuple[np.ndarray, list[Any]]:
    """Names that hardly differ are two subjects if they share a time. Otherwise `join` must say."""
    target = np.arange(len(names))
    for alike in similar_sets(names):
        rows = np.isin(owners, alike)
        visits = pd.DataFrame({"owner": owners[rows], "time": times[rows]}).drop_duplicates()
        who = [names[k] for k in alike]
        if join is False or visits["time"].dropna().duplicated().any():
            notes += similar_names(who)
        elif join:
            target[alike] = visits["owner"].mode().iloc[0]
            problem = f"Took the subjects {listing(who)} as one, {names[target[alike[0]]]!r}."
            notes.append(Note("merged spellings", problem, subjects=who))
        else:
            raise refusal(
                f"The subjects {listing(who)} {HARDLY_DIFFER}, and share no time. If they are one, "
                "give ",
                option("join", True),
                ", and otherwise ",
                option("join", False),
                ".",
            )
    kept, positions = np.unique(target, return_inverse=True)
    return np.r_[positions, -1][owners], [names[k] for k in kept]


def _overlap(spans: pd.DataFrame) -> bool:
    """Whether most subjects that recur have files whose times overlap."""
    spans = spans.sort_values(["owner", "min"])
    earlier = spans.groupby("owner")["max"].shift()
    return bool((spans["min"] < earlier).groupby(spans["owner"]).any().mean() >= 0.5)


def across_files(
    points: Points,
    owners: np.ndarray,
    names: list[Any],
    times: np.ndarray,
    join: bool | None,
    notes: list[Note],
) -> tuple[np.ndarray, list[Any]]:
    """A name that recurs is one subject, unless each file numbers its own afresh."""
    if len(points.sources) == 1:
        return owners, names
    files = points.cells["table"].to_numpy()
    frame = pd.DataFrame({"owner": owners, "file": files, "time": times})[owners >= 0]
    spans = frame.groupby(["owner", "file"])["time"].agg(["min", "max"]).reset_index()
    spans = spans[spans["owner"].duplicated(keep=False)]
    if spans.empty and join is not False:
        return owners, names
    recurring = [names[k] for k in spans["owner"].unique()]
    if join is None:
        numbered = all(str(name).isdigit() for name in recurring)
        join = not (points.tracks or (numbered and (points.frames or _overlap(spans))))
    found = f"{counted(len(recurring), 'name')} ({listing(recurring)}) in several files"
    if join:
        problem = f"Joined the rows of {found}, each as one subject."
        notes.append(
            Note("joined files", problem, "To keep them apart, give ", option("join", False), ".")
        )
        return owners, names
    if len(set(map(str, points.stems))) < len(points.stems):
        raise ValueError(
            "Two files have one name, so their subjects would too. Give a dict of files."
        )
    codes, pairs = pd.factorize(np.where(owners < 0, -1, owners * len(points.stems) + files))
    given = [
        f"{points.stems[pair % len(points.stems)]}/{names[pair // len(points.stems)]}"
        if pair >= 0
        else ""
        for pair in pairs
    ]
    inner, names = _coded(np.array(given, object), points.wide)
    if recurring:
        problem = f"Kept apart {found}. Subjects are named by file, as in {names[0]!r}."
        notes.append(Note("files apart", problem, "To join them, give ", option("join", True), "."))
    return inner[codes], names
