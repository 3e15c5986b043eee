"""Finds the quietest design within a given time.

At each sample period, `allocation` shares the samples among the stages, and `output_choice` picks the carrier
and the filter. A quick pass ranks the periods, and a thorough one divides the time between the stages and
the filter at the best few. `assess` has the last word, since only it knows about 32 bits.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

from unlag.board import Board
from unlag.circuits.output_filter import OutputFilter
from unlag.compiler.timing import schedule
from unlag.design import computed
from unlag.design.allocation import FreeParameters, allocate
from unlag.design.output_choice import Choice, Goal, choose_output, noise_exponent
from unlag.design.planning import plan
from unlag.design.report import Report, assess_stages
from unlag.design.specification import Specification, removable, time_scales_s
from unlag.design.starting_points import FEWEST_UPDATES, Start, StartingPoints
from unlag.linear.plant import Plant
from unlag.model import Design, Impossible
from unlag.resources import config_format

PROMISING = 1.25  # the thorough pass seldom brings the noise down by more than this
SMOOTH_WORTH = 1.5  # the most that ten updates in a settling time may multiply the noise by
MOST_THOROUGH = 3  # periods, while they give designs
MOST_REFUSALS = 3  # each takes time, and where 32 bits fail the quietest few, the rest are seldom of use
LOAD_PENALTY = 0.2  # the noise counts as 1 + this × the CPU load, so that a lighter design wins a near tie
SHORTER_PENALTY = 1.005  # likewise for each shorter period, since a capture then covers less time
FILTER_SHARES = (0, 0.06, 0.12, 0.18, 0.25, 0.33)  # of the stages' time, to try giving to the filter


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
        self._asked, self._goal = (plant, board, spec), goal
        removed, self._spec = removable(plant, spec)
        self.lag_s = sum(time_scales_s(removed, self._spec))
        self._to_settling = 2 if goal.time == "delay" else 1  # a design settles in about twice its delay
        self._starts = StartingPoints(removed, board, self._spec)
        self._planned: list[Start] = []
        if spec.fixes_delays:
            self.fall_back_on_plan()

    def fall_back_on_plan(self) -> None:
        """Also consider `plan`'s design. Raises `Impossible`, with the reason, if there is none."""
        self._planned = self._planned or [(plan(*self._asked), FreeParameters(False, False, False))]

    def at(self, allowed_s: float, ceiling_v: float = math.inf) -> Point | None:
        """Find the quietest design within `allowed_s`. Skip those sure to be noisier than `ceiling_v`."""
        starts = self._starts.within(allowed_s * self._to_settling) + self._planned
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
