"""calibrate: measure the sensor or the whole loop, design for it, try that, and keep it if it passes."""

from collections.abc import Callable, Collection, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from unlag.arguments import checked
from unlag.board_file import BoardLike, as_board
from unlag.curve import Curve
from unlag.design.file import write_design
from unlag.design.optimiser import check_budgets
from unlag.design.planning import plan
from unlag.design.report import Report
from unlag.design.signals import with_circuits
from unlag.design.specification import UNSPECIFIED, Specification
from unlag.errors import InputError
from unlag.fitting import Fit
from unlag.fitting.fit import require_valid_poles
from unlag.jobs import probing, stepping
from unlag.jobs.capture import Capture
from unlag.jobs.connect import Port, connect
from unlag.jobs.control import config_for
from unlag.jobs.recalibration import Recalibration
from unlag.jobs.step_quality import judge_step, judge_trial, rise_times_s
from unlag.linear.plant import Plant
from unlag.model import Design, Impossible
from unlag.plant_file import write_plant
from unlag.plots.calibration import Run
from unlag.progress import Progress, no_progress
from unlag.quantity import format_quantity, require_within
from unlag.result import Plottable
from unlag.tuning import capacitor


@dataclass(frozen=True)
class Calibration(Plottable):
    """A calibration's result, with the averaged response `before` the design ran and `after`.

    `rise_after_s` is that of the voltage behind the output filter. The inputs are the sensor's own, ahead of
    any speed-up capacitor.
    """

    drawn_by = "calibration.step_figure"

    fit: Fit
    design: Design
    report: Report
    before: Capture
    after: Capture
    rise_before_s: float
    rise_after_s: float
    warnings: tuple[str, ...]
    notes: tuple[str, ...] = ()

    @checked
    def save(self, design_path: Path | str, plant_path: Path | str, plot_path: Path | str) -> None:
        write_design(self.design, design_path)
        write_plant(self.fit.plant, plant_path)
        self.plot(plot_path)


@dataclass(frozen=True)
class LoopCalibration(Plottable):
    """A controller, with the step that `measured` its process and the `trial` that it passed.

    `fit` is of the `process` and the `sensor` together. `overshoot` and `error` are in the design's unit:
    the furthest that the trial went past the set point, and the furthest that it was from it at the end.
    `overshoot` is NaN if the reading was at the set point by the time that the record began.
    """

    drawn_by = "calibration.trial_figure"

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


