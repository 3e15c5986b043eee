"""The quietest filter that recovers a step exactly after a given time.

Write the plant's poles as A(z) and its zeros as B(z), each with a DC gain of 1. Any filter D·A/B with ΣD = 1
turns the sensor's step response into the running sum of D, which is flat once D ends. The D whose whole
filter has the least 2-norm passes the least white noise. Without zeros, that is the least-norm solution of
Σh = 1 and Σ h[k]·exp(k·Δt/τ) = 0 for each pole. Solving for D also copes with equal poles and with zeros.

A long filter is a moving average followed by at most `MOST_TAPS` taps, one window apart. Its cost then does
not grow with its length, and its noise is within 1% of the floor.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import reduce

import numpy as np

from unlag.linear.plant import Plant
from unlag.recording import Floats
from unlag.stages import Pole, Resonator, Smoother

MOST_TAPS = 80


@dataclass(frozen=True, eq=False)
class LeastNoiseFilter:
    """A moving average of `average` samples, `taps` that many samples apart, and a smoother for each zero.

    `rise` is the recovered step after each window. `noise_gain` is for white noise.
    """

    interval_s: float
    average: int
    taps: Floats
    smoothers: tuple[Smoother, ...]
    rise: Floats
    noise_gain: float

    @property
    def length(self) -> int:
        """How many samples the average and the taps span."""
        return self.average * len(self.taps)

    @property
    def settling_s(self) -> float:
        return (self.length - 1) * self.interval_s


def least_noise_filter(plant: Plant, interval_s: float, length: int) -> LeastNoiseFilter:
    """Find the quietest filter that spans at most `length` samples, or the shortest if that is longer."""
    count = max(length, plant.order + 1)
    if count > MOST_TAPS:
        count = max(range(MOST_TAPS // 2, MOST_TAPS + 1), key=lambda taps: (length // taps * taps, taps))
    average = max(length // count, 1)
    smoothers = tuple(Smoother(zero_s, cancels_zero=True) for zero_s in plant.zeros_s)
    poles = pole_taps(plant, average * interval_s)
    shape, norm = quietest_shape(poles, count, [s.gamma(average * interval_s) for s in smoothers])
    taps = np.convolve(shape, poles)
    return LeastNoiseFilter(interval_s, average, taps, smoothers, np.cumsum(shape), norm / average**0.5)


def pole_taps(plant: Plant, interval_s: float) -> Floats:
    """Return A(z), the shortest taps that cancel every pole."""
    poles = [Pole(tau_s, 1).taps(interval_s) for tau_s in plant.taus_s]
    pairs = [Resonator(r.frequency_hz, r.damping, 1).taps(interval_s) for r in plant.resonances]
    return reduce(np.convolve, [*poles, *pairs], np.ones(1))


def quietest_shape(fixed: Floats, count: int, decays: Iterable[float] = ()) -> tuple[Floats, float]:
    """Find the D that sums to 1 and has the least norm in `count` taps with `fixed`. Also return that norm.

    The norm is taken over frequency, where a smoother (one for each of `decays`) is just a weight.
    """
    delay = np.exp(-1j * np.pi * (np.arange(2 * count) + 0.5) / (2 * count))
    weights = np.abs(np.polyval(fixed[::-1], delay))
    for decay in decays:
        weights *= (1 - decay) / np.abs(1 - decay * delay)
    rows = weights[:, None] * delay[:, None] ** np.arange(count - len(fixed) + 1)
    # The normal equations would square a condition number that is already large.
    triangle = np.asarray(np.linalg.qr(np.vstack([rows.real, rows.imag]), "r"))
    half = np.linalg.solve(triangle.T, np.ones(len(triangle)))
    shape = np.linalg.solve(triangle, half)
    shape /= shape.sum()
    return shape, float(np.linalg.norm(rows @ shape) / np.sqrt(len(rows)))
