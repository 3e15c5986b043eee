"""Taking the lag out of a whole record, looking both ways in time, in flat memory."""

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, closing
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any

import numpy as np

from unlag.errors import InputError
from unlag.linear.plant import Plant
from unlag.progress import Progress, no_progress
from unlag.quantity import require_within
from unlag.recording import Floats
from unlag.recovery.band import NORMAL_95, plant_variance
from unlag.recovery.cleaning import Cleaner, without_stairs
from unlag.recovery.inputs import Input
from unlag.recovery.measures import resting_code
from unlag.recovery.methods import SpikeFilter, too_fast
from unlag.recovery.regridding import Block, find_grid, merged
from unlag.recovery.settling import lag_s
from unlag.recovery.sketch import Sketch, sketched
from unlag.recovery.smoother import Points, Smoother
from unlag.recovery.smoothing import FINEST, Evidence, Smoothing
from unlag.recovery.spool import STRIDE, Spool
from unlag.result import Plottable

Write = Callable[[dict[str, Any]], None]

# Readings are averaged in groups, each time this many times larger, while a smoothing time holds enough.
_COARSER, _FEWEST_IN_SMOOTHING = 8, 3
_FEWEST_POINTS = 64
_FEWEST_READINGS, _MOST_POLES = 8, 8
_PIECE = 16384
# Slow waves have less near the cut-off than their shape allows for. Unscaled, the band covered 98% to 100%.
_SURE = (1.0, 1.0, 0.9)


@dataclass(frozen=True, eq=False)
class Deconvolution(Plottable):
    """A signal without its lag, and a 95% band from `low` to `high`, for each of the user's own rows.

    `missing` marks the rows that had no reading, which are estimated from their neighbours. The arrays are
    None if the rows went from a file to a file. `noise` is the rms in one reading, and `band` is the median
    half-width.
    """

    drawn_by = "recovered.deconvolution_figure"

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


