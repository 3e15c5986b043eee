"""Dropping the few rows that a logger wrote before or after it restarted."""

import numpy as np

from unlag.recordings.table import Column, Table, split_range

# With less than this, the file holds several runs, and only the user knows which one is meant.
MAIN_RUN_SHARE = 0.9


def keep_main_run(table: Table, clock: Column) -> str | None:
    """Cut `table` to the one run of `clock` that has nearly all the rows. Returns a note if it did."""
    if not 0 < clock.falls < clock.rises:
        return None
    run = _longest_run(clock)
    if len(run) < MAIN_RUN_SHARE * clock.rows:
        return None
    note = (
        f"Rows left out where {table.name_of(clock)!r} starts again: {clock.rows - len(run):,}. "
        f"Kept data rows {run.start + 1:,} to {run.stop:,}."
    )
    numbers = (np.arange(rows.start, rows.stop) for rows in split_range(range(clock.rows)))
    table.keep((block >= run.start) & (block < run.stop) for block in numbers)
    table.first_row = run.start
    return note


def _longest_run(clock: Column) -> range:
    longest, start = range(0), 0
    for starts in clock.reversals(direction=1):
        edges = np.append(start, starts)
        if len(starts) and np.diff(edges).max() > len(longest):
            at = int(np.argmax(np.diff(edges)))
            longest = range(edges[at], edges[at + 1])
        start = int(edges[-1])
    return max(longest, range(start, clock.rows), key=len)
