"""The sample periods that the optimiser tries, each as a design with its free parts at their shortest."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cache

import numpy as np

from unlag.board import Board
from unlag.compiler.timing import schedule
from unlag.design import clocks
from unlag.design.allocation import FreeParameters
from unlag.design.planning import clocked, periods_us
from unlag.design.specification import Specification, wanted_delays_s
from unlag.linear.plant import Plant
from unlag.model import Design, Impossible
from unlag.model.options import MAX_PERIOD_US
from unlag.resources import config_format
from unlag.stages import Smoother

FEWEST_UPDATES = 10  # of the output in a settling time, so that it is no staircase
FINEST_SAMPLES = 80  # in a settling time; finer sampling gains little, and costs CPU
DELAY_TOLERANCE = 0.003  # how much more than at the best period a fixed T may be off

Start = tuple[Design, FreeParameters]


class StartingPoints:
    def __init__(self, plant: Plant, board: Board, spec: Specification) -> None:
        self._plant, self._board, self._spec = plant, board, spec
        self._first_of = cache(self._start_at)

    def within(self, settling_s: float) -> list[Start]:
        """Return a start for each period that could suit this settling time, longest period first."""
        found = (self._first_of(tuple(periods)) for periods in self._period_choices(settling_s))
        by_period = {start[0].period_us: start for start in found if start}
        starts = [by_period[period_us] for period_us in sorted(by_period, reverse=True)]
        if self._spec.fixes_delays and starts:
            most = min(map(self._delay_error, starts)) + DELAY_TOLERANCE
            return [start for start in starts if self._delay_error(start) <= most]
        # With the oversampling fixed, a longer period only wastes conversions.
        return starts[-4:] if self._spec.oversample else starts

    def _period_choices(self, settling_s: float) -> Iterator[list[int]]:
        """Yield lists of periods. The first that works is taken from each."""
        adc, spec = self._board.adc, self._spec
        if spec.rate_hz:
            with suppress(Impossible):
                yield periods_us(self._plant, self._board, spec)
            return
        least_us = (spec.oversample or 1) * 1e6 / adc.max_rate_hz
        most_us = min(spec.most_oversample * 1e6 / adc.min_rate_hz, MAX_PERIOD_US)
        poles = self._plant.order + len(spec.input_taus_s) + (spec.output_tau_s is not None)
        fewest = poles + (spec.average or 1)
        most = config_format.MAX_HISTORY if spec.most_oversample < math.inf else FINEST_SAMPLES
        # The best T stand in simple ratios, like 1 : 2 : 3, so a few samples often do as well as many.
        counts = [fewest, fewest + 1, 2 * fewest, 3 * fewest]
        smooth = max(1.3 * FEWEST_UPDATES, fewest + 2)
        counts += np.geomspace(smooth, max(most, 2 * fewest), 6).tolist()
        # The first conversion of a sample is taken at once, and needs none of the time.
        ideals_us = [1e6 * (settling_s + 1 / adc.max_rate_hz) / count for count in counts]
        if spec.fixes_delays:
            shortest_us = 1e6 * min(wanted_delays_s(self._plant, spec))
            ideals_us = [shortest_us / count for count in (1, 2, 3, 5, 10, 20, 50)] + ideals_us[-3:]
        for ideal_us in ideals_us:
            yield clocks.periods_below_us(min(ideal_us, most_us), least_us, self._board, spec)
        if min(ideals_us) < 10 * least_us:
            # Periods are few near the board's limit, and the CPU rules out the first.
            quickest = clocks.round_periods_us(least_us, 30 * least_us, spec)
            for factor in (1, 2, 3):
                if factor * least_us >= min(ideals_us) / 2:
                    yield [period_us for period_us in quickest if period_us >= factor * least_us]

    def _start_at(self, periods: tuple[int, ...]) -> Start | None:
        shortest = self._spec if self._spec.fixes_delays else replace(self._spec, delays_s=(1e-9,))
        try:
            design = clocked(self._plant, self._board, shortest, periods)
        except Impossible:
            return None
        return design, self._free_parameters(design)

    def _free_parameters(self, design: Design) -> FreeParameters:
        """Free the moving average and the smoothing, as far as the CPU and the history have room for them."""
        spec = self._spec
        smoothers = sum(not stage.order for stage in design.stages)
        may_average = spec.average is None and not spec.mains_hz
        may_smooth = spec.smoothing_s is None and smoothers < config_format.MAX_SMOOTHERS
        for average, smoothing in ((True, True), (True, False), (False, True)):
            free = FreeParameters(not spec.fixes_delays, average and may_average, smoothing and may_smooth)
            with suppress(Impossible):
                stages = (*design.stages, Smoother(design.interval_s)) if free.smoothing else design.stages
                schedule(replace(design, stages=stages, average=design.average + free.average))
                return free
        return FreeParameters(not spec.fixes_delays, False, False)

    def _delay_error(self, start: Start) -> float:
        design, _ = start
        made_s = [stage.delay_samples * design.interval_s for stage in design.stages if stage.order]
        wanted_s = wanted_delays_s(self._plant, self._spec)
        return float(np.abs(np.log(np.divide(sorted(made_s), sorted(wanted_s)))).max())
