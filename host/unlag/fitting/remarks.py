"""What the user is told about a finished fit. Advice comes with numbers that can be typed as they stand."""

import math
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from unlag.errors import InputError
from unlag.fitting import thresholds
from unlag.fitting.result import Check, Step
from unlag.fitting.sensor import followed_s, sensor_of, slow_pair
from unlag.fitting.stimulus import InferredEdges
from unlag.fitting.unrecorded import Selection
from unlag.linear.plant import Plant
from unlag.quantity import format_quantity

_Fit = TypeVar("_Fit", bound=Any)  # of a recording or of a sweep
# Advice names the arguments of `unlag.fit`. These are the words for a caller who has arrays.
_FOR_ARRAYS = {
    r"`window_s=(\S+) (\S+)`": r"only the samples from \1 s to \2 s",
    "`window_s`": "part of the record",
    "`band_hz`": "only those frequencies",
    "`column`": "signal",
    "`input_column`": "`drive`",
    "`input_column=none`": "no `drive`",
}


def warnings_for(found: Selection, plant: Plant) -> Iterator[str]:
    """Yield the warnings about a fit. Its steps must be on the file's own time axis."""
    solution, steps = found.solution, found.steps
    model, samples = solution.model, solution.samples
    # Two real sensors never agree as closely as a sensor and its stimulus do.
    poor_misfit = thresholds.USELESS_MISFIT if solution.stimulus.is_a_reference else thresholds.POOR_MISFIT
    if solution.misfit > poor_misfit:
        advice = f" For one edge alone, give {_window(steps[0])}." if len(steps) > 1 else ""
        yield (
            f"The fit is poor: it misses the data by {solution.misfit:.1%} of the swing, beyond the noise. "
            f"This may not be a linear lag. Look at the residual.{advice}"
        )
    if solution.stimulus.is_a_reference and samples.left_out:
        yield (
            f"The input does not explain {samples.left_out:.1%} of the samples, so they were left out. "
            "Look at the plot: the plant may not hold for such stretches."
        )
    yield from _on_the_surroundings(found)
    yield from _on_the_tail(found, plant)
    yield from _on_disagreement(steps, plant)
    if larger := found.larger:
        yield (
            f"The step that was fitted is only {abs(steps[0].height / larger.height):.0%} of the largest "
            "move in the record, which is not as clean a step. This may not be the lag that you are after."
        )
    is_one_step = len(steps) == 1 and not found.is_ring_down
    if is_one_step and model.timing_s[0] < samples.time_s[0] + samples.interval_s:
        yield (
            "The record does not show the level before the edge, so the gain is only the part that was seen "
            "and fast poles may be missing. Start recording before the step."
        )
    for number, (name, scale_s, is_uncertain) in enumerate(terms_of(plant)):
        if number < len(plant.taus_s) and scale_s < samples.interval_s:
            yield f"{name} is shorter than one sample, so it is a rough figure. Sample faster."
        elif number < len(plant.taus_s) and scale_s > samples.duration_s:
            yield f"{name} is longer than the record, so it is an extrapolation. Record for longer."
        elif is_uncertain:
            yield f"{name} is uncertain by more than half. Use a larger signal, or record for longer."


def notes_for(found: Selection, plant: Plant) -> Iterator[str]:
    used = sorted((step for step in found.steps if step.used), key=lambda step: step.edge_s)
    spans = "; ".join(f"{_time(step.start_s, step)} s to {_time(step.end_s, step)} s" for step in used)
    if found.is_ring_down:
        yield f"Only the free ringing was fitted, from {spans}. What set it off is not part of the plant."
    elif not found.is_whole:
        yield f"Only the clean step{'s were' if len(used) > 1 else ' was'} fitted: {spans}."
    if ramp_s := found.solution.model.ramp_s:
        yield f"The input took about {_seconds(ramp_s, 2)} to change. That ramp is not part of the plant."
    if plant.zeros_s and found.solution.stimulus.is_a_reference:
        yield (
            f"The zero of {_seconds(plant.zeros_s[0])} was taken for a slow tail of the sensor. If the input "
            "lags too, it is the input's own time constant: give `two_probes`."
        )


def on_the_worst_edge(check: Check) -> Iterator[str]:
    if check.step and check.error_after > thresholds.DISTURBING:
        fault = "overshoots" if check.overshoot == check.error_after else "is off"
        yield (
            f"Once recovered, the step at {_time(check.step.edge_s, check.step)} s {fault} by "
            f"{check.error_after:.0%}. The plant does not describe that step."
        )


def plant_summary(plant: Plant) -> str:
    """Return the plant's terms on one line, for a title."""
    terms = [f"τ = {_seconds(tau_s)}" for tau_s in plant.taus_s]
    terms += [f"resonance at {hertz(each.frequency_hz)}, ζ = {each.damping:.2g}" for each in plant.resonances]
    terms += [f"zero = {_seconds(zero_s)}" for zero_s in plant.zeros_s]
    if plant.tau_falling_s:
        terms.append(f"falling τ = {_seconds(plant.tau_falling_s)}")
    return "; ".join(terms)


