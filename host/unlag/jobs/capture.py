"""capture: the board's input and output, sample by sample."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from unlag.compiler.fixed_point import output_range
from unlag.compiler.inputs import stage_scale
from unlag.config import Config
from unlag.design import Design
from unlag.design.output_choice import filtered
from unlag.errors import InputError
from unlag.jobs.connect import Port, connect
from unlag.jobs.control import running_design
from unlag.link import scope
from unlag.link.device import Device
from unlag.progress import Progress, no_progress
from unlag.quantity import require_within
from unlag.recording import Floats
from unlag.recordings import writing_recording

USUAL_SAMPLES = 2000
USUAL_LONGEST_S = 30.0
SLOW_PERIOD_S = 1.0  # beyond this, the sensor is given half a period to settle rather than a whole one
COLUMNS = ("input_v", "output_v", "input_code", "output_value")
FILTERED_COLUMN = "computed_filtered_v"


@dataclass(frozen=True, eq=False)
class Capture:
    """The board's input and output, sample by sample.

    `input_code` is the mean ADC code of each sample, and `output_value` is in the output's own steps.

    `stimulus` is 0 or 1 for each sample of an averaged capture, and None otherwise. `repeats` is the number
    of sweeps in the average.

    `filtered_v` is the voltage behind the design's output filter, less the PWM's ripple. The board cannot
    measure it, so it is computed from `output_v`.

    If the design has a curve, `input` and `recovered` are the quantity measured, in `unit`.
    """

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

    def columns(self) -> dict[str, NDArray[Any]]:
        """Return the arrays, by the names that they have in a file."""
        named = {name: getattr(self, name) for name in ("time_s", *COLUMNS, "stimulus")}
        named[FILTERED_COLUMN] = self.filtered_v
        named |= {f"input ({self.unit})": self.input, f"recovered ({self.unit})": self.recovered}
        return {name: column for name, column in named.items() if column is not None}

    def save(self, path: Path | str) -> None:
        (_, time_s), *signals = self.columns().items()
        with writing_recording(path, [name for name, _ in signals]) as write:
            write(time_s, [values for _, values in signals])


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
        if samples is None:
            samples = min(max(round(USUAL_LONGEST_S * design.rate_hz), 16), USUAL_SAMPLES)
        require_within("--samples", samples, 2, design.board.capture_rows)
        missed = device.status().missed
        if average is None:
            captured = from_sweep(
                design, config, scope.single_sweep(device, config, samples, progress), False
            )
        else:
            require_within("--average", average, 1, most_repeats(design, config, samples))
            require_stimulus(design)
            captured = averaged(device, design, config, samples, average, progress)
        return replace(captured, missed=device.status().missed - missed)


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
    design: Design, config: Config, sweep: scope.Sweep, stimulated: bool, missed: int = 0
) -> Capture:
    rows = len(sweep.inputs)
    means = Scales(design, config).capture(
        np.arange(rows, dtype=float) * design.interval_s,
        sweep.inputs / sweep.repeats,
        sweep.outputs / sweep.repeats,
    )
    stimulus = (np.arange(rows) >= rows - rows // 2).astype(float) if stimulated else None
    # The response to the stimulus is periodic, so the filter starts where the period leaves it.
    filtered_v = filtered(design, np.tile(means.output_v, 1 + stimulated))[-rows:]
    return replace(means, stimulus=stimulus, missed=missed, filtered_v=filtered_v, repeats=sweep.repeats)


class Scales:
    """Turns the kernel's inputs and outputs into physical units."""

    def __init__(self, design: Design, config: Config) -> None:
        self._design, self._input = design, stage_scale(design, config)
        self._step_v = output_range(design, config.levels).step_v

    def capture(
        self, time_s: Floats, inputs: Floats, outputs: Floats, rounding: Floats | float = 0.0
    ) -> Capture:
        """Convert to a capture. `rounding` is what was taken off the outputs to make whole steps."""
        design, curve = self._design, self._design.curve
        quantity, output_v = design.to_unit(self._input.volts(inputs)), (outputs + rounding) * self._step_v
        input_v = curve.to_volts(quantity) if curve else quantity
        return Capture(
            time_s=time_s,
            input_v=input_v,
            output_v=output_v,
            input_code=np.round(input_v / design.board.adc.lsb_v, 9),
            output_value=outputs,
            unit=design.unit,
            input=quantity if curve else None,
            recovered=design.to_unit(output_v) if curve else None,
        )


def most_repeats(design: Design, config: Config, rows: int) -> int:
    """Return how many sweeps the board's 32-bit sums can hold."""
    largest_input = stage_scale(design, config).top
    return int(min((2**32 - 1) // max(largest_input, config.high), 2**30 // rows - 1))


def require_stimulus(design: Design) -> None:
    if design.pins.stimulus is None:
        raise InputError("The design has no stimulus pin.", "Make it again with --stimulus-pin.")
