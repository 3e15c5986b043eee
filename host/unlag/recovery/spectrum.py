"""Where noise overtakes the signal, from the spectrum of a record.

Filtered noise and hum change little from row to row, so a likelihood with white noise takes them for signal.
They give themselves away once deconvolved: no real input grows louder from octave to octave.
"""

import math
from dataclasses import replace
from itertools import pairwise

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from unlag.linear.plant import Plant
from unlag.recording import Floats

_FEWEST_BINS = 12  # in the lowest octave
FEWEST_VALUES = 8 * _FEWEST_BINS + 1
_CHANCE = 8  # the most that one octave stands above another by chance, over the root of its bins
_SCATTER = 0.8  # so that the noise is not overstated
_FILTERED = 4  # noise is filtered if the top octave has this much less. Interpolation alone takes up to half
_BEYOND = 1.5  # how far into the noise the smoothing may reach, in frequency
_TONE = 5  # an octave's mean, in medians
# A tone is hum if it is a minor part of the variance, the sensor passes little of it, and it would do harm.
_MINOR, _HUM_GAIN, _HARMLESS = 0.01, 40, 0.003
_FAINT = 0.002  # of the variance. A tone above this is too likely a signal to warn of
_LINE_BINS, _LINE = 12, 40  # a line is this many times the median of the bins on either side
_LINE_WIDTH = 1.5  # bins, through the taper
_HARMONICS = 3.2  # a line within this ratio of a slower one is likely a harmonic of an input that repeats


class Spectrum:
    """The power of even `values` at each frequency, as they were read and once deconvolved."""

    def __init__(self, values: Floats, plant: Plant, interval_s: float) -> None:
        changes = np.diff(values)
        taper, cycles = np.hanning(len(changes)), np.fft.rfftfreq(len(changes))[1:]
        amplitudes = np.fft.rfft((changes - changes.mean()) * taper)[1:] / (2 * np.sin(np.pi * cycles))
        self._hz, self._power = cycles / interval_s, np.abs(amplitudes) ** 2 / (taper @ taper)
        self._deconvolved = self._power / np.abs(replace(plant, gain=1.0).frequency_response(self._hz)) ** 2
        self._whole = np.var(values) * len(cycles)

    def noise_limits(self) -> tuple[float, float]:
        """Return the least variance that the noise has, and the least smoothing time.

        The variance is that of white noise which is as loud where the signal ends. Both are 0 if it never
        does, and the time is 0 if the noise is white.
        """
        power, deconvolved, whole = self._power, self._deconvolved, self._whole
        edges = len(power) >> np.arange(int(math.log2(len(power) / _FEWEST_BINS)), -1, -1)
        octaves = [slice(*pair) for pair in pairwise(edges)]
        for number, (octave, above) in enumerate(pairwise(octaves), 1):
            time_s = 1 / self._hz[above.start] / math.tau
            read, magnified = power[above].sum(), deconvolved[above].sum()
            is_tone = power[above].mean() > _TONE * np.median(power[above])
            if is_tone and read < _MINOR * whole and magnified > max(_HUM_GAIN**2 * read, _HARMLESS * whole):
                return float(power[above.start :].sum() / len(power)), 2 * time_s
            # Medians pass over single tones. That of a periodogram is ln 2 of its mean.
            chance = 1 + _CHANCE / math.sqrt(octave.start)
            level = min(np.median(power[octave]), np.median(power[above])) / math.log(2)
            grows = np.median(deconvolved[above]) > chance * np.median(deconvolved[octave])
            if grows and all(power[later].mean() < chance * level for later in octaves[number:]):
                is_white = power[octaves[-1]].mean() > level / _FILTERED
                return float(_SCATTER * level), 0.0 if is_white else time_s / _BEYOND
        return 0.0, 0.0

    def likely_hum_hz(self, smoothing_s: float, least_rms: float) -> float:
        """Return the slowest line that is faint in the readings and over `least_rms` in the result, or 0."""
        around = sliding_window_view(np.pad(self._deconvolved, _LINE_BINS, "reflect"), 2 * _LINE_BINS + 1)
        is_line = (around.argmax(axis=1) == _LINE_BINS) & (
            self._deconvolved > _LINE * np.median(around, axis=1)
        )
        hz, read, magnified = (each[is_line] for each in (self._hz, self._power, self._deconvolved))
        is_faint = _LINE_WIDTH * read < _FAINT * self._whole
        is_loud = _LINE_WIDTH * magnified / len(self._hz) > least_rms**2
        is_lone = hz > _HARMONICS * np.append(0, hz)[:-1]
        return float(min(hz[is_faint & is_loud & is_lone & (math.tau * hz * smoothing_s < 1)], default=0))