class Deconvolver(ExitStack):
    """A record that is ready to be deconvolved. A column beside the signal is its slowest τ, row by row."""

    def __init__(self, signal: Input, plant: Plant) -> None:
        super().__init__()
        if not 0 < plant.order <= _MOST_POLES:
            raise InputError(f"The plant has {plant.order} poles to remove.", f"Give 1 to {_MOST_POLES}.")
        plant = _at_usual_speed(signal, plant)
        self._signal, self._cleaner = signal, Cleaner(lambda: _with_speed(signal.blocks(), plant), plant)
        self._grid = find_grid(self._cleaner.readings, 0.0)
        if self._grid.rows - self._grid.repeats < _FEWEST_READINGS:
            raise InputError(
                f"The signal has fewer than {_FEWEST_READINGS} readings at different times.",
                "Give a longer record, or another `column`.",
            )
        self._plant, self._interval_s = plant, self._grid.interval_s
        self._spikes = SpikeFilter(plant, self._interval_s)
        mend = without_stairs if self._cleaner.is_held else self._spikes
        readings = ((t, mend(x), speed) for t, x, speed in self._cleaner.readings())
        points = ((*block[:3], np.ones(len(block[0]))) for block in merged(readings))
        self._spools = {1: self.enter_context(closing(Spool(points)))}
        self._code = resting_code(next(self._cleaner.readings())[1])
        self._evidence = cache(self._evidence_at)

    def smoothing(self, time_s: float | None = None) -> Smoothing:
        """Return the smoothing with `time_s`, or else the plant's own, or else the likeliest."""
        if time_s is not None:
            require_within("smoothing_s", time_s, 1e-18, 1e12, "s")
            rough = self._possible(Smoothing(time_s))
            evidence = self._evidence(self._width(rough.time_s))
            evidence.follow_directions(rough)
            return evidence.best_shape(rough, keeps_time=True)
        if self._plant.smoothing_s:
            return Smoothing(self._plant.smoothing_s)
        width, finest = 1, FINEST
        while (
            self._width((rough := (evidence := self._evidence(width)).likeliest_rough(finest)).time_s) > width
        ):
            width, finest = _COARSER * width, _FEWEST_IN_SMOOTHING / 2
        return evidence.best_shape(rough, keeps_time=False)

    def run(
        self,
        smoothing: Smoothing | float | None,
        write: Write | None = None,
        progress: Progress = no_progress,
    ) -> Deconvolution:
        """Deconvolve every row. `write` gets the new columns in pieces, or else the result keeps them."""
        smoothing = self._possible(
            smoothing if isinstance(smoothing, Smoothing) else self.smoothing(smoothing)
        )
        width = self._width(smoothing.time_s)
        evidence = self._evidence(width)
        evidence.follow_directions(smoothing)
        noise_variance = evidence.noise_variance(smoothing)
        kept, rows, missing, sketch = [], 0, 0, Sketch(self._grid.rows // width)
        for time_s, values, recovered, half in self._pieces(smoothing, width, noise_variance, sketch):
            columns = dict(
                recovered=recovered, low=recovered - half, high=recovered + half, missing=np.isnan(values)
            )
            rows, missing = rows + len(values), missing + int(np.isnan(values).sum())
            progress("Deconvolving", rows / self._cleaner.count)
            write(columns) if write else kept.append(columns | {"time_s": time_s})
        curves = sketch.curves()
        return Deconvolution(
            column=self._signal.name,
            unit=self._signal.unit,
            rows=self._cleaner.count,
            rows_missing=missing,
            smoothing_s=smoothing.time_s,
            noise=math.sqrt(noise_variance * width),
            band=float(np.median(curves[3] - curves[2]) / 2),
            warnings=(*self._signal.warnings, *self._warnings(curves, noise_variance)),
            notes=(*self._signal.notes, *self._cleaner.notes, *self._spikes.notes),
            sketches=(sketched(self._cleaner.readings(), self._grid.rows), curves),
            **{name: np.concatenate([each[name] for each in kept]) for name in (kept[0] if kept else ())},
        )

    def _pieces(
        self, smoothing: Smoothing, width: int, noise_variance: float, sketch: Sketch
    ) -> Iterator[tuple[Floats, ...]]:
        """Yield the rows' times, their readings or NaN, the result, and half the band's width."""
        plant, spool = self._plant, self._spool(width)
        smoother = Smoother(plant, smoothing.time_s, smoothing.shape, width * self._interval_s)
        margin, late_s, drawn_s = smoother.margin, plant.dead_time_s + plant.clock_offset_s, -math.inf
        if plant.uncertainty:
            margin += min(int(3 * lag_s(plant) / smoother.interval_s), _PIECE)
        for time_s, values, _ in self._cleaner.rows():
            places = spool.locate(time_s + late_s)
            cuts = np.flatnonzero(np.diff((places - places[0]) // max(_PIECE, 2 * margin))) + 1
            for rows in np.split(np.arange(len(time_s)), cuts):
                asked_s = time_s[rows] + late_s
                points = spool.read(places[rows[0]] - STRIDE - margin, places[rows[-1]] + margin)
                points = _with_blanks(points, asked_s, smoother.interval_s)
                mean, variance, speed = smoother.estimate(points)
                variance = noise_variance * _SURE[smoothing.shape] ** 2 * variance + plant_variance(
                    plant, points.time_s, mean, speed
                )
                half = NORMAL_95 * plant.band_scale * np.sqrt(variance)
                if (drawn := (points.time_s > drawn_s) & (points.time_s <= asked_s[-1])).any():
                    sketch.add(*(x[drawn] for x in (points.time_s - late_s, mean, mean - half, mean + half)))
                drawn_s = asked_s[-1]
                yield (
                    time_s[rows],
                    values[rows],
                    *(np.interp(asked_s, points.time_s, x) for x in (mean, half)),
                )

    def _warnings(self, curves: Floats, noise_variance: float) -> Iterator[str]:
        yield from too_fast(self._plant, self._interval_s)
        if lag_s(self._plant) > curves[0, -1] - curves[0, 0]:
            yield "The recording is shorter than the sensor's lag. Check its time unit, or give `rate_hz`."
        elif np.median(curves[3] - curves[2]) > np.ptp(curves[1]) > 20 * noise_variance**0.5:
            yield "The band is wider than the result's swing. Check the plant, or give more `smoothing_s`."

    def _possible(self, smoothing: Smoothing) -> Smoothing:
        least_s, most_s = FINEST * self._interval_s, self._grid.rows * self._interval_s
        return Smoothing(min(max(smoothing.time_s, least_s), most_s), smoothing.shape)

    def _width(self, smoothing_s: float) -> int:
        """Return how many readings may be averaged into one point."""
        most = min(smoothing_s / self._interval_s / _FEWEST_IN_SMOOTHING, self._grid.rows / _FEWEST_POINTS)
        return int(_COARSER ** int(math.log(max(most, 1), _COARSER)))

    def _spool(self, width: int) -> Spool:
        if width not in self._spools:
            first_s = self._spools[1].read(0, 1).time_s[0] - self._interval_s / 2
            groups = merged(
                (points[:3] for points in self._spools[1].blocks()),
                lambda time_s: np.floor((time_s - first_s) / (width * self._interval_s)),
            )
            points = ((*block[:3], block[3] / width) for block in groups)
            self._spools[width] = self.enter_context(closing(Spool(points)))
        return self._spools[width]

    def _evidence_at(self, width: int) -> Evidence:
        return Evidence(self._spool(width), self._plant, width * self._interval_s, self._code**2 / 12 / width)


def _at_usual_speed(signal: Input, plant: Plant) -> Plant:
    """Return the plant with the usual τ of any column of them, which then takes the place of its own."""
    if len(next(signal.blocks())) < 3:
        return plant
    known = (taus_s[~np.isnan(taus_s)] for _, _, taus_s in signal.blocks())
    ranges_s = np.array([np.quantile(taus_s, [0, 0.5, 1]) for taus_s in known if len(taus_s)])
    if not plant.taus_s:
        raise InputError("The plant has no time constant to vary.", "Give one that has.")
    if not (ranges_s.size and ranges_s.min() > 1e-18 and ranges_s.max() < 1e12):
        raise InputError(
            "The time constants for the rows are not all positive and finite.",
            "Give each in seconds. One that is unknown may be left empty.",
        )
    speed = max(plant.taus_s) / float(np.median(ranges_s[:, 1]))
    return replace(plant.at_speed(speed), tau_falling_s=plant.tau_falling_s and plant.tau_falling_s / speed)


def _with_speed(blocks: Iterable[Block], plant: Plant) -> Iterator[Block]:
    """Turn any column of time constants into the plant's speed. One that is missing is its neighbours'."""
    last_s = usual_s = max(plant.taus_s, default=1.0)
    for time_s, values, *given in blocks:
        taus_s = np.full(len(time_s), last_s)
        if given and (known := np.isfinite(given[0])).any():
            taus_s = np.interp(time_s, time_s[known], given[0][known])
        last_s = taus_s[-1]
        yield time_s, values, usual_s / taus_s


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
