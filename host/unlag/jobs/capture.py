"""capture: the board's input and output, sample by sample."""

import math
import struct
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from unlag.arguments import checked
from unlag.compiler.fixed_point import output_range
from unlag.compiler.inputs import stage_scale
from unlag.config import Config
from unlag.design.output_choice import filtered
from unlag.errors import InputError
from unlag.jobs.connect import Port, connect
from unlag.jobs.control import running_design
from unlag.link import scope
from unlag.link.device import Device
from unlag.model import Design
from unlag.progress import Progress, no_progress
from unlag.quantity import require_within
from unlag.recording import Floats
from unlag.recordings import writing_recording
from unlag.resources import config_format
from unlag.result import Plottable

USUAL_SAMPLES = 2000
USUAL_LONGEST_S = 30.0
_FEWEST_USUAL = 250  # on a board that is short of memory
SLOW_PERIOD_S = 1.0  # beyond this, the sensor is given half a period to settle rather than a whole one


@dataclass(frozen=True, eq=False)
class Capture(Plottable):
    """The board's input and output, sample by sample.

    `input_code` is the mean ADC code of each sample, and `output_value` is in the output's own steps.

    `stimulus` is 0 or 1 for each sample of an averaged capture, and None otherwise. `repeats` is the number
    of sweeps in the average.

    `filtered_v` is the voltage behind the design's output filter, less the PWM's ripple. The board cannot
    measure it, so it is computed from `output_v`.

    With input or output circuits, these voltages are the user's own signals, and not those at the pins.

    If the design has a curve or a controller, `input` and `recovered` are the quantity measured, in `unit`.
    A controller has its `setpoint` too. Its `measurement` is `recovered`, and its `drive_v` is `output_v`.
    """

    drawn_by = "log.capture_figure"

    time_s: Floats
    input_v: Floats
    output_v: Floats
    input_code: Floats
    output_value: Floats
    stimulus: Floats | None = None
    missed: int = 0
    filtered_v: Floats | None = None
    repeats: int = 1
    unit: str = "V"
    input: Floats | None = None
    recovered: Floats | None = None
    setpoint: Floats | None = None

    @property
    def measurement(self) -> Floats | None:
        return None if self.setpoint is None else self.recovered

    @property
    def drive_v(self) -> Floats | None:
        return None if self.setpoint is None else self.output_v

    def columns(self) -> dict[str, NDArray[Any]]:
        """Return the arrays, by the names that they have in a file."""
        plain = ("time_s", "input_v", "output_v", "input_code", "output_value", "stimulus")
        in_unit = ("input", "recovered") if self.setpoint is None else ("input", "measurement", "setpoint")
        named = {name: getattr(self, name) for name in plain} | {"computed_filtered_v": self.filtered_v}
        named |= {f"{name} ({self.unit})": getattr(self, name) for name in in_unit}
        named["drive_v"] = self.drive_v
        return {name: column for name, column in named.items() if column is not None}

    @checked
    def save(self, path: Path | str) -> None:
        (_, time_s), *signals = self.columns().items()
        with writing_recording(path, [name for name, _ in signals]) as write:
            write(time_s, [values for _, values in signals])


@checked
def capture(
    port: Port = None,
    samples: int | None = None,
    *,
    average: int | None = None,
    progress: Progress = no_progress,
) -> Capture:
    """Capture the next `samples` samples, without disturbing the output.

    With `average`, the board drives a square wave of `samples` samples on its stimulus pin, and averages
    that many periods of the response, once it has settled.
    """
    with connect(port) as device:
        design, config = running_design(device)
        most, fewest = scope.most_rows(design.board, config), samples or _FEWEST_USUAL
        if samples is None:
            samples = min(max(round(USUAL_LONGEST_S * design.rate_hz), 16), USUAL_SAMPLES, most)
        require_within("samples", samples, 2, most)
        missed = device.status().missed
        if average is None:
            take = partial(single, device, design, config, progress=progress)
        else:
            require_within("average", average, 1, most_repeats(design, config, samples))
            require_stimulus(design)
            take = partial(averaged, device, design, config, repeats=average, progress=progress)
        return replace(scope.within_memory(take, samples, fewest), missed=device.status().missed - missed)


