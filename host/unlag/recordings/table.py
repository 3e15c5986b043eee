"""A file's columns, parsed once and parked in scratch files.

Much about a recording shows only at its end: that it runs newest first, that 01/02 is in
February, that a channel is empty. Parking the numbers lets those be settled, and any error
raised, before the first block is handed out, with memory that does not grow with the file.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from tempfile import SpooledTemporaryFile

import numpy as np
from numpy.typing import NDArray

from unlag.labels import Label
from unlag.recording import Floats

BLOCK_ROWS = 65_536
_HEAD_ROWS = 4096
_UNSPOOLED_BYTES = 1 << 20
# SCPI instruments write 9.9E37 for over range and 9.91E37 for no reading.
_OVER_RANGE = 9e37


class Column:
    """A growing run of numbers, NaN where one is missing, and what it takes to tell a clock from a signal.

    `count` is the number of values present, `first_row` to `last_row` is where they lie, and `rises`
    and `falls` count the steps between them.
    """

    def __init__(self, label: Label, *, is_stamps: bool = False) -> None:
        self.label = label
        self.is_stamps = is_stamps
        self.rows = self.count = self.rises = self.falls = self.first_row = self.last_row = 0
        self.first = self.last = math.nan
        self.is_whole = True
        self._file = SpooledTemporaryFile(_UNSPOOLED_BYTES)  # noqa: SIM115 (its Table closes it)

    def append(self, values: Floats) -> None:
        is_present = np.abs(values) < _OVER_RANGE
        self._file.seek(self.rows * 8)
        self._file.write(np.where(is_present, values, np.nan).tobytes())
        present_rows = np.flatnonzero(is_present)
        if len(present_rows):
            present = values[present_rows]
            if not self.count:
                self.first, self.first_row = float(present[0]), self.rows + int(present_rows[0])
            steps = np.diff(present, prepend=self.last)
            self.rises += int(np.count_nonzero(steps > 0))
            self.falls += int(np.count_nonzero(steps < 0))
            self.is_whole = self.is_whole and bool(np.all(present == np.rint(present)))
            self.count += len(present)
            self.last, self.last_row = float(present[-1]), self.rows + int(present_rows[-1])
        self.rows += len(values)

    def read(self, rows: range) -> Floats:
        """Return the values in `rows`, which counts up or down by one. The array is read-only."""
        self._file.seek(min(rows[0], rows[-1]) * 8)
        return np.frombuffer(self._file.read(len(rows) * 8))[:: rows.step]

    def blocks(self) -> Iterator[Floats]:
        return map(self.read, split_range(range(self.rows)))

    def head(self) -> Floats:
        """Return the first few thousand values that are present."""
        values = self.read(range(self.first_row, self.last_row + 1)[:_HEAD_ROWS])
        return values[~np.isnan(values)]

    def reversals(self, direction: int) -> Iterator[NDArray[np.intp]]:
        """Yield, for each block, the rows at which the values step against `direction`, which is 1 or -1."""
        previous = math.nan
        for rows in split_range(range(self.rows)):
            values = self.read(rows)
            present_rows = np.flatnonzero(~np.isnan(values))
            present = np.append(previous, values[present_rows])
            yield rows.start + present_rows[direction * np.diff(present) < 0]
            previous = present[-1]

    @property
    def span(self) -> float:
        return abs(self.last - self.first)

    @property
    def moves(self) -> int:
        """The number of steps in the direction in which most go."""
        return max(self.rises, self.falls)

    @property
    def is_monotonic(self) -> bool:
        return (self.rises > 0) != (self.falls > 0)

    def close(self) -> None:
        self._file.close()


@dataclass(frozen=True)
class StatedTiming:
    """What a file says about time outside its columns."""

    interval_s: float | None = None
    start_s: float | None = None
    unit: str = ""


@dataclass
class Table:
    """Columns of equal length. A reader fills it in, and whoever made it closes it."""

    columns: list[Column] = field(default_factory=list)
    timing: StatedTiming = StatedTiming()
    notes: list[str] = field(default_factory=list)

    def add_column(self, label: Label, *, is_stamps: bool = False) -> Column:
        self.columns.append(Column(label, is_stamps=is_stamps))
        return self.columns[-1]

    def name_of(self, column: Column) -> str:
        return column.label.name or f"column {self.columns.index(column) + 1}"

    def keep(self, rows: range) -> None:
        """Replace each column with one that has only `rows`."""
        for whole in list(self.columns):
            part = self.add_column(whole.label, is_stamps=whole.is_stamps)
            for block in split_range(rows):
                part.append(whole.read(block))
            self.discard(whole)

    def discard(self, column: Column) -> None:
        self.columns.remove(column)
        column.close()

    def close(self) -> None:
        for column in self.columns:
            column.close()


def split_range(rows: range, size: int = BLOCK_ROWS) -> Iterator[range]:
    return (rows[start : start + size] for start in range(0, len(rows), size))
