"""Trades speed against noise: the default design, and the best one within a budget."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace

from unlag.board import Board
from unlag.design import computed, mains
from unlag.design.advice import COARSE, SWAMPED
from unlag.design.frontier import Frontier, Goal, Point
from unlag.design.output_choice import choose_output, noise_exponent
from unlag.design.planning import plan
from unlag.design.signals import with_circuits, with_controller
from unlag.design.specification import Specification, Unmet, removable, stages_for, time_scales_s
from unlag.design.two_speeds import without_overshoot
from unlag.linear.plant import Plant
from unlag.model import Design, Impossible
from unlag.quantity import format_quantity

LONGEST_IN_LAGS = 100  # the search for quiet ends at this many times the sum of the time constants
CLEAN = 1 / 100  # the rms noise, over the output's range, that a default design aims for
SLOWEST_FOR_CLEAN = 3  # times the usual delay; beyond that, a default only avoids being swamped
STRETCHES = (1, 1.25, 1.5, 2, 2.5, 3, 4, 5, 7, 10, 15, 20, 30, 50)


def best_open_loop(
    plant: Plant,
    board: Board,
    spec: Specification,
    max_noise_v: float | None = None,
    settling_s: float | None = None,
) -> Design:
    """Find the best stages and output, as `optimise` says. Any controller is passed on as it is."""
    spec = with_controller(with_circuits(plant, board, spec))
    if max_noise_v is None and settling_s is None:
        design = _default(plant, board, spec)
    elif max_noise_v and spec.has_circuits:
        design = _Budgets(plant, board, spec, Goal("settling", "behind")).meet(max_noise_v, settling_s, True)
    else:
        design = _on_both_sides(plant, board, spec, max_noise_v, settling_s)
    return without_overshoot(design) if spec.smoothing_s is None else design


def speeds(plant: Plant, board: Board, spec: Specification, stretches: Iterable[float]) -> Iterator[Design]:
    """Yield the quietest design at each multiple of the usual delay, or else the default design."""
    frontier, usual_s = (
        Frontier(plant, board, spec, Goal("delay", "behind")),
        usual_delay_s(plant, board, spec),
    )
    points = filter(None, (frontier.at(stretch * usual_s) for stretch in stretches))
    designs = (point.design for point in points if point.report.settling_s >= plant.least_settling_s)
    yield next(designs, None) or _default(plant, board, spec)
    yield from designs


def _on_both_sides(
    plant: Plant, board: Board, spec: Specification, max_noise_v: float | None, settling_s: float | None
) -> Design:
    """Meet the budgets on both sides of the filter, or failing that on one."""
    goals = [Goal("settling", "both")] if max_noise_v else []
    if settling_s:  # with no limit on time, a longer one quietens both sides
        goals.append(Goal("settling", "behind"))
    ahead = Goal("computed settling", "ahead" if max_noise_v else "behind")
    refusals = []
    for goal in (*goals, ahead):
        try:
            return _Budgets(plant, board, spec, goal).meet(max_noise_v, settling_s, explain=goal == ahead)
        except Impossible as refusal:
            refusals.append(refusal)
    noisy = [each for each in refusals if isinstance(each, Unmet) and "max_noise_v" in each.settings]
    raise min(noisy, key=lambda refusal: refusal.settings["max_noise_v"], default=refusals[-1])


def usual_delay_s(plant: Plant, board: Board, spec: Specification) -> float:
    """Return the delay, behind the filter, of a default design.

    It is 1/16 of the sensor's own mean lag, and 1/32 of its shortest time constant, and the board's time to
    respond. For one pole that comes to T/τ of about 0.1, in the middle of the range that the paper advises.
    """
    removed, spec = removable(plant, spec)
    stages = [stage for stage in stages_for(removed, spec, 1.0) if stage.order and not stage.at_input]
    shortest_s = min(stage.tau_s for stage in stages)
    lag_s = max(sum(stage.order * stage.tau_s for stage in stages) - sum(removed.zeros_s), shortest_s)
    delay_s = lag_s / 16 + shortest_s / 32 + 3.2 / board.adc.max_rate_hz
    delay_s = max(delay_s, min(5.5 / board.adc.max_rate_hz, 0.6 * lag_s))  # room for a filter
    delay_s += sum(spec.input_circuit.left_taus_s) if spec.input_circuit else 0
    delay_s += 0.5 / spec.output.carrier_hz if spec.output.carrier_hz and spec.output.slow else 0
    return max(delay_s, (delay_s + mains.cycle_s(spec)) / 2)


def _default(plant: Plant, board: Board, spec: Specification) -> Design:
    if not spec.rate_hz and not spec.fixes_delays and (point := _fastest_clean(plant, board, spec)):
        return point.design
    design = plan(plant, board, spec)
    if spec.fixes_delays and not (spec.rate_hz or spec.oversample or spec.average):
        # The same T and the same settling time, at a rate that updates the output more often.
        unsmoothed = replace(spec, smoothing_s=spec.smoothing_s or 0.0)
        frontier = Frontier(plant, board, unsmoothed, Goal("computed settling", "behind"))
        if point := frontier.at(computed.settling_s(design)):
            return point.design
    choice = choose_output(design)
    assert choice
    return choice.design


def _fastest_clean(plant: Plant, board: Board, spec: Specification) -> Point | None:
    """Return the fastest design, from the usual delay up, that is clean; or failing that, usable."""
    if spec.average is None and spec.smoothing_s is None:
        spec = replace(spec, smoothing_s=0.0)  # so that the computed output is exact once it has settled
    frontier = Frontier(plant, board, spec, Goal("delay", "behind"))
    usual_s = usual_delay_s(plant, board, spec)
    noisy: list[tuple[float, Point]] = []
    skip_to = 1.0
    for stretch in STRETCHES:
        if stretch < skip_to:
            continue
        if not (point := frontier.at(stretch * usual_s)):
            skip_to = 1.4 * stretch
            continue
        design, report = point.design, point.report
        noise_v, error_v = (
            report.analog.noise_v / design.output_map.per_pin_v,
            report.error_bound_lsb * design.lsb_v,
        )
        if error_v > 2 * COARSE * board.output.full_scale_v:
            noise_v = max(noise_v, error_v * SWAMPED / (2 * COARSE))  # which is no more usable
        min_v, max_v = design.limits_v
        excess = noise_v / (max_v - min_v) / (CLEAN if stretch < SLOWEST_FOR_CLEAN else SWAMPED)
        if excess <= 1:
            return point
        noisy.append((noise_v, point))
        skip_to = 0.9 * stretch * excess ** (1 / noise_exponent(design))
        if stretch < SLOWEST_FOR_CLEAN:
            skip_to = min(skip_to, SLOWEST_FOR_CLEAN)
    # More time buys nothing once the output's own steps are the noise.
    least_v = min((noise_v for noise_v, _ in noisy), default=0.0)
    return next((point for noise_v, point in noisy if noise_v <= 1.5 * least_v), None)


class _Budgets:
    def __init__(self, plant: Plant, board: Board, spec: Specification, goal: Goal) -> None:
        self._board, self._goal = board, goal
        self._frontier = Frontier(plant, board, spec, goal)
        self._lag_s = sum(time_scales_s(*removable(plant, spec)))

    def meet(self, max_noise_v: float | None, settling_s: float | None, explain: bool) -> Design:
        """Find the design that meets the budgets. With `explain`, a refusal names a time that works."""
        if settling_s is None:
            return self._least_time(max_noise_v or math.inf, 0.2 * self._lag_s).design
        point = self._frontier.at(settling_s)
        allowed = format_quantity(settling_s, "s")
        if point is None:
            least_s = self._least_time(math.inf, settling_s).allowed_s if explain else math.inf
            raise Unmet(
                f"No design was found for the {self._board.name} that settles within {allowed}.",
                f"The best found: `settling_s={as_typed(least_s, 's')}`",
                {"settling_s": least_s},
            )
        if max_noise_v and self._noise_v(point) > max_noise_v:
            raise self._too_noisy(point, max_noise_v, f" and settles within {allowed}")
        return point.design

    def _noise_v(self, point: Point) -> float:
        return self._goal.noise_v(point.report)

    def _least_time(self, max_noise_v: float, guess_s: float) -> Point:
        """Bracket, then narrow down. Every time tried has three digits, so that a user can type it back."""
        missed: list[Point] = []
        too_short_s, allowed_s = 0.0, _three_digits(max(guess_s, 1e-6))
        longest_s = LONGEST_IN_LAGS * self._lag_s
        while not (best := self._frontier.at(allowed_s)) or self._noise_v(best) > max_noise_v:
            missed += [best] if best else []
            # Once the output's own steps are the noise, more time does not help.
            stuck = len(missed) > 2 and self._noise_v(missed[-1]) > 0.98 * self._noise_v(missed[-3])
            if stuck or (allowed_s > longest_s and missed and allowed_s > 16 * missed[0].allowed_s):
                raise self._too_noisy(min(missed, key=self._noise_v), max_noise_v, "")
            if allowed_s > longest_s and not missed:
                self._frontier.fall_back_on_plan()
            too_short_s, allowed_s = allowed_s, _three_digits(4 * allowed_s)
        latest: Point | None = best
        guesses = 3  # from the noise's power law, which is quick where it holds; then plain bisection
        while (enough_s := self._goal.time_s(best.report)) > 1.015 * too_short_s:
            allowed_s = math.sqrt(enough_s * too_short_s) or enough_s / 3
            if latest and (guesses := guesses - 1) >= 0 and max_noise_v < math.inf:
                excess = self._noise_v(latest) / max_noise_v
                guess_s = latest.allowed_s * excess ** (1 / noise_exponent(latest.design))
                allowed_s = min(max(guess_s, 1.01 * too_short_s), enough_s / 1.014)
            allowed_s = _three_digits(allowed_s)
            latest = self._frontier.at(allowed_s, max_noise_v)
            if latest and self._noise_v(latest) <= max_noise_v:
                best = latest
            else:
                too_short_s = allowed_s
        return best

    def _too_noisy(self, best: Point, max_noise_v: float, condition: str) -> Unmet:
        best_v = _three_digits(1.005 * self._noise_v(best))
        return Unmet(
            f"No design was found for the {self._board.name} that has as little noise as "
            f"{format_quantity(max_noise_v, 'V', 3)} rms{condition}.",
            f"The best found, settling in {format_quantity(self._goal.time_s(best.report), 's', 3)}: "
            f"`max_noise_v={as_typed(best_v, 'V')}`",
            {"max_noise_v": best_v},
        )


def _three_digits(value: float) -> float:
    return float(f"{value:.3g}")


def as_typed(value: float, unit: str) -> str:
    """Write a value as a user would type it, like 140us."""
    return format_quantity(value, unit, 3).replace(" ", "").replace("µ", "u")
