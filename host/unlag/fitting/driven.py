"""Fitting a response to an input that was recorded: a stimulus of steps, or a reference of any shape."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.linalg import solve_toeplitz

from unlag.errors import InputError
from unlag.fitting import thresholds
from unlag.fitting.estimate import estimate
from unlag.fitting.prepare import Record, present
from unlag.fitting.reference import NOT_HELPING, ReferenceMatch, match_reference
from unlag.fitting.result import Signals
from unlag.fitting.samples import Samples
from unlag.fitting.search import search
from unlag.fitting.sensor import is_only_a_droop
from unlag.fitting.solver import Solution, evaluate, regress, solve
from unlag.fitting.stimulus import RecordedInput, is_steps
from unlag.fitting.verdict import follows_its_input, refusal, require_a_step
from unlag.recovery.measures import white_noise


def fit_driven(
    signals: Signals, record: Record, poles: int | None, two_probes: bool
) -> tuple[Solution, ReferenceMatch | None]:
    """Fit `record` to the input of `signals`. Against a reference, also return how well the plant does."""
    assert signals.drive is not None
    time_s, drive = present(signals.elapsed_s, signals.drive, "input")
    # Some of the input from around the samples allows for a shift in time, and spares a starting transient.
    used = time_s <= record.time_s[-1] + np.ptp(record.time_s) / 2
    is_reference = two_probes or not is_steps(present(time_s[used], drive[used], "input")[1])
    samples = _evenly_binned(record) if is_reference else record.samples()
    used &= np.abs(time_s - samples.time_s[[0, -1]].mean()) < 2 * samples.duration_s
    stimulus = RecordedInput(*present(time_s[used], drive[used], "input"), samples, two_probes)
    if not is_reference:
        solution = _search(stimulus, poles)
        if solution.misfit > thresholds.TIDY_MISFIT:
            early = _search(stimulus.for_samples(samples, unusual=True), poles)
            solution = early if early.model.early and early.misfit < solution.misfit / 2 else solution
        require_a_step(solution)
        return solution, None

    # A term matters if it is large beside the lag's error, which may be a small part of the swing.
    unlagged = np.column_stack([np.ones(len(samples)), stimulus.at(samples.time_s)])
    lag_swing = float(np.ptp(samples.values - unlagged @ regress(unlagged, samples.values)))
    if lag_swing < thresholds.EXACT * samples.swing:
        raise InputError(*NOT_HELPING)
    lag_swing = max(lag_swing, thresholds.SLIGHT_EFFECT * samples.swing)
    plain = _search(stimulus.for_samples(replace(samples, swing=lag_swing)), poles)

    if two_probes and sum(plain.model.zeros_s) > sum(plain.model.taus_s):
        plain = _by_way_of_the_slower(plain, Record(time_s, drive), record)

    def judged(solution: Solution) -> tuple[Solution, ReferenceMatch]:
        unscaled = stimulus.for_samples(replace(solution.samples, swing=samples.swing))
        solution = replace(solution, stimulus=unscaled)
        assert signals.drive is not None
        return solution, match_reference(signals.time_s, signals.response, signals.drive, estimate(solution))

    if is_only_a_droop(plain) or not follows_its_input(plain):
        require_a_step(plain)
    best, match = judged(plain)
    error = refusal(best)
    for rival, share in _rivals(plain, stimulus, poles):
        if not is_only_a_droop(rival) and (other := judged(rival))[1].error_share < share * match.error_share:
            best, match = other
    if error and not match.helps:
        raise error
    return best, match


def _search(stimulus: RecordedInput, poles: int | None) -> Solution:
    """Search, and leave out an end of the response if a shift in time puts its input outside the record."""
    best, samples = search(stimulus, poles), stimulus.samples
    rest = samples.between(*stimulus.ends_s + best.model.timing_s[0] / thresholds.NEARLY)
    if best.misfit > thresholds.TIDY_MISFIT and len(samples) / 2 < len(rest) < len(samples) - 2:
        trial = solve(best.model, stimulus.for_samples(rest))
        if trial.misfit < thresholds.NEARLY * best.misfit:
            return search(trial.stimulus, poles, trial)
    return best


def _by_way_of_the_slower(solution: Solution, slower: Record, quicker: Record) -> Solution:
    """Fit the slower of two probes to the quicker, and invert that. The other way magnifies the noise."""
    stimulus = RecordedInput(quicker.time_s, quicker.values, _evenly_binned(slower), is_a_probe=True)
    model = search(stimulus, None).model
    if len(model.zeros_s) != model.order:
        return solution
    inverse = replace(
        model, taus_s=model.zeros_s, zeros_s=model.taus_s, timing_s=-model.timing_s, unsettled=True
    )
    return evaluate(replace(inverse, early=not model.prompt and not model.early), solution.stimulus)


def _rivals(plain: Solution, stimulus: RecordedInput, poles: int | None) -> Iterator[tuple[Solution, float]]:
    """Yield other fits to a reference, each with the share of the error that it must get under.

    Two real sensors never see quite the same signal. That slow difference can decide a plain fit, while it
    is the quick changes that show the lag. So one rival's residual is filtered until it is white.
    """
    if plain.noise.is_white or stimulus.is_a_probe:
        return
    error = plain.residual
    products = [error[lag:] @ error[: len(error) - lag] for lag in range(thresholds.WHITENING_ORDER + 1)]
    samples = replace(plain.samples, whitening=np.append(1.0, -solve_toeplitz(products[:-1], products[1:])))
    whitened = search(stimulus.for_samples(samples), poles, plain)
    is_simpler = whitened.model.complexity < plain.model.complexity
    yield whitened, 1 / thresholds.CLEARLY_CLOSER if is_simpler else thresholds.CLEARLY_CLOSER
    if (both := search(stimulus.for_samples(plain.samples, unusual=True), poles, plain)).model.quick_way:
        yield both, thresholds.NEARLY


def _evenly_binned(record: Record) -> Samples:
    """Average a record that never rests in even bins. If they would blur it, keep its livelier half."""
    time_s, values, noise = record.time_s, record.values, white_noise(record.values)
    while True:
        starts = np.arange(0, len(values), -(-len(values) // (2 * thresholds.MOST_POINTS)))
        samples = Samples.binned(time_s, values, starts)
        lost = np.std(values - np.interp(time_s, samples.time_s, samples.values))
        harmless = np.hypot(noise, thresholds.HARMLESS_MISFIT * np.std(values))
        is_sharp = len(starts) == len(values) or lost < harmless
        # If the means hardly change from one to the next, all that is lost is filtered noise.
        if is_sharp or np.std(np.diff(samples.values)) < thresholds.DISTURBING * np.std(values):
            return samples
        half = len(values) // 2
        first = max((0, half // 2, half), key=lambda row: np.std(values[row : row + half]))
        time_s, values = time_s[first : first + half], values[first : first + half]
