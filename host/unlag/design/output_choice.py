"""Chooses the PWM carrier and the output filter for a design's stages.

A faster carrier leaves less ripple but has coarser steps, and a longer filter removes more of both but adds
delay. Time given to the filter could instead go to the stages, where n poles make noise fall as
delay^−(n + ½). So, with no limit on time, the best choice is the one with the least noise·delay^(n + ½).
The filter is then only as long as the output itself needs: smoothing the input is left to the stages.
"""

import bisect
import math
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache, lru_cache
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from unlag.circuits.output_filter import PIN_OHM, OutputFilter, Section
from unlag.circuits.parts import CAPACITORS_F, RESISTORS_OHM, nearest, nearest_capacitor_f
from unlag.compiler.reference import smooth
from unlag.compiler.timing import Timing, output_levels, schedule
from unlag.design import analog, computed
from unlag.model import Design, Impossible
from unlag.model.options import CARRIERS_HZ
from unlag.recording import Floats

# A pin drives 1 kΩ easily. Later resistors are larger, so as not to load the earlier sections much, but
# small enough for a scope probe or an op-amp to follow.
LADDERS_OHM = ((1e3,), (1e3, 10e3), (1e3, 3.3e3, 10e3))
# Sections that load each other less cut more ripple. A wide range needs that, since a circuit multiplies it.
SHARP_LADDER_OHM = (1e3, 6.8e3, 47e3)
FIRST_CAPACITOR_F = (1e-9, 4.7e-6)
PULL_OHM = 4.7e3  # under the 8 kΩ that an RP2350 needs to pull a pin low (erratum E9)
MOST_FILTER_SAMPLES = 200  # a longer time constant is never the best
FEWEST_STEPS = 50  # between the output's limits, where the board can
FEWEST_UNLOCKED_PERIODS = 4  # of the carrier in one sample, where the two are not locked together
SECTION_PENALTY = 1.04  # on the noise, so that two more parts have to gain something
CARRIER_PENALTY = 0.025  # the noise counts as carrier^this, so that finer steps win a near tie
NEGLIGIBLE_LSB = 0.25  # noise that is not worth a part or a delay to remove, unless there is a budget
SAFE_ERROR = 1e-3  # of the output's range


@dataclass(frozen=True)
class Goal:
    """Which time is limited, and which noise is minimised: behind the filter, ahead of it, or the greater."""

    time: Literal["delay", "settling", "computed settling"] = "delay"
    noise: Literal["behind", "ahead", "both"] = "behind"

    def time_s(self, design: Design, timing: Timing, ladder: OutputFilter) -> float:
        if self.time == "computed settling":
            return computed.settling_s(design)
        return (analog.delay_s if self.time == "delay" else analog.settling_s)(design, timing, ladder)


@dataclass(frozen=True)
class Choice:
    """A design with its carrier and filter. `cost_v` is its noise, with penalties that steer the choice."""

    design: Design
    cost_v: float
    time_s: float


def noise_exponent(design: Design) -> float:
    """Return n, where the design's noise falls as its settling time to the power −n."""
    return sum(stage.order for stage in design.stages if not stage.at_input) + 0.5


