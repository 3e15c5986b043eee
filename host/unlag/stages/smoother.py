"""The stage that adds a real pole."""

import math
from dataclasses import dataclass, replace

from unlag.arguments import checked
from unlag.linear.plant import Plant
from unlag.stages.stage import Stage

MAX_SMOOTHING_SAMPLES = 20_000


@checked
@dataclass(frozen=True)
class Smoother(Stage):
    """Adds a real pole: y += (1 − s)·(x − y), with s = exp(−Ts/τ).

    It trades speed for noise, unless it `cancels_zero` of the sensor's, which costs no speed.
    """

    tau_s: float
    cancels_zero: bool = False
    tau_falling_s: float | None = None
    at_input: bool = False

    kinds, flag, order, cost = ("smoothing", "zero", "input-zero"), "cancels_zero", 0, "smoothing"
    keys = {"tau_s": "s", "tau_falling_s": "s"}  # noqa: RUF012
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
