"""Which columns are clocks, which number the rows, and which are signals.

A name alone decides nothing, since `t_out` may be a temperature and `Rise time` a measurement.
A clock also has to move like one.
"""

from dataclasses import dataclass

import numpy as np

from unlag.errors import InputError
from unlag.labels import Label, find_column, is_unit, seconds_per
from unlag.recordings.options import ReadOptions
from unlag.recordings.table import Column, Table

# Fewer values may well rise by chance.
_FEWEST_RISES = 12


@dataclass(frozen=True)
class Roles:
    """The role of each column. `own_clocks` gives the times of signals that do not follow `clock`."""

    clock: Column | None
    index: Column | None
    signals: list[Column]
    own_clocks: dict[Column, Column]


def assign_roles(table: Table, options: ReadOptions) -> Roles:
    indexes = [column for column in table.columns if _is_index(column, table)]
    clock = _choose_clock(table, indexes, options)
    signals: list[Column] = []
    own_clocks: dict[Column, Column] = {}
    channel_clock = None
    for column in table.columns:
        if column is clock or column in indexes:
            channel_clock = None
        elif clock and _is_channel_clock(column, clock, table):
            channel_clock = None if _are_equal(column, clock) else column
        elif column.is_stamps or (clock and _is_spare_clock(column, clock)):
            table.notes.append(f"Left out {table.name_of(column)!r}: it is another clock.")
        else:
            signals.append(column)
            if channel_clock and options.rate_hz is None:
                own_clocks[column] = channel_clock
    if not signals:
        raise InputError(
            "it has a time or index column but no signal.",
            "Export at least one channel, or give `separator` if the columns were split wrongly.",
        )
    index = next((column for column in indexes if column is not clock), None)
    return Roles(clock, index, signals, own_clocks)


def join_split_clocks(table: Table) -> None:
    """Make one column of a clock that is spread over several: `hour, minute, second`, or a stamp and `ms`."""
    groups: list[list[Column]] = []
    for column in table.columns:
        if groups and _subdivides(column, groups[-1][-1]):
            groups[-1].append(column)
        else:
            groups.append([column])
    for parts in [group for group in groups if len(group) > 1]:
        joined = table.scratch(Label(" + ".join(map(table.name_of, parts)), "s"), is_stamps=True)
        table.columns.insert(table.columns.index(parts[0]), joined)
        units_s = np.array([_unit_s(part) for part in parts])
        for blocks in zip(*(part.blocks() for part in parts), strict=True):
            joined.append(units_s @ np.array(blocks))
        for part in parts:
            table.discard(part)


def _subdivides(fine: Column, coarse: Column) -> bool:
    # Only a bare unit will do as a name: `latency_ms` is a measurement.
    if fine.is_stamps or not seconds_per(fine.label.name) or not coarse.is_whole:
        return False
    if not _unit_s(coarse) > _unit_s(fine) > 0:
        return False
    bound = _unit_s(coarse) / _unit_s(fine)
    return not any(np.any((values < 0) | (values >= bound)) for values in fine.blocks())


def _unit_s(column: Column) -> float:
    return 1.0 if column.is_stamps else column.label.seconds_per_unit or 0.0


def counts_rows(column: Column) -> bool:
    return column.is_whole and column.is_monotonic and column.span == column.moves == column.count - 1


def _is_index(column: Column, table: Table) -> bool:
    label = column.label
    if column.is_stamps or label.says_time or label.unit or len(table.columns) == 1:
        return False
    is_first = column is table.columns[0]
    if label.hints_time and not label.hints_index:
        return False
    # A data frame's index has no heading, and after filtering or joining it skips and starts again.
    is_frame_index = label.name.lower().startswith("unnamed") or (
        not label.name and (is_first or counts_rows(column))
    )
    if is_frame_index and column.is_whole and any(other.label.says_time for other in table.columns):
        return _mostly_advances(column) and 2 * column.moves > column.count
    if counts_rows(column):
        return is_first or bool(label.name and label.hints_index)
    # A named index may skip the samples that were lost.
    never_repeats = column.is_whole and column.rises == column.count - 1 > 0
    return bool(label.name) and label.hints_index and not label.hints_time and never_repeats


