"""Warnings and advice about a design."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from unlag.adc import dither
from unlag.board_file import load_board
from unlag.circuits.output_filter import OutputFilter
from unlag.compiler.reference import impulse_response
from unlag.design.analog import Analog
from unlag.design.computed import settling_s
from unlag.design.glitch import worst_glitch_v
from unlag.errors import InputError
from unlag.labels import base_unit
from unlag.limits import MIN_TAU_S
from unlag.linear.plant import Resonance
from unlag.model import Design
from unlag.model.span import measurable
from unlag.quantity import format_quantity, to_digits
from unlag.stages.resonator import MAX_RESONANCE_HZ

ADVISED_RATIOS = (0.03, 0.3)
COARSE = 1 / 50  # a fixed-point error bound, over the output's full scale, that is worth a warning
SHORT_FILTER = 1 / 4  # of the settling time: an output filter under this is hardly worth removing
SWAMPED = 1 / 20  # rms noise over the output's range: its peaks then span a third of it
RIPPLE = 1 / 200  # rms ripple over the output's range that is worth a warning, if it is most of the noise
SMALL_SIGNAL = 1 / 10  # of the ADC's range: with less, an amplifier is worth adding


class Serious(str):
    """A warning that makes a design unusable as it is: a `cause`, and then a remedy."""

    cause: str

    def __new__(cls, cause: str, remedy: str = "") -> "Serious":
        warning = super().__new__(cls, f"{cause} {remedy}".strip())
        warning.cause = cause
        return warning


class Advisory(str):
    """A warning about a choice of T or the rate, which is of no use to a user who left that to unlag."""


def warnings_about(design: Design, behind: Analog, computed_v: float, error_v: float) -> tuple[str, ...]:
    """List the warnings, given the computed output's noise and its error bound less one level."""
    if design.controller:  # its output is a drive, whose noise and limits are the loop's affair
        return (*_left_in(design), *_signal_warnings(design))
    return (
        *_ratio_warnings(design),
        *_left_in(design),
        *_filter_warnings(design),
        *_output_warnings(design, behind, computed_v, error_v),
        *_signal_warnings(design),
    )


def glitch_advice(design: Design, noise_v: float) -> tuple[float, str]:
    """Return the ADC's worst glitch at the pin, and what helps if it exceeds `noise_v`."""
    glitch_v, board, pins = worst_glitch_v(design), design.board, design.pins
    if glitch_v * design.output_map.per_pin_v <= noise_v:
        return glitch_v, ""
    others = {"the ADC table (`correct_adc`)": replace(design, correct_adc=True)}
    average = max(design.average, dither.least_average(design.oversample))
    for pin in board.usable_pins:
        with suppress(InputError):
            dithered = replace(design, pins=replace(pins, dither=pin), average=average)
            if dither.phases_seen(dithered) >= dither.MIN_CONVERSIONS:
                others["dither (`pins.dither`)"] = dithered
            break
    with suppress(InputError):
        others["a Pico 2"] = replace(design, board=replace(board, chip=load_board("pico2").chip))
    glitches_v = {name: worst_glitch_v(other) for name, other in others.items() if other != design}
    better = [
        f"{format_change(design, v)} with {name}" for name, v in glitches_v.items() if v < 0.9 * glitch_v
    ]
    advice = f"The ADC's glitches can exceed the noise. They would be {', or '.join(better)}."
    return glitch_v, advice if better else ""


def format_change(design: Design, change_v: float) -> str:
    """Format a change at the output pin as the user's volts, or in the unit of the design's curve."""
    if not design.curve:
        return format_quantity(change_v * design.output_map.per_pin_v, "V", 2)
    change, (base, factor) = abs(change_v * design.units_per_v), base_unit(design.unit)
    if factor != 1:  # a unit with a prefix takes another
        return format_quantity(change * factor, base, 2)
    return f"{to_digits(change, 2):g} {design.unit}"


def too_fast(part: float | Resonance) -> bool:
    """Return whether a time constant or a resonance is beyond what a design may remove."""
    return part.frequency_hz > MAX_RESONANCE_HZ if isinstance(part, Resonance) else part < MIN_TAU_S


def _ratio_warnings(design: Design) -> Iterator[str]:
    """Warn if T/τ is outside the paper's advice.

    That is applied to the stages together, since the quietest T are not in proportion. A moving average
    makes up for a short T.
    """
    least, most = ADVISED_RATIOS
    stages = [stage for stage in design.stages if stage.order]
    taus_s = [stage.tau_s for stage in stages if not stage.at_input]
    value = sum(stage.delay_samples for stage in stages) * design.interval_s / sum(taus_s)
    averaged = (design.average - 1) * design.interval_s / sum(taus_s)
    if value + averaged < least * 0.999 or value > most * 1.001:
        effect = "noise grows as τ/T" if value < least else "less of the lag is removed"
        over = "over all the stages" if stages[1:] else f"for τ = {format_quantity(stages[0].tau_s, 's')}"
        yield Advisory(f"T/τ is {value:.3g} {over}, outside the advised {least} to {most}: {effect}.")


