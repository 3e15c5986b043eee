"""Choosing which signal of a recording is the response, and which, if any, is its input.

An input moves faster than the response that it causes. That suggests a pair, and a fit must confirm it.
Without such a pair, the response is the signal with the clearest step.
"""

from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from statistics import median_low
from typing import Literal

import numpy as np

from unlag.curve import Curve
from unlag.errors import InputError
from unlag.fitting.fit import Fit, fit_plant
from unlag.fitting.prepare import prepare, present
from unlag.fitting.signals import Outline
from unlag.fitting.solver import POOR_MISFIT
from unlag.fitting.steps import StepFinder
from unlag.fitting.verdict import clarity
from unlag.recording import Recording
from unlag.recordings.curves import Conversion
from unlag.recovery.measures import find_spikes
from unlag.recovery.settling import lag_s

# A faster channel may be just another sensor. A stimulus is at least this much faster, or jumps.
_STIMULUS_SPEEDUP = 8
_SAME_PACE = 1.5
# A response follows a guessed input if the fit misses by no more than this share of the swing.
_FOLLOWS = 3 * POOR_MISFIT
# A step this many times its residual is as clear as any.
_CLEAREST = 300
_LEAST_LAG = 0.3  # of the response's pace
_MAX_RESPONSES = 3


@dataclass(frozen=True)
class Channels:
    """Indices into a recording's signals. `drive` is None when the input was not recorded.

    `is_stimulus` says that the input is far too fast to be another sensor.
    """

    response: int
    drive: int | None
    is_stimulus: bool = field(default=False, compare=False)


def fit_recording(
    recording: Recording,
    response: int | None,
    drive: int | Literal["auto"] | None,
    poles: int | None,
    curve: Curve | None = None,
) -> tuple[Fit, Channels]:
    """Fit the likeliest pair of channels that works. A `response` of None is chosen here too.

    A `curve` is applied to the response.
    """
    chooser = _Chooser(recording, poles, curve)
    responses = chooser.likely_responses(drive) if response is None else [response]
    refusals = []
    for each in responses[:_MAX_RESPONSES]:
        channels = chooser.with_likely_input(each) if drive == "auto" else Channels(each, drive)
        result = chooser.attempt(channels)
        if isinstance(result, Fit):
            return result, channels
        refusals.append(result)
    raise refusals[0]


