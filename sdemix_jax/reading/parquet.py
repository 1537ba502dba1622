"""Parquet files and folders as tables, and other frames that come by way of Arrow."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .table import EXACT_BELOW, Table, check_cells, damaged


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


def partition_columns(folder: Path) -> list[str]:
    """Those that Parquet files leave to their folders' names, as in subject=anna/."""
    if (inner := next((f for f in sorted(folder.glob("?*=*")) if f.is_dir()), None)) is None:
        return []
    return [inner.name.partition("=")[0], *partition_columns(inner)]


def parquet_folder(folder: Path) -> Table:
    import pyarrow
    import pyarrow.dataset

    # As text, or Arrow would make 7 of the name 007.
    keys = pyarrow.schema([(key, pyarrow.string()) for key in partition_columns(folder)])
    try:
        partitioning = pyarrow.dataset.partitioning(keys, flavor="hive")
        files = pyarrow.dataset.dataset(folder, format="parquet", partitioning=partitioning)
        check_cells(files.count_rows(), len(files.schema), folder.name)
        frame = as_pandas(files.to_table().replace_schema_metadata())
    except (pyarrow.ArrowException, OSError) as error:
        raise damaged(folder.name, "Parquet folder", error) from None
    frame = frame.loc[:, ~frame.columns.str.fullmatch(r"__\w*index\w*__")]
    return Table(frame, np.arange(len(frame)), folder.name)
