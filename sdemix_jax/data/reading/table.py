"""A table as it was read, and the limits on one."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...base.notes import Note

MOST_BYTES = 2**30  # Of text or of a workbook, once decompressed.
MOST_CELLS = 6 * 10**8  # Of a Parquet, SPSS, Stata or SAS file.
EXACT_BELOW = 2**53  # The whole numbers that a float tells apart.
MOST_EMPTY = 10**7  # Cells that a sheet or a text spans without filling them.


class NoSeries(ValueError):
    """A file holds no time series at all. Among others that do, it is passed over."""


class Copied(str):
    """The text of a merged cell, in a row below its first."""


class Table(NamedTuple):
    frame: pd.DataFrame  # With a MultiIndex for columns, if they take several rows to name.
    rows: np.ndarray  # What the user would call each row.
    name: str
    separator: str | None = None
    notes: tuple[Note, ...] = ()
    labels: Mapping[str, Mapping[Any, str]] = {}  # What the codes of a column stand for.
    has_merged: bool = False  # Whether some cells are `Copied`.

    def take(self, rows: np.ndarray) -> "Table":
        return self._replace(frame=self.frame.iloc[rows], rows=self.rows[rows])

    def noting(self, *notes: Note) -> "Table":
        return self._replace(notes=(*self.notes, *notes))


def check_size(size: int, name: str) -> None:
    if size > MOST_BYTES:
        raise ValueError(
            f"{name} holds more than {MOST_BYTES / 2**30:g} GiB, the limit for all files but "
            "Parquet. Convert it to Parquet, or give statistics() a Dask DataFrame."
        )


def check_cells(rows: int, columns: int, name: str) -> None:
    if rows * columns > MOST_CELLS:
        raise ValueError(
            f"{name} has more than {MOST_CELLS:,} cells, the limit for one file. "
            "Give statistics() a Dask DataFrame instead."
        )


def check_span(rows: int, columns: int, filled: int, name: str) -> None:
    """Empty cells take no room in a file, but would in memory."""
    if rows * columns > MOST_EMPTY + 10 * filled:
        raise ValueError(
            f"{name} spans {rows:,} rows and {columns:,} columns, with more than {MOST_EMPTY:,} "
            "empty cells, which is the limit. Delete the stray cells far from the table."
        )


def damaged(name: str, kind: str, error: BaseException) -> ValueError:
    return ValueError(f"{name} is not a whole, readable {kind} ({error}). Export or copy it again.")
