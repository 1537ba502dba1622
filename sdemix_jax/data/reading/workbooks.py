"""Workbooks as tables. Calamine reads the cells, once the sheets' extents are known to be sane.

It lays a sheet out densely, and aborts the whole process if that does not fit in memory.
"""

import posixpath
import re
import zipfile
import zlib
from collections.abc import Iterator
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np
import pandas as pd

from ...base.notes import Note, option, refusal
from ...base.wording import listing
from .headers import TOP, IsHeader, find_header, with_header
from .table import Copied, Table, check_size, check_span, damaged
from .workbook_cells import as_texts

_KIND = "workbook; unpack it if it is an archive, and save an .xlsb as .xlsx"
_ROW_END = re.compile(rb"</(?:\w{1,20}:)?row>")
_ROW = re.compile(rb"""<(?:\w{1,20}:)?row\s[^<>]*?\br\s*=\s*["'](\d+)""")
_FILLED = re.compile(rb"<(?:\w{1,20}:)?c(\s[^<>]*)?(?<!/)>(?!</)")
_PLACE = re.compile(rb"""\br\s*=\s*["']([A-Za-z]{1,7})(\d+)""")
Merge = tuple[tuple[int, int], tuple[int, int]]  # The row and column of two corners, from 0.


class Extent(NamedTuple):
    rows: int = 0
    columns: int = 0
    filled: int = 0
    is_open_document: bool = False
    merged: tuple[Merge, ...] = ()  # Of such a sheet, for which Calamine gives none.

    def require_sane(self, name: str) -> None:
        check_span(self.rows, self.columns, self.filled, name)

    def including(self, row: int, column: int, cells: int) -> "Extent":
        return Extent(max(self.rows, row), max(self.columns, column), self.filled + cells)


def _local(name: str) -> str:
    return name.rpartition("}")[2]


def _attributes(element: ElementTree.Element) -> dict[str, str]:
    return {_local(name): value for name, value in element.attrib.items()}


def _sheet_extent(xml: bytes) -> Extent:
    extent, row = Extent(), 0
    for text in _ROW_END.split(xml):
        row = max(map(int, _ROW.findall(text)), default=row + 1)
        if not (cells := _FILLED.findall(text)):
            continue
        places = _PLACE.findall(b" ".join(cells))
        letters = max((p[0].upper() for p in places), key=lambda p: (len(p), p), default=b"")
        column = sum((c - 64) * 26**k for k, c in enumerate(letters[::-1]))
        if len(places) < len(cells):  # A cell with no address follows the one before.
            column += text.count(b"<")
        extent = extent.including(max([row, *(int(p[1]) for p in places)]), column, len(cells))
    return extent


def _excel_extents(archive: zipfile.ZipFile) -> Iterator[tuple[str, Extent]]:
    def elements(file: str, tag: str) -> list[dict[str, str]]:
        root = ElementTree.fromstring(archive.read(file))
        return [_attributes(each) for each in root.iter() if _local(each.tag) == tag]

    files = {r["Id"]: r["Target"] for r in elements("xl/_rels/workbook.xml.rels", "Relationship")}
    for sheet in elements("xl/workbook.xml", "sheet"):
        file = posixpath.normpath(posixpath.join("/xl", files[sheet["id"]])).lstrip("/")
        yield sheet["name"], _sheet_extent(archive.read(file))


def _open_document_extents(archive: zipfile.ZipFile) -> Iterator[tuple[str, Extent]]:
    extent, row, merged = Extent(), 0, list[Merge]()
    for _, element in ElementTree.iterparse(archive.open("content.xml")):
        if _local(element.tag) == "table":
            yield (
                _attributes(element)["name"],
                extent._replace(is_open_document=True, merged=tuple(merged)),
            )
            extent, row, merged = Extent(), 0, []
        elif _local(element.tag) == "table-row":
            row, column = row + int(_attributes(element).get("number-rows-repeated", 1)), 0
            for cell in map(_attributes, element):
                column += int(cell.get("number-columns-repeated", 1))
                extent = extent.including(row, column, 1) if "value-type" in cell else extent
                if (height := int(cell.get("number-rows-spanned", 1))) > 1:
                    merged.append(((row - 1, column - 1), (row + height - 2, column - 1)))
            element.clear()


def _extents(stream: Any, name: str) -> dict[str, Extent] | None:
    """None for an old .xls, whose sheets are small by their format."""
    if not zipfile.is_zipfile(stream):
        return None
    try:
        archive = zipfile.ZipFile(stream)
        check_size(sum(part.file_size for part in archive.infolist()), name)
        if "content.xml" not in archive.namelist():
            return dict(_excel_extents(archive))
        extents = dict(_open_document_extents(archive))
    except (KeyError, SyntaxError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error) as error:
        raise damaged(name, _KIND, error) from None
    for sheet, extent in extents.items():  # All its sheets are loaded at once.
        extent.require_sane(f"The sheet {sheet!r} of {name}")
    return extents


def _chosen(extents: dict[str, Extent], sheet: Any, name: str) -> tuple[str, list[Note]]:
    filled = [key for key, extent in extents.items() if extent.filled]
    tables = [key for key in filled if min(extents[key][:2]) >= 2 and extents[key].filled >= 4]
    if sheet is None and len(tables) <= 1 and extents:
        sheet = (tables or filled or list(extents))[0]
        others = [key for key in filled if key != sheet]
        problem = f"Read the sheet {sheet!r} of {name}, and not {listing(others)}, with no table."
        return sheet, [Note("other sheets", problem)] if others else []
    if sheet not in extents:
        problem = f"{name} has the sheets {listing(filled, 20)}. Choose one with "
        raise refusal(problem, option("sheet"), ".")
    return sheet, []


def workbook(stream: Any, name: str, sheet: Any, is_header: IsHeader) -> Table:
    from python_calamine import CalamineError, CalamineWorkbook

    extents = _extents(stream, name)
    stream.seek(0)
    try:
        book = CalamineWorkbook.from_filelike(stream)
        if extents is None:
            sheets = (book.get_sheet_by_name(n, load_merged_cells=False) for n in book.sheet_names)
            extents = {s.name: Extent(s.height, s.width, s.height * s.width) for s in sheets}
        sheet, notes = _chosen(extents, sheet, name)
        extents[sheet].require_sane(f"The sheet {sheet!r} of {name}")
        is_open_document = extents[sheet].is_open_document
        found = book.get_sheet_by_name(sheet, load_merged_cells=not is_open_document)
        cells = found.to_python(skip_empty_area=False) if extents[sheet].filled else []
    except CalamineError as error:
        raise damaged(name, _KIND, error) from None
    columns = [as_texts(column, is_open_document) for column in zip(*cells, strict=True)]
    grid = np.array(columns or [[""]], object).T
    merged = extents[sheet].merged if is_open_document else found.merged_cell_ranges or ()
    for (top, left), (bottom, _) in merged:
        if top < len(cells) and left < grid.shape[1]:
            grid[top + 1 : bottom + 1, left].fill(Copied(grid[top, left]))
    top_rows = grid[:TOP].tolist()
    skipped = find_header(top_rows, name, is_header)
    table = with_header(pd.DataFrame(grid[skipped:], dtype=object), name, top_rows[:skipped])
    return table._replace(has_merged=bool(merged)).noting(*notes)
