"""Tables of other shapes, brought to one column for the time and one name for each column."""

import re
from collections import defaultdict
from typing import Any

import numpy as np
import pandas as pd

from ...base.notes import Note, option, refusal, spell
from ...base.wording import listing
from . import spellings
from .cells import Column, is_measure, is_missing
from .columns import Request, is_named, named_column, plain, sample
from .dosing import numbers_of
from .table import Table

_TIME_WORDS = re.compile(
    r"(^|[^a-z])(weeks?|wk|w|days?|d|months?|m|years?|yr|y|hours?|h|hr|min|visit|v|wave|time|t|tp|age)$"
)


def with_index(frame: pd.DataFrame) -> pd.DataFrame:
    """An index that holds subjects or times becomes columns."""
    index, levels = frame.index, range(frame.columns.nlevels)
    heads = [head for k in levels for head in frame.columns.get_level_values(k)]
    if index.names == [None]:
        is_time = index.dtype.kind in "fMm" or isinstance(index, pd.PeriodIndex)
        if Request().is_header(heads):
            return frame
        is_numbered = index.dtype.kind in "iu" and not isinstance(index, pd.RangeIndex)
        if is_time or (len(levels) > 1 and is_numbered):
            frame = frame.rename_axis("time")
        elif index.dtype.kind not in "iu" and all(is_measure(str(head)) for head in heads):
            frame = frame.rename_axis("subject")
        else:
            return frame
    return frame.reset_index(drop=all(name in heads for name in frame.index.names))


def _repeated(table: Table, keys: list[int], names: list[Any], times: int) -> Table:
    """The key columns, with each row so many times."""
    rows = np.tile(np.arange(len(table.frame)), times)
    frame = table.frame.iloc[rows, keys].set_axis(names, axis=1).reset_index(drop=True)
    return table._replace(frame=frame, rows=table.rows[rows])


def _stacked(frame: pd.DataFrame, columns: list[int | None]) -> pd.Series:
    blank = pd.Series(np.nan, range(len(frame)))
    return pd.concat([blank if j is None else frame.iloc[:, j] for j in columns], ignore_index=True)


def _measure_level(levels: list[list[Any]], request: Request, source: str) -> int | None:
    """Which level of the header says what was measured; None if every column is a subject."""
    for k, level in enumerate(levels):
        if request.value is not None and plain(request.value) in map(plain, level):
            return k
    several = [k for k, level in enumerate(levels) if len(set(level)) > 1]
    nested = any(len(set(level)) == len(level) for level in levels)
    if request.value is None:
        if request.layout == "wide" or nested:
            return None
        if known := [k for k in several if any(is_named(name, "value") for name in levels[k])]:
            return known[0]
    names = [name for level in levels for name in dict.fromkeys(level)]
    raise refusal(
        f"The columns of {source} are named on {len(levels)} levels. For the measure, give ",
        option("value"),
        f" one of {listing(names, 30)}. If every column is a subject, give ",
        option("layout", "wide"),
        ".",
    )


def with_one_level(table: Table, request: Request) -> Table:
    """Columns named on several levels, such as a price's kind over its company."""
    frame = table.frame
    if frame.columns.nlevels == 1:
        return table
    given = {plain(name) for name in (request.subject, request.time) if name is not None}
    heads, keys = [[part for part in head if part != ""] for head in frame.columns], {}
    for j, head in enumerate(heads):
        named = [part for part in head if plain(part) in given or is_named(part, "time")]
        is_text = all(isinstance(part, str) for part in head)
        if len(head) <= 1 or (j == 0 and (named or (is_text and _is_key(frame)))):
            keys[j] = (named or head or [""])[-1]
    rest = [j for j in range(len(heads)) if j not in keys]
    levels = [list(frame.columns[rest].get_level_values(k)) for k in range(frame.columns.nlevels)]
    if 0 in keys and not (request.is_header(list(keys.values())) or is_named(keys[0], "subject")):
        across = any(all(is_measure(str(name)) for name in level) for level in levels)
        keys[0] = "subject" if across and not sample(frame, 0).is_temporal() else "time"
    k = _measure_level(levels, request, table.name)
    others = [level for i, level in enumerate(levels) if i != k]
    unique = [level for level in others if len(set(level)) == len(level)]
    others = unique[-1:] or [level for level in others if len(set(level)) > 1] or others[-1:]
    labels = [p[0] if len(p) == 1 else "/".join(map(str, p)) for p in zip(*others, strict=True)]
    if k is None:
        flat = frame.iloc[:, [*keys, *rest]].set_axis([*keys.values(), *labels], axis=1)
        return table._replace(frame=flat)
    places = dict(zip(zip(labels, levels[k], strict=True), rest, strict=True))
    if len(places) < len(rest):
        raise ValueError(f"Two columns of {table.name} have the same names. Rename or remove one.")
    distinct = list(dict.fromkeys(labels))
    long = _repeated(table, list(keys), list(keys.values()), len(distinct))
    timed = any(
        is_named(name, "time") or plain(name) == plain(request.time) for name in keys.values()
    )
    role = "subject" if timed else "time"
    long.frame[role] = np.repeat(np.array(distinct, object), len(frame))
    for name in dict.fromkeys(levels[k]):
        long.frame[name] = _stacked(frame, [places.get((label, name)) for label in distinct])
    return long


