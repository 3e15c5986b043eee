"""From a plant and a specification to a design that the board can run."""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

from unlag.arguments import checked
from unlag.board import Board
from unlag.board_file import DEFAULT_BOARD, BoardLike, as_board
from unlag.compiler.timing import output_levels, schedule
from unlag.design import clocks, closed_loop
from unlag.design.advice import COARSE, SWAMPED
from unlag.design.report import assess_stages, computed_errors_v
from unlag.design.signals import scaling_at_pins, with_circuits, with_controller
from unlag.design.specification import (
    UNSPECIFIED,
    USUAL_RATIO,
    Specification,
    Unmet,
    removable,
    stages_for,
    wanted_delays_s,
)
from unlag.linear.plant import Plant
from unlag.model import Design, Impossible
from unlag.model.design import SETTINGS
from unlag.model.options import MAX_PERIOD_US
from unlag.model.pins import choose_pins
from unlag.plant_file import PlantLike, as_plant
from unlag.quantity import format_quantity, to_digits
from unlag.resources import config_format
from unlag.stages.smoother import MAX_SMOOTHING_SAMPLES

ADVISED_CHOICES = (0.1, 0.15, 0.2, 0.3)
LAST_RESORTS = (0.4, 0.5, 0.7, 1.0, 1.5, 2.0, 3.0, 5.0)
SHORTER_CHOICES = (0.07, 0.05, 0.03)  # for when the board's history cannot hold the usual T
QUIET = 1 / 50  # the rms noise, over the output's range, that a design left to unlag aims for


@checked
def plan(
    plant: PlantLike, board: BoardLike = DEFAULT_BOARD, specification: Specification = UNSPECIFIED
) -> Design:
    """Design by the paper's rule of thumb for T, with the board's usual carrier. `optimise` does better.

    Raises `Impossible`, naming the nearest design that works, if the specification cannot be met.
    """
    plant, board = as_plant(plant), as_board(board)
    removed, specification = removable(plant, with_controller(with_circuits(plant, board, specification)))
    asked = specification.controller
    specification = closed_loop.with_trial_gains(specification)
    try:
        design = replace(_choose_ratio(removed, board, specification), plant=plant)
    except Impossible as refusal:
        for changed in _neighbours(removed, board, specification):
            with suppress(Impossible):
                nearest = _choose_timing(removed, board, changed)
                if not assess_stages(nearest).serious_warnings:
                    break
        else:
            raise
        raise _nearest_works(refusal, nearest, changed, specification) from None
    return closed_loop.best_of([design], asked, None) if asked and not asked.has_gains else design


def clocked(plant: Plant, board: Board, specification: Specification, periods_us: Sequence[int]) -> Design:
    """Design at the first period that the clocks and the CPU allow, with the most oversampling.

    A rate that the user gave moves only to fit the clocks: if the CPU is what fails, that is final.
    """
    refusals = []
    for period_us in periods_us:
        overloads: list[Impossible] = []
        choices = clocks.oversamples(board, period_us, specification.most_oversample)
        for oversample in [specification.oversample] if specification.oversample else choices:
            design = None
            try:
                design = _assemble(plant, board, specification, period_us, oversample)
                output_levels(design)
            except Impossible as refusal:
                if specification.rate_hz and design is None:
                    raise
                refusals.append(refusal)
                break
            try:
                schedule(design)
            except Impossible as refusal:
                (overloads if clocks.divides(board, period_us, oversample) else refusals).append(refusal)
            else:
                return design
        if overloads and specification.rate_hz:
            raise overloads[-1]
        refusals += overloads[-1:]
    if not refusals:
        raise Impossible("No whole number of microseconds between samples is near that rate.", "Change it.")
    raise refusals[0]


