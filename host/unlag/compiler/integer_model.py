"""The integer model: what the kernel must compute, bit for bit.

It is written apart from the kernel's templates, and keeps no rings. The two share only the config's
format, with its few helpers, such as a stage's DC gain. The model works in 64 bits, and raises
`OverflowError` if any value that the kernel would form leaves 32.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from unlag.config import Config, Ints
from unlag.recording import Mask
from unlag.resources import config_format

WIDE_CODES = np.array([512, 1536, 2560, 3584])  # as a version 1 config takes them to be
_FREE = -1  # in place of a level at which the output is held


@dataclass(frozen=True)
class ControlState:
    """The words of the valid range and the controller, which firmware/unlag_fw/state.py describes."""

    wait: int = 0
    armed: int = 0
    level: int = 0
    start: int = 0
    setpoint: int = 0
    integral: int = 0
    integral_remainder: int = 0
    lagged: int = 0
    lagged_remainder: int = 0


@dataclass(frozen=True)
class Snapshot:
    """What a running kernel remembers besides its recent inputs, just before sample `at`."""

    at: int
    origin: int  # the first sample that it ever saw
    residue: int
    smoothers: Sequence[int]  # each one's value and remainder
    control: "ControlState | None" = None

    @classmethod
    def from_words(cls, at: int, words: Sequence[int]) -> "Snapshot":
        """Make one from a board's signed words. Firmware from before controllers sends fewer."""
        origin, residue, *rest = words
        count = 2 * config_format.MAX_SMOOTHERS
        return cls(at, origin, residue, rest[:count], ControlState(*rest[count:]))


