"""Measuring an unknown process by stepping the board's output, and trying a controller on it.

The board makes the step itself, as a proportional controller whose band is so narrow that it is nearly a
switch. So the step ends where the reading reaches the set point, even if the host is slow or has gone.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from unlag.board import Board
from unlag.circuits.output_filter import OutputFilter
from unlag.curve import Curve
from unlag.design.report import Report
from unlag.design.specification import Specification, hardware_of
from unlag.errors import BoardError, InputError
from unlag.fitting import Fit, fit_plant
from unlag.jobs import probing
from unlag.jobs.capture import Capture, capture, from_sweep
from unlag.jobs.control import config_for, require_board
from unlag.jobs.log import log_blocks
from unlag.jobs.recalibration import is_same_lag
from unlag.jobs.step_quality import block_means
from unlag.limits import MIN_TAU_S
from unlag.linear.plant import Plant
from unlag.link import scope
from unlag.link.device import Device
from unlag.loop import Controller
from unlag.model import Design
from unlag.plots.calibration import Run
from unlag.progress import Progress
from unlag.quantity import format_quantity, to_digits

ROWS = 1000  # few enough to fit in a heap that several designs have broken up
SHORTEST_PERIOD_S = 0.1  # the host's commands start and end the step, and take some milliseconds
SILENT_PERIODS_S = (0.4, 8.0, 64.0)  # tried in turn, until the reading answers
STEP_SHARES = (0.1, 0.55)  # of the period, at which the step starts and ends
PERIOD_IN_LAGS = 3  # a process need not settle to show its gain
_LATEST_MOVE_ROW = 900  # if the set point has not moved by then, the record has too little of the step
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

    def warning(self) -> str:
        """Say what `measure` will do to the output."""
        design = replace(self._widest(1.0), valid=self.spec.valid)
        assert design.valid
        low, high = (format_quantity(limit_v, "V") for limit_v in design.stated_limits_v)
        return (
            f"The output on GPIO {design.pins.output} will be stepped within {low} to {high}, until the "
            f"reading reaches {self.spec.setpoint:g} {design.unit}. The process may go past that. The output "
            f"parks outside {_format_range(design, *design.valid)}. Stay with it."
        )

    def measure(self, period_s: float | None, poles: int | None, sign: int) -> tuple[Run, Fit]:
        """Return a step that is long enough, and the fit of the process and the sensor together.

        `sign` is that of the process's gain, or 0 if it is not known.
        """
        searching, period_s = period_s is None, period_s or SILENT_PERIODS_S[0]
        fit = found = None
        for _ in range(probing.MOST_TRIES):
            design, stepped = self._step(period_s, sign, fit.plant if fit else None)
            assert design.controller and stepped.setpoint is not None and stepped.input is not None
            period_s, slope = ROWS * design.interval_s, design.controller.direction
            in_time = np.ptp(stepped.setpoint[:_LATEST_MOVE_ROW]) > 0
            idle = in_time and not np.ptp(stepped.output_v)  # the reading was past the set point throughout
            moved = np.ptp(block_means(stepped.input_code, 40)) >= _LEAST_ANSWER_CODES
            if idle and fit:
                break
            self.device.allow_pause()
            found = _fit(design, stepped, poles) if in_time and moved else None
            fit = None if found and found.is_poor and poles is None else found
            if fit:
                sign = 1 if fit.plant.gain > 0 else -1
                lag_s = max(probing.lag_s(fit.plant), fit.plant.mean_delay_s)
                wanted_s = max(PERIOD_IN_LAGS * lag_s, SHORTEST_PERIOD_S)
                longest = 8 if min(fit.plant.taus_s, default=math.inf) > 2 * stepped.time_s[1] else 2
                if not searching or (sign == slope and 0.6 < period_s / wanted_s < longest):
                    fitted = np.interp(stepped.time_s, fit.time_s, fit.fitted)
                    return Run(stepped.time_s, stepped.input, stepped.output_v, fitted), fit
                period_s = min(wanted_s, _LARGEST_GROWTH * period_s, probing.LONGEST_PERIOD_S)
            elif searching and period_s < 0.9 * SILENT_PERIODS_S[-1]:
                period_s = next(each_s for each_s in SILENT_PERIODS_S if each_s > 1.1 * period_s)
            elif not (searching and moved) or np.ptp(stepped.output_v[: ROWS // 3]):
                break  # otherwise the drive began late, since the process was still coming to rest
        if not in_time:
            raise BoardError(
                "The computer's commands were too slow for so short a record. The board is back as it was.",
                "Give a longer `period_s`.",
            )
        if idle:
            raise BoardError(
                "The reading is past the set point already, and the output only moves it further.",
                "Change `setpoint`, or let the process come to rest.",
            )
        if found and found.is_poor:
            raise BoardError(
                f"The fit is poor: it misses the step by {found.misfit:.1%} of its swing. The process or the "
                "sensor may not be linear, or may have two speeds. The board is back as it was.",
                "To try a controller for the best fit all the same, give `poles=2`.",
            )
        assert stepped.input is not None
        if not moved and stepped.input.min() <= self.spec.setpoint <= stepped.input.max():
            raise BoardError(
                "The process rests at the set point, so there is no step to measure.",
                "Calibrate with a `setpoint` further from rest. Then design for yours from the files.",
            )
        raise BoardError(
            "The reading does not follow the output. The board is back as it was.",
            "Check that the output drives the process, that the sensor is on it, and that the process is at "
            "rest. If it takes minutes to move, give `period_s`.",
        )

    def try_out(self, design: Design, report: Report) -> Run:
        """Run a controller from wherever the process is, for as long as it should take to settle."""
        controller, start, task = design.controller, self._reading(), "Trying the controller"
        assert controller and design.valid
        duration_s = max(_settling_s(design, report, start), SHORTEST_PERIOD_S)
        rows = math.ceil(duration_s * design.rate_hz)
        margin = 1e-2 * (design.valid[1] - design.valid[0])
        # A log starts a moment late. A capture is ready ahead of the step, if the loop can wait at `start`.
        if rows <= ROWS and design.valid[0] + margin < start < design.valid[1] - margin:
            blocks = [self._record(design, start, rows, {0.0: controller.setpoint}, task)]
        else:
            self.device.apply_temporary(config_for(design))
            blocks, rate_hz = [], min(ROWS / duration_s, design.rate_hz)
            for block in log_blocks(self.device, duration_s=duration_s, rate_hz=rate_hz):
                blocks.append(block)
                self.progress(task, min(block.time_s[-1] / duration_s, 1))
        return Run(*np.hstack([np.array([each.time_s, each.measurement, each.output_v]) for each in blocks]))

    def _step(self, period_s: float, sign: int, rough: Plant | None) -> tuple[Design, Capture]:
        """Take one step, given any `rough` fit so far. Return the controller that made it, and its record."""
        design = self._switch(ROWS / to_digits(period_s, 2), sign, self._reading(), rough)
        assert design.controller and self.spec.setpoint is not None
        setpoint, idle = self.spec.setpoint, design.controller.setpoint
        # Idling at the edge of the valid range could cross it, and park the output.
        first = setpoint if design.cold_side else idle
        task = f"Stepping the output for {format_quantity(ROWS * design.interval_s, 's', 2)}"
        moves = dict(zip(STEP_SHARES, (setpoint, idle), strict=True))
        return design, self._record(design, first, ROWS, moves, task)

    def _widest(self, rate_hz: float) -> Design:
        """Make a controller that removes no lag, and whose valid range is all that the board can read."""
        spec = self.spec
        assert spec.setpoint is not None
        output = replace(spec.output, filter=spec.output.filter or OutputFilter())
        widest = replace(hardware_of(spec), output=output, controller=Controller(spec.setpoint, 1.0))
        return probing.lagless_design(self.board, widest, rate_hz, self.curve)

    def _switch(self, rate_hz: float, sign: int, reading: float, rough: Plant | None) -> Design:
        """Make the controller that drives the process from `reading` to the set point, and is idle as yet."""
        spec, design = self.spec, self._widest(rate_hz)
        valid = replace(design, valid=spec.valid).valid
        assert valid and design.valid and spec.setpoint is not None
        # Plain volts may rest at an end of the ADC's range. A thermistor gets there only by failing.
        if self.curve and self.curve.bounded and not design.valid[0] < reading < design.valid[1]:
            raise BoardError(
                f"The sensor reads {reading:.4g} {design.unit}, so it may be open or shorted.",
                f"Check its wiring. The board can read {_format_range(design, *design.valid)}.",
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

    def _reading(self) -> float:
        """Park the output, and return the reading in the design's unit."""
        design = probing.sampling_design(self.board, self.spec, probing.FIRST_PERIOD_S)
        require_board(self.device, design)
        self.device.apply_temporary(config_for(design), muted=True)
        input_v = capture(self.device, 64).input_v.mean()
        return float(self.curve.to_quantity(input_v) if self.curve else input_v)

    def _record(
        self, design: Design, first: float, rows: int, moves: dict[float, float], task: str
    ) -> Capture:
        """Run a controller at the set point `first`, and capture `rows` samples.

        `moves` has a new set point for each of some shares of that time.
        """
        assert design.controller
        design = replace(design, controller=replace(design.controller, setpoint=first))
        self.device.apply_temporary(config := config_for(design))
        progress = probing.named(self.progress, task)
        with self.device.recording("scope", f"{rows}, {rows}, False"):
            sweeping = scope.Scope(self.device, config, rows)
            for share, setpoint in moves.items():
                while (ahead := (left := sweeping.samples_left()) - (1 - share) * rows) > 0:
                    progress(task, 1 - left / rows)
                    self.device.wait(min(ahead * design.interval_s, 1.0))
                self.device.set_setpoint(setpoint)
            return from_sweep(design, config, sweeping.collect(1, progress))


