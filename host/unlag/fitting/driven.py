"""Fitting a response to an input that was recorded: a stimulus of steps, or a reference of any shape."""

from dataclasses import replace

import numpy as np
from scipy import ndimage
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
from unlag.fitting.verdict import follows_its_input, require_a_step
from unlag.recovery.measures import white_noise

# Another fit to a reference, and the share of the error that it must get under.
Rival = tuple[Solution, float]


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

    def unscaled(solution: Solution) -> Solution:
        rescaled = replace(solution.samples, swing=samples.swing)
        return replace(solution, stimulus=stimulus.for_samples(rescaled))

    def judged(solution: Solution) -> ReferenceMatch:
        assert signals.drive is not None
        return match_reference(signals.time_s, signals.response, signals.drive, estimate(unscaled(solution)))

    if two_probes:
        plain = _tidied(plain, poles)
    if plain.model.zeros_s and sum(plain.model.zeros_s) > sum(plain.model.taus_s):
        # Fitting the quicker signal to the slower one magnifies the noise, so try the other way.
        slower = _evenly_binned(Record(time_s, drive))
        reverse = search(RecordedInput(record.time_s, record.values, slower, two_probes), None)
        if two_probes:
            plain = _inverted(_tidied(reverse, None), plain)
        elif poles is None and _is_a_plain_lag(reverse, unscaled(plain)):
            raise InputError(
                "The input is slower than the response.", "Swap the two, or give `two_probes` if both lag."
            )
    if is_only_a_droop(plain) or not follows_its_input(plain):
        require_a_step(plain)
    best, match = plain, judged(plain)
    for propose in () if two_probes else (_whitened, _unusual, _without_mishaps):
        if best.noise.is_white and best.samples.whitening is None:
            break
        rival, share = propose(best if propose is _without_mishaps else plain, poles)
        if share and not is_only_a_droop(rival):
            other = judged(rival)
            if other.error_share < min(
                share * match.error_share, max(match.error_share, thresholds.ANY_CLOSER)
            ):
                best, match = rival, other
    if not match.helps:
        require_a_step(unscaled(plain))
    return unscaled(best), match


def _search(stimulus: RecordedInput, poles: int | None) -> Solution:
    """Search, and leave out an end of the response if a shift in time puts its input outside the record."""
    best, samples = search(stimulus, poles), stimulus.samples
    rest = samples.between(*stimulus.ends_s + best.model.timing_s[0] / thresholds.NEARLY)
    if not len(samples) / 2 < len(rest) < len(samples) - 2:
        return best
    # Spare poles lend their starting transients to an edge that came just before the record.
    if best.model.unsettled and best.model.order > 1:
        other = search(stimulus.for_samples(rest), poles)
        if other.model.terms < best.model.terms and other.misfit <= max(best.misfit, thresholds.TIDY_MISFIT):
            return other
    if best.misfit > thresholds.TIDY_MISFIT:
        trial = solve(best.model, stimulus.for_samples(rest))
        if trial.misfit < thresholds.NEARLY * best.misfit:
            return search(trial.stimulus, poles, trial)
    return best


def _is_a_plain_lag(reverse: Solution, forward: Solution) -> bool:
    """Return whether the fit with the two signals swapped is clearly a lag, and about as close."""
    lags = sum(reverse.model.taus_s) > thresholds.LEAK * sum(reverse.model.zeros_s)
    return lags and reverse.misfit < forward.misfit + thresholds.TIDY_MISFIT


def _inverted(reverse: Solution, solution: Solution) -> Solution:
    """Return the inverse of `reverse` in place of `solution`, if it has one."""
    model = reverse.model
    if len(model.zeros_s) != model.order:
        return solution
    inverse = replace(
        model, taus_s=model.zeros_s, zeros_s=model.taus_s, timing_s=-model.timing_s, unsettled=True
    )
    return evaluate(replace(inverse, early=not model.prompt and not model.early), solution.stimulus)


def _tidied(solution: Solution, poles: int | None) -> Solution:
    """Allow for a drift and for mishaps between two probes, where no reference can judge the result."""
    for propose in (_unusual, _without_mishaps):
        if not solution.noise.is_white and (rival := propose(solution, poles))[1]:
            solution = rival[0]
    return solution


def _whitened(plain: Solution, poles: int | None) -> Rival:
    """Fit again with the residual filtered until it is white.

    Two real sensors never see quite the same signal. That slow difference can decide a plain fit, while it
    is the quick changes that show the lag.
    """
    assert isinstance(plain.stimulus, RecordedInput)
    error = plain.residual
    products = [error[lag:] @ error[: len(error) - lag] for lag in range(thresholds.WHITENING_ORDER + 1)]
    samples = replace(plain.samples, whitening=np.append(1.0, -solve_toeplitz(products[:-1], products[1:])))
    rival = search(plain.stimulus.for_samples(samples), poles, plain)
    is_simpler = rival.model.complexity < plain.model.complexity
    return rival, 1 / thresholds.CLEARLY_CLOSER if is_simpler else thresholds.CLEARLY_CLOSER


def _unusual(plain: Solution, poles: int | None) -> Rival:
    """Allow two speeds, and a drift. One that explains most of the misfit would mislead the match too."""
    assert isinstance(plain.stimulus, RecordedInput)
    rival = search(plain.stimulus.for_samples(plain.samples, unusual=True), poles)
    if rival.model.drifting and rival.misfit < thresholds.SMALL * plain.misfit:
        return rival, np.inf
    return rival, thresholds.NEARLY if rival.model.quick_way else 0.0


def _without_mishaps(whole: Solution, poles: int | None) -> Rival:
    """Leave out what misses by far more than the rest, as after a gap or where one sensor was knocked."""
    assert isinstance(whole.stimulus, RecordedInput)
    rest = whole
    for _ in range(thresholds.FEW_SAMPLES):
        error = whole.samples.values - whole.stimulus.equations(rest.model)[0] @ rest.coefficients
        size = ndimage.maximum_filter1d(np.abs(error - np.median(error)), thresholds.FEW_SAMPLES)
        kept = size <= thresholds.SIGNIFICANT * np.median(size)
        samples = replace(whole.samples, whitening=None).only(kept)
        rest = solve(rest.model, whole.stimulus.for_samples(samples))
    if rest.misfit >= thresholds.SMALL * whole.misfit or len(samples) < thresholds.FEWEST_SAMPLES:
        return whole, 0.0
    return search(rest.stimulus, poles, rest), 1 / thresholds.CLEARLY_CLOSER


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
