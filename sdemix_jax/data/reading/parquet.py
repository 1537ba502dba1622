"""Parquet files and folders as tables, and other frames that come by way of Arrow."""

from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np
import pandas as pd

from ...base.notes import Note
from ...base.wording import listing
from .table import EXACT_BELOW, Table, check_cells, damaged

_NULL = "__HIVE_DEFAULT_PARTITION__"


def as_pandas(source: Any) -> pd.DataFrame:
    """From Arrow or Polars. A null makes floats of whole numbers, and long ids would not last."""
    frame = source.to_pandas()
    for name, cells in frame.select_dtypes("float").items():
        if (cells.abs() >= EXACT_BELOW).any():
            column = source[name]
            exact = column.to_pylist() if hasattr(column, "to_pylist") else column.to_list()
            if any(isinstance(cell, int) for cell in exact):
                frame[name] = pd.Series(exact, frame.index, object)
    return frame


def parquet_file(stream: Any, name: str) -> Table:
    import pyarrow
    import pyarrow.parquet

    try:
        file = pyarrow.parquet.ParquetFile(stream)
        check_cells(file.metadata.num_rows, file.metadata.num_columns, name)
        frame = as_pandas(file.read())
    except (pyarrow.ArrowException, OSError) as error:
        raise damaged(name, "Parquet file", error) from None
    return Table(frame, np.arange(len(frame)), name)


def _is_parquet(file: Path) -> bool:
    with open(file, "rb") as stream:
        return stream.read(4) == b"PAR1"


def partition_files(folder: Path) -> list[Path]:
    """Parquet files that leave columns to their folders' names, as in subject=anna/."""
    inner = (
        file for part in folder.glob("[!._]*=*") if part.is_dir() for file in part.rglob("[!._]*")
    )
    return sorted(file for file in inner if file.is_file() and _is_parquet(file))


def parquet_folder(folder: Path) -> Table:
    """Those columns stay text, or the name 007 would become 7."""
    import pyarrow
    import pyarrow.parquet

    files, tables, rows = partition_files(folder), [], 0
    try:
        for file in files:
            opened = pyarrow.parquet.ParquetFile(file)
            check_cells(
                rows := rows + opened.metadata.num_rows, opened.metadata.num_columns, folder.name
            )
            table = opened.read().replace_schema_metadata()
            for part in file.parent.relative_to(folder).parts:
                key, equals, cell = map(unquote, part.partition("="))
                if equals and key not in table.column_names:
                    cells = [None if cell == _NULL else cell] * len(table)
                    table = table.append_column(key, pyarrow.array(cells, pyarrow.string()))
            tables.append(table)
        frame = as_pandas(pyarrow.concat_tables(tables, promote_options="permissive"))
    except (pyarrow.ArrowException, OSError) as error:
        raise damaged(folder.name, "Parquet folder", error) from None
    frame = frame.loc[:, ~frame.columns.str.fullmatch(r"__\w*index\w*__")]
    found = Table(frame, np.arange(len(frame)), folder.name)
    if others := sorted({f for f in folder.rglob("[!._]*") if f.is_file()} - set(files)):
        problem = (
            f"Passed over {listing([f.name for f in others])} in {folder.name}, as no partition."
        )
        return found.noting(Note("other files", problem))
    return found
