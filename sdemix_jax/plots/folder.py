"""The output folder of the command line: the saved fit, CSV tables and the report."""

import csv
import signal
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import pandas as pd

from ..base.progress import stage
from ..base.writing import replace, unwritten
from ..results.findings import Findings
from ..saving import schema
from .report import TITLES, page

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


@contextmanager
def _uninterrupted() -> Iterator[None]:
    stops = [signal.SIGINT, signal.SIGTERM] * (
        threading.current_thread() is threading.main_thread()
    )
    handlers = [signal.signal(stop, signal.SIG_IGN) for stop in stops]
    try:
        yield
    finally:
        for stop, handler in zip(stops, handlers, strict=True):
            signal.signal(stop, handler)


@stage("writing")
def write_folder(folder: Path, found: Findings, title: str) -> None:
    """Everything is written aside first, so a failure leaves an earlier run's files whole."""
    tables = found.all_tables()
    text = page(found, title, tables)
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".sdemix-", dir=folder) as temporary:
        aside = Path(temporary)
        try:
            schema.save(found.fit.core, aside / "fit.nc")
            for name, table in tables.items():
                write_csv(table, aside / f"{name}.csv")
            (aside / "methods.txt").write_text(f"{found.methods}\n", encoding="utf-8")
            (aside / "report.html").write_text(text, encoding="utf-8")
        except OSError as error:
            raise unwritten(error, folder) from error
        files = sorted(aside.iterdir())
        if blocked := [file.name for file in files if (folder / file.name).is_dir()]:
            raise IsADirectoryError(
                f"{folder / blocked[0]} is a folder. Move it, or choose another --out."
            )
        # Tables that only an earlier run wrote would pass for this run's.
        stale = TITLES.keys() - tables.keys() if (folder / "fit.nc").exists() else ()
        with _uninterrupted():
            for file in files:
                replace(file, folder / file.name)
            for name in stale:
                (folder / f"{name}.csv").unlink(missing_ok=True)
