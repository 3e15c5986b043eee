"""The likeliest input of a sensor, from readings at any times.

The state holds the plant and its input. The input's slope is white noise, filtered by one of `SLOPES`. How
loud that is, beside the readings' noise, sets the smoothing. Each interval has its own length and its own
speed of the plant's clock, so uneven times, gaps and a changing τ need no special case.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from unlag.linear.plant import Plant, Resonance
from unlag.recording import Floats
from unlag.recovery import kalman

_SLOPE_MEMORY = 20  # smoothing times, so that a slope is not carried across a long gap
# What shapes the slope of a rough input (a random walk), of a smooth one, and of one made of slow waves.
# The unit of time is the smoothing time.
SLOPES = Plant(), Plant((_SLOPE_MEMORY,)), Plant(resonances=(Resonance(0.25 / math.tau, 0.5),))
_REACH = 11  # time constants of the smoother, after which a reading's effect has died away
_TAYLOR_TERMS = 7
_UNSETTLED, _UNKNOWN = 100, 1e9  # the first state has this many times the usual variance, and this much more
_EVEN = 0.01  # of an interval
_ALIKE = 5e-4  # intervals and speeds this close share their matrices
_MOST_PASSES = 6
_LEAST_MARGIN, _MOST_MARGIN = 32, 16384


class Points(NamedTuple):
    """Readings at rising times. A point has the plant's `speed`, and the `weight` of that many usual ones."""

    time_s: Floats
    values: Floats
    speed: Floats
    weight: Floats


