"""`unlag recover`: taking a sensor's lag out of a recording."""

import math
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, fields, replace
from pathlib import Path

import numpy as np

from unlag.atomic import require_distinct, require_writable
from unlag.curve import Curve
from unlag.design import Design
from unlag.design.report import ADVISED_RATIOS
from unlag.design.specification import UNSPECIFIED, Specification, check_delays, stages_for, time_scales_s
from unlag.errors import InputError
from unlag.linear.plant import Plant
from unlag.progress import Progress, no_progress
from unlag.quantity import format_quantity, parse_quantity, require_within
from unlag.recording import Floats
from unlag.recordings import ReadOptions, read_blocks, select_column, writing_recording
from unlag.recordings.curves import Conversion
from unlag.recordings.spool import Spool
from unlag.recovery.methods import Figures, Method, least_noise_method, staged_method
from unlag.recovery.regridding import Grid, find_grid, regrid
from unlag.recovery.sketch import Sketch
from unlag.stages import Stage, plant_of

SAME_RATE = 1e-5  # times printed to six digits still give a design's own rate
MEMORY_TAUS = 5
# The fields of a specification that mean something without a board.
_OBEYED = ("ratios", "delays_s", "average", "smoothing_s", "output_tau_s", "gain", "offset_v")


@dataclass(frozen=True)
class Recovery:
    """What was run, on samples `interval_s` apart, and the noise and delay (`figures`) that came of it.

    A moving average of `average` samples comes first, then the least-noise filter's `taps`, if that was used,
    and then `stages`. The result was moved earlier by `advance_s`.
    """

    column: str
    rows_read: int
    rows_written: int
    interval_s: float
    resampled: bool
    stages: tuple[Stage, ...]
    average: int
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    unit: str = ""
    taps: tuple[float, ...] = ()
    figures: Figures | None = None
    advance_s: float = 0.0


@dataclass(frozen=True)
class _Column:
    name: str
    unit: str
    notes: tuple[str, ...]
    warnings: tuple[str, ...]


def recover(
    path: Path | str,
    lag: Design | Plant,
    output: Path | str,
    *,
    column: str | int | None = None,
    wishes: Specification = UNSPECIFIED,
    averaging_s: float | None = None,
    as_board: bool = False,
    options: ReadOptions | None = None,
    progress: Progress = no_progress,
    max_noise: float | str | None = None,
    settling_s: float | None = None,
    align: bool = False,
    plot: Path | str | None = None,
    curve: Curve | None = None,
) -> Recovery:
    """Write the times, one signal of the recording at `path`, and that signal without `lag`, to `output`.

    A plant is removed by the least-noise filter, as fast as the recording's noise allows. `max_noise` (an rms
    in the signal's unit, or text such as "2%" of its swing) and `settling_s` steer that. `align` moves the
    result earlier by its delay.

    The board's stages are used in its place for a design, or if `averaging_s` or `wishes` sets a T, a moving
    average or smoothing. A design keeps each T and its averaging window in seconds, whatever the recording's
    rate. The gain and offset of `wishes` apply to a plant, and those of a design only if `as_board`.

    The signal is first turned from volts into the quantity measured by `curve`, or else by that of `lag`.
    """
    require_distinct({"the recording": path, "-o": output, "--plot": plot})
    staged = isinstance(lag, Design) or _sets_stages(wishes) or averaging_s is not None
    _check(lag, wishes, averaging_s, as_board)
    _check_budgets(staged, max_noise, settling_s)
    if plot is not None:
        require_writable(plot)
    plant = plant_of(lag.stages) if isinstance(lag, Design) else lag
    plant = replace(plant, curve=curve or getattr(lag, "curve", None))
    scales_s = [s.tau_s for s in lag.stages] if isinstance(lag, Design) else time_scales_s(lag, wishes)
    progress("Reading", 0.0)
    with closing(Spool()) as spool, np.errstate(all="ignore"):
        signal = _load(spool, path, column, plant, options or ReadOptions())
        grid = find_grid(spool.blocks, MEMORY_TAUS * max(scales_s))
        pieces = regrid(spool.blocks(), grid)
        if staged:
            stages, interval_s, average = _retimed(lag, wishes, grid.interval_s)
            if averaging_s is not None:
                average = max(1, round(averaging_s / interval_s))
            method = staged_method(pieces, grid.rows, plant, stages, interval_s, average)
        else:
            interval_s, (limit, is_share) = grid.interval_s, _noise_limit(max_noise, signal.unit)
            method = least_noise_method(pieces, grid.rows, plant, interval_s, limit, is_share, settling_s)
        advance = max(round(method.figures.delay_after_s / interval_s), 0) if align else 0
        written, sketch = 0, Sketch(grid.rows)
        with writing_recording(output, [_heading(signal, plant, output), "recovered"]) as write:
            for time_s, values, recovered in method.run(regrid(spool.blocks(), grid), advance):
                write(time_s, [values, _scaled(recovered, lag, wishes, as_board)])
                if plot is not None:
                    sketch.add(time_s, values, _scaled(recovered, lag, wishes, as_board))
                written += len(time_s)
                progress("Recovering", min(written / grid.rows, 1.0))
            if not written:
                raise InputError("The recording is shorter than the delay.", "Leave out --align.")
            if plot is not None:
                _save_plot(sketch, signal, method.figures, plot)
    notes = (
        *signal.notes,
        *_grid_notes(grid, spool.missing),
        *_method_notes(method, advance),
        *_design_notes(lag, interval_s, as_board),
    )
    warnings = (*signal.warnings, *_warnings(method, interval_s, written + advance), *method.warnings)
    return Recovery(
        column=signal.name,
        rows_read=grid.rows + spool.missing,
        rows_written=written,
        interval_s=interval_s,
        resampled=not grid.is_own,
        stages=method.stages,
        average=method.average,
        notes=notes,
        warnings=warnings,
        unit=signal.unit,
        taps=method.taps,
        figures=method.figures,
        advance_s=advance * interval_s,
    )


