"""Choosing the smoothing of a deconvolution from the data.

For each shape of input, the smoothing time is the one under which the readings are likeliest. The shapes are
then compared by cross-validation. The likelihood would judge them mostly by slow changes, which all recover.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np

from unlag.linear.plant import Plant
from unlag.recording import Floats
from unlag.recovery.smoother import SLOPES, Points, Smoother
from unlag.recovery.spectrum import FEWEST_VALUES, Spectrum
from unlag.recovery.spool import Spool

FINEST = 0.2  # the least smoothing time, in intervals. It leaves the readings as they are
_WIDEST = 64
_EXCERPT, _EXCERPTS = 1024, 4
_COARSE_STEP, _REFINEMENTS, _CLOSE = 4, 6, 0.04
ROUGH = 0
_SPECTRUM = 16384  # points
_SMOOTHER_TIMES = (0.7, 4.0)  # where a smoother shape's time lies, in times of the rough one's
_CHANCE = 8  # a smoother shape must lower the squared error by this many readings' worth


@dataclass(frozen=True)
class Smoothing:
    """A smoothing time, and the input's `shape` as an index of `SLOPES`."""

    time_s: float
    shape: int = ROUGH


class Evidence:
    """A part of a record that stands for the whole. One point's noise has at least the variance `least`."""

    def __init__(self, spool: Spool, plant: Plant, interval_s: float, least: float) -> None:
        self.spool, self._plant, self._interval_s = spool, plant, interval_s
        self.model = cache(self._model)
        moves = np.hstack([_ranges(block) for block in spool.blocks(64 * _EXCERPT)])
        liveliest = _EXCERPT * int(moves.argmax())
        start = min(liveliest - _SPECTRUM // 2, spool.count - _SPECTRUM)
        around = spool.read(start, max(start, 0) + _SPECTRUM)
        time_s = np.cumsum(np.diff(around.time_s, prepend=around.time_s[0]).clip(max=_WIDEST * interval_s))
        even = np.interp(np.arange(0, time_s[-1], interval_s)[: 4 * _SPECTRUM], time_s, around.values)
        self.spectrum = Spectrum(even, plant.slower, interval_s) if len(even) >= FEWEST_VALUES else None
        floor, self.finest_s = self.spectrum.noise_limits() if self.spectrum else (0.0, 0.0)
        self._floor = max(floor, least, (1e-9 * moves.max()) ** 2, 1e-200)
        spread = _EXCERPT * np.linspace(0, len(moves), 2 * _EXCERPTS - 1)[1::2].astype(int)
        starts = sorted({*spread, liveliest}) if len(moves) > _EXCERPTS else range(0, spool.count, _EXCERPT)
        self._own = Points(*np.hstack([spool.read(start, start + _EXCERPT) for start in starts]))
        self._points = self._own._replace(speed=self._own.speed * max(plant.falling_speed, 1))

    def likeliest_rough(self, finest: float) -> Smoothing:
        """Search from `finest` intervals up."""
        for _ in range(3 if self._plant.tau_falling_s else 1):
            best = self._likeliest(ROUGH, finest * self._interval_s, _WIDEST * self._interval_s)
            self.follow_directions(best)
        return best

    def best_shape(self, rough: Smoothing, keeps_time: bool) -> Smoothing:
        """Return `rough`, or a smoother shape that foretells the readings better."""
        least_s, most_s = (rough.time_s * times for times in _SMOOTHER_TIMES)
        candidates = [rough] + [
            Smoothing(rough.time_s, shape) if keeps_time else self._likeliest(shape, least_s, most_s)
            for shape in range(1, len(SLOPES))
        ]

        def error(smoothing: Smoothing) -> float:
            squares = max(self._smoother(smoothing).cross_validation(self._points), self._floor)
            return squares * (1 + _CHANCE * smoothing.shape / len(self._points.values))

        return min(candidates, key=error)

    def follow_directions(self, smoothing: Smoothing) -> None:
        if self._plant.tau_falling_s:
            self._points = self._own._replace(speed=self._smoother(smoothing).estimate(self._own)[2])

    def _model(self, smoothing: Smoothing) -> tuple[Smoother, float, float]:
        """Return the smoother, the variance of the noise in one of its points, and the one for the band.

        Most of the result's error lies near the cut-off. Unless the noise is white, the forecasts' errors
        may be much louder there than they are on the whole. A reference's `band_scale` holds that already.
        """
        self.follow_directions(smoothing)
        errors, _ = self._errors(smoothing)
        variance = max(float(np.mean(errors**2)), self._floor)
        in_cut_offs = np.fft.rfftfreq(len(errors), self._interval_s) * math.tau * smoothing.time_s
        near = np.abs(np.fft.rfft(errors)[(in_cut_offs > 0.5) & (in_cut_offs < 2)]) ** 2 / len(errors)
        surely = near.sum() / (len(near) + 3 * math.sqrt(len(near) + 1))  # three standard errors less
        for_band = variance if self._plant.smoothing_s else max(variance, surely)
        return self._smoother(smoothing), variance, for_band

    def _likeliest(self, shape: int, least_s: float, most_s: float) -> Smoothing:
        def misfit(time_s: float) -> float:
            """Return −2·log likelihood for one point, less a constant."""
            errors, spread = self._errors(Smoothing(time_s, shape))
            squares = float(np.mean(errors**2))
            variance = max(squares, self._floor)
            return spread + math.log(variance) + squares / variance

        return Smoothing(least_of(misfit, min(max(least_s, self.finest_s), most_s / 1.5), most_s), shape)

    def _smoother(self, smoothing: Smoothing) -> Smoother:
        return Smoother(self._plant, smoothing.time_s, smoothing.shape, self._interval_s)

    def _errors(self, smoothing: Smoothing) -> tuple[Floats, float]:
        """Return the forecasts' errors, each over its expected rms, and the mean log of their variances."""
        errors, variances = self._smoother(smoothing).innovations(self._points)
        # The first points, and the first after a gap, only find the state.
        fresh = np.diff(self._points.time_s, prepend=-np.inf) > _WIDEST * self._interval_s
        counted = np.convolve(fresh, np.ones(self._plant.order + 2))[: len(fresh)] == 0
        counted |= not counted.any()
        errors, variances = errors[counted], np.abs(variances[counted])
        return errors / np.sqrt(variances), float(np.mean(np.log(variances)))


def least_of(cost: Callable[[float], float], least: float, most: float) -> float:
    """Find where `cost` is least, on a coarse scale of ratios and then by parabolas."""
    count = max(math.ceil(math.log(most / least, _COARSE_STEP)) + 1, 3)
    costs = {log: cost(math.exp(log)) for log in np.linspace(math.log(least), math.log(most), count).tolist()}
    for _ in range(_REFINEMENTS):
        logs = sorted(costs)
        best = min(logs, key=costs.__getitem__)
        near = logs[max(logs.index(best) - 1, 0) : logs.index(best) + 2]
        farthest = max(near, key=lambda log: abs(log - best))
        log = best + (farthest - best) / 3
        if len(near) == 3 and (parabola := np.polyfit(near, [costs[each] for each in near], 2))[0] > 0:
            vertex = -parabola[1] / (2 * parabola[0])
            log = vertex if abs(vertex - best) > _CLOSE else log
        if abs(farthest - best) < 8 * _CLOSE:
            break
        costs[log] = cost(math.exp(log))
    return math.exp(min(costs, key=costs.__getitem__))


def _ranges(points: Points) -> Floats:
    starts = np.arange(0, len(points.values), _EXCERPT)
    return np.maximum.reduceat(points.values, starts) - np.minimum.reduceat(points.values, starts)
