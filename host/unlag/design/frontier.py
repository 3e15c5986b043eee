"""Finds the quietest design within a given time.

Each sample period that is worth trying gives a start: a design with its free parts at their shortest.
`allocation` shares the samples among its stages, and `output_choice` picks the carrier and the filter.
A quick pass ranks the starts, and a thorough one divides the time between the stages and the filter at the
best few. `assess` has the last word, since only it knows about 32 bits.
"""

import itertools
import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from unlag.board import Board
from unlag.circuits.output_filter import OutputFilter
from unlag.compiler.timing import schedule
from unlag.design import clocks, computed
from unlag.design.allocation import FreeParameters, allocate
from unlag.design.output_choice import Choice, Goal, choose_output, noise_exponent
from unlag.design.planning import clocked, periods_us, plan
from unlag.design.report import Report, assess_stages
from unlag.design.specification import Specification, removable, time_scales_s, wanted_delays_s
from unlag.linear.plant import Plant
from unlag.model import Design, Impossible
from unlag.model.options import MAX_PERIOD_US
from unlag.resources import config_format
from unlag.stages import Smoother

FEWEST_UPDATES = 10  # of the output in a settling time, so that it is no staircase
FINEST_SAMPLES = 80  # in a settling time; finer sampling gains little, and costs CPU
DELAY_TOLERANCE = 0.003  # how much more than at the best period a fixed T may be off
PROMISING = 1.25  # the thorough pass seldom brings the noise down by more than this
SMOOTH_WORTH = 1.5  # the most that ten updates in a settling time may multiply the noise by
MOST_THOROUGH = 3  # periods, while they give designs
MOST_REFUSALS = 3  # each takes time, and where 32 bits fail the quietest few, the rest are seldom of use
LOAD_PENALTY = 0.2  # the noise counts as 1 + this × the CPU load, so that a lighter design wins a near tie
SHORTER_PENALTY = 1.005  # likewise for each shorter period, since a capture then covers less time
FILTER_SHARES = (0, 0.06, 0.12, 0.18, 0.25, 0.33)  # of the stages' time, to try giving to the filter

Start = tuple[Design, FreeParameters]


@dataclass(frozen=True)
class Point:
    """The quietest design found that takes no longer than `allowed_s`, with the goal's two figures."""

    allowed_s: float
    design: Design
    report: Report
    noise_v: float = math.nan
    time_s: float = math.nan


@dataclass(frozen=True)
class _Estimate:
    start: Start
    spare: int  # the samples, beyond the fewest, that should use up the time
    fewest_spare: int
    cost_v: float
    penalty: float