def _choose_ratio(plant: Plant, board: Board, spec: Specification) -> Design:
    """Design with the least T/τ that is quiet, or failing that usable, unless T is given.

    A user who fixes the rate gets the usual T/τ whatever the noise, if the arithmetic allows it.
    """
    if spec.fixes_delays:
        design = _choose_timing(plant, board, spec)
        computed_errors_v(design)
        return design
    refusals = []
    noisy: list[tuple[float, Design]] = []
    for ratio in ADVISED_CHOICES + LAST_RESORTS + SHORTER_CHOICES:
        if noisy and ratio in SHORTER_CHOICES:
            break
        try:
            design = _choose_timing(plant, board, replace(spec, ratios=(ratio,)))
            noise_v, error_v = computed_errors_v(design)
        except Impossible as refusal:
            refusals.append(refusal)
            continue
        if error_v > COARSE * board.output.full_scale_v:
            noise_v = max(noise_v, error_v * SWAMPED / COARSE)  # which is no more usable
        min_v, max_v = design.limits_v
        tolerable = QUIET if ratio < ADVISED_CHOICES[-1] else SWAMPED
        if spec.rate_hz or noise_v <= tolerable * (max_v - min_v):
            return design
        noisy.append((noise_v, design))
    if not noisy:
        raise refusals[0]
    # A longer T buys nothing once the output's own steps are the noise.
    least_v = min(noise_v for noise_v, _ in noisy)
    return next(design for noise_v, design in noisy if noise_v <= 1.5 * least_v)


def _choose_timing(plant: Plant, board: Board, spec: Specification) -> Design:
    return clocked(plant, board, spec, periods_us(plant, board, spec))


