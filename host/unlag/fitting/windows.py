"""Proposing windows of a record whose input is unknown, fitting each, and scoring the results.

A window holds the whole record with its edges, or one edge, or the free ringing after a knock.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice, pairwise

import numpy as np

from unlag.fitting import thresholds
from unlag.fitting.edges import Edge, find_edges
from unlag.fitting.guesses import adopted
from unlag.fitting.model import Model
from unlag.fitting.prepare import Record
from unlag.fitting.result import Step
from unlag.fitting.search import search
from unlag.fitting.sensor import rise_s, slow_pair, step_heights
from unlag.fitting.solver import Solution, solve
from unlag.fitting.stimulus import InferredEdges
from unlag.fitting.verdict import refusal
from unlag.linear.modes import Resonance


@dataclass(frozen=True)
class Window:
    """A stretch of a record, and the edges in it. Free ringing has a `period_s`, and a swing for its edge."""

    start_s: float
    end_s: float
    edges: tuple[Edge, ...]
    period_s: float = 0.0
    is_whole: bool = False


@dataclass(frozen=True, eq=False)
class WindowFit:
    """A window and its fit. `wander` is the record's rms noise on the time scale of the edge."""

    window: Window
    solution: Solution
    wander: float

    @cached_property
    def edges(self) -> list[Edge]:
        """The edges as they were fitted. Each lasts until 63% of it is covered."""
        solution, model = self.solution, self.solution.model
        if self.window.period_s:
            return [replace(self.window.edges[0], duration_s=rise_s(solution))]
        pairs = zip(model.timing_s.tolist(), step_heights(solution).tolist(), strict=True)
        return [Edge(time_s, height, rise_s(solution, height) + model.ramp_s / 2) for time_s, height in pairs]

    @cached_property
    def main(self) -> Edge:
        """The highest edge, as far as it was seen."""
        edge, swing = max(self.edges, key=lambda edge: abs(edge.height)), self.solution.samples.swing
        duration_s = max(edge.duration_s, self.solution.samples.interval_s)
        return Edge(edge.time_s, float(np.clip(edge.height, -swing, swing)), duration_s)

    @property
    def steps(self) -> list[Step]:
        """The `edges` in order. Each is seen until the next."""
        edges = sorted(self.edges, key=lambda edge: edge.time_s)
        first_s, last_s = self.solution.samples.time_s[[0, -1]].tolist()
        spans_s = pairwise([first_s, *(edge.time_s for edge in edges[1:]), last_s])
        return [
            Step(edge.time_s, *span_s, edge.height, rise_s(self.solution, edge.height))
            for edge, span_s in zip(edges, spans_s, strict=True)
        ]

    @cached_property
    def score(self) -> float:
        """What it tells of the sensor: more for a step that is high, quick, long seen and well fitted."""
        solution, main = self.solution, self.main
        share = max(abs(main.height) / solution.samples.swing, thresholds.EXACT)
        # A short window fits some of the noise's wander, which a long one cannot.
        wander = min(2 * self.wander / solution.samples.swing, thresholds.POOR_MISFIT)
        error = max(solution.misfit, wander) + 2 * solution.scatter / np.sqrt(solution.samples.counts.sum())
        error += thresholds.DOUBTFUL_SHARE * _surroundings(solution)
        # The move as it was seen is the same for each window around it, which the fitted one is not.
        interval_s = solution.samples.interval_s
        move = max(self.window.edges, key=lambda edge: edge.worth(interval_s))
        span = solution.samples.duration_s / (move.duration_s + interval_s) / np.sqrt(len(self.edges))
        seen = np.log1p(min(span, thresholds.LONGEST_SPAN))
        return float(move.worth(interval_s) * np.sqrt(seen / (thresholds.UNSEEN_ERROR + error / share)))

    @cached_property
    def is_clean(self) -> bool:
        """Whether it fits, and shows a step that is seen to end."""
        solution, samples, window = self.solution, self.solution.samples, self.window
        if solution.misfit > thresholds.USELESS_MISFIT:
            return False
        if window.period_s:
            dies_away = -solution.model.resonances[0].pole.real * samples.duration_s > thresholds.DISTURBING
            return dies_away and not refusal(solution)
        if len(self.edges) > 1:
            # Huge or crowded edges can imitate anything.
            is_modest = all(abs(edge.height) < 2 * samples.swing for edge in self.edges)
            gaps_s = np.diff(np.sort(solution.model.timing_s))
            periods_s = [1 / resonance.frequency_hz for resonance in solution.model.resonances]
            least_s = thresholds.NEARLY * max([min(edge.duration_s for edge in self.edges), *periods_s])
            is_square = not solution.model.unequal and gaps_s.min() > thresholds.MINOR * gaps_s.max()
            is_likely = (is_modest and gaps_s.min() > least_s) or (is_square and len(gaps_s) > 2)
            return bool(is_likely and not refusal(solution))
        (edge,), (proposed,), end_s = self.edges, window.edges, samples.time_s[-1]
        rings = any(each.damping < thresholds.RINGING_DAMPING for each in solution.model.resonances)
        own = solution.basis[:, 1] * solution.coefficients[1]  # without any drift
        late = own[-1] - np.interp((edge.time_s + 2 * end_s) / 3, samples.time_s, own)
        return bool(
            edge.time_s < proposed.end_s + samples.interval_s
            and thresholds.MINOR < edge.height / proposed.height < 1 / thresholds.MINOR
            and 2 * self.rise_s < end_s - edge.time_s - solution.model.ramp_s
            and abs(edge.height) > thresholds.SIGNIFICANT * samples.noise
            and (edge.time_s > samples.time_s[0] if rings else late / edge.height < thresholds.LEVELLED)
            and not refusal(solution)
        )

    @property
    def is_resolved(self) -> bool:
        """Whether its lag is long enough to be measured. If not, it only shows that the sensor is quick."""
        return 2 * self.rise_s > self.solution.samples.interval_s

    @property
    def rise_s(self) -> float:
        return rise_s(self.solution, self.main.height)

    def is_staircase(self, others: list["WindowFit"]) -> bool:
        """Return whether this passes for one slow step, while its stairs are among the `others`."""
        edge = self.main
        stairs = [
            other.main.height / edge.height
            for other in others
            if other.main.duration_s < thresholds.MINOR * edge.duration_s and not other.window.period_s
            if edge.time_s - other.main.duration_s < other.main.time_s < edge.end_s + edge.duration_s
            if other.main.height * edge.height > 0 and other.solution.misfit < thresholds.POOR_MISFIT
        ]
        return len(stairs) >= thresholds.FEW_SAMPLES - 1 or (len(stairs) > 1 and sum(stairs) > 1 / 2)


