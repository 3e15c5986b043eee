"""Measuring a sensor with the board's own square wave, with no idea of its time constants to start from."""

import math
from dataclasses import replace

import numpy as np

from unlag.board import Board
from unlag.circuits.input import InputCircuit
from unlag.curve import Conversion, Curve
from unlag.design.advice import too_fast
from unlag.design.planning import plan
from unlag.design.specification import Specification, hardware_of
from unlag.errors import BoardError, InputError
from unlag.fitting import Fit, fit_plant
from unlag.jobs.capture import Capture, averaged, most_repeats, require_stimulus
from unlag.jobs.control import config_for, require_board
from unlag.jobs.step_quality import block_means, clipped_rows, conversion_noise_v, require_unclipped
from unlag.limits import MAX_TAU_S, MIN_TAU_S
from unlag.linear.plant import Plant
from unlag.link.device import Device
from unlag.link.scope import within_memory
from unlag.model import Design, Impossible
from unlag.progress import Progress
from unlag.quantity import format_quantity, to_digits
from unlag.tuning import capacitor

ROWS = 1000
FIRST_PERIOD_S = 0.032
PERIOD_IN_LAGS = 14  # each half settles to about a thousandth
LONGEST_SILENT_PERIOD_S = 25.0  # a sensor that shows nothing by then is taken to be unwired
LONGEST_PERIOD_S = PERIOD_IN_LAGS * MAX_TAU_S
LARGEST_STEP = 30  # from one period to the next, since a fit to a record that is too short is rough
MOST_TRIES = 8
AVERAGING_S = 5.0  # without a number of repeats, average for about this long, and at most:
USUAL_REPEATS = 8
_WIRING = "Check the wiring. The stimulus must reach the input through the sensor, and not directly."


def measure(
    device: Device,
    board: Board,
    specification: Specification,
    period_s: float | None,
    repeats: int | None,
    progress: Progress,
) -> tuple[Design, Capture]:
    """Average the response to a square wave that lets the sensor settle. Also return the design used."""
    searching = period_s is None
    period_s = period_s or FIRST_PERIOD_S
    with device.lease():
        for _ in range(MOST_TRIES):
            design = sampling_design(board, specification, period_s)
            require_board(device, design)
            require_stimulus(design)
            config = config_for(design)
            device.apply_temporary(config, muted=True)
            if not searching:
                break
            period_s = ROWS * design.interval_s
            task = f"Trying a period of {format_quantity(period_s, 's', 2)}"
            captured = averaged(device, design, config, ROWS, 1, named(progress, task))
            device.allow_pause()
            better_s = _better_period_s(design, captured)
            if 0.25 < better_s / period_s < 1.6 or sampling_design(board, specification, better_s) == design:
                break
            period_s = better_s
        repeats = min(repeats or repeats_for(ROWS * design.interval_s), most_repeats(design, config, ROWS))
        progress = named(progress, "Averaging the response")
        return design, averaged(device, design, config, ROWS, repeats, progress)


def measure_again(
    device: Device, design: Design, period_s: float, repeats: int | None, progress: Progress
) -> Capture:
    """Run `design` until the lease ends, and average its response to the square wave."""
    config = config_for(design)
    progress("Uploading", 0.0)
    device.apply_temporary(config)
    wanted = max(2 * round(period_s * design.rate_hz / 2), 8 * config.settle_samples)
    rows = min(wanted, design.board.capture_rows)
    repeats = min(repeats or repeats_for(period_s), most_repeats(design, config, rows))
    return within_memory(lambda rows: averaged(device, design, config, rows, repeats, progress), rows, ROWS)


def fit_sensor(
    probe: Design, captured: Capture, poles: int | None, curve: Curve | None
) -> tuple[Fit, InputCircuit | None]:
    """Return the sensor's fit, and the input circuit with any speed-up capacitor as it was measured.

    A poor fit could ring, so it is accepted only if the user has chosen the number of poles.
    """
    circuit = probe.input_circuit
    fit = _checked_fit(probe, captured, None if circuit and circuit.speed_up_f else poles, curve)
    if circuit and circuit.speed_up_f:
        if fit.plant.tau_falling_s:
            raise BoardError(
                "The sensor rises and falls at different speeds, which a speed-up capacitor cannot follow.",
                "Take the capacitor out, and say so with `speed_up`.",
            )
        high_v = probe.board.output.full_scale_v
        fit, circuit = capacitor.separated(fit, _edges_s(probe, captured), high_v, circuit, poles)
    if fit.is_poor and poles is None:
        raise BoardError(
            "Nothing was uploaded. " + " ".join(fit.warnings),
            "To accept the best fit all the same, give `poles`.",
        )
    return fit, circuit


