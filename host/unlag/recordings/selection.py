"""Leaving out what is no part of a recording: another sensor's rows, another run, and `missing` values."""

import math
from collections.abc import Sequence
from itertools import chain, pairwise, starmap

import numpy as np

from unlag.errors import InputError
from unlag.labels import find_column, listed
from unlag.recording import Floats, Mask
from unlag.recordings.options import ANY_VALUE, ReadOptions
from unlag.recordings.table import MAX_NAMED, Column, Table, split_range

# With less than this, the file holds several runs, and only the user knows which one is meant.
MAIN_RUN_SHARE = 0.9


def keep_rows(table: Table, options: ReadOptions) -> None:
    """Apply `where` to a file of arrays. A text file's rows are chosen before they are parsed."""
    for name, value in options.conditions:
        column = table.columns[find_column(list(map(table.name_of, table.columns)), name, "`where`")]
        if value == ANY_VALUE:
            continue
        if not any(_is_among(values, [value]).any() for values in column.blocks()):
            raise no_such_rows(table.name_of(column), value, column.ids())
        table.keep(_is_among(values, [value]) for values in column.blocks())
        table.discard(column)


def no_such_rows(name: str, value: str, found: Sequence[str]) -> InputError:
    choices = listed(found, MAX_NAMED)
    return InputError(f"no row has {value!r} in {name!r}.", f"Give `where` one of its values: {choices}.")


def keep_main_run(table: Table, clock: Column) -> str | None:
    """Drop the few rows that a logger wrote before or after it restarted. Return a note if there were any."""
    if not 0 < clock.falls < clock.rises:
        return None
    run = max(starmap(range, pairwise(chain([0], clock.reversals(1), [clock.rows]))), key=len)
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


def without_missing(
    table: Table, signals: Sequence[Column], names: Sequence[str], options: ReadOptions
) -> dict[Column, Column]:
    """Map each of `signals` to itself, or to a copy with NaN for the values that mean no reading."""
    markers = [
        (find_column(names, name, "`missing`") if name else None, text) for name, text in options.markers
    ]
    numbers = [(index, text) for index, text in markers if not math.isnan(as_number(text))]
    known = {signal: signal for signal in signals}
    for index, signal in enumerate(signals):
        if texts := [text for only, text in numbers if only in (None, index)]:
            known[signal] = table.scratch(signal.label, is_stamps=signal.is_stamps)
            for values in signal.blocks():
                known[signal].append(np.where(_is_among(values, texts), np.nan, values))
    if numbers and known and all(signal.count < 2 for signal in known.values()):
        raise InputError("it holds fewer than two readings.", "Check `missing`, or record it again.")
    if numbers and all(before.count == after.count for before, after in known.items()):
        values_given = listed([text for _, text in numbers])
        table.notes.append(f"No reading is {values_given}, so `missing` had no effect.")
    return known


def as_number(text: str) -> float:
    """Return the number in a value of `where` or `missing`, or NaN if it is a word."""
    try:
        return float(text)
    except ValueError:
        return math.nan


def _is_among(values: Floats, texts: Sequence[str]) -> Mask:
    """Return where `values` are one of the numbers in `texts`, even if the file held them in 32 bits."""
    numbers = np.array(list(map(as_number, texts)))
    with np.errstate(over="ignore"):
        return np.isin(values, [*numbers, *numbers[numbers % 1 != 0].astype(np.float32)])