def choose_output(design: Design, goal: Goal, limit_s: float | None = None) -> Choice | None:
    """Choose the carrier and the filter of `design`, where it leaves them open.

    With `limit_s`, it is the quietest whose time is within that, or None if there is none.
    A goal for the noise ahead of the filter keeps the design's carrier.
    """
    timing, families = schedule(design), _ladders(design)

    def time_with_s(ladder: OutputFilter) -> float:
        return goal.time_s(design, timing, analog.as_driven(design, ladder))

    filter_is_limited = limit_s is not None and goal.time != "computed settling"
    if limit_s is not None:
        families = [family[: bisect.bisect(family, limit_s, key=time_with_s)] for family in families]
    if not (filters := [ladder for family in families for ladder in family]):
        return None
    driven = [analog.as_driven(design, ladder) for ladder in filters]
    noise, ahead = analog.Noise(design, driven), goal.noise == "ahead"
    carriers = {timing.levels: design.output.carrier_hz} if ahead else _carriers(_clocks_only(design))
    penalties = SECTION_PENALTY ** np.array([len(ladder.sections) for ladder in filters])
    penalties = penalties * (4096 / np.array([[levels] for levels in carriers])) ** CARRIER_PENALTY

    def costs(filter_input: bool) -> Floats:
        behind_v = np.array([noise.total_v(levels, filter_input) for levels in carriers])
        if goal.noise != "both":
            return np.asarray(np.hypot(behind_v, NEGLIGIBLE_LSB * design.lsb_v) * penalties)
        ahead_v = np.array([[noise.computed_v(levels)] for levels in carriers])
        # Where the computed output's noise is the greater, the quieter voltage still wins.
        return np.asarray((0.9 * np.maximum(behind_v, ahead_v) + 0.1 * behind_v) * penalties)

    merits = costs_v = costs(filter_input=True)
    if not filter_is_limited:
        unfiltered_s = analog.delay_s(design, timing, OutputFilter())
        delays_s = np.maximum([unfiltered_s + ladder.delay_s for ladder in driven], design.interval_s / 2)
        merits = costs(filter_input=False) * (delays_s / delays_s.min()) ** noise_exponent(design)
    row, column = divmod(int(np.argmin(merits)), len(filters))
    carrier_hz = list(carriers.values())[row]
    chosen = replace(design, output=replace(design.output, carrier_hz=carrier_hz, filter=filters[column]))
    time_s = goal.time_s(chosen, schedule(chosen), driven[column])
    if limit_s is not None and time_s > limit_s:  # an unlocked carrier's wait was not in the estimate
        if design.output.carrier_hz or not carrier_hz:
            return None
        return choose_output(_with_carrier(design, carrier_hz), goal, limit_s)
    cost_v = noise.computed_v(timing.levels) if ahead else float(costs_v[row, column])
    return Choice(chosen, cost_v * design.output_map.per_pin_v, time_s)


def parts_of(design: Design) -> OutputFilter:
    """Return the design's filter. For a design that states none, the best one for its carrier."""
    if design.output.filter is not None:
        return design.output.filter
    choice = choose_output(design, Goal(noise="ahead"))
    assert choice
    return parts_of(choice.design)


def fine_resistor_ohm(design: Design) -> float:
    """Return the fine pin's resistor. Its ratio to the main pin's holds with each pin's own resistance."""
    return (parts_of(design).sections[0].resistance_ohm + PIN_OHM) * design.output.fine_ratio - PIN_OHM


def pulls_ohm(design: Design) -> dict[str, float]:
    """Return the resistor to each rail that holds the pin in a reset: low, high or midway.

    An output circuit multiplies what is off the safe level, so there the two make a divider for it.
    """
    share = design.output.safe_v / design.board.output.full_scale_v
    if design.output_circuit and 0.02 < share < 0.85:
        return {"ground": PULL_OHM, "3.3 V": nearest(PULL_OHM * (1 / share - 1), RESISTORS_OHM)}
    wanted = {"ground": share < 0.75, "3.3 V": share > 0.25}
    return {rail: PULL_OHM for rail in wanted if wanted[rail]}


def pulled_v(design: Design) -> float:
    """Return the voltage at which the resistors of `pulls_ohm` hold the pin."""
    siemens = {rail: 1 / ohm for rail, ohm in pulls_ohm(design).items()}
    return design.board.output.full_scale_v * siemens.get("3.3 V", 0) / sum(siemens.values())


def filter_of(design: Design) -> OutputFilter:
    """Return the filter that shapes the design's voltage: `parts_of`, as the pins drive it."""
    return analog.as_driven(design, parts_of(design))