def advising_for_arrays(make_fit: Callable[[], _Fit]) -> _Fit:
    """Make a fit. Its warnings, or its refusal, then name no argument that only a file has."""
    try:
        fit = make_fit()
    except InputError as error:
        raise InputError(error.cause, _reworded(error.remedy)) from None
    return replace(fit, warnings=tuple(map(_reworded, fit.warnings)))


def _reworded(advice: str) -> str:
    for argument, words in _FOR_ARRAYS.items():
        advice = re.sub(argument, words, advice)
    return advice


def _window(step: Step) -> str:
    return f"`window_s={_time(step.start_s, step)} {_time(step.end_s, step)}`"


def _time(time_s: float, step: Step) -> str:
    """Write seconds to a few thousandths of the step's window, however large the clock's reading is."""
    decimals = 2 - math.floor(math.log10(max(step.end_s - step.start_s, step.tau_s)))
    return f"{round(time_s, decimals):.15g}"


def _on_the_surroundings(found: Selection) -> Iterator[str]:
    solution = found.levels
    if solution.model.drifting and not found.is_ring_down:
        last = slice(-solution.model.drifting, None)
        drift = np.ptp(solution.basis[:, last] @ solution.coefficients[last]) / solution.samples.swing
        shape = "a parabola" if solution.model.drifting > 1 else "a straight line"
        yield f"The baseline drifts by {drift:.1%} of the swing. That was fitted as {shape}."
    if pair := slow_pair(solution.model, solution.stimulus):
        tau = _seconds(pair.tau_s, 2)
        if pair.is_droop:
            yield (
                f"The response droops after the step (τ about {tau}), as with a high-pass or a leak. unlag "
                "cannot remove a droop, so it is not in the plant."
            )
        else:
            yield (
                f"The level keeps moving after the step (τ about {tau}). That is not in the plant, since "
                "it may be the surroundings. If it is the sensor's tail, record for three times that long."
            )
    if echo := found.echo:
        yield (
            f"The edge has an echo of about {echo.share:.0%}, {_seconds(echo.delay_s)} "
            "later. No pole describes an echo, so unlag cannot remove it. Terminate the line."
        )


def _on_the_tail(found: Selection, plant: Plant) -> Iterator[str]:
    """Warn of a tail that is in the plant although it was still moving when its window ended."""
    stimulus = found.solution.stimulus
    if not (isinstance(stimulus, InferredEdges) and plant.zeros_s and plant.order > 1 and plant.taus_s):
        return
    tail_s, slow_way_s = max(plant.taus_s), max(sensor_of(found.solution).taus_s)
    if thresholds.NEARLY * followed_s(found.solution.model, stimulus) < thresholds.SEEN_TAUS * slow_way_s:
        tail, needed = _seconds(tail_s, 2), _seconds(2 * thresholds.SEEN_TAUS * tail_s, 2)
        yield (
            f"The tail (τ about {tail}) is in the plant, but is not seen to end. If part of it is a drift, "
            f"the recovered step overshoots. To be sure, hold the step for {needed}."
        )


def _on_disagreement(steps: Sequence[Step], plant: Plant) -> Iterator[str]:
    taus_s = [step.tau_s * (plant.falling_speed if step.height < 0 else 1) for step in steps]
    if not steps or max(taus_s) <= thresholds.DIFFERENT_SPEEDS * min(taus_s):
        return
    listed = "; ".join(
        f"{_seconds(step.tau_s)} {'rising' if step.height > 0 else 'falling'} at "
        f"{_time(step.edge_s, step)} s{'' if step.used else ' (not used)'}"
        for step in sorted(steps, key=lambda step: step.edge_s)
    )
    odd = steps[int(np.argmax(np.abs(np.log(np.divide(taus_s, taus_s[0])))))]
    yield (
        f"The steps disagree. Their τ is {listed}. For the one at {_time(odd.edge_s, odd)} s alone, give "
        f"{_window(odd)}."
    )


def terms_of(plant: Plant) -> Iterator[tuple[str, float, bool]]:
    """Yield each term's name, its time scale, and whether it is uncertain by more than half."""
    widths = plant.uncertainty
    assert widths is not None
    for tau_s, width_s in zip(plant.taus_s, widths.taus_s, strict=True):
        yield f"The time constant of {_seconds(tau_s)}", tau_s, 2 * width_s > tau_s
    for zero_s, width_s in zip(plant.zeros_s, widths.zeros_s, strict=True):
        yield f"The zero of {_seconds(zero_s)}", zero_s, 2 * width_s > zero_s
    for found, width in zip(plant.resonances, widths.resonances, strict=True):
        is_uncertain = 2 * width.frequency_hz > found.frequency_hz or 2 * width.damping > found.damping
        yield f"The resonance at {hertz(found.frequency_hz)}", 1 / abs(found.pole), is_uncertain


def _seconds(time_s: float, digits: int = 3) -> str:
    return format_quantity(time_s, "s", digits)


def hertz(frequency_hz: float) -> str:
    return format_quantity(frequency_hz, "Hz", 3)
