"""The output circuit: one op amp that buffers the filter, and gives it the user's range.

The filter drives the + input. The − input has `feedback_ohm` to the output, `bias_ohm` to a filtered 3.3 V,
and `ground_ohm` to ground.
"""

import itertools
from dataclasses import dataclass
from functools import lru_cache

from unlag.arguments import checked
from unlag.circuits.input import check_range
from unlag.circuits.parts import RAIL_OHM, RESISTORS_OHM, SUPPLY_V, VoltageMap, conductance
from unlag.errors import InputError
from unlag.quantity import require_within

CABLE_OHM = 47.0  # after the op amp, which it keeps stable when it drives a cable
MOST_SWING_V = 30.0  # what a common op amp gives on its 36 V
_SYMMETRY_WEIGHT = 20  # a 0 V that is 0.1% of the range off its place is as bad as 2% more gain


@checked
@dataclass(frozen=True)
class OutputCircuit:
    """The circuit for an output within `volts`. It gives `gain` × the filter's voltage + `offset_v`."""

    volts: tuple[float, float]
    feedback_ohm: float
    bias_ohm: float | None = None
    ground_ohm: float | None = None

    def __post_init__(self) -> None:
        check_range("output_volts", self.volts, MOST_SWING_V)
        for name in ("feedback_ohm", "bias_ohm", "ground_ohm"):
            require_within(f"output_circuit.{name}", getattr(self, name), 100, 100e6, "Ω")

    @property
    def gain(self) -> float:
        return 1 + self.feedback_ohm * (conductance(self.bias_ohm, RAIL_OHM) + conductance(self.ground_ohm))

    @property
    def offset_v(self) -> float:
        return 0.0 - SUPPLY_V * self.feedback_ohm * conductance(self.bias_ohm, RAIL_OHM)

    @property
    def map(self) -> VoltageMap:
        return VoltageMap(self.gain, self.offset_v)

    @property
    def reach_v(self) -> tuple[float, float]:
        """The output with the pin held low, and held high. It is a little wider than `volts`."""
        return self.offset_v, self.map.from_pin(SUPPLY_V)


@lru_cache(maxsize=16)
def amplifier(volts: tuple[float, float]) -> OutputCircuit:
    """Choose the resistors that cover `volts` with the least gain, in the E24 series.

    A range that is even about 0 V gets its 0 V at half of the PWM's range, which every carrier can give.
    """
    check_range("output_volts", volts, MOST_SWING_V)
    low_v, high_v = min(volts[0], 0), max(volts[1], SUPPLY_V)
    if high_v - low_v > MOST_SWING_V:
        raise InputError(
            f"`output_volts` needs a swing of {high_v - low_v:g} V, and one op amp gives {MOST_SWING_V:g} V.",
            "Give a narrower range, and add an amplifier of your own.",
        )

    def cost(circuit: OutputCircuit) -> float:
        lowest_v, highest_v = circuit.reach_v
        if lowest_v > low_v or highest_v < high_v:
            return float("inf")
        off_centre = abs(lowest_v / (highest_v - lowest_v) - low_v / (high_v - low_v))
        return circuit.gain * (1 + _SYMMETRY_WEIGHT * off_centre)

    return min(
        (
            OutputCircuit(volts, feedback_ohm, *pair)
            for feedback_ohm in RESISTORS_OHM
            if 10e3 <= feedback_ohm <= 47e3
            for pair in itertools.product(
                _just_under(feedback_ohm, -low_v / SUPPLY_V), _just_under(feedback_ohm, high_v / SUPPLY_V - 1)
            )
        ),
        key=cost,
    )


def _just_under(feedback_ohm: float, gain: float) -> list[float | None]:
    """List the largest few resistors with which `feedback_ohm` adds at least `gain`."""
    if gain <= 0:
        return [None]
    return [*[each for each in RESISTORS_OHM if each * gain <= feedback_ohm][-3:]]