def filtered(design: Design, output_v: ArrayLike) -> Floats:
    """Return the voltage behind the filter, without its ripple: its mean while each of these outputs is held.

    The filter starts out settled at the first value.
    """
    held_v = np.asarray(output_v, dtype=float)
    modes, voltage_v = filter_of(design).plant.modes(), held_v.copy()
    for pole, weight in zip(np.real(modes.poles), np.real(modes.weights), strict=True):
        rate = -pole * design.interval_s
        at_start_v = np.append(held_v[0], smooth(held_v, math.exp(-rate), held_v[0])[:-1])
        voltage_v += weight * (at_start_v - held_v) * -math.expm1(-rate) / rate
    return voltage_v


def _with_carrier(design: Design, carrier_hz: float | None) -> Design:
    return replace(design, output=replace(design.output, carrier_hz=carrier_hz))


def _ladders(design: Design) -> list[list[OutputFilter]]:
    """Return the filters to choose from, in families that each run from the quickest to the slowest."""
    if design.output.filter is not None:
        return [[design.output.filter]]
    if design.drives_switch:
        return [[OutputFilter()]]
    if removed := [stage.tau_s for stage in design.stages if stage.at_output]:
        ratio = math.inf if design.pins.fine is None else design.output.fine_ratio
        return [[OutputFilter.with_time_constant(removed[0] * (1 + 1 / ratio))]]
    longest_s = MOST_FILTER_SAMPLES * design.interval_s
    has_circuit = design.input_circuit or design.output_circuit
    resistances = (*LADDERS_OHM, SHARP_LADDER_OHM) if has_circuit else LADDERS_OHM
    families = [[f for f in _family(resistors) if f.taus_s[0] < longest_s] for resistors in resistances]
    return [*families, [OutputFilter()]] if design.output.kind == "dac" else families


@cache
def _family(resistors_ohm: tuple[float, ...]) -> list[OutputFilter]:
    """List ladders in standard values, whose sections all have about the same time constant."""
    return [
        OutputFilter(
            tuple(Section(r, nearest_capacitor_f(first_f * resistors_ohm[0] / r)) for r in resistors_ohm)
        )
        for first_f in CAPACITORS_F
        if FIRST_CAPACITOR_F[0] <= first_f <= FIRST_CAPACITOR_F[1]
    ]


def _clocks_only(design: Design) -> Design:
    """Strip from `design` what the optimiser varies at one rate, so that `_carriers` can be cached."""
    stages = tuple(stage.with_delay(1) for stage in design.stages if stage.order)
    return replace(
        design, stages=stages, average=1, plant=None, curve=None, span=None, controller=None, valid=None
    )


@lru_cache(maxsize=256)
def _carriers(design: Design) -> dict[int, float | None]:
    """Return the `carrier_hz` for each number of levels that is worth trying."""
    output, clock_hz = design.output, design.board.output.pwm_clock_hz
    if output.carrier_hz or output.kind == "dac":
        return {output_levels(design): output.carrier_hz}
    slowest_hz, fastest_hz = CARRIERS_HZ
    if design.board.output.pwm_levels:
        slowest_hz = max(slowest_hz, FEWEST_UNLOCKED_PERIODS * design.rate_hz)
    min_v, max_v = design.limits_v
    fewest = FEWEST_STEPS * analog.step_v(design, 1) / (max_v - min_v)
    fewest = max(fewest, clock_hz / fastest_hz, 0 if design.pins.fine is None else output.fine_ratio)
    carriers: dict[int, float | None] = {}
    most = int(clock_hz / slowest_hz)
    while most >= fewest:
        with suppress(Impossible):
            levels = output_levels(_with_carrier(design, clock_hz // most))
            most = min(most, levels)
            if levels >= fewest and output_levels(_with_carrier(design, clock_hz // levels)) == levels:
                carriers[levels] = float(clock_hz // levels)
        most = int(most / (1.1 if most < 500 else 1.9))
    if design.output_circuit:  # which would multiply the rounding of the safe level
        share = output.safe_v / design.board.output.full_scale_v
        exact = {n: hz for n, hz in carriers.items() if abs(round(n * share) / n - share) < SAFE_ERROR}
        carriers = exact or carriers
    return carriers or {output_levels(design): None}
