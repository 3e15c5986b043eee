"""Measures of a raw signal that need no model: its noise, its resolution, its spikes and its rise time.

These use NumPy alone, since importing SciPy would double the memory that `recover` takes.
"""

import math

import numpy as np

from unlag.arrays import as_floats, as_numbers
from unlag.recording import Floats, Indices, Mask

# The rms of the central 95% of a normal distribution, in standard deviations.
_TRIMMED_RMS = 0.871
# Nine in ten samples of white noise lie within this many standard deviations of the median of their seven.
_NINTH_DECILE = 1.7
WIDEST_SPIKE = 3  # samples
_NEIGHBOURS = np.arange(-WIDEST_SPIKE, WIDEST_SPIKE + 1)
_SPIKES_AT_ONCE = 8192


def white_noise(values: Floats) -> float:
    """Return the rms of the sample-to-sample noise.

    Second differences remove the signal and have √6 times the noise. The largest 5% are edges or spikes.
    A median would be simpler, but it is zero for a coarsely quantised signal. A wave with few
    samples in a cycle gets through, so fourth differences are used if they are far smaller.
    """
    second, fourth = _trimmed_rms(np.diff(values, 2)) / 6**0.5, _trimmed_rms(np.diff(values, 4)) / 70**0.5
    return fourth if 0 < fourth < 0.3 * second else second


def _trimmed_rms(values: Floats) -> float:
    squares = values**2
    kept = int(0.95 * len(squares))
    if np.count_nonzero(squares) <= len(squares) - kept:  # all that is kept is 0, which is slow to partition
        return 0.0
    return float(np.sqrt(np.partition(squares, kept)[:kept].mean()) / _TRIMMED_RMS)


def block_means(values: Floats, width: int) -> Floats:
    """Return the mean of each whole run of `width` samples."""
    means: Floats = values[: len(values) // width * width].reshape(-1, width).mean(axis=1)
    return means


def detrended(values: Floats, degree: int) -> Floats:
    """Return even samples less the polynomial of `degree` that fits them best."""
    rows = np.linspace(-1, 1, len(values))
    return values - np.polyval(np.polyfit(rows, values, degree), rows)


def passages(values: Floats, margin: float) -> tuple[Indices, Indices]:
    """Find the first and last sample of each passage through half-way ± `margin` of the swing."""
    above_middle = values - (values.min() + values.max()) / 2
    outside = np.flatnonzero(np.abs(above_middle) > margin * np.ptp(values))
    turns = np.flatnonzero(np.diff(above_middle[outside] > 0))
    return outside[turns], outside[turns + 1]


def quantum(values: Floats) -> float:
    """Return the smallest change between samples: one step of the converter, if the signal is quantised."""
    changes = np.abs(np.diff(values))
    return float(changes[changes > 0].min()) if changes.any() else 0.0


def resting_code(values: Floats) -> float:
    """Return one step of the converter if the signal mostly rests on single codes, and otherwise 0."""
    changes = np.abs(np.diff(values))
    moves = changes[changes > 0]
    return float(np.quantile(moves, 0.1)) if 8 <= len(moves) < 0.5 * len(changes) else 0.0


def find_spikes(values: Floats) -> Mask:
    """Find samples far from the median of their seven, where neither noise nor an edge accounts for it."""
    spikes = np.zeros(len(values), dtype=bool)
    if len(values) < len(_NEIGHBOURS):
        return spikes
    spaced = np.arange(0, len(values), 1 + len(values) // 10_000)
    low, high = np.quantile(values[spaced], [0.02, 0.98])
    # Filtered noise changes little from one sample to the next, and still strays far from the median.
    straying = np.quantile(np.abs(values[spaced] - _medians(values, spaced)), 0.9) / _NINTH_DECILE
    least = max(7 * white_noise(values), 7 * straying, 0.02 * (high - low), 1.5 * quantum(values))
    # Only a sample near a jump can be one, and medians everywhere would take ten times as long.
    jumps = np.abs(np.diff(values, append=values[-1])) > least / 2
    suspects = np.flatnonzero(np.convolve(jumps, np.ones(4, dtype=bool))[1:-2])
    for start in range(0, len(suspects), _SPIKES_AT_ONCE):
        some = suspects[start : start + _SPIKES_AT_ONCE]
        some = some[np.abs(values[some] - _medians(values, some)) > least]
        around = _medians(values, np.clip(some[:, None] + _NEIGHBOURS, 0, len(values) - 1))
        # On a steady slope each sample is its own median. Only near a peak is more room needed.
        spread = np.ptp(around, axis=1)
        room = np.where(np.abs(around[:, -1] - around[:, 0]) < spread, 2.0, 0.5) * spread
        # The mirror makes a peak of a slope at either end.
        room[np.minimum(some, len(values) - 1 - some) < WIDEST_SPIKE] *= 8
        spikes[some] = np.abs(values[some] - _medians(values, some)) > room
    return spikes


def _medians(values: Floats, centres: Indices) -> Floats:
    """Return the median of the seven samples around each centre. The signal is mirrored at its ends."""
    last = len(values) - 1
    mirrored = last - np.abs(last - np.abs(centres[..., None] + _NEIGHBOURS))
    return np.sort(values[mirrored])[..., WIDEST_SPIKE]


def rise_time_s(time_s: Floats, values: Floats) -> float:
    """Measure the time from 10% to 90% of one edge, either way, with a settled stretch at each end.

    The levels are the medians of the first and last twentieths. Both crossings are the ones nearest
    the half-way point, so noise on the flat stretches does not move them. NaN if there is no edge.
    """
    time_s = as_floats(as_numbers(time_s, "time_s"), "time_s")
    values = as_floats(values, "values", len(time_s))
    ends = max(1, len(values) // 20)
    before, after = np.median(values[:ends]), np.median(values[-ends:])
    if before == after:
        return math.nan
    share = (values - before) / (after - before)
    # Where a clean step would best fit: every sample on the wrong side of a half counts against it.
    middle = int(np.argmin(np.cumsum(share - 0.5)))
    low = np.flatnonzero(share[: middle + 1] <= 0.1)
    high = middle + 1 + np.flatnonzero(share[middle + 1 :] >= 0.9)
    if not low.size or not high.size:
        return math.nan
    return _crossing_s(time_s, share, high[0] - 1, 0.9) - _crossing_s(time_s, share, low[-1], 0.1)


def _crossing_s(time_s: Floats, share: Floats, index: int, level: float) -> float:
    return float(np.interp(level, share[index : index + 2], time_s[index : index + 2]))
