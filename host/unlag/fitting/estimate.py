"""From a solution to a plant, with a 95% interval for each value."""

from dataclasses import replace

import numpy as np
from scipy import special

from unlag.fitting.intervals import allow_for_close_poles, as_shares, held_apart, influence_of
from unlag.fitting.sensor import slow_pair
from unlag.fitting.solver import Solution, evaluate, regress
from unlag.fitting.stimulus import InferredEdges, RecordedInput
from unlag.linear.plant import Plant, Uncertainty
from unlag.recording import Floats

_LEAST_DEAD_TIME = 1e-3  # samples; less is the optimiser stopping just short of zero


def estimate(solution: Solution) -> Plant:
    """Estimate the plant of the sensor alone, without any slow pair that belongs to its surroundings."""
    model, stimulus = solution.model, solution.stimulus
    taus_s, zeros_s = (tuple(sorted(each, reverse=True)) for each in (model.taus_s, model.zeros_s))
    model, pair = replace(model, taus_s=taus_s, zeros_s=zeros_s), slow_pair(solution)
    apart = evaluate(replace(model, taus_s=held_apart(model.taus_s)), stimulus)
    jacobian, slack = _holding_a_jump(apart)
    influence = influence_of(jacobian)
    shape, linear = len(model.logarithms()), len(solution.coefficients)

    def half_widths(influences: Floats) -> Floats:
        noise = solution.noise
        widths: Floats = special.stdtrit(noise.freedom, 0.975) * np.sqrt(noise.variance_of(influences))
        return widths

    log_widths = half_widths(influence[:, :shape])
    if slack is not None:
        log_widths = np.hypot(log_widths, slack @ influence[:, :shape])
    log_widths[: len(model.taus_s)] = allow_for_close_poles(log_widths, apart.model.taus_s)
    widths = model.with_values(np.exp(model.logarithms()) * as_shares(log_widths))

    levels = _gain_and_offset(solution, 1.0 if pair is None else pair.step_over_final)
    gain, offset = (solution.coefficients @ levels).tolist()
    level_influence = influence[:, -linear:] @ levels
    if pair is not None:
        by_pair = gain * (influence[:, model.order] - influence[:, 0])
        level_influence[:, 0] += by_pair
        if isinstance(stimulus, InferredEdges) and max(solution.heights, key=abs) < 0:
            level_influence[:, 1] -= by_pair
    level_widths = half_widths(level_influence)
    dead_time_s = dead_time_width_s = 0.0
    if isinstance(stimulus, RecordedInput):
        if model.timing_s[0] > _LEAST_DEAD_TIME * stimulus.samples.interval_s:
            dead_time_s = float(model.timing_s[0])
        dead_time_width_s = stimulus.samples.interval_s
        if slack is None:
            dead_time_width_s = min(float(half_widths(influence[:, shape])), stimulus.latest_s)
        # The input's levels are means of noisy samples too, and their error leaves no residual.
        input_noise = abs(gain) * stimulus.removed_noise / stimulus.samples.swing
        from_input = special.ndtri(0.975) * input_noise * np.linalg.norm(level_influence, axis=0)
        level_widths = np.hypot(level_widths, from_input)
    gain_width, offset_width = level_widths.tolist()
    own = slice(0 if pair is None else 1, None)
    return Plant(
        model.taus_s[own],
        model.resonances,
        model.zeros_s[own],
        gain,
        offset,
        dead_time_s,
        Uncertainty(
            widths.taus_s[own],
            widths.resonances,
            widths.zeros_s[own],
            gain_width,
            offset_width,
            dead_time_width_s,
        ),
    )


def _holding_a_jump(solution: Solution) -> tuple[Floats, Floats | None]:
    """Return the Jacobian without the time of a jump, and what moving that by one sample does to the fit.

    With as many zeros as poles, the response jumps at an edge. A later edge with a larger zero then fits
    just as well, and what limits both is not in the Jacobian: the jump must stay between its two samples.
    """
    model, samples = solution.model, solution.stimulus.samples
    seen = isinstance(solution.stimulus, RecordedInput) or model.timing_s[-1] > samples.time_s[0]
    if seen and len(model.zeros_s) == model.order:
        column = solution.derivatives.shape[1] - 1
        by_time, others = solution.jacobian[:, column], np.delete(solution.jacobian, column, axis=1)
        if np.linalg.norm(by_time - others @ regress(others, by_time)) < 1e-3 * np.linalg.norm(by_time):
            return others, by_time * samples.interval_s
    return solution.jacobian, None


def _gain_and_offset(solution: Solution, step_over_final: float) -> Floats:
    """Return two columns that turn the linear coefficients into the gain and the offset.

    An unrecorded input is taken to go between 0 and 1, and the plant not to invert. The gain is then the
    height of the largest edge, and the offset is the level at the foot of it.
    """
    stimulus, model = solution.stimulus, solution.model
    unit = np.eye(len(solution.coefficients))
    if isinstance(stimulus, RecordedInput):
        return np.column_stack([step_over_final * unit[1], unit[0] - stimulus.level * unit[1]])
    parts = range(len(model.timing_s))
    steps = stimulus.directions[:, None] * unit[[1 + part * model.unequal for part in parts]]
    largest = int(np.argmax(np.abs(solution.heights)))
    before = unit[0] + steps[:largest].sum(axis=0)
    after = before + step_over_final * steps[largest]
    if len(parts) == 1 and model.timing_s[0] < stimulus.samples.time_s[0]:
        # The level before the edge was never seen, so the first sample stands in for it.
        before = solution.basis[0]
    low, high = sorted((before, after), key=lambda level: float(level @ solution.coefficients))
    return np.column_stack([high - low, low])
