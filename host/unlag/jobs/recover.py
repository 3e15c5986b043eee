"""`unlag recover`: taking a sensor's lag out of a recording, as a board would."""

import math
import os
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from unlag.arguments import checked
from unlag.arrays import Signal, is_labelled
from unlag.atomic import require_distinct, require_writable
from unlag.curve import Curve
from unlag.design.advice import ADVISED_RATIOS
from unlag.design.file import read_design
from unlag.design.specification import UNSPECIFIED, Specification, check_delays, stages_for, time_scales_s
from unlag.errors import FileError, InputError
from unlag.linear.plant import Plant
from unlag.model import Design
from unlag.plant_file import as_plant
from unlag.progress import Progress, no_progress
from unlag.quantity import format_quantity, require_within
from unlag.recording import Floats
from unlag.recordings import ReadOptions, open_recording, writing_recording
from unlag.recovery.inputs import Input, recordings_of, sorted_arguments
from unlag.recovery.live import Recovery, grid_for, recover_signal
from unlag.recovery.methods import Method, least_noise_method, staged_method
from unlag.recovery.regridding import regrid
from unlag.stages import Stage, plant_of

SAME_RATE = 1e-5  # times printed to six digits still give a design's own rate
# The fields of a specification that mean something without a board.
_OBEYED = ("ratios", "delays_s", "average", "smoothing_s", "output_tau_s", "gain", "offset_v")


@checked
def recover(
    path: Any,
    lag: Any = None,
    output: Any = None,
    *,
    column: str | int | None = None,
    specification: Specification = UNSPECIFIED,
    averaging_s: float | None = None,
    as_board: bool = False,
    options: ReadOptions | None = None,
    progress: Progress = no_progress,
    max_noise: float | str | None = None,
    settling_s: float | None = None,
    align: bool = False,
    plot: Path | str | None = None,
    curve: Curve | None = None,
    plant: Any = None,
) -> Recovery:
    """Take the lag of a plant or a design out of a signal, looking only back in time.

        recover(time, values, plant).recovered      # an array, at the even times `.time_s`
        recover(series, plant).recovered            # a Series with the same index
        recover("log.csv", plant, "recovered.csv")

    A plant is removed by the least-noise filter, as fast as the recording's noise allows. `max_noise` (an rms
    in the signal's unit, or text such as "2%" of its swing) and `settling_s` steer that. `align` moves the
    result earlier by its delay.

    The board's stages are used in its place for a design, or if `averaging_s` or `specification` sets a T, a
    moving average or smoothing. A design keeps each T and its averaging window in seconds, whatever the rate.
    The gain and offset of `specification` apply to a plant, and those of a design only if `as_board`.

    The signal is first turned from volts into the quantity measured by `curve`, or else by the plant's own.
    """
    if plant is not None:
        lag, output = (plant, lag or output) if isinstance(path, str | os.PathLike) else (lag, plant)
    source, lag, output = sorted_arguments(path, lag, output)
    if isinstance(source, Signal) and (column is not None or options):
        raise InputError("`column` and `options` are for reading a file.", "With arrays, leave them out.")
    recording = None if isinstance(source, Signal) else source
    require_distinct({"the recording": recording}, output=output, plot=plot)
    if plot is not None:
        require_writable(plot)
    lag = _plant_or_design(lag, "lag" if plant is None and output else "plant")
    stages = _Stages(lag, specification, averaging_s, as_board)
    stages.check(max_noise, settling_s)
    sensor = stages.sensor(curve)
    progress("Reading", 0.0)
    with ExitStack() as stack, np.errstate(all="ignore"):
        if isinstance(source, Signal):
            signal = Input(recordings_of(source), sensor)
        else:
            opened = stack.enter_context(open_recording(source, options or ReadOptions()))
            signal = Input(opened.blocks, sensor, column)
        write = stack.enter_context(writing_recording(output, _headings(signal, output))) if output else None
        grid = grid_for(signal)
        pieces, rows, interval_s = regrid(signal.readings(), grid), grid.rows, grid.interval_s
        if stages.are_set:
            method = staged_method(pieces, rows, sensor, *stages.at(interval_s))
            method = replace(method, warnings=method.warnings + _stage_warnings(method), scaled=stages.scaled)
        else:
            method = least_noise_method(pieces, rows, sensor, interval_s, max_noise, signal.unit, settling_s)
        done = recover_signal(signal, grid, method, write, align, progress)
        done = replace(done, notes=(*done.notes, *stages.notes(done.interval_s)))
        if isinstance(source, Signal):
            done = replace(done, start=source.start)
            done = _on_own_rows(done, source) if is_labelled(source.given) else done
        if plot is not None:
            done.plot(plot)
    return done


