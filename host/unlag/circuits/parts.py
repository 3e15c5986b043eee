"""What the circuits share: standard values, the supply's filter, and the map between two voltages."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

SUPPLY_V = 3.3
# These take the regulator's ripple off a bias. A larger resistor would give each step a slow tail.
RAIL_OHM, RAIL_F = 10.0, 100e-6

E12 = (1.0, 1.2, 1.5, 1.8, 2.2, 2.7, 3.3, 3.9, 4.7, 5.6, 6.8, 8.2)
E24 = tuple(sorted((*E12, 1.1, 1.3, 1.6, 2.0, 2.4, 3.0, 3.6, 4.3, 5.1, 6.2, 7.5, 9.1)))
CAPACITORS_F = tuple(float(f"{value}e{power}") for power in range(-11, -2) for value in E12)
RESISTORS_OHM = tuple(float(f"{value}e{power}") for power in range(2, 6) for value in E24)


@dataclass(frozen=True)
class VoltageMap:
    """The user's signal is `zero_v` + `per_pin_v` × the voltage at a pin. Both methods take arrays too."""

    per_pin_v: float = 1.0
    zero_v: float = 0.0

    def from_pin(self, pin_v: Any) -> Any:
        return self.zero_v + self.per_pin_v * pin_v

    def to_pin(self, signal_v: Any) -> Any:
        return (signal_v - self.zero_v) / self.per_pin_v

    def inverse(self) -> "VoltageMap":
        return VoltageMap(1 / self.per_pin_v, self.to_pin(0.0))


def nearest(value: float, standard: Iterable[float]) -> float:
    """Return the `standard` value that is nearest in ratio."""
    return min(standard, key=lambda each: max(each / value, value / each))


def nearest_capacitor_f(capacitance_f: float) -> float:
    """Return the nearest capacitance in the E12 series."""
    return nearest(capacitance_f, CAPACITORS_F)


def conductance(resistance_ohm: float | None, series_ohm: float = 0.0) -> float:
    """Return the siemens of a resistor and what is in series with it, or 0 if it is left out."""
    return 0.0 if resistance_ohm is None else 1 / (resistance_ohm + series_ohm)
