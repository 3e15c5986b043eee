"""Starting points: the first models to try, and the models one term away from a solved one.

Each function gives several guesses for each structure. They are cheap to evaluate, and the search solves
only the most promising one.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import fft

from unlag.fitting.model import Model
from unlag.fitting.samples import Samples
from unlag.fitting.solver import POOR_MISFIT, Solution
from unlag.fitting.stimulus import RecordedInput, Stimulus
from unlag.linear.modes import Modes
from unlag.linear.plant import Resonance
from unlag.recording import Floats

_MAX_GRID = 2**15


def first_guesses(stimulus: Stimulus, earlier: Solution | None) -> Iterator[Model]:
    """Guess one pole at every time scale that the record can show, and the plant of an `earlier` search."""
    timings_s = [stimulus.timing_s]
    if isinstance(stimulus, RecordedInput):
        timings_s += [np.array([lag_s]) for lag_s in _likely_lags_s(stimulus)]
    staircase = bool(np.any(np.diff(stimulus.directions) == 0))
    for tau_s in _time_scales_s(stimulus.samples):
        for timing_s in timings_s:
            for unsettled in (False, True):
                yield Model(timing_s, (tau_s,), unsettled=unsettled, unequal=staircase)
    if earlier is not None:
        # These edges' rough times are probably out by as much as those were.
        timing_s = stimulus.timing_s + np.median(earlier.model.timing_s - earlier.stimulus.timing_s)
        yield replace(earlier.model, timing_s=timing_s, unsettled=True, unequal=staircase)


def neighbours(solution: Solution) -> Iterator[Model]:
    model = solution.model
    free = replace(model, prompt=False)
    yield from _with_another_pole(free)
    yield from _with_fewer_terms(free)
    if not model.zeros_s:
        yield from _with_a_zero(free, solution.stimulus.samples)
        if solution.misfit > POOR_MISFIT:
            yield from _drooping(solution.stimulus)
    elif not solution.noise.is_white:
        yield from _with_another_tail(free)
    if not model.resonances:
        yield from _with_a_resonance(free, solution)
    yield replace(model, unsettled=not model.unsettled)
    yield replace(model, drifting=not model.drifting)
    if len(model.timing_s) > 1:
        yield replace(model, unequal=not model.unequal)
    if isinstance(solution.stimulus, RecordedInput):
        yield replace(model, prompt=not model.prompt)
        if model.timing_s[0] > solution.stimulus.samples.interval_s:
            # What looked like dead time may be one more pole.
            yield replace(model, taus_s=(*model.taus_s, model.timing_s[0]), timing_s=np.zeros(1), prompt=True)
    elif model.ramp_s:
        yield replace(model, ramp_s=0.0, timing_s=model.timing_s + model.ramp_s / 2)
    elif not solution.noise.is_white or model.order > 1 + len(model.zeros_s):
        yield from _with_a_ramp(model)


def _drooping(stimulus: Stimulus) -> Iterator[Model]:
    """A high-pass, which no small change to a low-pass leads to."""
    for tau_s in _time_scales_s(stimulus.samples):
        yield Model(stimulus.timing_s, (tau_s,), zeros_s=(30 * stimulus.samples.duration_s,))


def _with_a_ramp(model: Model) -> Iterator[Model]:
    """Guess a ramp beside all the poles, or in place of all but the slowest, with the same spread in time."""
    for share in (0.3, 1.0, 2.0):
        ramp_s = share * min(model.time_scales_s)
        yield replace(model, ramp_s=ramp_s, timing_s=model.timing_s - ramp_s / 2)
    if model.order > 1 and not model.zeros_s:
        slowest_s = max(model.time_scales_s)
        lag_s = sum(model.taus_s) + sum(r.damping / (np.pi * r.frequency_hz) for r in model.resonances)
        for tau_s in (slowest_s, 0.6 * slowest_s):
            ramp_s = 2 * max(lag_s - tau_s, 0.2 * tau_s)
            yield replace(model, taus_s=(tau_s,), resonances=(), ramp_s=ramp_s)


def _with_another_tail(model: Model) -> Iterator[Model]:
    """Guess another slow tail. A pole that its zero nearly cancels can start from anywhere."""
    scales_s = model.time_scales_s
    for tau_s in np.geomspace(min(scales_s) / 2, 5 * max(scales_s), 7):
        for ratio in (0.85, 0.97, 1.05):
            yield replace(model, taus_s=(*model.taus_s, tau_s), zeros_s=(*model.zeros_s, ratio * tau_s))


def _with_another_pole(model: Model) -> Iterator[Model]:
    """Guess another pole. It delays the response by its τ, which the timing or another pole gives up."""
    for share in (0.5, 0.2, 0.07, 0.02):
        tau_s = share * min(model.time_scales_s)
        yield replace(model, taus_s=(*model.taus_s, tau_s), timing_s=model.timing_s - tau_s)
    for tau_s, others_s in _each_and_others(model.taus_s):
        yield replace(
            model, taus_s=(*others_s, 0.8 * tau_s, 0.55 * tau_s), timing_s=model.timing_s - 0.3 * tau_s
        )
    # A chain of similar poles with the same spread in time. Fewer poles with a resonance can imitate one.
    scales_s = np.array(
        [*model.taus_s, *(1.2 * scale_s for scale_s in model.time_scales_s[len(model.taus_s) :])]
    )
    for count in range(max(model.order, 2), model.order + 2):
        chain_s = np.geomspace(1.2, 0.8, count) * np.sqrt(np.sum(scales_s**2) / count)
        for shift_s in np.linspace(0, chain_s[0], 4):
            yield replace(model, taus_s=tuple(chain_s), resonances=(), timing_s=model.timing_s - shift_s)
    if model.resonances:
        scale_s = model.time_scales_s[-1]
        for factor in (1, 3, 10, 30):
            yield replace(model, taus_s=(*model.taus_s, factor * scale_s))


def _with_fewer_terms(model: Model) -> Iterator[Model]:
    for tau_s, others_s in _each_and_others(model.taus_s):
        yield replace(model, taus_s=others_s, timing_s=model.timing_s + tau_s)
        yield replace(model, taus_s=others_s)
        for _, other_zeros_s in _each_and_others(model.zeros_s):
            yield replace(model, taus_s=others_s, zeros_s=other_zeros_s)
    for _, other_zeros_s in _each_and_others(model.zeros_s):
        yield replace(model, zeros_s=other_zeros_s)
    if model.resonances:
        scale_s = model.time_scales_s[-1]
        yield replace(model, taus_s=(*model.taus_s, 1.3 * scale_s, 0.7 * scale_s), resonances=())
        yield replace(model, resonances=())


def _with_a_zero(model: Model, samples: Samples) -> Iterator[Model]:
    """Guess a zero alone, or beside a new pole. That pair is a slow tail, or an overshoot that dies away."""
    scale_s = max(model.time_scales_s)
    for share in (0.1, 0.4, 1.5, 3.0):
        yield replace(model, zeros_s=(share * scale_s,))
    for zero_s in (0.2 * min(model.time_scales_s), 0.4 * scale_s):
        yield replace(model, zeros_s=(zero_s,), timing_s=model.timing_s + zero_s)
    for tau_s in (3 * scale_s, 10 * scale_s, 0.2 * samples.duration_s):
        for ratio in (0.7, 0.93, 1.1, 1.6):
            yield replace(model, taus_s=(*model.taus_s, tau_s), zeros_s=(ratio * tau_s,))
    for tau_s, others_s in _each_and_others(model.taus_s):
        yield replace(model, taus_s=(*others_s, 2 * tau_s, 0.3 * tau_s), zeros_s=(1.2 * tau_s,))


def _with_a_resonance(model: Model, solution: Solution) -> Iterator[Model]:
    """Guess a resonance in place of the fastest one or two poles, or beside them if the residual rings."""
    taus_s = sorted(model.taus_s, reverse=True)
    for replaced in range(1, min(len(taus_s), 2) + 1):
        lag_s = sum(taus_s[-replaced:])
        for damping in (0.85, 0.5):
            resonance = Resonance(damping / (np.pi * lag_s), damping)
            yield replace(model, taus_s=tuple(taus_s[:-replaced]), resonances=(resonance,))
    if solution.noise.is_white:
        return
    ringing_hz = _strongest_ringing_hz(solution)
    for kept in range(len(taus_s) + 1):
        for damping in (0.02, 0.1, 0.3):
            ringing = replace(
                model, taus_s=tuple(taus_s[:kept]), resonances=(Resonance(ringing_hz, damping),)
            )
            yield ringing
            yield replace(ringing, timing_s=solution.stimulus.timing_s, zeros_s=())
            yield replace(ringing, timing_s=model.timing_s - 0.15 / ringing_hz)
    if solution.misfit > POOR_MISFIT:
        # A periodic input pulls the residual's peak onto one of its harmonics, and rings from the start.
        for frequency_hz in ringing_hz * np.geomspace(0.6, 1.6, 9):
            for timing_s in (solution.stimulus.timing_s, solution.stimulus.timing_s - 0.15 / frequency_hz):
                yield Model(timing_s, resonances=(Resonance(frequency_hz, 0.1),), unsettled=True)


def _each_and_others(values: tuple[float, ...]) -> Iterator[tuple[float, tuple[float, ...]]]:
    for index, value in enumerate(values):
        yield value, values[:index] + values[index + 1 :]


def _time_scales_s(samples: Samples) -> list[float]:
    count = 2 + int(np.log(samples.duration_s / samples.interval_s))
    return list(np.geomspace(samples.interval_s, samples.duration_s, count))


def on_even_grid(samples: Samples, values: Floats) -> tuple[Floats, float]:
    """Return `values` resampled for a Fourier transform, and the grid's step."""
    count = int(np.clip(samples.duration_s / samples.interval_s + 1, len(samples), _MAX_GRID))
    grid_s, step_s = np.linspace(samples.time_s[0], samples.time_s[-1], count, retstep=True)
    return np.interp(grid_s, samples.time_s, values), float(step_s)


