"""What drove the plant, and what was measured: a recorded input, or edges inferred from the response.

`Stimulus` is all that the solver and the search know of an experiment. A frequency sweep is one too.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import replace
from itertools import pairwise, product

import numpy as np
from scipy import fft

from unlag.errors import InputError
from unlag.fitting import thresholds
from unlag.fitting.edges import Edge
from unlag.fitting.model import MAX_REAL_POLES, Model
from unlag.fitting.samples import Samples, bin_means, bin_starts, on_even_grid, strongest_hz
from unlag.linear.modes import Modes, Resonance
from unlag.linear.plant import Plant
from unlag.linear.response import Drive
from unlag.recording import Floats
from unlag.recovery.measures import white_noise


class Stimulus(ABC):
    """An experiment to be explained. `timing_s` is a first guess at its unknown times.

    An input that `is_a_probe` comes from another lagging sensor, whose poles the model must hold as zeros.
    One that `is_a_reference` never rests, and any other is made of steps.
    """

    samples: Samples
    timing_s: Floats
    most_resonances, most_order = 1, MAX_REAL_POLES + 2
    is_a_probe = is_a_reference = False

    @abstractmethod
    def equations(self, model: Model) -> tuple[Floats, Floats]:
        """Return columns, the first of them a constant, and the values that a sum of them should match."""

    @abstractmethod
    def timing_range_s(self, model: Model) -> tuple[float, float]:
        """Return the earliest and the latest that the model's times may be."""

    @abstractmethod
    def variants(self, model: Model, error: Floats) -> Iterator[Model]:
        """Yield models with the same plant and another account of the experiment."""

    def starts(self) -> list[Model]:
        """Return the first accounts of the experiment to try, as models with no poles."""
        return [Model(self.timing_s)]

    def ringing_hz(self, error: Floats) -> list[float]:
        """Guess the frequency of a resonance that would leave `error`."""
        # Differences keep a drift from hiding it.
        return [strongest_hz(self.samples, each) for each in (error, np.gradient(error))]

    def by_timing(self, model: Model, coefficients: Floats, nudge_s: float) -> Floats:
        """Return the derivative of the error by each of the model's times."""
        nudges_s = [0.0, *(nudge_s * np.eye(len(model.timing_s)))]
        each = (self.equations(replace(model, timing_s=model.timing_s + by_s)) for by_s in nudges_s)
        errors = np.column_stack([target - basis @ coefficients for basis, target in each])
        return (errors[:, 1:] - errors[:, :1]) / nudge_s


class InTime(Stimulus):
    """A stimulus in parts, each with a direction and one unknown time.

    The columns are a constant, the response to the parts (one for each if they are unequal), the level of
    each further window, any starting transient, and any drift.
    """

    directions: Floats
    goes_both_ways: bool

    @abstractmethod
    def responses(self, modes: Modes, model: Model) -> tuple[Floats, Floats]:
        """Return a column for each part, and the times of the samples on the plant's own clock."""

    def equations(self, model: Model) -> tuple[Floats, Floats]:
        samples, modes = self.samples, model.modes()
        windows, (responses, clock_s) = samples.membership, self.responses(modes, model)
        columns = [np.ones(len(samples))]
        columns.append(responses * self.directions if model.unequal else responses @ self.directions)
        columns.append(windows[:, 1:])
        for pole in modes.poles if model.unsettled else ():
            decay = windows * np.exp(pole * samples.elapsed_s(clock_s))
            columns += [decay.real, decay.imag] if pole.imag else [decay.real]
        for power in range(1, model.drifting + 1):
            columns.append(windows * (samples.elapsed_s(samples.time_s) / samples.duration_s) ** power)
        return np.column_stack(columns), samples.values

    def variants(self, model: Model, error: Floats) -> Iterator[Model]:
        yield replace(model, unsettled=not model.unsettled)
        yield replace(model, drifting=abs(model.drifting - 1))
        if model.quick_way:
            yield _slowed(replace(model, quick_way=0, speedup=1.0), 1 / np.sqrt(model.speedup))
        elif self.goes_both_ways and not model.resonances:
            for quick_way, speedup in product((1, -1), thresholds.SPEEDUP_GUESSES):
                yield _slowed(replace(model, quick_way=quick_way, speedup=speedup), np.sqrt(speedup))

    def heights(self, model: Model, coefficients: Floats) -> Floats:
        """Return the signed factor of each part."""
        return self.directions * coefficients[1 : 1 + (len(self.directions) if model.unequal else 1)]

    def by_timing(self, model: Model, coefficients: Floats, nudge_s: float) -> Floats:
        if model.quick_way:
            return super().by_timing(model, coefficients, nudge_s)
        # Each part depends on its own time only, so one nudge serves for all of them.
        modes, later = model.modes(), replace(model, timing_s=model.timing_s + nudge_s)
        change = self.responses(modes, model)[0] - self.responses(modes, later)[0]
        return change * self.heights(model, coefficients) / nudge_s


