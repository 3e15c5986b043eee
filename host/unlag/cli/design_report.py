"""A design's report, as text and as JSON."""

from collections.abc import Iterable, Iterator
from dataclasses import asdict
from typing import Any

from unlag.adc.dither import dither_parts
from unlag.cli.common import print_table
from unlag.cli.flags import with_flags
from unlag.compiler.fixed_point import output_range
from unlag.design.advice import format_change, glitch_advice
from unlag.design.computed import conversion_noise_v
from unlag.design.output_choice import PULL_OHM, parts_of, pull_rails, pulled_v
from unlag.design.report import MAINS_HZ, Report
from unlag.design.sensitivity import StepBand
from unlag.model import Design
from unlag.model.span import steepest
from unlag.quantity import format_quantity
from unlag.stages import Stage


def design_as_json(design: Design, report: Report, band: StepBand | None = None) -> dict[str, Any]:
    timing = report.timing
    glitch_v, advice = glitch_advice(design, report.analog.noise_v)
    return {
        "board": design.board.name,
        "rate_hz": design.rate_hz,
        "oversample": design.oversample,
        "moving_average": design.average,
        "stages": [stage_as_json(stage, design.interval_s) for stage in design.stages],
        "gain": design.gain,
        "offset_v": design.offset_v,
        "unit": design.unit,
        "span": design.span,
        "units_per_v": design.units_per_v,
        "settling_s": report.settling_s,
        "delay_s": report.delay_s,
        "noise_gain": report.noise_gain,
        "noise_v": report.noise_v,
        "noise_lsb": report.noise_lsb,
        "effective_bits": report.effective_bits,
        "analog": asdict(report.analog),
        "mains_gain": dict(zip(map(str, MAINS_HZ), report.mains_gains, strict=True)),
        "input_noise_v": conversion_noise_v(design),
        "correct_adc": design.correct_adc,
        "worst_glitch_v": glitch_v,
        "dither": None if design.pins.dither is None else asdict(dither_parts(design)),
        "error_bound_lsb": report.error_bound_lsb,
        "worst_overshoot": band and band.overshoot,
        "worst_tail": band and band.tail,
        "cpu_load": timing.load,
        "kernel": timing.kernel,
        "watchdog_s": design.watchdog_s,
        "output": {
            **asdict(design.output),
            "max_v": design.limits_v[1],
            "carrier_hz": timing.carrier_hz or None,
            "levels": timing.levels,
            "filter": [asdict(section) for section in parts_of(design).sections],
        },
        "pins": asdict(design.pins),
        "notes": [with_flags(advice)] * bool(advice),
        "warnings": list(map(with_flags, report.warnings)),
    }


def print_design(design: Design, report: Report, band: StepBand | None = None) -> None:
    print_stages(design.stages, design.interval_s)
    print()
    print_table(_figures(design, report), ("", "behind the filter", "computed, ahead of it"))
    print()
    print_table(_rows(design, report, band))
    print()
    print_table(_parts(design, report))


def print_stages(stages: Iterable[Stage], interval_s: float) -> None:
    print_table(
        (_stage_row(stage, interval_s) for stage in stages), ("stage", "τ", "T", "samples", "T/τ", "γ")
    )


def stage_as_json(stage: Stage, interval_s: float) -> dict[str, Any]:
    return {
        "kind": stage.kind,
        "tau_s": stage.tau_s,
        "delay_samples": stage.delay_samples,
        "delay_s": stage.delay_samples * interval_s,
        "ratio": stage.ratio(interval_s),
        "gamma": stage.gamma(interval_s),
    } | {key: getattr(stage, key) for key in stage.keys if getattr(stage, key) is not None}


def _stage_row(stage: Stage, interval_s: float) -> tuple[str, ...]:
    delay = ("", "", "")
    if samples := stage.delay_samples:
        delay = (format_quantity(samples * interval_s, "s"), str(samples), f"{stage.ratio(interval_s):.3g}")
    return stage.label, format_quantity(stage.tau_s, "s"), *delay, f"{stage.gamma(interval_s):.6f}"


def _figures(design: Design, report: Report) -> Iterator[tuple[str, ...]]:
    behind = report.analog
    yield "settling time", format_quantity(behind.settling_s, "s"), format_quantity(report.settling_s, "s")
    yield "delay", format_quantity(behind.delay_s, "s"), format_quantity(report.delay_s, "s")
    resolution = f"{report.noise_lsb:.1f} LSB, {report.effective_bits:.1f} effective bits"
    yield "output noise", f"{_volts(behind.noise_v)} rms", f"{_volts(report.noise_v)} rms, {resolution}"
    if design.curve:
        yield (
            f"in {design.unit}",
            *(f"{format_change(design, v)} rms" for v in (behind.noise_v, report.noise_v)),
        )
    yield "of which ripple", f"{_volts(behind.ripple_v)} rms", ""


