"""calibrate with a set point: measure the process, design its controller, and try that."""

import math
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from unlag.arguments import checked
from unlag.board_file import BoardLike, as_board
from unlag.curve import Curve
from unlag.design.file import write_design
from unlag.design.optimiser import check_budgets
from unlag.design.report import Report
from unlag.design.specification import Specification
from unlag.errors import BoardError, InputError
from unlag.fitting import Fit
from unlag.fitting.fit import require_valid_poles
from unlag.jobs import probing, stepping
from unlag.jobs.connect import Port, connect
from unlag.jobs.control import attached_board, config_for
from unlag.jobs.design import design as make_design
from unlag.jobs.log import log_blocks
from unlag.jobs.recalibration import SAME_SENSOR, Recalibration
from unlag.jobs.safeguards import own_design
from unlag.limits import MIN_TAU_S
from unlag.linear.plant import Plant
from unlag.model import Design
from unlag.plant_file import write_plant
from unlag.plots.figure import save_figure
from unlag.plots.trial import Run, trial_figure
from unlag.progress import Progress, no_progress
from unlag.quantity import format_quantity, require_within
from unlag.result import Brief

_TRIAL_BLOCKS = 50  # means over this many blocks keep the shape of the trial, and lose the recovered noise
_SETTLED_BLOCKS = 10  # at its end
_MOST_ERROR = 0.05  # of the way from the process's rest to the set point


@dataclass(frozen=True)
class LoopCalibration(Brief):
    """A controller, with the step that `measured` its process and the `trial` that it passed.

    `fit` is of the `process` and the `sensor` together. `overshoot` and `error` are in the design's unit:
    the furthest that the trial went past the set point, and the furthest that it was from it at the end.
    `overshoot` is NaN if the reading was at the set point by the time that the record began.
    """

    process: Plant
    sensor: Plant
    overshoot: float
    error: float
    design: Design
    report: Report
    fit: Fit
    measured: Run
    trial: Run
    warnings: tuple[str, ...]
    notes: tuple[str, ...]

    @checked
    def save(
        self, design_path: Path | str, plant_path: Path | str, plot_path: Path | str, process_path: Path | str
    ) -> None:
        write_design(self.design, design_path)
        write_plant(self.sensor, plant_path)
        write_plant(self.process, process_path)
        self.plot(plot_path)

    def plot(self, path: Path | str | None = None) -> Figure:
        """Draw the step and the trial, and save the figure if there is a `path`."""
        figure = trial_figure(self.design, self.measured, self.trial)
        if path is not None:
            save_figure(figure, path)
        return figure


@checked
def calibrate_loop(
    port: Port,
    specification: Specification,
    confirm: Callable[[str], bool],
    *,
    board: BoardLike | None = None,
    curve: Curve | None = None,
    max_noise_v: float | None = None,
    settling_s: float | None = None,
    poles: int | None = None,
    period_s: float | None = None,
    save: bool = True,
    progress: Progress = no_progress,
    stated: Collection[str] = (),
) -> LoopCalibration:
    """Step the output, fit the process, design a controller for it, and keep that if it holds the set point.

    `specification` has the set point. Nothing is driven unless `confirm` returns True for a warning that says
    how. `period_s` is the length of the step's record; without it, that is found by trying. If anything
    fails, the board goes back to what it was doing. The other arguments are those of `calibrate`.
    """
    if specification.setpoint is None or specification.process or specification.controller:
        raise InputError("The process is to be measured.", "Give a `setpoint`, and no `process`.")
    board = None if board is None else as_board(board)
    require_valid_poles(poles)
    check_budgets(max_noise_v, settling_s)
    if period_s is not None:
        require_within("period_s", period_s, stepping.SHORTEST_PERIOD_S, probing.LONGEST_PERIOD_S, "s")
    with connect(port, board=board) as device:
        board, own = board or attached_board(device), own_design(device)
        asked = Recalibration(own, board, specification, curve, stated)
        stepper = stepping.Stepper(device, board, asked.spec, asked.curve, progress)
        if not confirm(warning := " ".join((_warning(stepper.switch(1.0)), *asked.kept))):
            raise InputError(f"{warning} Nothing was driven.", "To agree, give `confirm`.")
        with device.lease(), asked.explaining():
            sign = own.controller.direction if own and own.controller else 0
            stepped, fit = stepper.measure(period_s, poles, sign)
            reading = stepped.input_v if stepped.input is None else stepped.input
            process, sensor, note = _separated(fit.plant, own, asked.curve, stepped.time_s[1])
            asked.found(sensor)
            progress("Designing", 0.0)
            device.allow_pause()
            spec = replace(asked.spec, process=process)
            made = make_design(sensor, board, spec, max_noise_v=max_noise_v, settling_s=settling_s)
            trial = _try(stepper, made.design, made.report)
            overshoot, error = _judge(made.design, trial)
            device.apply(config_for(made.design), save)
    measured = Run(
        stepped.time_s, reading, stepped.output_v, np.interp(stepped.time_s, fit.time_s, fit.fitted)
    )
    warnings = (*asked.kept, *asked.changed_parts(made.design), *fit.warnings, *made.report.warnings)
    return LoopCalibration(
        process, sensor, overshoot, error, made.design, made.report, fit, measured, trial, warnings, (note,)
    )


