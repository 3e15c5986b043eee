"""The one signal that is to be recovered, whether it came as a file's column or as an array."""

import os
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from unlag.arguments import wrong_type
from unlag.arrays import Signal, as_signal, is_labelled
from unlag.curve import Conversion
from unlag.errors import InputError
from unlag.labels import find_column, listed, seconds_per
from unlag.linear.plant import Plant
from unlag.recording import Floats, Recording
from unlag.recovery.recoverer import PIECE
from unlag.recovery.regridding import Block

Recordings = Callable[[], Iterable[Recording]]  # each call starts again from the first row

_LEVELS = 10  # a column with no more than this many values is a setting or a drive


class Input:
    """`column`, or else the plant's own, or else the first that varies, turned by any curve.

    The column `beside` holds time constants. It follows the signal in each block, in seconds.
    """

    def __init__(
        self, recordings: Recordings, plant: Plant, column: str | int | None = None, beside: int | None = None
    ) -> None:
        first = next(iter(recordings()))
        names = [name for index, name in enumerate(first.names) if index != beside] or first.names
        own = next((name for name in names if plant.column in (name, name.partition(": ")[0])), None)
        if column is not None:
            index = find_column(first.names, column, "`column`")
        else:
            varying = (name for name in names if any(len(np.unique(r[name])) > _LEVELS for r in recordings()))
            index = first.names.index(own or next(varying, names[0]))
        if index == beside:
            raise InputError("`tau_column` is the signal itself.", "Give another `column`.")
        self._recordings, self._index, self._beside = recordings, index, [] if beside is None else [beside]
        self._beside_s = 1.0 if beside is None else seconds_per(first.units[beside]) or 1.0
        self.name, self.notes = first.names[index], first.notes
        self._convert = partial(Conversion, plant.curve, self.name, first.units[index])
        conversion = self._convert()
        self.unit = conversion.unit or (plant.unit if self.name in (own, "") else "")
        for recording in recordings() if plant.curve else ():
            conversion(recording.signals[index])
        self.warnings = conversion.warnings
        if column is None and own is None and (others := [n for n in names if n != self.name]):
            absent = f"There is no column {plant.column}, which the plant was fitted to. " * bool(
                plant.column
            )
            taken = f"The signal {self.name} was recovered. For {listed(others)}, give `column`."
            self.warnings += (absent + taken,)

    def blocks(self) -> Iterator[Block]:
        convert = self._convert()
        for each in self._recordings():
            yield (
                each.time_s,
                convert(each.signals[self._index]),
                *self._beside_s * each.signals[self._beside],
            )


def recordings_of(signal: Signal, *others: Floats) -> Recordings:
    """Serve arrays as a file's blocks are served. `others` are further columns."""
    if len(signal.time_s) < 2:
        raise InputError("The signal has fewer than two values.", "Give a longer one.")
    columns = signal.values, *others
    names, units = (signal.name, *map(str, range(len(others)))), ("",) * len(columns)
    starts = range(0, len(signal.time_s), PIECE)
    return lambda: (
        Recording(signal.time_s[i : i + PIECE], np.stack([x[i : i + PIECE] for x in columns]), names, units)
        for i in starts
    )


def sorted_arguments(
    first: Any, second: Any, third: Any, needs_plant: bool = True
) -> tuple[Signal | Path, Any, Path | None]:
    """Tell (time, values, plant), (series, plant) and (path, plant, output) apart. Return the last form."""
    if isinstance(first, str | os.PathLike):
        plant, output = (third, None) if second is None else (second, third)
        if not isinstance(output, str | os.PathLike | None):
            raise wrong_type("output", output, "a path")
        source: Signal | Path = Path(first)
    else:
        if third is None and is_labelled(first) and getattr(second, "shape", None) != first.shape:
            second, third = None, second
        source, plant, output = as_signal(first, second), third, None
    if plant is None and needs_plant:
        raise InputError("There is no `plant`.", "Give a Plant, its file, or a time constant in seconds.")
    return source, plant, None if output is None else Path(output)
