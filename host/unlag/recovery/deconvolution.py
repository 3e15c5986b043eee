"""Taking the lag out of a whole record, looking both ways in time, in flat memory."""

import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing
from dataclasses import dataclass, field
from functools import cache, cached_property
from typing import Any

import numpy as np

from unlag.errors import InputError
from unlag.progress import Progress, no_progress
from unlag.quantity import format_quantity
from unlag.recording import Floats
from unlag.recovery.band import NORMAL_95, plant_variance
from unlag.recovery.cleaning import SpikeFilter, without_stairs
from unlag.recovery.inputs import Input
from unlag.recovery.measures import resting_code
from unlag.recovery.methods import too_fast
from unlag.recovery.regridding import find_grid, merged, sketch
from unlag.recovery.settling import lag_s
from unlag.recovery.smoother import Points
from unlag.recovery.smoothing import FINEST, ROUGH, Evidence, Smoothing
from unlag.recovery.spool import STRIDE, Spool
from unlag.result import Plottable

COLUMNS = ("recovered", "low", "high", "missing")

# Readings are averaged in groups, each time this many times larger, while a smoothing time holds enough.
_COARSER, _FEWEST_IN_SMOOTHING = 8, 3
_FEWEST_POINTS = 64
_FEWEST_READINGS, _MOST_POLES = 8, 8
_PIECE = 16384
_UNSUITED = 4  # times the smoothing that a record would have by itself
_UNSMOOTHED = 0.5  # of an interval
_PAST_HUM = 3  # hum is removed if it is this many times faster than the cut-off
# Slow waves have less near the cut-off than their shape allows for. Unscaled, the band covered 98% to 100%.
_SURE = (1.0, 1.0, 0.9)


@dataclass(frozen=True, eq=False)
class Deconvolution(Plottable):
    """A signal without its lag, and a 95% band from `low` to `high`, for each of the user's own rows.

    `missing` marks the rows that had no reading, which are estimated from their neighbours. The arrays are
    None if the rows went from a file to a file. `noise` is the rms in one reading, and `band` is the median
    half-width. If the times were dates, `start` is the first.
    """

    drawn_by = "recovery.deconvolution_figure"

    column: str
    unit: str
    rows: int
    rows_missing: int
    smoothing_s: float
    noise: float
    band: float
    warnings: tuple[str, ...]
    notes: tuple[str, ...] = field(repr=False)
    sketches: tuple[Floats, ...] = field(repr=False)
    time_s: Any = field(default=None, repr=False)
    recovered: Any = field(default=None, repr=False)
    low: Any = field(default=None, repr=False)
    high: Any = field(default=None, repr=False)
    missing: Any = field(default=None, repr=False)
    start: Any = field(default=None, repr=False)


