"""A design inside its loop: the choice of the gains and the recovery's speed together, and their figures."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from unlag.compiler.fixed_point import quantise
from unlag.compiler.timing import schedule
from unlag.design import analog, chain, computed, export
from unlag.design.advice import Serious
from unlag.design.output_choice import filter_of
from unlag.design.specification import Specification, as_typed
from unlag.linear.plant import Plant
from unlag.loop import Controller
from unlag.loop.analysis import Loop, Performance, analyse, frequencies_for
from unlag.loop.tuning import GAIN_MARGIN_DB, PHASE_MARGIN_DEG, best_gains, with_best_weight
from unlag.model import Design, Impossible
from unlag.quantity import format_quantity, to_digits
from unlag.result import Brief

USUAL_NOISE = 1 / 100  # the rms at the output, over its range, if there is no budget
_WORTH_RECOVERING = 0.8  # the share of the raw sensor's error, above which the report says that little is won
_MOST_PULSING = 0.01  # the share of its swing by which a process may follow the PWM's pulses
_DERIVATIVE_GAIN = 8  # the most that the derivative adds, in multiples of kp, unless the user says otherwise


@dataclass(frozen=True)
class LoopReport(Brief):
    """A controller's figures, and those of the best PI controller on the raw sensor with no more noise."""

    recovered: Performance
    raw: Performance | None

    @property
    def gains_little(self) -> bool:
        return bool(self.raw and self.recovered.load_peak > _WORTH_RECOVERING * self.raw.load_peak)


def with_trial_gains(specification: Specification) -> Specification:
    """Give the controller some gains, so that the stages can be designed before the real ones are chosen."""
    asked = specification.controller
    if not asked or asked.has_gains or not asked.process:
        return specification
    return replace(specification, controller=replace(asked, kp=1 / asked.process.gain))


def best_of(designs: Iterable[Design], asked: Controller, max_noise_v: float | None) -> Design:
    """Return the design that controls best, with its gains. `designs` come fastest first, and at least one.

    Gains that the user gave are kept, with the fastest recovery that meets their noise budget, if any.
    """
    if asked.has_gains:
        return _fastest_within(designs, asked, max_noise_v)
    best, least_error, floor_v = None, math.inf, math.inf
    for design in designs:
        loop, (low_v, high_v) = loop_of(design), design.stated_limits_v
        budget_v, floor_v = max_noise_v or USUAL_NOISE * (high_v - low_v), min(floor_v, loop.floor_v)
        if found := best_gains(loop, asked, budget_v):
            if found[1] >= least_error:
                break
            best, least_error = replace(design, controller=with_best_weight(loop, found[0])), found[1]
    if best is None:
        raise _too_noisy(budget_v, 1.5 * floor_v)
    return best


def assess_loop(design: Design) -> LoopReport | None:
    """Return the figures of the design's controller, or None if it has none or its process is not known."""
    if not (design.controller and design.controller.process):
        return None
    own, raw_loop = analyse(loop_of(design), design.controller), loop_of(design, raw=True)
    found = best_gains(raw_loop, Controller(0.0), own.noise_v if own.margins.stable else math.inf)
    return LoopReport(own, analyse(raw_loop, with_best_weight(raw_loop, found[0])) if found else None)


def instability(design: Design) -> list[Serious]:
    """Return one warning if the design's loop would be unstable, or else none."""
    if not (design.controller and design.controller.process):
        return []
    loop = loop_of(design)
    if loop.margins(loop.control(design.controller)).stable:
        return []
    wrong_sign = design.controller.direction * loop.process.gain < 0
    cause = "their sign is not that of the process's gain" if wrong_sign else "it would oscillate"
    remedy = "Leave out `pid`, and unlag will choose them."
    return [Serious(f"The loop is unstable with these gains: {cause}.", remedy)]