def _parts(design: Design, report: Report) -> Iterator[tuple[str, str]]:
    """Yield the rows of the table that says what to wire."""
    timing, pins, ladder = report.timing, design.pins, parts_of(design)
    name = design.board.pin_name
    yield "pins", ", ".join(f"{role} {name(pin)}" for role, pin in asdict(pins).items() if pin is not None)
    yield "input", "linear from " + " to ".join(map(_volts, design.board.adc.linear_v))
    if pins.dither is not None:
        parts = dither_parts(design)
        sensor, pin, mixing = (_ohms(r) for r in (parts.sensor_ohm, parts.pin_ohm, parts.mixing_ohm))
        yield "dither", f"±{_volts(parts.amplitude_v)}; the input reads wrong unless these parts are fitted:"
        yield "", f"{sensor} from the sensor to {name(pins.input)}"
        capacitor = format_quantity(parts.capacitor_f, "F")
        yield (
            "",
            f"{pin} from {name(pins.dither)}, {capacitor} to ground, then {mixing} to {name(pins.input)}",
        )
    drive = f"PWM at {format_quantity(timing.carrier_hz, 'Hz')}" if timing.carrier_hz else "DAC"
    fine = f" × {design.output.fine_ratio} with the fine pin" * (pins.fine is not None)
    yield "output", f"{drive}, {timing.levels:,} levels{fine}"
    lines = [
        (
            f"then {_ohms(section.resistance_ohm)}"
            if number
            else f"{_ohms(section.resistance_ohm)} from {name(pins.output)}"
        )
        + f", and {format_quantity(section.capacitance_f, 'F')} to ground"
        for number, section in enumerate(ladder.sections)
    ]
    if lines and pins.fine is not None:
        fine_ohm = ladder.sections[0].resistance_ohm * design.output.fine_ratio
        lines.append(f"{_ohms(fine_ohm)} from {name(pins.fine)} to the first capacitor")
    if lines:
        lines.append(f"a load under {_ohms(100 * ladder.resistance_ohm, 2)} needs a buffer, or loses over 1%")
    for number, line in enumerate(lines or ["none"]):
        yield "output filter" * (number == 0), line
    if timing.carrier_hz:
        rails = " and one to ".join(pull_rails(design))
        held_v = pulled_v(design)
        unsafe = abs(held_v - design.output.safe_v) > design.board.output.full_scale_v / 20
        held = f"holds it near {_volts(held_v)}" + ", which is not the safe level" * unsafe
        yield "until it starts", f"{_ohms(PULL_OHM)} from {name(pins.output)} to {rails} {held}"


def _volts(value_v: float) -> str:
    return format_quantity(value_v, "V", 3)


def _ohms(value_ohm: float, digits: int = 4) -> str:
    return format_quantity(value_ohm, "Ω", digits)


def _rows(design: Design, report: Report, band: StepBand | None) -> Iterator[tuple[str, str]]:
    timing = report.timing
    conversions = (
        f"the mean of {design.oversample:,} conversions" if design.oversample > 1 else "1 conversion"
    )
    yield "rate", f"{format_quantity(design.rate_hz, 'S/s', 6)}, each sample {conversions}"
    if design.average > 1:
        yield "moving average", f"{design.average} samples"
    if design.mains_hz:
        yield "mains", f"averaged over whole cycles of {design.mains_hz:g} Hz"
    if band:
        yield (
            "fit's uncertainty",
            f"could give a step {band.overshoot:.2%} overshoot, or a {band.tail:.2%} tail",
        )
    yield (
        "noise gain",
        f"{report.noise_gain:.5g} × the {_volts(conversion_noise_v(design))} rms of one conversion",
    )
    gains = (
        f"{round(gain, 6):.3g} at {hz} Hz" for hz, gain in zip(MAINS_HZ, report.mains_gains, strict=True)
    )
    yield "gain for hum", ", ".join(gains)
    glitch_v, advice = glitch_advice(design, report.analog.noise_v)
    if glitch_v:
        table = "with" if design.correct_adc else "without"
        yield (
            "worst glitch",
            f"{format_change(design, glitch_v)} from the ADC's uneven codes, {table} its table",
        )
    if advice:
        yield "", with_flags(advice)
    yield "fixed-point error", f"at most {report.error_bound_lsb:.1f} LSB"
    yield "CPU load", f"{timing.load:.0%} of the {design.board.name}, with the {timing.kernel} kernel"
    if design.watchdog_s:
        yield "watchdog", f"restarts the board after {design.watchdog_s:g} s without a sample"
    steps = output_range(design, timing.levels)
    offset, low, high, safe = (
        format_quantity(value_v, "V")
        for value_v in (
            design.offset_v,
            *(level * steps.step_v for level in (steps.low, steps.high, steps.safe)),
        )
    )
    if not (design.curve and design.span):
        yield "scaling", f"gain {design.gain:g}, offset {offset}, limits {low} to {high}, parks at {safe}"
        return
    first, last = (f"{end:.5g} {design.unit}" for end in design.span)
    lowest, highest = (format_quantity(limit_v, "V") for limit_v in design.limits_v)
    each = format_quantity(1 / design.units_per_v, "V")
    yield (
        "scaling",
        f"{first} at {lowest} to {last} at {highest}, {each} for each {design.unit}; parks at {safe}",
    )
    if len(design.curve.volts) > 2:
        worst = steepest(design.curve, design.input_range_v, design.span)[0]
        yield "", f"the noise is given at {worst:.3g} {design.unit}, where it is worst; --range narrows this"