def corrected(config: Config, codes: ArrayLike) -> Ints:
    """Convert ADC codes to counts. With a correction, each becomes the middle of its true span."""
    values = np.asarray(codes, dtype=np.int64)
    if config.wide_lsb:
        passed = np.searchsorted(WIDE_CODES, values, "left") + np.searchsorted(WIDE_CODES, values, "right")
        return 2 * values + config.wide_lsb * passed
    if not config.widths:
        return values
    widths = np.zeros(config_format.CODES, np.int64)
    for first, every, width in config.widths:
        widths[first::every] = width
    centres = config.table_start + np.cumsum(widths) - widths + widths // 2
    count = 1 << config_format.WIDTH_BITS
    table: Ints = np.clip((centres + count // 2) // count, 0, config.top_count)
    return table[values]


def samples_from(config: Config, codes: ArrayLike) -> Ints:
    """Compute the stages' input from a whole number of samples' worth of conversions."""
    totals: Ints = corrected(config, codes).reshape(-1, config.block * config.ticks).sum(axis=1)
    return curved(config, _within_32_bits(totals >> config.input_shift))


def curved(config: Config, samples: Ints) -> Ints:
    """Apply the config's curve, if it has one: a straight line between each knot and the next."""
    if not config.knots:
        return samples
    knots = np.array(config.knots)
    below, past = np.divmod(samples, 1 << config.knot_bits)
    values: Ints = knots[below] + (_within_32_bits(np.diff(knots)[below] * past) >> config.knot_bits)
    return values >> config.curve_shift


def run(config: Config, samples: ArrayLike, snapshot: Snapshot | None = None) -> Ints:
    """Compute the output values from a cold start, or, given a `snapshot`, from its sample on.

    The samples ahead of a snapshot must cover the config's history.
    """
    x, _ = run_stages(config, samples, snapshot)
    residue, control = (snapshot.residue, snapshot.control) if snapshot else (0, None)
    if not config.resume_samples:
        return _output(config, x, residue)

    control = control or ControlState(config.reading_top > 0, level=config.safe, setpoint=config.setpoint)
    outputs = _held_levels(config, np.asarray(samples)[-len(x) :], control)
    if config.reading_top:
        x = _control(config, np.clip(x, 0, config.reading_top), outputs, control)
    free = outputs == _FREE
    outputs[free] = _output(config, x[free], residue)
    return outputs


def run_stages(config: Config, samples: ArrayLike, snapshot: Snapshot | None) -> tuple[Ints, Mask | None]:
    """Return the last stage's output less the offset, and, with two speeds, where the signal was falling."""
    x, falling = np.asarray(samples, dtype=np.int64), None
    state = snapshot or Snapshot(0, int(x[0]), 0, [0] * 2 * config_format.MAX_SMOOTHERS)
    offset = np.array([state.origin])
    x = _within_32_bits(x - offset)
    kept = len(x) - state.at
    smoothers = iter(state.smoothers)
    for row in config.stages:
        kind, m, a, b, c, shift = row
        if kind == config_format.TAPS:
            x = _within_32_bits(
                _within_32_bits(_within_32_bits(a * x) + _within_32_bits(b * _delayed(x, m)))
                + _within_32_bits(c * _delayed(x, 2 * m))
            )
        elif kind == config_format.SWITCHED:
            past = _delayed(x, m)
            change = _within_32_bits(x - past)
            falling = change < 0 if falling is None else falling
            x = _within_32_bits(_within_32_bits((a + c * falling) * change) + _within_32_bits((a + b) * past))
        elif kind == config_format.AVERAGE:
            x = _within_32_bits(np.cumsum(_within_32_bits(x - _delayed(x, m))))
        else:
            x, falls = _smooth(x[-kept:], (a, b or a), c, next(smoothers), next(smoothers), falling)
            falling = falls if b and falling is None else falling
        x = x >> shift
        offset = _within_32_bits(offset * config_format.dc_gain(row)) >> shift
    return _within_32_bits(x[-kept:] - _within_32_bits(config.offset - offset)), falling


def register_words(config: Config, outputs: Ints) -> Ints:
    """Pack output values as the kernel writes them: the level in one half, the fine pin's in the other."""
    coarse, fine = np.divmod(outputs, 1 << config.fine_bits)
    return coarse << 16 * config.lane | fine << 16 * (1 - config.lane)


def output_values(config: Config, words: Ints) -> Ints:
    """Unpack register words into output values. This is the inverse of `register_words`."""
    coarse, fine = words >> 16 * config.lane & 0xFFFF, words >> 16 * (1 - config.lane) & 0xFFFF
    return (coarse << config.fine_bits) + fine


def _held_levels(config: Config, samples: Ints, state: ControlState) -> Ints:
    wait, armed, levels = state.wait, bool(state.armed), []
    level = state.level if config.reading_top else config.safe
    for sample in samples.tolist():
        side = (sample > config.valid_high) - (sample < config.valid_low)
        inside_by = config.valid_high - sample if config.cold_side > 0 else sample - config.valid_low
        if side and (armed or side != config.cold_side):
            wait, level, armed = config.resume_samples, config.safe, side == config.cold_side
        elif not side and inside_by > config.arming_margin:
            armed = True
        levels.append(level if wait else _FREE)
        wait = max(wait - 1, 0)
    return np.array(levels, dtype=np.int64)


def _control(config: Config, readings: Ints, levels: Ints, state: ControlState) -> Ints:
    """Return what the controller passes on to the clamp."""
    r, integral, lagged = state.setpoint, state.integral, state.lagged
    integral_remainder, lagged_remainder = state.integral_remainder, state.lagged_remainder
    starts = (np.clip(levels, config.low, config.high) - config.low << config.gain_shift) // config.gain
    top = (config.high - config.low << config.gain_shift) // config.gain
    drives: list[int] = []
    formed: list[int] = []
    for y, level, start in zip(readings.tolist(), levels.tolist(), starts.tolist(), strict=True):
        change = y - lagged if level == _FREE else 0
        lag_sum = change * config.lag_weight + lagged_remainder
        lagged, lagged_remainder = y - change + (lag_sum >> config.lag_shift), lag_sum % 2**config.lag_shift
        proportional = r * config.kr - y * config.kp
        fast = (proportional >> config.p_shift) - (change * config.kd >> config.d_shift)
        integral_sum = (r - y) * config.ki + integral_remainder
        drive = fast + (integral + (integral_sum >> config.i_shift) if config.ki else config.bias)
        if level == _FREE:
            integral_remainder = integral_sum % 2**config.i_shift
            integral = min(max(drive - fast, min(integral, -fast)), max(integral, top - fast))
        else:
            integral, drive = start - fast, start
        drives.append(drive)
        formed += r * config.kr, y * config.kp, proportional, change * config.kd, lag_sum, integral_sum
        formed += fast, integral, drive, drive - fast
    _within_32_bits(np.array(formed))
    return np.array(drives, dtype=np.int64)


def _smooth(
    x: Ints, weights: tuple[int, int], bits: int, value: int, remainder: int, falling: Mask | None
) -> tuple[Ints, Mask]:
    values, sums, falls = [], [], []
    for index, sample in enumerate(x.tolist(), -len(x)):
        falls.append(sample < value if falling is None else bool(falling[index]))
        sums.append((sample - value) * weights[falls[-1]] + remainder)
        whole, remainder = divmod(sums[-1], 1 << bits)
        value += whole
        values.append(value)
    _within_32_bits(np.array(sums))
    return np.array(values, dtype=np.int64), np.array(falls)


def _output(config: Config, x: Ints, residue: int) -> Ints:
    one = 1 << config.gain_shift
    scaled = np.clip((-x if config.invert else x) * config.gain, 0, (config.high - config.low) * one)
    _within_32_bits(scaled + one)
    if not config.shaping:
        return config.low + (scaled + one // 2) // one
    # Carrying each sample's fraction into the next is the same as rounding the running total.
    return config.low + np.diff((residue + np.cumsum(scaled)) // one, prepend=0)


def _delayed(x: Ints, samples: int) -> Ints:
    return np.concatenate([np.zeros(samples, np.int64), x])[: len(x)]


def _within_32_bits(values: Ints) -> Ints:
    if values.min(initial=0) < -(2**31) or values.max(initial=0) >= 2**31:
        raise OverflowError(f"a value reaches {np.abs(values).max()}, which 32 bits cannot hold")
    return values