def single(
    device: Device, design: Design, config: Config, rows: int, progress: Progress = no_progress
) -> Capture:
    """Capture the next `rows` samples of the running design."""
    return from_sweep(design, config, scope.single_sweep(device, config, rows, progress))


def averaged(
    device: Device, design: Design, config: Config, rows: int, repeats: int, progress: Progress = no_progress
) -> Capture:
    """Average `repeats` periods of the response to the stimulus, once the sensor has settled to it."""
    period_s = rows * design.interval_s
    with scope.stimulated(device, config, rows) as sweeping:
        progress("Settling", 0.0)
        device.wait(period_s / 2 if period_s > SLOW_PERIOD_S else period_s)
        return from_sweep(design, config, sweeping.average(repeats, progress), True)


def from_sweep(
    design: Design, config: Config, sweep: scope.Sweep, stimulated: bool = False, missed: int = 0
) -> Capture:
    rows = len(sweep.inputs)
    control = (sums for sums in (sweep.measurements, sweep.setpoints) if sums is not None)
    sums = np.array([sweep.inputs, sweep.outputs, np.zeros(rows), *control])
    time_s = np.arange(rows, dtype=float) * design.interval_s
    means = Scales(design, config).capture(time_s, sums / sweep.repeats)
    stimulus = (np.arange(rows) >= rows - rows // 2).astype(float) if stimulated else None
    # The response to the stimulus is periodic, so the filter starts where the period leaves it.
    filtered_v = filtered(design, np.tile(means.output_v, 1 + stimulated))[-rows:]
    return replace(means, stimulus=stimulus, missed=missed, filtered_v=filtered_v, repeats=sweep.repeats)


class Scales:
    """Turns the kernel's inputs and outputs into physical units."""

    def __init__(self, design: Design, config: Config) -> None:
        self._design, self._input = design, stage_scale(design, config)
        self._step_v, self._scales = output_range(design, config.levels).step_v, config.scales

    def capture(self, time_s: Floats, means: Floats) -> Capture:
        """Convert the `means` of the inputs, the outputs, the rounding, and any measurements and set points.

        The rounding is what was taken off the outputs to make whole steps.
        """
        design, curve = self._design, self._design.curve
        inputs, outputs, rounding, *control = means
        reading, output_pin_v = design.reading(self._input.volts(inputs)), (outputs + rounding) * self._step_v
        input_pin_v = curve.to_volts(reading) if curve else self._input.volts(inputs)
        recovered, setpoint = design.to_unit(output_pin_v) if curve else None, None
        if control:
            zero, step = struct.unpack(config_format.SCALES, self._scales)[2:4]
            recovered, setpoint = zero + step * np.array(control)
            rounded = np.round(setpoint, math.floor(-math.log10(abs(step))))  # as it was typed
            setpoint = np.where(np.abs(rounded - setpoint) < abs(step), rounded, setpoint)
        return Capture(
            time_s=time_s,
            input_v=design.input_map.from_pin(input_pin_v),
            output_v=design.output_map.from_pin(output_pin_v),
            input_code=np.round(input_pin_v / design.board.adc.lsb_v, 9),
            output_value=outputs,
            unit=design.unit,
            input=None if recovered is None else reading,
            recovered=recovered,
            setpoint=setpoint,
        )


def largest_value(design: Design, config: Config) -> float:
    """Return the most that an input, a measurement or a set point adds to its row."""
    return max(stage_scale(design, config).top, config.reading_top)


def most_repeats(design: Design, config: Config, rows: int) -> int:
    """Return how many sweeps the board's 32-bit sums can hold."""
    largest = max(largest_value(design, config), config.high, config.safe)
    return int(min((2**32 - 1) // largest, 2**30 // rows - 1))


def require_stimulus(design: Design) -> None:
    if design.pins.stimulus is None:
        raise InputError("The design has no stimulus pin.", "Make it again with a `pins.stimulus`.")