def _is_key(frame: pd.DataFrame) -> bool:
    """Whether the first column's labels name the levels, and no series."""
    first, others = frame.columns[0], frame.columns[1:]
    return all(part not in others.get_level_values(k) for k, part in enumerate(first))


def _time_blocks(names: list[Any]) -> dict[str, dict[int, Any]]:
    """Headers that are times, by the word that goes with them, which is '' for plain ones."""
    blocks: dict[str, dict[int, Any]] = defaultdict(dict)
    for j, name in enumerate(names):
        text = re.sub(r"\s*\[.*\]$", "", str(name).strip())
        if is_measure(text):
            blocks[""][j] = text if isinstance(name, str) else name
        elif found := spellings.labelled(text):
            blocks[found[0]][j] = found[1]
    # Two numbers, or dates among numbers, are rather a row of data with no header above it.
    kinds = {spellings.is_moment(str(time)) for time in blocks[""].values()}
    named = any(is_named(name, "subject") for name in names)
    if len(kinds) > 1 or (len(blocks[""]) < 3 and not named):
        del blocks[""]
    return {word: block for word, block in blocks.items() if len(block) >= 2}


def _row_names(frame: pd.DataFrame, keys: list[int], request: Request, source: str) -> int | None:
    """The column that names each row's subject."""
    names = [frame.columns[j] for j in keys]
    if request.subject is not None:
        return keys[named_column(names, "subject", request.subject, source) or 0]
    named = [j for j in keys if is_named(frame.columns[j], "subject")]
    words = [
        j for j in keys if not (sample(frame, j).is_numeric() or sample(frame, j).is_temporal())
    ]
    unique = [j for j in named or words if frame.iloc[:, j].is_unique]
    return next(iter(unique or named or words), None)


def _rise(frame: pd.DataFrame, block: dict[int, Any]) -> bool:
    """Whether these columns hold dates, or numbers that rise along nearly every row."""
    order = sorted(block, key=lambda j: block[j])
    if sample(frame, order[0]).is_temporal():
        return True
    numbers = pd.DataFrame({j: numbers_of(frame.iloc[:200, j]) for j in order})
    steps = (numbers - numbers.ffill(axis=1).shift(axis=1)).to_numpy()
    return bool((steps > 0).sum() > 9 * (steps <= 0).sum())


def _own_times(frame: pd.DataFrame, blocks: dict[str, dict[int, Any]], request: Request) -> Any:
    """The word of the columns that say when others were measured, as T1 does of Y1."""
    if request.time is not None and plain(request.time) in map(plain, frame.columns):
        return None
    for word, block in blocks.items():
        others = (b for w, b in blocks.items() if w and w != word)
        if not word or not any(set(b.values()) <= set(block.values()) for b in others):
            continue
        if request.time is not None and plain(request.time) == plain(word):
            return word
        is_usual = is_named(word, "time") or re.search(
            r"(\b|_)age$|date$|time$|^(tsc?|tp|months|years)$", word
        )
        is_value = request.value is not None and plain(request.value) == plain(word)
        if request.time is None and is_usual and not is_value and _rise(frame, block):
            return word
    return None