def _strongest_ringing_hz(solution: Solution) -> float:
    samples = solution.stimulus.samples
    residual, step_s = on_even_grid(samples, samples.values - solution.fitted)
    padded = fft.next_fast_len(4 * len(residual))
    spectrum = np.abs(fft.rfft(residual, padded))
    return float(fft.rfftfreq(padded, step_s)[1 + np.argmax(spectrum[1:])])


def _likely_lags_s(stimulus: RecordedInput) -> list[float]:
    """Guess dead times: the lag at which the changes of input and response agree best, and half of it."""
    samples = stimulus.samples
    drive, step_s = on_even_grid(samples, stimulus.responses(Modes((), (), ()), np.zeros(1))[:, 0])
    response, _ = on_even_grid(samples, samples.values)
    # Changes over several samples, since those over one are mostly noise.
    stride = 1 + len(drive) // 200
    padded = fft.next_fast_len(2 * len(drive))
    ahead, behind = (fft.rfft(values[stride:] - values[:-stride], padded) for values in (drive, response))
    agreement = np.abs(fft.irfft(behind * ahead.conj(), padded)[: len(drive) // 2])
    # A periodic input agrees again every half period, so the earliest good lag is the one.
    lag_s = step_s * float(np.argmax(agreement >= 0.8 * agreement.max()))
    return [lag_s / 2, lag_s] if lag_s else []
