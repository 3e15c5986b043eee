"""From a file of named arrays to a table: NPZ, MATLAB, HDF5 and TDMS all go through here."""

import math
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from unlag.errors import InputError
from unlag.labels import Label, find_sheet, listed, parse_label, printable
from unlag.recordings.limits import MAX_ARRAYS, MAX_CHUNKS, MAX_COLUMNS, MAX_UNWRITTEN, Limits
from unlag.recordings.table import Column, Table, split_range
from unlag.recordings.text.metadata import stated_timing

BLOCK_BYTES = 1 << 19
_CHUNKS_IN_A_READ = 2000  # HDF5 takes kilobytes of memory for each
_TIME_UNITS = ("D", "h", "m", "s", "ms", "us", "ns")
_NUMERIC_KINDS = "biufmM"

# The first column that a block fills, and the block, with one row for each sample.
Block = tuple[int, NDArray[Any]]


@dataclass(frozen=True)
class NamedArray:
    """An array seen as a table, whose longer axis is time. Nothing is read until `blocks` is called.

    `path` is the groups that hold it and then its name. `attributes` may state a unit or a sample interval.
    It is stored in `chunks` pieces, and `unwritten` of its values are only declared.
    """

    path: tuple[str, ...]
    dtype: np.dtype[Any]
    shape: tuple[int, ...]
    blocks: Callable[["NamedArray"], Iterator[Block]]
    attributes: Mapping[str, Any] | None = None
    chunks: int = 0
    unwritten: int = 0

    @property
    def name(self) -> str:
        return printable("/".join(self.path))

    @property
    def axes(self) -> list[int]:
        """The lengths of the axes that are not 1."""
        return [length for length in self.shape if length != 1]

    @property
    def rows(self) -> int:
        return max(self.axes) if len(self.axes) == 2 else math.prod(self.axes)

    @property
    def columns(self) -> int:
        return min(self.axes) if len(self.axes) == 2 else int(len(self.axes) < 2)

    @property
    def is_transposed(self) -> bool:
        return len(self.axes) == 2 and self.axes[0] < self.axes[1]

    @property
    def fields(self) -> list[str]:
        return [name for name in self.dtype.names or () if self.dtype[name].kind in _NUMERIC_KINDS]

    @property
    def width(self) -> int:
        """The number of columns of real numbers."""
        if self.dtype.hasobject or self.dtype.itemsize > 16 * MAX_COLUMNS:
            return 0
        if self.dtype.names:
            return len(self.fields) if self.columns == 1 else 0
        return self.columns if self.dtype.kind in _NUMERIC_KINDS else 0

    @property
    def settings(self) -> list[str]:
        """The attributes as lines of metadata."""
        return [f"{key}={value}" for key, value in (self.attributes or {}).items()]

    @property
    def timing(self) -> tuple[int, float | None]:
        """Equal for arrays that can be columns of one table."""
        return self.rows, stated_timing(self.settings, ".").interval_s


