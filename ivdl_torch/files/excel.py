"""Excel workbooks, through calamine."""

import re
import warnings
import zipfile
from collections.abc import Sequence
from contextlib import suppress
from datetime import date, datetime
from pathlib import Path
from typing import Any

import pyarrow as pa

from ivdl_torch.errors import InputError, IVDLWarning, suggestion
from ivdl_torch.files.error_cells import about_error_cells
from ivdl_torch.files.grid import SAMPLE_ROWS, data_rows, find_header
from ivdl_torch.files.numbers import spell_float
from ivdl_torch.files.options import FileOptions
from ivdl_torch.files.tables import Source, fold, locate, long_cell, require

MOST_CELLS, MOST_BYTES = 50_000_000, 2**31  # They bound the memory that a small file can claim.


def open_excel(path: Path, options: FileOptions, wanted: Sequence[str]) -> Source:
    calamine = require("python_calamine", "python-calamine")
    if zipfile.is_zipfile(path) and (errors := scan(path)):
        warnings.warn(about_error_cells(path.name, errors), IVDLWarning, stacklevel=2)
    try:
        with path.open("rb") as file:
            book = calamine.CalamineWorkbook.from_filelike(file)
        sheets = {name: book.get_sheet_by_name(name) for name in candidates(book, options.sheet)}
        name = choose_sheet(sheets, options, wanted)
        rows = sheets[name].to_python(skip_empty_area=False)
    except calamine.CalamineError as error:
        raise InputError(f"It is damaged, locked or not a workbook ({error}).") from None
    header, names = find_names(rows, options, wanted)
    columns = [as_array(cells, options.decimal) for cells in zip(*rows[header + 1 :], strict=True)]
    tables = [pa.table(columns, names=names)] if columns else []
    source: Source = Source(
        names, lambda positions: data_rows(tables, source, positions), point_is_usual=False
    )
    return source


def candidates(book: Any, sheet: str | None) -> list[str]:
    if sheet is None:
        visible = require("python_calamine", "python-calamine").SheetVisibleEnum.Visible
        return [about.name for about in book.sheets_metadata if about.visible == visible]
    names = book.sheet_names
    if found := [name for name in names if fold(name) == fold(sheet)]:
        return found
    raise InputError(f"It has no sheet {sheet!r}, only {names}.{suggestion(sheet, names)}")


def choose_sheet(sheets: dict[str, Any], options: FileOptions, wanted: Sequence[str]) -> str:
    """The only sheet with anything in it, or else the only one with the wanted columns."""
    filled = [name for name, sheet in sheets.items() if sheet.height]
    if not filled:
        raise InputError("It is empty.")
    fitting = []
    for name in filled:
        with suppress(InputError):
            depth = SAMPLE_ROWS + (options.header_row or 0)
            rows = sheets[name].to_python(skip_empty_area=False, nrows=depth)
            locate(wanted, find_names(rows, options, wanted)[1])
            fitting.append(name)
    if len(fitting or filled) > 1:
        raise InputError(f"The table may be in any of the sheets {fitting or filled}. Set sheet.")
    return (fitting or filled)[0]


def find_names(
    rows: list[list[Any]], options: FileOptions, wanted: Sequence[str]
) -> tuple[int, list[str]]:
    if options.header_row:
        header = options.header_row - 1
        if header >= len(rows):
            raise InputError("It has nothing from header_row on.")
    else:
        start = [[spell(cell).strip() for cell in row] for row in rows[:SAMPLE_ROWS]]
        header = find_header(start, wanted)
    return header, [spell(cell).strip() for cell in rows[header]]


def as_array(cells: Sequence[Any], decimal: str | None) -> pa.Array:
    """Numbers if the sheet holds nothing else, and otherwise text, to be read like a CSV's."""
    if all(type(cell) in (int, float) or cell == "" for cell in cells):
        return pa.array([None if cell == "" else float(cell) for cell in cells], pa.float64())
    return pa.array([spell(cell, decimal) for cell in cells], pa.string())


def spell(cell: Any, decimal: str | None = None) -> str:
    if isinstance(cell, float):
        return spell_float(cell, decimal)
    return cell.isoformat() if isinstance(cell, date | datetime) else str(cell)


def scan(path: Path) -> int:
    """Count the error cells, which calamine reads as empty, and refuse what would fill the memory.

    It holds a sheet as one full rectangle, so one stray cell can cost gigabytes.
    """
    errors = 0
    with zipfile.ZipFile(path) as archive:
        if sum(member.file_size for member in archive.infolist()) > MOST_BYTES:
            raise InputError("It unpacks to over 2 GB, the limit for a workbook. Save it as CSV.")
        for name in (name for name in archive.namelist() if name.endswith(".xml")):
            height = width = 0
            with archive.open(name) as member:
                tail = b""
                while block := member.read(2**20):
                    if len(block) == 2**20 and b"<" not in block:
                        raise long_cell()
                    filled = re.findall(rb'[<:]c r="([A-Z]+)(\d+)"[^>/]*>', tail + block)
                    height = max([height, *(int(row) for _, row in filled)])
                    width = max([width, *map(column_number, {column for column, _ in filled})])
                    errors += (tail[-5:] + block).count(b' t="e"')
                    tail = block[-200:]
            if height * width > MOST_CELLS:
                raise InputError(
                    f"A sheet spans {height:,} rows by {width:,} columns, over the limit of"
                    f" {MOST_CELLS:,} cells. Delete stray cells, or save it as CSV."
                )
    return errors


def column_number(letters: bytes) -> int:
    return sum((letter - 64) * 26**place for place, letter in enumerate(reversed(letters)))