def separated(
    both: Plant, own: Design | None, curve: Curve | None, interval_s: float
) -> tuple[Plant, Plant, str]:
    """Split a fit into the process and the sensor, and say how. The step cannot tell which is which."""
    taus_s = [tau_s for rank, tau_s in enumerate(both.taus_s) if rank < 2 or tau_s > interval_s]
    dead_time_s = both.dead_time_s + sum(both.taus_s[len(taus_s) :])  # a pole within one sample is a delay
    known_s = own.sensor.taus_s if own else ()
    near_s = [t for t in taus_s if any(is_same_lag(t, each_s) for each_s in known_s)]
    sensor_s = near_s[-len(known_s) :]
    reason = "like that of the design on the board"
    if not 0 < len(sensor_s) < len(taus_s) + len(both.resonances):
        sensor_s, reason = taus_s[not both.resonances :], "since the process is usually the slower"
    for tau_s in sensor_s:
        taus_s.remove(tau_s)
    shown = " and ".join(format_quantity(tau_s, "s", 3) for tau_s in sensor_s)
    note = f"The sensor's lag is taken to be {shown}, {reason}."
    if not sensor_s:
        sensor_s, note = [max(interval_s / 4, MIN_TAU_S)], "The sensor has no lag that shows."
    unit, count = curve.unit if curve else "V", len(taus_s)
    process = Plant(tuple(taus_s), both.resonances, both.zeros_s[:count], both.gain, both.offset, dead_time_s)
    falling_s = taus_s[0] / both.falling_speed if both.tau_falling_s else None
    sensor = Plant(tuple(sensor_s), zeros_s=both.zeros_s[count:], unit=unit, curve=curve)
    return replace(process, unit=unit, tau_falling_s=falling_s), sensor, note


