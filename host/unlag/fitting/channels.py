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

from unlag.curve import Conversion, Curve
from unlag.errors import InputError
from unlag.fitting import thresholds
from unlag.fitting.fit import best_fit
from unlag.fitting.prepare import cleaned, prepare
from unlag.fitting.result import Fit
from unlag.fitting.signals import Outline
from unlag.fitting.verdict import clarity
from unlag.fitting.windows import Windows
from unlag.recording import Recording
from unlag.recovery.measures import find_spikes
from unlag.recovery.settling import lag_s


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
    two_probes: bool = False,
) -> tuple[Fit, Channels]:
    """Fit the likeliest pair of channels that works. A `response` of None is chosen here too.

    A `curve` is applied to the response.
    """
    chooser = _Chooser(recording, poles, curve, two_probes)
    responses, refusals = chooser.likely_responses(drive) if response is None else [response], []
    for each in responses[: thresholds.MOST_RESPONSES]:
        channels = chooser.with_likely_input(each) if drive == "auto" else Channels(each, drive)
        result = chooser.attempt(channels)
        if isinstance(result, Fit):
            return result, channels
        refusals.append(naming_a_guessed_input(result, recording, channels) if drive == "auto" else result)
    raise refusals[0]


def naming_a_guessed_input(error: InputError, recording: Recording, channels: Channels) -> InputError:
    """Return `error` with the advice to do without the input, which was only a guess."""
    if channels.drive is None:
        return error
    name = recording.names[channels.drive]
    return InputError(
        f"{error.cause} {name} was taken as the input, which may be the cause.",
        f"If it is not the input, give `input_column=none`. If it is, {error.remedy[0].lower()}"
        + error.remedy[1:],
    )


