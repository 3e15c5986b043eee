"""The way from ADC codes to the stages: the ADC table, the curve, and what one count is in volts."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from unlag.adc import dither
from unlag.adc.shapes import CODES, EVEN, GROUPS, SHAPES, code_widths, group_of_codes
from unlag.config import Config, Ints
from unlag.model import Design
from unlag.recording import Floats
from unlag.resources import config_format

_WIDTH_OF_A_CODE = config_format.COUNTS_PER_CODE << config_format.WIDTH_BITS
_SAMPLE_BITS = 23  # going into a curve: about 2,000 counts to a code
_TOP_KNOT = 1 << 24
_CHORD_POINTS = np.linspace(0, 1, 9)
_CHORD_MARGIN = 1.25  # for what lies between those points


@dataclass(frozen=True)
class Scale:
    """A value in the kernel, from 0 to `top` counts, stands for `zero_v` + counts · `step_v`."""

    top: float
    step_v: float
    zero_v: float = 0.0

    def volts(self, counts: ArrayLike) -> Floats:
        return np.asarray(self.zero_v + np.multiply(counts, self.step_v))

    def counts(self, volts: float) -> float:
        return (volts - self.zero_v) / self.step_v

    def shifted(self, bits: int) -> "Scale":
        return Scale(self.top / 2**bits, self.step_v * 2**bits, self.zero_v)


@dataclass(frozen=True, eq=False)
class CurveTable:
    """A design's curve as the kernel has it: `knots` in counts of `scale`, at even steps of a sample."""

    input_shift: int
    knot_bits: int
    knots: Ints
    ends: tuple[int, int]  # the samples beyond which the curve is not known
    scale: Scale
    errors_v: Floats  # the most that each segment can be off the curve

    def error_between_v(self, least_v: float, greatest_v: float) -> float:
        """Return the most that the segments that reach into this range of linearised volts can be off."""
        knots_v = self.scale.volts(self.knots)
        lower_v, upper_v = np.sort([knots_v[:-1], knots_v[1:]], axis=0)
        return float(self.errors_v[(upper_v >= least_v) & (lower_v <= greatest_v)].max(initial=0))


def uses_table(design: Design) -> bool:
    return (design.correct_adc and design.board.chip in SHAPES) or design.pins.dither is not None


def adc_table(design: Design) -> tuple[int, tuple[tuple[int, int, int], ...]]:
    """Compute the config's `table_start` and `widths`. With dither, the table also undoes its divider."""
    if not uses_table(design):
        return 0, ()
    shape = SHAPES[design.board.chip] if design.correct_adc else EVEN
    share = 1.0 if design.pins.dither is None else dither.SENSOR_SHARE
    totals = np.bincount(group_of_codes(), code_widths(shape.widths)) * _WIDTH_OF_A_CODE / share
    # Each group's rounding is carried to the next, which is no larger, so that the table's gain is exact.
    widths, carried = [], 0.0
    for total, codes in zip(totals.tolist(), np.bincount(group_of_codes()).tolist(), strict=True):
        widths.append(max(round((total + carried) / codes), 0))
        carried += total - widths[-1] * codes
    added = CODES / 2 * (1 - share) / share  # the dither's mean
    start = -round(widths[0] / 2 + added * _WIDTH_OF_A_CODE)
    return start, tuple((first, every, width) for (first, every), width in zip(GROUPS, widths, strict=True))


def sum_scale(design: Design, config: Config | None = None) -> Scale:
    """Return the scale of a sample's summed conversions: in `config`, or else as `design` would compile."""
    wide_lsb, table = (config.wide_lsb, bool(config.widths)) if config else (0, uses_table(design))
    top = config_format.top_count(wide_lsb, table)
    # Full scale is one code above the top. Version 1's correction counted in half codes.
    full_scale = top + (2 if wide_lsb else top // (CODES - 1))
    return Scale(top * design.oversample, design.board.adc.full_scale_v / full_scale / design.oversample)


def sample_scale(design: Design, config: Config) -> Scale:
    """Return the scale of a sample, ahead of any curve."""
    return sum_scale(design, config).shifted(config.input_shift)


def stage_scale(design: Design, config: Config) -> Scale:
    """Return the scale of the stages' input, which a capture records. A curve has linearised its volts."""
    curve = curve_table(design, config)
    return curve.scale.shifted(config.curve_shift) if curve else sample_scale(design, config)


def curve_table(design: Design, like: Config | None = None) -> CurveTable | None:
    """Tabulate any curve over the ADC's whole range. With `like`, the shifts are that config's.

    A segment is 8 to 16 codes long. Its kinks are then far smaller than the ADC's own.
    """
    if not design.curve:
        return None
    total = sum_scale(design, like)
    input_shift = like.input_shift if like else max(int(total.top).bit_length() - _SAMPLE_BITS, 0)
    sample = total.shifted(input_shift)
    top = int(sample.top)
    bits = like.knot_bits if like else (top // (config_format.MAX_KNOTS - 1)).bit_length()
    starts = np.arange((top >> bits) + 1)
    points_v = design.linearise(sample.volts((starts[:, None] + _CHORD_POINTS) * 2**bits))
    knots_v = np.append(points_v[:, 0], points_v[-1, -1])

    # The kernel multiplies the rise of a segment by up to 2**bits, and that must fit 32 bits.
    rises_v, range_v = np.abs(np.diff(knots_v)), float(np.ptp(knots_v))
    counts = int(min(_TOP_KNOT, (2 ** (31 - bits) - 2) * range_v / rises_v.max()))
    scale = Scale(counts, range_v / counts, float(knots_v.min()))
    knots = np.round((knots_v - scale.zero_v) / scale.step_v).astype(np.int64)

    chords_v = knots_v[:-1, None] + np.diff(knots_v)[:, None] * _CHORD_POINTS
    errors_v = _CHORD_MARGIN * np.abs(chords_v - points_v).max(axis=1)
    errors_v += 1.5 * scale.step_v + (input_shift > 0) * rises_v / 2**bits  # rounding
    low, high = np.clip(
        np.round(np.array(design.curve.ends_v) / sample.step_v), 0, config_format.BIG
    ).tolist()
    return CurveTable(input_shift, bits, knots, (int(low), int(high)), scale, errors_v)
