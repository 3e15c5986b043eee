"""What a design does for a sensor that rises and falls at different speeds."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from unlag.compiler import reference
from unlag.compiler.timing import schedule
from unlag.design import analog, computed
from unlag.design.output_choice import filter_of
from unlag.model import Design, Impossible
from unlag.quantity import to_digits
from unlag.result import Brief
from unlag.stages import Smoother

MOST_OVERSHOOT = 0.01
_MOST_SAMPLES = 20_000  # of a step
_NOISE_SAMPLES = 100_000


@dataclass(frozen=True)
class TwoSpeeds(Brief):
    """The noise behind the filter in each direction, and the mean error that switching makes of it at rest.

    They are in the user's output volts. `overshoot` and `tail` are the worse direction's, as shares of a
    step. The tail is what is still missing after the settling time.
    """

    rising_noise_v: float
    falling_noise_v: float
    bias_v: float
    overshoot: float
    tail: float


def assess_speeds(design: Design) -> TwoSpeeds | None:
    """Return the figures for two speeds, or None if the design has one."""
    if not any(stage.switched for stage in design.stages):
        return None
    timing, ladder, scale = schedule(design), filter_of(design), design.output_map.per_pin_v
    rising_v, falling_v = (
        analog.predict(replace(design, stages=stages), timing, ladder).noise_v
        for stages in zip(*((stage.rising, stage.falling) for stage in design.stages), strict=True)
    )
    # Noise and its negative together, so that all but the rectified part cancels.
    noise = reference.moving_average(np.random.default_rng(0).normal(size=_NOISE_SAMPLES), design.average)
    noise[0] = 0
    bias = np.mean([reference.cascade(design.stages, design.interval_s, each) for each in (noise, -noise)])
    gain = math.copysign(design.input_gain * scale, design.gain * design.units_per_v)
    bias_v = float(bias) * gain * computed.conversion_noise_v(design) / math.sqrt(design.oversample)
    return TwoSpeeds(rising_v, falling_v, bias_v, *step_errors(design))


def step_errors(design: Design) -> tuple[float, float]:
    """Return the overshoot and the tail of the computed output, for the worse direction of a step."""
    sensor = replace(design.sensor, gain=1.0, offset=0.0, dead_time_s=0.0)
    settled_s = computed.settling_s(design)
    slowest_s = max(-1 / sensor.poles.real) / min(sensor.falling_speed, 1)
    count = min(math.ceil((2 * settled_s + 5 * slowest_s) / design.interval_s), _MOST_SAMPLES)
    time_s = np.arange(-1, count + design.history_samples) * design.interval_s
    stages = [stage for stage in design.stages if not (stage.at_input or stage.at_output)]
    overshoot = tail = 0.0
    for sign in (1.0, -1.0):
        lagged = reference.moving_average(sensor.respond(time_s, sign * (time_s >= 0)), design.average)
        step = sign * reference.cascade(stages, design.interval_s, lagged)
        overshoot = max(overshoot, step.max() - 1)
        tail = max(tail, 1 - step[time_s >= min(settled_s + design.interval_s, time_s[-1])].min())
    return float(overshoot), float(tail)


def without_overshoot(design: Design) -> Design:
    """Add the least smoothing that stops the overshoot of terms that cannot switch, if the board has room."""
    if not any(stage.switched for stage in design.stages) or step_errors(design)[0] <= MOST_OVERSHOOT:
        return design
    stages = tuple(stage for stage in design.stages if not stage.smoothing_s)
    with suppress(Impossible):
        for tau_s in computed.settling_s(design) / 10 * 1.3 ** np.arange(40):
            smoothed = replace(design, stages=(*stages, Smoother(to_digits(tau_s, 2))))
            if step_errors(smoothed)[0] <= MOST_OVERSHOOT:
                schedule(smoothed)
                return smoothed
    return design
