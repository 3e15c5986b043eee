"""A design's report, as text and as JSON."""

from collections.abc import Iterable, Iterator
from dataclasses import asdict
from typing import Any

from unlag.adc.dither import dither_parts
from unlag.cli.common import attributes, print_table
from unlag.cli.design_parts import circuits_as_json, part_rows, volts
from unlag.cli.flags import with_flags
from unlag.cli.loop_report import loop_as_json, print_loop
from unlag.compiler.fixed_point import output_range
from unlag.design.advice import format_change, glitch_advice
from unlag.design.chain import bandwidths
from unlag.design.computed import conversion_noise_v
from unlag.design.output_choice import parts_of
from unlag.design.report import MAINS_HZ, Report
from unlag.design.sensitivity import StepBand
from unlag.design.two_speeds import MOST_OVERSHOOT, TwoSpeeds
from unlag.model import Design
from unlag.model.span import steepest
from unlag.quantity import format_quantity
from unlag.stages import Stage


def design_as_json(design: Design, report: Report, band: StepBand | None = None) -> dict[str, Any]:
    timing = report.timing
    glitch_v, advice = glitch_advice(design, report.analog.noise_v)
    stated, scale, (whole, sensor) = design.stated, design.output_map.per_pin_v, bandwidths(design)
    lags = zip(whole.frequencies_hz, whole.lags_deg, sensor.lags_deg, strict=True)
    return {
        "board": design.board.name,
        **attributes(design, "rate_hz", "oversample", "unit", "span", "valid", "correct_adc", "watchdog_s"),
        "moving_average": design.average,
        "stages": [stage_as_json(stage, design.interval_s) for stage in design.stages],
        **attributes(stated, "gain", "offset_v"),
        "units_per_v": design.units_per_v / scale if design.curve else 1.0,
        **attributes(report, "settling_s", "delay_s", "error_bound_lsb", "warnings"),
        **attributes(report, "noise_gain", "noise_v", "noise_lsb", "effective_bits"),
        "analog": asdict(report.analog),
        "noise_at_input_v": _at_input_v(design, report),
        **attributes(whole, "bandwidth_hz", "lag_45_deg_hz"),
        **attributes(sensor, sensor_bandwidth_hz="bandwidth_hz", sensor_lag_45_deg_hz="lag_45_deg_hz"),
        "phase_lag": [{"frequency_hz": hz, "lag_deg": lag, "sensor_lag_deg": raw} for hz, lag, raw in lags],
        "two_speeds": report.two_speeds and asdict(report.two_speeds),
        "loop": design.controller and loop_as_json(design.controller, report.loop),
        **circuits_as_json(design),
        "mains_gain": dict(zip(map(str, MAINS_HZ), report.mains_gains, strict=True)),
        "input_noise_v": conversion_noise_v(design),
        "worst_glitch_v": glitch_v * scale,
        "dither": None if design.pins.dither is None else asdict(dither_parts(design)),
        **attributes(band, worst_overshoot="overshoot", worst_tail="tail"),
        **attributes(timing, "kernel", cpu_load="load"),
        "output": {
            **asdict(stated.output),
            "max_v": design.limits_v[1] if stated.output.max_v is None else stated.output.max_v,
            "carrier_hz": timing.carrier_hz or None,
            "levels": timing.levels,
            "filter": [asdict(section) for section in parts_of(design).sections],
        },
        "pins": asdict(design.pins),
        "usable": not report.serious_warnings,
        "notes": [advice] if advice else [],
    }


def print_design(design: Design, report: Report, band: StepBand | None = None) -> None:
    if design.controller:
        print_loop(design, design.controller, report.loop)
        print()
    print_stages(design.stages, design.interval_s)
    print()
    print_table(_figures(design, report), ("", "behind the filter", "computed, ahead of it"))
    print()
    direction = "on a rise" if report.two_speeds else ""
    print_table(_bandwidths(design), (direction, "the whole chain", "the sensor alone"))
    print()
    print_table(_rows(design, report, band))
    print()
    print_table(part_rows(design, report))


def print_stages(stages: Iterable[Stage], interval_s: float) -> None:
    rows = (_stage_row(stage, interval_s) for stage in stages)
    print_table(rows, ("stage", "τ", "T", "samples", "T/τ", "γ"))


def stage_as_json(stage: Stage, interval_s: float) -> dict[str, Any]:
    return {
        **attributes(stage, "kind", "tau_s", "delay_samples"),
        "delay_s": stage.delay_samples * interval_s,
        "ratio": stage.ratio(interval_s),
        "gamma": stage.gamma(interval_s),
    } | {key: getattr(stage, key) for key in stage.keys if getattr(stage, key) is not None}


def _stage_row(stage: Stage, interval_s: float) -> tuple[str, ...]:
    delay = ("", "", "")
    if samples := stage.delay_samples:
        delay = (format_quantity(samples * interval_s, "s"), str(samples), f"{stage.ratio(interval_s):.3g}")
    speeds = (stage.rising, stage.falling) if stage.switched else (stage,)
    taus = ", falling ".join(format_quantity(each.tau_s, "s") for each in speeds)
    return stage.label, taus, *delay, ", ".join(f"{each.gamma(interval_s):.6f}" for each in speeds)


