"""A plant: the sensor or amplifier whose lag is to be removed."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

from unlag.errors import InputError
from unlag.plain import Plain

if TYPE_CHECKING:
    from unlag.curve import Curve


@dataclass(frozen=True)
class Resonance(Plain):
    """A complex pole pair, 1 / (1 + 2ζ·s/ωn + (s/ωn)²), with ωn = 2π·`frequency_hz` and ζ = `damping` < 1."""

    frequency_hz: float
    damping: float


@dataclass(frozen=True)
class Uncertainty(Plain):
    """Half-widths of the 95% intervals of a plant's values, field for field."""

    taus_s: tuple[float, ...] = ()
    resonances: tuple[Resonance, ...] = ()
    zeros_s: tuple[float, ...] = ()
    gain: float = 0.0
    offset: float = 0.0
    dead_time_s: float = 0.0


@dataclass(frozen=True)
class Plant(Plain):
    """A linear model of a sensor.

    output = offset + gain · exp(−s·dead_time) · Π(1 + s·zero) / Π(1 + s·τ) · Π resonance · input.

    `taus_s` is longest first. Zeros are positive time constants: only those can be cancelled.
    A fitted plant names the `column` that it came from, and that column's `unit`. `signal_range` is the
    lowest and the highest value measured, in that unit. A recovery faster than `least_settling_s` would
    magnify what the plant leaves out. `measured_noise_v` is the rms of one conversion, from `calibrate`.

    With a `curve`, the output is a quantity in the curve's unit, which the sensor then bends into volts.
    """

    taus_s: tuple[float, ...] = ()
    resonances: tuple[Resonance, ...] = ()
    zeros_s: tuple[float, ...] = ()
    gain: float = 1.0
    offset: float = 0.0
    dead_time_s: float = 0.0
    uncertainty: Uncertainty | None = None
    column: str = ""
    unit: str = ""
    signal_range: tuple[float, float] | None = None
    curve: "Curve | None" = None
    least_settling_s: float = 0.0
    measured_noise_v: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.curve:
            object.__setattr__(self, "curve", self.curve.thinned())
        positive = [
            *(("A time constant", tau_s) for tau_s in self.taus_s),
            *(("A zero's time constant", zero_s) for zero_s in self.zeros_s),
            *(("A resonance's frequency", resonance.frequency_hz) for resonance in self.resonances),
        ]
        for name, value in positive:
            if not 0 < value < math.inf:
                raise InputError(f"{name} is {value:g}.", "It must be above zero, and finite.")
        for resonance in self.resonances:
            if not 0 < resonance.damping < 1:
                raise InputError(
                    f"A resonance's damping is {resonance.damping:g}.",
                    "It must be between 0 and 1. From 1 up, give two time constants instead.",
                )
        if not 0 <= self.dead_time_s < math.inf:
            raise InputError(
                f"The dead time is {self.dead_time_s:g}.", "It must be zero or more, and finite."
            )
        if len(self.zeros_s) > self.order:
            raise InputError(
                "The plant has more zeros than poles.", "Remove a zero, or add the missing pole."
            )

    @property
    def order(self) -> int:
        """The number of poles. A resonance is two."""
        return len(self.taus_s) + 2 * len(self.resonances)
