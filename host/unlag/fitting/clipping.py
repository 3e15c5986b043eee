"""Telling a signal that has hit the end of its range from one that has merely settled."""

import numpy as np
from scipy import ndimage

from unlag.fitting import thresholds
from unlag.recording import Floats, Mask
from unlag.recovery.measures import quantum, white_noise


def find_clipping(values: Floats) -> Mask:
    """Return the samples that are stuck at the highest or the lowest value."""
    return _stuck_at_top(values) | _stuck_at_top(-values)


def _stuck_at_top(values: Floats) -> Mask:
    """Find long runs at the maximum that lack the signal's noise, or that the signal runs into."""
    at_top = values == values.max()
    if np.count_nonzero(at_top) < thresholds.FEW_SAMPLES:
        return np.zeros(len(values), dtype=bool)
    runs: Mask = ndimage.binary_opening(at_top, np.ones(thresholds.FEW_SAMPLES))
    if runs.any() and (_is_noisy(values) or _arrives_abruptly(values, runs)):
        return runs
    return np.zeros_like(runs)


def _is_noisy(values: Floats) -> bool:
    """Whether, away from its extremes, the signal jitters too much ever to repeat a value for long."""
    free = values[(values > values.min()) & (values < values.max())]
    if len(free) < 2 * thresholds.FEWEST_SAMPLES:
        return False
    # Noise reverses the curvature at three samples in four; a clean curve hardly ever does.
    curvature = np.diff(free, 2)
    jitters = np.mean(curvature[1:] * curvature[:-1] < 0) > 1 / 2
    return bool(jitters and white_noise(free) > 2 * quantum(free))


def _arrives_abruptly(values: Floats, runs: Mask) -> bool:
    """Return whether the signal still has its speed when it reaches the longest run.

    A settling signal takes several times longer over the last 4% of its swing than over the 4% before.
    """
    bounds = np.flatnonzero(np.diff(runs, prepend=False, append=False)).reshape(-1, 2)
    arrivals = bounds[bounds[:, 0] > 0]
    if not len(arrivals):
        return False
    start, end = arrivals[np.argmax(arrivals[:, 1] - arrivals[:, 0])]
    band = max(thresholds.ARRIVAL * np.ptp(values), (thresholds.FEW_SAMPLES - 1 / 2) * quantum(values))
    depth_backwards = values.max() - values[start - 1 :: -1]
    in_one_band, in_two_bands = np.argmax(depth_backwards > band), np.argmax(depth_backwards > 2 * band)
    return bool(2 <= in_two_bands < end - start and in_one_band < 2 * (in_two_bands - in_one_band))
