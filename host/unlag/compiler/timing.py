"""How a board's clocks realise a design, and what that costs the CPU."""

import math
from dataclasses import dataclass

from unlag.adc import dither
from unlag.board import Board, Cycles
from unlag.compiler.inputs import uses_table
from unlag.model import Design, Impossible
from unlag.quantity import format_quantity
from unlag.resources import config_format

MAX_BLOCK_US = 20_000  # so that a stalled ADC is noticed soon
MIN_LOCKED_LEVELS = 500
MAX_UNLOCKED_LEVELS = 8192  # an ESP32's PWM counts in powers of two, and every chip reaches this one
_DITHER_SETTLING_PERIODS = 6  # for its capacitor to charge
_SLOWEST_UNLOCKED_HZ = 10  # the limit of an ESP32's PWM


@dataclass(frozen=True)
class Timing:
    """The handler runs every `tick_us` on `block` conversions, and `ticks` runs make a sample."""

    tick_us: int
    block: int
    ticks: int
    levels: int
    carrier_hz: float
    kernel: str
    cycles: float  # for each sample
    load: float
    divider: int = 1  # of the PWM's clock


def schedule(design: Design) -> Timing:
    """Raises `Impossible` if the clocks cannot give the design's rate or the CPU cannot keep up."""
    board = design.board
    block = block_size(board, design.period_us, design.oversample)
    ticks = design.oversample // block
    levels, divider = output_levels(design), _pwm_divider(design)
    if design.pins.dither is not None and (phases := dither.phases_seen(design)) < dither.MIN_CONVERSIONS:
        raise Impossible(
            f"Dither needs at least {dither.MIN_CONVERSIONS} conversions at different points of its period, "
            f"and this design averages {phases}.",
            "Raise `oversample` or `average`, use a rounder `rate`, or leave out the `dither` pin.",
        )

    kernels = {"viper": board.viper}
    if board.assembler and ticks == 1 and block <= config_format.MAX_ASSEMBLER_BLOCK:
        kernels["assembler"] = board.assembler
    if design.kernel in kernels:
        kernels = {design.kernel: kernels[design.kernel]}
    elif design.kernel != "auto":
        raise Impossible(
            f"The assembler `kernel` averages at most {config_format.MAX_ASSEMBLER_BLOCK} conversions.",
            "Leave the choice of kernel to unlag.",
        )

    tick_cycles = board.cpu_hz * design.interval_s / ticks
    for kernel, costs in kernels.items():
        cycles = cycles_per_sample(design, costs, block, ticks)
        # The tick that ends a sample runs the stages too, and the board holds that one to its limits.
        peak = (cycles - (ticks - 1) * _cycles_per_tick(design, costs, block, ticks)) / tick_cycles
        if peak <= board.max_load and peak + costs.recording / tick_cycles <= board.max_load_recording:
            load = cycles / (ticks * tick_cycles)
            carrier_hz = 0.0 if design.output.kind == "dac" else board.output.pwm_clock_hz / levels / divider
            tick_us = design.period_us // ticks
            return Timing(tick_us, block, ticks, levels, carrier_hz, kernel, cycles, load, divider)
    raise Impossible(
        f"At a `rate` of {format_quantity(design.rate_hz, 'S/s')} the stages would take "
        f"{peak:.0%} of the CPU, which leaves too little for USB.",
        "Lower the rate.",
    )


def settle_samples(design: Design) -> int:
    """Return the samples for which the output is held while the history fills."""
    # A controller cannot leave its process alone for as long as a sensor's slow tail lasts.
    awaited = [s for s in design.stages if not s.order and (s.smoothing_s or not design.controller)]
    settling_s = 5 * sum(stage.slower.tau_s for stage in awaited)
    if design.pins.dither is not None:
        settling_s += _DITHER_SETTLING_PERIODS * math.prod(dither.pwm_period(design)) / design.board.cpu_hz
    return design.history_samples + math.ceil(settling_s / design.interval_s)


def wait_for_wrap_s(design: Design, cycles: int, written: int) -> float:
    """Return how long a level waits for the PWM's next wrap, if `written` this many cycles into a conversion.

    `cycles` is the kernel's own time. Only an RP2's fast PWM is locked to the samples. Else this is a mean.
    """
    board, timing = design.board, schedule(design)
    if not board.adc.clock_hz or design.output.slow:
        return timing.carrier_hz and 0.5 / timing.carrier_hz
    wrap = config_format.RP2_WRAP_NS * board.cpu_hz // 10**9 + cycles
    return (wrap - written) % timing.levels / board.cpu_hz