def _left_in(design: Design) -> Iterator[str]:
    if design.plant:
        left = [f"τ = {format_quantity(tau_s, 's')}" for tau_s in filter(too_fast, design.plant.taus_s)]
        left += [
            f"The resonance at {format_quantity(resonance.frequency_hz, 'Hz')}"
            for resonance in filter(too_fast, design.plant.resonances)
        ]
        yield from (f"{part} is too fast for a board to remove, and is left in." for part in left)


def _filter_warnings(design: Design) -> Iterator[str]:
    filters = [stage for stage in design.stages if stage.at_output]
    if not filters or filters[0].tau_s >= SHORT_FILTER * settling_s(design):
        return
    others = [stage for stage in design.stages if not stage.at_output]
    with_it, without = (
        float(np.linalg.norm(impulse_response(stages, design.interval_s, design.average)))
        for stages in (design.stages, others)
    )
    if with_it > 1.5 * without:
        yield (
            f"Removing the output filter multiplies the noise at the pin by {with_it / without:.2g}, and its "
            f"τ of {format_quantity(filters[0].tau_s, 's')} adds little lag. Try without `output_tau_s`."
        )


def _output_warnings(design: Design, behind: Analog, computed_v: float, error_v: float) -> Iterator[str]:
    noise_v = max(behind.noise_v, computed_v)  # noise ahead of the filter is clipped at the limits
    scale = design.output_map.per_pin_v
    min_v, max_v = design.limits_v
    range_v, more_time = (max_v - min_v) * scale, "Design it again, with a longer `settling_s`."
    if error_v > max(COARSE * design.board.output.full_scale_v * scale, noise_v):
        cause = f"32-bit arithmetic may be off by up to {format_quantity(error_v, 'V', 3)}."
        yield Serious(cause, more_time) if error_v > 4 * SWAMPED * range_v else Advisory(cause)
    if behind.ripple_v > max(0.8 * behind.noise_v, RIPPLE * range_v):
        cause = f"The output filter lets through {format_quantity(behind.ripple_v, 'V', 3)} rms of ripple."
        remedy = "Raise `output.carrier_hz`, add a section to `output.filter`, or allow more time."
        # With no filter at all, the user wants the pulses.
        swamps = behind.ripple_v > SWAMPED * range_v and design.output.filter != OutputFilter()
        yield Serious(cause, remedy) if swamps else f"{cause} {remedy}"
        noise_v = computed_v
    if noise_v > SWAMPED * range_v:
        noise, whole = format_quantity(noise_v, "V", 3), format_quantity(range_v, "V", 3)
        yield Serious(f"Noise would swamp the output: {noise} rms in a range of {whole}.", more_time)
    lag_s = sum(stage.order * stage.slower.decay_s for stage in design.stages if not stage.at_input)
    if behind.delay_s > lag_s:
        yield (
            f"The output lags by {format_quantity(behind.delay_s, 's', 3)}, which is more than the "
            f"{format_quantity(lag_s, 's', 3)} that the design removes."
        )
    if design.curve and design.span:
        low, high = measurable(design.curve, design.board.adc.linear_v)
        if min(design.span) < low or max(design.span) > high:
            yield f"`span` goes beyond the {low:g} to {high:g} {design.unit} that can be measured."
        return
    ends_v = [design.gain * end_v + design.offset_v for end_v in design.input_range_v]
    if max(ends_v) <= min_v or min(ends_v) >= max_v:
        yield Serious("No steady input puts the output between its limits.", "Change `gain` or `offset_v`.")


def _signal_warnings(design: Design) -> Iterator[str]:
    """Warn if the fitted signal suits the ADC's range badly. It must be in volts, or have no unit."""
    plant = design.plant
    if not plant or not plant.signal_range:
        return
    unit, factor = base_unit(plant.unit or "V")
    if unit != "V":
        return
    low_v, high_v = (end * factor for end in plant.signal_range)
    bottom_v, top_v = design.input_circuit.volts if design.input_circuit else design.board.adc.linear_v
    low, high, bottom, top = (format_quantity(end_v, "V", 3) for end_v in (low_v, high_v, bottom_v, top_v))
    signal = f"The measured signal ran from {low} to {high}{'' if plant.unit else ' (if it was in volts)'}"
    if low_v < bottom_v or high_v > top_v:
        wanted = f"{math.floor(low_v - 0.1 * (high_v - low_v))},{math.ceil(high_v + 0.1 * (high_v - low_v))}"
        yield (
            f"{signal}, and the input takes {bottom} to {top}. Shift or divide it ahead of the input pin: "
            f"`input_volts={wanted}` designs that circuit."
        )
    elif 0 < high_v - low_v < SMALL_SIGNAL * (top_v - bottom_v):
        yield (
            f"{signal}, which is {(high_v - low_v) / (top_v - bottom_v):.1%} of the ADC's range. "
            f"An amplifier with a gain of {0.7 * (top_v - bottom_v) / (high_v - low_v):.0f} ahead of the "
            "input pin would make the ADC's noise that many times smaller beside the signal."
        )