def _load(
    spool: Spool, path: Path | str, column: str | int | None, plant: Plant, options: ReadOptions
) -> _Column:
    """Fill `spool` with `column`, or else with the plant's own column, or else with the first."""
    convert = None
    for block in read_blocks(path, options):
        if column is not None:
            index = select_column(block, column, "--column")
        else:
            index = block.names.index(plant.column) if plant.column in block.names else 0
        convert = convert or Conversion(plant.curve, block.names[index], block.units[index])
        spool.append(block.time_s, convert(block.signals[index]))
    assert convert
    name, warnings = block.names[index], list(convert.warnings)
    if column is None and name != plant.column and (others := block.names[1:]):
        listed = ", ".join(others[:8]) + (", …" if len(others) > 8 else "")
        absent = f"There is no column {plant.column}, which the plant was fitted to. " * bool(plant.column)
        warnings.append(f"{absent}The first signal, {name}, was recovered. For {listed}, give --column.")
    unit = convert.unit or (plant.unit if name == plant.column else "")
    return _Column(name, unit, block.notes, tuple(warnings))


def _heading(signal: _Column, plant: Plant, output: Path | str) -> str:
    """Name the signal's column. A CSV states any unit, and the keys of NumPy's formats stay bare names."""
    stated = (plant.unit or plant.curve) and signal.unit and Path(output).suffix.lower() == ".csv"
    return f"{signal.name} ({signal.unit})" if stated else signal.name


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
            f"--max-noise: {text[:40]!r} is not a level of noise.",
            f"Give a share of the swing, like 1%, or an rms in {unit or 'its unit'}, like 0.02.",
        )
    return (limit / 100, True) if is_share else (limit, False)


def _scaled(recovered: Floats, lag: Design | Plant, spec: Specification, as_board: bool) -> Floats:
    if as_board and isinstance(lag, Design):
        return np.clip(lag.gain * lag.from_unit(recovered) + lag.offset_v, *lag.limits_v)
    return spec.gain * recovered + (spec.offset_v or 0.0)


def _save_plot(sketch: Sketch, signal: _Column, figures: Figures, path: Path | str) -> None:
    # Matplotlib takes longer to import than most recoveries take to run.
    from unlag.plots.figure import save_figure
    from unlag.plots.recovered import plot_recovered

    save_figure(plot_recovered(sketch.curves(), signal.name, signal.unit, figures), path)


def _sets_stages(spec: Specification) -> bool:
    settings = (spec.average, spec.smoothing_s, spec.output_tau_s)
    return bool(spec.ratios or spec.delays_s) or any(setting is not None for setting in settings)


def _check_budgets(staged: bool, max_noise: float | str | None, settling_s: float | None) -> None:
    if staged and (max_noise is not None or settling_s is not None):
        raise InputError(
            "--max-noise and --settling choose the filter, so it cannot also be set by hand.",
            "Leave them out, or leave out --design, --ratio, --delay, --averaging and --smoothing.",
        )
    if settling_s is not None:
        require_within("--settling", settling_s, 1e-18, 1e12, "s")


