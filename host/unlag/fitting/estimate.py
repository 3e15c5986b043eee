"""From a solution to a plant, with a 95% interval for each value."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import accumulate

import numpy as np
from scipy import special

from unlag.fitting import thresholds
from unlag.fitting.sensor import slow_pair, step_heights
from unlag.fitting.solver import Solution, evaluate, regress
from unlag.fitting.stimulus import InferredEdges, InTime, RecordedInput
from unlag.linear.plant import Plant, Uncertainty
from unlag.recording import Floats

_UPPER_TAIL = 0.975


def estimate(solution: Solution) -> Plant:
    """Estimate the plant of the sensor alone, without any slow pair that belongs to its surroundings."""
    model, stimulus, noise = solution.model, solution.stimulus, solution.noise
    taus_s, zeros_s = (tuple(sorted(each, reverse=True)) for each in (model.taus_s, model.zeros_s))
    resonances = tuple(sorted(model.resonances, key=lambda resonance: resonance.frequency_hz))
    model = replace(model, taus_s=taus_s, resonances=resonances, zeros_s=zeros_s)
    apart = evaluate(replace(model, taus_s=_held_apart(taus_s)), stimulus)
    influence, slack = _influence(apart)
    shape = len(model.logarithms())

    def half_widths(influences: Floats) -> Floats:
        widths: Floats = special.stdtrit(noise.freedom, _UPPER_TAIL) * np.sqrt(noise.variance_of(influences))
        return widths

    (gain, offset), level_influence = _levels(solution, influence)
    level_widths = half_widths(level_influence)
    if isinstance(stimulus, RecordedInput):
        # The input's levels are means of noisy samples too, and their error leaves no residual.
        input_noise = special.ndtri(_UPPER_TAIL) * gain * stimulus.removed_noise / solution.samples.swing
        level_widths = np.hypot(level_widths, input_noise * np.linalg.norm(level_influence, axis=0))

    # The model's values are those of its slow way, and a plant's are those of a rise.
    terms, leaks = model.terms, int(slow_pair(model, stimulus) is not None)
    logarithms, tau_falling_s, falling_width_s = model.logarithms(), None, 0.0
    if model.quick_way:
        rises_quickly = int(model.quick_way * gain > 0)
        falling = np.eye(shape)[leaks] - (1 - rises_quickly) * np.eye(shape)[terms]
        tau_falling_s = float(np.exp(logarithms @ falling))
        falling_width_s = tau_falling_s * float(_as_shares(half_widths(influence[:, :shape] @ falling)))
        logarithms[:terms] -= rises_quickly * logarithms[terms]
        influence[:, :terms] -= rises_quickly * influence[:, [terms]]
    log_widths = np.hypot(half_widths(influence[:, :shape]), slack[:shape])
    log_widths[: len(taus_s)] = _allow_for_close_poles(log_widths, apart.model.taus_s)
    values, widths = (model.with_values(np.exp(logarithms) * each) for each in (1, _as_shares(log_widths)))

    shift_s, shift_width_s, by_shift = 0.0, 0.0, np.zeros(len(influence))
    if model.timing_s.size and not isinstance(stimulus, InferredEdges):
        # A tiny one is the optimiser stopping just short of zero, and a slightly negative one is sampling.
        is_seen = model.early or model.timing_s[0] > thresholds.SLIGHT_EFFECT * solution.samples.interval_s
        shift_s, by_shift = float(model.timing_s[0]) if is_seen else 0.0, influence[:, shape]
        shift_width_s = min(float(np.hypot(half_widths(by_shift), slack[shape])), solution.samples.duration_s)
    own = np.delete(influence[:, :terms], [0, model.order] * leaks, axis=1)
    uncertainty = Uncertainty(
        widths.taus_s[leaks:],
        widths.resonances,
        widths.zeros_s[leaks:],
        float(level_widths[0]),
        float(level_widths[1]),
        shift_width_s,
        noise.correlations_of(np.column_stack([own, by_shift])),
        falling_width_s,
    )
    return Plant(
        values.taus_s[leaks:],
        values.resonances,
        values.zeros_s[leaks:],
        gain,
        offset,
        max(shift_s, 0.0),
        uncertainty,
        tau_falling_s=tau_falling_s,
        clock_offset_s=min(shift_s, 0.0),
    )


def has_two_speeds(solution: Solution) -> bool:
    """Return whether the model's speed-up is further from 1 than noise could have put it."""
    model, noise = solution.model, solution.noise
    variance = noise.variance_of(_influence(solution)[0][:, model.terms])
    return bool(np.log(model.speedup) ** 2 > noise.significant_ratio * variance)


def with_terms(plant: Plant, taus: Sequence[int], zeros: Sequence[int]) -> Plant:
    """Return `plant` with only these of its time constants and zeros, which are counted from 0.

    The smoothing and the band that suited the whole plant would not suit these, so they are left out.
    """
    widths, first_zero = plant.uncertainty, plant.order
    assert widths is not None
    rows = [*taus, *range(len(plant.taus_s), first_zero), *(first_zero + zero for zero in zeros), -1]
    share = plant.taus_s[taus[0]] / plant.taus_s[0] if taus else 0.0
    widths = replace(
        widths,
        taus_s=tuple(widths.taus_s[tau] for tau in taus),
        zeros_s=tuple(widths.zeros_s[zero] for zero in zeros),
        correlations=tuple(tuple(widths.correlations[row][column] for column in rows) for row in rows),
        tau_falling_s=share * widths.tau_falling_s,
    )
    return replace(
        plant,
        taus_s=tuple(plant.taus_s[tau] for tau in taus),
        zeros_s=tuple(plant.zeros_s[zero] for zero in zeros),
        tau_falling_s=plant.tau_falling_s and share * plant.tau_falling_s,
        uncertainty=widths,
        smoothing_s=0.0,
        band_scale=1.0,
    )


