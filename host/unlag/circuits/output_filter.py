"""The output filter: a ladder of RC sections behind the output pin."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from unlag.arguments import checked
from unlag.circuits.parts import nearest_capacitor_f
from unlag.errors import InputError
from unlag.linear.plant import Plant
from unlag.quantity import format_quantity, require_within, to_digits
from unlag.recording import Complexes

MAX_SECTIONS = 3
PIN_OHM = 40.0  # a PWM pin's own resistance. No datasheet gives it; some tens of ohms is usual
LOOPBACK_TAU_S = {"rp2": 100e-6, "esp32": 1e-3}  # 10 kΩ with 10 nF or 100 nF, if no design names a filter


@checked
@dataclass(frozen=True)
class Section:
    """A resistor in series, then a capacitor to ground."""

    resistance_ohm: float
    capacitance_f: float

    def __post_init__(self) -> None:
        require_within("resistance_ohm", self.resistance_ohm, 1, 100e6, "Ω")
        require_within("capacitance_f", self.capacitance_f, 1e-12, 1, "F")

    def __str__(self) -> str:
        return f"{format_quantity(self.resistance_ohm, 'Ω')} and {format_quantity(self.capacitance_f, 'F')}"


@checked
@dataclass(frozen=True)
class OutputFilter:
    """The `sections` in order from the pin, with no load after the last. With none, there is no filter."""

    sections: tuple[Section, ...] = ()

    def __post_init__(self) -> None:
        if len(self.sections) > MAX_SECTIONS:
            raise InputError(
                f"The `output.filter` has {len(self.sections)} sections.", f"Give at most {MAX_SECTIONS}."
            )

    def __str__(self) -> str:
        return ", then ".join(map(str, self.sections)) or "none"

    @classmethod
    def with_time_constant(cls, tau_s: float) -> "OutputFilter":
        """Make one section from a standard capacitor, and whatever resistor then gives `tau_s`."""
        require_within("output.filter", tau_s, 1e-8, 1e3, "s")
        capacitance_f = nearest_capacitor_f(tau_s / 10e3)
        return cls((Section(to_digits(tau_s / capacitance_f, 6), capacitance_f),))

    @cached_property
    def taus_s(self) -> tuple[float, ...]:
        """The time constants of its poles, longest first. Each section loads those before it.

        They are the eigenvalues of √C·R·√C, where R[i, j] is the resistance that nodes i and j share.
        """
        to_node_ohm = np.cumsum([section.resistance_ohm for section in self.sections])
        root_f = np.sqrt([section.capacitance_f for section in self.sections])
        products_s = np.minimum.outer(to_node_ohm, to_node_ohm) * np.outer(root_f, root_f)
        return tuple(np.maximum(np.linalg.eigvalsh(products_s)[::-1], 1e-12).tolist())

    @cached_property
    def plant(self) -> Plant:
        """The filter as a linear system."""
        return Plant(self.taus_s)

    @property
    def delay_s(self) -> float:
        """The mean delay."""
        return sum(self.taus_s)

    @property
    def resistance_ohm(self) -> float:
        """What a load sees at low frequencies."""
        return sum(section.resistance_ohm for section in self.sections)

    def response(self, frequency_hz: ArrayLike) -> Complexes:
        """Return the frequency response, H(j·2π·f)."""
        return self.plant.frequency_response(frequency_hz)