def sliced(data: Any, chunks: Sequence[int] | None = None) -> Callable[[NamedArray], Iterator[Block]]:
    """Read anything that slices like an array. Blocks are whole `chunks`, so that none is unpacked twice."""

    def blocks(array: NamedArray) -> Iterator[Block]:
        if not array.axes:
            yield 0, np.asarray(data[()]).reshape(1, 1)
            return
        time_axis = array.shape.index(array.rows)
        chunk_rows = chunks[time_axis] if chunks else 1
        chunk_columns = math.prod(chunks) // chunk_rows if chunks else array.columns
        block_chunks = max(BLOCK_BYTES // (array.dtype.itemsize * chunk_columns * chunk_rows), 1)
        if array.chunks > _CHUNKS_IN_A_READ:
            block_chunks = min(
                block_chunks, _CHUNKS_IN_A_READ * array.rows // (array.chunks * chunk_rows) + 1
            )
        for columns in split_range(range(array.columns), chunk_columns):
            for rows in split_range(range(array.rows), block_chunks * chunk_rows):
                where = [slice(columns.start, columns.stop) if n > 1 else slice(1) for n in array.shape]
                where[time_axis] = slice(rows.start, rows.stop)
                block = data[tuple(where)]
                yield columns.start, np.moveaxis(block, time_axis, 0).reshape(len(rows), len(columns))

    return blocks


def check_count(arrays: int) -> None:
    if arrays > MAX_ARRAYS:
        raise InputError(
            f"it holds more than the limit of {MAX_ARRAYS:,} arrays.", "Save only the ones that you need."
        )


def load_arrays(arrays: Sequence[NamedArray], table: Table, sheet: str | int | None, limit: Limits) -> None:
    """Fill `table`. Arrays of one length become the columns, and single numbers are metadata.

    `sheet` names a group to read, or an array whose length to take. Otherwise the most samples win.
    """
    series = [array for array in arrays if array.width and array.rows > 1]
    if not series:
        raise InputError(
            "it holds no array of two or more real numbers.",
            "Save numeric arrays of one or two dimensions. Pickles and MATLAB tables are not loaded.",
        )
    wanted = series if sheet is None else _in_sheet(series, sheet)
    timings = Counter(array.timing for array in wanted)
    timing = max(timings, key=lambda timing: timing[0] * timings[timing])
    chosen = [array for array in wanted if array.timing == timing]
    limit.check_shape(timing[0], sum(array.width for array in chosen))
    _check_storage(chosen, table.notes)

    repeated = Counter(array.path[-1] for array in chosen)
    for array in chosen:
        name = array.path[-1]
        is_unclear = repeated[name] > 1 and not parse_label(name).hints_time
        load_array(array, ".".join(array.path) if is_unclear else name, table)

    groups = {array.path[:depth] for array in chosen for depth in range(len(array.path))}
    scalars = [array for array in arrays if array.rows == array.width == 1 and array.dtype.kind in "iuf"]
    settings = [
        f"{array.path[-1]}={next(array.blocks(array))[1].item()}"
        for array in scalars
        # Another run's numbers say nothing about this one.
        if array.path[:-1] in groups or not any(other.path[:-1] == array.path[:-1] for other in series)
    ]
    table.timing = stated_timing(settings + [line for array in chosen for line in array.settings], ".")
    if sheet is None and (others := [repr(array.name) for array in series if array.timing != timing]):
        table.notes.append(
            f"Left out {listed(others)}: the length or rate differs. To read one, give `sheet`."
        )


def _check_storage(arrays: Sequence[NamedArray], notes: list[str]) -> None:
    chunks, unwritten = sum(array.chunks for array in arrays), sum(array.unwritten for array in arrays)
    if chunks > MAX_CHUNKS:
        raise InputError(
            f"it has {chunks:,} chunks, and the limit is {MAX_CHUNKS:,}.", "Save it with larger chunks."
        )
    if unwritten > MAX_UNWRITTEN:
        raise InputError(
            f"it declares {unwritten:,} values that it does not hold, and the limit is {MAX_UNWRITTEN:,}.",
            "Cut its arrays to what was recorded.",
        )
    if unwritten:
        notes.append(f"About {unwritten:,} values were never written, and read as the file's fill value.")


def _in_sheet(series: Sequence[NamedArray], sheet: str | int) -> list[NamedArray]:
    """Return the arrays in the group `sheet`, or those that go with the array `sheet`."""
    paths = list(dict.fromkeys(a.path[:depth] for a in series for depth in range(1, len(a.path) + 1)))
    paths.sort(key=len)
    path = paths[find_sheet([printable("/".join(path)) for path in paths], sheet)]
    for named in series:
        if named.path == path:
            return [a for a in series if a.path[:-1] == path[:-1] and a.timing == named.timing]
    return [array for array in series if array.path[: len(path)] == path]


def load_array(array: NamedArray, name: str, table: Table) -> None:
    if array.fields:
        columns = [_add_column(table, parse_label(field), array.dtype[field]) for field in array.fields]
        for _, block in array.blocks(array):
            for column, field in zip(columns, array.fields, strict=True):
                _append(column, block[field][:, 0])
        return

    if array.is_transposed:
        table.notes.append(f"Took each of the array's {array.columns} rows as one column of samples.")
    # The columns of a matrix stay unnamed, so that its first may be found to be the time.
    label = _label(name, array) if array.columns == 1 else Label()
    columns = [_add_column(table, label, array.dtype) for _ in range(array.width)]
    for first, block in array.blocks(array):
        for column, values in zip(columns[first:], block.T, strict=False):
            _append(column, values)


def _label(name: str, array: NamedArray) -> Label:
    label = parse_label(name)
    attributes = {key.lower(): value for key, value in (array.attributes or {}).items()}
    unit = next((attributes[key] for key in ("unit", "units", "yunits") if key in attributes), "")
    # NetCDF writes a time's unit as `seconds since 2024-01-01`.
    return Label(label.name, label.unit or printable(str(unit)).partition(" since ")[0])


def _add_column(table: Table, label: Label, dtype: np.dtype[Any]) -> Column:
    if dtype.kind in "mM":
        return table.add_column(Label(label.name, "s"), is_stamps=dtype.kind == "M")
    return table.add_column(label)


def _append(column: Column, values: NDArray[Any]) -> None:
    if values.dtype.kind in "mM":
        unit, multiple = np.datetime_data(values.dtype)
        if unit not in _TIME_UNITS or multiple != 1:
            raise InputError(f"its times are of type {values.dtype}.", "Save them in seconds.")
        elapsed = values - np.datetime64("1970-01-01") if values.dtype.kind == "M" else values
        values = elapsed / np.timedelta64(1, "s")
    for rows in split_range(range(len(values))):
        column.append(values[rows.start : rows.stop].astype(np.float64))
