"""The float reference: the equations of recovery and control in float64, with no thought for the board."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import accumulate

import numpy as np
from numpy.typing import ArrayLike

from unlag.model import Design
from unlag.recording import Floats, Mask
from unlag.stages import Stage, reach_samples

_TIE_V = 1e-12  # a reading on a limit is valid, however the floats round
_FORGOTTEN = 1e-3  # the share of an invalid reading that may still show when the output resumes
_ARMING_SHARE = 0.1  # of the valid range, so that noise at its edge cannot arm the limit and then trip it


@dataclass(frozen=True)
class ValidRange:
    """The valid range in the stages' volts. The output is parked for `resume_samples` from one outside it.

    A parked process may rest below (−1) or above (1) the range. The limit on that `cold_side` applies once
    the reading has come past `arming_v`, and until it passes the other limit.
    """

    low_v: float
    high_v: float
    resume_samples: int
    cold_side: int
    arming_v: float


@dataclass(frozen=True)
class Memory:
    """What the valid range and the controller remember, in the design's unit and the user's volts."""

    wait: int  # samples for which the drive stays at `level_v`
    level_v: float
    setpoint: float = 0.0
    armed: bool = False
    integral_v: float = 0.0
    lagged: float = 0.0


def recover(design: Design, samples: ArrayLike) -> Floats:
    """Run the moving average and the stages on samples at the design's rate, settled at the first."""
    # Stages with two speeds do not commute, so they run in the board's order.
    stages = board_stages(design) if any(stage.switched for stage in design.stages) else design.stages
    return cascade(stages, design.interval_s, moving_average(samples, design.average))


def output_v(design: Design, input_v: ArrayLike) -> Floats:
    """Return what the output would be if it had no limits."""
    return design.gain * recover(design, input_v) + design.offset_v


def board_stages(design: Design) -> list[Stage]:
    """Return the stages with smoothing last, for linearised volts, which may fall as the reading rises."""
    return [
        stage.changed(tau_s=stage.falling.tau_s, tau_falling_s=stage.tau_s)
        if stage.switched and design.reading_per_v < 0
        else stage
        for stage in sorted(design.stages, key=lambda stage: not stage.order)
    ]


def valid_range(design: Design) -> ValidRange | None:
    if not design.valid_v:
        return None
    first_v, second_v = design.linearise(design.valid_v).tolist()
    low_v, high_v = min(first_v, second_v) - _TIE_V, max(first_v, second_v) + _TIE_V
    side = design.cold_side if first_v < second_v else -design.cold_side
    edge_v, margin_v = high_v if side > 0 else low_v, _ARMING_SHARE * (high_v - low_v)
    if design.controller:
        margin_v = min(margin_v, abs(float(design.from_reading(design.controller.setpoint)) - edge_v) / 2)
    memory = design.history_samples
    for stages in (design.stages, [stage.falling for stage in design.stages]):
        response = np.abs(impulse_response(stages, design.interval_s, design.average))
        memory = max(memory, int(np.count_nonzero(np.cumsum(response[::-1]) > _FORGOTTEN)))
    # The first valid samples may still be on their way back from the fault, so they get time to pass too.
    return ValidRange(low_v, high_v, memory + design.history_samples + 2, side, edge_v - side * margin_v)


def reading_range_v(design: Design) -> tuple[float, float]:
    """Return the stages' volts to which a controller clamps its reading: twice the valid range."""
    assert design.valid_v
    low_v, high_v = np.sort(design.linearise(np.clip(design.valid_v, 0, design.board.adc.full_scale_v)))
    return float(1.5 * low_v - 0.5 * high_v), float(1.5 * high_v - 0.5 * low_v)


def held_v(design: Design, input_v: Floats, memory: Memory, safe_v: float) -> Floats:
    """Return the level at which each sample's drive is held, or NaN where it is free."""
    if not (valid := valid_range(design)):
        return np.full(len(input_v), math.nan)
    wait, level_v, armed, levels_v = memory.wait, memory.level_v, memory.armed, []
    for value_v in input_v.tolist():
        side = (value_v > valid.high_v) - (value_v < valid.low_v)
        if side and (armed or side != valid.cold_side):
            wait, level_v, armed = valid.resume_samples, safe_v, side == valid.cold_side
        elif not side:
            armed = armed or (valid.arming_v - value_v) * valid.cold_side > 0
        levels_v.append(level_v if wait else math.nan)
        wait = max(wait - 1, 0)
    return np.array(levels_v)


