"""Applying `where` and `missing` to a table."""

import math
from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import NDArray

from unlag.errors import InputError
from unlag.labels import find_column, listed
from unlag.recording import Floats
from unlag.recordings.options import ANY_VALUE, ReadOptions
from unlag.recordings.table import MAX_NAMED, Column, Table


def keep_rows(table: Table, options: ReadOptions) -> None:
    """Apply `where` to a file of arrays. A text file's rows are chosen before they are parsed."""
    for name, value in options.conditions:
        column = table.columns[find_column(list(map(table.name_of, table.columns)), name, "`where`")]
        if value == ANY_VALUE:
            continue
        if not any(_is_among(values, [value]).any() for values in column.blocks()):
            raise no_such_rows(table.name_of(column), value, (f"{each:.15g}" for each in column.distinct()))
        table.keep(_is_among(values, [value]) for values in column.blocks())
        table.discard(column)


def no_such_rows(name: str, value: str, found: Iterable[str]) -> InputError:
    choices = listed(list(found), MAX_NAMED)
    return InputError(f"no row has {value!r} in {name!r}.", f"Give `where` one of its values: {choices}.")


def without_missing(
    table: Table, signals: Sequence[Column], names: Sequence[str], options: ReadOptions
) -> list[Column]:
    """Return `signals`, or copies of them with NaN for the values that mean no reading."""
    markers = [
        (find_column(names, name, "`missing`") if name else None, text) for name, text in options.markers
    ]
    numbers = [(index, text) for index, text in markers if not math.isnan(as_number(text))]
    known = list(signals)
    for index, signal in enumerate(signals):
        if texts := [text for only, text in numbers if only in (None, index)]:
            known[index] = table.scratch(signal.label)
            for values in signal.blocks():
                known[index].append(np.where(_is_among(values, texts), np.nan, values))
    if numbers and max((signal.count for signal in known), default=2) < 2:
        raise InputError("it holds fewer than two readings.", "Check `missing`, or record it again.")
    if numbers and all(after.count == before.count for after, before in zip(known, signals, strict=True)):
        table.notes.append(
            f"No reading is {listed([text for _, text in numbers])}, so `missing` had no effect."
        )
    return known


def as_number(text: str) -> float:
    """Return the number in a value of `where` or `missing`, or NaN if it is a word."""
    try:
        return float(text)
    except ValueError:
        return math.nan


def _is_among(values: Floats, texts: Sequence[str]) -> NDArray[np.bool_]:
    """Return where `values` are one of the numbers in `texts`, even if the file held them in 32 bits."""
    numbers = np.array(list(map(as_number, texts)))
    with np.errstate(over="ignore"):
        return np.isin(values, [*numbers, *numbers[numbers % 1 != 0].astype(np.float32)])
