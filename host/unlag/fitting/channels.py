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
from unlag.fitting.check import accepted
from unlag.fitting.fit import best_fit
from unlag.fitting.prepare import cleaned, usable_record
from unlag.fitting.result import Fit
from unlag.fitting.signals import Outline
from unlag.fitting.verdict import clarity
from unlag.fitting.windows import Windows
from unlag.labels import listed
from unlag.recording import Recording
from unlag.recovery.measures import find_spikes, passages
from unlag.recovery.settling import lag_s

_MOST_NAMES = 8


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
    """Fit the likeliest pair of channels that works, and check the plant. A doubtful choice gets a warning.

    A `response` of None is chosen here too. A `curve` is applied to the response.
    """
    chooser, names = _Chooser(recording, poles, curve, two_probes), recording.names
    responses = chooser.likely_responses(drive) if response is None else [response]
    # If none can be fitted, the loop ends on the first again, whose refusal stands.
    for each in (*responses[: thresholds.MOST_RESPONSES], responses[0]):
        channels = chooser.with_likely_input(each) if drive == "auto" else Channels(each, drive)
        if fit := chooser.attempt(channels):
            break
    others = [name for index, name in enumerate(names) if index not in (channels.response, channels.drive)]
    guesses = []
    if fit and response is None and others:
        taken, rest = names[channels.response], listed(others, _MOST_NAMES)
        guesses.append(f"{taken} was taken as the response. For {rest}, give `column`.")
    guessed = names[channels.drive] if drive == "auto" and channels.drive is not None else None
    try:
        if fit is None:
            raise chooser.refusals[channels]
        fit = accepted(fit, poles)
    except InputError as error:
        cause, remedy = error.cause, " ".join([error.remedy, *guesses])
        if guessed is not None:
            cause += f" {guessed} was taken as the input, which may be the cause."
            otherwise = remedy[0].lower() + remedy[1:]
            remedy = f"If it is not the input, give `input_column=none`. If it is, {otherwise}"
        elif drive == "auto" and others:
            remedy += " If another column is a faster sensor beside this one, name it with `input_column`."
        raise InputError(cause, remedy) from None
    hardly_helps = fit.match is not None and fit.match.error_share > thresholds.MOST_OF
    if guessed is not None and (fit.is_poor or hardly_helps or not channels.is_stimulus):
        advice = "If it is only another sensor, give `input_column=none`."
        guesses.append(f"{guessed} was taken as the input. {advice}")
    return replace(fit, warnings=(*guesses, *fit.warnings)), channels


