"""The time of each row in seconds, from a column of times or from a sample interval."""

import math
from dataclasses import dataclass

import numpy as np

from unlag.errors import InputError
from unlag.labels import seconds_per
from unlag.quantity import format_quantity
from unlag.recording import Floats
from unlag.recordings.options import ReadOptions
from unlag.recordings.roles import Roles, counts_rows
from unlag.recordings.table import Column, Table, split_range

# Seconds since 1970 from the year 2001 on, and LabVIEW's seconds since 1904.
_EPOCH_S = (1e9, 4.5e9)
# A spreadsheet's days since 1900, for the years 1995 to 2064.
_SPREADSHEET_DAYS = (35_000, 60_000)
_DATE_NAMES = ("date", "datum", "fecha")
# Whole numbers this far apart are as likely a microcontroller's milliseconds as a logger's seconds.
_SUSPECT_STEP = 10


@dataclass(frozen=True)
class Clock:
    """time = start_s + (reading − origin) × step_s, where the reading is `column` or else the row number."""

    column: Column | None
    step_s: float
    origin: float = 0.0
    start_s: float = 0.0
    is_newest_first: bool = False

    def oldest_first(self, rows: range) -> range:
        return rows[::-1] if self.is_newest_first else rows

    def seconds(self, readings: Floats) -> Floats:
        return self.start_s + (readings - self.origin) * self.step_s

    def time_s(self, rows: range) -> Floats:
        if self.column:
            return self.seconds(self.column.read(rows))
        return self.seconds(np.arange(rows.start, rows.stop, rows.step, dtype=np.float64))


class Resampler:
    """Interpolates `signal`, sampled at `times`, holding only the stretch that is being asked for."""

    def __init__(self, signal: Column, times: Column, clock: Clock) -> None:
        blocks = split_range(clock.oldest_first(range(times.rows)))
        self._unread = ((clock.seconds(times.read(rows)), signal.read(rows)) for rows in blocks)
        self._time_s: Floats = np.empty(0)
        self._values: Floats = np.empty(0)

    def at(self, time_s: Floats) -> Floats:
        """Return the signal at `time_s`, NaN outside its own record. Each call must ask for later times."""
        while not len(self._time_s) or self._time_s[-1] < time_s[-1]:
            if not (block := next(self._unread, None)):
                break
            own_time_s, values = block
            timed = ~np.isnan(own_time_s)
            keep_from = max(int(np.searchsorted(self._time_s, time_s[0])) - 1, 0)
            self._time_s = np.concatenate([self._time_s[keep_from:], own_time_s[timed]])
            self._values = np.concatenate([self._values[keep_from:], values[timed]])
        return np.interp(time_s, self._time_s, self._values, left=np.nan, right=np.nan)


def make_clock(table: Table, roles: Roles, options: ReadOptions) -> Clock:
    column = roles.clock
    is_newest_first = column is not None and column.is_monotonic and column.falls > 0
    if is_newest_first:
        table.notes.append("The file runs newest first, so it was read from the end.")
    if options.rate_hz is not None:
        if column or table.timing.interval_s:
            table.notes.append("Spaced the rows by `rate_hz`, in place of the file's own times.")
        if column and is_newest_first:
            return Clock(None, -1 / options.rate_hz, origin=column.last_row, is_newest_first=True)
        return _even_clock(roles.index, 1 / options.rate_hz, None)
    if column is None:
        return _from_stated_interval(table, roles.index)

    for timed in (column, *roles.own_clocks.values()):
        _check_order(timed, table.name_of(timed), is_newest_first)
    unit_s = _unit_s(column, table, options)
    earliest = min(column.first, column.last)
    origin = 0.0
    if column.is_stamps or _EPOCH_S[0] <= earliest * unit_s <= _EPOCH_S[1]:
        origin = earliest
        table.notes.append("Time counts from the earliest stamp.")

    repeats = column.count - 1 - column.moves
    interval_s = table.timing.interval_s
    if repeats and interval_s and not (is_newest_first or roles.own_clocks):
        rounding_s = column.span * unit_s / column.moves
        if abs(column.span * unit_s - (column.rows - 1) * interval_s) <= 2 * rounding_s:
            table.notes.append("The times are rounded, so the stated sample interval was used instead.")
            return Clock(None, interval_s, start_s=(earliest - origin) * unit_s)
    if repeats:
        table.notes.append(
            f"Rows that repeat the time before them: {repeats:,}. If the sampling was even, give `rate_hz`."
        )
    return Clock(column, unit_s, origin, is_newest_first=is_newest_first)


def _even_clock(index: Column | None, interval_s: float, start_s: float | None) -> Clock:
    """Make a clock for even sampling. An index is followed, since it shows where samples are missing."""
    if index is None or index.falls:
        return Clock(None, interval_s, start_s=start_s or 0.0)
    if start_s is None:
        return Clock(index, interval_s, origin=index.first)
    return Clock(index, interval_s, start_s=start_s)


