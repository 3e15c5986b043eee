"""A controller's integers, with a proof that nothing wraps and a bound on the error.

The kernel clamps the recovered reading y to [0, top], and the set point and the derivative's lagged y lie
there too. So no difference between them exceeds top, and each gain is scaled for its product to stay within
2³⁰. The integral only ever moves to bring the output towards its limits, so it stays within their span of
the largest P − D. The unit of the drive is then chosen so that the sum of all these fits as well.
"""

import math
from dataclasses import dataclass
from typing import Any

from unlag.compiler.inputs import Scale
from unlag.compiler.reference import valid_range
from unlag.compiler.timing import settle_samples
from unlag.model import Design, Impossible
from unlag.resources import config_format
from unlag.stages import plant_of

BIG = config_format.BIG
READING_COUNTS = range(256, 1 << 19)  # the most leaves 10 bits for each gain
_LEAST_DRIVE_COUNTS = 4096
_MAX_GAIN_ERROR = 0.02
_LEAST_RUNAWAY_WINDOW_S = 1.0  # ten looks of the board's monitor
_RUNAWAY_SHARE = 0.05  # of the movement that the process should make, which leaves room for a heavy load


class _Gain:
    """The nearest fraction `weight` / 2**`shift` to `exact`, of those that can multiply up to `top`."""

    def __init__(self, exact: float, top: int) -> None:
        room = (BIG // top - 1) / abs(exact) if exact else 1
        self.shift = min(max(math.floor(math.log2(room)), 0), 30)
        self.weight = round(math.ldexp(exact, self.shift))
        self.size, self.error = abs(exact), abs(math.ldexp(self.weight, -self.shift) - exact)


@dataclass(frozen=True)
class Control:
    """A controller as the kernel has it. Its gains turn counts of `reading` into counts of `drive`."""

    reading: Scale  # in the stages' volts
    drive: Scale  # in volts at the output pin
    gains: tuple[_Gain, _Gain, _Gain, _Gain]  # of P, I, D and the derivative's lag
    fields: dict[str, int]  # of the config

    def error_bound_v(self, reading_error_v: float, swing_v: float, samples: int) -> float:
        """Bound the output's error after so many samples, if readings and set points span `swing_v`.

        An error in P − D shows twice, as the integral takes it up at a start and at a limit.
        """
        error, swing = reading_error_v / self.reading.step_v + 1, swing_v / self.reading.step_v
        p, i, d, lag = self.gains
        lag_error = error + 1 + swing * lag.error / (lag.size - lag.error)
        fast = p.size * error + swing * math.ldexp(1.5, -p.shift) + 2
        fast += d.size * (error + lag_error) + swing * d.error + 1
        slow = i.size * error + swing * i.error + (i.weight != 0)
        return (2 * fast + samples * slow + 2) * self.drive.step_v


def quantise_control(design: Design, reading: Scale, limits_v: tuple[float, float], span: int) -> Control:
    """Choose the integers, or raise `Impossible`. `span` is `limits_v` in fractions of an output step."""
    controller, top = design.controller, int(reading.top)
    assert controller
    interval_s, tau_s = design.interval_s, controller.derivative_tau_s
    lag = _Gain(-math.expm1(-interval_s / tau_s) if tau_s else 1.0, top)
    gains = controller.kp, controller.ki * interval_s, controller.kd * lag.size / interval_s
    per_count = design.reading_per_v * reading.step_v / design.output_map.per_pin_v
    kp_v, ki_v, kd_v = (gain * per_count for gain in gains)
    # With no integral to take it up, the drive at the set point matters too.
    resting = 0.0 if ki_v else controller.kp * (controller.setpoint_weight - 1) * controller.setpoint
    resting_v = 0.0 if ki_v else float(design.output_map.to_pin(resting)) - limits_v[0]

    span_v = limits_v[1] - limits_v[0]
    largest_v = top * (2 * abs(kp_v) + 2 * abs(kd_v) + abs(ki_v)) + span_v + abs(resting_v)
    gain = math.ceil(1.01 * largest_v / span_v * span / BIG)
    drive = Scale(span // gain, span_v * gain / span, limits_v[0])
    if drive.top < _LEAST_DRIVE_COUNTS:
        raise Impossible(
            "The controller's gains are so high that 32 bits cannot hold both its terms and the output.",
            "Lower the gains of `pid`, or narrow `valid`.",
        )
    p, i, d = (_Gain(gain_v / drive.step_v, top) for gain_v in (kp_v, ki_v, kd_v))
    if any(term.error > _MAX_GAIN_ERROR * term.size for term in (p, i, d, lag)):
        raise Impossible(
            "One of the controller's terms is too slow or too small for 32 bits at this `rate`.",
            "Lower the rate, or set that gain of `pid` to 0.",
        )

    setpoint = round(reading.counts(float(design.from_reading(controller.setpoint))))
    kr = round(controller.setpoint_weight * p.weight)
    fields = {
        "gain": gain,
        "reading_top": top,
        "setpoint": setpoint,
        "setpoint_low": min(top // 4, setpoint),  # the valid range is the middle half
        "setpoint_high": max(top - top // 4, setpoint),
        "kp": p.weight,
        "kr": kr,
        "p_shift": p.shift,
        "ki": i.weight,
        "i_shift": i.shift,
        "bias": 0 if ki_v else round(resting_v / drive.step_v) - (setpoint * (kr - p.weight) >> p.shift),
        "kd": d.weight,
        "d_shift": d.shift,
        "lag_weight": lag.weight,
        "lag_shift": lag.shift,
    }
    return Control(reading, drive, (p, i, d, lag), fields)


def safeguard_fields(design: Design, scale: Scale) -> dict[str, Any]:
    """Return the fields of the valid range and the runaway check, given the stages' input's `scale`."""
    valid = valid_range(design)
    if not valid:
        return {}
    low, high = max(math.ceil(scale.counts(valid.low_v)), 0), min(math.floor(scale.counts(valid.high_v)), BIG)
    if low > min(high, scale.top):
        raise Impossible("No reading of the ADC lies within `valid`.", "Widen it.")
    fields = {"valid_low": low, "valid_high": high, "resume_samples": valid.resume_samples}
    if valid.cold_side:
        arming = scale.counts(valid.arming_v)
        margin = math.floor(arming) - low if valid.cold_side < 0 else high - math.ceil(arming)
        fields |= {"cold_side": valid.cold_side, "arming_margin": max(margin, 0)}
    return fields | _runaway_fields(design, scale)


def _runaway_fields(design: Design, scale: Scale) -> dict[str, int]:
    """Return how far the reading must move, and within what time, while the drive is at a limit.

    The board watches the reading ahead of the stages, which is quiet, but has the sensor's lag too.
    """
    controller = design.controller
    if not (controller and controller.process):
        return {}
    process = controller.process.then(plant_of(stage.slower for stage in design.stages))
    # The window is long enough for the process to turn round, and to make a part of its full swing.
    slowest_s = -1 / process.poles.real.max(initial=-math.inf)
    turning_s = max(process.mean_delay_s - slowest_s, process.dead_time_s)
    window_s = max(slowest_s / 4 + 4 * turning_s, _LEAST_RUNAWAY_WINDOW_S)
    low_v, high_v = design.stated_limits_v
    swing = abs(float(process.step(window_s))) * (high_v - low_v)
    move = controller.direction * _RUNAWAY_SHARE * swing / design.reading_per_v / scale.step_v
    window_s = max(window_s, (settle_samples(design) + 3) * design.interval_s)
    return {
        "runaway_ms": min(math.ceil(1000 * window_s), BIG),
        "runaway_move": int(math.copysign(min(math.ceil(abs(move)), BIG), move)),
    }
