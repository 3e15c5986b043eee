"""From a path to a `Recording`, whole or block by block."""

import stat
import sys
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

import numpy as np

from unlag.arguments import checked
from unlag.errors import InputError
from unlag.frequency_response import FrequencyResponse
from unlag.labels import find_column, listed, unique_names
from unlag.recording import Recording
from unlag.recordings import formats, limits
from unlag.recordings.clock import Resampler, make_clock
from unlag.recordings.options import ReadOptions
from unlag.recordings.roles import Roles, assign_roles, join_split_clocks
from unlag.recordings.selection import keep_main_run, keep_rows, without_missing
from unlag.recordings.sensors import check_one_sensor
from unlag.recordings.sweeps import frequency_column, frequency_response, unnamed_frequency_column
from unlag.recordings.table import BLOCK_ROWS, Column, StatedTiming, Table, split_range
from unlag.recordings.text.metadata import stated_timing

_NO_OPTIONS = ReadOptions()


class OpenRecording:
    """A file that has been parsed and checked, whose rows can be gone through any number of times.

    `names`, `units` and `notes` are as in a `Recording`, and `rows` counts the rows that have a time.
    If the table is to be written back, that includes rows at either end that have no signal.
    `factors` took each signal from the file's unit to the one in `units`.
    """

    def __init__(self, table: Table, options: ReadOptions) -> None:
        if frequency_column(table, options):
            raise InputError(
                "it is a frequency response, not a recording against time.",
                "Fit a plant to it. If its rows are samples in time, give `rate_hz`.",
            )
        join_split_clocks(table)
        roles = _roles_in_main_run(table, options)
        self.table = table
        self.clock = make_clock(table, roles, options)
        self.time_column = roles.clock if roles.clock is self.clock.column else None
        self.names = unique_names(each.label.name or f"signal {n}" for n, each in enumerate(roles.signals, 1))
        self.units, self.factors = zip(*(signal.label.scale for signal in roles.signals), strict=True)
        self._own_clocks = roles.own_clocks
        self._signals = without_missing(table, roles.signals, self.names, options)
        self._span = range(table.columns[0].rows) if table.is_written_back else self._rows_with_data()
        self._note_gaps()
        self.rows = self._count_timed_rows()
        self.notes = tuple(table.notes)

    def blocks(self, rows: int = BLOCK_ROWS) -> Iterator[Recording]:
        """Yield the rows, oldest first and at most `rows` at a time."""
        own_clocks = {self._signals[column]: times for column, times in self._own_clocks.items()}
        resamplers = {signal: Resampler(signal, times, self.clock) for signal, times in own_clocks.items()}
        for block in split_range(self.clock.oldest_first(self._span), rows):
            time_s = self.clock.time_s(block)
            timed = ~np.isnan(time_s)
            time_s = time_s[timed]
            if not len(time_s):
                continue
            signals = np.empty((len(self.names), len(time_s)))
            for values, signal in zip(signals, self._signals.values(), strict=True):
                raw = resamplers[signal].at(time_s) if signal in resamplers else signal.read(block)[timed]
                np.multiply(raw, signal.label.scale[1], out=values)
            yield Recording(time_s, signals, self.names, self.units, self.notes)

    def name_of(self, column: Column) -> str:
        """Name a column of `table`. One that is neither the time nor a signal may have no name."""
        names = dict(zip(self._signals, self.names, strict=True))
        return names.get(column) or column.label.name or ("time" if column is self.time_column else "")

    def _rows_with_data(self) -> range:
        signals = [signal for signal in self._signals.values() if signal.count]
        rows = range(min(each.first_row for each in signals), max(each.last_row for each in signals) + 1)
        if trimmed := signals[0].rows - len(rows):
            self.table.notes.append(f"Rows left out at the ends for having no signal: {trimmed:,}.")
        return rows

    def _note_gaps(self) -> None:
        notes, gaps = self.table.notes, []
        for column, signal in self._signals.items():
            name = self.table.name_of(column)
            if column in self._own_clocks:
                notes.append(f"{name!r} has its own times, and was interpolated onto the first channel's.")
            elif missing := len(self._span) - signal.count:
                gaps.append(f"{name!r}: {missing:,}")
        if gaps:
            notes.append(f"Values missing or over range in {listed(gaps)}.")

    def _count_timed_rows(self) -> int:
        untimed, earliest_s, latest_s = 0, np.inf, -np.inf
        for time_s in map(self.clock.time_s, split_range(self._span)):
            untimed += int(np.count_nonzero(np.isnan(time_s)))
            earliest_s = np.fmin.reduce(time_s, initial=earliest_s)
            latest_s = np.fmax.reduce(time_s, initial=latest_s)
        if not earliest_s < latest_s:
            raise InputError(
                "it holds fewer than two samples at different times.", "Record or export it again."
            )
        if untimed:
            self.table.notes.append(f"Rows left out for having no time: {untimed:,}.")
        return len(self._span) - untimed