class _Chooser:
    """Tries pairs of channels, and fits none of them twice."""

    def __init__(self, recording: Recording, poles: int | None, curve: Curve | None) -> None:
        self._recording, self._poles, self._curve = recording, poles, curve
        self._results: dict[Channels, Fit | InputError] = {}
        self._all = range(len(recording.names))

    def attempt(self, channels: Channels) -> Fit | InputError:
        if channels not in self._results:
            try:
                self._results[channels] = self._fit(channels)
            except InputError as error:
                self._results[channels] = error
        return self._results[channels]

    def likely_responses(self, drive: int | Literal["auto"] | None) -> list[int]:
        others = [index for index in self._all if index != drive]
        if not others:
            raise InputError(
                "The only signal in the file was given as the input.", "Leave out --input-column."
            )
        moving = [index for index in others if index in self._paces_s] if len(others) > 1 else []
        if len(moving) < 2:
            return moving or others[:1]
        moving.sort(key=lambda index: -self._paces_s[index])
        if isinstance(drive, int):
            return moving
        *slower, fastest = moving
        pace_s = self._paces_s[fastest]
        if len(moving) == 2 or pace_s * _STIMULUS_SPEEDUP < median_low(self._paces_s[k] for k in slower):
            pairs = [Channels(moving[0], fastest)]
            if len(moving) == 2 and self._paces_s[moving[0]] < _SAME_PACE * pace_s:
                pairs.append(Channels(fastest, moving[0]))
            if self._misfit(best := min(pairs, key=self._misfit)) < _FOLLOWS:
                return [best.response]
        clarities = {index: self._clarity(index) for index in moving}
        if not any(clarities.values()):
            return moving
        # Among those that are about equally clear, the file's order decides.
        enough = max(clarities.values()) / 2
        return sorted(moving, key=lambda index: (-min(clarities[index], enough), index))

    def with_likely_input(self, response: int) -> Channels:
        alone, others = Channels(response, None), [index for index in self._all if index != response]
        if not others or response not in self._paces_s:
            return alone
        # A channel that looks like noise may be the input too, since noise makes a fine one.
        guess = min(others, key=lambda index: self._paces_s.get(index, np.inf))
        speedup = self._paces_s[response] / self._paces_s[guess] if guess in self._paces_s else 1.0
        jumps = speedup > 2 and self._paces_s[guess] < 1.5 * self._recording.sample_interval_s
        is_fast = jumps or speedup > _STIMULUS_SPEEDUP
        # The fastest of many channels is often only the fastest sensor.
        driven = Channels(response, guess, is_stimulus=jumps or (is_fast and len(others) == 1))
        if is_fast:
            if not jumps and self._needs_more_terms(driven):
                return alone
            if self._misfit(driven) < POOR_MISFIT:
                return driven
            return driven if self._misfit(driven) < min(2 * self._misfit(alone), 2 * _FOLLOWS) else alone
        if len(others) > 1 or speedup < 1 / _SAME_PACE:
            return alone
        step = self.attempt(alone)
        if isinstance(step, Fit) and _is_one_clean_step(step) and guess not in self._paces_s:
            return alone
        following = self.attempt(driven)
        if isinstance(following, InputError) or following.misfit > _FOLLOWS:
            return alone
        # Two sensors in one bath follow each other too, but with hardly any lag, or through more terms.
        if isinstance(step, Fit) and lag_s(following.plant) < _LEAST_LAG * self._paces_s[response]:
            return alone
        is_simpler = isinstance(step, Fit) and _is_one_clean_step(step) and _terms(step) <= _terms(following)
        return alone if is_simpler else driven

    def _needs_more_terms(self, driven: Channels) -> bool:
        """Return whether the input needs zeros to explain what one clean step explains with fewer terms.

        Between two sensors, the faster one's poles become zeros.
        """
        following = self.attempt(driven)
        if isinstance(following, InputError) or not following.plant.zeros_s:
            return False
        step = self.attempt(Channels(driven.response, None))
        return isinstance(step, Fit) and _is_one_clean_step(step) and _terms(step) < _terms(following)

    @cached_property
    def _paces_s(self) -> dict[int, float]:
        """How long each signal that moves typically takes to cross the middle of its swing."""
        paces_s = {}
        for index, signal in enumerate(self._recording.signals):
            with suppress(InputError):
                time_s, values = present(self._recording.time_s, signal, "signal")
                kept = ~find_spikes(values)
                time_s, outline = time_s[kept], Outline.of(values[kept])
                if not outline.is_only_noise:
                    first, last = outline.crossings()
                    paces_s[index] = max(float(np.median(time_s[last] - time_s[first])), 1e-30)
        return paces_s

    def _clarity(self, index: int) -> float:
        """Return the best step's height over the rms that a quick fit leaves, or 0 if there is none."""
        time_s = self._recording.time_s
        try:
            record = prepare(time_s - time_s[0], self._recording.signals[index], driven=False).record
        except InputError:
            return 0.0
        steps = StepFinder(record).clean_steps(1)
        return min(max((clarity(step.solution) for step in steps), default=0.0), _CLEAREST)

    def _misfit(self, channels: Channels) -> float:
        result = self.attempt(channels)
        return result.misfit if isinstance(result, Fit) else np.inf

    def _fit(self, channels: Channels) -> Fit:
        recording, name = self._recording, self._recording.names[channels.response]
        convert = Conversion(self._curve, name, recording.units[channels.response])
        drive = None if channels.drive is None else recording.signals[channels.drive]
        fit = fit_plant(
            recording.time_s, convert(recording.signals[channels.response]), drive, poles=self._poles
        )
        plant = replace(fit.plant, column=name, unit=convert.unit, curve=self._curve)
        return replace(fit, plant=plant, warnings=(*convert.warnings, *fit.warnings))


def _is_one_clean_step(fit: Fit) -> bool:
    """Return whether the fit is good, and a single step of it makes most of the signal's range."""
    assert fit.plant.signal_range is not None
    return not fit.is_poor and fit.plant.gain > 0.45 * np.ptp(fit.plant.signal_range) and bool(fit.edges_s)


def _terms(fit: Fit) -> int:
    return fit.plant.order + len(fit.plant.zeros_s) + (fit.ramp_s > 0)
