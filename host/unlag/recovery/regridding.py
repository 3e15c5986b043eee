"""From samples at any times to evenly spaced ones, or to fewer, in flat memory."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from unlag.errors import InputError
from unlag.recording import Floats

EVEN = 0.02  # of an interval: rows that are all this near an even grid are taken to be on it
MOST_ROWS_MADE = 20  # for each row given, past the first million
GAP_INTERVALS = 100
_ROWS = 65536
_SKETCH_RUNS = 3000

Block = tuple[Floats, ...]  # times that never decrease, their values, and any further columns
Piece = tuple[Floats, Floats, bool]  # even times, their values, and whether they are the first after a gap
Blocks = Callable[[], Iterable[Block]]  # each call starts again from the first


@dataclass(frozen=True)
class Grid:
    """The even times that suit a signal. A step longer than `longest_step_s` is a gap, and is not bridged."""

    interval_s: float
    rows: int
    is_own: bool
    repeats: int = 0
    gaps: int = 0
    longest_step_s: float = math.inf


def find_grid(blocks: Blocks, memory_s: float) -> Grid:
    """Choose an even grid. A gap longer than `memory_s`, which the sensor forgets, is not bridged."""
    rows = repeats = 0
    medians_s, weights = [], []
    for steps_s in _steps_s(blocks()):
        rows += len(steps_s)
        repeats += int(np.count_nonzero(steps_s == 0))
        if (forward_s := steps_s[steps_s > 0]).size:
            medians_s.append(float(np.median(forward_s)))
            weights.append(len(forward_s))
    if not medians_s:
        raise InputError("The signal has fewer than two values at different times.", "Give another signal.")
    order = np.argsort(medians_s)
    usual_s = medians_s[order[np.searchsorted(np.cumsum(np.take(weights, order)), sum(weights) / 2)]]

    longest_step_s = max(GAP_INTERVALS * usual_s, memory_s)
    bridged_s, gaps = 0.0, 0
    for steps_s in _steps_s(blocks()):
        bridged_s += float(steps_s[steps_s <= longest_step_s].sum())
        gaps += int(np.count_nonzero(steps_s > longest_step_s))
    if not repeats and not gaps and _is_even(blocks(), bridged_s / rows):
        return Grid(bridged_s / rows, rows + 1, is_own=True)
    intervals = min(max(round(bridged_s / usual_s), 1), max(MOST_ROWS_MADE * rows, 1_000_000))
    return Grid(bridged_s / intervals, rows + 1, False, repeats, gaps, longest_step_s)


def regrid(blocks: Iterable[Block], grid: Grid) -> Iterator[Piece]:
    """Yield the signal on `grid`. Samples are joined by straight lines."""
    if grid.is_own:
        yield from ((time_s, values, False) for time_s, values, *_ in blocks)
        return
    last: Block | None = None
    origin_s, made = 0.0, 0
    for block in merged(block[:2] for block in blocks):
        cuts = np.flatnonzero(np.diff(block[0]) > grid.longest_step_s) + 1
        for time_s, values in zip(np.split(block[0], cuts), np.split(block[1], cuts), strict=True):
            if last is None or time_s[0] - last[0][0] > grid.longest_step_s:
                origin_s, made = float(time_s[0]), 0
            else:
                time_s, values = np.append(last[0], time_s), np.append(last[1], values)
            due = math.floor((time_s[-1] - origin_s) / grid.interval_s + 1e-3) + 1
            for start in range(made, due, _ROWS):
                even_s = origin_s + grid.interval_s * np.arange(start, min(start + _ROWS, due), dtype=float)
                yield even_s, np.interp(even_s, time_s, values), start == 0
            last, made = (time_s[-1:], values[-1:]), due


def _steps_s(blocks: Iterable[Block]) -> Iterator[Floats]:
    last_s = np.empty(0)
    for time_s, *_ in blocks:
        yield np.diff(np.append(last_s, time_s))
        last_s = time_s[-1:]


def _is_even(blocks: Iterable[Block], interval_s: float) -> bool:
    first_s, rows = None, 0
    for time_s, *_ in blocks:
        first_s = time_s[0] if first_s is None else first_s
        if np.abs((time_s - first_s) / interval_s - np.arange(rows, rows + len(time_s))).max() > EVEN:
            return False
        rows += len(time_s)
    return True


def merged(blocks: Iterable[Block], key: Callable[[Floats], Floats] | None = None) -> Iterator[Block]:
    """Average the rows that share a time, or a `key` of it, and add a column of their counts."""
    held = None  # the last rows' sums, since their time may come again
    for block in blocks:
        table = np.stack([key(block[0]) if key else block[0], *block, np.ones(len(block[0]))])
        table = table if held is None else np.hstack([held, table])
        (starts,) = np.nonzero(np.diff(table[0], prepend=-np.inf))
        if len(starts) < table.shape[1]:
            table = np.vstack([table[0, starts], np.add.reduceat(table[1:], starts, axis=1)])
        held = table[:, -1:]
        if len(starts) > 1:
            yield *(table[1:-1, :-1] / table[-1, :-1]), table[-1, :-1]
    if held is not None:
        yield *(held[1:-1] / held[-1]), held[-1]


def sketch(rows: int, time_s: Floats, *signals: Floats) -> Floats:
    """Cut `signals`, which are some or all of a record's `rows`, down to a table for a plot, times first.

    It keeps the lowest and highest value of each run of rows, so that no peak is lost.
    """
    table, run = np.stack([time_s, *signals]), rows // _SKETCH_RUNS
    if run > 2:
        # Evenly spaced rows stay so, and a gap stays one long step.
        halves = np.linspace(0, len(time_s), 2 * math.ceil(len(time_s) / run), endpoint=False).astype(int)
        extremes = [extreme.reduceat(table, halves[::2], axis=1) for extreme in (np.fmin, np.fmax)]
        table = np.stack(extremes, axis=-1).reshape(len(table), -1)
        table[0] = time_s[halves]
    return table