@checked
def read_recording(path: Path | str, options: ReadOptions = _NO_OPTIONS) -> Recording:
    """Read a whole file, with time in seconds and signals in units without a prefix."""
    with loaded_table(Path(path), options, limits.IN_MEMORY) as table:
        return next(OpenRecording(table, options).blocks(sys.maxsize))


@checked
def read_measurement(
    path: Path | str,
    options: ReadOptions = _NO_OPTIONS,
    column: str | int | None = None,
    input_column: str | int | None = None,
) -> Recording | FrequencyResponse:
    """Read a whole file, which may be a recording or a frequency response.

    Of a frequency response, `column` picks the gain, and `input_column` an amplitude to divide it by.
    """
    with loaded_table(Path(path), options, limits.IN_MEMORY) as table:
        if frequency := frequency_column(table, options) or unnamed_frequency_column(table, options):
            others = [other for other in table.columns if other is not frequency]
            check_one_sensor(table, frequency, others, options)
            known = without_missing(table, others, list(map(table.name_of, others)), options)
            table.columns = [known.get(each, each) for each in table.columns]
            return frequency_response(table, frequency, column, input_column)
        return next(OpenRecording(table, options).blocks(sys.maxsize))


@checked
def read_blocks(
    path: Path | str, options: ReadOptions = _NO_OPTIONS, rows: int = BLOCK_ROWS
) -> Iterator[Recording]:
    """Yield what `read_recording` returns, at most `rows` at a time, in constant memory.

    The whole file is checked before the first block, and every block carries all the notes.
    """
    if rows < 1:
        raise InputError(f"A block cannot have {rows} rows.", "Ask for at least one.")

    def blocks() -> Iterator[Recording]:
        with loaded_table(Path(path), options, limits.STREAMED) as table:
            yield from OpenRecording(table, options).blocks(rows)

    return blocks()


@checked
@contextmanager
def open_recording(path: Path | str, options: ReadOptions = _NO_OPTIONS) -> Iterator[OpenRecording]:
    """Parse a file once, to go through all its rows in constant memory and perhaps write them back."""
    with closing(Table(is_written_back=True)) as table:
        with _naming(Path(path)):
            _load(Path(path), table, options, limits.STREAMED)
            recording = OpenRecording(table, options)
        yield recording


@checked
def select_column(recording: Recording | OpenRecording, spec: str | int, flag: str = "`column`") -> int:
    """Return the index in `recording.signals` of a name, or of a position counted from 1.

    Case, spaces and a unit do not matter in a name, and part of one will do if it fits one column.
    An error starts with `flag`.
    """
    return find_column(recording.names, spec, flag)


@contextmanager
def loaded_table(path: Path, options: ReadOptions, limit: limits.Limits) -> Iterator[Table]:
    """Open a file as columns of numbers. An error inside the block is given the file's name."""
    with _naming(path), closing(Table()) as table:
        _load(path, table, options, limit)
        yield table


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"Cannot read {path}: {error.cause}", error.remedy) from None
    except OSError as error:
        raise InputError(
            f"Cannot read {path}: {error.strerror or error}.",
            "Check the name, that you may read the file, and that the temporary folder has room.",
        ) from error


def _load(path: Path, table: Table, options: ReadOptions, limit: limits.Limits) -> None:
    if "\0" in str(path) or not stat.S_ISREG(path.stat().st_mode):
        raise InputError("it is a folder or a device, not a file.", "Give the name of a saved recording.")
    limit.check_bytes(path.stat().st_size)
    with open(path, "rb") as file, np.errstate(all="ignore"):
        formats.load(file, table, options, limit)
    if not table.lines:
        keep_rows(table, options)
    _drop_empty_columns(table)


def _roles_in_main_run(table: Table, options: ReadOptions) -> Roles:
    earlier_notes = list(table.notes)
    roles = assign_roles(table, options)
    check_one_sensor(table, roles.clock, roles.signals, options)
    if roles.clock and options.rate_hz is None and (note := keep_main_run(table, roles.clock)):
        table.notes = [*earlier_notes, note]
        _drop_empty_columns(table)
        return assign_roles(table, options)
    return roles


def _drop_empty_columns(table: Table) -> None:
    empty = [column for column in table.columns if not column.count]
    for column in empty:
        table.discard(column)
    names = [column.label.name for column in empty if column.label.name and not column.is_stamps]
    # A heading such as `Increment` has its value above the table.
    if names := [repr(name) for name in names if stated_timing([f"{name}\t1"], ".") == StatedTiming()]:
        table.notes.append(f"Left out for having no values: {listed(names)}.")
    if not any(column.count > 1 for column in table.columns):
        raise InputError("it holds fewer than two samples.", "Record or export it again.")