def warnings_about(design: Design, report: LoopReport | None) -> Iterator[str]:
    """Yield what is doubtful about a stable loop."""
    if not (controller := design.controller):
        return
    if not (report and controller.process):
        yield (
            "Without a `process`, the loop's stability is unknown, and the board cannot notice a runaway. "
            "It also stays parked if the reading starts outside the valid range."
        )
        return
    found, noise_v = report.recovered.margins, report.recovered.noise_v
    if found.stable and (abs(found.phase_deg) < PHASE_MARGIN_DEG / 2 or abs(found.gain_db) < GAIN_MARGIN_DB):
        yield (
            f"The loop has only {abs(found.phase_deg):.0f}° and {abs(found.gain_db):.1f} dB of margin, so it "
            "will ring, and may oscillate. Lower the gains, or leave out `pid`."
        )
    low_v, high_v = design.stated_limits_v
    if noise_v > 5 * USUAL_NOISE * (high_v - low_v):
        yield f"The drive has {format_quantity(noise_v, 'V', 3)} rms of noise. Give a smaller `max_noise_v`."
    if carrier_hz := not filter_of(design).sections and schedule(design).carrier_hz:
        # A square wave's fundamental is 2/π of its height.
        pulses = 2 / np.pi * abs(controller.process.frequency_response(carrier_hz) / controller.process.gain)
        if pulses > _MOST_PULSING:
            yield (
                f"The process follows each pulse of the PWM, by ±{pulses:.0%} of its full swing. "
                "Raise `output.carrier_hz`, or let unlag choose a filter."
            )
    low, high = sorted(controller.process.offset + controller.process.gain * v for v in (low_v, high_v))
    if not low < controller.setpoint < high:
        yield (
            f"The process reaches only {low:.4g} to {high:.4g} {design.unit} within the output's limits, and "
            f"`setpoint` is {controller.setpoint:g}. Check its gain, and its offset: its value at 0 V."
        )


def loop_of(design: Design, raw: bool = False) -> Loop:
    """Describe the loop round the design's controller. With `raw`, the stages are left out of it."""
    assert design.controller
    process, interval_s = design.controller.process or Plant(gain=0), design.interval_s
    frequencies_hz = frequencies_for(process, max(stage.slower.tau_s for stage in design.stages), interval_s)
    if raw:
        stages = np.exp(-1j * np.pi * frequencies_hz * interval_s * (1 - 1 / design.oversample))
    else:
        stages = export.frequency_response(design, frequencies_hz)
    # The noise that counts is that at the set point, where a curve has its own slope.
    curve = design.curve
    per_v = curve.slope(curve.to_volts(design.controller.setpoint)) if curve else design.reading_per_v
    sample_noise = per_v * computed.conversion_noise_v(design) / math.sqrt(design.oversample)
    rounding = 0.0 if raw else quantise(design, schedule(design).levels).rounding_noise_v
    power = np.abs(sample_noise * stages) ** 2 + (rounding * design.reading_per_v) ** 2
    return Loop(
        frequencies_hz,
        process,
        output=chain.output_response(design, frequencies_hz),
        measurement=chain.input_response(design, frequencies_hz) * stages,
        noise_power=power * np.gradient(frequencies_hz) * 2 * interval_s,
        floor_v=_floor_v(design),
        interval_s=interval_s,
    )


def _floor_v(design: Design) -> float:
    """Return the rms of the ripple and the rounding. A switch's pulses are its job, and no noise."""
    if design.output.slow or not (design.output.filter and design.output.filter.sections):
        return 0.0
    own_v = analog.Noise(design, [filter_of(design)]).own_v(schedule(design).levels)
    return float(own_v[0]) * design.output_map.per_pin_v


def _fastest_within(designs: Iterable[Design], asked: Controller, max_noise_v: float | None) -> Design:
    least_v = math.inf
    for design in designs:
        controller = _with_derivative_filter(asked, design.interval_s)
        design = replace(design, controller=controller)
        if not max_noise_v:
            return design
        if instability(design):  # a slower recovery would only make it worse
            if math.isinf(least_v):
                return design
            break
        loop = loop_of(design)
        least_v = min(least_v, float(loop.noise_v(loop.control(controller), loop.paths[0])))
        if least_v <= max_noise_v:
            return design
    raise _too_noisy(max_noise_v or math.inf, 1.05 * least_v)


def _too_noisy(budget_v: float, enough_v: float) -> Impossible:
    return Impossible(
        f"No stable loop has a drive with as little noise as {format_quantity(budget_v, 'V', 3)} rms.",
        f"Allow more: `max_noise_v={as_typed(enough_v, 'V')}`",
    )


def _with_derivative_filter(controller: Controller, interval_s: float) -> Controller:
    if controller.derivative_tau_s or not controller.kd:
        return controller
    tau_s = controller.kd / controller.kp / _DERIVATIVE_GAIN if controller.kp else interval_s
    return replace(controller, derivative_tau_s=to_digits(tau_s, 3))
