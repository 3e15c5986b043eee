"""`unlag deconvolve`: taking a sensor's lag out of whole recordings, looking both ways in time."""

import math
import os
import statistics
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from unlag.arguments import checked
from unlag.arrays import as_floats, as_numbers
from unlag.atomic import make_folder, require_distinct, require_writable
from unlag.curve import Curve
from unlag.errors import InputError
from unlag.linear.plant import Plant
from unlag.plant_file import as_plant
from unlag.progress import Progress, no_progress
from unlag.recordings import ReadOptions, open_recording, writing_back
from unlag.recordings.writing import format_of
from unlag.recovery.deconvolution import COLUMNS, Deconvolution, Deconvolver
from unlag.recovery.inputs import Input, recordings_of, sorted_arguments
from unlag.recovery.smoothing import Smoothing

_MOST_CONSULTED = 9  # files, to choose the smoothing for all
_FILE_SUFFIXES = (".csv", ".npz", ".npy", ".png", ".svg", ".pdf")


@checked
def deconvolve(
    time: Any,
    values: Any = None,
    plant: Any = None,
    *,
    smoothing_s: float | None = None,
    tau_s: Any = None,
    output: Path | str | None = None,
    column: str | int | None = None,
    tau_column: str | int | None = None,
    options: ReadOptions | None = None,
    curve: Curve | None = None,
    plot: Path | str | None = None,
    progress: Progress = no_progress,
) -> Deconvolution:
    """Take a plant's lag and dead time out of a whole record, and say how sure the result is.

        deconvolve(time, values, plant)     # .recovered, .low and .high are arrays
        deconvolve(series, plant)           # they are Series, with the same index
        deconvolve("log.csv", plant, "deconvolved.csv")

    The smoothing is `smoothing_s`, or else the plant's own, or else it is chosen from the data.
    The array `tau_s`, or a file's `tau_column`, gives the slowest time constant for each row. With no plant,
    that is the only pole. The signal is first turned from volts by `curve`, or else by the plant's own.
    """
    source, plant, given = sorted_arguments(time, values, plant, tau_s is None and tau_column is None)
    if isinstance(source, Path):
        if tau_s is not None:
            raise InputError("`tau_s` is for arrays.", "With a file, give `tau_column`.")
        job = _Job(_sensor(plant, curve), smoothing_s, column, tau_column, options or ReadOptions())
        return job.run(source, output or given, plot, progress)
    if output or options or column is not None or tau_column is not None:
        raise InputError("With arrays, there is no file to read or write.", "Give only the times and values.")
    if tau_s is None and getattr(plant, "shape", None) == source.values.shape:
        plant, tau_s = None, plant
    if tau_s is None:
        signal = Input(recordings_of(source), _sensor(plant, curve))
    else:
        taus_s, rows = as_numbers(tau_s, "tau_s"), len(source.time_s)
        taus_s = as_floats(taus_s, "tau_s", rows) if taus_s.ndim else np.full(rows, taus_s)
        signal = Input(recordings_of(source, taus_s), _sensor(plant, curve), tau_column=2)
    with Deconvolver(signal) as deconvolver:
        done = replace(deconvolver.run(smoothing_s, None, progress), start=source.start)
    if plot is not None:
        done.plot(plot)
    return replace(done, **{key: source.like(getattr(done, key)) for key in COLUMNS})


