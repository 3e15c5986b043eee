"""The three kinds of stage. Each has a DC gain of 1, and they cascade in any order."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Pole:
    """Removes a real pole: y[t] = (x[t] − γ·x[t−m]) / (1 − γ), with γ = exp(−T/τ) and T = m·Ts.

    `at_output` marks the pole of the filter behind the output pin, rather than one of the sensor's.
    """

    tau_s: float
    delay_samples: int
    at_output: bool = False

    @property
    def kind(self) -> str:
        return "output-pole" if self.at_output else "pole"

    def gamma(self, interval_s: float) -> float:
        return math.exp(-self.delay_samples * interval_s / self.tau_s)

    def taps(self, interval_s: float) -> tuple[float, ...]:
        """The weights of x[t] and x[t−m]."""
        gain = -1 / math.expm1(-self.delay_samples * interval_s / self.tau_s)
        return gain, 1 - gain


@dataclass(frozen=True)
class Resonator:
    """Removes a resonance: taps 1, −2r·cos(ωd·T), r² at delays 0, m, 2m, scaled to sum to 1.

    r = exp(−ζ·ωn·T) and ωd = ωn·√(1 − ζ²).
    """

    frequency_hz: float
    damping: float
    delay_samples: int

    @property
    def kind(self) -> str:
        return "resonance"

    @property
    def tau_s(self) -> float:
        """1/ωn, which plays the part of τ in choosing T."""
        return 1 / (2 * math.pi * self.frequency_hz)

    def gamma(self, interval_s: float) -> float:
        """r, the decay over one T."""
        return math.exp(-self.damping * self.delay_samples * interval_s / self.tau_s)

    def angle(self, interval_s: float) -> float:
        """ωd·T."""
        return math.sqrt(1 - self.damping**2) * self.delay_samples * interval_s / self.tau_s

    def taps(self, interval_s: float) -> tuple[float, ...]:
        """The weights of x[t], x[t−m] and x[t−2m]."""
        r = self.gamma(interval_s)
        raw = (1.0, -2 * r * math.cos(self.angle(interval_s)), r * r)
        return tuple(tap / math.fsum(raw) for tap in raw)


@dataclass(frozen=True)
class Smoother:
    """Adds a real pole: y += (1 − s)·(x − y), with s = exp(−Ts/τ).

    It trades speed for noise, unless it `cancels_zero` of the sensor's, which costs no speed.
    """

    tau_s: float
    cancels_zero: bool = False

    @property
    def kind(self) -> str:
        return "zero" if self.cancels_zero else "smoothing"

    def gamma(self, interval_s: float) -> float:
        """s, the decay over one sample."""
        return math.exp(-interval_s / self.tau_s)


Stage = Pole | Resonator | Smoother


def reach_samples(stage: Stage) -> int:
    """How far back a stage looks in its input."""
    if isinstance(stage, Smoother):
        return 0
    return stage.delay_samples * (2 if isinstance(stage, Resonator) else 1)
