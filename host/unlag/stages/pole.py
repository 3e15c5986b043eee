"""The stage that removes a real pole."""

import math
from dataclasses import dataclass, replace

from unlag.arguments import checked
from unlag.linear.plant import Plant
from unlag.stages.stage import Stage


@checked
@dataclass(frozen=True)
class Pole(Stage):
    """Removes a real pole: y[t] = (x[t] − γ·x[t−m]) / (1 − γ), with γ = exp(−T/τ) and T = m·Ts."""

    tau_s: float
    delay_samples: int
    at_output: bool = False
    tau_falling_s: float | None = None
    at_input: bool = False

    kinds, flag, order, cost = ("pole", "output-pole", "input-pole"), "at_output", 1, "pole"
    keys = {"tau_s": "s", "delay_samples": int, "tau_falling_s": "s"}  # noqa: RUF012

    def gamma(self, interval_s: float) -> float:
        return math.exp(-self.ratio(interval_s))

    def taps(self, interval_s: float) -> tuple[float, ...]:
        gain = -1 / math.expm1(-self.ratio(interval_s))
        return gain, 1 - gain

    def zeros(self, interval_s: float) -> tuple[float, list[float]]:
        m = self.delay_samples
        return math.exp(-interval_s / self.tau_s), [math.pi * (2 * k / m) for k in range(m // 2 + 1)]

    def sensitivity(self, interval_s: float) -> float:
        return 2 / self.taps(interval_s)[0]

    def added_to(self, plant: Plant) -> Plant:
        return plant if self.at_output else replace(plant, taus_s=(*plant.taus_s, self.tau_s))

    def knobs(self) -> list[tuple[str, str, float, float]]:
        """Offer τ, except for an output pole: the board cannot see behind its own output filter."""
        return [] if self.at_output else super().knobs()
