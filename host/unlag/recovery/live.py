"""Recovery that looks only back, as a board does, of a signal of any length."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from unlag.errors import InputError
from unlag.progress import Progress
from unlag.quantity import format_quantity
from unlag.recording import Floats
from unlag.recovery.inputs import Input
from unlag.recovery.methods import Figures, Method, too_fast
from unlag.recovery.regridding import Grid, find_grid, regrid, sketch
from unlag.result import Plottable
from unlag.stages import Stage

MEMORY_TAUS = 5
_SHORT = "The recording is shorter than the settling time. Check its time unit, or give `rate_hz`."
_RESTLESS = (
    "This signal seldom rests, so the delay that is left is much of its error. "
    "`unlag deconvolve` looks both ways in time, and leaves no delay."
)


@dataclass(frozen=True)
class Recovery(Plottable):
    """What was run, on samples `interval_s` apart, and the noise and delay (`figures`) that came of it.

    A moving average of `average` samples comes first, then the least-noise filter's `taps`, if that was used,
    and then `stages`. The result was moved earlier by `advance_s`.

    `time_s`, `values` and `recovered` hold the result, unless it went from a file to a file. If the times
    were dates, `start` is the first.
    """

    drawn_by = "recovery.recovery_figure"

    column: str
    rows_read: int
    rows_written: int = field(repr=False)
    interval_s: float
    resampled: bool
    stages: tuple[Stage, ...] = field(repr=False)
    average: int = field(repr=False)
    notes: tuple[str, ...] = field(repr=False)
    warnings: tuple[str, ...]
    unit: str = ""
    taps: tuple[float, ...] = field(default=(), repr=False)
    figures: Figures | None = None
    advance_s: float = 0.0
    time_s: Any = field(default=None, repr=False, compare=False)
    values: Any = field(default=None, repr=False, compare=False)
    recovered: Any = field(default=None, repr=False, compare=False)
    start: Any = field(default=None, repr=False, compare=False)
    sketches: tuple[Floats, ...] = field(default=(), repr=False, compare=False)


def grid_for(signal: Input) -> Grid:
    """Return the even times at which to recover `signal`. They leave out any gap that the sensor forgets."""
    return find_grid(signal.readings, MEMORY_TAUS / np.abs(signal.plant.slower.poles).min(initial=np.inf))


def recover_signal(
    signal: Input,
    grid: Grid,
    method: Method,
    write: Callable[[Floats, Iterable[Floats]], None] | None,
    align: bool,
    progress: Progress,
) -> Recovery:
    """Run `method`. `write` gets the times, and the values and results, or else the result keeps them."""
    plant, figures, interval_s = signal.plant, method.figures, method.interval_s
    advance = max(round((figures.delay_after_s + plant.clock_offset_s) / interval_s), 0) if align else 0
    late = max(round(figures.delay_after_s / interval_s), 1)
    written, moving, kept, curves = 0, 0, [], []
    for time_s, values, recovered in method.run(regrid(signal.readings(), grid), advance):
        if write:
            write(time_s, (values, recovered))
        else:
            kept.append([time_s, values, recovered])
        curves.append(sketch(grid.rows, time_s, recovered))
        moving += int(np.sum(np.abs(recovered[late:] - recovered[:-late]) > 2 * figures.noise_after))
        written += len(time_s)
        progress("Recovering", min(written / grid.rows, 1.0))
    if not written:
        raise InputError("The recording is shorter than the delay.", "Leave out `align`.")
    notes = [*signal.notes, *_grid_notes(grid, signal.count), *(method.spikes.notes if method.spikes else ())]
    if advance:
        notes.append(f"The result was moved {advance:,} rows earlier, so that many are left off the end.")
    if method.taps and (moving > written / 3 or plant.smoothing_s):
        notes.append(_RESTLESS)
    is_short = math.ceil(figures.settling_s / interval_s - 0.5) >= written + advance
    warnings = [*signal.warnings, *([_SHORT] if is_short else []), *too_fast(plant, interval_s)]
    return Recovery(
        column=signal.name,
        rows_read=signal.count,
        rows_written=written,
        interval_s=interval_s,
        resampled=not grid.is_own or signal.is_held,
        stages=method.stages,
        average=method.average,
        notes=tuple(notes),
        warnings=(*warnings, *method.warnings),
        unit=signal.unit,
        taps=method.taps,
        figures=figures,
        advance_s=advance * interval_s,
        sketches=(signal.sketch(grid.rows), np.hstack(curves)),
        **dict(zip(("time_s", "values", "recovered"), np.hstack(kept), strict=True)) if kept else {},
    )


def _grid_notes(grid: Grid, rows_read: int) -> Iterator[str]:
    if grid.is_own:
        return
    note = "The values are not evenly spaced, so they were interpolated in straight lines, every "
    advice = " If only the time stamps are uneven, give `rate_hz`." if grid.rows == rows_read else ""
    yield f"{note}{format_quantity(grid.interval_s, 's')}.{advice}"
    if grid.repeats:
        yield f"Rows averaged with another at the same time: {grid.repeats:,}."
    if grid.gaps:
        longest = format_quantity(grid.longest_step_s, "s")
        yield f"Gaps of over {longest}, left empty, after which the recovery starts afresh: {grid.gaps:,}."