def _as_shares(log_widths: Floats) -> Floats:
    """Convert half-widths of logarithms to shares of their values, taking the upper and wider half."""
    return np.expm1(np.minimum(log_widths, np.log(thresholds.REACH)))


def _influence(solution: Solution) -> tuple[Floats, Floats]:
    """Return J·(JᵀJ)⁻¹, and a further error for each parameter. Its main error is its column times the noise.

    With as many zeros as poles, the response jumps at an edge. A later edge with a larger zero then fits
    just as well, and what limits both is not in the Jacobian: the jump must stay between its two samples.
    """
    model, samples, jacobian = solution.model, solution.samples, solution.jacobian.copy()
    slack = np.zeros(jacobian.shape[1])
    is_recorded = isinstance(solution.stimulus, RecordedInput)
    if model.jumps and (is_recorded or np.any(model.timing_s > samples.time_s[0])):
        column = solution.derivatives.shape[1] - 1
        by_time, jacobian[:, column] = jacobian[:, column].copy(), 0.0
        slack = regress(jacobian, by_time)
        if np.linalg.norm(by_time - jacobian @ slack) > thresholds.SLIGHT_EFFECT * np.linalg.norm(by_time):
            jacobian, slack = solution.jacobian, np.zeros_like(slack)
        else:
            slack[column] = 1.0
    norms = np.linalg.norm(jacobian, axis=0)
    used, influence = norms > 0, np.zeros_like(jacobian)
    left, singular, right = np.linalg.svd(jacobian[:, used] / norms[used], full_matrices=False)
    influence[:, used] = (left / np.maximum(singular, thresholds.SINGULAR)) @ right / norms[used]
    return influence, slack * samples.interval_s


def _levels(solution: Solution, influence: Floats) -> tuple[list[float], Floats]:
    """Return the gain and the offset, and the influence of the noise on each.

    An unrecorded input is taken to go between 0 and 1, and the plant not to invert. The gain is then the
    height of the largest edge, and the offset is the level at the foot of it.
    """
    stimulus, model, coefficients = solution.stimulus, solution.model, solution.coefficients
    if not isinstance(stimulus, InTime):  # the one coefficient is the logarithm of the gain
        gain = float(np.exp(coefficients[0]))
        return [gain, 0.0], influence[:, -1:] * [gain, 0.0]
    unit, pair = np.eye(len(coefficients)), slow_pair(model, stimulus)
    step_over_final, falls = pair.step_over_final if pair else 1.0, False
    if isinstance(stimulus, RecordedInput):
        levels = np.column_stack([step_over_final * unit[1], unit[0] - stimulus.level * unit[1]])
    else:
        parts, heights = range(len(model.timing_s)), step_heights(solution)
        steps = stimulus.directions[:, None] * unit[[1 + part * model.unequal for part in parts]]
        largest = int(np.argmax(np.abs(heights)))
        before, falls = unit[0] + steps[:largest].sum(axis=0), heights[largest] < 0
        after = before + step_over_final * steps[largest]
        if len(parts) == 1 and model.timing_s[0] < solution.samples.time_s[0]:
            # The level before the edge was never seen, so the first sample stands in for it.
            before = solution.basis[0]
        low, high = sorted((before, after), key=lambda level: float(level @ coefficients))
        levels = np.column_stack([high - low, low])
    gain, offset = (coefficients @ levels).tolist()
    level_influence = influence[:, -len(coefficients) :] @ levels
    if pair:
        level_influence += np.outer(gain * (influence[:, model.order] - influence[:, 0]), [1, -1 * falls])
    return [gain, offset], level_influence


def _held_apart(taus_s: tuple[float, ...]) -> tuple[float, ...]:
    """Return `taus_s`, which are longest first, with any that are nearly equal moved apart."""
    return tuple(accumulate(taus_s, lambda longer, tau_s: min(tau_s, longer / thresholds.LEAST_POLE_RATIO)))


def _allow_for_close_poles(log_widths: Floats, taus_s: tuple[float, ...]) -> list[float]:
    """Correct the linearised widths of poles whose intervals reach a neighbour.

    The response depends on the square of the half gap d between two close poles, so a linearised width w
    grows without limit as they meet. What the data fixes is d², to within 2·d·w, which lets a pole move
    outwards by √(d² + 2·d·w) − d, and inwards by d.
    """
    corrected = []
    for index, width in enumerate(log_widths[: len(taus_s)]):
        gaps = [abs(np.log(taus_s[index] / other_s)) / 2 for other_s in taus_s[:index] + taus_s[index + 1 :]]
        gap = min(gaps, default=np.inf)
        corrected.append(width if width <= gap else max(gap, np.sqrt(gap**2 + 2 * gap * width) - gap))
    return corrected