def _figures(design: Design, report: Report) -> Iterator[tuple[str, ...]]:
    behind = report.analog
    yield "settling time", format_quantity(behind.settling_s, "s"), format_quantity(report.settling_s, "s")
    yield "delay", format_quantity(behind.delay_s, "s"), format_quantity(report.delay_s, "s")
    if design.controller:  # the output is a drive, and the loop's table has its noise
        return
    resolution = f"{report.noise_lsb:.1f} LSB, {report.effective_bits:.1f} effective bits"
    yield "output noise", f"{volts(behind.noise_v)} rms", f"{volts(report.noise_v)} rms, {resolution}"
    if design.curve:
        yield f"in {design.unit}", *(f"{_change(design, v)} rms" for v in (behind.noise_v, report.noise_v))
    yield "of which ripple", f"{volts(behind.ripple_v)} rms", ""
    if design.input_circuit or design.output_circuit:
        yield "noise, as at the input", f"{volts(_at_input_v(design, report))} rms", ""


def _at_input_v(design: Design, report: Report) -> float:
    """Return the output's noise, referred to the user's input."""
    gain = design.input_gain * design.output_map.per_pin_v / design.input_map.per_pin_v
    return report.analog.noise_v / gain


def _bandwidths(design: Design) -> Iterator[tuple[str, ...]]:
    both = bandwidths(design)
    yield "bandwidth, −3 dB", *(format_quantity(each.bandwidth_hz, "Hz", 3) for each in both)
    yield "45° of lag at", *(format_quantity(each.lag_45_deg_hz, "Hz", 3) for each in both)
    for index, frequency_hz in enumerate(both[0].frequencies_hz):
        lags = (f"{each.lags_deg[index]:.1f}°" for each in both)
        yield f"phase lag at {format_quantity(frequency_hz, 'Hz')}", *lags


def _two_speeds(design: Design, speeds: TwoSpeeds) -> Iterator[tuple[str, str]]:
    rising, falling = (_change(design, v) for v in (speeds.rising_noise_v, speeds.falling_noise_v))
    yield "two speeds", f"the noise is {rising} rms while the reading rises, and {falling} while it falls"
    side = "high" if speeds.bias_v * design.units_per_v > 0 else "low"
    bias = f"{_change(design, abs(speeds.bias_v))} {side}"
    yield "bias at rest", f"switching between them makes the output read {bias}"
    if max(speeds.overshoot, speeds.tail) > MOST_OVERSHOOT or design.sensor.resonances:
        yield "what is left", "not every term can follow both speeds, so in the worse direction a step has"
        yield "", f"{speeds.overshoot:.1%} of overshoot, and {speeds.tail:.1%} to go after the settling time"


def _change(design: Design, output_v: float) -> str:
    return format_change(design, output_v / design.output_map.per_pin_v)


def _rows(design: Design, report: Report, band: StepBand | None) -> Iterator[tuple[str, str]]:
    timing = report.timing
    sample = f"the mean of {design.oversample:,} conversions" if design.oversample > 1 else "1 conversion"
    yield "rate", f"{format_quantity(design.rate_hz, 'S/s', 6)}, each sample {sample}"
    if design.average > 1:
        yield "moving average", f"{design.average} samples"
    if design.mains_hz:
        yield "mains", f"averaged over whole cycles of {design.mains_hz:g} Hz"
    if band:
        errors = f"{band.overshoot:.2%} overshoot, or a {band.tail:.2%} tail"
        yield "fit's uncertainty", f"could give a step {errors}"
    if design.valid:
        low, high = design.valid
        yield "valid readings", f"{low:.5g} to {high:.5g} {design.unit}; outside them the output parks"
    if not design.controller:
        yield from _errors(design, report)
    yield "CPU load", f"{timing.load:.0%} of the {design.board.name}, with the {timing.kernel} kernel"
    if design.watchdog_s:
        yield "watchdog", f"restarts the board after {design.watchdog_s:g} s without a sample"
    yield from _scaling(design, report)


def _errors(design: Design, report: Report) -> Iterator[tuple[str, str]]:
    if report.two_speeds:
        yield from _two_speeds(design, report.two_speeds)
    conversion = volts(conversion_noise_v(design))
    yield "noise gain", f"{report.noise_gain:.5g} × the {conversion} rms of one conversion"
    gains = zip(MAINS_HZ, report.mains_gains, strict=True)
    yield "gain for hum", ", ".join(f"{round(gain, 6):.3g} at {hz} Hz" for hz, gain in gains)
    glitch_v, advice = glitch_advice(design, report.analog.noise_v)
    if glitch_v:
        glitch, table = format_change(design, glitch_v), "with" if design.correct_adc else "without"
        yield "worst glitch", f"{glitch} from the ADC's uneven codes, {table} its table"
    if advice:
        yield "", with_flags(advice)
    yield "fixed-point error", f"at most {report.error_bound_lsb:.1f} LSB"


def _scaling(design: Design, report: Report) -> Iterator[tuple[str, str]]:
    def output(pin_v: float) -> str:
        return format_quantity(round(design.output_map.from_pin(pin_v), 6) + 0.0, "V")

    steps, stated = output_range(design, report.timing.levels), design.stated
    low, high, safe = (output(level * steps.step_v) for level in (steps.low, steps.high, steps.safe))
    limits = f"limits {low} to {high}, parks at {safe}"
    if design.controller:
        yield "drive", limits
    elif not (design.curve and design.span):
        yield "scaling", f"gain {stated.gain:g}, offset {format_quantity(stated.offset_v, 'V')}, {limits}"
    else:
        ends = zip(design.span, map(output, design.limits_v), strict=True)
        first, last = (f"{end:.5g} {design.unit} at {level}" for end, level in ends)
        each = format_quantity(design.output_map.per_pin_v / design.units_per_v, "V")
        yield "scaling", f"{first} to {last}, {each} for each {design.unit}; parks at {safe}"
        if len(design.curve.volts) > 2:
            worst = f"{steepest(design.curve, design.input_range_v, design.span)[0]:.3g} {design.unit}"
            yield "", f"the noise is given at {worst}, where it is worst; --range narrows this"