class Windows:
    """The windows of one record. `poles`, if given, is how many the sensor must have."""

    def __init__(self, record: Record, poles: int | None = None) -> None:
        self.record, self.poles = record, poles
        self.edges = find_edges(record.samples(most=thresholds.OVERVIEW_POINTS))

    def whole(self) -> Iterator[Window]:
        """Propose the whole record with each account of its edges, less any that are too many or too late."""
        start_s, end_s = self.record.time_s[[0, -1]].tolist()
        for edges in self.edges.accounts():
            kept = edges[: thresholds.MOST_EDGES]
            cuts_s = [edge.time_s - thresholds.DISTURBING * edge.duration_s for edge in edges[len(kept) :]]
            cut_s = min(end_s, self.edges.unfinished_s(edges[-1], end_s), *cuts_s)
            window = Window(start_s, cut_s, kept, is_whole=True)
            yield window if self._is_long_enough(window) else replace(window, end_s=end_s)

    def parts(self) -> list[Window]:
        """Propose a short window around each of the most promising edges, and in the largest ringing."""
        interval_s = self.record.interval_s
        edges = dict.fromkeys([*self.edges.bursts, *self.edges.calm])
        # A jump within one sample is a glitch or a change of range, and tells nothing of the sensor.
        ranked = sorted(edges, key=lambda edge: (edge.duration_s < interval_s, -edge.worth(interval_s)))
        steps = (edge for edge in ranked[: thresholds.QUICK_POINTS] if not self._is_a_bump(edge))
        windows = [self.around(edge) for edge in islice(steps, thresholds.MOST_EDGES)]
        rings = [ring for ring in self.edges.rings if len(ring) >= thresholds.FEW_SAMPLES - 1]
        if rings and self.poles in (None, 2):
            ring = max(rings, key=lambda ring: abs(ring[0].height))
            swings_s = [swing.time_s for swing in ring[: thresholds.MOST_EDGES]]
            period_s = 2 * float(np.median(np.diff(swings_s)))
            for swing in ring[: len(ring) // 2 : 2][:2]:
                end_s = min(swing.time_s + thresholds.FEW_SAMPLES * period_s, self.edges.quiet_until_s(swing))
                windows.append(Window(swing.time_s, end_s, (swing,), period_s))
        return list(filter(self._is_long_enough, windows))

    def around(self, edge: Edge, reach_s: float = 0.0) -> Window:
        """Propose a window from a little before `edge`, for `reach_s` or until it has settled."""
        interval_s = self.record.interval_s
        lead_s = max(thresholds.NEARLY * edge.duration_s, thresholds.FEW_SAMPLES * interval_s)
        settling_s = max(thresholds.FIRST_REACH * edge.duration_s, thresholds.FEWEST_SAMPLES * interval_s)
        quiet_s = min(self.edges.quiet_since_s(edge, 0), edge.time_s - thresholds.MINOR * lead_s)
        end_s = min(edge.time_s + max(reach_s, settling_s), self.edges.quiet_until_s(edge))
        return Window(max(edge.time_s - lead_s, quiet_s), end_s, (edge,))

    def fit(self, window: Window, earlier: WindowFit | None = None, *, in_full: bool = True) -> WindowFit:
        """Fit `window` quickly, or else from an `earlier` fit.

        That tries every term if `in_full`, or if the earlier terms are worth trying to mend.
        """
        sizes = (thresholds.QUICK_POINTS, thresholds.WINDOW_POINTS, thresholds.MOST_POINTS)
        samples = self.record.samples(window.start_s, window.end_s, sizes[bool(earlier) + window.is_whole])
        stimulus, edge = InferredEdges(window.edges, samples), window.edges[0]
        if earlier:
            solution = solve(adopted(earlier.solution, stimulus), stimulus)
            fair_misfit = max(earlier.solution.misfit, thresholds.TIDY_MISFIT / 2)
            if not window.period_s and (in_full or fair_misfit < solution.misfit < thresholds.USELESS_MISFIT):
                solution = search(stimulus, self.poles, solution)
        elif window.period_s:
            # An edge before the window is a way to give the ringing any size and phase.
            resonance = Resonance(1 / window.period_s, thresholds.FASTER_GUESSES[-1])
            guess = Model(np.array([edge.time_s - window.period_s]), (), (resonance,), drifting=True)
            solution = solve(guess, stimulus)
        else:
            solution = search(stimulus, None, quick=True)
        return WindowFit(window, solution, self.record.noise_over(edge.duration_s))

    def at_own_speed(self, part: WindowFit, model: WindowFit) -> WindowFit:
        """Fit `part` with the shape of `model`, at any speed, in a window of as many rise times."""
        (edge,), own, shape = part.window.edges, part.solution.model, model.solution.model
        interval_s, (other,) = self.record.interval_s, model.window.edges
        speedup = (other.duration_s + interval_s) / (edge.duration_s + interval_s)
        window = self.around(edge, (model.window.end_s - other.time_s) / min(speedup, 1))
        samples = self.record.samples(window.start_s, window.end_s, thresholds.WINDOW_POINTS)
        stimulus = InferredEdges(window.edges, samples)
        guess = replace(
            adopted(model.solution, stimulus),
            unsettled=own.unsettled,
            drifting=max(own.drifting, shape.drifting),
            quick_way=int(np.sign(edge.height)),
            speedup=speedup,
        )
        starts = (guess, replace(guess, timing_s=own.timing_s - interval_s / 2))
        solutions = (solve(start, stimulus, same_shape=True) for start in starts)
        return WindowFit(window, min(solutions, key=lambda each: each.cost), part.wander)

    def clean_parts(self) -> list[WindowFit]:
        """Fit the `parts` quickly, and return the clean ones, the best first."""
        fits: list[WindowFit] = []
        highest = 0.0
        for window in self.parts():
            # A small quick move is more likely a knock than the sensor's answer to the large ones.
            (edge,) = window.edges
            if abs(edge.height) > thresholds.MINOR * highest and (fit := self.fit(window)).is_clean:
                fits.append(fit)
                if edge in self.edges.bursts:
                    highest = max(highest, abs(fit.main.height))
        fits = [fit for fit in fits if not fit.is_staircase(fits)]
        highest = max((abs(fit.main.height) for fit in fits), default=0.0)
        major = [fit for fit in fits if abs(fit.main.height) > thresholds.MINOR * highest]
        return sorted(major, key=lambda fit: -fit.score)

    def grown(self, quick: WindowFit) -> WindowFit:
        """Lengthen the window for as long as it is clean, and fit the best one in full."""
        best = latest = quick
        edge, (first_s, last_s) = quick.window.edges[0], self.record.time_s[[0, -1]].tolist()
        stops_s = sorted([self.edges.quiet_until_s(edge), last_s])
        while latest.window.end_s < last_s and latest.is_clean:
            stop_s = next(each_s for each_s in stops_s if each_s > latest.window.end_s)
            reach_s = thresholds.GROWTH * (latest.window.end_s - edge.time_s)
            end_s = stop_s if thresholds.NEARLY * (stop_s - edge.time_s) < reach_s else edge.time_s + reach_s
            latest = self.fit(replace(latest.window, end_s=end_s), latest, in_full=False)
            best = max(latest, best, key=rank)
        # After the edge, a slow tail looks like a drift. Only a drift was there before it too.
        start_s = max(2 * edge.time_s - best.window.end_s, self.edges.quiet_since_s(edge, 2), first_s)
        has_rest = not best.window.period_s and self._is_long_enough(Window(start_s, best.window.start_s, ()))
        if has_rest and rank(longer := self.fit(replace(best.window, start_s=start_s), best)) >= rank(best):
            return longer
        full = self.fit(best.window, best)
        return full if full.is_clean or self.poles else best

    def _is_a_bump(self, edge: Edge) -> bool:
        """Return whether `edge` is small, like the noise, and often undone, which a stair never is."""
        shares = np.array([other.height for other in (*self.edges.bursts, *self.edges.legs)]) / edge.height
        return bool(
            thresholds.SMALL * np.abs(shares).max() > 1
            and np.count_nonzero(shares < -1 / 2) > 2
            and abs(edge.height) < thresholds.HIGHEST_BUMP * self.record.noise_over(edge.duration_s)
        )

    def _is_long_enough(self, window: Window) -> bool:
        return self.record.count(window.start_s, window.end_s) >= thresholds.FEWEST_SAMPLES


def _surroundings(solution: Solution) -> float:
    """Return how much of the swing the fit puts down to a drift, a leak or an old transient.

    Each may have taken a part of the sensor's response. The fall of a bump fits well too, for example, but
    only by taking the rise before it for an old transient.
    """
    first = 1 + (len(solution.model.timing_s) if solution.model.unequal else 1)
    share = np.ptp(solution.basis[:, first:] @ solution.coefficients[first:]) / solution.samples.swing
    pair = slow_pair(solution.model, solution.stimulus)
    return min(float(share) + (abs(1 - 1 / pair.step_over_final) if pair else 0.0), 1.0)


def rank(fit: WindowFit) -> tuple[bool, float]:
    return fit.is_clean and fit.is_resolved, fit.score
