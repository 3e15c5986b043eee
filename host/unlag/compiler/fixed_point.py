"""Choosing the integers, with a proof that nothing wraps and a bound on the error.

A stage is y = (a·x[t] + b·x[t−m] + c·x[t−2m]) >> shift. The usual y = p + g·(x − p) saves a multiply,
but it fixes the DC gain at a power of two, so n bits of g give n bits of γ. Here the DC gain a + b + c
is free (the output gain takes it out), so γ = −b/a is the best fraction that fits, and n bits give
about 2n. The bits saved go to the signal.

The kernel works on differences from the first sample x0, so that zeroed memory is a settled history.
Whatever the ADC does, a value that is h∗x − dc·x0 lies within ±(‖h‖₁ + dc)/2 of the input's range.
Each stage's taps and the shift ahead of it are chosen together, for the least error within that
bound. No stage ever saturates, so the kernel is linear up to the output clamp.

A stage with two speeds applies one of two sets of taps, which have the same sum. So the same bound
holds with the larger set. But such stages do not commute, so an error in one's taps may be amplified by
all that follow. control.py bounds what a controller does after the stages.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from unlag.compiler.control import READING_COUNTS, Control, quantise_control
from unlag.compiler.inputs import CurveTable, Scale, curve_table, sum_scale
from unlag.compiler.reference import board_stages, impulse_response, reading_range_v
from unlag.config import Config, Row
from unlag.model import Design, Impossible
from unlag.quantity import format_quantity
from unlag.recording import Floats
from unlag.resources import config_format
from unlag.stages import Stage

LIMIT = 2**31 - 2**8  # the margin covers float rounding in the bounds themselves
BIG = config_format.BIG
MAX_DC_GAIN = 4096
NEGLIGIBLE = 2e-6  # a relative error below which smaller taps, which load faster, are preferred
MAX_RELATIVE_ERROR = 0.05
MIN_OUTPUT_STEPS = 8
_SHIFTS = list(range(31))


@dataclass(frozen=True)
class OutputRange:
    """The output in whole steps, of which `full_scale` would be the supply."""

    full_scale: int
    fine_bits: int
    low: int
    high: int
    safe: int
    step_v: float

    @property
    def limits_v(self) -> tuple[float, float]:
        return self.low * self.step_v, self.high * self.step_v

    @property
    def gain_shift(self) -> int:
        """The bits that there is room for below a step."""
        return min(29, 30 - (self.high - self.low).bit_length())


@dataclass(frozen=True)
class Arithmetic:
    """The kernel's integers, and how far they can take it from the float reference.

    With a controller, the errors are those of the reading that it takes, in the stages' volts.
    """

    input_shift: int
    rows: tuple[Row, ...]
    offset: int
    gain: int
    gain_shift: int
    output: OutputRange
    steps_v: tuple[float, ...]  # input volts for one count, going into each row and into the output
    rounding_v: float  # the worst that rounding can do at the output
    rounding_noise_v: float  # its rms
    relative_error: float  # ‖H_integer/H_float − 1‖₁
    curve: CurveTable | None = None
    curve_shift: int = 0
    switching_errors: tuple[float, ...] = ()  # with two speeds: at the output, for each row's own swing
    worst_gain: float = 1.0  # the most that the stages can amplify an error in their input
    control: Control | None = None
    bias_v: float = 0.0  # what the stages lose to their shifts on average, which `offset` gives back

    @property
    def zero_v(self) -> float:
        """The input volts for a count of 0."""
        return self.curve.scale.zero_v if self.curve else 0.0

    def error_bound_v(self, swing_v: float) -> float:
        """Return the bound for a record over which the unclamped float output spans `swing_v`."""
        return self.rounding_v + self.relative_error * swing_v / 2


@dataclass(frozen=True)
class _Signal:
    """Bounds on a value in the kernel, in counts."""

    norm: float  # ‖h‖₁ × the input's range
    dc: float  # the DC gain × the input's range
    slack: float  # what rounding can add
    step_v: float

    @property
    def peak(self) -> float:
        return float(self.peak_through(1.0, 1.0))

    def peak_through(self, norm: Any, dc: Any) -> Any:
        """Return the largest magnitude after taps with this 1-norm and this sum. Takes arrays too."""
        return (self.norm * norm + self.dc * abs(dc)) / 2 + self.slack * norm

    def through(self, norm: float, dc: float) -> "_Signal":
        return _Signal(self.norm * norm, self.dc * dc, self.slack * norm, self.step_v / dc)

    def shifted(self, bits: int) -> "_Signal":
        scaled = self.through(2.0**-bits, 2.0**-bits)
        return replace(scaled, slack=scaled.slack + (bits > 0))


@dataclass(frozen=True)
class _Choice:
    """The best integers for one stage, given the signal going into it."""

    row: Row
    result: _Signal
    relative_error: float
    inner_rounding: int = 0  # counts that the stage itself may be off by


@dataclass(frozen=True)
class _Scaling:
    """The integers behind the last stage, and their error."""

    shift: int
    offset: int
    gain: int
    error_v: float
    control: Control | None = None


_Chooser = Callable[[_Signal], _Choice | None]


def quantise(design: Design, levels: int, like: Config | None = None) -> Arithmetic:
    """Choose the integers, or raise `Impossible` if 32 bits cannot hold the worst case and a useful signal.

    With `like`, the shifts and the size of each stage's taps are that config's, and only the rest is chosen.
    """
    output = output_range(design, levels)
    curve = curve_table(design, like)
    scale = curve.scale if curve else sum_scale(design, like)
    signal = _Signal(scale.top, scale.top, 0.0, scale.step_v)
    steps = list(_row_choosers(design, iter(like.stages if like else ())))
    allowed_shifts = [_SHIFTS] * (len(steps) + 1)
    if like:
        kept = [like.curve_shift if curve else like.input_shift, *(row[5] for row in like.stages)]
        allowed_shifts[: len(kept)] = [[shift] for shift in kept]
    # Rounding that is buried in the ADC's noise matters less than an error in γ, which leaves a tail.
    noise_v = abs(design.gain) * design.board.adc.lsb_v * float(np.linalg.norm(steps[0][1]))
    noise_v /= math.sqrt(design.oversample)
    rounding_weight = abs(design.gain) / max(1.0, noise_v / (100 * design.lsb_v))
    half_scale_v = design.board.output.full_scale_v / 2

    shifts, rows, steps_v, amplified = [], [], [], []
    rounding_v, variance, growth = 0.0, 0.0, 1.0
    # From each row's input on, and at last from the output: the most that the rest can amplify an error.
    norms = [*(norm for _, _, norm in steps), 1.0]
    # The smoother for a speed-up capacitor needs every bit. Other designs keep the configs that they had.
    switches = any(stage.switched for stage in design.stages)
    speeds_up = any(stage.at_input for stage in design.stages) and not switches
    if curve:
        rounding_v = curve.error_between_v(*design.limits_v) * norms[0]
    for (chooser, response, norm), next_norm, allowed in zip(steps, norms[1:], allowed_shifts, strict=False):
        # A floor is off by 0 to 1 count, in the stages and again in the first sample's offset.
        spread = (norm + 3) / 2
        options = []
        for shift in allowed:
            incoming = signal.shifted(shift)
            if choice := chooser(incoming):
                error_v = incoming.step_v * ((shift > 0) * spread + choice.inner_rounding)
                cost = rounding_weight * error_v + choice.relative_error * half_scale_v
                options.append((cost, shift, error_v, incoming, choice))
        if not options:
            raise _too_much_gain()
        _, shift, error_v, incoming, choice = min(options, key=lambda option: option[:2])
        shifts.append(shift)
        rows.append(choice.row)
        steps_v.append(incoming.step_v)
        rounding_v += error_v
        variance += (shift > 0) * incoming.step_v**2 * float(response @ response) / 12
        growth *= 1 + choice.relative_error
        amplified.append(choice.relative_error * next_norm)
        signal = choice.result
        if speeds_up and choice.row[0] == config_format.SMOOTH:
            variance += incoming.step_v**2 / 12
        elif speeds_up:
            signal = replace(signal, norm=signal.dc * _joint_norm(rows))

    scaler = _scale_reading if design.controller else _scale_output
    # Counts are coarse ahead of that smoother. A floor loses half of one, in the stages and in the offset.
    bias_v = speeds_up * sum(step_v for step_v, shift in zip(steps_v[1:], shifts[1:], strict=True) if shift)
    last = scaler(design, output, signal, scale.zero_v + bias_v, allowed_shifts[len(steps)])
    shift, last_v = last.shift, signal.shifted(last.shift).step_v
    if growth - 1 > MAX_RELATIVE_ERROR or MIN_OUTPUT_STEPS * abs(design.gain) * last_v > 4096 * design.lsb_v:
        raise _too_much_gain()
    shaped, step_v = design.output.shaping, 0.0 if last.control else output.step_v
    return Arithmetic(
        input_shift=curve.input_shift if curve else shifts[0],
        rows=tuple((*row[:5], after) for row, after in zip(rows, [*shifts[1:], shift], strict=True)),
        offset=last.offset,
        gain=last.gain,
        gain_shift=output.gain_shift,
        output=output,
        steps_v=(*steps_v, last_v),
        rounding_v=abs(design.gain) * rounding_v * growth + last.error_v + step_v * (1 if shaped else 0.5),
        rounding_noise_v=math.sqrt(
            design.gain**2 * (variance + (shift > 0) * last_v**2 / 12) + step_v**2 / (6 if shaped else 12)
        ),
        relative_error=growth - 1,
        curve=curve,
        curve_shift=shifts[0] if curve else 0,
        switching_errors=tuple(error * growth if switches else 0.0 for error in amplified),
        worst_gain=norms[0],
        control=last.control,
        bias_v=bias_v,
    )


def output_range(design: Design, levels: int) -> OutputRange:
    """Convert the limits to output steps, rounded inwards so that the output never passes them."""
    ratio = 1 if design.pins.fine is None else design.output.fine_ratio
    if ratio > levels:
        raise Impossible(
            f"A `fine_ratio` of {ratio} needs as many PWM levels, and there are {levels}.",
            "Lower the ratio or the rate.",
        )
    # Two resistors in the ratio r : 1 give (r·main + fine) / (r + 1).
    full_scale = levels * (ratio + 1) if ratio > 1 else levels
    step_v = design.board.output.full_scale_v / full_scale
    top = (levels - (design.output.kind == "dac")) * ratio
    min_v, max_v = design.limits_v
    low, high = math.ceil(min_v / step_v - 1e-6), min(top, math.floor(max_v / step_v + 1e-6))
    if low >= high:
        raise Impossible(
            f"The output's `min` and `max` are less than one step ({format_quantity(step_v, 'V')}) apart.",
            "Widen them.",
        )
    safe = min(top, round(design.output.safe_v / step_v))
    if min_v <= design.output.safe_v <= max_v:
        safe = min(max(safe, low), high)
    return OutputRange(full_scale, ratio.bit_length() - 1, low, high, safe, step_v)


def _row_choosers(design: Design, kept: Iterator[Row]) -> Iterator[tuple[_Chooser, Floats, float]]:
    """Yield, for each row, how to choose it, and the `_response` from its input to the output."""
    stages, interval_s = board_stages(design), design.interval_s
    if design.average > 1:
        next(kept, None)
        yield partial(_choose_average, design.average), *_response(stages, interval_s, design.average)
    for index, stage in enumerate(stages):
        given = stage, interval_s, next(kept, None)
        chooser = _taps_chooser(*given) if stage.order else partial(_choose_smoother, *given)
        yield chooser, *_response(stages[index:], interval_s)


def _response(stages: list[Stage], interval_s: float, average: int = 1) -> tuple[Floats, float]:
    """Return the impulse response, and the most that the stages can amplify any difference of inputs."""
    response = impulse_response(stages, interval_s, average)
    if not any(stage.switched for stage in stages):
        return response, float(np.abs(response).sum())
    norms = ([np.abs(one.taps(interval_s)).sum() for one in (stage, stage.falling)] for stage in stages)
    return response, math.prod(float(max(1, *pair)) for pair in norms)


def _joint_norm(rows: list[Row]) -> float:
    """Return ‖h‖₁ over the DC gain, for these rows in series. It can be far below the product of theirs."""
    response = np.ones(1)
    for kind, m, a, b, c, _ in rows:
        taps = np.ones(m) if kind == config_format.AVERAGE else np.kron([a, b, c], np.eye(1, m)[0])
        response = np.convolve(response, taps / taps.sum())
    return float(np.abs(response).sum())


def _choose_average(length: int, signal: _Signal) -> _Choice | None:
    result = signal.through(length, length)
    return _Choice((config_format.AVERAGE, length, 0, 0, 0, 0), result, 0.0) if result.peak < LIMIT else None


def _taps_chooser(stage: Stage, interval_s: float, kept: Row | None) -> _Chooser:
    first, _, last = (*stage.taps(interval_s), 0.0)[:3]
    dc = np.array([max(config_format.dc_gain(kept), 1.0)]) if kept else np.arange(1.0, MAX_DC_GAIN + 1)
    a, c = np.round(dc * first), np.round(dc * last)
    b = dc - a - c
    # The error in the taps sums to zero, so it is (1 − z⁻ᵐ)·(δa − δc·z⁻ᵐ).
    errors = (abs(a / dc - first) + abs(c / dc - last)) * stage.sensitivity(interval_s)
    kind, norm = config_format.TAPS, abs(a) + abs(b) + abs(c)
    # Every product and partial sum that the kernel forms, as (1-norm, sum).
    terms = [(abs(a), a), (abs(b), b), (abs(c), c), (abs(a) + abs(b), a + b), (norm, dc)]
    if stage.switched:
        falling = stage.falling.taps(interval_s)[0]
        kind, c = config_format.SWITCHED, np.round(dc * falling) - a
        errors = np.maximum(errors, abs((a + c) / dc - falling) * stage.falling.sensitivity(interval_s))
        norm = 2 * np.maximum(a, a + c) - dc
        terms = [(norm + dc, 0 * dc), (dc, dc), (norm, dc)]

    def choose(signal: _Signal) -> _Choice | None:
        peaks = np.max([signal.peak_through(*term) for term in terms], axis=0)
        fits = np.flatnonzero((peaks < LIMIT) & (norm < BIG))
        if not fits.size:
            return None
        k = fits[np.argmin(np.maximum(errors[fits], NEGLIGIBLE))]
        row = (kind, stage.delay_samples, int(a[k]), int(b[k]), int(c[k]), 0)
        return _Choice(row, signal.through(float(norm[k]), float(dc[k])), float(errors[k]))

    return choose


def _choose_smoother(stage: Stage, interval_s: float, kept: Row | None, signal: _Signal) -> _Choice | None:
    """The kernel forms (x − y)·a plus a remainder below 2**bits, and y stays within x's range."""
    weights = [1 - one.gamma(interval_s) for one in (stage, stage.falling)]
    fits = []
    for bits in [min(abs(kept[4]), 29)] if kept else range(30):
        a, b = (round(weight * 2**bits) for weight in weights)
        if a and b and 2 * signal.peak * max(a, b) + 2**bits < LIMIT:
            miss = max(abs(a / 2**bits - weights[0]), abs(b / 2**bits - weights[1]))
            fits.append((2 * miss / min(a / 2**bits, b / 2**bits, *weights), bits, a, b))
    if not fits:
        return None
    error, bits, a, b = min(fits)
    row = (config_format.SMOOTH, 0, a, b if stage.switched else 0, bits, 0)
    return _Choice(row, signal, error, inner_rounding=1)


