"""The input circuit, which brings a signal into the ADC's range and protects the pin.

                    ┌─ speed_up_f ─┐      ┌─ bias_ohm ── filtered 3.3 V
    in ─ SERIES_OHM ┴── top_ohm ───┴──────┼─ FILTER_OHM ─┬─ pin
                                          └─ ground_ohm  └─ filter_f to ground

Two diodes clamp the junction to the rails. The speed-up capacitor works as in a scope probe: its zero cancels
one of the sensor's poles, and leaves a faster one. SERIES_OHM limits the current that a fault drives through
it, and keeps the source from seeing a bare capacitor.
"""

import itertools
import math
from dataclasses import dataclass
from functools import lru_cache

from unlag.arguments import checked
from unlag.circuits.parts import RAIL_OHM, RESISTORS_OHM, SUPPLY_V, VoltageMap, conductance, nearest
from unlag.errors import InputError
from unlag.limits import MIN_TAU_S
from unlag.linear.plant import Plant
from unlag.quantity import require_within

SERIES_OHM = 330.0
FILTER_OHM = 1000.0
LEAST_FILTER_F = 2.2e-9
MOST_INPUT_V = 60.0  # nothing here isolates the input
LEAST_RANGE_V = 0.01
_SOURCE_OHM = 3050.0  # what the divider looks like to the ADC, which needs it low
_HEADROOM_V = 0.1  # at each end of the ADC's range, for the parts' tolerance


@checked
@dataclass(frozen=True)
class InputCircuit:
    """The circuit above, for a signal within `volts`. A resistor of None, or a capacitor of 0, is left out.

    At rest, the pin is at `gain` × the signal + `offset_v`.
    """

    volts: tuple[float, float]
    top_ohm: float
    bias_ohm: float | None = None
    ground_ohm: float | None = None
    speed_up_f: float = 0.0
    filter_f: float = LEAST_FILTER_F

    def __post_init__(self) -> None:
        check_range("input_volts", self.volts, MOST_INPUT_V)
        for name in ("top_ohm", "bias_ohm", "ground_ohm"):
            require_within(f"input_circuit.{name}", getattr(self, name), 100, 100e6, "Ω")
        require_within("input_circuit.speed_up_f", self.speed_up_f, 0, 1e-3, "F")
        require_within("input_circuit.filter_f", self.filter_f, 1e-12, 1e-3, "F")

    @property
    def divides(self) -> bool:
        return self._shunt > 0

    @property
    def gain(self) -> float:
        return 1 / (1 + (SERIES_OHM + self.top_ohm) * self._shunt)

    @property
    def offset_v(self) -> float:
        return SUPPLY_V * conductance(self.bias_ohm, RAIL_OHM) * (SERIES_OHM + self.top_ohm) * self.gain

    @property
    def map(self) -> VoltageMap:
        return VoltageMap(self.gain, self.offset_v).inverse()

    @property
    def load_ohm(self) -> float:
        """What the source drives at rest."""
        return SERIES_OHM + self.top_ohm + 1 / self._shunt if self.divides else math.inf

    @property
    def least_load_ohm(self) -> float:
        """What the source drives at high frequencies."""
        return SERIES_OHM + (0 if self.speed_up_f else self.top_ohm) + 1 / (self._shunt + 1 / FILTER_OHM)

    @property
    def zeros_s(self) -> tuple[float, ...]:
        return (self.top_ohm * self.speed_up_f,) if self.speed_up_f else ()

    @property
    def taus_s(self) -> tuple[float, ...]:
        """The time constants of its poles, longest first. The last is the one against aliasing."""
        zero_s, filter_s = self.top_ohm * self.speed_up_f, FILTER_OHM * self.filter_f
        charge_f = self._shunt * filter_s + self.filter_f
        total_s = zero_s * (1 + SERIES_OHM * self._shunt) + filter_s + (SERIES_OHM + self.top_ohm) * charge_f
        total_s *= self.gain
        product = zero_s * (filter_s + SERIES_OHM * charge_f) * self.gain
        slow_s = (total_s + math.sqrt(total_s**2 - 4 * product)) / 2
        return (slow_s, product / slow_s) if self.speed_up_f else (slow_s,)

    @property
    def plant(self) -> Plant:
        """Its poles and any zero, with a gain of 1."""
        return Plant(self.taus_s, zeros_s=self.zeros_s)

    @property
    def removed_taus_s(self) -> tuple[float, ...]:
        """The pole that comes with the speed-up capacitor, which a stage removes unless it is too fast."""
        return tuple(tau_s for tau_s in self.taus_s[:-1] if tau_s >= MIN_TAU_S)

    @property
    def left_taus_s(self) -> tuple[float, ...]:
        """The poles that no stage removes."""
        return self.taus_s[len(self.removed_taus_s) :]

    @property
    def _shunt(self) -> float:
        return conductance(self.bias_ohm, RAIL_OHM) + conductance(self.ground_ohm)


@lru_cache(maxsize=16)
def divider(volts: tuple[float, float], adc_v: tuple[float, ...]) -> InputCircuit:
    """Choose the resistors that fit `volts` into the ADC's range with the most gain, in the E24 series."""
    check_range("input_volts", volts, MOST_INPUT_V)
    low_v, high_v = volts
    if adc_v[0] <= low_v and high_v <= adc_v[1]:
        return InputCircuit(volts, nearest(_SOURCE_OHM - SERIES_OHM, RESISTORS_OHM))
    bottom_v, top_v = adc_v[0] + _HEADROOM_V, adc_v[1] - _HEADROOM_V
    # Resistors cannot shift a signal down, and they pull it up only as far as the supply.
    gain = (top_v - bottom_v) / (high_v - low_v)
    gain = min(gain, top_v / max(high_v, top_v), (SUPPLY_V - bottom_v) / (SUPPLY_V - min(low_v, bottom_v)))
    top_ohm = nearest(_SOURCE_OHM / gain - SERIES_OHM, RESISTORS_OHM)

    def usable_gain(pair: tuple[float | None, ...]) -> float:
        bias = (SERIES_OHM + top_ohm) * conductance(pair[0], RAIL_OHM)
        total = 1 + bias + (SERIES_OHM + top_ohm) * conductance(pair[1])
        fits = bottom_v * total <= low_v + SUPPLY_V * bias and high_v + SUPPLY_V * bias <= top_v * total
        return fits / total

    bias_ohm, ground_ohm = max(itertools.product((None, *RESISTORS_OHM), repeat=2), key=usable_gain)
    return InputCircuit(volts, top_ohm, bias_ohm, ground_ohm)


def check_range(name: str, volts: tuple[float, float], most_v: float) -> None:
    for end_v in volts:
        require_within(name, end_v, -most_v, most_v, "V")
    if not volts[1] - volts[0] >= LEAST_RANGE_V:
        raise InputError(
            f"`{name}` is {volts[0]:g} V to {volts[1]:g} V.",
            "Give the lowest voltage first, and one at least 10 mV higher, like -10,10.",
        )
