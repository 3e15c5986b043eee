"""From a file of named arrays to a table: NPZ, MATLAB, HDF5 and TDMS all go through here."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from unlag.errors import InputError
from unlag.labels import Label, find_sheet, listed, parse_label, printable
from unlag.recording import Floats
from unlag.recordings.limits import MAX_CHUNKS, MAX_COLUMNS, MAX_UNWRITTEN, Limits, check_array_count
from unlag.recordings.table import Table, split_range
from unlag.recordings.text.metadata import stated_timing

BLOCK_BYTES = 1 << 19
_CHUNKS_IN_A_READ = 2000  # HDF5 takes kilobytes of memory for each
_TIME_UNITS = ("D", "h", "m", "s", "ms", "us", "ns")
_NUMERIC_KINDS = "biufmM"

# The first column that a block fills, and the block, with one row for each sample.
Block = tuple[int, NDArray[Any]]


class NamedArray:
    """An array seen as a table, whose longer axis is time. Nothing is read until `blocks` is called.

    `path` is the groups that hold it and then its name. `data` slices like an array, unless a subclass reads
    it in another way. `attributes` may state a unit or a sample interval.
    """

    # HDF5 stores an array in chunks, and may only declare some of its values. A compressed chunk is unpacked
    # whole, however little of it is asked for, so its shape decides the blocks.
    chunks = unwritten = 0
    compressed_shape: tuple[int, ...] = ()

    def __init__(
        self,
        path: tuple[str, ...],
        data: Any,
        dtype: np.dtype[Any],
        shape: tuple[int, ...],
        attributes: Mapping[str, Any] | None = None,
    ) -> None:
        self.path, self.data, self.dtype, self.shape = path, data, dtype, shape
        self.attributes = attributes or {}
        self.settings = [f"{key}={value}" for key, value in self.attributes.items()]  # as lines of metadata
        self.fields = [name for name in dtype.names or () if dtype[name].kind in _NUMERIC_KINDS]
        axes = [length for length in shape if length != 1]
        self.is_transposed = len(axes) == 2 and axes[0] < axes[1]
        if len(axes) == 2:
            self.rows, self.columns = max(axes), min(axes)
        else:
            self.rows, self.columns = math.prod(axes), int(len(axes) < 2)

    @property
    def width(self) -> int:
        """The number of columns of real numbers."""
        if self.dtype.hasobject or self.dtype.itemsize > 16 * MAX_COLUMNS:
            return 0
        if self.dtype.names:
            return len(self.fields) if self.columns == 1 else 0
        return self.columns if self.dtype.kind in _NUMERIC_KINDS else 0

    @property
    def timing(self) -> tuple[int, float | None]:
        """Equal for arrays that can be columns of one table."""
        return self.rows, stated_timing(self.settings, ".").interval_s

    def blocks(self) -> Iterator[Block]:
        if self.rows == 1:
            yield 0, np.asarray(self.data[()]).reshape(1, 1)
            return
        time_axis = self.shape.index(self.rows)
        chunk_rows, chunk_columns = 1, self.columns
        if self.compressed_shape:
            chunk_rows = self.compressed_shape[time_axis]
            chunk_columns = math.prod(self.compressed_shape) // chunk_rows
        block_chunks = max(BLOCK_BYTES // (self.dtype.itemsize * chunk_columns * chunk_rows), 1)
        if self.chunks > _CHUNKS_IN_A_READ:
            block_chunks = min(block_chunks, _CHUNKS_IN_A_READ * self.rows // (self.chunks * chunk_rows) + 1)
        for columns in split_range(range(self.columns), chunk_columns):
            for rows in split_range(range(self.rows), block_chunks * chunk_rows):
                where = [slice(columns.start, columns.stop) if n > 1 else slice(1) for n in self.shape]
                where[time_axis] = slice(rows.start, rows.stop)
                block = self.data[tuple(where)]
                yield columns.start, np.moveaxis(block, time_axis, 0).reshape(len(rows), len(columns))


def load_arrays(arrays: Sequence[NamedArray], table: Table, sheet: str | int | None, limit: Limits) -> None:
    """Fill `table`. Arrays of one length become the columns, and single numbers are metadata.

    `sheet` names a group to read, or an array whose length to take. Otherwise the most samples win.
    """
    check_array_count(len(arrays))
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
        f"{array.path[-1]}={next(array.blocks())[1].item()}"
        for array in scalars
        # Another run's numbers say nothing about this one.
        if array.path[:-1] in groups or not any(other.path[:-1] == array.path[:-1] for other in series)
    ]
    table.timing = stated_timing(settings + [line for array in chosen for line in array.settings], ".")
    others = [repr(printable("/".join(array.path))) for array in series if array.timing != timing]
    if others and sheet is None:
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
    """Add a column to `table` for each field of `array`, or else for each of its columns."""
    if array.fields:
        labels = list(map(parse_label, array.fields))
    elif array.columns == 1:
        labels = [_label(name, array)]
    else:
        # The columns of a matrix stay unnamed, so that its first may be found to be the time.
        labels = [Label()] * array.columns
    if array.is_transposed:
        table.notes.append(f"Took each of the array's {array.columns} rows as one column of samples.")
    kinds = [array.dtype[field].kind for field in array.fields] or [array.dtype.kind] * array.columns
    columns = [
        table.add_column(Label(label.name, "s") if kind in "mM" else label, is_stamps=kind == "M")
        for label, kind in zip(labels, kinds, strict=True)
    ]
    for first, block in array.blocks():
        parts = [block[field][:, 0] for field in array.fields] or list(block.T)
        for column, values in zip(columns[first:], parts, strict=False):
            for rows in split_range(range(len(values))):
                column.append(_as_floats(values[rows.start : rows.stop]))


def _label(name: str, array: NamedArray) -> Label:
    label = parse_label(name)
    attributes = {key.lower(): value for key, value in array.attributes.items()}
    unit = next((attributes[key] for key in ("unit", "units", "yunits") if key in attributes), "")
    # NetCDF writes a time's unit as `seconds since 2024-01-01`.
    return Label(label.name, label.unit or printable(str(unit)).partition(" since ")[0])


def _as_floats(values: NDArray[Any]) -> Floats:
    """Convert numbers of any type, and dates and durations to seconds."""
    if values.dtype.kind in "mM":
        unit, multiple = np.datetime_data(values.dtype)
        if unit not in _TIME_UNITS or multiple != 1:
            raise InputError(f"its times are of type {values.dtype}.", "Save them in seconds.")
        elapsed = values - np.datetime64("1970-01-01") if values.dtype.kind == "M" else values
        values = elapsed / np.timedelta64(1, "s")
    return values.astype(np.float64)
