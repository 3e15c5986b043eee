"""A file's columns, parsed once and parked in scratch files.

Much about a recording shows only at its end: that it runs newest first, that 01/02 is in
February, that a channel is empty. Parking the numbers lets those be settled, and any error
raised, before the first block is handed out, with memory that does not grow with the file.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from tempfile import SpooledTemporaryFile, TemporaryFile

import numpy as np

from unlag.labels import Label, listed
from unlag.recording import Floats, Mask

BLOCK_ROWS = 65_536
MAX_NAMED = 20
MAX_SENSORS = 2000
_HEAD_ROWS = 4096
_UNSPOOLED_BYTES = 1 << 20
# SCPI instruments write 9.9E37 for over range and 9.91E37 for no reading.
_OVER_RANGE = 9e37

# The cells of some rows of a text file, column by column.
Cells = list[list[str]]


class Column:
    """A growing run of numbers, NaN where one is missing, and what it takes to tell a clock from a signal.

    `count` is the number of values present, `first_row` to `last_row` is where they lie, and `rises`
    and `falls` count the steps between them. A column of text holds the index of each cell in `texts`.
    """

    def __init__(self, label: Label, *, is_stamps: bool = False) -> None:
        self.label = label
        self.is_stamps = is_stamps
        self.rows = self.count = self.rises = self.falls = self.first_row = self.last_row = 0
        self.first = self.last = math.nan
        self.is_whole = True
        self.texts: list[str] = []
        self.position = 0  # among all the columns of the file, from 1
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

    def replace(self, blocks: Iterable[Floats]) -> None:
        """Hold `blocks` from now on. They may be made from the present values."""
        new = Column(self.label, is_stamps=self.is_stamps)
        new.position = self.position
        for values in blocks:
            new.append(values)
        self.close()
        vars(self).update(vars(new))

    def read(self, rows: range) -> Floats:
        """Return the values in `rows`, which counts up or down by one. The array is read-only."""
        self._file.seek(8 * (rows.start if rows.step > 0 else rows.stop + 1))
        return np.frombuffer(self._file.read(len(rows) * 8))[:: rows.step]

    def blocks(self) -> Iterator[Floats]:
        return map(self.read, split_range(range(self.rows)))

    def all(self) -> Floats:
        return self.read(range(self.rows))

    def head(self) -> Floats:
        """Return the first few thousand values that are present."""
        values = self.read(range(self.first_row, self.last_row + 1)[:_HEAD_ROWS])
        return values[~np.isnan(values)]

    def distinct(self, most: int) -> list[float]:
        """Return the different values as they first appear. Stop looking once there are over `most`."""
        found: dict[float, None] = {}
        for values in self.blocks():
            found |= dict.fromkeys(values[~np.isnan(values)].tolist())
            if len(found) > most:
                break
        return list(found)

    def steps(self) -> Iterator[Floats]:
        """Yield, for each block, how far each value is from the last one present. A missing one gives 0."""
        previous = math.nan
        for values in self.blocks():
            is_present = ~np.isnan(values)
            present = np.append(previous, values[is_present])
            steps = np.zeros(len(values))
            steps[is_present], previous = np.diff(present), present[-1]
            yield steps

    def reversals(self, direction: int) -> Iterator[int]:
        """Yield the rows at which the values step against `direction`, which is 1 or -1."""
        for block, steps in enumerate(self.steps()):
            yield from (block * BLOCK_ROWS + np.flatnonzero(direction * steps < 0)).tolist()

    def ids(self) -> list[str]:
        """Return the different values or texts, as a user would give them to `where`."""
        values = sorted(self.distinct(MAX_SENSORS))[: MAX_SENSORS + 1]
        return [self.texts[int(value)] if self.texts else f"{value:.15g}" for value in values]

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


class Spelling:
    """The rows of a text file as they were written, kept in a scratch file so that they can be written back.

    `split` turns lines into cells, and `headings` has an entry for each cell of a row.
    """

    def __init__(self, split: Callable[[list[str]], Cells]) -> None:
        self.headings: list[str] = []
        self._split = split
        self._chunks = 0
        self._file = TemporaryFile()  # noqa: SIM115 (its Table closes it)

    def append(self, lines: list[str]) -> None:
        np.save(self._file, np.frombuffer("\n".join(lines).encode(errors="replace"), np.uint8))
        self._chunks += 1

    def blocks(self, rows: range) -> Iterator[Cells]:
        self._file.seek(0)
        first = 0
        for _ in range(self._chunks):
            lines = np.load(self._file).tobytes().decode().split("\n")
            if wanted := lines[max(rows.start - first, 0) : max(rows.stop - first, 0)]:
                cells = self._split(wanted)
                yield cells + [[""] * len(wanted)] * (len(self.headings) - len(cells))
            first += len(lines)

    def close(self) -> None:
        self._file.close()


@dataclass
class Table:
    """Columns of equal length. A reader fills it in, and whoever made it closes it.

    `first_row` counts the rows that were cut from its start.

    Only a text file has the rest. `tags` are its columns of text, and `lines` is the line that each row came
    from. `damage` describes the first line that looks like data but could not be read. `spelling` is kept if
    the table `is_written_back`.
    """

    columns: list[Column] = field(default_factory=list)
    timing: StatedTiming = StatedTiming()
    notes: list[str] = field(default_factory=list)
    tags: list[Column] = field(default_factory=list)
    lines: Column | None = None
    first_row: int = 0
    damage: str = ""
    is_written_back: bool = False
    spelling: Spelling | None = None
    _opened: list[Column] = field(default_factory=list)

    def add_column(self, label: Label, *, is_stamps: bool = False) -> Column:
        self.columns.append(self.scratch(label, is_stamps=is_stamps))
        self.columns[-1].position = len(self.columns)
        return self.columns[-1]

    def scratch(self, label: Label, *, is_stamps: bool = False) -> Column:
        """Make a column that is closed with the table, but is not one of its `columns`."""
        self._opened.append(Column(label, is_stamps=is_stamps))
        return self._opened[-1]

    def name_of(self, column: Column) -> str:
        return column.label.name or f"column {self.columns.index(column) + 1}"

    def keep(self, wanted: Iterable[Mask]) -> None:
        """Keep the rows that are true in `wanted`, which has an array for each block."""
        masks = list(map(np.packbits, wanted))
        for column in filter(None, [*self.columns, self.lines]):
            column.replace(
                values[np.unpackbits(mask, count=len(values)).view(bool)]
                for values, mask in zip(column.blocks(), masks, strict=True)
            )

    def lines_of(self, chosen: Mask) -> str:
        """Name the rows that are true in `chosen`, by their lines if the file is text."""
        numbers = self.lines.all()[chosen] if self.lines else np.flatnonzero(chosen) + 1
        noun, plural = "line" if self.lines else "row", "s" if len(numbers) > 1 else ""
        return f"{noun}{plural} {listed([f'{number:.0f}' for number in numbers], MAX_NAMED)}"

    def discard(self, column: Column) -> None:
        self.columns.remove(column)
        column.close()

    def close(self) -> None:
        for opened in filter(None, [*self._opened, self.spelling]):
            opened.close()


def split_range(rows: range, size: int = BLOCK_ROWS) -> Iterator[range]:
    return (rows[start : start + size] for start in range(0, len(rows), size))
