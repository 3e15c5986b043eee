"""What drove the plant, and what was measured: a recorded input, or edges inferred from the response.

`Stimulus` is all that the solver and the search know of an experiment. A frequency sweep is one too.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
from scipy import fft

from unlag.errors import InputError
from unlag.fitting import thresholds
from unlag.fitting.edges import Edge
from unlag.fitting.model import Model
from unlag.fitting.samples import Samples, bin_means, bin_starts, on_even_grid, strongest_hz
from unlag.linear.modes import Modes
from unlag.linear.response import Drive
from unlag.recording import Floats
from unlag.recovery.measures import white_noise


class Stimulus(ABC):
    """An experiment to be explained. `timing_s` is a first guess at its unknown times."""

    samples: Samples
    timing_s: Floats
    most_resonances = 1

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

    @abstractmethod
    def responses(self, modes: Modes, model: Model) -> Floats:
        """Return a column for each part."""

    def equations(self, model: Model) -> tuple[Floats, Floats]:
        samples, modes = self.samples, model.modes()
        windows, elapsed_s = samples.membership, samples.elapsed_s[:, None]
        responses = self.responses(modes, model)
        columns = [np.ones(len(samples))]
        columns.append(responses * self.directions if model.unequal else responses @ self.directions)
        columns.append(windows[:, 1:])
        for pole in modes.poles * model.unsettled:
            decay = windows * np.exp(pole * elapsed_s)
            columns += [decay.real, decay.imag] if pole.imag else [decay.real]
        if model.drifting:
            columns.append(windows * elapsed_s / samples.duration_s)
        return np.column_stack(columns), samples.values

    def variants(self, model: Model, error: Floats) -> Iterator[Model]:
        yield replace(model, unsettled=not model.unsettled)
        yield replace(model, drifting=not model.drifting)

    def heights(self, model: Model, coefficients: Floats) -> Floats:
        """Return the signed factor of each part."""
        return self.directions * coefficients[1 : 1 + (len(self.directions) if model.unequal else 1)]

    def by_timing(self, model: Model, coefficients: Floats, nudge_s: float) -> Floats:
        # Each part depends on its own time only, so one nudge serves for all of them.
        modes, later = model.modes(), replace(model, timing_s=model.timing_s + nudge_s)
        change = self.responses(modes, model) - self.responses(modes, later)
        return change * self.heights(model, coefficients) / nudge_s


class RecordedInput(InTime):
    """An input that was recorded, less its first value, `level`, and less `removed_noise` (an rms)."""

    def __init__(self, time_s: Floats, values: Floats, samples: Samples) -> None:
        if np.ptp(values) == 0:
            raise InputError(
                "The input never changes, so there is no step in it.",
                "Choose another `input_column` or `window_s`, or give `input_column=none`.",
            )
        # An input that jumps is held between samples, and one that glides is interpolated.
        self.jumps = held = bool(np.abs(np.diff(values)).max() > np.ptp(values) / 2)
        recorded, values = values, _flattened(values)
        self.removed_noise = float(np.std(recorded - values))
        starts = np.flatnonzero(np.diff(values, prepend=np.inf))
        if not held or len(starts) > thresholds.MOST_POINTS:
            starts = bin_starts(values, 2 * thresholds.MOST_POINTS)
        means = bin_means(values, starts)
        self.level = float(means[0])
        self._drive = Drive(
            time_s[starts] if held else bin_means(time_s, starts), means - self.level, held=held
        )
        self.samples, self.directions, self.timing_s = samples, np.ones(1), np.zeros(1)
        # The input changed somewhere between two samples, so the dead time may seem slightly negative.
        gap_s = float(np.diff(time_s)[np.argmax(np.abs(np.diff(values)))])
        self.earliest_s = -gap_s if held else -gap_s / 2

    def responses(self, modes: Modes, model: Model) -> Floats:
        return self._drive.through(modes, self.samples.time_s - model.timing_s[0])[:, None]

    def timing_range_s(self, model: Model) -> tuple[float, float]:
        return self.earliest_s, self.samples.interval_s / 2 if model.prompt else self.samples.duration_s

    def starts(self) -> list[Model]:
        lag_s = self._likely_lag_s()
        lags_s = {0.0, lag_s / 2, lag_s}
        return [Model(np.array([each_s]), unsettled=flag) for each_s in lags_s for flag in (False, True)]

    def variants(self, model: Model, error: Floats) -> Iterator[Model]:
        yield from super().variants(model, error)
        yield replace(model, prompt=not model.prompt)
        if model.timing_s[0] > self.samples.interval_s:
            # What looked like dead time may be one more pole.
            yield replace(model, taus_s=(*model.taus_s, model.timing_s[0]), timing_s=np.zeros(1), prompt=True)

    def _likely_lag_s(self) -> float:
        """Return the lag at which the changes of the input and of the response agree best."""
        samples = self.samples
        drive, step_s = on_even_grid(samples, self._drive.through(Modes((), (), ()), samples.time_s))
        response, _ = on_even_grid(samples, samples.values)
        # Changes over several samples, since those over one are mostly noise.
        stride, padded = 1 + len(drive) // thresholds.QUICK_POINTS, 2 * len(drive)
        ahead, behind = (fft.rfft(values[stride:] - values[:-stride], padded) for values in (drive, response))
        agreement = np.abs(fft.irfft(behind * ahead.conj(), padded)[: len(drive) // 2])
        # A periodic input agrees again every half period, so the earliest good lag is the one.
        return step_s * float(np.argmax(agreement >= thresholds.NEARLY * agreement.max()))


class InferredEdges(InTime):
    """Unit steps at unknown times. An edge may lie before the record. Several windows have an edge each."""

    def __init__(self, edges: Sequence[Edge], samples: Samples) -> None:
        self.samples = samples
        self.directions = np.sign([edge.height for edge in edges])
        self.timing_s = np.array([edge.time_s for edge in edges])

    def responses(self, modes: Modes, model: Model) -> Floats:
        since_s = self.since_s(model)
        responses = (
            modes.ramp_response(since_s, model.ramp_s) if model.ramp_s else modes.step_response(since_s)
        )
        return responses.T if self.samples.windows is None else self.samples.windows * responses.T

    def since_s(self, model: Model) -> Floats:
        """Return the time since each edge, in a row for each. Several windows share one row."""
        windows = self.samples.windows
        return self.samples.time_s - (
            model.timing_s[:, None] if windows is None else [windows @ model.timing_s]
        )

    def timing_range_s(self, model: Model) -> tuple[float, float]:
        return self.samples.time_s[0] - self.samples.duration_s, self.samples.time_s[-1]

    def starts(self) -> list[Model]:
        unequal = self.samples.windows is not None or bool(np.any(np.diff(self.directions) == 0))
        return [Model(self.timing_s, unsettled=flag, unequal=unequal) for flag in (False, True)]

    def variants(self, model: Model, error: Floats) -> Iterator[Model]:
        yield from super().variants(model, error)
        if len(model.timing_s) > 1:
            yield replace(model, unequal=not model.unequal)
        if model.ramp_s:
            yield replace(model, ramp_s=0.0, timing_s=model.timing_s + model.ramp_s / 2)
            return
        fastest_s, slowest_s = min(model.time_scales_s), max(model.time_scales_s)
        for ramp_s in (fastest_s / 2, 2 * fastest_s):
            yield replace(model, ramp_s=ramp_s, timing_s=model.timing_s - ramp_s / 2)
        if model.taus_s and model.resonances:
            yield replace(model, taus_s=(), zeros_s=(), ramp_s=thresholds.SEEN_TAUS * sum(model.taus_s))
        if model.order > 1 and not model.zeros_s:  # in place of all but the slowest pole
            yield replace(model, taus_s=(slowest_s,), resonances=(), ramp_s=2 * fastest_s)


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
