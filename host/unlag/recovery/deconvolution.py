"""Taking the lag out of a whole record, looking both ways in time, in flat memory."""

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, closing
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from typing import Any

import numpy as np

from unlag.errors import InputError
from unlag.linear.plant import Plant
from unlag.progress import Progress, no_progress
from unlag.quantity import format_quantity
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

COLUMNS = ("recovered", "low", "high", "missing")

# Readings are averaged in groups, each time this many times larger, while a smoothing time holds enough.
_COARSER, _FEWEST_IN_SMOOTHING = 8, 3
_FEWEST_POINTS = 64
_FEWEST_READINGS, _MOST_POLES = 8, 8
_PIECE = 16384
_UNSUITED = 4  # times the smoothing that a record would have by itself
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
                "Give a longer record, or another signal.",
            )
        self._plant, self._interval_s = plant, self._grid.interval_s
        self._spikes = SpikeFilter(plant, self._interval_s)
        mend = without_stairs if self._cleaner.is_held else self._spikes
        readings = ((t, mend(x), speed) for t, x, speed in self._cleaner.readings())
        points = ((*block[:3], np.ones(len(block[0]))) for block in merged(readings))
        self._spools = {1: self.enter_context(closing(Spool(points)))}
        self._code = resting_code(next(self._cleaner.readings())[1])
        self._evidence, self._model = cache(self._evidence_at), cache(self._model_for)

    def smoothing(self, time_s: float | None = None) -> Smoothing:
        """Return the smoothing with `time_s`, or else the plant's own, or else the likeliest."""
        if time_s is None:
            return self._own
        if not 0 < time_s < math.inf:
            raise InputError(f"`smoothing_s` is {time_s:g}.", "Give a time above zero, or leave it out.")
        rough = self._possible(Smoothing(time_s))
        evidence = self._evidence(self._width(rough.time_s))
        evidence.follow_directions(rough)
        return evidence.best_shape(rough, keeps_time=True)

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
        kept, rows, missing, sketch = [], 0, 0, Sketch(self._grid.rows)
        for time_s, values, _ in self._cleaner.rows():
            columns = dict(zip(COLUMNS, (*self._banded(smoothing, time_s), np.isnan(values)), strict=True))
            write(columns) if write else kept.append(columns | {"time_s": time_s})
            if not self._cleaner.is_held:
                sketch.add(time_s, *(columns[name] for name in COLUMNS[:3]))
            rows, missing = rows + len(values), missing + int(np.isnan(values).sum())
            progress("Deconvolving", rows / self._cleaner.count)
        for time_s, *_ in self._cleaner.readings() if self._cleaner.is_held else ():
            sketch.add(time_s, *self._banded(smoothing, time_s))
        curves = sketch.curves()
        noise = math.sqrt(self._model(self._own)[1] * self._width(self._own.time_s))
        return Deconvolution(
            column=self._signal.name,
            unit=self._signal.unit,
            rows=rows,
            rows_missing=missing,
            smoothing_s=smoothing.time_s,
            noise=noise,
            band=float(np.median(curves[3] - curves[2]) / 2),
            warnings=(*self._signal.warnings, *self._warnings(smoothing, curves, noise)),
            notes=(*self._signal.notes, *self._cleaner.notes, *self._spikes.notes),
            sketches=(sketched(self._cleaner.readings(), self._grid.rows), curves),
            **{name: np.concatenate([each[name] for each in kept]) for name in (kept[0] if kept else ())},
        )

    def estimate(self, smoothing: Smoothing, time_s: Floats) -> Floats:
        """Return the input at `time_s`, and its variance if the signal suits `smoothing`."""
        (smoother, noise_variance), plant = self._model(smoothing := self._possible(smoothing)), self._plant
        spool, margin = self._spool(self._width(smoothing.time_s)), smoother.margin
        if plant.uncertainty:
            margin += min(int(3 * lag_s(plant) / smoother.interval_s), _PIECE)
        late_s = time_s + plant.dead_time_s + plant.clock_offset_s
        places, pieces = spool.locate(late_s), []
        for asked_s in np.split(
            late_s, np.flatnonzero(np.diff((places - places[0]) // max(_PIECE, 2 * margin))) + 1
        ):
            first, last = spool.locate(asked_s[[0, -1]])
            start, stop = first - STRIDE - margin, last + margin + 1
            points = _with_blanks(spool.read(start, stop), asked_s, smoother.interval_s)
            mean, variance, speed = smoother.estimate(points, (start < 0, stop > spool.count))
            variance *= noise_variance * _SURE[smoothing.shape] ** 2
            variance += plant_variance(plant, points.time_s, mean, speed)
            pieces.append([np.interp(asked_s, points.time_s, each) for each in (mean, variance)])
        return np.hstack(pieces)

    def _banded(self, smoothing: Smoothing, time_s: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the result and its band. Any smoothing but the record's or the plant's own widens it."""
        recovered, variance = self.estimate(self._own, time_s)
        if smoothing != self._own:
            own, recovered = recovered, self.estimate(smoothing, time_s)[0]
            reach = 0 if self._cleaner.is_held else int(math.pi * smoothing.time_s / self._interval_s)
            variance += _moving_mean((recovered - own) ** 2, reach)
        half = NORMAL_95 * self._plant.band_scale * np.sqrt(variance)
        return recovered, recovered - half, recovered + half

    @cached_property
    def _own(self) -> Smoothing:
        if self._plant.smoothing_s:
            return self._possible(Smoothing(self._plant.smoothing_s))
        width, finest = 1, FINEST
        while self._width((rough := self._evidence(width).likeliest_rough(finest)).time_s) > width:
            width, finest = _COARSER * width, _FEWEST_IN_SMOOTHING / 2
        return self._possible(self._evidence(width).best_shape(rough, keeps_time=False))

    def _model_for(self, smoothing: Smoothing) -> tuple[Smoother, float]:
        """Return the smoother, and the variance of the noise in one of its points."""
        evidence = self._evidence(self._width(smoothing.time_s))
        evidence.follow_directions(smoothing)
        return evidence.smoother(smoothing), evidence.noise_variance(smoothing)

    def _warnings(self, smoothing: Smoothing, curves: Floats, noise: float) -> Iterator[str]:
        if not 1 / _UNSUITED < smoothing.time_s / self._own.time_s < _UNSUITED:
            used, own = (format_quantity(each.time_s, "s", 3) for each in (smoothing, self._own))
            yield f"The smoothing is {used}, and {own} would suit this record. The band is wider for that."
        yield from too_fast(self._plant, self._interval_s)
        if lag_s(self._plant) > curves[0, -1] - curves[0, 0]:
            yield "The recording is shorter than the sensor's lag. Check the unit of its times."
        elif np.median(curves[3] - curves[2]) > np.ptp(curves[1]) > 20 * noise:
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
