"""Starting points: the first models to try, and the models one term away from a solved one.

Each function gives several guesses for each structure. They are cheap to evaluate, and the search solves
only the most promising one.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import product

import numpy as np

from unlag.fitting import thresholds
from unlag.fitting.model import Model
from unlag.fitting.solver import Solution
from unlag.fitting.stimulus import Stimulus
from unlag.linear.modes import Resonance


def first_guesses(stimulus: Stimulus, earlier: Solution | None) -> Iterator[Model]:
    """Guess one pole at every time scale that the data can show, and the plant of an `earlier` solution."""
    starts = stimulus.starts()
    for tau_s in stimulus.samples.time_scales_s if earlier is None else [earlier.model.slowest_s]:
        yield from (replace(start, taus_s=(tau_s,)) for start in starts)
    if earlier is not None:
        yield adopted(earlier, stimulus)


def adopted(earlier: Solution, stimulus: Stimulus) -> Model:
    """Return the model of `earlier` for a `stimulus` with as many edges, whose times are out by as much."""
    shift_s = earlier.model.timing_s - earlier.stimulus.timing_s
    unequal = earlier.model.unequal or stimulus.starts()[0].unequal
    return replace(earlier.model, timing_s=stimulus.timing_s + shift_s, unequal=unequal)


def neighbours(solution: Solution) -> Iterator[Model]:
    model, stimulus, samples = replace(solution.model, prompt=False), solution.stimulus, solution.samples
    slower_s = [scale_s for scale_s in samples.time_scales_s if 2 * scale_s > min(model.time_scales_s)]
    yield from _with_another_pole(model, slower_s, samples.interval_s)
    yield from _with_fewer_terms(model)
    if not (model.zeros_s and solution.noise.is_white):
        yield from _with_a_zero(model, slower_s, samples.interval_s)
    if len(model.resonances) < stimulus.most_resonances:
        yield from _with_a_resonance(model, solution)
    elif model.resonances[-1].damping > thresholds.RINGING_DAMPING:
        # It only stands for a lag, and the true ringing may be left in the residual.
        lagging = replace(model, taus_s=tuple(model.time_scales_s), resonances=model.resonances[:-1])
        yield from _with_a_resonance(lagging, solution)
    yield from stimulus.variants(solution.model, solution.error)
    if solution.misfit > thresholds.POOR_MISFIT and not model.zeros_s:
        # A high-pass, which no small change to a low-pass leads to.
        endless_s = thresholds.REACH * samples.duration_s
        yield from (Model(stimulus.timing_s, (tau_s,), (), (endless_s,)) for tau_s in samples.time_scales_s)


def _with_another_pole(model: Model, slower_s: list[float], interval_s: float) -> Iterator[Model]:
    """Guess another pole. It delays the response by its τ, which the timing or another pole gives up."""
    for tau_s in np.maximum(min(model.time_scales_s) * np.array(thresholds.FASTER_GUESSES), 2 * interval_s):
        yield replace(model, taus_s=(*model.taus_s, tau_s), timing_s=model.timing_s - tau_s)
    # A chain of similar poles with the same spread in time. Fewer poles with a resonance can imitate one.
    spread_s = np.linalg.norm([*model.taus_s, *model.time_scales_s[len(model.taus_s) :] * 2])
    for count in range(max(model.order, 2), model.order + 2):
        chain_s = np.geomspace(1 / thresholds.NEARLY, thresholds.NEARLY, count) * spread_s / np.sqrt(count)
        for shift_s in (0, chain_s[0] / 2, chain_s[0]):
            yield replace(model, taus_s=tuple(chain_s), resonances=(), timing_s=model.timing_s - shift_s)
    for tau_s, others_s in _each_and_others(model.taus_s):
        halves_s = (thresholds.NEARLY * tau_s, tau_s / 2)
        yield replace(model, taus_s=(*others_s, *halves_s), timing_s=model.timing_s - sum(halves_s) + tau_s)
    if model.resonances:
        yield from (replace(model, taus_s=(*model.taus_s, tau_s)) for tau_s in slower_s)


def _with_fewer_terms(model: Model) -> Iterator[Model]:
    fewer_zeros = [others_s for _, others_s in _each_and_others(model.zeros_s)]
    for tau_s, others_s in _each_and_others(model.taus_s):
        yield replace(model, taus_s=others_s, timing_s=model.timing_s + tau_s)
        yield from (replace(model, taus_s=others_s, zeros_s=each) for each in (model.zeros_s, *fewer_zeros))
    yield from (replace(model, zeros_s=zeros_s) for zeros_s in fewer_zeros)
    if model.resonances:
        yield replace(model, resonances=model.resonances[:-1])
        pair_s = model.time_scales_s[-1] * np.array([thresholds.NEARLY, 1 / thresholds.NEARLY])
        yield replace(model, taus_s=(*model.taus_s, *pair_s), resonances=model.resonances[:-1])


def _with_a_zero(model: Model, slower_s: list[float], interval_s: float) -> Iterator[Model]:
    """Guess a zero alone, or beside a new pole. That pair is a slow tail, or an overshoot that dies away."""
    for zero_s in model.slowest_s * np.array([*thresholds.FASTER_GUESSES, 2]):
        yield replace(model, zeros_s=(*model.zeros_s, zero_s))
        yield replace(model, zeros_s=(*model.zeros_s, zero_s), timing_s=model.timing_s + zero_s)
    taus_s = [tau_s for tau_s in model.taus_s if tau_s > interval_s]
    for tau_s, ratio in product(slower_s, thresholds.TAIL_GUESSES):
        yield replace(model, taus_s=(*taus_s, tau_s), zeros_s=(*model.zeros_s, ratio * tau_s))
    for tau_s, others_s in _each_and_others(model.taus_s):
        yield replace(model, taus_s=(*others_s, 2 * tau_s, tau_s / 2), zeros_s=(*model.zeros_s, tau_s))


def _with_a_resonance(model: Model, solution: Solution) -> Iterator[Model]:
    """Guess a resonance in place of the fastest one or two poles, or beside them if the residual rings."""
    taus_s, stimulus = tuple(sorted(model.taus_s, reverse=True)), solution.stimulus
    for kept in range(max(len(taus_s) - 2, 0), len(taus_s)):
        resonance = Resonance(thresholds.NEARLY / (np.pi * sum(taus_s[kept:])), thresholds.NEARLY)
        yield replace(model, taus_s=taus_s[:kept], resonances=(*model.resonances, resonance))
    if solution.noise.is_white and solution.misfit < thresholds.POOR_MISFIT:
        return
    ringing_hz = stimulus.ringing_hz(solution.error)
    for hz, damping, kept in product(ringing_hz, thresholds.FASTER_GUESSES, range(len(taus_s) + 1)):
        ringing = replace(model, taus_s=taus_s[:kept], resonances=(*model.resonances, Resonance(hz, damping)))
        yield from (ringing, replace(ringing, timing_s=stimulus.timing_s, zeros_s=()))
    if solution.misfit > thresholds.POOR_MISFIT:
        # A periodic input pulls the residual's peak onto one of its harmonics, and rings from the start.
        for frequency_hz in ringing_hz[0] * np.geomspace(1 / 2, 2, thresholds.FEWEST_SAMPLES + 1):
            resonance = Resonance(frequency_hz, thresholds.FASTER_GUESSES[1])
            for timing_s in (stimulus.timing_s, stimulus.timing_s - 1 / abs(resonance.pole)):
                yield replace(stimulus.starts()[-1], timing_s=timing_s, resonances=(resonance,))


def _each_and_others(values: tuple[float, ...]) -> Iterator[tuple[float, tuple[float, ...]]]:
    for index, value in enumerate(values):
        yield value, values[:index] + values[index + 1 :]