def _choose_clock(table: Table, indexes: list[Column], options: ReadOptions) -> Column | None:
    if options.time_column is not None:
        names = [table.name_of(column) for column in table.columns]
        return table.columns[find_column(names, options.time_column, "`time_column`")]
    columns = [column for column in table.columns if column not in indexes]
    if not columns:
        return None
    leader = columns[0]
    declared = [
        column
        for column in columns
        if (column.is_stamps or column.label.says_time or column.label.seconds_per_unit)
        and (_mostly_advances(column) or (column is leader and column.label.says_time))
    ]
    if declared:
        return _finest(declared, table)
    if len(columns) > 1 and (guessed := _guess_clock(columns, table, options)):
        return guessed
    return indexes[0] if indexes and options.time_unit else None


def _guess_clock(columns: list[Column], table: Table, options: ReadOptions) -> Column | None:
    """Guess an unlabelled clock: the leading column, or a `t` or an `x`, if it advances in most rows."""
    leader = columns[0]
    # An uneven column could be a settling signal, so it is the time only if nothing else can be.
    if leader.label.name:
        may_be_uneven = leader.label.hints_time and not options.rate_hz
    else:
        has_other_timing = options.rate_hz or table.timing.interval_s or leader is not table.columns[0]
        may_be_uneven = leader.rises > leader.falls and not has_other_timing
    for column in columns:
        is_candidate = column.label.hints_time or (column is leader and not is_unit(column.label.unit))
        advances = _mostly_advances(column) and 2 * column.moves >= column.count - 1
        if is_candidate and advances and (_is_even(column) or (column is leader and may_be_uneven)):
            return column
    if options.rate_hz or table.timing.interval_s:
        return None
    # Nothing else gives the time, so a column whose name says nothing will do, if it rises like a clock.
    rising = [
        column
        for column in columns
        if (column is leader or column.label.name) and not column.label.scale[0] and _rises_steadily(column)
    ]
    return rising[0] if len(rising) == 1 or leader in rising else None


def _rises_steadily(column: Column) -> bool:
    """Return whether a column rises in nearly every row, and does not slow down as a settling signal does."""
    if not _mostly_advances(column) or column.rises < max(0.9 * column.count, _FEWEST_RISES):
        return False
    steps = np.diff(column.head())
    paces = [np.quantile(part, 0.75) for part in np.array_split(steps, 3) if len(part)]
    return column.label.hints_time or bool(paces and 3 * paces[-1] > max(paces))


def _finest(clocks: list[Column], table: Table) -> Column:
    """Pick the clock that tells the most rows apart, and then one whose unit is known."""
    first = clocks[0]
    rivals = [clock for clock in clocks if clock is first or not _is_channel_clock(clock, first, table)]
    return max(
        rivals,
        key=lambda clock: (clock.is_monotonic, clock.moves, clock.label.seconds_per_unit is not None),
    )


def _is_channel_clock(column: Column, clock: Column, table: Table) -> bool:
    """Return whether `column` is to the signals on its right what `clock` is to the first ones."""
    position = table.columns.index(column)
    if position < table.columns.index(clock) + 2 or column is table.columns[-1]:
        return False
    if column.is_stamps != clock.is_stamps or not column.is_monotonic:
        return False
    if column.label.name and not column.label.hints_time:
        return False
    if _are_equal(column, clock) or column.is_stamps:
        return True
    same_kind = column.label.says_time == clock.label.says_time and bool(column.label.name)
    same_unit = column.label.seconds_per_unit == clock.label.seconds_per_unit
    return same_kind and same_unit and (column.label.says_time or _is_even(column))


def _is_spare_clock(column: Column, clock: Column) -> bool:
    label, keeps_pace = column.label, abs(column.span - clock.span) < clock.span / clock.count
    is_timed = bool(label.seconds_per_unit) or (label.hints_time and clock.is_stamps and keeps_pace)
    return column.is_monotonic and (label.says_time or (is_timed and _is_even(column)))


def _mostly_advances(column: Column) -> bool:
    """Return whether a column moves like a clock, even one that jumps back now and then."""
    return column.is_monotonic or column.moves > 20 * min(column.rises, column.falls)


def _is_even(column: Column) -> bool:
    """Return whether most steps are near their median, as a clock's are and a settling signal's are not."""
    steps = np.diff(column.head())
    if len(steps) == 0:
        return False
    typical = np.median(steps)
    return bool(np.mean(np.abs(steps - typical) < 0.2 * abs(typical)) >= 0.8)


def _are_equal(column: Column, clock: Column) -> bool:
    """Return whether the two agree wherever `column` has a value."""
    return all(
        np.all((ours == theirs) | np.isnan(ours))
        for ours, theirs in zip(column.blocks(), clock.blocks(), strict=True)
    )