def _warning(design: Design) -> str:
    assert design.controller and design.valid
    low, high = (format_quantity(design.output_map.from_pin(limit_v), "V") for limit_v in design.limits_v)
    return (
        f"The output on GPIO {design.pins.output} will be stepped within {low} to {high}, until the reading "
        f"reaches {design.controller.setpoint:g} {design.unit}. The process may go past that. The output "
        f"parks outside {stepping.format_range(design, *design.valid)}. Stay with it."
    )


def _separated(
    both: Plant, own: Design | None, curve: Curve | None, interval_s: float
) -> tuple[Plant, Plant, str]:
    """Split a fit into the process and the sensor, and say how. The step cannot tell which is which."""
    taus_s = [tau_s for rank, tau_s in enumerate(both.taus_s) if rank < 2 or tau_s > interval_s]
    dead_time_s = both.dead_time_s + sum(both.taus_s[len(taus_s) :])  # a pole within one sample is a delay
    known_s = own.sensor.taus_s if own else ()
    near_s = [t for t in taus_s if any(1 / SAME_SENSOR < t / each_s < SAME_SENSOR for each_s in known_s)]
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


def _try(stepper: stepping.Stepper, design: Design, report: Report) -> Run:
    """Run the controller from wherever the process is, for as long as it should take to settle."""
    device, controller, task = stepper.device, design.controller, "Trying the controller"
    assert controller and design.valid
    start = stepper.reading()
    duration_s = max(_settling_s(design, report, start), stepping.SHORTEST_PERIOD_S)
    rows = math.ceil(duration_s * design.rate_hz)
    margin = 1e-2 * (design.valid[1] - design.valid[0])
    # A log starts a moment late. A capture is ready ahead of the step, if the loop can wait at `start`.
    if rows <= stepping.ROWS and design.valid[0] + margin < start < design.valid[1] - margin:
        config = config_for(replace(design, controller=replace(controller, setpoint=start)))
        device.apply_temporary(config)
        blocks = [stepper.record(design, config, rows, {0.0: controller.setpoint}, task)]
    else:
        device.apply_temporary(config_for(design))
        blocks, rate_hz = [], min(stepping.ROWS / duration_s, design.rate_hz)
        for block in log_blocks(device, duration_s=duration_s, rate_hz=rate_hz):
            blocks.append(block)
            stepper.progress(task, min(block.time_s[-1] / duration_s, 1))
    return Run(*np.hstack([np.array([each.time_s, each.measurement, each.output_v]) for each in blocks]))


def _settling_s(design: Design, report: Report, start: float) -> float:
    """Return ample time for the loop to settle from the reading `start`. Raise if it never would."""
    assert design.controller and design.controller.process and report.loop
    process, setpoint, figures = design.controller.process, design.controller.setpoint, report.loop.recovered
    low, high = sorted(process.offset + process.gain * design.output_map.from_pin(v) for v in design.limits_v)
    lag, reach = format_quantity(process.mean_delay_s, "s", 3), stepping.format_range(design, low, high)
    found = f"The process lags by {lag}, and reaches {reach}."
    if not low < setpoint < high:
        raise BoardError(f"{found} It cannot be held at {setpoint:g}.", "Change `setpoint`, or the limits.")
    if not figures.margins.stable:
        raise BoardError(f"{found} With these gains the loop would be unstable.", "Leave out `pid`.")
    end, lag_s = high if setpoint > start else low, probing.lag_s(process)
    at_limit_s = lag_s * math.log(max((end - start) / (end - setpoint), 1))
    return 1.5 * at_limit_s + 3 * min(figures.load_recovery_s, 3 * lag_s)


def _judge(design: Design, trial: Run) -> tuple[float, float]:
    """Return the trial's overshoot and its final error. Raise unless it settled at the set point."""
    controller = design.controller
    assert controller and controller.process
    blocks = np.array_split(trial.reading - controller.setpoint, min(_TRIAL_BLOCKS, len(trial.reading)))
    errors = np.array([block.mean() for block in blocks])
    overshoot = max(float(np.max(-np.sign(errors[0]) * errors)), 0.0)
    error = float(abs(errors[-_SETTLED_BLOCKS:]).max())
    allowed = _MOST_ERROR * max(abs(controller.setpoint - controller.process.offset), abs(errors[0]))
    if error > allowed:
        raise BoardError(
            f"The controller did not hold the set point: at the end it was {error:.3g} {design.unit} off. "
            "The board is back as it was.",
            "Check that nothing else moves the process. For gentler gains, give a smaller `max_noise_v`.",
        )
    return overshoot if abs(errors[0]) > allowed else math.nan, error
