"""From a plant and the user's wishes to a design that the board can run."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

from unlag.board import Board, Pins
from unlag.design import (
    MAX_PERIOD_US,
    MAX_TAU_S,
    MIN_TAU_S,
    Design,
    Impossible,
    Output,
    check_resonance,
    require_within,
)
from unlag.errors import InputError
from unlag.maths.fixed_point import quantise
from unlag.maths.report import SWAMPED, adc_noise_v
from unlag.maths.timing import block_size, schedule
from unlag.plant import Plant
from unlag.quantity import format_quantity
from unlag.resources import config_format
from unlag.stages import Pole, Resonator, Smoother, Stage

USUAL_RATIO = 0.1
ADVISED_CHOICES = (0.1, 0.15, 0.2, 0.3)
LAST_RESORTS = (0.4, 0.5, 0.7, 1.0, 1.5, 2.0, 3.0, 5.0)
QUIET = 1 / 50  # the rms noise, over the output's range, that a design left to unlag aims for
MAX_RATE_ERROR = 1.26  # how far a rate may be moved to fit the clocks


@dataclass(frozen=True)
class Wishes:
    """What the user has fixed. unlag chooses whatever is None.

    `ratios` (T/τ) and `delays_s` (T) hold one value for all stages, or one each, in the order of the
    plant's poles, then its resonances, then the output pole. An offset of None is 0 V, or, with a
    negative gain, whatever takes mid-scale to mid-scale.
    """

    rate_hz: float | None = None
    oversample: int | None = None
    ratios: tuple[float, ...] = ()
    delays_s: tuple[float, ...] = ()
    average: int = 1
    smoothing_s: float | None = None
    output_tau_s: float | None = None
    gain: float = 1.0
    offset_v: float | None = None
    output: Output = Output()  # noqa: RUF009 (immutable)
    pins: Pins | None = None
    correct_adc: bool = False
    watchdog_s: float = 0.0
    kernel: str = "auto"


def plan(plant: Plant, board: Board, wishes: Wishes = Wishes()) -> Design:
    """Raises `Impossible`, naming the nearest design that works, if the wishes cannot all be met."""
    _check(plant, wishes)
    try:
        return _choose_ratio(plant, board, wishes)
    except Impossible as refusal:
        for changed in _neighbours(plant, board, wishes):
            try:
                nearest = _choose_ratio(plant, board, changed)
            except Impossible:
                continue
            raise Impossible(
                refusal.cause, f"The nearest design that works: {_flags(nearest, changed)}"
            ) from None
        raise


def time_scales_s(plant: Plant, wishes: Wishes) -> list[float]:
    """The τ of each stage that has a T, in the order of `Wishes.ratios`."""
    resonances_s = [1 / (2 * math.pi * resonance.frequency_hz) for resonance in plant.resonances]
    return [*plant.taus_s, *resonances_s, *([] if wishes.output_tau_s is None else [wishes.output_tau_s])]


def _check(plant: Plant, wishes: Wishes) -> None:
    for tau_s in (*plant.taus_s, *([] if wishes.output_tau_s is None else [wishes.output_tau_s])):
        require_within("tau", tau_s, MIN_TAU_S, MAX_TAU_S, "s")
    for resonance in plant.resonances:
        check_resonance(resonance.frequency_hz, resonance.damping)
    count = len(time_scales_s(plant, wishes))
    if not count:
        raise InputError("There is no pole to remove.", "Give a plant file, --tau or --resonance.")
    if wishes.ratios and wishes.delays_s:
        raise InputError("--ratio and --delay both set T.", "Give only one of them.")
    for flag, values in (("--ratio", wishes.ratios), ("--delay", wishes.delays_s)):
        if len(values) not in (0, 1, count):
            raise InputError(
                f"{flag} is given {len(values)} times for {count} stages.", "Give it once, or once for each."
            )
    for ratio in wishes.ratios:
        require_within("ratio", ratio, 1e-4, 100)
    for delay_s in wishes.delays_s:
        require_within("delay", delay_s, 1e-7, 1e4, "s")
    if wishes.rate_hz is not None:
        require_within("rate", wishes.rate_hz, 1e6 / MAX_PERIOD_US, 1e12, "S/s")
    if wishes.oversample is not None:
        require_within("oversample", wishes.oversample, 1, 50_000_000)


def _choose_ratio(plant: Plant, board: Board, wishes: Wishes) -> Design:
    """With T left open: the least T/τ that is quiet, or failing that usable.

    A user who fixes the rate gets the usual T/τ whatever the noise, if the arithmetic allows it.
    """
    if wishes.ratios or wishes.delays_s:
        return _choose_timing(plant, board, wishes)
    for ratio in ADVISED_CHOICES + LAST_RESORTS:
        try:
            design = _choose_timing(plant, board, replace(wishes, ratios=(ratio,)))
        except Impossible:
            if ratio == LAST_RESORTS[-1]:
                raise
            continue
        min_v, max_v = design.limits_v
        tolerable = QUIET if ratio < ADVISED_CHOICES[-1] else SWAMPED
        if wishes.rate_hz or adc_noise_v(design) <= tolerable * (max_v - min_v):
            break
    return design


def _choose_timing(plant: Plant, board: Board, wishes: Wishes) -> Design:
    delays_s = _delays_s(plant, wishes)
    first_refusal = None
    for period_us in _periods_us(plant, board, wishes, delays_s):
        for oversample in _oversamples(board, wishes, period_us):
            try:
                design = _assemble(plant, board, wishes, delays_s, period_us, oversample)
                levels = schedule(design).levels
            except Impossible as refusal:
                first_refusal = first_refusal or refusal
                continue
            quantise(design, levels)  # no nearby period mends this, so its refusal is final
            return design
    assert first_refusal
    raise first_refusal


def _delays_s(plant: Plant, wishes: Wishes) -> list[float]:
    scales_s = time_scales_s(plant, wishes)
    if wishes.delays_s:
        return list(itertools.islice(itertools.cycle(wishes.delays_s), len(scales_s)))
    return [ratio * tau_s for ratio, tau_s in zip(itertools.cycle(wishes.ratios or (USUAL_RATIO,)), scales_s)]


def _periods_us(plant: Plant, board: Board, wishes: Wishes, delays_s: list[float]) -> list[int]:
    """Sample periods to try, best first."""
    if wishes.rate_hz:
        ideal_us = 1e6 / wishes.rate_hz
        if wishes.rate_hz * (wishes.oversample or 1) > board.adc.max_rate_hz * 1.0001:
            raise Impossible(
                f"{format_quantity(wishes.rate_hz, 'S/s')} × {wishes.oversample or 1} conversions is more than "
                f"the {format_quantity(board.adc.max_rate_hz, 'S/s')} that the {board.name}'s ADC can make.",
                "Lower --rate or --oversample.",
            )
        near = [
            p for p in _round_periods_us(ideal_us) if 1 / MAX_RATE_ERROR <= p / ideal_us <= MAX_RATE_ERROR
        ]
        exact = [round(ideal_us)] if math.isclose(ideal_us, round(ideal_us)) else []
        return exact + sorted(near, key=lambda period_us: abs(math.log(period_us / ideal_us)))[:40]

    # One sample to the shortest T averages the most noise away. Slow designs have conversions
    # to spare, and spend some on a smoother output.
    shortest_us = min(delays_s) * 1e6
    conversion_us = 1e6 / board.adc.max_rate_hz
    ideal_us = shortest_us / min(max(shortest_us // (500 * conversion_us), 1), 4)
    if wishes.oversample:
        ideal_us = min(ideal_us, wishes.oversample * 1e6 / board.adc.min_rate_hz)
    history_s = sum(delays_s) + sum(delays_s[len(plant.taus_s) :][: len(plant.resonances)])
    room = max(config_format.MAX_HISTORY - wishes.average - 16, 1)
    least_us = max(conversion_us * (wishes.oversample or 1), 1e6 * history_s / room)
    ideal_us = min(max(ideal_us, least_us), 10e6 if least_us < 10e6 else MAX_PERIOD_US)
    # Shorter periods come first, so that T/τ stays at or below what was asked. Even ones waste no conversion.
    periods_us = [p for p in _round_periods_us(ideal_us) if p >= least_us * 0.9999]
    shorter = sorted(
        (p for p in periods_us if 0.8 * ideal_us <= p <= ideal_us * 1.0001), key=lambda p: (p % 2, -p)
    )
    return shorter[:20] + [p for p in periods_us if p > ideal_us * 1.0001] or [MAX_PERIOD_US]


def _round_periods_us(around_us: float) -> list[int]:
    """Whole periods of at most three significant digits, from a decade below to a decade above."""
    decade = math.floor(math.log10(max(around_us, 1)))
    periods = {round(n * 10.0 ** (d - 2)) for d in (decade - 1, decade, decade + 1) for n in range(100, 1000)}
    return sorted(period for period in periods if 1 <= period <= min(MAX_PERIOD_US, 10 * max(around_us, 1)))


def _oversamples(board: Board, wishes: Wishes, period_us: int) -> list[int]:
    """The user's choice, or the few largest that the clocks allow, and then none."""
    if wishes.oversample:
        return [wishes.oversample]
    most = max(1, math.floor(period_us * board.adc.max_rate_hz / 1e6 + 1e-9))
    # Whole fractions of the period always divide the clock; the numbers just below `most` often do.
    fractions = (period_us // n for n in range(1, 2000) if period_us % n == 0)
    candidates = {*range(most, max(most - 64, 0), -1), *(n for n in fractions if n <= most)}
    fitting = (n for n in sorted(candidates, reverse=True) if _divides(board, period_us, n))
    return [*itertools.islice(fitting, 6), 1]


def _divides(board: Board, period_us: int, oversample: int) -> bool:
    try:
        return block_size(board, period_us, oversample) > 0
    except Impossible:
        return False


def _assemble(
    plant: Plant, board: Board, wishes: Wishes, delays_s: list[float], period_us: int, oversample: int
) -> Design:
    samples = (
        _whole_samples(delay_s * 1e6 / period_us, period_us / 1e6 / tau_s)
        for delay_s, tau_s in zip(delays_s, time_scales_s(plant, wishes), strict=True)
    )
    stages: list[Stage] = [Pole(tau_s, next(samples)) for tau_s in plant.taus_s]
    stages += [Resonator(r.frequency_hz, r.damping, next(samples)) for r in plant.resonances]
    if wishes.output_tau_s is not None:
        stages.append(Pole(wishes.output_tau_s, next(samples), at_output=True))
    stages += [Smoother(zero_s, cancels_zero=True) for zero_s in plant.zeros_s]
    if wishes.smoothing_s:
        stages.append(Smoother(wishes.smoothing_s))
    offset_v = wishes.offset_v
    if offset_v is None:
        centred_v = (board.output.full_scale_v - wishes.gain * sum(board.adc.linear_v)) / 2
        offset_v = centred_v if wishes.gain < 0 else 0.0
    return Design(
        board=board,
        pins=wishes.pins or board.pins,
        period_us=period_us,
        stages=tuple(stages),
        oversample=oversample,
        average=wishes.average,
        gain=wishes.gain,
        offset_v=offset_v,
        output=wishes.output,
        correct_adc=wishes.correct_adc,
        watchdog_s=wishes.watchdog_s,
        kernel=wishes.kernel,
        plant=plant,
    )


def _whole_samples(exact: float, ratio_per_sample: float) -> int:
    """The nearest m, unless rounding up is all that would push T/τ past the advised range."""
    nearest = max(1, round(exact))
    advised = ADVISED_CHOICES[-1] * 1.001 / ratio_per_sample
    return nearest - 1 if 3 < exact <= advised < nearest else nearest


def _neighbours(plant: Plant, board: Board, wishes: Wishes) -> Iterator[Wishes]:
    """The wishes with the rate, the oversampling or T changed; the smallest changes first."""
    if wishes.rate_hz and wishes.rate_hz > board.adc.max_rate_hz:
        wishes = replace(wishes, rate_hz=board.adc.max_rate_hz)
        yield wishes
    if wishes.oversample and wishes.rate_hz:
        fewest = math.ceil(board.adc.min_rate_hz / wishes.rate_hz)
        if wishes.oversample < fewest:
            yield from (replace(wishes, oversample=count) for count in range(fewest, fewest + 8))
    if wishes.oversample:
        yield replace(wishes, oversample=None)
    ratios = [
        delay_s / tau_s
        for delay_s, tau_s in zip(_delays_s(plant, wishes), time_scales_s(plant, wishes), strict=True)
    ]
    for factor in (1.25, 1.5, 2, 2.5, 3, 4, 5, 7, 10, 20, 50):
        if wishes.rate_hz:
            yield replace(wishes, rate_hz=max(wishes.rate_hz / factor, 1e6 / MAX_PERIOD_US))
        if wishes.ratios or wishes.delays_s:
            yield replace(wishes, delays_s=(), ratios=(float(f"{min(ratios) * factor:.2g}"),))
    yield replace(wishes, rate_hz=None, oversample=None)
    yield replace(wishes, rate_hz=None, oversample=None, ratios=(), delays_s=())


def _flags(design: Design, wishes: Wishes) -> str:
    flags = (
        f"--rate {format_quantity(design.rate_hz, '', 6).replace(' ', '')} --oversample {design.oversample}"
    )
    if wishes.delays_s:
        return flags
    if wishes.ratios:
        return flags + "".join(f" --ratio {ratio:g}" for ratio in wishes.ratios)
    return flags + " (with no --ratio or --delay)"
