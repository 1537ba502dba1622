"""The output folder of the command line: the saved fit, CSV tables and the report."""

import csv
from collections.abc import Callable
from functools import partial
from pathlib import Path

import pandas as pd

from ..base.folders import write_files
from ..base.progress import stage
from ..report.findings import Findings
from ..report.page import page
from ..report.titles import FILES
from . import schema

_FORMULA_STARTS = tuple("=+-@＝＋－＠")


def _inert(cell: object) -> object:
    """A leading apostrophe makes a spreadsheet take the cell as text."""
    risky = isinstance(cell, str) and (
        cell.lstrip().startswith(_FORMULA_STARTS) or cell.startswith(("\t", "\r"))
    )
    return f"'{cell}" if risky else cell


def write_csv(table: pd.DataFrame, file: Path) -> None:
    flat = table.reset_index().rename(columns=_inert)
    for name in flat.select_dtypes(exclude="number"):
        flat[name] = flat[name].map(_inert)
    flat.to_csv(file, index=False, quoting=csv.QUOTE_NONNUMERIC, encoding="utf-8")


@stage("writing")
def write_folder(folder: Path, found: Findings, title: str) -> None:
    tables = found.all_tables()
    texts = {"report.html": page(found, title, tables), "methods.txt": f"{found.methods}\n"}
    writers: dict[str, Callable[[Path], object]] = {"fit.nc": partial(schema.save, found.fit.core)}
    if found.has_hidden_states:
        tables = tables | {"states": found.fit.states()}
    writers |= {f"{name}.csv": partial(write_csv, table) for name, table in tables.items()}
    for name, text in texts.items():
        writers[name] = partial(Path.write_text, data=text, encoding="utf-8")
    write_files(folder, writers, FILES)
