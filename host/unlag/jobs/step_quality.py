"""Judging the steps that `calibrate` takes: their clipping, their noise, and whether the design helped.

Clipping and noise happen at the board's pins, so the voltages here are the pins'.
"""

import math

import numpy as np

from unlag.errors import BoardError
from unlag.fitting import Fit
from unlag.fitting.clipping import find_clipping
from unlag.jobs.capture import Capture
from unlag.linear.plant import Plant, step_peak
from unlag.model import Design
from unlag.quantity import to_digits
from unlag.recording import Floats, Mask
from unlag.recovery.measures import detrended, rise_time_s

_RAIL_CODES = 1.0  # a mean code this near the end of the range has lost some of its conversions
_HARMLESS_EXCESS = 0.02  # of the step
_BLOCKS = 64  # means over this many blocks keep the shape of a lag, and lose most recovered noise
_LEAST_VISIBLE = 0.25  # of the step, between the output's limits
_SETTLED_SHARE = 0.3  # of each half of the stimulus
_NOISE_ROWS = 3  # about half of a usual T
_TRIAL_BLOCKS = 50  # as `_BLOCKS`, for a controller's trial
_SETTLED_BLOCKS = 10  # at its end
_MOST_ERROR = 0.05  # of the way from the process's rest to the set point


def block_means(values: Floats, blocks: int) -> Floats:
    return np.array([block.mean() for block in np.array_split(values, min(blocks, len(values)))])


def clipped_rows(design: Design, captured: Capture) -> Mask:
    """Return the rows in which the input was at an end of the ADC's range, or stuck at some other level."""
    top = design.board.adc.codes - 1
    at_rail = (captured.input_code < _RAIL_CODES) | (captured.input_code > top - _RAIL_CODES)
    return at_rail | find_clipping(captured.input_v)


def require_unclipped(design: Design, captured: Capture, fit: Fit | None) -> None:
    """Raise if the input clipped. `fit` is that of the unclipped rows.

    A plain lag that settles just at an end of the range loses nothing, and does not count.
    """
    clipped, input_v = clipped_rows(design, captured), design.input_map.to_pin(captured.input_v)
    remedy = "Make the step smaller, or centre it in the ADC's range. Leave room for any overshoot."
    if fit and not fit.is_poor:
        # A sample is a mean, so a peak can clip in part of one and leave no row at the rail.
        least_v, most_v = _extremes_v(design, fit.plant)
        allowed_v = _HARMLESS_EXCESS * (most_v - least_v)
        if not clipped.any() and max(-least_v, most_v - design.board.adc.full_scale_v) > allowed_v:
            swing = " to ".join(f"{design.input_map.from_pin(volts):.1f} V" for volts in (least_v, most_v))
            raise BoardError(
                f"The input clips: the sensor swings from about {swing}. Nothing was uploaded.", remedy
            )
        lost_v = max(input_v.min() - least_v, most_v - input_v.max())
        if lost_v < allowed_v and not (fit.plant.resonances or fit.plant.zeros_s):
            return
    if clipped.any() and not clipped.all():
        stuck_v = captured.input_v[clipped]
        levels = " and ".join(dict.fromkeys(f"{volts:.1f} V" for volts in (stuck_v.min(), stuck_v.max())))
        raise BoardError(f"The input clips at {levels}. Nothing was uploaded.", remedy)


def judge_step(design: Design, plant: Plant, captured: Capture) -> list[str]:
    """Raise unless the filtered output is nearer than the input to a perfect step. Warn if that is unknown.

    The input is taken through the design's curve, gain and limits, so that the two compare.
    """
    assert captured.stimulus is not None and captured.filtered_v is not None

    def at_output_v(input_v: Floats) -> Floats:
        return np.clip(design.gain * design.linearise(input_v) + design.offset_v, *design.limits_v)

    low_v, high_v = _levels_v(design, plant)
    stimulus = np.roll(captured.stimulus, round(plant.dead_time_s / design.interval_s))
    perfect_v = at_output_v(low_v + (high_v - low_v) * stimulus)
    step_v = np.ptp(perfect_v)
    if step_v < _LEAST_VISIBLE * abs(design.gain) * np.ptp(design.linearise([low_v, high_v])):
        scaling = "`span`" if design.curve else "`gain` and `offset_v`"
        return [f"The step is outside the output's limits, so it was not judged. Set {scaling}."]
    lagged_v = at_output_v(design.input_map.to_pin(captured.input_v))
    before, after = (
        math.sqrt(np.mean(block_means(volts - perfect_v, _BLOCKS) ** 2)) / step_v
        for volts in (lagged_v, design.output_map.to_pin(captured.filtered_v))
    )
    if after >= before:
        raise BoardError(
            f"The step is no better with the design: it is off by {after:.0%} rms, and the sensor's own "
            f"by {before:.0%}. The board is back as it was.",
            "Check that the sensor is linear and that nothing else moves it, or allow more time to settle.",
        )
    return []


