"""Judging whether a record holds a step at all."""

from collections.abc import Iterator

import numpy as np
from scipy import fft
from scipy.optimize import minimize_scalar

from unlag.errors import InputError
from unlag.fitting.guesses import on_even_grid
from unlag.fitting.samples import Samples
from unlag.fitting.sensor import is_only_a_droop, slow_pair, step_heights
from unlag.fitting.solver import POOR_MISFIT, Solution, regress
from unlag.fitting.stimulus import InferredEdges
from unlag.linear.plant import Plant
from unlag.quantity import format_quantity
from unlag.recording import Floats

# The best piece of a random walk can pass for a step of about half this clarity.
CLEARER_THAN_CHANCE = 25


def no_step(reason: str) -> InputError:
    return InputError(
        f"There is no step in the response: {reason}.",
        "Record the sensor while its input steps, or choose another --column or --window.",
    )


def require_a_step(solution: Solution) -> None:
    """Refuse a record that something other than a step response explains about as well."""
    samples = solution.stimulus.samples
    line = [np.ones(len(samples)), (samples.time_s - samples.time_s[0]) / samples.duration_s]
    # What the best model may gain over the true one by fitting noise.
    margin = 1 + (20 + 2 * solution.model.complexity) / len(samples)
    rounding = 1e-8 * samples.counts.sum()
    if _cost(samples, line) < margin * solution.cost + rounding:
        raise no_step("it only drifts")
    if not solution.model.zeros_s and max(solution.model.time_scales_s) > 10 * samples.duration_s:
        raise no_step("it drifts, and shows no sign of levelling off before the record ends")
    close_cost = (
        margin * len(samples) * (samples.noise / samples.swing) ** 2 + POOR_MISFIT**2 * samples.counts.sum()
    )
    if _sine_cost(samples, line) < min(
        margin * solution.cost + rounding, close_cost, 0.1 * _cost(samples, line)
    ):
        raise no_step("it is a sine wave")
    if (pair := slow_pair(solution)) and is_only_a_droop(solution):
        raise InputError(
            f"The response jumps and then droops (τ = {format_quantity(pair.tau_s, 's', 3)}). That is a "
            "high-pass, which unlag cannot remove.",
            "Use DC coupling. If the input was a short pulse, and this is the decay, give --poles 1.",
        )
    if isinstance(solution.stimulus, InferredEdges):
        if is_random_walk(solution):
            raise no_step("it wanders at random")
    elif is_random_walk(solution) or np.ptp(solution.basis[:, 1] * solution.heights) < 0.1 * samples.swing:
        raise InputError(
            "The response does not follow the input.",
            "Choose another --input-column or --window, or give --input-column none.",
        )


def warnings_for(solution: Solution, plant: Plant) -> Iterator[str]:
    """Return the warnings for a solution alone. `remarks.warnings_for` also knows of its steps."""
    from unlag.fitting import remarks, unrecorded  # which import this module

    return remarks.warnings_for(unrecorded.Finding(solution, solution), plant, ())


def _cost(samples: Samples, columns: list[Floats]) -> float:
    weighted = np.column_stack(columns) * samples.weights[:, None]
    target = (samples.values - samples.values[0]) * samples.weights
    return float(np.sum((target - weighted @ regress(weighted, target)) ** 2))


def _sine_cost(samples: Samples, line: list[Floats]) -> float:
    """Return the cost of the best sine wave on a sloping line."""

    def cost(cycles: float) -> float:
        phase = 2 * np.pi * cycles * line[1]
        return _cost(samples, [*line, np.sin(phase), np.cos(phase)])

    values, _ = on_even_grid(samples, samples.values)
    cycles = np.argmax(np.abs(fft.rfft(values - values.mean(), 4 * len(values)))) / 4
    bounds = (max(cycles - 0.6, 0.4), max(cycles, 0.4) + 0.6)
    return float(minimize_scalar(cost, bounds=bounds, method="bounded", options={"xatol": 1e-7}).fun)


def _wanders(solution: Solution) -> bool:
    """Return whether the residual has a slow part that is worth explaining."""
    residual = solution.residual
    correlated = residual[1:] @ residual[:-1] > 2 * solution.cost / np.sqrt(len(residual))
    return bool(solution.misfit > 0.3 * POOR_MISFIT and (correlated or not solution.noise.is_white))


def clarity(solution: Solution) -> float:
    """Return the height of the first step, as far as it was seen, over the rms of what the fit leaves."""
    samples = solution.stimulus.samples
    residual = np.hypot(samples.noise / samples.swing, np.sqrt(solution.cost / samples.counts.sum()))
    return float(min(abs(step_heights(solution)[0]) / samples.swing, 1.0) / max(residual, 1e-9))


def is_random_walk(solution: Solution) -> bool:
    """Return whether the response has no sudden moves, and the fit predicts its changes on no time scale.

    A curve with a few free edges can follow the level of a random walk quite well, but not its increments,
    which are independent. The evidence is the log-likelihood ratio n·ln(Σ Δresponse² / Σ Δresidual²) of the
    increments between n block means. Blocks of growing length see past any white noise on top of the walk.
    A single step that is clearer than chance needs no such evidence.
    """
    is_one_step = isinstance(solution.stimulus, InferredEdges) and len(solution.model.timing_s) == 1
    if not _wanders(solution) or (is_one_step and clarity(solution) > CLEARER_THAN_CHANCE):
        return False
    samples = solution.stimulus.samples
    series = np.stack([samples.values, samples.values - solution.fitted])
    while (count := series.shape[1]) >= 8:
        increments = np.diff(series)
        response, residual = np.var(increments, axis=1)
        predicted = count * np.log(response / residual) > 30 + 8 * solution.model.complexity
        # The fourth moment of a normal variable is 3. Binned samples are uneven, so this allows much more.
        sudden = count < 256 and np.mean((increments[0] - increments[0].mean()) ** 4) > 10 * response**2
        if predicted or sudden:
            return False
        series = (series[:, : count - 1 : 2] + series[:, 1::2]) / 2
    return True