@dataclass(frozen=True)
class _Stages:
    """What the user said about the board's stages, which may be nothing."""

    lag: Design | Plant
    specification: Specification
    averaging_s: float | None
    as_board: bool

    @property
    def are_set(self) -> bool:
        given = self.specification
        settings = (given.average, given.smoothing_s, given.output_tau_s, self.averaging_s)
        return isinstance(self.lag, Design) or given.fixes_delays or any(s is not None for s in settings)

    def sensor(self, curve: Curve | None) -> Plant:
        if isinstance(self.lag, Plant):
            return replace(self.lag, curve=curve or self.lag.curve)
        return replace(plant_of(self.lag.stages), curve=curve or self.lag.stated.curve)

    def at(self, interval_s: float) -> tuple[tuple[Stage, ...], float, int]:
        """Return the stages for samples `interval_s` apart, their own interval, and the average's length."""
        lag, window_s = self.lag, self.averaging_s
        if isinstance(lag, Plant):
            stages, average = stages_for(lag, self.specification, interval_s), self.specification.average or 1
        elif math.isclose(interval_s, lag.interval_s, rel_tol=SAME_RATE):
            stages, interval_s, average = lag.stages, lag.interval_s, lag.average
        else:
            ratio = lag.interval_s / interval_s
            stages = tuple(s.with_delay(max(1, round(s.delay_samples * ratio))) for s in lag.stages)
            # Oversampling is a mean over each sample period, which a faster recording can do as well.
            average = max(1, round(lag.average * ratio)) if lag.average * lag.oversample > 1 else 1
        # The recording is taken ahead of any input circuit, so there is no capacitor to undo.
        stages = tuple(stage for stage in stages if not stage.at_input)
        return stages, interval_s, average if window_s is None else max(1, round(window_s / interval_s))

    def scaled(self, recovered: Floats) -> Floats:
        if self.as_board and isinstance(design := self.lag, Design):
            pin_v = np.clip(design.gain * design.from_reading(recovered) + design.offset_v, *design.limits_v)
            return np.asarray(design.output_map.from_pin(pin_v))
        return self.specification.gain * recovered + (self.specification.offset_v or 0.0)

    def notes(self, interval_s: float) -> Iterator[str]:
        if isinstance(self.lag, Plant):
            return
        if interval_s != self.lag.interval_s:
            rate = format_quantity(self.lag.rate_hz, "S/s")
            yield f"The design is for {rate}. Each T was rounded to whole rows, and its γ worked out again."
        if any(stage.at_input for stage in self.lag.stages):
            yield "The recording was taken to be from ahead of the input circuit, whose stages were left out."
        if not self.as_board and (self.lag.stated.gain, self.lag.stated.offset_v) != (1, 0):
            yield "The design's gain, offset and limits were not applied. To apply them, give `as_board`."

    def check(self, max_noise: float | str | None, settling_s: float | None) -> None:
        lag, given = self.lag, self.specification
        for name, value_s in (("averaging_s", self.averaging_s), ("smoothing_s", given.smoothing_s)):
            require_within(name, value_s, 0, 1e9, "s")
        require_within("settling_s", settling_s, 1e-18, 1e12, "s")
        if self.are_set and (max_noise is not None or settling_s is not None):
            raise InputError(
                "`max_noise` and `settling_s` choose the filter, so it cannot also be set by hand.",
                "Leave them out, or else the design, `ratios`, `delays_s`, `averaging_s` and `smoothing_s`.",
            )
        if self.as_board and (isinstance(lag, Plant) or lag.controller):
            raise InputError(
                "`as_board` needs a design's gain, offset and limits.", "Give a `design` with no controller."
            )
        if isinstance(lag, Design):
            if given != UNSPECIFIED:
                raise InputError(
                    "A design has its own T and smoothing.",
                    "Give `ratios`, `delays_s` and `smoothing_s` with a plant.",
                )
            return
        check_delays(lag, given)
        for field in fields(given):
            if field.name not in _OBEYED and getattr(given, field.name) != getattr(UNSPECIFIED, field.name):
                raise InputError(
                    f"`{field.name}` is a setting of a board, and a recording is recovered without one.",
                    "Leave it out, or make a design with it and recover with that.",
                )
        if given.average is not None and self.averaging_s is not None:
            raise InputError("`average` and `averaging_s` both set the moving average.", "Give only one.")
        for tau_s in time_scales_s(lag, given):
            require_within("tau", tau_s, 1e-18, 1e12, "s")


def _plant_or_design(lag: Any, name: str) -> Design | Plant:
    if isinstance(design := getattr(lag, "design", lag), Design):
        return design
    try:
        return as_plant(lag, name)
    except FileError as error:
        if "unlag-design" not in error.cause:
            raise
    return read_design(lag)


def _headings(signal: Input, output: Path) -> list[str]:
    """Name the columns. A CSV states any unit, and the keys of NumPy's formats stay bare names."""
    stated = (signal.plant.unit or signal.plant.curve) and signal.unit and output.suffix.lower() == ".csv"
    return [f"{signal.name} ({signal.unit})" if stated else signal.name, "recovered"]


def _on_own_rows(done: Recovery, series: Signal) -> Recovery:
    """Give a Series its own rows back, with NaN where there is no result."""
    near_s = 0.501 * done.interval_s
    nearest = np.searchsorted(done.time_s, series.time_s - near_s).clip(max=done.rows_written - 1)
    covered = np.abs(done.time_s[nearest] - series.time_s) <= near_s
    own = [np.interp(series.time_s, done.time_s, each) for each in (done.values, done.recovered)]
    values, recovered = (series.like(np.where(covered, each, np.nan)) for each in own)
    return replace(done, time_s=series.time_s, values=values, recovered=recovered)


def _stage_warnings(method: Method) -> list[str]:
    warnings = []
    for stage in method.stages:
        tau, ratio = format_quantity(stage.tau_s, "s"), method.interval_s / stage.tau_s
        if stage.order and ADVISED_RATIOS[1] * 1.001 < ratio and (stage.order == 1 or ratio <= math.pi):
            warnings.append(f"T/τ cannot be under {ratio:.3g} for τ = {tau} at this sample rate.")
        if stage.at_output:
            warnings.append(
                f"The design removes an output filter too (τ = {tau}): a signal without it overshoots."
            )
    return warnings