class Smoother:
    """Recovers half of a wave of 1/`smoothing_s` radians a second, from points `interval_s` apart.

    Variances are in units of the noise's in one point.
    """

    def __init__(self, plant: Plant, smoothing_s: float, shape: int, interval_s: float) -> None:
        self.plant, self.interval_s = plant, interval_s
        a, b, c, d = plant.state_space()
        self._input = n = len(b)
        slope = SLOPES[shape].at_speed(1 / smoothing_s)
        self._sensor, self._walk, self._noise = np.zeros((3, n + 1 + slope.order, n + 1 + slope.order))
        self._sensor[:n, : n + 1] = np.column_stack([a, b])
        self._output = np.concatenate([c, [d], np.zeros(slope.order)])
        a, b, c, d = slope.state_space()
        self._walk[n:, n + 1 :] = np.vstack([c / smoothing_s, a])
        driven = np.concatenate([[d], b * smoothing_s])
        # With two speeds, the smoothing is that of the slower. A resonance's peak is left out of the gain.
        slow = plant.slower
        loss = np.prod(1 + np.abs(slow.poles * smoothing_s) ** -2)
        loss /= np.prod(1 + (np.array(slow.zeros_s) / smoothing_s) ** 2)
        power = loss / np.abs(SLOPES[shape].frequency_response(1 / math.tau)) ** 2
        self._noise[n:, n:] = np.outer(driven, driven) * power * interval_s / smoothing_s**2
        self._memory_s = 3 / np.abs(slow.poles.real).min() + _SLOPE_MEMORY * smoothing_s
        # The eigenvalues are the smoother's own poles. What it cuts off was magnified by the root of `loss`.
        rates = self._walk + min(plant.falling_speed, 1) * self._sensor
        poles = np.linalg.eigvals(
            np.block([[rates, self._noise], [np.outer(self._output, self._output) / interval_s, -rates.T]])
        )
        reach = (_REACH + math.log(max(loss, 1)) / 2) / (np.abs(poles.real).min() * interval_s + 1e-12)
        self.margin = min(math.ceil(reach) + _LEAST_MARGIN, _MOST_MARGIN)  # in points

    def innovations(self, points: Points) -> tuple[Floats, Floats]:
        """Return the error of each reading's forecast, and its variance. `speed` must hold the direction."""
        values = points.values - points.values[0]
        return kalman.innovations(*self._steps(points), self._output, values, points.weight)

    def cross_validation(self, points: Points) -> float:
        """Return about how far, in the mean square, a reading is from what the others say it should be."""
        values, output = points.values - points.values[0], self._output
        states, covariances = kalman.smoothed(*self._steps(points), output, values, points.weight)
        free = 1 - np.mean(points.weight * (covariances @ output @ output))
        return float(np.mean(points.weight * (values - states @ output) ** 2) / free**2)

    def estimate(self, points: Points, ends: tuple[bool, bool] = (True, True)) -> tuple[Floats, ...]:
        """Return the input, its variance, and the speeds, which now allow for the direction too.

        `ends` says whether the first and the last `margin` of the points are wanted.
        """
        if not self.plant.tau_falling_s:
            return *self._by_stretches(points, ends), points.speed
        # The direction is that of the smoothed output, which depends on the speeds in turn.
        speed = points.speed * max(self.plant.falling_speed, 1)
        for _ in range(_MOST_PASSES):
            states, variance = self._solve(points._replace(speed=speed))
            falls = np.diff(states @ self._output, prepend=0) < 0
            assumed, speed = speed, points.speed * np.where(falls, self.plant.falling_speed, 1)
            if np.array_equal(assumed[1:], speed[1:]):
                break
        return states[:, self._input], variance, assumed

    def _by_stretches(self, points: Points, ends: tuple[bool, bool]) -> tuple[Floats, Floats]:
        """Far from the ends and from anything uneven, run the smoother as one fixed filter."""
        count, margin = len(points.time_s), self.margin
        odd = np.append(ends[0], np.abs(np.diff(points.time_s) / self.interval_s - 1) > _EVEN)
        (odd_points,) = np.nonzero(np.append(odd | (points.speed != 1) | (points.weight != 1), ends[1]))
        groups = np.split(odd_points, np.flatnonzero(np.diff(odd_points) > 4 * margin) + 1)
        stretches = [(group[0], group[-1]) for group in groups if len(group)]
        mean, variance = np.empty((2, count))
        if len(stretches) != 1 or stretches[0][0] > margin or stretches[0][1] + margin < count:
            taps, variance[:] = self._filter
            size = 1 << (count + len(taps)).bit_length()
            spectrum = np.fft.rfft(points.values - points.values[0], size) * np.fft.rfft(taps, size)
            mean[:] = points.values[0] + np.fft.irfft(spectrum, size)[margin : margin + count]
        for first, last in stretches:
            solved = slice(max(first - 2 * margin, 0), last + 2 * margin)
            states, spread = self._solve(Points(*(column[solved] for column in points)))
            kept = np.arange(max(first - margin, 0), min(last + margin, count))
            mean[kept], variance[kept] = states[kept - solved.start, self._input], spread[kept - solved.start]
        return mean, variance

    @cached_property
    def _filter(self) -> tuple[Floats, float]:
        steps = np.arange(-2 * self.margin, 2 * self.margin + 1, dtype=float)
        ones = np.ones(len(steps))
        states, variance = self._solve(Points(steps * self.interval_s, 1.0 * (steps == 0), ones, ones))
        taps = states[self.margin : -self.margin, self._input]
        return taps + (1 - taps.sum()) / len(taps), variance[2 * self.margin]

    def _solve(self, points: Points) -> tuple[Floats, Floats]:
        values = points.values - points.values[0]
        states, covariances = kalman.smoothed(*self._steps(points), self._output, values, points.weight)
        states[:, self._input] += points.values[0]
        return states, np.abs(covariances[:, self._input, self._input])

    def _steps(self, points: Points) -> tuple[Floats, Floats]:
        """Return F and Q for the interval ahead of each point. The first is long, to assume little."""
        longest_s = self._memory_s / np.minimum(points.speed, 1)
        steps_s = np.diff(points.time_s, prepend=-np.inf).clip(1e-9 * self.interval_s, longest_s)
        kinds = np.rint(np.log(steps_s) / _ALIKE) + 1j * np.rint(np.log(points.speed) / _ALIKE)
        _, chosen, kind = np.unique(kinds, return_index=True, return_inverse=True)
        rates = self._walk + points.speed[chosen, None, None] * self._sensor
        f, q = (each[kind] for each in _discretised(rates, self._noise, steps_s[chosen]))
        # A record may start just after a step. Behind a zero, though, that looks like an input that drifts.
        if not self.plant.zeros_s:
            q[0] = _UNSETTLED * q[0] + np.diag(np.arange(len(q[0])) <= self._input) * _UNKNOWN
        return f, q


def _discretised(rates: Floats, noise: Floats, steps_s: Floats) -> tuple[Floats, Floats]:
    """Return exp(A·h) and ∫exp(A·t)·W·exp(A·t)ᵀ dt, by a series for a short step that is then doubled.

    Van Loan's block exponential would overflow for a pole that is much faster than a step.
    """
    doublings = np.ceil(np.log2(8 * steps_s * np.abs(rates).max(axis=(1, 2)))).clip(min=0)
    short_s = (steps_s / 2**doublings)[:, None, None]
    scaled, unit = rates * short_s, np.eye(len(noise))
    f, q = unit, noise
    for term in range(max(_TAYLOR_TERMS, 2 * len(noise)), 0, -1):
        f, half = unit + scaled @ f / term, scaled @ q / (term + 1)
        q = noise + half + half.swapaxes(1, 2)
    q = q * short_s
    for done in range(int(doublings.max())):
        short = doublings > done
        part = f[short]
        q[short] += part @ q[short] @ part.swapaxes(1, 2).copy()
        f[short] = part @ part
    return f, q
