"""calibrate: measure the sensor, fit it, design for it, upload, and take the same step again."""

from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from unlag.arguments import checked
from unlag.board import Board
from unlag.board_file import BoardLike, as_board
from unlag.circuits.input import InputCircuit
from unlag.config import Config
from unlag.curve import Curve
from unlag.design.file import write_design
from unlag.design.optimiser import check_budgets
from unlag.design.planning import plan
from unlag.design.report import Report, too_fast
from unlag.design.signals import with_circuits
from unlag.design.specification import Specification
from unlag.errors import BoardError, InputError
from unlag.fitting import Fit
from unlag.fitting.fit import require_valid_poles
from unlag.jobs import probing
from unlag.jobs.capture import Capture, averaged, most_repeats
from unlag.jobs.connect import Port, connect
from unlag.jobs.control import attached_board, config_for
from unlag.jobs.design import design as make_design
from unlag.jobs.recalibration import Recalibration
from unlag.jobs.safeguards import own_design
from unlag.jobs.step_quality import clipped_rows, clipping, conversion_noise_v, step_errors
from unlag.limits import MIN_TAU_S
from unlag.linear.plant import Plant
from unlag.link.device import Device
from unlag.link.repl import RemoteError
from unlag.model import Design, Impossible
from unlag.plant_file import write_plant
from unlag.plots.figure import save_figure
from unlag.plots.recovery import board_figure
from unlag.progress import Progress, no_progress
from unlag.quantity import format_quantity, require_within
from unlag.recording import Floats
from unlag.recovery.edges import rise_time_s
from unlag.result import Brief
from unlag.tuning import capacitor

_WIRING = "Check the wiring. The stimulus must reach the input through the sensor, and not directly."


@dataclass(frozen=True)
class Calibration(Brief):
    """A calibration's result, with the averaged response `before` the design ran and `after`.

    `rise_after_s` is that of the voltage behind the output filter. The inputs are the sensor's own, ahead of
    any speed-up capacitor.
    """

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

    def plot(self, path: Path | str | None = None) -> Figure:
        """Draw the step with the design running, and save the figure if there is a `path`."""
        step, design = self.after, self.design
        assert step.filtered_v is not None
        rises = " → ".join(format_quantity(each, "s", 3) for each in (self.rise_before_s, self.rise_after_s))
        title = f"The averaged response to the stimulus: rise time {rises}"
        recovered = design.output_reading(design.output_map.to_pin(step.filtered_v))
        quantity = design.unit if design.curve else "volts"
        figure = board_figure(title, step.time_s, _in_unit(design, step), recovered, None, quantity)
        if path is not None:
            save_figure(figure, path)
        return figure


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
    specification = specification or Specification()
    board = None if board is None else as_board(board)
    require_valid_poles(poles)
    check_budgets(max_noise_v, settling_s)
    if period_s is not None:
        require_within("period_s", period_s, 1e-4, probing.LONGEST_PERIOD_S, "s")
    if repeats is not None:
        require_within("repeats", repeats, 1, 100_000)
    with connect(port, board=board) as device:
        board = board or attached_board(device)
        own = own_design(device)
        _require_no_controller(own, specification)
        asked = Recalibration(own, board, specification, curve, stated)
        _check_specification(board, asked.spec, asked.curve)
        with device.lease():
            probe, before = probing.measure(device, board, asked.spec, period_s, repeats, progress)
            progress("Fitting", 0.0)
            device.allow_pause()
            fit, circuit = _fit_sensor(probe, before, poles, asked.curve)
            asked.found(fit.plant)
            noise_v = specification.input_noise_v or fit.plant.measured_noise_v
            spec = replace(asked.spec, input_noise_v=noise_v, input_circuit=circuit)
            device.allow_pause()
            with asked.explaining():
                made = make_design(fit.plant, board, spec, max_noise_v=max_noise_v, settling_s=settling_s)
                config = config_for(made.design)
                progress("Uploading", 0.0)
                device.apply_temporary(config)
                period_s = len(before.time_s) * probe.interval_s
                after = _step_again(device, made.design, config, period_s, repeats, progress)
                before, after = (_as_sensor_gave(circuit, each) for each in (before, after))
                unjudged = _judge(made.design, fit.plant, after)
            device.apply(config, save)
    assert after.filtered_v is not None
    kept = (*asked.kept, *asked.changed_parts(made.design))
    return Calibration(
        fit=fit,
        design=made.design,
        report=made.report,
        before=before,
        after=after,
        rise_before_s=_rise_s(before, _in_unit(made.design, before)),
        rise_after_s=_rise_s(after, after.filtered_v),
        warnings=(*kept, *unjudged, *fit.warnings, *made.report.warnings),
        notes=tuple(_capacitor_notes(probe, fit.plant, spec)),
    )


def _require_no_controller(own: Design | None, spec: Specification) -> None:
    if spec.setpoint is not None or spec.controller:
        raise InputError("`calibrate` measures a sensor, and not a loop.", "Use `calibrate_loop`.")
    if own and own.controller:
        raise InputError(
            "The board has a controller. A design in its place would drive the process with the reading.",
            "To measure the loop again, give `setpoint`. Or unplug the output, and upload another design.",
        )


