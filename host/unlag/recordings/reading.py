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
from unlag.recordings.clock import Clock, make_clock
from unlag.recordings.options import ReadOptions
from unlag.recordings.resampling import Resampler
from unlag.recordings.restarts import keep_main_run
from unlag.recordings.roles import Roles, assign_roles
from unlag.recordings.split_clocks import join_split_clocks
from unlag.recordings.sweeps import frequency_column, frequency_response, unnamed_frequency_column
from unlag.recordings.table import BLOCK_ROWS, Table, split_range

_NO_OPTIONS = ReadOptions()


@checked
def read_recording(path: Path | str, options: ReadOptions = _NO_OPTIONS) -> Recording:
    """Read a whole file, with time in seconds and signals in units without a prefix."""
    (recording,) = _read(Path(path), options, sys.maxsize, limits.IN_MEMORY)
    return recording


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
            return frequency_response(table, frequency, column, input_column)
        (recording,) = _against_time(table, options, sys.maxsize)
        return recording


@checked
def read_blocks(
    path: Path | str, options: ReadOptions = _NO_OPTIONS, rows: int = BLOCK_ROWS
) -> Iterator[Recording]:
    """Yield what `read_recording` returns, at most `rows` at a time, in constant memory.

    The whole file is checked before the first block, and every block carries all the notes.
    """
    if rows < 1:
        raise InputError(f"A block cannot have {rows} rows.", "Ask for at least one.")
    return _read(Path(path), options, rows, limits.STREAMED)


def select_column(recording: Recording, spec: str | int, flag: str) -> int:
    """Return the index in `recording.signals` of a name, or of a position counted from 1.

    Case, spaces and a unit do not matter in a name, and part of one will do if it fits one column.
    """
    return find_column(recording.names, spec, flag)


def _read(path: Path, options: ReadOptions, block_rows: int, limit: limits.Limits) -> Iterator[Recording]:
    with loaded_table(path, options, limit) as table:
        if frequency_column(table, options):
            raise InputError(
                "it is a frequency response, not a recording against time.",
                "Fit a plant to it. If its rows are samples in time, give `rate_hz`.",
            )
        yield from _against_time(table, options, block_rows)


def _against_time(table: Table, options: ReadOptions, block_rows: int) -> Iterator[Recording]:
    join_split_clocks(table)
    roles = _roles_in_main_run(table, options)
    return _blocks(table, roles, make_clock(table, roles, options), block_rows)


@contextmanager
def loaded_table(path: Path, options: ReadOptions, limit: limits.Limits) -> Iterator[Table]:
    """Open a file as columns of numbers. An error inside the block is given the file's name."""
    try:
        with closing(Table()) as table:
            _load(path, table, options, limit)
            _drop_empty_columns(table)
            yield table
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


def _roles_in_main_run(table: Table, options: ReadOptions) -> Roles:
    earlier_notes = list(table.notes)
    roles = assign_roles(table, options)
    if roles.clock and options.rate_hz is None and (note := keep_main_run(table, roles.clock)):
        table.notes = [*earlier_notes, note]
        _drop_empty_columns(table)
        return assign_roles(table, options)
    return roles


def _drop_empty_columns(table: Table) -> None:
    for column in [column for column in table.columns if not column.count]:
        table.discard(column)
    if not any(column.count > 1 for column in table.columns):
        raise InputError("it holds fewer than two samples.", "Record or export it again.")


def _rows_with_data(table: Table, roles: Roles, clock: Clock) -> range:
    """Find the rows from the first signal value to the last, oldest first, and note what is missing."""
    first_row = min(signal.first_row for signal in roles.signals)
    last_row = max(signal.last_row for signal in roles.signals)
    rows = range(first_row, last_row + 1)
    if trimmed := roles.signals[0].rows - len(rows):
        table.notes.append(f"Rows left out at the ends for having no signal: {trimmed:,}.")
    gaps = []
    for signal in roles.signals:
        name = table.name_of(signal)
        if signal in roles.own_clocks:
            table.notes.append(f"{name!r} has its own times, and was interpolated onto the first channel's.")
        elif missing := len(rows) - signal.count:
            gaps.append(f"{name!r}: {missing:,}")
    if gaps:
        table.notes.append(f"Values missing or over range in {listed(gaps)}.")

    untimed, earliest_s, latest_s = 0, np.inf, -np.inf
    for time_s in map(clock.time_s, split_range(rows)):
        untimed += int(np.count_nonzero(np.isnan(time_s)))
        earliest_s = np.fmin.reduce(time_s, initial=earliest_s)
        latest_s = np.fmax.reduce(time_s, initial=latest_s)
    if not earliest_s < latest_s:
        raise InputError("it holds fewer than two samples at different times.", "Record or export it again.")
    if untimed:
        table.notes.append(f"Rows left out for having no time: {untimed:,}.")
    return rows[::-1] if clock.is_newest_first else rows


def _blocks(table: Table, roles: Roles, clock: Clock, block_rows: int) -> Iterator[Recording]:
    all_rows = _rows_with_data(table, roles, clock)
    names = unique_names(
        signal.label.name or f"signal {position}" for position, signal in enumerate(roles.signals, 1)
    )
    units, factors = zip(*(signal.label.scale for signal in roles.signals), strict=True)
    resamplers = {signal: Resampler(signal, times, clock) for signal, times in roles.own_clocks.items()}
    for rows in split_range(all_rows, block_rows):
        time_s = clock.time_s(rows)
        timed = ~np.isnan(time_s)
        time_s = time_s[timed]
        if not len(time_s):
            continue
        signals = np.empty((len(names), len(time_s)))
        for values, signal, factor in zip(signals, roles.signals, factors, strict=True):
            raw = resamplers[signal].at(time_s) if signal in resamplers else signal.read(rows)[timed]
            np.multiply(raw, factor, out=values)
        yield Recording(time_s, signals, names, units, tuple(table.notes))