class RecordedInput(InTime):
    """An input that was recorded, less its first value, `level`, and less `removed_noise` (an rms)."""

    def __init__(self, time_s: Floats, values: Floats, samples: Samples, is_a_probe: bool = False) -> None:
        if np.ptp(values) == 0:
            raise InputError(
                "The input never changes, so there is no step in it.",
                "Choose another `input_column` or `window_s`, or give `input_column=none`.",
            )
        self.samples, self.directions, self.timing_s = samples, np.ones(1), np.zeros(1)
        self.is_a_probe, self.level, self.ends_s = is_a_probe, float(values[0]), time_s[[0, -1]]
        self.is_a_reference = self._may_lead = is_a_probe or not is_steps(values)
        steps_s, changes = np.diff(time_s), np.abs(np.diff(values))
        if self.is_a_reference:  # what it does across a gap is no jump
            changes[steps_s > thresholds.FEW_SAMPLES * np.median(steps_s[steps_s > 0])] = 0.0
        # An input that jumps is held between samples, and one that glides is interpolated.
        self._held = bool(changes.max() > np.ptp(values) / 2) and not is_a_probe
        # The input changed somewhere between two samples, so the dead time may seem slightly negative.
        gap_s = float(steps_s[np.argmax(changes)])
        self.earliest_s = -gap_s if self._held else -gap_s / 2
        flat = values if self.is_a_reference else _flattened(values)
        self.removed_noise = float(np.std(values - flat))
        self._turns_back = not is_a_probe and _turns_back(flat)
        # A drift between two sensors is much like a slow tail, and only the tail could be removed.
        self._may_drift = not self.is_a_reference
        self.goes_both_ways = self._turns_back and not self.is_a_reference
        if self.is_a_reference and (width := int(samples.counts[0])) > 1:
            # The response is a mean over even bins, and so is the response to the same mean of the input.
            time_s, flat = (np.convolve(each, np.ones(width) / width, "valid") for each in (time_s, flat))
        rows = np.flatnonzero(np.diff(flat, prepend=np.inf)) if self._held else np.arange(len(flat))
        self._time_s, self._values = time_s[rows], flat[rows] - self.level
        if len(rows) > thresholds.MOST_INPUT_POINTS:
            even = np.arange(0, len(flat), -(-len(flat) // thresholds.MOST_INPUT_POINTS))
            starts = even if self.is_a_reference else bin_starts(flat, 2 * thresholds.MOST_POINTS)
            self._time_s = bin_means(time_s, starts) + self._held * gap_s / 2
            self._values, self._held = bin_means(flat, starts) - self.level, False
            if self.is_a_reference:
                self._values = _sharpened(self._time_s, self._values, int(even[1]))
        self._drive = Drive(self._time_s, self._values, held=self._held)

    def for_samples(self, samples: Samples, *, unusual: bool = False) -> "RecordedInput":
        """Return the same input for other `samples`.

        It is `unusual` for a response to lead its steps, or to follow a reference with two speeds or a drift.
        """
        other = copy(self)
        other.samples = samples
        if unusual:
            other.goes_both_ways, other._may_lead, other._may_drift = self._turns_back, True, True
        return other

    def at(self, time_s: Floats) -> Floats:
        return self._drive.through(Modes((), (), ()), time_s)

    def responses(self, modes: Modes, model: Model) -> tuple[Floats, Floats]:
        drive, clock_s = self._drive, self.samples.time_s - model.timing_s[0]
        if model.quick_way:
            # Which way the output moves depends on the plant's clock, so a second pass refines the first.
            turns_s = own_s = np.append(self._time_s, self._time_s[-1] + self.samples.duration_s)
            for _ in range(2):
                ways = np.sign(np.diff(drive.through(modes, own_s)))
                ways[0] = ways[0] or -ways[1]
                own_s = _on_own_clock(model, turns_s, ways, turns_s)
                drive = Drive(own_s[:-1], self._values, held=self._held)
            clock_s = _on_own_clock(model, turns_s, ways, clock_s)
        return drive.through(modes, clock_s)[:, None], clock_s

    def timing_range_s(self, model: Model) -> tuple[float, float]:
        if model.prompt:
            return self.earliest_s, self.samples.interval_s / 2
        if model.early:
            return -self.samples.duration_s / 2, 0.0
        return self.earliest_s, self.samples.duration_s

    def starts(self) -> list[Model]:
        lags_s = sorted({0.0, *(share * lag_s for lag_s in self._likely_lags_s() for share in (1 / 2, 1))})
        starts = product(lags_s, (False, True), range(1 + (self.is_a_probe and self._may_drift)))
        return [
            Model(np.array([s]), unsettled=flag, drifting=drift, early=s < 0) for s, flag, drift in starts
        ]

    def variants(self, model: Model, error: Floats) -> Iterator[Model]:
        yield from (each for each in super().variants(model, error) if self._may_drift or not each.drifting)
        if model.drifting and not self.is_a_reference:
            yield replace(model, drifting=2)
        yield replace(model, prompt=not model.prompt, early=False)
        if self._may_lead:
            yield replace(model, prompt=False, early=not model.early)
        if model.timing_s[0] > self.samples.interval_s:
            # What looked like dead time may be one more pole.
            yield replace(model, taus_s=(*model.taus_s, model.timing_s[0]), timing_s=np.zeros(1), prompt=True)

    def _likely_lags_s(self) -> list[float]:
        """Return the lag, and any better lead, at which the changes of input and response agree best."""
        samples = self.samples
        drive, step_s = on_even_grid(samples, self.at(samples.time_s))
        response, _ = on_even_grid(samples, samples.values)
        # Changes over several samples, since those over one are mostly noise.
        stride, padded = 1 + len(drive) // thresholds.QUICK_POINTS, 2 * len(drive)
        ahead, behind = (fft.rfft(values[stride:] - values[:-stride], padded) for values in (drive, response))
        agreement = np.abs(fft.irfft(behind * ahead.conj(), padded))
        late, early = agreement[: len(drive) // 2], agreement[: -len(drive) // 2 : -1]
        # A periodic input agrees again every half period, so the earliest good lag is the one.
        lag, lead = (int(np.argmax(each >= thresholds.NEARLY * each.max())) for each in (late, early))
        may_lead = self._may_lead and thresholds.NEARLY * early.max() > late.max()
        leads = [lead, int(np.argmax(early))] if may_lead else []
        return [step_s * lag, *(-step_s * each for each in leads)]


class InferredEdges(InTime):
    """Unit steps at unknown times. An edge may lie before the record. Several windows have an edge each."""

    def __init__(self, edges: Sequence[Edge], samples: Samples) -> None:
        self.samples = samples
        self.directions = np.sign([edge.height for edge in edges])
        self.timing_s = np.array([edge.time_s for edge in edges])
        self.goes_both_ways = bool(np.ptp(self.directions))

    def responses(self, modes: Modes, model: Model) -> tuple[Floats, Floats]:
        since_s, clock_s = self.since_s(model)
        ramp_s = model.ramp_s
        responses = modes.ramp_response(since_s, ramp_s) if ramp_s else modes.step_response(since_s)
        return self.samples.membership * responses.T, clock_s

    def since_s(self, model: Model) -> tuple[Floats, Floats]:
        """Return the time since each edge in a row, and that of the samples, on the plant's own clock.

        Several windows share one row.
        """
        windows, clock_s, edges_s = self.samples.windows, self.samples.time_s, model.timing_s
        if model.quick_way:
            turns_s = np.sort([min(clock_s[0], *edges_s), *edges_s, clock_s[-1]])
            ways = np.append(-self.directions[0], self.directions)
            clock_s, edges_s = (_on_own_clock(model, turns_s, ways, each_s) for each_s in (clock_s, edges_s))
        return clock_s - (edges_s[:, None] if windows is None else (windows @ edges_s)[None]), clock_s

    def timing_range_s(self, model: Model) -> tuple[float, float]:
        return self.samples.time_s[0] - self.samples.duration_s, self.samples.time_s[-1]

    def starts(self) -> list[Model]:
        unequal = self.samples.windows is not None or bool(np.any(np.diff(self.directions) == 0))
        return [Model(self.timing_s, unsettled=flag, unequal=unequal) for flag in (False, True)]

    def variants(self, model: Model, error: Floats) -> Iterator[Model]:
        yield from super().variants(model, error)
        if len(model.timing_s) > 1:
            yield replace(model, unequal=not model.unequal)
        elif np.ptp(error) > thresholds.USELESS_MISFIT * self.samples.swing:
            yield replace(model, drifting=2)
        if model.ramp_s:
            yield replace(model, ramp_s=0.0, timing_s=model.timing_s + model.ramp_s / 2)
            return
        fastest_s = min(model.time_scales_s)
        for ramp_s in (fastest_s / 2, 2 * fastest_s):
            yield replace(model, ramp_s=ramp_s, timing_s=model.timing_s - ramp_s / 2)
        if not model.zeros_s and np.ptp(error) > thresholds.RAMP_EFFECT * self.samples.swing:
            # The whole rise may be a ramp, which leaves a resonance only a little ringing.
            lag_s = Plant(model.taus_s, model.resonances).mean_delay_s
            ramps_s = lag_s * np.array(thresholds.RAMP_GUESSES)
            for frequency_hz, ramp_s in product(self.ringing_hz(error), ramps_s):
                ringing = (Resonance(frequency_hz, thresholds.FASTER_GUESSES[-1]),)
                timing_s = model.timing_s + lag_s - ramp_s / 2
                yield replace(model, taus_s=(), resonances=ringing, ramp_s=ramp_s, timing_s=timing_s)
        if model.order > 1 and not model.zeros_s:  # in place of all but the slowest pole
            yield replace(model, taus_s=(model.slowest_s,), resonances=(), ramp_s=2 * fastest_s)


def is_steps(values: Floats) -> bool:
    """Return whether an input is a stimulus that jumps between levels, and not a signal that never rests."""
    values = values[:: 1 + len(values) // thresholds.MOST_POINTS]  # an edge may take many samples
    swing, noise = np.ptp(values), white_noise(values)
    starts = np.flatnonzero(np.abs(np.diff(values, prepend=np.inf)) > thresholds.DISTURBING * swing)
    levels = np.repeat(bin_means(values, starts), np.diff(starts, append=len(values)))
    rests = np.std(values - levels) <= np.hypot(noise, thresholds.DISTURBING * np.std(values))
    is_seldom = len(starts) < thresholds.SMALL * len(values)
    return bool(rests and is_seldom and noise <= thresholds.ARRIVAL * swing)


def _sharpened(time_s: Floats, means: Floats, width: int) -> Floats:
    """Undo the blur of straight lines between means of `width` samples, which would hide part of a pole.

    Its variance is a quarter of a bin squared, and a blur adds half its variance times the curvature.
    """
    steps_s = np.diff(time_s) + np.finfo(float).tiny ** 0.5
    curvature = 2 * np.diff(np.diff(means) / steps_s) / (steps_s[1:] + steps_s[:-1])
    variance_s2 = np.minimum(steps_s[1:], steps_s[:-1]) ** 2 * (1 - width**-2) / 4
    return np.asarray(means - np.pad(curvature * variance_s2 / 2, 1))


def _turns_back(values: Floats) -> bool:
    moves = (values - np.minimum.accumulate(values), np.maximum.accumulate(values) - values)
    return bool(min(map(np.max, moves)) > thresholds.MINOR * np.ptp(values))


def _on_own_clock(model: Model, turns_s: Floats, ways: Floats, time_s: Floats) -> Floats:
    """Return `time_s` on a clock that runs faster between those `turns_s` where the way is the quick one."""
    quick_s = np.append(0.0, np.cumsum(np.diff(turns_s) * (ways == model.quick_way)))
    own_s: Floats = time_s + (model.speedup - 1) * np.interp(time_s, turns_s, quick_s)
    return own_s


def _slowed(model: Model, factor: float) -> Model:
    taus_s, zeros_s = (tuple(np.multiply(each, factor).tolist()) for each in (model.taus_s, model.zeros_s))
    return replace(model, taus_s=taus_s, zeros_s=zeros_s)


def _flattened(values: Floats) -> Floats:
    """Return the input with each noisy plateau replaced by its mean.

    The plant never saw the recorder's noise. Left in, it would pass through the model and come out as a
    slow wander, which imitates poles. A stretch that varies by more than its noise is left alone.
    """
    noise = white_noise(values)
    jumps = np.flatnonzero(np.abs(np.diff(values)) > thresholds.NOISE_SPAN * noise) + 1
    if noise == 0 or not 0 < len(jumps) <= thresholds.MOST_POINTS:
        return values
    flat = values.copy()
    for start, end in pairwise([0, *jumps, len(values)]):
        plateau = values[start:end]
        # The running sum of white noise about its mean is a Brownian bridge, which seldom passes 2σ·√n.
        if np.abs(np.cumsum(plateau - plateau.mean())).max() < 2 * noise * np.sqrt(end - start):
            flat[start:end] = plateau.mean()
    return flat
