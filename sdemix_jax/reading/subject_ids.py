"""Whose each point is: across files, and where a spot has no track."""

from typing import Any

import numpy as np
import pandas as pd

from ..base.notes import Note, option
from ..base.wording import counted, listing
from .cells import is_missing
from .names import cleaned, natural_order
from .points import Points
from .table import EXACT_BELOW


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


def rounded_id_notes(points: Points) -> list[Note]:
    distinct = pd.unique(points.cells["subject"].to_numpy(object))
    if not any(isinstance(name, float) and abs(name) >= EXACT_BELOW for name in distinct):
        return []
    problem = (
        "The subjects' ids are floats of 16 digits or more, which have lost their last digits, so "
        "different subjects may have become one."
    )
    return [Note("rounded ids", problem, "Store the ids as text or as whole numbers.")]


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
