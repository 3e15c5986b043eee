"""Trades speed against noise: the default design, and the best one within a budget."""

import math
from collections.abc import Iterator
from dataclasses import replace

from unlag.board import Board
from unlag.design import closed_loop, computed
from unlag.design.advice import COARSE, SWAMPED
from unlag.design.frontier import Frontier, Point
from unlag.design.output_choice import Goal, choose_output, noise_exponent
from unlag.design.planning import plan
from unlag.design.signals import with_circuits
from unlag.design.specification import Specification, Unmet, as_typed, removable, stages_for
from unlag.design.two_speeds import without_overshoot
from unlag.linear.plant import Plant
from unlag.model import Design, Impossible
from unlag.quantity import format_quantity, to_digits

LONGEST_IN_LAGS = 100  # the search for quiet ends at this many times the sum of the time constants
CLEAN = 1 / 100  # the rms noise, over the output's range, that a default design aims for
SLOWEST_FOR_CLEAN = 3  # times the usual delay; beyond that, a default only avoids being swamped
STRETCHES = (1, 1.25, 1.5, 2, 2.5, 3, 4, 5, 7, 10, 15, 20, 30, 50)  # of the usual delay
LOOP_STRETCHES = (0.4, 0.63, 1, 1.6, 2.5, 4, 6, 10, 16)  # likewise. Those under 1 need a noise budget


def best_open_loop(
    plant: Plant, board: Board, spec: Specification, max_noise_v: float | None, settling_s: float | None
) -> Design:
    """Find the best stages and output, as `optimise` says. Any controller is passed on as it is."""
    spec = with_circuits(plant, board, spec)
    if max_noise_v or settling_s:
        design = _within_budgets(plant, board, spec, max_noise_v, settling_s)
    else:
        design = _default(plant, board, spec)
    return without_overshoot(design) if spec.smoothing_s is None else design


def best_closed_loop(
    plant: Plant, board: Board, spec: Specification, max_noise_v: float | None, settling_s: float | None
) -> Design:
    """Find the speed and the gains that control best. `max_noise_v` is for the drive."""
    assert spec.controller
    trial = closed_loop.with_trial_gains(with_circuits(plant, board, spec))

    def speeds() -> Iterator[Design]:
        if settling_s or trial.rate_hz or trial.fixes_delays:
            yield best_open_loop(plant, board, trial, None, settling_s)
            return
        frontier, usual_s = Frontier(plant, board, trial, Goal("delay")), usual_delay_s(plant, board, trial)
        points = (frontier.at(stretch * usual_s) for stretch in LOOP_STRETCHES if stretch >= 1 or max_noise_v)
        designs = (p.design for p in points if p and p.report.settling_s >= plant.least_settling_s)
        yield next(designs, None) or _default(plant, board, trial)
        yield from designs

    return closed_loop.best_of(speeds(), spec.controller, max_noise_v)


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
    return max(delay_s, (delay_s + spec.mains_cycle_s) / 2)


def _default(plant: Plant, board: Board, spec: Specification) -> Design:
    if not spec.rate_hz and not spec.fixes_delays and (point := _fastest_clean(plant, board, spec)):
        return point.design
    design = plan(plant, board, spec)
    if spec.fixes_delays and not (spec.rate_hz or spec.oversample or spec.average):
        # The same T and the same settling time, at a rate that updates the output more often.
        unsmoothed = replace(spec, smoothing_s=spec.smoothing_s or 0.0)
        frontier = Frontier(plant, board, unsmoothed, Goal("computed settling"))
        if point := frontier.at(computed.settling_s(design)):
            return point.design
    choice = choose_output(design, Goal("delay"))
    assert choice
    return choice.design


def _fastest_clean(plant: Plant, board: Board, spec: Specification) -> Point | None:
    """Return the fastest design, from the usual delay up, that is clean; or failing that, usable."""
    if spec.average is None and spec.smoothing_s is None:
        spec = replace(spec, smoothing_s=0.0)  # so that the computed output is exact once it has settled
    frontier = Frontier(plant, board, spec, Goal("delay"))
    usual_s = usual_delay_s(plant, board, spec)
    noisy: list[tuple[float, Point]] = []
    skip_to = 1.0
    for stretch in STRETCHES:
        if stretch < skip_to:
            continue
        if not (point := frontier.at(stretch * usual_s)):
            skip_to = 1.4 * stretch
            continue
        design = point.design
        noise_v = point.noise_v / design.output_map.per_pin_v
        error_v = point.report.error_bound_lsb * design.lsb_v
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