class Deconvolver(ExitStack):
    """A record that is ready to be deconvolved."""

    def __init__(self, signal: Input) -> None:
        super().__init__()
        plant = signal.plant
        if not 0 < plant.order <= _MOST_POLES:
            raise InputError(f"The plant has {plant.order} poles to remove.", f"Give 1 to {_MOST_POLES}.")
        self.signal, self._grid = signal, find_grid(signal.readings, 0.0)
        if self._grid.rows - self._grid.repeats < _FEWEST_READINGS:
            raise InputError(
                f"The signal has fewer than {_FEWEST_READINGS} readings at different times.",
                "Give a longer record, or another signal.",
            )
        self._plant, self._interval_s = plant, self._grid.interval_s
        self._spikes = SpikeFilter(plant, self._interval_s)
        mend = without_stairs if signal.is_held else self._spikes
        readings = merged((time_s, mend(values), speed) for time_s, values, speed in signal.readings())
        points = ((*block[:3], np.ones(len(block[0]))) for block in readings)
        self._readings = self.enter_context(closing(Spool(points)))
        self._code = resting_code(next(signal.readings())[1])
        self._evidence = cache(self._gather_evidence)

    def smoothing(self, time_s: float | None = None) -> Smoothing:
        """Return the smoothing with `time_s`, or else the plant's own, or else the likeliest."""
        if time_s is None:
            return self._own
        if not 0 < time_s < math.inf:
            raise InputError(f"`smoothing_s` is {time_s:g}.", "Give a time above zero, or leave it out.")
        rough = self._possible(Smoothing(time_s))
        evidence = self._evidence(self._width(rough))
        evidence.follow_directions(rough)
        return evidence.best_shape(rough, keeps_time=True)

    def run(
        self,
        smoothing: Smoothing | float | None,
        write: Callable[[dict[str, Any]], None] | None = None,
        progress: Progress = no_progress,
    ) -> Deconvolution:
        """Deconvolve every row. `write` gets the new columns in pieces, or else the result keeps them."""
        if not isinstance(smoothing, Smoothing):
            smoothing = self.smoothing(smoothing)
        smoothing, signal = self._possible(smoothing), self.signal
        rows, missing, kept, sketches = 0, 0, [], []
        for time_s, values, _ in signal.rows():
            banded = self._banded(smoothing, time_s)
            columns = dict(zip(COLUMNS, (*banded, np.isnan(values)), strict=True))
            if write:
                write(columns)
            else:
                kept.append(columns | {"time_s": time_s})
            sketches.append(sketch(self._grid.rows, time_s, *banded))
            rows, missing = rows + len(values), missing + int(np.isnan(values).sum())
            progress("Deconvolving", rows / signal.count)
        if signal.is_held:  # the plot shows the rows that the log left out too
            sketches = [
                sketch(self._grid.rows, t, *self._banded(smoothing, t)) for t, *_ in signal.readings()
            ]
        curves, width = np.hstack(sketches), self._width(self._own)
        band = float(np.median(curves[3] - curves[2]) / 2)
        noise = math.sqrt(self._evidence(width).model(self._own)[1] * width)
        return Deconvolution(
            column=signal.name,
            unit=signal.unit,
            rows=rows,
            rows_missing=missing,
            smoothing_s=smoothing.time_s,
            noise=noise,
            band=band,
            warnings=(*signal.warnings, *self._warnings(smoothing, curves, noise, band)),
            notes=(*signal.notes, *self._spikes.notes),
            sketches=(signal.sketch(self._grid.rows), curves),
            **{name: np.concatenate([each[name] for each in kept]) for name in (kept[0] if kept else ())},
        )

    def estimate(self, smoothing: Smoothing, time_s: Floats) -> Floats:
        """Return the input at `time_s`, and its variance if the signal suits `smoothing`."""
        smoothing, plant = self._possible(smoothing), self._plant
        evidence = self._evidence(self._width(smoothing))
        smoother, _, noise_variance = evidence.model(smoothing)
        spool, margin = evidence.spool, smoother.margin
        if plant.uncertainty:
            margin += min(int(3 * lag_s(plant) / smoother.interval_s), _PIECE)
        late_s = time_s + plant.dead_time_s + plant.clock_offset_s
        places, pieces = spool.locate(late_s), []
        cuts = np.flatnonzero(np.diff((places - places[0]) // max(_PIECE, 2 * margin))) + 1
        for asked_s in np.split(late_s, cuts):
            first, last = spool.locate(asked_s[[0, -1]])
            start, stop = first - STRIDE - margin, last + margin + 1
            points = _with_blanks(spool.read(start, stop), asked_s, smoother.interval_s)
            mean, variance, speed = smoother.estimate(points, (start < 0, stop > spool.count))
            variance *= noise_variance * _SURE[smoothing.shape] ** 2
            variance += plant_variance(plant, points.time_s, mean, speed)
            pieces.append([np.interp(asked_s, points.time_s, each) for each in (mean, variance)])
        return np.hstack(pieces)

    def _banded(self, smoothing: Smoothing, time_s: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the result and its band. What narrowed the band for one record need not hold for another."""
        recovered, variance = self._beside(self._own, smoothing, time_s)
        variance *= self._plant.band_scale**2
        if self._plant.band_scale < 1 and not any(self._not_white(self._likeliest, np.inf)):
            variance = np.maximum(variance, self._beside(self._likeliest, smoothing, time_s)[1])
        half = NORMAL_95 * np.sqrt(variance)
        return recovered, recovered - half, recovered + half

    def _beside(self, suited: Smoothing, smoothing: Smoothing, time_s: Floats) -> tuple[Floats, Floats]:
        """Return the result with `smoothing`, and its variance if the signal is in truth as for `suited`."""
        recovered, variance = self.estimate(suited, time_s)
        if smoothing != suited:
            own, recovered = recovered, self.estimate(smoothing, time_s)[0]
            reach = 0 if self.signal.is_held else int(math.pi * smoothing.time_s / self._interval_s)
            variance += _moving_mean((recovered - own) ** 2, reach)
        return recovered, variance

    @property
    def _own(self) -> Smoothing:
        stored_s = self._plant.smoothing_s
        return self._possible(Smoothing(stored_s)) if stored_s else self._likeliest

    @cached_property
    def _likeliest(self) -> Smoothing:
        width, finest = 1, FINEST
        while self._width(rough := self._evidence(width).likeliest_rough(finest)) > width:
            width, finest = _COARSER * width, _FEWEST_IN_SMOOTHING / 2
        return self._possible(self._evidence(width).best_shape(rough, keeps_time=False))

    def _warnings(self, smoothing: Smoothing, curves: Floats, noise: float, band: float) -> Iterator[str]:
        if not 1 / _UNSUITED < smoothing.time_s / self._own.time_s < _UNSUITED:
            used, own = (format_quantity(each.time_s, "s", 3) for each in (smoothing, self._own))
            yield f"The smoothing is {used}, and {own} would suit this record. The band is wider for that."
        yield from too_fast(self._plant, self._interval_s)
        if lag_s(self._plant) > curves[0, -1] - curves[0, 0]:
            yield "The recording is shorter than the sensor's lag. Check the unit of its times."
        elif 2 * band > np.ptp(curves[1]) > 20 * noise:
            yield "The band is wider than the result's swing. Check the plant, or give more `smoothing_s`."
        if not self._plant.smoothing_s:  # or else a reference has tested the band
            yield from self._not_white(smoothing, band)

    def _not_white(self, smoothing: Smoothing, band: float) -> Iterator[str]:
        """Warn of noise that the band may not hold. Readings alone cannot tell it from a signal."""
        evidence = self._evidence(self._width(self._likeliest))
        if evidence.spectrum and (hum_hz := evidence.spectrum.likely_hum_hz(smoothing.time_s, band / 2)):
            enough = format_quantity(_PAST_HUM / (math.tau * hum_hz), "s", 2).replace(" ", "")
            yield (
                f"A faint, steady wave of {format_quantity(hum_hz, 'Hz', 2)} was taken for signal. "
                f"If it is hum, the band is too narrow: give `smoothing_s={enough}`."
            )
        elif self._likeliest.shape != ROUGH and smoothing.time_s < _UNSMOOTHED * self._interval_s:
            yield (
                "No white noise was found, so every wiggle was taken for signal. "
                "If the noise is filtered, the band is far too narrow: give `smoothing_s`."
            )
        elif evidence.finest_s:
            yield "The noise seems to be filtered or to have hum, so the band is only a rough guide."

    def _possible(self, smoothing: Smoothing) -> Smoothing:
        least_s, most_s = FINEST * self._interval_s, self._grid.rows * self._interval_s
        return Smoothing(min(max(smoothing.time_s, least_s), most_s), smoothing.shape)

    def _width(self, smoothing: Smoothing) -> int:
        """Return how many readings may be averaged into one point."""
        in_smoothing = smoothing.time_s / self._interval_s
        most = min(in_smoothing / _FEWEST_IN_SMOOTHING, self._grid.rows / _FEWEST_POINTS)
        return int(_COARSER ** int(math.log(max(most, 1), _COARSER)))

    def _gather_evidence(self, width: int) -> Evidence:
        """Return the evidence of the readings, averaged in groups of `width`."""
        spool, interval_s = self._readings, width * self._interval_s
        if width > 1:
            first_s = spool.read(0, 1).time_s[0] - self._interval_s / 2
            blocks = (points[:3] for points in spool.blocks())
            groups = merged(blocks, lambda time_s: np.floor((time_s - first_s) / interval_s))
            spool = self.enter_context(closing(Spool((*block[:3], block[3] / width) for block in groups)))
        return Evidence(spool, self._plant, interval_s, self._code**2 / 12 / width)


def _moving_mean(values: Floats, reach: int) -> Floats:
    sums, rows = np.append(0, np.cumsum(values)), np.arange(len(values))
    first, after = (rows - reach).clip(min=0), (rows + reach + 1).clip(max=len(values))
    return np.asarray((sums[after] - sums[first]) / (after - first))


def _with_blanks(points: Points, asked_s: Floats, interval_s: float) -> Points:
    """Add points with no reading where a time is asked for inside a gap, or beyond an end."""
    around_s = np.concatenate([[-np.inf], points.time_s, [np.inf]])
    after = np.searchsorted(points.time_s, asked_s)
    lone = (around_s[after + 1] - around_s[after] > 1.5 * interval_s) & (around_s[after + 1] != asked_s)
    if not lone.any():
        return points
    # The first and the last in each interval are enough.
    edges = np.diff(np.floor(asked_s[lone] / interval_s) + after[lone], prepend=np.inf, append=np.inf) != 0
    blank_s = np.unique(asked_s[lone][edges[:-1] | edges[1:]])
    blanks = blank_s, *(np.interp(blank_s, points.time_s, x) for x in points[1:3]), 0 * blank_s
    return Points(*np.insert(np.array(points), np.searchsorted(points.time_s, blank_s), blanks, axis=1))
