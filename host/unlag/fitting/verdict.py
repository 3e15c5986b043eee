"""Judging whether a record holds a step at all."""

import numpy as np
from scipy.optimize import minimize_scalar

from unlag.errors import InputError
from unlag.fitting import thresholds
from unlag.fitting.samples import Samples, strongest_hz
from unlag.fitting.sensor import is_only_a_droop, step_heights
from unlag.fitting.solver import Solution, regress
from unlag.fitting.stimulus import InferredEdges
from unlag.quantity import format_quantity
from unlag.recording import Floats


def no_step(reason: str) -> InputError:
    return InputError(
        f"There is no step in the response: {reason}.",
        "Record the sensor while its input steps, or choose another `column` or `window_s`.",
    )


def require_a_step(solution: Solution) -> None:
    if error := refusal(solution):
        raise error


def refusal(solution: Solution) -> InputError | None:
    """Return an error if something other than a step response explains the record about as well."""
    samples, model = solution.samples, solution.model
    line = [np.ones(len(samples)), (samples.time_s - samples.time_s[0]) / samples.duration_s]
    line_cost, count = _cost(samples, line), samples.counts.sum()
    # What the best model may gain over the true one by fitting noise.
    margin = 1 + 2 * (thresholds.SIGNIFICANT**2 + model.complexity) / len(samples)
    as_good = margin * solution.cost + thresholds.EXACT**2 * count
    if line_cost < as_good:
        return no_step("it only drifts")
    if not model.zeros_s and thresholds.DISTURBING * model.slowest_s > samples.duration_s:
        return no_step("it drifts, and shows no sign of levelling off before the record ends")
    close = margin * len(samples) * solution.scatter**2 + thresholds.POOR_MISFIT**2 * count
    if _sine_cost(samples, line) < min(as_good, close, thresholds.DISTURBING * line_cost):
        return no_step("it is a sine wave")
    if is_only_a_droop(solution):
        return InputError(
            f"The response jumps and then droops (τ = {format_quantity(max(model.taus_s), 's', 3)}). That is "
            "a high-pass, which unlag cannot remove.",
            "Use DC coupling. If the input was a short pulse, and this is the decay, give `poles=1`.",
        )
    if isinstance(solution.stimulus, InferredEdges):
        return no_step("it wanders at random") if is_random_walk(solution) else None
    if not follows_its_input(solution) or is_random_walk(solution):
        return InputError(
            "The response does not follow the input.",
            "Choose another `input_column` or `window_s`, or give `input_column=none`.",
        )
    return None


def follows_its_input(solution: Solution) -> bool:
    """Return whether a recorded input explains any real part of the response."""
    explained = np.ptp(solution.basis[:, 1] * solution.coefficients[1])
    return bool(explained > thresholds.DISTURBING * max(solution.samples.swing, np.ptp(solution.fitted)))


def _cost(samples: Samples, columns: list[Floats]) -> float:
    weighted, target = map(samples.weighted, (np.column_stack(columns), samples.values - samples.values[0]))
    return float(np.sum((target - weighted @ regress(weighted, target)) ** 2))


def _sine_cost(samples: Samples, line: list[Floats]) -> float:
    """Return the cost of the best sine wave on a sloping line."""

    def cost(cycles: float) -> float:
        phase = 2 * np.pi * cycles * line[1]
        return _cost(samples, [*line, np.sin(phase), np.cos(phase)])

    cycles = max(strongest_hz(samples, samples.values) * samples.duration_s, 1)
    bounds = (cycles - thresholds.MOST_OF, cycles + thresholds.MOST_OF)
    return float(minimize_scalar(cost, bounds=bounds, method="bounded").fun)


def clarity(solution: Solution) -> float:
    """Return the height of the first step, as far as it was seen, over the rms of what the fit leaves."""
    samples = solution.samples
    residual = np.hypot(samples.noise / samples.swing, np.sqrt(solution.cost / samples.counts.sum()))
    return float(min(abs(step_heights(solution)[0]) / samples.swing, 1.0) / max(residual, thresholds.EXACT))


def is_random_walk(solution: Solution) -> bool:
    """Return whether the response has no sudden moves, and the fit predicts its changes on no time scale.

    A curve with a few free edges can follow the level of a random walk quite well, but not its increments,
    which are independent. The evidence is the log-likelihood ratio n·ln(Σ Δresponse² / Σ Δresidual²) of the
    increments between n block means. Blocks of growing length see past any white noise on top of the walk.
    A single step that is clearer than chance needs no such evidence.
    """
    is_one_step = isinstance(solution.stimulus, InferredEdges) and len(solution.model.timing_s) == 1
    is_clear = is_one_step and clarity(solution) > thresholds.CLEARER_THAN_CHANCE
    if is_clear or solution.misfit < 2 * thresholds.TIDY_MISFIT:
        return False
    series = np.stack([solution.samples.values, solution.error])
    while (count := series.shape[1]) >= thresholds.FEWEST_SAMPLES:
        increments = np.diff(series)
        response, residual = np.var(increments, axis=1)
        needed = thresholds.SIGNIFICANT**2 * (solution.model.complexity + thresholds.SIGNIFICANT)
        kurtosis = np.mean((increments[0] - increments[0].mean()) ** 4) / response**2
        is_sudden = count < 2 * thresholds.QUICK_POINTS and kurtosis > thresholds.SUDDEN_KURTOSIS
        if is_sudden or count * np.log(response / residual) > needed:
            return False
        series = (series[:, : count - 1 : 2] + series[:, 1::2]) / 2
    return True