def block_size(board: Board, period_us: int, oversample: int) -> int:
    """Find the most conversions that one run of the handler can take, with every period coming out exact."""
    adc = board.adc
    conversions_hz = oversample * 1e6 / period_us
    asked = f"A `rate` of {format_quantity(1e6 / period_us, 'S/s')} with an `oversample` of {oversample}"
    if not adc.min_rate_hz <= conversions_hz <= adc.max_rate_hz * (1 + 1e-9):
        raise Impossible(
            f"{asked} needs {format_quantity(conversions_hz, 'S/s')} from the ADC, "
            f"and the {board.name}'s gives {format_quantity(adc.min_rate_hz, 'S/s')} "
            f"to {format_quantity(adc.max_rate_hz, 'S/s')}.",
            "Change one of them.",
        )
    divider_is_exact = adc.clock_hz * 256 * period_us % (1_000_000 * oversample) == 0
    # A trigger that comes as a conversion ends is lost, so the ADC runs flat out or has a clock to spare.
    spare_clocks = adc.clock_hz / conversions_hz - adc.clock_hz / adc.max_rate_hz
    if divider_is_exact and not 1e-6 < spare_clocks < 1 - 1e-6:
        for block in range(min(oversample, config_format.MAX_BLOCK if adc.clock_hz else 1), 0, -1):
            ticks, left_over = divmod(oversample, block)
            whole = not left_over and period_us % ticks == 0 and ticks <= config_format.MAX_TICKS
            if whole and (block == 1 or period_us // ticks <= MAX_BLOCK_US):
                return block
    raise Impossible(
        f"{asked} does not divide the {board.name}'s clock evenly.", "Change one of them a little."
    )


def output_levels(design: Design) -> int:
    """Return the levels of the DAC, or of the longest PWM period that divides the sample period.

    A slow PWM's period need not divide it.
    """
    drive = design.board.output
    if design.output.kind == "dac":
        return drive.dac_levels
    if drive.pwm_levels and design.output.carrier_hz:
        bits = math.floor(math.log2(drive.pwm_clock_hz / design.output.carrier_hz))
        return min(1 << max(bits, 1), MAX_UNLOCKED_LEVELS)
    if drive.pwm_levels:
        return drive.pwm_levels
    if design.output.slow and design.output.carrier_hz:
        return math.floor(drive.pwm_clock_hz / design.output.carrier_hz / _pwm_divider(design))
    clocks, left_over = divmod(drive.pwm_clock_hz * design.period_us, 1_000_000)
    most = math.floor(drive.pwm_clock_hz / (design.output.carrier_hz or drive.carrier_hz))
    most = min(most, clocks, config_format.MAX_LEVELS)
    levels = next(count for count in range(most, 0, -1) if clocks % count == 0)
    if left_over or levels < min(most // 4, MIN_LOCKED_LEVELS):
        raise Impossible(
            f"No useful PWM period divides the {design.period_us} µs between samples at this `rate`.",
            "Use a rounder rate.",
        )
    return levels


def _pwm_divider(design: Design) -> int:
    """Return the divider of the PWM's clock, which is 1 unless the PWM is slow."""
    drive, carrier_hz = design.board.output, design.output.carrier_hz
    if design.output.kind == "dac" or not (design.output.slow and carrier_hz):
        return 1
    clocks = drive.pwm_clock_hz / carrier_hz
    if drive.pwm_levels:
        divider, slowest_hz = math.floor(clocks / MAX_UNLOCKED_LEVELS), float(_SLOWEST_UNLOCKED_HZ)
    else:
        divider = math.ceil(clocks / config_format.MAX_LEVELS)
        slowest_hz = (
            math.ceil(10 * drive.pwm_clock_hz / config_format.MAX_LEVELS / config_format.MAX_DIVIDER) / 10
        )
    if carrier_hz < slowest_hz:
        raise Impossible(
            f"The {design.board.name}'s PWM cannot be slower than {slowest_hz:g} Hz.",
            "Raise `output.carrier_hz`.",
        )
    return divider


def _cycles_per_tick(design: Design, costs: Cycles, block: int, ticks: int) -> float:
    table = uses_table(design)
    tick = costs.call + table * costs.correction + (ticks > 1) * costs.accumulate
    conversion = costs.conversion + table * costs.lookup
    return tick + (block > 1) * (costs.block + block * conversion)


def cycles_per_sample(design: Design, costs: Cycles, block: int, ticks: int) -> float:
    stages: float = sum(getattr(costs, stage.cost) for stage in design.stages)
    extras = (
        (design.average > 1) * costs.average
        + design.output.shaping * costs.shaping
        + (design.curve is not None) * costs.curve
        + (design.pins.fine is not None) * costs.fine
        + _control_cycles(design, costs)
    )
    return ticks * _cycles_per_tick(design, costs, block, ticks) + costs.sample + stages + extras


def _control_cycles(design: Design, costs: Cycles) -> float:
    """Return the cycles of second speeds, the valid range and the controller.

    Board files have no entries for them, so each counts in poles, as benchmarks/costs.py measures it.
    """
    controller = design.controller
    poles = 0.7 * sum(stage.switched for stage in design.stages)
    poles += 1.6 * (design.valid is not None)
    if controller:
        poles += 4.0 + 3.8 * (controller.kd != 0)
    return poles * costs.pole
