"""What a chip's driver provides. The rest of the firmware knows no chip."""

import sys

from machine import Pin

from .config import Config
from .kernel import Kernel

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable


class Driver:
    def check(self, config: Config) -> None:
        """Raise `Refused` if this chip cannot run `config`. Touch no hardware."""
        raise NotImplementedError

    def build(self, config: Config) -> Kernel:
        return Kernel(config)

    def park(self, config: Config) -> None:
        """Stop sampling, and put the output at the safe level."""
        raise NotImplementedError

    def hold(self) -> None:
        """Stop sampling, and leave the output where it is."""
        raise NotImplementedError

    def cycles(self, kernel: Kernel) -> int:
        """Step `kernel` once, and return all that such a tick costs. Sampling is stopped meanwhile."""
        raise NotImplementedError

    def passes_trial(self, kernel: Kernel) -> bool:
        """Run a kernel briefly at its own rate, with the output disconnected.

        False means that the driver has changed to other pacing, so the kernel must be timed again.
        """
        return True

    def run(self, kernel: Kernel, cycles: int, seamless: bool, muted: bool) -> None:
        """Connect a kernel that has been reset, and start sampling. A tick takes it about `cycles`.

        If `seamless`, the output stays where it is for the config's `settle_samples`. If `muted`, it
        goes to the safe level and stays there, whatever the kernel computes. A controller needs no hold:
        give its `start_from` the level. The kernel toggles the stimulus pin by writing 1 << pin to its
        TOGGLE address.
        """
        raise NotImplementedError

    def drive_stimulus(self, pin: int) -> None:
        """Drive the pin low. Its pull-down stays on, for whatever releases it. A soft reset must do so."""
        Pin(pin, Pin.OUT, Pin.PULL_DOWN, value=0)

    def release_stimulus(self, pin: int) -> None:
        """Leave the pin an input that is pulled down."""
        Pin(pin, Pin.OUT, Pin.PULL_DOWN, value=0)  # the pull-down is weak, and would be slow
        Pin(pin, Pin.IN, Pin.PULL_DOWN)

    def lost_ticks(self) -> int:
        """Count the ticks lost since the last call, by a hardware clock. Allocates nothing."""
        raise NotImplementedError

    def late_ticks(self) -> int:
        """Count the ticks since the last call whose conversion came late. Hardware pacing has none."""
        return 0

    def out_of_range_ticks(self) -> int:
        """Count the ticks since the last call whose input was outside the ADC's linear range, or give 0."""
        return 0

    def soft_timer_hz(self) -> int:
        """Return the most conversions a second if a soft timer paces them, and otherwise 0."""
        return 0

    def soft_timer_cause(self) -> str:
        """Return a clause that says why a soft timer paces the conversions, or "" if none does."""
        return ""

    def adc_calibrated(self) -> bool:
        """Return False if the ADC needs a factory calibration, and this chip has none."""
        return True

    def latencies(self, kernel: Kernel, cycles: int, count: int) -> "list[int]":
        """Measure the cycles from conversion to output, for `count` samples of one conversion each."""
        raise NotImplementedError

    def on_own_core(self) -> bool:
        """Return False on a core that cannot reach the driver's interrupts and timers."""
        return True

    def healthy(self) -> bool:
        """Return False once the driver has lost control of the hardware. Allocates nothing."""
        return True

    def every(self, period_ms: int, callback: "Callable[[object], None]") -> object:
        """Start a soft timer, and return it."""
        raise NotImplementedError

    def set_watchdog(self, timeout_ms: int) -> None:
        """Set the watchdog's timeout. 0 turns it off."""
        raise NotImplementedError

    def feed_watchdog(self) -> None:
        raise NotImplementedError

    def remember(self, token: int) -> None:
        """Keep 30 bits through a soft reset, but not through a power cycle."""
        raise NotImplementedError

    def recall(self) -> int:
        raise NotImplementedError

    def remember_setpoint(self, counts: "int | None") -> None:
        """Keep a set point of 30 bits and a sign, or None, as `remember` keeps its token."""

    def recall_setpoint(self) -> "int | None":
        return None

    def send(self, text: "str | bytes | memoryview") -> None:
        """Print `text` without holding up the sampling."""
        sys.stdout.write(text)  # type: ignore[arg-type]  # MicroPython takes bytes too