def _scale_output(
    design: Design, output: OutputRange, signal: _Signal, zero_v: float, shifts: list[int]
) -> _Scaling:
    """Choose the last shift, the offset and the gain."""
    span, options = output.high - output.low, []
    for shift in shifts:
        incoming = signal.shifted(shift)
        count_v = design.gain * incoming.step_v
        offset = round((output.low * output.step_v - design.offset_v - design.gain * zero_v) / count_v)
        exact = abs(count_v) / output.step_v * 2**output.gain_shift
        gain = round(exact)
        if 1 <= gain <= BIG and abs(offset) + 2 * incoming.peak < BIG:
            error_v = abs(count_v) * (0.5 + 2 * (shift > 0)) + abs(exact / gain - 1) * span * output.step_v
            options.append(_Scaling(shift, offset, gain, error_v))
    if not options:
        raise _too_much_gain()
    return min(options, key=lambda option: option.error_v)


def _scale_reading(
    design: Design, output: OutputRange, signal: _Signal, zero_v: float, shifts: list[int]
) -> _Scaling:
    """Choose the least shift that lets a controller take the last stage's output, and then its integers."""
    low_v, high_v = reading_range_v(design)
    for shift in shifts:
        step_v, peak = signal.shifted(shift).step_v, signal.shifted(shift).peak
        offset, top = round((low_v - zero_v) / step_v), round((high_v - low_v) / step_v)
        if top in READING_COUNTS and abs(offset) + 2 * peak < BIG:
            reading = Scale(top, step_v, zero_v + offset * step_v)
            span = output.high - output.low << output.gain_shift
            control = quantise_control(design, reading, output.limits_v, span)
            return _Scaling(shift, offset, control.fields["gain"], step_v * (1 + 2 * (shift > 0)), control)
    raise _too_much_gain()


def _too_much_gain() -> Impossible:
    return Impossible(
        "The stages amplify fast changes so much that 32 bits cannot hold both them and the signal.",
        "Raise T/τ (`delay_samples` in a design file), or remove fewer poles.",
    )
