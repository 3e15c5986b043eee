"""The stage that removes a resonance."""

import cmath
import math
from dataclasses import dataclass, replace

from unlag.arguments import checked
from unlag.limits import MAX_TAU_S
from unlag.linear.plant import Plant, Resonance
from unlag.quantity import format_quantity, require_within
from unlag.stages.stage import Stage

MAX_RESONANCE_HZ = 50e3
MIN_DAMPING = 0.001
MAX_DAMPING = 0.999


@checked
@dataclass(frozen=True)
class Resonator(Stage):
    """Removes a resonance, with taps 1, −2r·cos(ωd·T), r² at delays 0, m, 2m, scaled to sum to 1.

    r = exp(−ζ·ωn·T) and ωd = ωn·√(1 − ζ²).
    """

    frequency_hz: float
    damping: float
    delay_samples: int

    kinds, order, cost = ("resonance",), 2, "resonance"
    keys = {"frequency_hz": "Hz", "damping": "", "delay_samples": int}  # noqa: RUF012

    @property
    def tau_s(self) -> float:
        """1/ωn, which plays the part of τ in choosing T."""
        return 1 / (2 * math.pi * self.frequency_hz)

    @property
    def label(self) -> str:
        return f"resonance at {format_quantity(self.frequency_hz, 'Hz')}, ζ = {self.damping:.3g}"

    @property
    def decay_s(self) -> float:
        return self.tau_s / self.damping

    @property
    def plant(self) -> Plant:
        return Plant((), (Resonance(self.frequency_hz, self.damping),))

    def gamma(self, interval_s: float) -> float:
        """Return r, the decay over one T."""
        return math.exp(-self.damping * self.delay_samples * interval_s / self.tau_s)

    def angle(self, interval_s: float) -> float:
        """Return ωd·T, the angle that the ringing turns through in one T."""
        return math.sqrt(1 - self.damping**2) * self.delay_samples * interval_s / self.tau_s

    def taps(self, interval_s: float) -> tuple[float, ...]:
        r = self.gamma(interval_s)
        raw = (1.0, -2 * r * math.cos(self.angle(interval_s)), r * r)
        return tuple(tap / math.fsum(raw) for tap in raw)

    def zeros(self, interval_s: float) -> tuple[float, list[float]]:
        m = self.delay_samples
        angles = [(self.angle(interval_s) + math.tau * k) / m for k in range(m)]
        return math.exp(-self.damping * interval_s / self.tau_s), angles

    def sensitivity(self, interval_s: float) -> float:
        r = self.gamma(interval_s)
        pole = cmath.rect(r, self.angle(interval_s))
        by_partial_fractions = abs(1 - pole) / max(abs(pole.imag), 1e-300)
        by_factors = 1 + abs(1 - pole) / (1 - r)
        return 1 / self.taps(interval_s)[0] * min(by_partial_fractions, by_factors) / (1 - r)

    def added_to(self, plant: Plant) -> Plant:
        return replace(plant, resonances=plant.resonances + self.plant.resonances)

    def knobs(self) -> list[tuple[str, str, float, float]]:
        return [
            ("frequency_hz", "frequency", self.frequency_hz / 2, self.frequency_hz * 2),
            ("damping", "damping", max(self.damping / 4, MIN_DAMPING), min(self.damping * 4, MAX_DAMPING)),
        ]

    def check(self, prefix: str = "") -> None:
        check_resonance(self.frequency_hz, self.damping, prefix)


def check_resonance(frequency_hz: float, damping: float, key: str = "") -> None:
    require_within(f"{key}frequency_hz", frequency_hz, 1 / (2 * math.pi * MAX_TAU_S), MAX_RESONANCE_HZ, "Hz")
    require_within(f"{key}damping", damping, MIN_DAMPING, MAX_DAMPING)