@checked
def calibrate(
    port: Port = None,
    board: BoardLike | None = None,
    specification: Specification | None = None,
    *,
    max_noise_v: float | None = None,
    settling_s: float | None = None,
    poles: int | None = None,
    period_s: float | None = None,
    repeats: int | None = None,
    save: bool = True,
    progress: Progress = no_progress,
    stated: Collection[str] = (),
    curve: Curve | None = None,
) -> Calibration:
    """Measure the sensor on the stimulus pin, design for it, and keep the design if its step is better.

    The output stays at its safe level while the sensor is measured, and follows the square wave for
    the last step. `period_s` is that square wave's; without it, the period is found by trying. If
    anything fails, the board goes back to what it was doing.

    The design is made for the noise that was measured, unless `specification` states an `input_noise_v`.

    The board's own design supplies the limits, scaling, pins and filter that `specification` leaves at their
    defaults; docs/calibrating.md has the list. `stated` names fields whose default is meant, such as "gain".
    """
    specification = specification or UNSPECIFIED
    if specification.setpoint is not None or specification.controller:
        raise InputError("`calibrate` measures a sensor, and not a loop.", "Use `calibrate_loop`.")
    require_valid_poles(poles)
    check_budgets(max_noise_v, settling_s)
    require_within("period_s", period_s, 1e-4, probing.LONGEST_PERIOD_S, "s")
    require_within("repeats", repeats, 1, 100_000)
    board = None if board is None else as_board(board)
    with connect(port, board=board) as device:
        asked = Recalibration(device, board, specification, curve, stated)
        _require_calibratable(asked)
        with device.lease():
            probe, before = probing.measure(device, asked.board, asked.spec, period_s, repeats, progress)
            progress("Fitting", 0.0)
            device.allow_pause()
            fit, circuit = probing.fit_sensor(probe, before, poles, asked.curve)
            noise_v = specification.input_noise_v or fit.plant.measured_noise_v
            with asked.explaining():
                design, report = asked.design(
                    fit.plant, max_noise_v, settling_s, input_noise_v=noise_v, input_circuit=circuit
                )
                period_s = probing.ROWS * probe.interval_s
                after = probing.measure_again(device, design, period_s, repeats, progress)
                if circuit and circuit.speed_up_f:
                    before, after = (
                        replace(each, input_v=capacitor.ahead_of(circuit, each.input_v, each.time_s[1]))
                        for each in (before, after)
                    )
                unjudged = judge_step(design, fit.plant, after)
            device.apply(config_for(design), save)
    warnings = (*asked.warnings(design), *unjudged, *fit.warnings, *report.warnings)
    notes = tuple(_capacitor_notes(probe, fit.plant, asked.spec))
    rises_s = rise_times_s(design, before, after)
    return Calibration(fit, design, report, before, after, *rises_s, warnings, notes)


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
    require_valid_poles(poles)
    check_budgets(max_noise_v, settling_s)
    require_within("period_s", period_s, stepping.SHORTEST_PERIOD_S, probing.LONGEST_PERIOD_S, "s")
    board = None if board is None else as_board(board)
    with connect(port, board=board) as device:
        asked = Recalibration(device, board, specification, curve, stated)
        own, stepper = asked.own, stepping.Stepper(device, asked.board, asked.spec, asked.curve, progress)
        if not confirm(warning := " ".join((stepper.warning(), *asked.kept))):
            raise InputError(f"{warning} Nothing was driven.", "To agree, give `confirm`.")
        with device.lease(), asked.explaining():
            sign = own.controller.direction if own and own.controller else 0
            measured, fit = stepper.measure(period_s, poles, sign)
            process, sensor, note = stepping.separated(fit.plant, own, asked.curve, measured.time_s[1])
            progress("Designing", 0.0)
            design, report = asked.design(sensor, max_noise_v, settling_s, process=process)
            trial = stepper.try_out(design, report)
            overshoot, error = judge_trial(design, trial.reading)
            device.apply(config_for(design), save)
    warnings = (*asked.warnings(design), *fit.warnings, *report.warnings)
    return LoopCalibration(
        process, sensor, overshoot, error, design, report, fit, measured, trial, warnings, (note,)
    )


def _require_calibratable(asked: Recalibration) -> None:
    """Refuse what would suit no sensor, before a measurement that can take an hour."""
    if asked.own and asked.own.controller:
        raise InputError(
            "The board has a controller. A design in its place would drive the process with the reading.",
            "To measure the loop again, give `setpoint`. Or unplug the output, and upload another design.",
        )
    with suppress(Impossible):
        one_stage = replace(asked.spec, ratios=asked.spec.ratios[:1], delays_s=asked.spec.delays_s[:1])
        plan(Plant((1.0,), curve=asked.curve), asked.board, one_stage)


def _capacitor_notes(probe: Design, plant: Plant, spec: Specification) -> Iterator[str]:
    if not (probe.input_circuit and spec.input_circuit):
        return
    if expected_f := probe.input_circuit.speed_up_f:
        found, expected = (format_quantity(f, "F", 3) for f in (spec.input_circuit.speed_up_f, expected_f))
        yield f"The speed-up capacitor acts as {found}, where the board's design had {expected}."
        return
    unbuilt = replace(spec, input_volts=spec.input_circuit.volts, input_circuit=None)
    best = with_circuits(plant, probe.board, unbuilt).input_circuit
    if best and best.speed_up_f:
        yield (
            f"A speed-up capacitor of {format_quantity(best.speed_up_f, 'F')} would lower the noise. "
            "Run `unlag design` on the plant file, build and upload that, and calibrate again."
        )
