"""Excel workbooks, through python-calamine.

A sheet is turned into lines of text, so that headings, units, metadata and stamps are found as in a CSV file.
"""

import re
import zipfile
from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import date, datetime, time, timedelta
from itertools import chain, islice
from typing import IO, Any, BinaryIO

from python_calamine import CalamineSheet, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from unlag.errors import InputError
from unlag.labels import find_sheet, listed, printable
from unlag.recordings.limits import MAX_SHEET_CELLS, UNPACKED, Limits
from unlag.recordings.options import ReadOptions
from unlag.recordings.table import Table
from unlag.recordings.text.cells import Kind, kind_of
from unlag.recordings.text.decoding import tidied
from unlag.recordings.text.dialect import detect_decimal
from unlag.recordings.text.layout import HEAD_LINES
from unlag.recordings.text.loading import load_lines

# A sheet with this many rows of numbers is a recording, and not a summary of one.
_ENOUGH_ROWS = 50
_PIECE_BYTES = 1 << 20
# The address of a cell that has content. An empty one closes itself.
_CELL_ADDRESS = re.compile(rb"""\sr=["']([A-Z]{1,3})(\d{1,10})["'][^>/]{0,100}>""")
_CONTROL_CHARS = re.compile(r"[\x00-\x1f\x85\u2028\u2029]")


def load_workbook(file: BinaryIO, table: Table, options: ReadOptions, limit: Limits) -> None:
    _check_size(file)
    file.seek(0)
    sheet = _choose_sheet(CalamineWorkbook.from_filelike(file), options.sheet, table.notes)
    if not sheet.height:
        raise InputError(f"its sheet {printable(sheet.name)!r} is empty.", "Choose another with `sheet`.")
    rows = sheet.iter_rows()
    head = list(islice(rows, HEAD_LINES))
    # In a sheet of one column, the cells may be lines of a text file that were never split.
    if sheet.width > 1:
        options = replace(options, separator="\t", decimal=options.decimal or _decimal_of_text_cells(head))
    load_lines(_lines(chain(head, rows), sheet.width > 1, options.decimal or "."), table, options, limit)


def _check_size(file: BinaryIO) -> None:
    """Refuse before the library makes room for a sheet, which it does for the empty cells too."""
    with zipfile.ZipFile(file) as archive:
        parts = [info for info in archive.infolist() if not info.filename.startswith("xl/media/")]
        UNPACKED.check_bytes(sum(info.file_size for info in parts))
        for info in parts:
            # Reading each to its end also shows that it is no larger than it says.
            with archive.open(info) as part:
                rows, columns = _extent(part)
            if rows * columns > MAX_SHEET_CELLS and "worksheets/" in info.filename:
                raise InputError(
                    f"a sheet spans {rows:,} rows and {columns:,} columns, "
                    f"and the limit is {MAX_SHEET_CELLS:,} cells.",
                    "Delete any stray cells far from the table, or export the sheet as CSV.",
                )


def _extent(part: IO[bytes]) -> tuple[int, int]:
    """Return the last row and the last column that have content."""
    last_row = last_column = 0
    overlap = b""
    while piece := part.read(_PIECE_BYTES):
        if addresses := _CELL_ADDRESS.findall(overlap + piece):
            letters, numbers = zip(*addresses, strict=True)
            last_row = max(last_row, *map(int, set(numbers)))
            last_column = max(last_column, *map(_column_number, set(letters)))
        overlap = piece[-128:]
    return last_row, last_column


def _column_number(letters: bytes) -> int:
    return sum((letter - ord("A") + 1) * 26**place for place, letter in enumerate(reversed(letters)))


def _choose_sheet(workbook: CalamineWorkbook, wanted: str | int | None, notes: list[str]) -> CalamineSheet:
    """Return the sheet that was asked for, or else the first visible one with enough rows of numbers."""
    sheets = [sheet for sheet in workbook.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
    if wanted is not None:
        position = find_sheet([printable(sheet.name) for sheet in sheets], wanted)
        return workbook.get_sheet_by_name(sheets[position].name)
    names = [sheet.name for sheet in sheets if sheet.visible == SheetVisibleEnum.Visible]
    best, most_rows = None, -1
    for sheet in map(workbook.get_sheet_by_name, names):
        head = islice(sheet.iter_rows(), HEAD_LINES) if sheet.height else ()
        if (numeric_rows := sum(any(map(_is_numeric, row)) for row in head)) > most_rows:
            best, most_rows = sheet, numeric_rows
        if most_rows >= _ENOUGH_ROWS:
            break
    if best is None:
        raise InputError("it has no visible sheet of cells.", "Put the samples in a sheet, or give `sheet`.")
    if others := [repr(printable(name)) for name in names if name != best.name]:
        notes.append(f"Read the sheet {printable(best.name)!r}. For {listed(others)}, give `sheet`.")
    return best


def _is_numeric(cell: Any) -> bool:
    return isinstance(cell, float | int) or (isinstance(cell, str) and bool(re.match(r"\s*[-+]?\d", cell)))


def _decimal_of_text_cells(rows: Sequence[Sequence[Any]]) -> str:
    """Find the decimal mark in numbers stored as text. The true numbers are then written with it too."""
    columns = (
        [cell for cell in column if isinstance(cell, str) and kind_of(cell) in (Kind.NUMBER, Kind.QUANTITY)]
        for column in zip(*rows, strict=True)
    )
    return detect_decimal(columns, "\t") or "."


def _lines(rows: Iterator[Sequence[Any]], is_split: bool, decimal: str) -> Iterator[list[str]]:
    def text(cell: Any) -> str:
        if isinstance(cell, float):
            return repr(cell).removesuffix(".0").replace(".", decimal)
        if isinstance(cell, str):
            return _CONTROL_CHARS.sub(" ", cell).replace('"', "") if is_split else " ".join(cell.splitlines())
        if isinstance(cell, timedelta):
            return f"{text(cell.total_seconds())} s"
        # A time of day that ran past 24 hours has become a date at the start of Excel's calendar.
        if isinstance(cell, datetime) and cell.year <= 1900:
            cell = cell.time()
        return cell.isoformat() if isinstance(cell, date | time) else str(int(cell))

    while lines := ["\t".join(map(text, row)) for row in islice(rows, 5 * HEAD_LINES)]:
        yield tidied("\n".join(lines)).split("\n")
