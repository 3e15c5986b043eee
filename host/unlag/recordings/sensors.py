"""Finding that several sensors share a column, where another column says whose each row is."""

from collections.abc import Sequence
from itertools import islice

import numpy as np

from unlag.errors import InputError
from unlag.labels import listed
from unlag.recording import Floats, Indices
from unlag.recordings.options import ANY_VALUE, ReadOptions
from unlag.recordings.selection import MAIN_RUN_SHARE
from unlag.recordings.table import BLOCK_ROWS, MAX_NAMED, MAX_SENSORS, Column, Table

# Of a wide table, this many columns are suspected of holding ids, and this many signals give evidence.
_MAX_COMPARED = 8
_FEWEST_TURNS = 8
_DRIVE_UNITS = ("V", "A", "W")
# How many times less a signal moves from row to row of one id than from line to line. Noise alone gives 1.
_ROUGHER, _SMOOTHER, _FAR_SMOOTHER = 0.7, 1.3, 3.0


def check_one_sensor(table: Table, clock: Column | None, signals: list[Column], options: ReadOptions) -> None:
    """Refuse sensors that share a column, which would read as one wild signal."""
    if any(value == ANY_VALUE for _, value in options.conditions):
        return
    # If the time always advances, it is no evidence, and a few voltages are the levels of a drive.
    if clock and clock.moves >= clock.count - 1:
        clock = None
    suspects = [*table.tags, *(each for each in signals if clock or each.label.scale[0] not in _DRIVE_UNITS)]
    suspects.sort(key=lambda column: (not column.label.hints_sensor, bool(column.label.scale[0])))
    for column in islice(filter(_repeats, suspects), _MAX_COMPARED):
        others = [signal for signal in signals if signal is not column][:_MAX_COMPARED]
        if others and _are_ids(column, clock, others):
            name, ids = column.label.name or f"column {column.position}", column.ids()
            choice = f"{column.label.name or column.position}={ids[0]}"
            raise InputError(
                f"several sensors share its columns. {name!r} tells them apart: {listed(ids, MAX_NAMED)}.",
                f"Choose one, as in `where={choice!r}`.",
            )


def _repeats(column: Column) -> bool:
    head = column.head() if column.moves else np.empty(0)
    return 0 < len(np.unique(head)) <= min(len(head) / 2, MAX_SENSORS)


def _are_ids(column: Column, clock: Column | None, signals: Sequence[Column]) -> bool:
    """Judge a column by its name, or else by whether the rows of each of its values make a better recording.

    Real ids leave the time advancing and the signals smooth, where the file's order does not. A state, a
    counter or a coarse signal does not do that.
    """
    is_text = bool(column.texts)
    if column.label.says_sensor or (is_text and column.label.hints_sensor):
        return True
    is_labelled = is_text or column.label.hints_sensor
    switches = column.rises + column.falls
    (stalls, reversals), (own_stalls, own_reversals) = _stalls(column, clock)
    if switches <= 4 * reversals and not own_reversals:  # Each sensor's rows come in a block.
        return is_labelled or _is_spread(column)
    if switches < _FEWEST_TURNS:
        return False

    head = column.head()
    counts = np.unique(head, return_counts=True)[1]
    shares_times = 10 * own_stalls < stalls and 3 * stalls > switches
    is_plain = column.is_whole and not column.label.scale[0]
    # A noisy signal is more often at some values than at others.
    is_even = 3 * np.quantile(counts, 0.25) > counts.max()
    smoothing, least = _smoothing(column, signals), _ROUGHER if is_labelled else _SMOOTHER
    is_clear = 6 * switches > column.count and smoothing.max() > _FAR_SMOOTHER and smoothing.min() > least
    if not (is_text or ((is_plain or shares_times) and is_even)):
        # A few quantities, such as the depths of a chain of probes, may serve as ids.
        is_place = is_even and is_clear and len(counts) <= _MAX_COMPARED
        return is_place or (is_labelled and shares_times and smoothing.max() > _FAR_SMOOTHER)
    comes_round = np.mean(head[len(counts) :] == head[: -len(counts)])
    if comes_round > 0.8 and switches > 0.8 * column.count:  # They take turns.
        return is_text or smoothing.max() > least
    return bool((is_text or smoothing.max() > _FAR_SMOOTHER) if shares_times else is_clear)


def _is_spread(ids: Column) -> bool:
    """Return whether no value has nearly all the rows, as a setting has but for a logger's restart."""
    middle = ids.read(range(ids.rows // 2, ids.rows // 2 + 1))
    return sum(int(np.sum(values == middle)) for values in ids.blocks()) < MAIN_RUN_SHARE * ids.count


def _stalls(ids: Column, clock: Column | None) -> Floats:
    """Count the steps in which the time does not advance, and those in which it runs back.

    The first pair of counts is from line to line, and the second from row to row of one id.
    """
    counts = np.zeros((2, 2))
    if clock is None:
        return counts
    for start in range(0, ids.rows, BLOCK_ROWS):
        rows = range(start, min(start + BLOCK_ROWS + 1, ids.rows))
        times = clock.read(rows) * (1 if clock.rises >= clock.falls else -1)
        earlier, later = _successive(ids.read(rows))
        counts += [
            [np.sum(steps <= 0), np.sum(steps < 0)]
            for steps in (np.diff(times), times[later] - times[earlier])
        ]
    return counts


def _smoothing(ids: Column, signals: Sequence[Column]) -> Floats:
    """Return how many times less each signal moves from row to row of one id than from line to line."""
    rows = range(ids.first_row, ids.rows)[:BLOCK_ROWS]
    earlier, later = _successive(ids.read(rows))
    ratios = []
    for values in (signal.read(rows) for signal in signals):
        steps = np.abs(values[later] - values[[later - 1, earlier]])
        by_line, by_id = steps[:, ~np.isnan(steps).any(axis=0)].sum(axis=1)
        # What is fixed for each id, such as a station's height, is no evidence.
        ratios += [by_line / by_id] if by_id else []
    return np.array(ratios or [1.0])


def _successive(ids: Floats) -> Indices:
    """Return the rows whose id comes again, and the rows at which it next does."""
    order = np.argsort(ids, kind="stable")
    return np.stack([order[:-1], order[1:]])[:, np.diff(ids[order]) == 0]