def judge_trial(design: Design, reading: Floats) -> tuple[float, float]:
    """Return a controller's overshoot and its final error. Raise unless it settled at the set point."""
    controller = design.controller
    assert controller and controller.process
    errors = block_means(reading - controller.setpoint, _TRIAL_BLOCKS)
    overshoot = max(float(np.max(-np.sign(errors[0]) * errors)), 0.0)
    error = float(abs(errors[-_SETTLED_BLOCKS:]).max())
    allowed = _MOST_ERROR * max(abs(controller.setpoint - controller.process.offset), abs(errors[0]))
    allowed += abs(design.reading_per_v) * design.board.adc.lsb_v  # the way may be none, and noise remains
    if error > allowed:
        raise BoardError(
            f"The controller did not hold the set point: at the end it was {error:.3g} {design.unit} off. "
            "The board is back as it was.",
            "Check that nothing else moves the process. For gentler gains, give a smaller `max_noise_v`.",
        )
    return overshoot if abs(errors[0]) > allowed else math.nan, error


def rise_times_s(design: Design, before: Capture, after: Capture) -> tuple[float, float]:
    """Return the rise time of the sensor's reading `before`, and that of the filtered output `after`."""

    def rise_s(captured: Capture, values: Floats) -> float:
        start = len(values) * 2 // 5  # the settled end of the low half
        return rise_time_s(captured.time_s[start:], values[start:])

    assert after.filtered_v is not None
    curve = design.stated.curve
    reading = curve.to_quantity(before.input_v) if curve else before.input_v
    return rise_s(before, reading), rise_s(after, after.filtered_v)


def conversion_noise_v(design: Design, captured: Capture) -> float:
    """Return the rms noise of one conversion, from the settled ends of the two halves of a step response.

    It is the white noise that would disturb the recovered output as much as the real noise does. So it is
    measured in the band that a stage amplifies, from second differences of short means. It has two digits,
    and is at least the noise of the ADC's rounding, which a moving signal has.
    """
    kernel = np.repeat([1.0, -2.0, 1.0], _NOISE_ROWS)
    differences_v = []
    for half_v in np.array_split(design.input_map.to_pin(captured.input_v), 2):
        end_v = half_v[-round(_SETTLED_SHARE * len(half_v)) :]
        differences_v.append(np.convolve(detrended(end_v, 3), kernel / np.linalg.norm(kernel), "valid"))
    power = np.mean(np.concatenate(differences_v) ** 2) * design.oversample * captured.repeats
    return to_digits(math.sqrt(max(power, design.board.adc.lsb_v**2 / 12)), 2)


def _extremes_v(design: Design, plant: Plant) -> tuple[float, float]:
    """Return the lowest and the highest input that the stimulus causes, overshoot included."""
    low_v, high_v = sorted(_levels_v(design, plant))
    overshoot_v = max(step_peak(plant) - 1, 0.0) * (high_v - low_v)
    return low_v - overshoot_v, high_v + overshoot_v


def _levels_v(design: Design, plant: Plant) -> tuple[float, float]:
    """Return where the input settles while the stimulus is low, and while it is high."""
    levels = np.array([plant.offset, plant.offset + plant.gain * design.board.output.full_scale_v])
    low_v, high_v = design.input_map.to_pin(plant.curve.to_volts(levels) if plant.curve else levels).tolist()
    return low_v, high_v
