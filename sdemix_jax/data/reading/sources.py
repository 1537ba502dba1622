"""What `read_paths` was given, as a list of files and frames."""

import glob
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ...base.notes import Note
from ...base.wording import listing
from .parquet import as_pandas, partition_files
from .table import Table

_KINDS = "csv|tsv|txt|dat|xlsx|xlsm|xls|ods|parquet|pq|sav|zsav|dta|sas7bdat|xpt"
_ENDING = re.compile(rf"(\.({_KINDS}))(\.(gz|bz2|xz))?$", re.I)


def find_sources(file: Any, notes: list[Note]) -> list[tuple[Any, Any]]:
    """Each file or frame, with the name of its subject if it has no column for that."""
    if isinstance(file, Mapping):
        found = list(file.items())
    else:
        files = list(file) if isinstance(file, list | tuple) else [file]
        if isinstance(file, str | os.PathLike):
            files = _expand(Path(file).expanduser(), notes)
        found = [
            (_ENDING.sub("", Path(f).name) if isinstance(f, str | os.PathLike) else i, f)
            for i, f in enumerate(files)
        ]
    for _, source in found:
        if not isinstance(source, str | os.PathLike) and not any(
            hasattr(source, name) for name in ("read", "collect", "columns")
        ):
            raise TypeError(
                f"Cannot read paths from {type(source).__name__}. Give a file or a frame, "
                "or use Paths.from_arrays."
            )
    if not found:
        raise ValueError("There is no file to read. Give at least one CSV, Excel or Parquet file.")
    return found


def _expand(path: Path, notes: list[Note]) -> list[Path]:
    if path.is_dir() and not partition_files(path):
        visible = sorted(f for f in path.iterdir() if f.name[0] not in ".~")
        files = [f for f in visible if _ENDING.search(f.name) and f.is_file()]
        if others := [f.name for f in sorted(set(visible) - set(files))]:
            problem = f"Passed over {listing(others)} in {path.name}, as no table by name."
            notes.append(Note("other files", problem))
        return files
    files = [path] if path.exists() else sorted(map(Path, glob.glob(str(path))))
    if not files:
        raise FileNotFoundError(f"There is no file {str(path)!r}. Check its name and folder.")
    return files


def frame_table(frame: Any) -> Table:
    if hasattr(frame, "npartitions"):
        raise TypeError(
            "Give a Dask DataFrame straight to statistics(), which reduces it in place."
        )
    if not isinstance(frame, pd.DataFrame):
        frame = as_pandas(frame.collect() if hasattr(frame, "collect") else frame)
    return Table(frame, np.arange(len(frame)), "the frame")