def drive_v(
    design: Design, recovered_v: Floats, held: Floats, memory: Memory, low_v: float, high_v: float
) -> Floats:
    """Run the controller on the stages' output, and return the drive in the user's volts.

    The integral moves only as far as takes the drive to a limit. While the drive is `held`, the integral
    follows, so that the drive carries on from there.
    """
    pid, interval_s = design.controller, design.interval_s
    assert pid
    weight = -math.expm1(-interval_s / pid.derivative_tau_s) if pid.derivative_tau_s else 1.0
    readings = design.reading(np.clip(recovered_v, *reading_range_v(design)))
    integral_v, lagged, drives_v = memory.integral_v, memory.lagged, []
    for reading, level_v in zip(readings.tolist(), held.tolist(), strict=True):
        fast_v = pid.kp * (pid.setpoint_weight * memory.setpoint - reading)
        if not math.isnan(level_v):
            integral_v, lagged = min(max(level_v, low_v), high_v) - fast_v, reading
            drives_v.append(level_v)
            continue
        change = weight * (reading - lagged)
        lagged += change
        fast_v -= pid.kd * change / interval_s
        least_v, most_v = min(integral_v, low_v - fast_v), max(integral_v, high_v - fast_v)
        integral_v += pid.ki * interval_s * (memory.setpoint - reading)
        integral_v = min(max(integral_v, least_v), most_v) if pid.ki else 0.0
        drives_v.append(min(max(fast_v + integral_v, low_v), high_v))
    return np.array(drives_v)


def moving_average(samples: ArrayLike, length: int) -> Floats:
    x = np.asarray(samples, dtype=float)
    return np.convolve(np.concatenate([np.full(length - 1, x[0]), x]), np.full(length, 1 / length), "valid")


def cascade(stages: Iterable[Stage], interval_s: float, samples: ArrayLike) -> Floats:
    x, falling = np.asarray(samples, dtype=float), None
    for stage in stages:
        x, falling = run_stage(stage, interval_s, x, x[0], falling)
    return x


def run_stage(
    stage: Stage, interval_s: float, x: Floats, before: float, falling: Mask | None
) -> tuple[Floats, Mask | None]:
    """Return a stage's output, and where the signal is `falling`. A smoothing stage starts from `before`.

    The first stage with two speeds finds the direction for all, since later ones see far more noise.
    """
    if stage.order and stage.switched:
        past = _delayed(x, stage.delay_samples)
        falling = x < past if falling is None else falling
        gains = np.where(falling, stage.falling.taps(interval_s)[0], stage.taps(interval_s)[0])
        return past + gains * (x - past), falling
    if stage.order:
        # Differences from x[t], so that a constant passes exactly however large the taps are.
        later_taps = enumerate(stage.taps(interval_s)[1:], 1)
        return x + sum(tap * (_delayed(x, k * stage.delay_samples) - x) for k, tap in later_taps), falling
    if not stage.switched:
        return smooth(x, stage.gamma(interval_s), before), falling
    decays, values, falls = (stage.gamma(interval_s), stage.falling.gamma(interval_s)), [float(before)], []
    for index, value in enumerate(x.tolist()):
        falls.append(value < values[-1] if falling is None else bool(falling[index]))
        values.append(value + decays[falls[-1]] * (values[-1] - value))
    return np.array(values[1:]), np.array(falls)


def smooth(x: Floats, decay: float, before: float) -> Floats:
    """Compute y[t] = y[t−1] + (1 − decay)·(x[t] − y[t−1]), from y[−1] = `before`.

    SciPy's `lfilter` does the same, but takes a second to import.
    """
    shares = ((1 - decay) * (x - before)).tolist()
    changes: Floats = np.fromiter(accumulate(shares, lambda last, share: decay * last + share), float)
    return changes + before


def impulse_response(stages: Iterable[Stage], interval_s: float, average: int = 1) -> Floats:
    """Return the whole response, with smoothing tails followed until they are down by a million."""
    stages = tuple(stages)
    tail_s = sum(14 * stage.tau_s for stage in stages if not stage.order)
    impulse = np.zeros(1 + average + sum(map(reach_samples, stages)) + int(np.ceil(tail_s / interval_s)))
    impulse[1 : 1 + average] = 1 / average
    return cascade(stages, interval_s, impulse)[1:]


def _delayed(x: Floats, samples: int) -> Floats:
    return np.concatenate([np.full(samples, x[0]), x])[: len(x)]