class _Chooser:
    """Tries pairs of channels, and fits none of them twice."""

    def __init__(
        self, recording: Recording, poles: int | None, curve: Curve | None, two_probes: bool
    ) -> None:
        self._recording, self._poles, self._curve, self._two_probes = recording, poles, curve, two_probes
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
                "The only signal in the file was given as the input.", "Leave out `input_column`."
            )
        moving = [index for index in others if index in self._paces_s] if len(others) > 1 else []
        if len(moving) < 2:
            return moving or others[:1]
        moving.sort(key=lambda index: -self._paces_s[index])
        if isinstance(drive, int) or self._two_probes:
            return moving
        *slower, fastest = moving
        speedup = median_low(self._paces_s[index] for index in slower) / self._paces_s[fastest]
        if len(moving) == 2 or speedup > thresholds.STIMULUS_SPEEDUP:
            pairs = [Channels(moving[0], fastest)]
            # The pace of a signal that never rests is a rough figure.
            pairs += [Channels(fastest, moving[0])] * (speedup < thresholds.STIMULUS_SPEEDUP)
            if self._misfit(best := min(pairs, key=self._misfit)) < thresholds.USELESS_MISFIT:
                return [best.response]
        clarities = {index: self._clarity(index) for index in moving}
        if not any(clarities.values()):
            return moving
        # Among those that are about equally clear, the file's order decides.
        enough = min(max(clarities.values()), thresholds.CLARITY_ENOUGH) / 2
        return sorted(moving, key=lambda index: (-min(clarities[index], enough), index))

    def with_likely_input(self, response: int) -> Channels:
        alone, others = Channels(response, None), [index for index in self._all if index != response]
        if self._two_probes and len(others) != 1:
            raise InputError("`two_probes` needs to know the second probe.", "Name it with `input_column`.")
        if self._two_probes:
            return Channels(response, others[0], is_stimulus=True)
        if not others or response not in self._paces_s:
            return alone
        # A channel that looks like noise may be the input too, since noise makes a fine one.
        guess = min(others, key=lambda index: self._paces_s.get(index, np.inf))
        pace_s, own_pace_s = self._paces_s.get(guess, self._paces_s[response]), self._paces_s[response]
        jumps = 2 * pace_s < own_pace_s and pace_s < 2 * thresholds.NEARLY * self._recording.sample_interval_s
        is_fast = jumps or thresholds.STIMULUS_SPEEDUP * pace_s < own_pace_s
        if not is_fast and (len(others) > 1 or pace_s > thresholds.STIMULUS_SPEEDUP * own_pace_s):
            return alone
        # The fastest of many channels is often only the fastest sensor.
        driven = Channels(response, guess, is_stimulus=jumps or (is_fast and len(others) == 1))
        following, most_misfit = self.attempt(driven), thresholds.USELESS_MISFIT * (1 + is_fast)
        if isinstance(following, InputError) or self._misfit(driven) > most_misfit:
            return alone
        jumps = jumps and not following.match
        if not following.is_poor and (jumps or (is_fast and _terms(following) == 1)):
            return driven
        step = self.attempt(alone)
        if isinstance(step, InputError):
            return driven
        # Two sensors in one bath follow each other too, but with hardly any lag, or through more terms.
        is_simpler = _terms(step) < _terms(following) + (not is_fast)
        is_simpler |= not is_fast and lag_s(following.plant) < thresholds.MINOR * own_pace_s
        is_simpler &= is_fast or step.misfit < max(2 * following.misfit, thresholds.TIDY_MISFIT)
        is_closer = following.is_poor and 2 * step.misfit < following.misfit and is_fast
        return alone if is_closer or (is_simpler and _is_one_clean_step(step) and not jumps) else driven

    @cached_property
    def _paces_s(self) -> dict[int, float]:
        """How long each signal that moves typically takes to cross the middle of its swing."""
        paces_s = {}
        for index, signal in enumerate(self._recording.signals):
            kept = np.flatnonzero(np.isfinite(signal))
            if len(kept) >= thresholds.FEWEST_SAMPLES:
                kept = kept[~find_spikes(signal[kept])]
                time_s, outline = self._recording.time_s[kept], Outline.of(signal[kept])
                if not outline.is_only_noise:
                    first, last = outline.crossings()
                    paces_s[index] = max(
                        float(np.median(time_s[last] - time_s[first])), np.finfo(float).eps ** 2
                    )
        return paces_s

    def _clarity(self, index: int) -> float:
        """Return the best step's height over the rms that a quick fit leaves, or 0 if there is none."""
        with suppress(InputError):
            signals, _ = cleaned(self._recording.time_s, self._recording.signals[index], None)
            windows = Windows(
                prepare(signals.time_s - signals.time_s[0], signals.response, driven=False).record
            )
            for window in windows.parts()[:2]:
                if (fit := windows.fit(window)).is_clean:
                    return clarity(fit.solution)
        return 0.0

    def _fit(self, channels: Channels) -> Fit:
        recording, name = self._recording, self._recording.names[channels.response]
        convert = Conversion(self._curve, name, recording.units[channels.response])
        drive = None if channels.drive is None else recording.signals[channels.drive]
        response = convert(recording.signals[channels.response])
        fit = best_fit(recording.time_s, response, drive, self._poles, self._two_probes)
        plant = replace(fit.plant, column=name, unit=convert.unit, curve=self._curve)
        return replace(fit, plant=plant, warnings=(*convert.warnings, *fit.warnings))

    def _misfit(self, channels: Channels) -> float:
        """Return the misfit of a guessed pair, or infinity if the input is unlikely to be the cause."""
        result = self.attempt(channels)
        if isinstance(result, InputError):
            return np.inf
        if result.match:
            # A response trails its reference, and by far less than the record lasts.
            plant = result.plant
            trails = plant.mean_delay_s > -plant.clock_offset_s / thresholds.NEARLY
            if not (trails and lag_s(plant) < np.ptp(result.time_s) and result.match.helps):
                return np.inf
        return result.misfit


def _is_one_clean_step(fit: Fit) -> bool:
    """Return whether the fit is good, and a single step of it makes about half the signal's range or more."""
    assert fit.plant.signal_range is not None
    is_large = 2 * fit.plant.gain > thresholds.NEARLY * np.ptp(fit.plant.signal_range)
    return bool(not fit.is_poor and is_large and fit.edges_s)


def _terms(fit: Fit) -> int:
    return fit.plant.order + len(fit.plant.zeros_s) + (fit.ramp_s > 0)