def _check_specification(board: Board, spec: Specification, curve: Curve | None) -> None:
    """Refuse a specification that would suit no sensor, before a measurement that can take an hour."""
    with suppress(Impossible):
        one_stage = replace(spec, ratios=spec.ratios[:1], delays_s=spec.delays_s[:1])
        plan(Plant((1.0,), curve=curve), board, one_stage)


def _fit_sensor(
    probe: Design, captured: Capture, poles: int | None, curve: Curve | None
) -> tuple[Fit, InputCircuit | None]:
    """Return the sensor's fit, and the input circuit with any speed-up capacitor as it was measured.

    A poor fit could ring, so it is accepted only if the user has chosen the number of poles.
    """
    circuit = probe.input_circuit
    fit = _fit(probe, captured, None if circuit and circuit.speed_up_f else poles, curve)
    if circuit and circuit.speed_up_f:
        if fit.plant.tau_falling_s:
            raise BoardError(
                "The sensor rises and falls at different speeds, which a speed-up capacitor cannot follow.",
                "Take the capacitor out, and say so with `speed_up`.",
            )
        edges_s, high_v = probing.edges_s(probe, captured), probe.board.output.full_scale_v
        fit, circuit = capacitor.separated(fit, edges_s, high_v, circuit, poles)
    if fit.is_poor and poles is None:
        raise BoardError(
            "Nothing was uploaded. " + " ".join(fit.warnings),
            "To accept the best fit all the same, give `poles`.",
        )
    return fit, circuit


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


def _as_sensor_gave(circuit: InputCircuit | None, captured: Capture) -> Capture:
    if not (circuit and circuit.speed_up_f):
        return captured
    return replace(captured, input_v=capacitor.ahead_of(circuit, captured.input_v, captured.time_s[1]))


def _fit(probe: Design, captured: Capture, poles: int | None, curve: Curve | None) -> Fit:
    """Fit the response, and refuse it if it clipped or has no lag."""
    usable = replace(captured, input_v=np.where(clipped_rows(probe, captured), np.nan, captured.input_v))
    try:
        fit = probing.fit_response(probe, usable, poles, curve)
        # A pole within one sample may be only the averaging, and removing it would cost much noise.
        unresolved = sum(tau_s < probe.interval_s for tau_s in fit.plant.taus_s)
        if poles is None and 0 < unresolved < fit.plant.order:
            fit = probing.fit_response(probe, usable, fit.plant.order - unresolved, curve)
    except InputError as error:
        _require_unclipped(probe, captured, None)
        raise BoardError(f"The response to the stimulus cannot be fitted. {error.cause}", _WIRING) from error
    if all(map(too_fast, fit.plant.taus_s)) and all(map(too_fast, fit.plant.resonances)):
        raise BoardError(f"The response has no lag of {format_quantity(MIN_TAU_S, 's')} or more.", _WIRING)
    _require_unclipped(probe, captured, fit)
    return replace(fit, plant=replace(fit.plant, measured_noise_v=conversion_noise_v(probe, captured)))


def _require_unclipped(probe: Design, captured: Capture, fit: Fit | None) -> None:
    if cause := clipping(probe, captured, fit):
        raise BoardError(
            f"{cause} Nothing was uploaded.",
            "Make the step smaller, or centre it in the ADC's range. Leave room for any overshoot.",
        )


def _judge(design: Design, plant: Plant, after: Capture) -> list[str]:
    """Raise unless the design's step is better than the sensor's. Return a warning if that is unknown."""
    errors = step_errors(design, plant, after)
    if errors is None:
        scaling = "`span`" if design.curve else "`gain` and `offset_v`"
        return [f"The step is outside the output's limits, so it was not judged. Set {scaling}."]
    if errors[1] >= errors[0]:
        raise BoardError(
            f"The step is no better with the design: it is off by {errors[1]:.0%} rms, and the sensor's own "
            f"by {errors[0]:.0%}. The board is back as it was.",
            "Check that the sensor is linear and that nothing else moves it, or allow more time to settle.",
        )
    return []


def _step_again(
    device: Device, design: Design, config: Config, period_s: float, repeats: int | None, progress: Progress
) -> Capture:
    wanted = max(2 * round(period_s * design.rate_hz / 2), 8 * config.settle_samples)
    rows = min(wanted, design.board.capture_rows)
    repeats = min(repeats or probing.repeats_for(period_s), most_repeats(design, config, rows))
    while True:
        try:
            return averaged(device, design, config, rows, repeats, progress)
        except RemoteError as error:  # the designs before this one may have broken up the board's heap
            if error.kind != "MemoryError" or rows <= probing.ROWS:
                raise
            rows = rows // 4 * 2


def _in_unit(design: Design, captured: Capture) -> Floats:
    curve = design.stated.curve
    return curve.to_quantity(captured.input_v) if curve else captured.input_v


def _rise_s(captured: Capture, volts: Floats) -> float:
    """Measure the rise time of the rising edge, with the settled end of the low half ahead of it."""
    start = len(volts) * 2 // 5
    return rise_time_s(captured.time_s[start:], volts[start:])
