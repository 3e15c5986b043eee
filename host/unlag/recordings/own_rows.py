"""Writing a recording's own rows back, with new columns beside them."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from unlag.arguments import checked
from unlag.atomic import require_writable
from unlag.errors import InputError
from unlag.labels import Label, parse_label, printable, unique_names
from unlag.recording import Floats
from unlag.recordings.reading import OpenRecording
from unlag.recordings.table import Cells, Column, split_range
from unlag.recordings.text.cells import Kind, kind_of
from unlag.recordings.text.stamps import shape_of
from unlag.recordings.writing import csv_cell, format_of, writing_columns

# NumPy gives every text in an array the room of the longest.
_MAX_NPZ_CHARS = 256
_TIME = "time_s"

# A column of the table, or the position of a cell in a text file's rows.
_Own = Column | int


@checked
@contextmanager
def writing_back(
    source: OpenRecording, path: Path | str
) -> Iterator[Callable[[Mapping[str, ArrayLike]], None]]:
    """Yield `write(columns)`, which takes more values for each new column, as `source.blocks` orders them.

    When the block ends, `path` gets the rows of `source` in the file's own order, and the new columns after
    theirs. A row that has no time gets NaN there, or 1 in a column of truth values.
    """
    suffix = format_of(path)
    require_writable(path)
    added: dict[str, Column] = {}
    is_flag: dict[str, bool] = {}

    def write(columns: Mapping[str, ArrayLike]) -> None:
        for heading, values in zip(columns, map(np.asarray, columns.values()), strict=True):
            if heading not in added:
                added[heading], is_flag[heading] = source.table.scratch(Label()), values.dtype == bool
            added[heading].append(values.astype(np.float64))

    yield write
    if any(column.rows != source.rows for column in added.values()):
        raise InputError("A new column does not fit the recording.", f"Write {source.rows:,} values to each.")

    times = [] if suffix == ".csv" and source.time_column else [_TIME]
    new = [printable(heading) if suffix == ".csv" else parse_label(heading).name for heading in added]
    own = _own_columns(source, suffix)
    # The new columns keep their names, so that programs can count on them.
    unique = unique_names([*times, *new, *own.values()])[len(times + new) :]
    own_headings = [heading and numbered for heading, numbered in zip(own.values(), unique, strict=True)]
    convert = _csv_column if suffix == ".csv" else _array
    unwritten = source.clock.oldest_first(range(source.rows))  # the rows of `added`, in the file's order
    with writing_columns(path, [*times, *own_headings, *new]) as append:
        for rows, cells in _blocks(source, needs_cells=any(isinstance(each, int) for each in own)):
            time_s = source.clock.time_s(rows)
            timed = np.flatnonzero(~np.isnan(time_s))
            block: list[Any] = [time_s] * len(times) + [convert(each, rows, cells) for each in own]
            for heading, column in added.items():
                values = np.full(len(rows), np.nan)
                values[timed] = column.read(unwritten[: len(timed)])
                block.append(values != 0 if is_flag[heading] else values)
            append(block)
            unwritten = unwritten[len(timed) :]


def _blocks(source: OpenRecording, *, needs_cells: bool) -> Iterator[tuple[range, Cells]]:
    table = source.table
    rows = range(table.columns[0].rows)
    if not (table.spelling and needs_cells):
        yield from ((block, []) for block in split_range(rows))
        return
    for cells in table.spelling.blocks(range(table.first_row, table.first_row + len(rows))):
        yield rows[: len(cells[0])], cells
        rows = rows[len(cells[0]) :]


def _own_columns(source: OpenRecording, suffix: str) -> dict[_Own, str]:
    """Return those of the file's columns that a format can hold, each with its heading."""
    table, clock = source.table, source.clock
    names = {column: source.name_of(column) for column in table.columns}
    # A text file's cells. A column without a heading gets the name under which it was read.
    read = {column.position - 1: name for column, name in names.items()}
    headings = table.spelling.headings if table.spelling else []
    cells: dict[_Own, str] = {at: heading or read.get(at, "") for at, heading in enumerate(headings)}
    if suffix == ".csv":
        return cells or {
            column: column.label.heading if column.label.name and not column.is_stamps else name
            for column, name in names.items()
        }
    own: dict[_Own, str] = {}
    for column, name in names.items():
        is_repeat = column is clock.column and (clock.origin, clock.step_s, column.is_stamps) == (0, 1, False)
        if not column.is_stamps:
            cells.pop(column.position - 1, None)
        if not (is_repeat or (column.is_stamps and (headings or suffix == ".npy"))):
            own[column] = name or table.name_of(column)
    return own | {at: heading for at, heading in cells.items() if heading and suffix == ".npz"}


def _csv_column(own: _Own, rows: range, cells: Cells) -> Floats | list[str]:
    if isinstance(own, int):
        return _safe(cells[own])
    return list(np.datetime_as_string(_dates(own, rows))) if _is_dated(own) else own.read(rows)


def _array(own: _Own, rows: range, cells: Cells) -> NDArray[Any]:
    if isinstance(own, int):
        return _texts(cells[own])
    return _dates(own, rows) if _is_dated(own) else own.read(rows) * own.label.scale[1]


def _safe(cells: list[str]) -> list[str]:
    """Make cells ready for a CSV file. What holds for one cell holds for all that differ only in digits."""

    def safe(cell: str) -> str:
        return cell if kind_of(cell) is not Kind.TEXT and not {*",;\t"} & {*cell} else csv_cell(cell)

    shapes = set(shape_of("\n".join(cells)).split("\n"))
    return cells if all(safe(shape) == shape for shape in shapes) else list(map(safe, cells))


def _texts(cells: list[str]) -> NDArray[np.str_]:
    if max(map(len, cells)) > _MAX_NPZ_CHARS:
        raise InputError(
            f"The recording has a text of over {_MAX_NPZ_CHARS} characters, the limit in an NPZ file.",
            "Write the result as .csv or .npy.",
        )
    return np.array(cells)


def _is_dated(column: Column) -> bool:
    """Return whether a column of an array file holds dates, and not the sum of hours, minutes and seconds."""
    return column.is_stamps and bool(column.position)


def _dates(column: Column, rows: range) -> NDArray[Any]:
    unit, in_a_second = ("s", 1) if column.is_whole else ("us", 1e6)
    return np.rint(column.read(rows) * in_a_second).astype(f"datetime64[{unit}]")