def _settling_s(design: Design, report: Report, start: float) -> float:
    """Return ample time for the loop to settle from the reading `start`. Raise if it never would."""
    assert design.controller and design.controller.process and report.loop
    process, setpoint, figures = design.controller.process, design.controller.setpoint, report.loop.recovered
    low, high = sorted(process.offset + process.gain * limit_v for limit_v in design.stated_limits_v)
    lag, reach = format_quantity(process.mean_delay_s, "s", 3), _format_range(design, low, high)
    found = f"The process lags by {lag}, and reaches {reach}."
    if not low < setpoint < high:
        raise BoardError(f"{found} It cannot be held at {setpoint:g}.", "Change `setpoint`, or the limits.")
    if not figures.margins.stable:
        raise BoardError(f"{found} With these gains the loop would be unstable.", "Leave out `pid`.")
    end, lag_s = high if setpoint > start else low, probing.lag_s(process)
    at_limit_s = lag_s * math.log(max((end - start) / (end - setpoint), 1))
    # A dead time or a small noise budget makes the loop slower than its process.
    pace_s = np.fmax(lag_s, 1 / (2 * math.pi * figures.margins.crossover_hz))
    return float(1.5 * at_limit_s + 3 * min(figures.load_recovery_s, 3 * pace_s))


def _format_range(design: Design, low: float, high: float) -> str:
    return f"{low:.4g} to {high:.4g} {design.unit}"


def _fit(design: Design, stepped: Capture, poles: int | None) -> Fit | None:
    """Fit the reading to the drive. Return None unless the one follows the other."""
    assert stepped.input is not None and stepped.filtered_v is not None
    # Each output is held while the next sample is taken.
    time_s, reading, drive_v = stepped.time_s[1:], stepped.input[1:], stepped.filtered_v[:-1]
    if design.cold_side:
        # The step began ahead of the record. Unless the fit is told of it, the rise has no cause.
        parked_v = np.full_like(drive_v, design.output_map.from_pin(design.output.safe_v))
        time_s, drive_v = np.r_[time_s - time_s[-1], time_s], np.r_[parked_v, drive_v]
        reading = np.r_[np.full_like(reading, np.nan), reading]
    try:
        return fit_plant(time_s, reading, drive_v, poles=poles)
    except InputError:
        return None
