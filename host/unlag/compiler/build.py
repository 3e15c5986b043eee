"""From a design to the config that the board runs."""

import struct
from dataclasses import replace
from typing import Any

from unlag.adc import dither
from unlag.compiler import vectors
from unlag.compiler.control import safeguard_fields
from unlag.compiler.fixed_point import Arithmetic, quantise
from unlag.compiler.inputs import adc_table, stage_scale
from unlag.compiler.timing import schedule, settle_samples
from unlag.config import Config
from unlag.model import Design
from unlag.resources import config_format


def compile_design(design: Design, embedded_design: bytes = b"") -> Config:
    """Compile `design`, or raise `Impossible` if the board cannot run it.

    The board keeps `embedded_design` for the host.
    """
    timing = schedule(design)
    arithmetic = quantise(design, timing.levels)
    table_start, widths = adc_table(design)
    dither_period: dict[str, Any] = {}
    if design.pins.dither is not None:
        dither_period["dither_divider"], dither_period["dither_levels"] = dither.pwm_period(design)
    newer = design.valid or timing.divider > 1 or any(stage.switched for stage in design.stages)
    config = Config(
        version=3 if newer else 2,
        **_fields_of(design, arithmetic),
        **dither_period,
        tick_us=timing.tick_us,
        block=timing.block,
        ticks=timing.ticks,
        levels=timing.levels,
        pwm_divider=timing.divider,
        assembler=int(timing.kernel == "assembler"),
        settle_samples=settle_samples(design),
        wide_lsb=0,
        table_start=table_start,
        widths=widths,
        scales=_scales(design, arithmetic),
        drive_scale=_drive_scale(design, arithmetic),
        expected_crc=0,
        embedded_design=embedded_design,
    )
    return with_self_test(design, replace(config, **safeguard_fields(design, stage_scale(design, config))))


def recompile(design: Design, config: Config) -> Config:
    """Return `config`, with every integer that follows from `design` worked out again.

    What a compiler is free to choose is kept: the timing, the shifts, the size of each stage's taps, the
    ADC table and the test vector. So a sound config comes back unchanged, whichever release made it.
    Raises `Impossible` if those choices could overflow.
    """
    fields = _fields_of(design, quantise(design, config.levels, like=config))
    return replace(config, **fields, **safeguard_fields(design, stage_scale(design, config)))


def with_self_test(design: Design, config: Config) -> Config:
    """Add the test vector, and the CRC of its outputs, which the board checks before it arms."""
    vector = vectors.self_test(design, config)
    crc = config_format.digest(vectors.expected_words(config, vector).astype("<u4").tobytes())
    return replace(config, vector=vector.astype("<i4").tobytes(), expected_crc=crc)


def _fields_of(design: Design, arithmetic: Arithmetic) -> dict[str, Any]:
    output, pins = arithmetic.output, design.pins
    fields: dict[str, Any] = {
        "chip": config_format.CHIPS.index(design.board.chip),
        "cpu_hz": design.board.cpu_hz,
        **{f"{role}_pin": _pin(pin) for role, pin in vars(pins).items()},
        "dac": int(design.output.kind == "dac"),
        "lane": pins.output % 2 if design.board.family == "rp2" else 0,
        "fine_bits": output.fine_bits,
        "low": output.low,
        "high": output.high,
        "safe": output.safe,
        "input_shift": arithmetic.input_shift,
        "stages": arithmetic.rows,
        "offset": arithmetic.offset,
        "invert": int(design.gain < 0),
        "gain": arithmetic.gain,
        "gain_shift": arithmetic.gain_shift,
        "shaping": int(design.output.shaping),
        "quiet_regulator": int(design.quiet_regulator),
        "watchdog_ms": round(design.watchdog_s * 1000),
    }
    if curve := arithmetic.curve:
        fields["knots"], fields["knot_bits"] = tuple(curve.knots.tolist()), curve.knot_bits
        fields["curve_low"], fields["curve_high"] = curve.ends
        fields["curve_shift"] = arithmetic.curve_shift
    return fields | (arithmetic.control.fields if arithmetic.control else {})


def _scales(design: Design, arithmetic: Arithmetic) -> bytes:
    """Pack the scales with which a program on the board turns the kernel's input and LATEST into units."""
    zero = float(design.reading(arithmetic.zero_v))
    first, last = (design.reading_per_v * arithmetic.steps_v[index] for index in (0, -1))
    latest_zero = zero + design.reading_per_v * arithmetic.bias_v + arithmetic.offset * last
    latest = latest_zero, -last if design.gain < 0 else last
    return struct.pack(config_format.SCALES, zero, first, *latest, design.unit.encode())


def _drive_scale(design: Design, arithmetic: Arithmetic) -> bytes:
    if not design.controller:
        return b""
    step_v = design.output_map.per_pin_v * arithmetic.output.step_v
    return struct.pack(config_format.DRIVE_SCALE, float(design.output_map.from_pin(0.0)), step_v)


def _pin(pin: int | str | None) -> int:
    if isinstance(pin, int):
        return pin
    return config_format.NO_PIN if pin is None else config_format.NAMED_LED