def periods_us(plant: Plant, board: Board, specification: Specification) -> list[int]:
    """List the sample periods to try, best first."""
    oversample, rate_hz = specification.oversample or 1, specification.rate_hz
    if rate_hz:
        if rate_hz * oversample > board.adc.max_rate_hz * 1.0001:
            asked, most = format_quantity(rate_hz, "S/s"), format_quantity(board.adc.max_rate_hz, "S/s")
            times = f" × {oversample} conversions" if oversample > 1 else ""
            raise Impossible(
                f"{asked}{times} is more than the {most} that the {board.name}'s ADC can make.",
                "Lower `rate_hz` or `oversample`.",
            )
        return clocks.periods_near_us(rate_hz)

    # One sample to the shortest T averages the most noise away. Slow designs have conversions
    # to spare, and spend some on a smoother output.
    shortest_us = min(wanted_delays_s(plant, specification)) * 1e6
    conversion_us = 1e6 / board.adc.max_rate_hz
    ideal_us = min(shortest_us / min(max(shortest_us // (500 * conversion_us), 1), 4), 10e6)
    ideal_us = min(ideal_us, specification.most_oversample * 1e6 / board.adc.min_rate_hz)
    least_us = min(max(conversion_us * oversample, _least_for_memory_us(plant, specification)), MAX_PERIOD_US)
    ideal_us = max(ideal_us, least_us)
    # Shorter periods come first, so that T/τ stays at or below what was asked.
    longer = clocks.round_periods_us(ideal_us, 30 * ideal_us, specification)
    return clocks.periods_below_us(ideal_us, least_us, board, specification) + longer[:20] + longer[20::5]


def _least_for_memory_us(plant: Plant, spec: Specification) -> float:
    """Return the shortest period at which the history holds every T, and the smoothing is within reach."""
    delays_s = wanted_delays_s(plant, spec)
    history_s = sum(delays_s) + sum(delays_s[len(plant.taus_s) :][: len(plant.resonances)])
    history_s += 0 if spec.average else spec.mains_cycle_s
    room = max(config_format.MAX_HISTORY - (spec.average or 1) - 16, 1)
    zeros_s = [zero_s / min(plant.falling_speed, 1) for zero_s in plant.zeros_s]
    zeros_s += spec.input_circuit.zeros_s if spec.input_circuit else ()
    smoothing_s = max((spec.smoothing_s or 0.0, *zeros_s))
    return 1e6 * max(history_s / room, smoothing_s / MAX_SMOOTHING_SAMPLES)


def _assemble(plant: Plant, board: Board, spec: Specification, period_us: int, oversample: int) -> Design:
    stored = {name: getattr(spec, name) for name in SETTINGS}
    stored |= {name: getattr(spec, name) for name in ("controller", "input_circuit", "output_circuit")}
    stored |= {"oversample": oversample, "average": clocks.average_for(spec, period_us, oversample)}
    stored |= scaling_at_pins(plant.curve, board, spec)._asdict()
    # Noise that was measured on a quieter board says nothing about this one.
    if spec.input_noise_v is None and plant.measured_noise_v > board.adc.noise_codes * board.adc.lsb_v:
        stored["input_noise_v"] = plant.measured_noise_v
    if spec.correct_adc is None:
        stored["correct_adc"] = board.family == "rp2"
    pins = spec.pins or choose_pins(board, dac=spec.output.kind == "dac")[0]
    stages = stages_for(plant, spec, period_us / 1e6)
    return Design(board, pins, period_us, stages, plant=plant, **stored)


def _neighbours(plant: Plant, board: Board, spec: Specification) -> Iterator[Specification]:
    """Yield `spec` with the rate, the averaging or T changed, the smallest changes first."""
    if spec.rate_hz:
        most_hz = min(board.adc.max_rate_hz, 0.99e6 / _least_for_memory_us(plant, spec))
        spec = replace(spec, rate_hz=max(min(spec.rate_hz, most_hz), 1e6 / MAX_PERIOD_US))
        yield spec
    if spec.oversample and spec.rate_hz:
        fewest = math.ceil(board.adc.min_rate_hz / spec.rate_hz)
        if spec.oversample < fewest:
            yield from (replace(spec, oversample=count) for count in range(fewest, fewest + 8))
    if spec.oversample:
        spec = replace(spec, oversample=None)
        yield spec
    for factor in (1.1, 1.25, 1.5, 2, 3, 5, 10, 30, 100):
        if spec.rate_hz:
            yield replace(spec, rate_hz=max(spec.rate_hz / factor, 1e6 / MAX_PERIOD_US))
        yield _longer(spec, factor)
    freed = replace(spec, rate_hz=None, delays_s=())
    any_kernel = replace(freed, kernel="auto")
    for each in dict.fromkeys((freed, any_kernel, replace(any_kernel, average=None))):
        yield from (replace(each, ratios=(ratio,)) for ratio in (0.1, 0.3, 0.5, 1.0, 3.0))


def _longer(spec: Specification, factor: float) -> Specification:
    """Make each T `factor` times longer, in the terms in which the user gave it."""
    if spec.delays_s:
        return replace(spec, delays_s=tuple(to_digits(factor * delay_s, 2) for delay_s in spec.delays_s))
    ratios = spec.ratios or (USUAL_RATIO,)
    return replace(spec, ratios=tuple(min(to_digits(factor * ratio, 2), 100.0) for ratio in ratios))


def _nearest_works(refusal: Impossible, design: Design, spec: Specification, asked: Specification) -> Unmet:
    """Give `refusal` the rate, oversampling and T of `design`, for the user to give in place of their own."""
    digits = 6 if design.period_us < 50_000 else 10  # enough to give the same whole microseconds
    changed = {n: getattr(design, n) for n in ("average", "kernel") if getattr(spec, n) != getattr(asked, n)}
    delays = {"ratios": spec.ratios, "delays_s": spec.delays_s}
    typed = [f"rate_hz={design.rate_hz:.{digits}g}", f"oversample={design.oversample}"]
    typed += [f"{name}={value:.12g}" for name, values in delays.items() for value in values]
    typed += [f"{name}={value}" for name, value in changed.items()]
    remedy = "The nearest design that works: " + " ".join(f"`{setting}`" for setting in typed)
    settings = {"rate_hz": design.rate_hz, "oversample": design.oversample, **delays, **changed}
    return Unmet(refusal.cause, remedy, settings)
