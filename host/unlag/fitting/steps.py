"""Fitting the clean steps of an untidy record, each in a window of its own.

1. The most promising moves each get a quick fit, over just long enough to settle.
2. The best of those is fitted in full. Its window then grows for as long as the fit stays as good.
3. The other steps are fitted with the same terms, and those that agree with it are fitted together.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from unlag.errors import InputError
from unlag.fitting.edges import Edge
from unlag.fitting.model import Model
from unlag.fitting.moves import Move, Moves, find_moves, worth
from unlag.fitting.prepare import MIN_SAMPLES, Record
from unlag.fitting.samples import BIN_BUDGET, Samples
from unlag.fitting.search import Scope, search
from unlag.fitting.sensor import rise_s, sensor_of, slow_pair, step_heights, tail_difference
from unlag.fitting.solver import CLOSE_MISFIT, POOR_MISFIT, Solution, solve
from unlag.fitting.stimulus import InferredEdges
from unlag.fitting.verdict import CLEARER_THAN_CHANCE, clarity, is_random_walk, require_a_step
from unlag.linear.plant import Resonance

AGREEMENT = 1.5  # steps whose rise times are within this factor are fitted together
_AGREEING_TAIL = 0.06  # of the step: what that factor makes of one pole's tail
_MOST_EVENTS, _MOST_COMPOUNDS = 8, 4
_QUICK_BINS, _OVERVIEW_BINS = 150, 5000
# A window, in durations of its move: how far it starts before that, and how far it reaches at first.
_LEAD, _FIRST_REACH = 0.8, 3.0
_GROWTH = 2.2
MINOR_STEP = 0.2  # of the best step's height
SMALL_STEP = 1 / 3  # of the record's main move
_HIGHEST_BUMP = 15  # times the noise on its own time scale
_CLEAREST_BUMP, _FEW_TURNS = 100, 3
_DISTURBING = 0.1  # of a step's height: a smaller event does not end its window
_DRIFT_SPEED = 0.01  # of a step's own
_LEVELLED = 0.15  # of a step's height
_UNCLEAN_MISFIT = 0.05
_HARMLESS_MISFIT = 0.005
_RING_CYCLES = (25, 12, 5)
_RING_MISFIT, _RING_DECAY = 0.08, 0.12
_QUICK = Scope(most_order=2, most_zeros=1, rounds=3, in_window=True)
_IN_FULL = Scope(in_window=True)


@dataclass(frozen=True, eq=False)
class StepFit:
    """One move, fitted as one step."""

    move: Move
    solution: Solution

    @property
    def samples(self) -> Samples:
        return self.solution.stimulus.samples

    @property
    def edge(self) -> Edge:
        return Edge(float(self.solution.model.timing_s[0]), float(step_heights(self.solution)[0]))

    @property
    def is_clean(self) -> bool:
        """Whether it fits, explains its move, is slow enough to measure, and is seen to level off."""
        rise, samples = rise_s(self.solution), self.samples
        after_s = samples.time_s[-1] - self.edge.time_s - self.solution.model.ramp_s
        return bool(
            self.solution.misfit < _UNCLEAN_MISFIT
            and self.edge.time_s < self.move.end_s + samples.interval_s
            and 0.25 < self.edge.height / self.move.height < 4
            and 0.5 * samples.interval_s < rise < after_s / 2
            and abs(self.edge.height) > 3 * samples.noise
            and self._late_change < _LEVELLED * abs(self.edge.height)
            and not is_random_walk(self.solution)
        )

    @property
    def _late_change(self) -> float:
        """How much further the fit goes in the last third of its time after the edge. Ringing is not that."""
        time_s, fitted = self.samples.time_s, self.solution.fitted
        if any(resonance.damping < 0.5 for resonance in self.solution.model.resonances):
            return 0.0
        earlier = np.interp((self.edge.time_s + 2 * time_s[-1]) / 3, time_s, fitted)
        return float((fitted[-1] - earlier) * np.sign(self.edge.height))

    @property
    def merit(self) -> float:
        slowness_s = rise_s(self.solution) + self.solution.model.ramp_s / 2
        # The fall of a bump fits well too, but only by taking the rise before it for an old transient.
        rested = 0.6 if self.solution.model.unsettled else 1.0
        return worth(self.edge.height, slowness_s) * rested / float(np.sqrt(self.solution.misfit + 0.01))


class StepFinder:
    """The steps of one record. `poles`, if given, is how many the sensor must have."""

    def __init__(self, record: Record, poles: int | None = None) -> None:
        self._record, self._poles = record, poles
        overview = record.samples(most=_OVERVIEW_BINS)
        self._swing = overview.swing
        self.moves: Moves = find_moves(overview)

    def clean_steps(self, most: int = _MOST_EVENTS) -> list[StepFit]:
        """Fit the `most` promising moves quickly, and return those that are clean steps, the best first."""
        least_s = self._record.interval_s

        def ranked(moves: list[Move]) -> list[Move]:
            # A jump within one sample is a glitch or a change of range, and tells nothing of the sensor.
            return sorted(
                moves, key=lambda m: (m.duration_s < least_s, -worth(m.height, m.duration_s + least_s))
            )

        steps = list(self._quick_fits(ranked(self.moves.events)[:most]))
        for whole in self._quick_fits(ranked(self.moves.compounds)[: min(most, _MOST_COMPOUNDS)]):
            parts = [step for step in steps if whole.move.start_s <= step.move.start_s <= whole.move.end_s]
            # A staircase can pass for one slow step, but its stairs fit better.
            stairs = [part.edge.height for part in parts if part.solution.misfit < POOR_MISFIT]
            if len(stairs) < 2 or (len(stairs) < 4 and sum(stairs) / whole.edge.height < 0.5):
                steps.append(whole)
        # A small quick move is more likely a knock than the sensor's answer to the large ones.
        least = MINOR_STEP * max((abs(step.edge.height) for step in steps), default=0.0)
        return sorted(
            (step for step in steps if abs(step.edge.height) >= least), key=lambda step: -step.merit
        )

    def in_full(self, step: StepFit) -> StepFit:
        """Return `step` with every term that it supports, in the longest window that fits about as well."""
        move, end_s = step.move, float(step.samples.time_s[-1])
        best = search(self._stimulus(move, end_s), self._poles, scope=_IN_FULL, seed=step.solution.model)
        # A short window fits some of the noise's wander, which a long one cannot.
        wander = 2 * self._record.noise_over(move.duration_s) / step.samples.swing
        allowed = max(1.4 * best.misfit, _HARMLESS_MISFIT, min(wander, POOR_MISFIT))
        quiet_s, last_s = self.moves.quiet_until_s(move, _DISTURBING), float(self._record.time_s[-1])
        while end_s < last_s:
            limit_s = quiet_s if end_s < quiet_s - 0.5 * move.duration_s else last_s
            end_s = move.start_s + _GROWTH * (end_s - move.start_s)
            end_s = min(limit_s if limit_s - end_s < 0.3 * (end_s - move.start_s) else end_s, last_s)
            stimulus = self._stimulus(move, end_s)
            longer = solve(best.model, stimulus, np.inf)
            if longer.misfit > max(best.misfit, CLOSE_MISFIT):
                longer = search(
                    stimulus, self._poles, scope=replace(_IN_FULL, goal=allowed / 2), seed=best.model
                )
            if longer.misfit > allowed or not StepFit(move, longer).is_clean:
                break
            best = longer
        if best.model.drifting or slow_pair(best):
            best = self._with_baseline(move, best, allowed)
        return StepFit(move, best)

    def _with_baseline(self, move: Move, solution: Solution, allowed: float) -> Solution:
        """Fit again with more of the rest before `move`, unless that misfits by more than is `allowed`.

        After the edge a slow tail looks like a drift. Only a drift was there before it too.
        """
        first_s, end_s = solution.stimulus.samples.time_s[[0, -1]].tolist()
        start_s = max(2 * move.start_s - end_s, self.moves.quiet_since_s(move, _DISTURBING))
        if self._record.count(start_s, first_s) < MIN_SAMPLES:
            return solution
        stimulus = self._stimulus(move, end_s, start_s=start_s)
        longer = search(stimulus, self._poles, scope=_IN_FULL, seed=solution.model)
        return longer if longer.misfit <= allowed and StepFit(move, longer).is_clean else solution

    def alike(self, step: StepFit, reference: StepFit) -> StepFit:
        """Return `step` with the terms of `reference`, over as long a window, if nothing disturbs it."""
        move, own = step.move, step.solution.model
        end_s = move.start_s + reference.samples.time_s[-1] - reference.move.start_s
        stimulus = self._stimulus(move, min(end_s, self.moves.quiet_until_s(move, _DISTURBING)))
        model = reference.solution.model
        model = replace(
            model,
            timing_s=model.timing_s + move.start_s - reference.move.start_s,
            unsettled=own.unsettled,
            drifting=own.drifting or model.drifting,
        )
        return StepFit(move, solve(model, stimulus, np.inf))

    def ring_down(self) -> Solution | None:
        """Return a lone resonance, fitted to the largest ringing from where whatever set it off is over."""
        rings = [ring for ring in self.moves.rings if len(ring) >= 4]
        if not rings or self._poles not in (None, 2):
            return None
        ring = max(rings, key=lambda ring: abs(ring[0].height))
        period_s = 2 * float(np.median(np.diff([swing.start_s for swing in ring[:20]])))
        quiet_s = self.moves.quiet_until_s(ring[-1], 3.0)
        # A frequency that changes with the amplitude fits only over a few cycles.
        for cycles in _RING_CYCLES:
            swings = ring[: 3 if len(ring) >= 8 else 1 : 2]
            fits = (
                self._ringing(swing, period_s, min(swing.start_s + cycles * period_s, quiet_s))
                for swing in swings
            )
            if good := [each for each in fits if each is not None and _is_a_ring_down(each)]:
                return min(good, key=lambda solution: solution.misfit)
        return None

    def _ringing(self, swing: Move, period_s: float, end_s: float) -> Solution | None:
        if self._record.count(swing.start_s, end_s) < MIN_SAMPLES:
            return None
        # An edge before the window is a way to give the ringing any size and phase.
        edge = Edge(swing.start_s - 1.05 * period_s, swing.height)
        guess = Model(np.array([edge.time_s]), resonances=(Resonance(1 / period_s, 0.02),), drifting=True)
        return solve(guess, InferredEdges([edge], self._record.samples(swing.start_s, end_s)), np.inf)

    def _quick_fits(self, moves: list[Move]) -> Iterator[StepFit]:
        """Yield the clean steps among `moves`, except those that are minor beside an earlier one."""
        highest = 0.0
        for move in moves:
            reach_s = max(_FIRST_REACH * move.duration_s, MIN_SAMPLES * self._record.interval_s)
            end_s = min(move.start_s + reach_s, self.moves.quiet_until_s(move, _DISTURBING))
            if (
                abs(move.height) < MINOR_STEP * highest
                or self._record.count(self._start_s(move), end_s) < MIN_SAMPLES
            ):
                continue
            step = StepFit(move, search(self._stimulus(move, end_s, _QUICK_BINS), None, scope=_QUICK))
            if step.is_clean and not self._is_a_blip(step) and _holds_a_step(step.solution):
                highest = max(highest, abs(move.height))
                yield step

    def _is_a_blip(self, step: StepFit) -> bool:
        """Return whether `step` is minor, and too unclear to be told from the noise.

        A bump of smooth noise can fit far better than chance. But it is no higher than the noise on its own
        time scale, and the signal often turns back by as much, which a staircase does not.
        """
        move, clearness = step.move, clarity(step.solution)
        shares = np.array([event.height for event in self.moves.events]) / move.height
        if clearness < CLEARER_THAN_CHANCE and SMALL_STEP * np.abs(shares).max() > 1:
            return True
        return bool(
            clearness < _CLEAREST_BUMP
            and abs(move.height) < SMALL_STEP * self._swing
            and abs(move.height) < _HIGHEST_BUMP * self._record.noise_over(move.duration_s)
            and np.count_nonzero(np.diff(shares[np.abs(shares) > 0.5] > 0)) > _FEW_TURNS
        )

    def _start_s(self, move: Move) -> float:
        """Start a window a little before `move`, but after any event that is too quick to fit as a drift."""
        start_s = move.start_s - max(_LEAD * move.duration_s, 5 * self._record.interval_s)
        for event in self.moves.events:
            is_quick = abs(event.height / move.height) * move.duration_s > _DRIFT_SPEED * event.duration_s
            if is_quick and event.end_s < move.start_s - 0.25 * move.duration_s:
                start_s = max(start_s, event.end_s)
        return start_s

    def _stimulus(
        self, move: Move, end_s: float, most: int = BIN_BUDGET // 3, start_s: float | None = None
    ) -> InferredEdges:
        samples = self._record.samples(self._start_s(move) if start_s is None else start_s, end_s, most)
        return InferredEdges([Edge(move.start_s, move.height)], samples)


def fit_together(steps: list[StepFit], reference: StepFit) -> Solution:
    """Fit one plant to all of `steps`, which are in order. Each keeps its own level, height and drift.

    If that plant is unlike the one of `reference`, it suits none of them, and the latter is returned.
    """
    models = [step.solution.model for step in steps]
    guess = replace(
        reference.solution.model,
        timing_s=np.array([step.edge.time_s for step in steps]),
        unequal=True,
        unsettled=any(model.unsettled for model in models),
        drifting=any(model.drifting for model in models),
    )
    samples = Samples.joined([step.samples for step in steps])
    together = solve(guess, InferredEdges([step.edge for step in steps], samples), np.inf)
    is_alike = (
        sensor_of(together).order == sensor_of(reference.solution).order
        and tail_difference(together, reference.solution) < _AGREEING_TAIL
    )
    return together if is_alike else reference.solution


def _is_a_ring_down(solution: Solution) -> bool:
    """Return whether it fits, and is seen to die away. A wave that keeps its size is being driven."""
    resonance = solution.model.resonances[0]
    decay = 2 * np.pi * resonance.frequency_hz * resonance.damping * solution.stimulus.samples.duration_s
    return solution.misfit < _RING_MISFIT and decay > _RING_DECAY and _holds_a_step(solution)


def _holds_a_step(solution: Solution) -> bool:
    try:
        require_a_step(solution)
    except InputError:
        return False
    return True
