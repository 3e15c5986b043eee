"""Telling the sensor from its surroundings.

A leaking tank, a cooling bath and a droop all fit as one slow pole with a zero. The model may hold that pair,
since it then explains the record, but the plant must not: removing it would integrate every offset.
"""

from dataclasses import dataclass, replace

import numpy as np

from unlag.fitting import thresholds
from unlag.fitting.model import Model
from unlag.fitting.solver import Solution
from unlag.fitting.stimulus import InferredEdges, InTime, Stimulus
from unlag.recording import Floats


@dataclass(frozen=True)
class SlowPair:
    """The model's longest pole and longest zero, where they are not the sensor's."""

    tau_s: float
    zero_s: float

    @property
    def step_over_final(self) -> float:
        return self.zero_s / self.tau_s

    @property
    def is_droop(self) -> bool:
        return self.step_over_final > thresholds.DROOP


def slow_pair(model: Model, stimulus: Stimulus) -> SlowPair | None:
    """Find any pair that belongs to the surroundings. With a recorded input, only a droop can be one."""
    if not (model.taus_s and model.zeros_s and isinstance(stimulus, InTime)):
        return None
    pair = SlowPair(max(model.taus_s), max(model.zeros_s))
    next_s = _without_slowest(model).slowest_s
    if min(pair.tau_s, pair.zero_s) < next_s:
        return None
    if pair.is_droop and not stimulus.is_a_probe:
        return pair
    if not isinstance(stimulus, InferredEdges) or not next_s:
        return None
    # A tail that is most of the step, or that follows a long and flat rest, is believed sooner.
    rest_s = -stimulus.since_s(model)[0].max(axis=0).min()
    is_flat_before = rest_s > pair.tau_s and not (model.drifting or model.unsettled)
    is_credible = pair.step_over_final < (1 if is_flat_before else thresholds.MOST_OF)
    is_seen = followed_s(model, stimulus) > pair.tau_s * thresholds.SEEN_TAUS / (1 + is_credible)
    leaks = pair.step_over_final > thresholds.LEAK and pair.tau_s > thresholds.LEAK_SLOWNESS * next_s
    return None if is_seen and not leaks else pair


def followed_s(model: Model, stimulus: InferredEdges) -> float:
    """Return the longest time for which the samples follow an edge."""
    since_s, clock_s = stimulus.since_s(model)
    return float(min(since_s.max(), np.ptp(clock_s)))


def sensor_of(solution: Solution) -> Model:
    """Return the solution's model without its `slow_pair`."""
    model = solution.model
    return _without_slowest(model) if slow_pair(model, solution.stimulus) else model


def is_only_a_droop(solution: Solution) -> bool:
    """Whether the response jumps at once, and all that is slow about it is its droop."""
    pair = slow_pair(solution.model, solution.stimulus)
    is_instant = sensor_of(solution).slowest_s < solution.samples.interval_s / 2
    return pair is not None and pair.is_droop and is_instant


def is_resolved(solution: Solution) -> bool:
    """Return whether each pole, unless it is the only one, lasts long enough for the samples to place it."""
    model, sensor = solution.model, sensor_of(solution)
    # Several edges, or a ringing, fall at many places between the samples.
    shortest_s = solution.samples.interval_s / (1 if len(model.timing_s) <= 1 and model.taus_s else 2)
    return sensor.order <= 1 or min(sensor.time_scales_s) > shortest_s


