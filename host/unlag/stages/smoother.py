"""The stage that adds a real pole."""

import math
from dataclasses import dataclass, replace

from unlag.limits import MAX_TAU_S, MIN_SMOOTHING_S
from unlag.linear.plant import Plant
from unlag.quantity import require_within
from unlag.stages.stage import Stage

MAX_SMOOTHING_SAMPLES = 20_000


@dataclass(frozen=True)
class Smoother(Stage):
    """Adds a real pole: y += (1 − s)·(x − y), with s = exp(−Ts/τ).

    It trades speed for noise, unless it `cancels_zero` of the sensor's, which costs no speed.
    """

    tau_s: float
    cancels_zero: bool = False

    kinds, flag, order, cost = ("smoothing", "zero"), "cancels_zero", 0, "smoothing"
    keys = {"tau_s": "s"}  # noqa: RUF012
    delay_samples = 0

    @property
    def smoothing_s(self) -> float:
        return 0.0 if self.cancels_zero else self.tau_s

    def gamma(self, interval_s: float) -> float:
        """Return s, the decay over one sample."""
        return math.exp(-interval_s / self.tau_s)

    feedback = gamma

    def taps(self, interval_s: float) -> tuple[float, ...]:
        return (1 - self.gamma(interval_s),)

    def added_to(self, plant: Plant) -> Plant:
        room = self.cancels_zero and len(plant.zeros_s) < plant.order
        return replace(plant, zeros_s=(*plant.zeros_s, self.tau_s)) if room else plant

    def knobs(self) -> list[tuple[str, str, float, float]]:
        return [("tau_s", self.kind, self.tau_s / 4, self.tau_s * 4)]

    def check(self, prefix: str = "") -> None:
        require_within(f"{prefix}tau_s", self.tau_s, MIN_SMOOTHING_S, MAX_TAU_S, "s")