def _checked_fit(probe: Design, captured: Capture, poles: int | None, curve: Curve | None) -> Fit:
    """Fit the response, and refuse it if it clipped or has no lag."""
    usable = replace(captured, input_v=np.where(clipped_rows(probe, captured), np.nan, captured.input_v))
    try:
        fit = fit_response(probe, usable, poles, curve)
        # A pole within one sample may be only the averaging, and removing it would cost much noise.
        unresolved = sum(tau_s < probe.interval_s for tau_s in fit.plant.taus_s)
        if poles is None and 0 < unresolved < fit.plant.order:
            fit = fit_response(probe, usable, fit.plant.order - unresolved, curve)
    except InputError as error:
        require_unclipped(probe, captured, None)
        raise BoardError(f"The response to the stimulus cannot be fitted. {error.cause}", _WIRING) from error
    if all(map(too_fast, fit.plant.taus_s)) and all(map(too_fast, fit.plant.resonances)):
        raise BoardError(f"The response has no lag of {format_quantity(MIN_TAU_S, 's')} or more.", _WIRING)
    require_unclipped(probe, captured, fit)
    return replace(fit, plant=replace(fit.plant, measured_noise_v=conversion_noise_v(probe, captured)))


def fit_response(
    design: Design, captured: Capture, poles: int | None = None, curve: Curve | None = None
) -> Fit:
    """Fit a plant to the response, after any `curve` has turned it into the quantity measured.

    The stimulus goes in as exact edges, between the samples, so that a dead time is the sensor's own.
    """
    assert captured.stimulus is not None
    places = np.repeat([0, np.argmax(captured.stimulus)], 2)
    time_s = np.insert(captured.time_s, places, np.repeat(_edges_s(design, captured), 2))
    drive_v = np.insert(captured.stimulus, places, [1, 0, 0, 1]) * design.board.output.full_scale_v
    convert = Conversion(curve, "the input", "V")
    fit = fit_plant(time_s, np.insert(convert(captured.input_v), places, np.nan), drive_v, poles=poles)
    plant = replace(fit.plant, unit=curve.unit, curve=curve) if curve else fit.plant
    return replace(fit, plant=plant, warnings=(*convert.warnings, *fit.warnings))


def _edges_s(design: Design, captured: Capture) -> tuple[float, float]:
    """Return when the stimulus falls, and when it rises. The pin moves after a sample's last conversion."""
    assert captured.stimulus is not None
    falls_s = -(0.5 + 0.5 / design.oversample) * design.interval_s
    return falls_s, falls_s + int(np.argmax(captured.stimulus)) * design.interval_s


def lag_s(plant: Plant) -> float:
    """Return the time scale on which the plant settles, in its slower direction."""
    # Of a resonance's two poles, only one counts.
    decays_s = sum(-1 / pole.real for pole in plant.poles.tolist() if pole.imag >= 0)
    return float(decays_s / min(plant.falling_speed, 1) + plant.dead_time_s / 4)


def repeats_for(period_s: float) -> int:
    return min(max(int(AVERAGING_S / period_s), 1), USUAL_REPEATS)


def sampling_design(board: Board, spec: Specification, period_s: float) -> Design:
    """Make a design that only samples, to be run muted. It sets the hardware up as `spec` says."""
    return lagless_design(board, hardware_of(spec), ROWS / to_digits(period_s, 2))


def lagless_design(board: Board, spec: Specification, rate_hz: float, curve: Curve | None = None) -> Design:
    """Make a design that removes nothing, not even a speed-up capacitor, at `rate_hz` or the most below it.

    A rate with a round period divides into long blocks, which cost the CPU least.
    """
    circuit, rate_hz = spec.input_circuit, min(rate_hz, board.adc.max_rate_hz)
    spec = replace(spec, input_circuit=circuit and replace(circuit, speed_up_f=0.0))
    while True:
        try:
            timed = replace(spec, rate_hz=rate_hz, delays_s=(1 / rate_hz,))
            design = plan(Plant((MIN_TAU_S,), curve=curve), board, timed)
            return replace(design, input_circuit=circuit or design.input_circuit)
        except Impossible:
            if rate_hz < 1:
                raise
            rate_hz /= 1.5


def _better_period_s(design: Design, captured: Capture) -> float:
    period_s = ROWS * design.interval_s
    # Too short a period leaves a triangle or less, and noise alone leaves only sample-to-sample jitter.
    eighths_v = block_means(captured.input_v, 8)
    noise_v = max(float(np.median(np.abs(np.diff(captured.input_v, 2)))), design.board.adc.lsb_v / 8)
    if np.ptp(eighths_v) < 4 * noise_v:
        if period_s >= LONGEST_SILENT_PERIOD_S:
            raise BoardError(
                f"GPIO {design.pins.input} does not respond to the stimulus on GPIO {design.pins.stimulus}.",
                "Check the wiring. If the sensor takes many minutes to move, give `period_s`.",
            )
        return min(LARGEST_STEP * period_s, 2 * LONGEST_SILENT_PERIOD_S)
    try:
        # A speed-up capacitor hides the pole that it cancels, but for a tail that is as slow.
        hidden_s = design.input_circuit.zeros_s if design.input_circuit else ()
        wanted_s = PERIOD_IN_LAGS * max((lag_s(fit_response(design, captured).plant), *hidden_s))
    except InputError:
        settled = np.ptp(eighths_v[5:]) < 0.1 * np.ptp(eighths_v)
        wanted_s = 0.0 if settled else math.inf
    return min(max(wanted_s, period_s / LARGEST_STEP), period_s * LARGEST_STEP, LONGEST_PERIOD_S)


def named(progress: Progress, task: str) -> Progress:
    return lambda _, fraction: progress(task, fraction)