@dataclass
class _Chooser:
    """Tries pairs of channels, and fits none of them twice."""

    recording: Recording
    poles: int | None
    curve: Curve | None
    two_probes: bool
    fits: dict[Channels, Fit] = field(default_factory=dict)
    refusals: dict[Channels, InputError] = field(default_factory=dict)

    def attempt(self, channels: Channels) -> Fit | None:
        if channels not in self.fits and channels not in self.refusals:
            try:
                self.fits[channels] = self._fit(channels)
            except InputError as error:
                self.refusals[channels] = error
        return self.fits.get(channels)

    def likely_responses(self, drive: int | Literal["auto"] | None) -> list[int]:
        if not (others := self._besides(drive)):
            raise InputError(
                "The only signal in the file was given as the input.", "Leave out `input_column`."
            )
        moving = [index for index in others if index in self._paces_s] if len(others) > 1 else []
        if len(moving) < 2:
            return moving or others[:1]
        moving.sort(key=lambda index: -self._paces_s[index])
        if isinstance(drive, int) or self.two_probes:
            return moving
        *slower, fastest = moving
        speedup = median_low(self._paces_s[index] for index in slower) / self._paces_s[fastest]
        if len(moving) == 2 or speedup > thresholds.STIMULUS_SPEEDUP:
            pairs = [Channels(moving[0], fastest)]
            if speedup < thresholds.STIMULUS_SPEEDUP:  # the pace of a signal that never rests is rough
                pairs.append(Channels(fastest, moving[0]))
            if self._misfit(best := min(pairs, key=self._misfit)) < thresholds.USELESS_MISFIT:
                return [best.response]
        clarities = {index: self._clarity(index) for index in moving}
        if not any(clarities.values()):
            return moving
        # Among those that are about equally clear, the file's order decides.
        enough = min(max(clarities.values()), thresholds.CLARITY_ENOUGH) / 2
        return sorted(moving, key=lambda index: (-min(clarities[index], enough), index))

    def with_likely_input(self, response: int) -> Channels:
        alone, others = Channels(response, None), self._besides(response)
        if self.two_probes and len(others) != 1:
            raise InputError("`two_probes` needs to know the second probe.", "Name it with `input_column`.")
        if self.two_probes:
            return Channels(response, others[0], is_stimulus=True)
        if not others or response not in self._paces_s:
            return alone
        # A channel that looks like noise may be the input too, since noise makes a fine one.
        guess = min(others, key=lambda index: self._paces_s.get(index, np.inf))
        pace_s, own_pace_s = self._paces_s.get(guess, self._paces_s[response]), self._paces_s[response]
        jumps = 2 * pace_s < own_pace_s and pace_s < 2 * thresholds.NEARLY * self.recording.sample_interval_s
        is_fast = jumps or thresholds.STIMULUS_SPEEDUP * pace_s < own_pace_s
        likest = Channels(response, max(others, key=lambda index: self._likeness(index, response)))
        if not is_fast and self._explains_more(likest):
            return likest
        if not is_fast and (len(others) > 1 or pace_s > thresholds.STIMULUS_SPEEDUP * own_pace_s):
            return alone
        # The fastest of many channels is often only the fastest sensor.
        driven = Channels(response, guess, is_stimulus=jumps or (is_fast and len(others) == 1))
        following, most_misfit = self.attempt(driven), thresholds.USELESS_MISFIT * (1 + is_fast)
        if following is None or self._misfit(driven) > most_misfit:
            return alone
        jumps = jumps and not following.match
        if not following.is_poor and (jumps or (is_fast and _terms(following) == 1)):
            return driven
        if (step := self.attempt(alone)) is None:
            return driven
        # Two sensors in one bath follow each other too, but with hardly any lag, or through more terms.
        is_simpler = _terms(step) < _terms(following) + (not is_fast)
        is_simpler |= not is_fast and lag_s(following.plant) < thresholds.MINOR * own_pace_s
        is_simpler &= is_fast or step.misfit < max(2 * following.misfit, thresholds.TIDY_MISFIT)
        is_closer = following.is_poor and 2 * step.misfit < following.misfit and is_fast
        return alone if is_closer or (is_simpler and _is_one_clean_step(step) and not jumps) else driven

    def _likeness(self, one: int, other: int) -> float:
        pair = self.recording.signals[[one, other]]
        pair = pair[:, (np.abs(pair) < thresholds.LARGEST_READING).all(axis=0)]
        return float(np.abs(np.corrcoef(pair)).min()) if pair.size and np.ptp(pair, axis=1).all() else 0.0

    def _explains_more(self, driven: Channels) -> bool:
        """Return whether a plain lag of the input is the whole response, where steps explain only a part."""
        step = self.attempt(Channels(driven.response, None))
        steps = step.steps if step and not step.is_poor else ()
        if 2 * sum(each.end_s - each.start_s for each in steps if each.used) > np.ptp(self.recording.time_s):
            return False
        if (fit := self.attempt(driven)) is None or fit.plant.zeros_s:
            return False
        lags = lag_s(fit.plant) > thresholds.MINOR * self._paces_s[driven.response]
        return lags and self._misfit(driven) < thresholds.TIDY_MISFIT

    def _besides(self, channel: object) -> list[int]:
        return [index for index in range(len(self.recording.names)) if index != channel]

    @cached_property
    def _paces_s(self) -> dict[int, float]:
        """How long each signal that moves typically takes to cross the middle of its swing."""
        paces_s = {}
        for index, signal in enumerate(self.recording.signals):
            kept = np.flatnonzero(np.isfinite(signal))
            if len(kept) < thresholds.FEWEST_SAMPLES:
                continue
            kept = kept[~find_spikes(signal[kept])]
            if not (outline := Outline.of(signal[kept])).is_only_noise:
                first_s, last_s = self.recording.time_s[kept].take(passages(outline.values, thresholds.MINOR))
                paces_s[index] = max(float(np.median(last_s - first_s)), np.finfo(float).eps ** 2)
        return paces_s

    def _clarity(self, index: int) -> float:
        """Return the best step's height over the rms that a quick fit leaves, or 0 if there is none."""
        with suppress(InputError):
            (signals,) = cleaned(self.recording.time_s, self.recording.signals[index], None)
            windows = Windows(usable_record(signals))
            for window in windows.parts()[:2]:
                if (fit := windows.fit(window)).is_clean:
                    return clarity(fit.solution)
        return 0.0

    def _fit(self, channels: Channels) -> Fit:
        recording, name = self.recording, self.recording.names[channels.response]
        convert = Conversion(self.curve, name, recording.units[channels.response])
        drive = None if channels.drive is None else recording.signals[channels.drive]
        response = convert(recording.signals[channels.response])
        fit = best_fit(recording.time_s, response, drive, self.poles, self.two_probes)
        plant = replace(fit.plant, column=name, unit=convert.unit, curve=self.curve)
        return replace(fit, plant=plant, warnings=(*convert.warnings, *fit.warnings))

    def _misfit(self, channels: Channels) -> float:
        """Return the misfit of a guessed pair, or infinity if the input is unlikely to be the cause."""
        if (fit := self.attempt(channels)) is None:
            return np.inf
        if fit.match:
            # A response trails its reference, and by far less than the record lasts.
            trails = fit.plant.mean_delay_s > -fit.plant.clock_offset_s / thresholds.NEARLY
            if not (trails and lag_s(fit.plant) < np.ptp(fit.time_s) and fit.match.helps):
                return np.inf
        return fit.misfit


def _is_one_clean_step(fit: Fit) -> bool:
    """Return whether the fit is good, and a single step of it makes about half the signal's range or more."""
    assert fit.plant.signal_range is not None
    is_large = 2 * fit.plant.gain > thresholds.NEARLY * np.ptp(fit.plant.signal_range)
    return bool(not fit.is_poor and is_large and fit.edges_s)


def _terms(fit: Fit) -> int:
    return fit.plant.order + len(fit.plant.zeros_s) + (fit.ramp_s > 0)