def _check(lag: Design | Plant, spec: Specification, averaging_s: float | None, as_board: bool) -> None:
    for flag, value_s in (("--averaging", averaging_s), ("--smoothing", spec.smoothing_s)):
        if value_s is not None:
            require_within(flag, value_s, 0, 1e9, "s")
    if isinstance(lag, Plant):
        check_delays(lag, spec)
        for field in fields(spec):
            if field.name not in _OBEYED and getattr(spec, field.name) != getattr(UNSPECIFIED, field.name):
                raise InputError(
                    f"`{field.name}` is a setting of a board, and a recording is recovered without one.",
                    "Leave it out, or make a design with it and recover with that.",
                )
        if spec.average is not None and averaging_s is not None:
            raise InputError("`average` and `averaging_s` both set the moving average.", "Give only one.")
        for tau_s in time_scales_s(lag, spec):
            require_within("tau", tau_s, 1e-18, 1e12, "s")
        if as_board:
            raise InputError("--as-board needs a design's gain, offset and limits.", "Give --design.")
    elif spec != UNSPECIFIED:
        raise InputError(
            "A design has its own T and smoothing.",
            "Give --ratio, --delay and --smoothing with --plant or --tau.",
        )


def _retimed(
    lag: Design | Plant, spec: Specification, interval_s: float
) -> tuple[tuple[Stage, ...], float, int]:
    """Return the stages, their interval, and the length of the moving average."""
    if isinstance(lag, Plant):
        return (
            stages_for(lag, spec, interval_s),
            interval_s,
            1 if spec.average is None else spec.average,
        )
    if math.isclose(interval_s, lag.interval_s, rel_tol=SAME_RATE):
        return lag.stages, lag.interval_s, lag.average

    def samples(count: int) -> int:
        return max(1, round(count * lag.interval_s / interval_s))

    stages = (stage.with_delay(samples(stage.delay_samples)) for stage in lag.stages)
    # Oversampling is a mean over each sample period, which a faster recording can do as well.
    return tuple(stages), interval_s, samples(lag.average) if lag.average * lag.oversample > 1 else 1


def _grid_notes(grid: Grid, missing: int) -> Iterator[str]:
    if grid.is_own:
        return
    yield (
        f"The values are not evenly spaced, so they were interpolated in straight lines, every "
        f"{format_quantity(grid.interval_s, 's')}."
        + " If only the time stamps are uneven, give --rate."
        * (not missing)
    )
    if grid.repeats:
        yield f"Rows averaged with another at the same time: {grid.repeats:,}."
    if grid.gaps:
        longest = format_quantity(grid.longest_step_s, "s")
        yield f"Gaps of over {longest}, left empty, after which the recovery starts afresh: {grid.gaps:,}."


def _design_notes(lag: Design | Plant, interval_s: float, as_board: bool) -> Iterator[str]:
    if isinstance(lag, Plant):
        return
    if interval_s != lag.interval_s:
        rate = format_quantity(lag.rate_hz, "S/s")
        yield f"The design is for {rate}. Each T was rounded to whole samples, and its γ worked out again."
    if not as_board and (lag.gain, lag.offset_v) != (1, 0):
        yield "The design's gain, offset and limits were not applied. To apply them, give --as-board."


def _method_notes(method: Method, advance: int) -> Iterator[str]:
    if method.spikes and method.spikes.replaced:
        yield f"Isolated spikes, left out of the recovery: {method.spikes.replaced:,} samples."
    if advance:
        yield f"The result was moved {advance:,} rows earlier, so that many are left off the end."


def _warnings(method: Method, interval_s: float, rows: int) -> Iterator[str]:
    for stage in method.stages:
        tau = format_quantity(stage.tau_s, "s")
        if stage.order == 2 and interval_s > math.pi * stage.tau_s:
            frequency = format_quantity(1 / (math.tau * stage.tau_s), "Hz")
            yield f"The resonance at {frequency} is too fast for these samples: the result is unreliable."
        elif stage.order and interval_s / stage.tau_s > ADVISED_RATIOS[1] * 1.001:
            yield f"T/τ cannot be under {interval_s / stage.tau_s:.3g} for τ = {tau} at this sample rate."
        if stage.at_output:
            yield f"The design removes an output filter too (τ = {tau}): a signal without it overshoots."
    if method.figures.settling_s / interval_s + 0.5 > rows:
        yield "The recording is shorter than the settling time. Check its time unit, or give --rate."