class Frontier:
    """The quietest design for one `goal`, at any time. `lag_s` is the sum of the time constants to remove."""

    def __init__(self, plant: Plant, board: Board, spec: Specification, goal: Goal) -> None:
        self._asked, self._board, self._goal = (plant, board, spec), board, goal
        self._removed, self._spec = removable(plant, spec)
        self.lag_s = sum(time_scales_s(self._removed, self._spec))
        self._to_settling = 2 if goal.time == "delay" else 1  # a design settles in about twice its delay
        self._start_at = cache(partial(_start_at, self._removed, board, self._spec))
        self._planned: list[Start] = []
        if spec.fixes_delays:
            self.fall_back_on_plan()

    def fall_back_on_plan(self) -> None:
        """Also consider `plan`'s design. Raises `Impossible`, with the reason, if there is none."""
        self._planned = self._planned or [(plan(*self._asked), FreeParameters(False, False, False))]

    def at(self, allowed_s: float, ceiling_v: float = math.inf) -> Point | None:
        """Find the quietest design within `allowed_s`. Skip those sure to be noisier than `ceiling_v`."""
        starts = self._starts(allowed_s * self._to_settling) + self._planned
        estimates = [] if self._goal.noise == "ahead" else self._estimates(starts, allowed_s, FEWEST_UPDATES)
        smooth = self._best(estimates, allowed_s, ceiling_v)
        if smooth and smooth.report.settling_s > (FEWEST_UPDATES + 1) * smooth.design.interval_s:
            return smooth
        too_noisy = any(e.cost_v > PROMISING * ceiling_v and e.spare > e.fewest_spare for e in estimates)
        if too_noisy and not smooth:
            return None
        # Near the board's highest rate, ten updates may leave no time for a filter.
        coarse = self._best(self._estimates(starts, allowed_s, 0), allowed_s, ceiling_v)
        if smooth and coarse and smooth.noise_v < SMOOTH_WORTH * coarse.noise_v:
            return smooth
        return coarse or smooth

    def _starts(self, settling_s: float) -> list[Start]:
        """Return a start for each period that could suit this settling time, longest period first."""
        choices = _period_lists(self._removed, self._board, self._spec, settling_s)
        found = filter(None, (self._start_at(tuple(periods)) for periods in choices))
        by_period = {design.period_us: (design, free) for design, free in found}
        starts = [by_period[period_us] for period_us in sorted(by_period, reverse=True)]
        if self._spec.fixes_delays:
            errors = [_delay_error(base, wanted_delays_s(self._removed, self._spec)) for base, _ in starts]
            return list(itertools.compress(starts, (e <= min(errors) + DELAY_TOLERANCE for e in errors)))
        # With the oversampling fixed, a longer period only wastes conversions.
        return starts[-4:] if self._spec.oversample else starts

    def _estimates(self, starts: list[Start], allowed_s: float, updates: int) -> list[_Estimate]:
        """Rank the starts that allow so many `updates` in a settling time, quickly and best first."""
        estimates = []
        for rank, (base, free) in enumerate(starts):
            timing = schedule(base)
            samples_per_s = self._to_settling / base.interval_s
            quickest_s = self._goal.time_s(base, timing, base.output.filter or OutputFilter())
            room = (allowed_s - quickest_s) * samples_per_s + 1e-9
            fewest = max(math.ceil(updates - computed.settling_s(base) / base.interval_s - 1e-9), 0)
            if room < fewest or (fewest and not any(vars(free).values())):
                continue
            spare = max(math.floor(room * (1 if self._goal.time == "computed settling" else 0.92)), fewest)
            choice = choose_output(self._allocated((base, free), spare, 1), self._goal)
            assert choice
            wanted = spare + math.floor((allowed_s - choice.time_s) * samples_per_s + 1e-9)
            # The noise that it would have if it took just the time allowed.
            stretch = choice.time_s / allowed_s if free.delays else max(choice.time_s / allowed_s, 1)
            cost_v = choice.cost_v * stretch ** noise_exponent(base)
            penalty = (1 + LOAD_PENALTY * timing.load) * SHORTER_PENALTY**rank
            estimates.append(_Estimate((base, free), min(wanted, math.floor(room)), fewest, cost_v, penalty))
        return sorted(estimates, key=lambda estimate: estimate.cost_v * estimate.penalty)

    def _best(self, estimates: list[_Estimate], allowed_s: float, ceiling_v: float) -> Point | None:
        best, least_v, tried, refusals = None, math.inf, 0, 0
        for estimate in estimates:
            if estimate.cost_v > PROMISING * min(least_v / estimate.penalty, ceiling_v):
                continue
            given_up = refusals >= MOST_REFUSALS and estimate.start not in self._planned
            if given_up or (best and tried >= MOST_THOROUGH):
                continue
            choice = min(self._refined(estimate, allowed_s), key=lambda each: each.cost_v, default=None)
            tried += 1
            if not choice or choice.cost_v * estimate.penalty >= least_v:
                continue
            try:
                report = assess_stages(choice.design)
            except Impossible:
                refusals += 1
                continue
            behind_v, ahead_v = report.analog.noise_v, report.noise_v
            noise_v = {"behind": behind_v, "ahead": ahead_v, "both": max(behind_v, ahead_v)}[self._goal.noise]
            # Rounding in the stages may add to the noise.
            if (cost_v := max(choice.cost_v, noise_v) * estimate.penalty) < least_v:
                design = replace(choice.design, plant=self._asked[0])
                best, least_v = Point(allowed_s, design, report, noise_v, choice.time_s), cost_v
        return best

    def _refined(self, estimate: _Estimate, allowed_s: float) -> Iterator[Choice]:
        """Try a little more and a little less time for the stages, with the rest for the filter."""
        step = max(1, estimate.spare // 50)
        changes = (0,) if self._goal.time == "computed settling" else (step, 0, -step, -3 * step, -9 * step)
        spares = dict.fromkeys(max(estimate.spare + change, estimate.fewest_spare) for change in changes)
        designs = (self._allocated(estimate.start, spare, 8 if spare < 40 else 3) for spare in spares)
        found = filter(None, (choose_output(design, self._goal, allowed_s) for design in designs))
        yield from (choices := list(itertools.islice(found, 3)))
        if choices and self._spec.has_circuits and self._goal.noise == "behind":
            yield from self._for_the_filter(estimate, choices[-1].design.output.filter, allowed_s)

    def _for_the_filter(
        self, estimate: _Estimate, ladder: OutputFilter | None, allowed_s: float
    ) -> Iterator[Choice]:
        """Try longer filters, with stages that leave them the noise at high frequencies to remove.

        That is for a design with a circuit, where only the user's output counts.
        """
        for share in FILTER_SHARES:
            spare = max(round(estimate.spare * (1 - share)), estimate.fewest_spare)
            for _ in range(2):  # the second time, with whatever time the filter left over
                design = self._allocated(estimate.start, spare, 1, ladder)
                if not (choice := choose_output(design, self._goal, allowed_s)):
                    break
                yield choice
                if not (extra := int((allowed_s - choice.time_s) / choice.design.interval_s)):
                    break
                spare += extra

    def _allocated(self, start: Start, spare: int, tries: int, behind: OutputFilter | None = None) -> Design:
        base, free = start
        if self._spec.mains_hz and self._spec.average is None:
            # The average stays whole cycles long, and takes about the share of the time that one T does.
            share = (spare + base.average) / (noise_exponent(base) + 1.5)
            room = config_format.MAX_HISTORY - base.history_samples - 1
            extra = min(max(round(share / base.average) - 1, 0), room // base.average) * base.average
            base, spare = replace(base, average=base.average + extra), spare - extra
        return allocate(base, free, spare, tries, behind)


def _period_lists(plant: Plant, board: Board, spec: Specification, settling_s: float) -> Iterator[list[int]]:
    """Yield lists of periods. The first that works is taken from each."""
    if spec.rate_hz:
        with suppress(Impossible):
            yield periods_us(plant, board, spec)
        return
    least_us = (spec.oversample or 1) * 1e6 / board.adc.max_rate_hz
    most_us = min(spec.most_oversample * 1e6 / board.adc.min_rate_hz, MAX_PERIOD_US)
    poles = plant.order + len(spec.input_taus_s) + (spec.output_tau_s is not None)
    fewest = poles + (spec.average or 1)
    most = config_format.MAX_HISTORY if spec.most_oversample < math.inf else FINEST_SAMPLES
    # The best T stand in simple ratios, like 1 : 2 : 3, so a few samples often do as well as many.
    counts = [fewest, fewest + 1, 2 * fewest, 3 * fewest]
    counts += np.geomspace(max(1.3 * FEWEST_UPDATES, fewest + 2), max(most, 2 * fewest), 6).tolist()
    # The first conversion of a sample is taken at once, and needs none of the time.
    ideals_us = [1e6 * (settling_s + 1 / board.adc.max_rate_hz) / count for count in counts]
    if spec.fixes_delays:
        shortest_us = 1e6 * min(wanted_delays_s(plant, spec))
        ideals_us = [shortest_us / count for count in (1, 2, 3, 5, 10, 20, 50)] + ideals_us[-3:]
    for ideal_us in ideals_us:
        yield clocks.periods_below_us(min(ideal_us, most_us), least_us, board, spec)
    if min(ideals_us) < 10 * least_us:
        # Periods are few near the board's limit, and the CPU rules out the first.
        quickest = clocks.round_periods_us(least_us, 30 * least_us, spec)
        for factor in (1, 2, 3):
            if factor * least_us >= min(ideals_us) / 2:
                yield [period_us for period_us in quickest if period_us >= factor * least_us]


def _start_at(plant: Plant, board: Board, spec: Specification, periods: tuple[int, ...]) -> Start | None:
    """Design at the first period that works. Free the average and the smoothing, if the board has room."""
    shortest = spec if spec.fixes_delays else replace(spec, delays_s=(1e-9,))
    try:
        design = clocked(plant, board, shortest, periods)
    except Impossible:
        return None
    smoothers = sum(not stage.order for stage in design.stages)
    may_average = spec.average is None and not spec.mains_hz
    may_smooth = spec.smoothing_s is None and smoothers < config_format.MAX_SMOOTHERS
    for average, smoothing in itertools.product((may_average, False), (may_smooth, False)):
        with suppress(Impossible):
            stages = (*design.stages, Smoother(design.interval_s)) if smoothing else design.stages
            schedule(replace(design, stages=stages, average=design.average + average))
            return design, FreeParameters(not spec.fixes_delays, average, smoothing)
    return None


def _delay_error(design: Design, wanted_s: list[float]) -> float:
    made_s = [stage.delay_samples * design.interval_s for stage in design.stages if stage.order]
    return float(np.abs(np.log(np.divide(sorted(made_s), sorted(wanted_s)))).max())