def _from_stated_interval(table: Table, index: Column | None) -> Clock:
    interval_s = table.timing.interval_s
    if interval_s is None and index:
        raise InputError(
            f"{table.name_of(index)!r} counts the rows, and nothing says how far apart they are.",
            "Give the sample rate with `rate_hz`, or `time_unit` if that column is the time.",
        )
    if interval_s is None:
        raise InputError(
            "it has no column of rising times and states no sample interval.",
            "Give the sample rate with `rate_hz`, or name the column with `time_column`.",
        )
    table.notes.append(f"Time comes from the stated sample interval, {format_quantity(interval_s, 's')}.")
    return _even_clock(index, interval_s, table.timing.start_s)


def _check_order(column: Column, name: str, is_newest_first: bool) -> None:
    if not column.moves:
        raise InputError(
            f"the time in {name!r} never advances.",
            "Give the sample rate with `rate_hz`, or name another column with `time_column`.",
        )
    if column.rises if is_newest_first else column.falls:
        row = next(column.reversals(-1 if is_newest_first else 1))
        raise InputError(
            f"the time in {name!r} jumps back at data row {row + 1:,}.",
            "Keep one run in each file, or give `rate_hz` to space the rows evenly, "
            "or name another column with `time_column`.",
        )


def _unit_s(column: Column, table: Table, options: ReadOptions) -> float:
    """Return the seconds in one unit of `column`: as told, as stated, as implied, or else assumed."""
    if column.is_stamps:
        return 1.0
    if stated_s := seconds_per(options.time_unit or "") or column.label.seconds_per_unit:
        return stated_s
    name = table.name_of(column)
    if _is_time_of_day(column):
        raise InputError(
            f"the time in {name!r} skips from 59 to 00, like a time of day without its colons.",
            "Give the sample rate with `rate_hz`, or write the times as 12:34:56.",
        )
    implied_s, stated_s = _implied_unit_s(column, table), seconds_per(table.timing.unit)
    # Some scopes state the unit of their screen's scale, and still export seconds.
    if stated_s and implied_s not in (None, stated_s) and not counts_rows(column):
        raise _unit_needed(name, f"does not fit the stated unit, {table.timing.unit!r}")
    if implied_s and implied_s != 1:
        table.notes.append(f"Took one unit of {name!r} as {format_quantity(implied_s, 's')}.")
    if known_s := implied_s or stated_s:
        return known_s
    if doubt := _doubt_about_seconds(column):
        raise _unit_needed(name, doubt)
    table.notes.append(f"Took {name!r} as time in seconds. If it is not, give `time_unit` or `rate_hz`.")
    return 1.0


def _unit_needed(name: str, why: str) -> InputError:
    return InputError(
        f"the time in {name!r} {why}.", "Give its unit with `time_unit`: ns, us, ms, s, min, h or d."
    )


def _is_time_of_day(column: Column) -> bool:
    """Return whether the last two digits run up to 59 and start again, as in 235959."""
    readings = column.head()
    last_digits = readings % 100
    leaps = np.abs(np.diff(readings)) > 40
    fills_a_minute = last_digits.min() < 10 and 45 <= last_digits.max() < 60
    return bool(fills_a_minute and 0 < leaps.sum() < len(leaps) / 3)


def _implied_unit_s(column: Column, table: Table) -> float | None:
    """Find the unit that makes `column` agree with the file's other times, or puts it in the present era."""
    interval_s = table.timing.interval_s
    spans_s = [other.span for other in table.columns if other.is_stamps and other.is_monotonic]
    if interval_s:
        spans_s.append(interval_s * (column.count - 1))
    for span_s in spans_s:
        for unit_s in (1.0, 1e-3, 1e-6, 1e-9, 60.0, 3600.0, 86400.0):
            if math.isclose(column.span * unit_s, span_s, rel_tol=0.25):
                return unit_s
    if interval_s and counts_rows(column):
        return interval_s
    # A free-running microsecond counter also passes 1e9, but in far larger steps than a logger's seconds.
    for unit_s in (1.0, 1e-3, 1e-6, 1e-9):
        is_ticks = unit_s == 1 and column.is_whole and column.span / column.moves > 900
        if _EPOCH_S[0] <= column.first * unit_s <= _EPOCH_S[1] and not is_ticks:
            return unit_s
    return None


def _doubt_about_seconds(column: Column) -> str | None:
    step = column.span / column.moves
    if column.label.unit:
        return f"is in {column.label.unit!r}, which is not a known unit"
    may_be_days = step < 0.05 or column.label.name.lower() in _DATE_NAMES
    if may_be_days and _SPREADSHEET_DAYS[0] < column.first < _SPREADSHEET_DAYS[1]:
        return f"starts at {column.first:.10g}, which may be seconds or a spreadsheet's days"
    if column.is_whole and step >= _SUSPECT_STEP:
        return f"has no unit and rises by about {step:.0f} a row, which may be seconds or milliseconds"
    return None