def _within_budgets(
    plant: Plant, board: Board, spec: Specification, max_noise_v: float | None, settling_s: float | None
) -> Design:
    """Meet the budgets on both sides of the filter, or failing that on one. With a circuit, behind it."""
    if not max_noise_v:
        goals = [Goal("settling"), Goal("computed settling")]
    elif spec.has_circuits:
        goals = [Goal("settling")]
    elif settling_s:
        goals = [Goal("settling", "both"), Goal("settling"), Goal("computed settling", "ahead")]
    else:  # with no limit on time, a longer one quietens both sides
        goals = [Goal("settling", "both"), Goal("computed settling", "ahead")]
    ceiling_v = max_noise_v or math.inf
    refusals: list[Impossible] = []
    for goal in goals:
        try:
            frontier = Frontier(plant, board, spec, goal)
            if not settling_s:
                return _least_time(frontier, ceiling_v, 0.2 * frontier.lag_s).design
            point = frontier.at(settling_s)
            if point and point.noise_v <= ceiling_v:
                return point.design
            if point:
                refusals.append(_too_noisy(point, ceiling_v, settling_s))
            elif goal == goals[-1]:
                refusals.append(_too_slow(_least_time(frontier, math.inf, settling_s), settling_s))
        except Impossible as refusal:
            refusals.append(refusal)
    noisy = [each for each in refusals if isinstance(each, Unmet) and "max_noise_v" in each.settings]
    raise min(noisy, key=lambda refusal: refusal.settings["max_noise_v"], default=refusals[-1])


def _least_time(frontier: Frontier, max_noise_v: float, guess_s: float) -> Point:
    """Bracket, then narrow down. Every time tried has three digits, so that a user can type it back."""
    missed: list[Point] = []
    too_short_s, allowed_s = 0.0, to_digits(max(guess_s, 1e-6), 3)
    longest_s = LONGEST_IN_LAGS * frontier.lag_s
    while not (best := frontier.at(allowed_s)) or best.noise_v > max_noise_v:
        missed += [best] if best else []
        # Once the output's own steps are the noise, more time does not help.
        stuck = len(missed) > 2 and missed[-1].noise_v > 0.98 * missed[-3].noise_v
        if stuck or (allowed_s > longest_s and missed and allowed_s > 16 * missed[0].allowed_s):
            raise _too_noisy(min(missed, key=lambda point: point.noise_v), max_noise_v)
        if allowed_s > longest_s and not missed:
            frontier.fall_back_on_plan()
        too_short_s, allowed_s = allowed_s, to_digits(4 * allowed_s, 3)
    latest: Point | None = best
    guesses = 3  # from the noise's power law, which is quick where it holds; then plain bisection
    while best.time_s > 1.015 * too_short_s:
        allowed_s = math.sqrt(best.time_s * too_short_s) or best.time_s / 3
        if latest and guesses and max_noise_v < math.inf:
            guesses -= 1
            guess_s = latest.allowed_s * (latest.noise_v / max_noise_v) ** (1 / noise_exponent(latest.design))
            allowed_s = min(max(guess_s, 1.01 * too_short_s), best.time_s / 1.014)
        allowed_s = to_digits(allowed_s, 3)
        latest = frontier.at(allowed_s, max_noise_v)
        if latest and latest.noise_v <= max_noise_v:
            best = latest
        else:
            too_short_s = allowed_s
    return best


def _too_slow(best: Point, settling_s: float) -> Unmet:
    allowed = format_quantity(settling_s, "s")
    return Unmet(
        f"No design was found for the {best.design.board.name} that settles within {allowed}.",
        f"The best found: `settling_s={as_typed(best.allowed_s, 's')}`",
        {"settling_s": best.allowed_s},
    )


def _too_noisy(best: Point, max_noise_v: float, settling_s: float | None = None) -> Unmet:
    condition = f" and settles within {format_quantity(settling_s, 's')}" if settling_s else ""
    best_v, time = to_digits(1.005 * best.noise_v, 3), format_quantity(best.time_s, "s", 3)
    return Unmet(
        f"No design was found for the {best.design.board.name} that has as little noise as "
        f"{format_quantity(max_noise_v, 'V', 3)} rms{condition}.",
        f"The best found, settling in {time}: `max_noise_v={as_typed(best_v, 'V')}`",
        {"max_noise_v": best_v},
    )
