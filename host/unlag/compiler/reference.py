"""The float reference: the recovery equations in float64, with no thought for the board."""

from collections.abc import Iterable
from itertools import accumulate

import numpy as np
from numpy.typing import ArrayLike

from unlag.model import Design
from unlag.recording import Floats
from unlag.stages import Stage, reach_samples


def recover(design: Design, samples: ArrayLike) -> Floats:
    """Run the moving average and the stages on samples at the design's rate, settled at the first."""
    return cascade(design.stages, design.interval_s, moving_average(samples, design.average))


def output_v(design: Design, input_v: ArrayLike) -> Floats:
    """Return what the output would be if it had no limits."""
    return design.gain * recover(design, input_v) + design.offset_v


def moving_average(samples: ArrayLike, length: int) -> Floats:
    x = np.asarray(samples, dtype=float)
    return np.convolve(np.concatenate([np.full(length - 1, x[0]), x]), np.full(length, 1 / length), "valid")


def cascade(stages: Iterable[Stage], interval_s: float, samples: ArrayLike) -> Floats:
    x = np.asarray(samples, dtype=float)
    for stage in stages:
        if not stage.order:
            x = smooth(x, stage.gamma(interval_s), x[0])
        else:
            # Differences from x[t], so that a constant passes exactly however large the taps are.
            later_taps = enumerate(stage.taps(interval_s)[1:], 1)
            x = x + sum(tap * (_delayed(x, k * stage.delay_samples) - x) for k, tap in later_taps)
    return x


def smooth(x: Floats, decay: float, before: float) -> Floats:
    """Compute y[t] = y[t−1] + (1 − decay)·(x[t] − y[t−1]), from y[−1] = `before`.

    SciPy's `lfilter` does the same, but takes a second to import.
    """
    shares = ((1 - decay) * (x - before)).tolist()
    changes: Floats = np.fromiter(accumulate(shares, lambda last, share: decay * last + share), float)
    return changes + before


def impulse_response(stages: Iterable[Stage], interval_s: float, average: int = 1) -> Floats:
    """Return the whole response, with smoothing tails followed until they are down by a million."""
    stages = tuple(stages)
    tail_s = sum(14 * stage.tau_s for stage in stages if not stage.order)
    impulse = np.zeros(1 + average + sum(map(reach_samples, stages)) + int(np.ceil(tail_s / interval_s)))
    impulse[1 : 1 + average] = 1 / average
    return cascade(stages, interval_s, impulse)[1:]


def _delayed(x: Floats, samples: int) -> Floats:
    return np.concatenate([np.full(samples, x[0]), x])[: len(x)]
