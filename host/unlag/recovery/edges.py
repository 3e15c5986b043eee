"""Measuring one edge of a signal."""

import math

import numpy as np

from unlag.arrays import as_floats, as_seconds
from unlag.recording import Floats


def rise_time_s(time_s: Floats, values: Floats) -> float:
    """Measure the time from 10% to 90% of one edge, either way, with a settled stretch at each end.

    The levels are the medians of the first and last twentieths. Both crossings are the ones nearest
    the half-way point, so noise on the flat stretches does not move them. NaN if there is no edge.
    """
    time_s = as_seconds(time_s, "time_s")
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
