"""Recovery that looks only back, as a board does, of a signal of any length."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from unlag.errors import InputError
from unlag.linear.plant import Plant
from unlag.progress import Progress, no_progress
from unlag.quantity import format_quantity, parse_quantity
from unlag.recording import Floats
from unlag.recovery.cleaning import Cleaner
from unlag.recovery.inputs import Input
from unlag.recovery.methods import Figures, Method, Staging, least_noise_method, staged_method
from unlag.recovery.regridding import Grid, find_grid, regrid
from unlag.recovery.sketch import Sketch, sketched
from unlag.result import Plottable
from unlag.stages import Stage

MEMORY_TAUS = 5
_RESTLESS = (
    "This signal seldom rests, so the delay that is left is much of its error. "
    "`unlag deconvolve` looks both ways in time, and leaves no delay."
)


@dataclass(frozen=True)
class Recovery(Plottable):
    """What was run, on samples `interval_s` apart, and the noise and delay (`figures`) that came of it.

    A moving average of `average` samples comes first, then the least-noise filter's `taps`, if that was used,
    and then `stages`. The result was moved earlier by `advance_s`.

    `time_s`, `values` and `recovered` hold the result, unless it went from a file to a file.
    """

    drawn_by = "recovered.recovery_figure"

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
    sketches: tuple[Floats, ...] = field(default=(), repr=False, compare=False)


def recover_signal(
    signal: Input,
    plant: Plant,
    write: Callable[[Floats, Floats, Floats], None],
    staging: Staging | None = None,
    max_noise: float | str | None = None,
    settling_s: float | None = None,
    align: bool = False,
    progress: Progress = no_progress,
) -> Recovery:
    """Remove `plant` by the least-noise filter, or by `staging`. `write` gets times, values and results."""
    cleaner = Cleaner(signal.blocks, plant)
    slowest_s = 1 / np.abs(plant.poles).min(initial=np.inf) / min(plant.falling_speed, 1)
    grid = find_grid(cleaner.readings, MEMORY_TAUS * slowest_s)
    pieces = regrid(cleaner.readings(), grid)
    if staging:
        method = staged_method(pieces, grid.rows, plant, *staging.at(grid.interval_s))
    else:
        limit, is_share = _noise_limit(max_noise, signal.unit)
        method = least_noise_method(pieces, grid.rows, plant, grid.interval_s, limit, is_share, settling_s)
    figures, interval_s = method.figures, method.interval_s
    advance = max(round((figures.delay_after_s + plant.clock_offset_s) / interval_s), 0) if align else 0
    late = max(round(figures.delay_after_s / interval_s), 1)
    written, moving, sketch = 0, 0, Sketch(grid.rows)
    for time_s, values, recovered in method.run(regrid(cleaner.readings(), grid), advance):
        moving += int(
            np.count_nonzero(np.abs(recovered[late:] - recovered[:-late]) > 2 * figures.noise_after)
        )
        recovered = staging.scaled(recovered) if staging else recovered
        write(time_s, values, recovered)
        sketch.add(time_s, recovered)
        written += len(time_s)
        progress("Recovering", min(written / grid.rows, 1.0))
    if not written:
        raise InputError("The recording is shorter than the delay.", "Leave out `align`.")
    notes = [*signal.notes, *cleaner.notes, *_grid_notes(grid, cleaner.count), *method.spikes.notes]
    notes += [f"The result was moved {advance:,} rows earlier, so that many are left off the end."] * bool(
        advance
    )
    notes += [_RESTLESS] * (not staging and (moving > written / 3 or bool(plant.smoothing_s)))
    return Recovery(
        column=signal.name,
        rows_read=cleaner.count,
        rows_written=written,
        interval_s=interval_s,
        resampled=not grid.is_own or cleaner.is_held,
        stages=method.stages,
        average=method.average,
        notes=tuple(notes),
        warnings=(*signal.warnings, *_warnings(method, written + advance), *method.warnings),
        unit=signal.unit,
        taps=method.taps,
        figures=figures,
        advance_s=advance * interval_s,
        sketches=(sketched(cleaner.readings(), grid.rows), sketch.curves()),
    )


def _noise_limit(max_noise: float | str | None, unit: str) -> tuple[float | None, bool]:
    """Return the limit as a number, and whether that is a share of the swing."""
    if max_noise is None:
        return None, False
    text = str(max_noise).strip()
    is_share = text.endswith("%")
    try:
        limit = parse_quantity(text.removesuffix("%" if is_share else unit), "" if unit else "V", "")
    except InputError:
        limit = 0.0
    if limit <= 0:
        raise InputError(
            f"`max_noise`: {text[:40]!r} is not a level of noise.",
            f"Give a share of the swing, like 1%, or an rms in {unit or 'its unit'}, like 0.02.",
        )
    return (limit / 100, True) if is_share else (limit, False)


def _grid_notes(grid: Grid, rows_read: int) -> Iterator[str]:
    if grid.is_own:
        return
    yield (
        f"The values are not evenly spaced, so they were interpolated in straight lines, every "
        f"{format_quantity(grid.interval_s, 's')}."
        + " If only the time stamps are uneven, give `rate_hz`."
        * (grid.rows == rows_read)
    )
    if grid.repeats:
        yield f"Rows averaged with another at the same time: {grid.repeats:,}."
    if grid.gaps:
        longest = format_quantity(grid.longest_step_s, "s")
        yield f"Gaps of over {longest}, left empty, after which the recovery starts afresh: {grid.gaps:,}."


def _warnings(method: Method, rows: int) -> Iterator[str]:
    if math.ceil(method.figures.settling_s / method.interval_s - 0.5) >= rows:
        yield "The recording is shorter than the settling time. Check its time unit, or give `rate_hz`."