@checked
def deconvolve_files(
    paths: Sequence[Path],
    plant: Any,
    output: Path | str,
    *,
    smoothing_s: float | None = None,
    column: str | int | None = None,
    tau_column: str | int | None = None,
    options: ReadOptions | None = None,
    curve: Curve | None = None,
    plot: Path | str | None = None,
    progress: Progress = no_progress,
) -> dict[Path, tuple[Path, Deconvolution | InputError]]:
    """Deconvolve files with one smoothing for all. Give each one's output, and its result or its error.

    `output` and `plot` are each a folder, or a name in which * stands for the recording's.
    """
    if not (paths := list(dict.fromkeys(paths))):
        raise InputError("`paths` is empty.", "Give at least one recording.")
    job = _Job(_sensor(plant, curve), smoothing_s, column, tau_column, options or ReadOptions())
    outputs = _named_after(paths, Path(output), ".csv")
    plots = [None] * len(paths) if plot is None else _named_after(paths, Path(plot), ".png")
    format_of(outputs[0])
    require_distinct(
        {f"the recording {path}": path for path in paths}
        | {f"the result of {path}": each for path, each in zip(paths, outputs, strict=True)}
    )
    chosen: list[Smoothing] = []
    stride = math.ceil(len(paths) / _MOST_CONSULTED)
    for index in sorted(range(len(paths)), key=lambda index: index % stride):  # evenly spread ones first
        progress("Choosing the smoothing", len(chosen) / min(len(paths), _MOST_CONSULTED))
        with suppress(InputError), job.opened(paths[index]) as (deconvolver, _):
            chosen.append(deconvolver.smoothing(smoothing_s))
        if len(chosen) == _MOST_CONSULTED:
            break
    if chosen:
        time_s = smoothing_s or statistics.median_high(each.time_s for each in chosen)
        job = replace(job, smoothing=Smoothing(time_s, statistics.mode(each.shape for each in chosen)))
    results: dict[Path, tuple[Path, Deconvolution | InputError]] = {}
    for path, written, drawn in zip(paths, outputs, plots, strict=True):
        progress("Deconvolving", len(results) / len(paths))
        for folder in {written.parent, (drawn or written).parent}:
            make_folder(folder, "Give another folder.")
        try:
            results[path] = written, job.run(path, written, drawn, no_progress)
        except InputError as error:
            results[path] = written, error
    return results


@dataclass(frozen=True)
class _Job:
    """The settings that all recordings share."""

    plant: Plant
    smoothing: Smoothing | float | None
    column: str | int | None
    tau_column: str | int | None
    options: ReadOptions

    def run(
        self, path: Path, output: Path | str | None, plot: Path | str | None, progress: Progress
    ) -> Deconvolution:
        require_distinct({"the recording": path}, output=output, plot=plot)
        if plot is not None:
            require_writable(plot)
        progress("Reading", 0.0)
        with self.opened(path) as (deconvolver, source):
            with writing_back(source, output) if output else nullcontext() as write:
                if write and output and format_of(output) == ".csv":
                    write = partial(_in_own_unit, write, source, deconvolver.signal)
                done = deconvolver.run(self.smoothing, write, progress)
                if plot is not None:
                    done.plot(plot)
            taken = [name for name in source.names if name in COLUMNS and output]
            notes = (f"The recording's own column {name} was written as '{name} #2'." for name in taken)
            return replace(done, notes=(*done.notes, *notes))

    @contextmanager
    def opened(self, path: Path) -> Iterator[tuple[Deconvolver, Any]]:
        with open_recording(path, self.options) as source:
            signal = Input(source.blocks, self.plant, self.column, self.tau_column)
            with Deconvolver(signal) as deconvolver:
                yield deconvolver, source


def _in_own_unit(write: Callable[..., None], source: Any, signal: Input, columns: dict[str, Any]) -> None:
    """Write results in mV beside cells in mV, unless a curve has made them another quantity."""
    index = source.names.index(signal.name)
    factor = source.factors[index] if source.units[index] == signal.unit else 1.0
    write({name: values if name == "missing" else values / factor for name, values in columns.items()})


def _sensor(plant: Any, curve: Curve | None) -> Plant:
    sensor = Plant((1.0,)) if plant is None else as_plant(plant)
    return replace(sensor, curve=curve or sensor.curve)


def _named_after(paths: Sequence[Path], pattern: Path, suffix: str) -> list[Path]:
    """Name a file after each of `paths`. Those with the same stem are told apart by their whole paths."""
    if "*" not in pattern.name:
        if pattern.suffix.lower() in _FILE_SUFFIXES and not pattern.is_dir():
            raise InputError(
                f"{pattern} is one file, and there are several recordings.",
                f"Give a folder, or a name such as 'results/*{pattern.suffix}'.",
            )
        pattern /= f"*{suffix}"
    stems, by_stem = [], defaultdict(list)
    for path in paths:
        by_stem[path.stem.lower()].append(path.absolute())
    for path in paths:
        alike = by_stem[path.stem.lower()]
        parts = path.absolute().relative_to(os.path.commonpath([other.parent for other in alike])).parts
        stems.append("_".join(parts).replace(".", "_") if alike[1:] else path.stem)
    return [pattern.with_name(pattern.name.replace("*", stem)) for stem in stems]
