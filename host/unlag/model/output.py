"""The settings of the output pin."""

from dataclasses import dataclass

from unlag.arguments import checked
from unlag.circuits.output_filter import OutputFilter
from unlag.model.options import CARRIERS_HZ


class Unstated(float):
    """A default that an input or output circuit changes. The same number from the user stays as it is."""


@checked
@dataclass(frozen=True)
class Output:
    """The output. It stays within [`min_v`, `max_v`] while running, and parks at `safe_v`.

    By default the limits are the whole range. `fine_ratio` is the main pin's weight over the fine pin's.
    In a specification, a `carrier_hz` or a `filter` of None is left for unlag to choose. In a design,
    they mean the board's usual carrier, and a filter that is not stated.
    """

    kind: str = "pwm"
    min_v: float = Unstated(0.0)
    max_v: float | None = None
    safe_v: float = 0.0
    shaping: bool = True
    carrier_hz: float | None = None
    fine_ratio: int = 256
    filter: OutputFilter | None = None

    @property
    def slow(self) -> bool:
        """Whether the PWM is slow enough for a heater's switch, and too slow for a filter."""
        return self.kind == "pwm" and self.carrier_hz is not None and self.carrier_hz < CARRIERS_HZ[0]
