"""Where noise overtakes the signal, from the spectrum of a record.

Filtered noise and hum change little from row to row, so a likelihood with white noise takes them for signal.
They give themselves away once deconvolved: no real input grows louder from octave to octave.
"""

import math
from dataclasses import replace
from itertools import pairwise

import numpy as np

from unlag.linear.plant import Plant
from unlag.recording import Floats

_FEWEST_BINS = 12  # in the lowest octave
_CHANCE = 8  # the most that one octave stands above another by chance, over the root of its bins
_SCATTER = 0.8  # so that the noise is not overstated
_FILTERED = 4  # noise is filtered if the top octave has this much less. Interpolation alone takes up to half
_BEYOND = 1.5  # how far into the noise the smoothing may reach, in frequency
_TONE = 5  # an octave's mean, in medians
# A tone is hum if it is a minor part of the variance, the sensor passes little of it, and it would do harm.
_MINOR, _HUM_GAIN, _HARMLESS = 0.01, 40, 0.003


def noise_limits(values: Floats, plant: Plant, interval_s: float) -> tuple[float, float]:
    """Return the least variance that the noise of even `values` has, and the least smoothing time.

    The variance is that of white noise which is as loud where the signal ends. Both are 0 if it never does.
    """
    changes = np.diff(values)
    if len(changes) < 8 * _FEWEST_BINS:
        return 0.0, 0.0
    taper, cycles = np.hanning(len(changes)), np.fft.rfftfreq(len(changes))[1:]
    power = np.abs(np.fft.rfft((changes - changes.mean()) * taper)[1:] / (2 * np.sin(np.pi * cycles))) ** 2
    power /= taper @ taper
    deconvolved = power / np.abs(replace(plant, gain=1.0).frequency_response(cycles / interval_s)) ** 2
    edges = len(cycles) >> np.arange(int(math.log2(len(cycles) / _FEWEST_BINS)), -1, -1)
    whole = np.var(values) * len(cycles)
    octaves = [slice(*pair) for pair in pairwise(edges)]
    for number, (octave, above) in enumerate(pairwise(octaves), 1):
        time_s = interval_s / cycles[above.start] / math.tau
        read, magnified = power[above].sum(), deconvolved[above].sum()
        is_tone = power[above].mean() > _TONE * np.median(power[above])
        if is_tone and read < _MINOR * whole and magnified > max(_HUM_GAIN**2 * read, _HARMLESS * whole):
            return float(power[above.start :].sum() / len(cycles)), 2 * time_s
        # Medians pass over single tones. That of a periodogram is ln 2 of its mean.
        chance = 1 + _CHANCE / math.sqrt(octave.start)
        level = min(np.median(power[octave]), np.median(power[above])) / math.log(2)
        grows = np.median(deconvolved[above]) > chance * np.median(deconvolved[octave])
        if grows and all(power[later].mean() < chance * level for later in octaves[number:]):
            is_white = power[octaves[-1]].mean() > level / _FILTERED
            return float(_SCATTER * level), 0.0 if is_white else time_s / _BEYOND
    return 0.0, 0.0