def with_times_down(table: Table, request: Request) -> tuple[Table, Request]:
    """A row for each subject and a column for each time. Its other columns become covariates."""
    frame, names = table.frame, list(table.frame.columns)
    if request.more_values or not (blocks := _time_blocks(names)):
        return table, request
    keys = [j for j in range(len(names)) if not any(j in block for block in blocks.values())]
    clock = _own_times(frame, blocks, request)
    if request.time is not None and clock is None:
        return table, request
    own_times = {} if clock is None else {label: j for j, label in blocks.pop(clock).items()}
    if own_times:
        blocks = {word: b for word, b in blocks.items() if set(b.values()) <= set(own_times)}
    asked = request.value is not None and [w for w in blocks if plain(request.value) in plain(w)]
    asked = asked and ([word for word in asked if plain(word) == plain(request.value)] or asked)
    if request.value is not None and not asked:
        return table, request
    sure = [word for word in blocks if not word or _TIME_WORDS.search(word)]
    timed = Request().is_header([names[j] for j in keys]) or any(
        sample(frame, j).is_temporal() for j in keys[:1]
    )
    who = _row_names(frame, keys, request, table.name)
    if who is None and own_times:
        raise refusal(
            f"Cannot tell which column of {table.name} names the subjects. Add one, or name it in ",
            option("subject"),
            ".",
        )
    if who is None:
        return table, request
    one_each = frame.iloc[:, who].is_unique
    # Beside a time column, numbered headers are subjects or measures, unless they say otherwise.
    says_otherwise = one_each and any(sure) and is_named(names[who], "subject")
    if not own_times and ((timed and not says_otherwise) or not (sure or one_each)):
        return table, request
    if len(words := asked or (list(blocks) if own_times or not sure else sure)) > 1:
        problem = f"{table.name} has columns over time for {listing(words, 20)}. Choose one with "
        own = spell("; and if another holds each subject's times, name it in ", option("time"))
        raise refusal(problem, option("value"), own, ".")
    block = dict(blocks[words[0]])
    may_have_zero = words[0] and 0 not in block.values() and not own_times
    if zero := [j for j in keys if plain(names[j]) == "baseline" and may_have_zero]:
        block, keys = {zero[0]: 0.0} | block, [j for j in keys if j != zero[0]]
    taken = {"subject", "time", "value"}
    others = [j for j in keys if j != who and names[j] != "" and plain(names[j]) not in taken]
    long = _repeated(table, [who, *others], ["subject", *(names[j] for j in others)], len(block))
    long.frame["time"] = pd.Series(list(block.values())).repeat(len(frame)).reset_index(drop=True)
    timing = [own_times[label] for label in block.values()] if own_times else []
    if timing:
        long.frame["time"] = _stacked(frame, [*timing])
        problem = f"Took each subject's own times from {listing([names[j] for j in timing])}."
        long = long.noting(Note("own times", problem))
    long.frame["value"] = _stacked(frame, list(block))
    subjects = frame.iloc[:, who].to_numpy(object)
    steady = [
        j for j in others if one_each or frame.iloc[:, j].groupby(subjects).nunique().max() <= 1
    ]
    if left := [
        names[j]
        for j in range(len(names))
        if j not in {who, *others, *block, *timing} and names[j] != ""
    ]:
        long = long.noting(
            Note("other columns", f"Left out the columns {listing(left)} of {table.name}.")
        )
    asked_for = set(map(plain, (*request.varying, *request.event, request.censored)))
    unasked = tuple(names[j] for j in steady if plain(names[j]) not in asked_for)
    renamed = request._replace(subject="subject", time="time", value="value", layout=None)
    return long, renamed._replace(covariates=request.covariates or unasked)


def _all(column: Column, test: Any) -> bool:
    texts = [text for text in column.texts if not is_missing(text)]
    return bool(texts) and all(map(test, texts))


def with_one_time(table: Table, request: Request) -> tuple[Table, Request]:
    """A date and a time of day in two columns; or a year, a month and perhaps a day."""
    frame, names = table.frame, [plain(name) for name in table.frame.columns[:60]]
    in_parts = {"year", "month"} <= set(names) and not {"date", "time"} & set(names)
    if request.time is None and in_parts:
        parts = [names.index(word) for word in ("year", "month", "day") if word in names]
        cells = [frame.iloc[:, j].astype(str).str.strip().str.removesuffix(".0") for j in parts]
        day = cells[2] if len(cells) > 2 else "1"
        numeric = cells[1].str.isdigit()
        joined = (cells[0] + "-" + cells[1] + "-" + day).where(
            numeric, day + " " + cells[1] + " " + cells[0]
        )
        return _joined(table, parts, joined), request._replace(time="time")
    clocks = [j for j, name in enumerate(names) if re.search("time|hour|zeit|heure|hora", name)]
    clocks = [j for j in clocks if _all(_texts(frame, j), _is_time_of_day)]
    if len(clocks) != 1 or (request.time is not None and plain(request.time) != names[clocks[0]]):
        return table, request
    dates = [j for j in range(len(names)) if j != clocks[0] and _all(_texts(frame, j), _is_day)]
    dates = [j for j in dates if is_named(names[j], "time")] or [
        j for j in dates if "birth" not in names[j] and names[j] != "dob"
    ]
    if len(dates) != 1:
        return table, request
    day, clock = (_whole_texts(frame.iloc[:, j]) for j in (dates[0], clocks[0]))
    joined = (day + " " + clock).where((day != "") & (clock != ""), "")
    return _joined(table, [dates[0], clocks[0]], joined), request._replace(time="time")


def _whole_texts(cells: pd.Series) -> pd.Series:
    texts = cells.astype(object).map(lambda cell: str(cell).strip())
    texts = texts.mask(texts.map(is_missing), "").astype(object)
    return texts.str.replace(r"^0 days |(?<=\d{4}-\d\d-\d\d) 00:00:00$", "", regex=True)


def _texts(frame: pd.DataFrame, j: int) -> Column:
    return Column(_whole_texts(frame.iloc[:200, j]), str)


def _is_time_of_day(text: str) -> bool:
    return bool(spellings.CLOCK.fullmatch(text)) and 0 <= spellings.duration(text) < 86400


def _is_day(text: str) -> bool:
    return (spellings.is_moment(text) and ":" not in text) or bool(
        re.fullmatch(r"(19|20)\d{6}", text)
    )


def _joined(table: Table, parts: list[int], times: pd.Series) -> Table:
    frame = table.frame
    rest = [j for j, name in enumerate(frame.columns) if j not in parts and plain(name) != "time"]
    frame, used = frame.iloc[:, rest].copy(), listing([frame.columns[j] for j in parts])
    frame.insert(0, "time", times.to_numpy(object))
    note = Note("joined columns", f"Joined the columns {used} of {table.name} into one time.")
    return table._replace(frame=frame).noting(note)
