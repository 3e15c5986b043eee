"""Measuring a process by stepping the board's output, with no idea of its gain or its speed.

The board makes the step itself, as a proportional controller whose band is so narrow that it is nearly a
switch. So the step ends where the reading reaches the set point, even if the host is slow or has gone.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from unlag.board import Board
from unlag.circuits.output_filter import OutputFilter
from unlag.config import Config
from unlag.curve import Curve
from unlag.design.specification import Specification, hardware_of
from unlag.errors import BoardError, InputError
from unlag.fitting import Fit, fit_plant
from unlag.jobs import probing
from unlag.jobs.capture import Capture, capture, from_sweep
from unlag.jobs.control import config_for, require_board
from unlag.linear.plant import Plant
from unlag.link import scope
from unlag.link.device import Device
from unlag.loop import Controller
from unlag.model import Design
from unlag.progress import Progress
from unlag.quantity import format_quantity

ROWS = 1000  # few enough to fit in a heap that several designs have broken up
SHORTEST_PERIOD_S = 0.1  # the host's commands start and end the step, and take some milliseconds
SILENT_PERIODS_S = (0.4, 8.0, 64.0)  # tried in turn, until the reading answers
STEP_SHARES = (0.1, 0.55)  # of the period, at which the step starts and ends
PERIOD_IN_LAGS = 3  # a process need not settle to show its gain
_LARGEST_GROWTH = 20  # from one period to the next
_LEAST_ANSWER_CODES = 10
_BAND = 0.05  # of the way to the set point: the last of it, over which the drive falls away
_LEAST_BAND = 0.002  # of the valid range


@dataclass(frozen=True)
class Stepper:
    """Steps a board's output between its safe level and one limit. `spec` has those, and the set point."""

    device: Device
    board: Board
    spec: Specification
    curve: Curve | None
    progress: Progress

    def measure(self, period_s: float | None, poles: int | None, sign: int) -> tuple[Capture, Fit]:
        """Return a step that is long enough, and the fit of the process and the sensor together.

        `sign` is that of the process's gain, or 0 if it is not known.
        """
        searching, period_s = period_s is None, period_s or SILENT_PERIODS_S[0]
        fit = None
        for _ in range(probing.MOST_TRIES):
            stepped, slope = self._step(period_s, sign, fit.plant if fit else None)
            period_s = len(stepped.time_s) * stepped.time_s[1]
            if fit and not np.ptp(stepped.output_v):
                raise BoardError(
                    "The reading is past the set point already, and the output only moves it further.",
                    "Change `setpoint`, or let the process come to rest.",
                )
            self.device.allow_pause()
            fit = _fit(stepped, poles)
            if fit:
                sign = 1 if fit.plant.gain > 0 else -1
                wanted_s = max(PERIOD_IN_LAGS * probing.lag_s(fit.plant), SHORTEST_PERIOD_S)
                longest = 8 if min(fit.plant.taus_s, default=math.inf) > 2 * stepped.time_s[1] else 2
                if not searching or (sign == slope and 0.6 < period_s / wanted_s < longest):
                    return stepped, fit
                period_s = min(wanted_s, _LARGEST_GROWTH * period_s, probing.LONGEST_PERIOD_S)
            elif searching and period_s < 0.9 * SILENT_PERIODS_S[-1]:
                period_s = next(each_s for each_s in SILENT_PERIODS_S if each_s > 1.1 * period_s)
            else:
                break
        raise BoardError(
            "The reading does not follow the output. The board is back as it was.",
            "Check that the output drives the process, that the sensor is on it, and that the process is at "
            "rest. If it takes minutes to move, give `period_s`.",
        )

    def switch(
        self, rate_hz: float, sign: int = 0, reading: float | None = None, rough: Plant | None = None
    ) -> Design:
        """Make the controller that drives the process from `reading` to the set point, and is idle as yet."""
        spec = self.spec
        assert spec.setpoint is not None
        output = replace(spec.output, filter=spec.output.filter or OutputFilter())
        widest = replace(hardware_of(spec), output=output, controller=Controller(spec.setpoint, 1.0))
        design = probing.lagless_design(self.board, widest, rate_hz, self.curve)
        valid = replace(design, valid=spec.valid).valid
        assert valid and design.valid
        if reading is None:
            return replace(design, valid=valid)
        # Plain volts may rest at an end of the ADC's range. A thermistor gets there only by failing.
        if self.curve and self.curve.bounded and not design.valid[0] < reading < design.valid[1]:
            raise BoardError(
                f"The sensor reads {reading:.4g} {design.unit}, so it may be open or shorted.",
                f"Check its wiring. The board can read {format_range(design, *design.valid)}.",
            )
        low_v, high_v = design.limits_v
        rest_v = min(max(design.output.safe_v, low_v), high_v)
        distance = spec.setpoint - reading
        # Step to the limit that leads towards the set point if the sign tells which, or else to the further.
        upward = high_v - rest_v >= rest_v - low_v
        if sign and low_v < rest_v < high_v:
            upward = sign * distance > 0
        min_v, max_v = (rest_v, high_v) if upward else (low_v, rest_v)
        slope = sign or (1 if (distance > 0) == upward else -1)
        band = max(_BAND * abs(distance), _LEAST_BAND * (design.valid[1] - design.valid[0]))
        # A process at rest may be outside the range that its controller is to keep it in.
        beyond = reading - math.copysign(4 * band, distance)
        valid = min(valid[0], beyond), max(valid[1], beyond)
        design = replace(design, valid=valid, output=replace(design.output, min_v=min_v, max_v=max_v))
        assert design.valid
        idle = design.valid[0] + band / 100 if (slope > 0) == upward else design.valid[1] - band / 100
        kp = slope * (max_v - min_v) * design.output_map.per_pin_v / band
        # This process says only where the reading rests. It is too slow for a runaway to be looked for.
        safe_v = design.output_map.from_pin(design.output.safe_v)
        rest = rough.offset + rough.gain * safe_v if rough else reading
        resting = Plant((10 * ROWS / rate_hz,), gain=slope, offset=rest - slope * safe_v)
        return replace(design, controller=Controller(idle, kp, process=resting))

    def reading(self) -> float:
        """Park the output, and return the reading in the design's unit."""
        design = probing.sampling_design(self.board, self.spec, probing.FIRST_PERIOD_S)
        require_board(self.device, design)
        self.device.apply_temporary(config_for(design), muted=True)
        input_v = capture(self.device, 64).input_v.mean()
        return float(self.curve.to_quantity(input_v) if self.curve else input_v)

    def record(
        self, design: Design, config: Config, rows: int, moves: dict[float, float], task: str
    ) -> Capture:
        """Capture `rows` samples. `moves` has a new set point for each of some shares of that time."""
        progress = probing.named(self.progress, task)
        with self.device.recording("scope", f"{rows}, {rows}, False"):
            sweeping = scope.Scope(self.device, config, rows)
            for share, setpoint in moves.items():
                while (ahead := (left := sweeping.samples_left()) - (1 - share) * rows) > 0:
                    progress(task, 1 - left / rows)
                    self.device.wait(min(ahead * design.interval_s, 1.0))
                self.device.set_setpoint(setpoint)
            return from_sweep(design, config, sweeping.collect(1, progress), False)

    def _step(self, period_s: float, sign: int, rough: Plant | None) -> tuple[Capture, int]:
        """Take one step, given any `rough` fit so far. Also return the sign of the gain that it assumed."""
        reading, setpoint = self.reading(), self.spec.setpoint
        design = self.switch(ROWS / float(f"{period_s:.2g}"), sign, reading, rough)
        controller = design.controller
        assert controller and setpoint is not None
        moves = dict(zip(STEP_SHARES, (setpoint, controller.setpoint), strict=True))
        if design.cold_side:  # idling at the edge of the valid range could cross it, and park the output
            design = replace(design, controller=replace(controller, setpoint=setpoint))
        self.device.apply_temporary(config := config_for(design))
        task = f"Stepping the output for {format_quantity(ROWS * design.interval_s, 's', 2)}"
        return self.record(design, config, ROWS, moves, task), controller.direction


def format_range(design: Design, low: float, high: float) -> str:
    return f"{low:.4g} to {high:.4g} {design.unit}"


def _fit(stepped: Capture, poles: int | None) -> Fit | None:
    """Fit the reading to the drive. Return None unless the one clearly follows the other."""
    assert stepped.filtered_v is not None
    if np.ptp([part.mean() for part in np.array_split(stepped.input_code, 40)]) < _LEAST_ANSWER_CODES:
        return None
    reading = stepped.input_v if stepped.input is None else stepped.input
    try:  # each output is held while the next sample is taken
        fit = fit_plant(stepped.time_s[1:], reading[1:], stepped.filtered_v[:-1], poles=poles)
    except InputError:
        return None
    return None if fit.is_poor and poles is None else fit
