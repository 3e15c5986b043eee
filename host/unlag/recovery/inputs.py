"""The one signal that is to be recovered, whether it came as a file's column or as an array."""

import os
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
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
from unlag.recovery.cleaning import Cleaner
from unlag.recovery.recoverer import PIECE
from unlag.recovery.regridding import Block, sketch

Recordings = Callable[[], Iterable[Recording]]  # each call starts again from the first row

_LEVELS = 10  # a column with no more than this many values is a setting or a drive


class Input(Cleaner):
    """`column`, or else the plant's own, or else the first that varies, turned by any curve and cleaned.

    A block is times, values and the plant's speed. That is 1, unless a `tau_column` gives the slowest time
    constant for each row. The usual one then takes the place of the `plant`'s own.
    """

    def __init__(
        self,
        recordings: Recordings,
        plant: Plant,
        column: str | int | None = None,
        tau_column: str | int | None = None,
    ) -> None:
        self._recordings, first = recordings, next(iter(recordings()))
        self._tau_index = None if tau_column is None else find_column(first.names, tau_column, "`tau_column`")
        names = [name for index, name in enumerate(first.names) if index != self._tau_index] or first.names
        own = next((name for name in names if plant.column in (name, name.partition(": ")[0])), None)
        if column is not None:
            self._index = find_column(first.names, column, "`column`")
        else:
            varying = (name for name in names if any(len(np.unique(r[name])) > _LEVELS for r in recordings()))
            self._index = first.names.index(own or next(varying, names[0]))
        if self._index == self._tau_index:
            raise InputError("`tau_column` is the signal itself.", "Give another `column`.")
        self.name = first.names[self._index]
        self._convert = Conversion(plant.curve, self.name, first.units[self._index])
        self.unit = self._convert.unit or (plant.unit if self.name in (own, "") else "")
        for recording in recordings() if plant.curve else ():  # one pass counts the values beyond its ends
            self._convert(recording.signals[self._index])
        self.warnings = list(self._convert.warnings)
        if column is None and own is None and (others := [n for n in names if n != self.name]):
            absent = f"There is no column {plant.column}, which the plant was fitted to. "
            taken = f"The signal {self.name} was recovered. For {listed(others)}, give `column`."
            self.warnings.append(absent + taken if plant.column else taken)
        if self._tau_index is not None:
            plant = _with_usual_tau(plant, (_in_seconds(each, self._tau_index) for each in recordings()))
        self.plant = plant
        super().__init__(self._converted, plant)
        self.notes = [*first.notes, *self.notes]

    def sketch(self, rows: int) -> Floats:
        """Return the times and the values of about `rows` readings, cut down for a plot."""
        return np.hstack([sketch(rows, time_s, values) for time_s, values, _ in self.readings()])

    def _converted(self) -> Iterator[Block]:
        speed = np.ones(1)
        for each in self._recordings():
            speed = np.broadcast_to(speed[-1], each.rows)
            if self._tau_index is not None:
                taus_s = _in_seconds(each, self._tau_index)
                if (known := np.isfinite(taus_s)).any():  # one that is missing is its neighbours'
                    speed = max(self.plant.taus_s) / np.interp(each.time_s, each.time_s[known], taus_s[known])
            yield each.time_s, self._convert(each.signals[self._index]), speed


def _in_seconds(recording: Recording, index: int) -> Floats:
    return np.asarray(recording.signals[index] * (seconds_per(recording.units[index]) or 1.0))


def _with_usual_tau(plant: Plant, blocks_s: Iterable[Floats]) -> Plant:
    """Return `plant` at the speed that makes its slowest time constant the usual one of `blocks_s`."""
    if not plant.taus_s:
        raise InputError("The plant has no time constant to vary.", "Give one that has.")
    known = (taus_s[~np.isnan(taus_s)] for taus_s in blocks_s)
    ranges_s = np.array([np.quantile(taus_s, [0, 0.5, 1]) for taus_s in known if len(taus_s)])
    if not (ranges_s.size and ranges_s.min() > 1e-18 and ranges_s.max() < 1e12):
        raise InputError(
            "The time constants for the rows are not all positive and finite.",
            "Give each in seconds. One that is unknown may be left empty.",
        )
    speed = max(plant.taus_s) / float(np.median(ranges_s[:, 1]))
    return replace(plant.at_speed(speed), tau_falling_s=plant.tau_falling_s and plant.tau_falling_s / speed)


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