def is_plausible(solution: Solution) -> bool:
    """Reject a term that no sensor would have, or that a hand's movement more likely caused."""
    model, stimulus, sensor = solution.model, solution.stimulus, sensor_of(solution)
    longest_zero_s = max(sensor.zeros_s, default=0.0)
    overshoots = longest_zero_s > sensor.slowest_s
    # Only a response that never turns back can have two speeds.
    if model.quick_way and (model.resonances or overshoots or model.speedup < thresholds.DIFFERENT_SPEEDS):
        return False
    if stimulus.is_a_probe and (model.resonances or not model.zeros_s):
        return False
    # A tail that outlasts the record is a drift. Between two sensors, that holds whatever its size.
    tail_s = sensor.slowest_s if stimulus.is_a_reference else min(sensor.slowest_s, longest_zero_s)
    if isinstance(stimulus, InTime) and sensor.zeros_s and tail_s > stimulus.samples.duration_s:
        return False
    # A second zero must be a slow tail.
    shortest_s, longest_s = min(model.time_scales_s) / 2, stimulus.samples.duration_s
    if not all(shortest_s <= zero_s <= longest_s for zero_s in sorted(model.zeros_s)[:-1]):
        return False
    # A pole that its zero cancels is there only to lend the starting transient another shape.
    gaps = (abs(zero_s / tau_s - 1) for zero_s in model.zeros_s for tau_s in model.taus_s)
    if model.unsettled and min(gaps, default=1) < thresholds.HARMLESS_MISFIT:
        return False
    # Behind a slower pole, a damped resonance never rings. It more likely smooths a hand, or a noisy input.
    lag_s = max(sensor.taus_s, default=0.0)
    damped = (each for each in sensor.resonances if each.damping > thresholds.RINGING_DAMPING)
    if isinstance(stimulus, InTime) and any(lag_s * abs(each.pole) > 1 for each in damped):
        return False
    if not isinstance(stimulus, InferredEdges):
        return True
    if model.quick_way and not _slow_way_is_seen(solution, stimulus):
        return False
    # A second slow pair, or an overshoot that makes up for the first, would stay in the plant.
    if slow_pair(sensor, stimulus) or (overshoots and sensor is not model):
        return False
    # An edge that is nearly all ramp is a slew limit. A zero shorter than the ramp only changes its shape.
    longest_ramp_s = thresholds.LONGEST_RAMP * sensor.order * sensor.slowest_s
    if model.ramp_s > min([longest_ramp_s, *sensor.zeros_s]):
        return False
    # A resonance with a long zero is the answer to a blow, and not to a step.
    return not (sensor.resonances and longest_zero_s > max(thresholds.DROOP * lag_s, sensor.slowest_s))


def rise_s(solution: Solution, height: float = 0.0) -> float:
    """Return when the sensor first covers 63% of a step of `height`, or else of one the slow way."""
    sensor = sensor_of(solution)
    if not sensor.order:
        return 0.0
    scales_s = sensor.time_scales_s
    time_s = np.geomspace(min(scales_s) / thresholds.REACH, 2 * sum(scales_s), thresholds.WINDOW_POINTS)
    reached = np.maximum.accumulate(sensor.modes().step_response(time_s))
    speed = sensor.speedup if height * sensor.quick_way > 0 else 1
    return float(np.interp(1 - 1 / np.e, reached, time_s)) / speed


def step_heights(solution: Solution) -> Floats:
    """Return the signed height of each edge, before any leak or droop."""
    model, stimulus = solution.model, solution.stimulus
    assert isinstance(stimulus, InTime)
    pair = slow_pair(model, stimulus)
    return stimulus.heights(model, solution.coefficients) * (pair.step_over_final if pair else 1.0)


def _slow_way_is_seen(solution: Solution, stimulus: InferredEdges) -> bool:
    """Return whether a slow edge is seen to settle, or comes again. Otherwise it may as well be a drift."""
    model = solution.model
    lasting_s = np.diff(model.timing_s, append=stimulus.samples.time_s[-1])
    slow_s = lasting_s[stimulus.directions != model.quick_way]
    return len(slow_s) > 1 or bool(np.any(slow_s > 2 * rise_s(solution)))


def _without_slowest(model: Model) -> Model:
    taus_s, zeros_s = (tuple(sorted(each, reverse=True)[1:]) for each in (model.taus_s, model.zeros_s))
    return replace(model, taus_s=taus_s, zeros_s=zeros_s)
