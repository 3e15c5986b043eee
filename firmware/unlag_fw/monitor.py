"""The slow work beside the kernel: the counters, the LED and the watchdog. It allocates nothing."""

import time

from machine import Pin
from micropython import const

from . import state as at
from .config import NAMED_LED, NO_PIN, Config
from .driver import Driver
from .kernel import Kernel, low_bits

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable

    from .runaway import Runaway

_PERIOD_MS = const(100)
_MASK = const(0xFFFFFFF)
_CLIP_PERIODS = const(10)  # the LED shows clipping for this many periods after it
_BLINK_PERIODS = const(20)
# The periods in which the LED is on while the output is parked, one bit for each.
_STOPPED = const(0b1)
_INVALID = const(0b1001)
_RAN_AWAY = const(0b1001001)
_HARDWARE_TAKEN = (
    "other code took the ADC, the PWM or a timer, set the clock, slept, or kept writing to the flash"
)


class Total:
    """A count that never wraps, kept as two small integers so that adding to it allocates nothing."""

    def __init__(self) -> None:
        self._high = self._low = self.seen = 0

    def add(self, amount: int) -> None:
        self._low += amount
        self._high += self._low >> 28
        self._low &= _MASK

    def follow(self, counter: int) -> int:
        """Catch up with a counter that wraps, and return how far it had moved."""
        moved, self.seen = counter - self.seen & _MASK, counter
        self.add(moved)
        return moved

    def value(self) -> int:
        return self._high << 28 | self._low


class Monitor:
    """The LED is steady while running, and blinks fast while clipping.

    While parked it flashes once, or twice for a reading that is not valid, or three times after a runaway.
    """

    def __init__(
        self,
        driver: Driver,
        on_fault: "Callable[[str], None]",
        on_runaway: "Callable[[], None]",
        on_period: "Callable[[], None]",
    ) -> None:
        self.busy = False  # set while anything is changing what the timer would look at
        self.ran_away = False  # until the next kernel starts
        self.runaway: Runaway | None = None
        self._driver = driver
        self._on_fault, self._on_runaway, self._on_period = on_fault, on_runaway, on_period
        self._kernel: Kernel | None = None
        self._led: Pin | None = None
        self._parked = False
        self._blink_phase = self._clip_periods = self._advanced_ms = 0
        self._restart_counts()
        self._timer = driver.every(_PERIOD_MS, self._on_timer)

    def _restart_counts(self) -> None:
        self.ticks, self.lost, self.late, self.clipped = Total(), Total(), Total(), Total()
        self.out_of_range, self.off_curve, self.invalid = Total(), Total(), Total()

    def watch(self, config: Config, kernel: "Kernel | None") -> None:
        """Follow a kernel that has just started, or, with None, a parked output."""
        if self._led:
            self._led.off()
        pin = config.led_pin
        self._led = (
            None if pin == NO_PIN else Pin("LED" if pin == NAMED_LED else pin, Pin.OUT, value=bool(kernel))
        )
        if kernel and kernel is not self._kernel:
            self._restart_counts()
        # A kernel always starts from zero, even the same one again.
        self.ticks.seen = self.clipped.seen = self.off_curve.seen = self.invalid.seen = 0
        self.ran_away, self.runaway = self.ran_away and not kernel, None
        self._kernel, self._parked = kernel, not kernel
        self._advanced_ms = time.ticks_ms()
        self._clip_periods = 0

    def count(self) -> bool:
        """Bring the totals up to date. True if the kernel has run since the last time."""
        kernel = self._kernel
        if not kernel:
            return False
        self.lost.add(self._driver.lost_ticks())
        self.late.add(self._driver.late_ticks())
        self.out_of_range.add(self._driver.out_of_range_ticks())
        self.off_curve.follow(low_bits(kernel.words, at.OFF_CURVE, 0))
        if kernel.config.resume_samples:
            self.invalid.follow(low_bits(kernel.words, at.INVALID, 0))
        if self.clipped.follow(low_bits(kernel.words, at.CLIPPED, 0)):
            self._clip_periods = _CLIP_PERIODS
        advanced = self.ticks.follow(
            low_bits(kernel.words, at.TICKS if kernel.config.ticks > 1 else at.COUNT, 2)
        )
        if advanced:
            self._advanced_ms = time.ticks_ms()
            self._driver.feed_watchdog()
        return advanced > 0

    def check(self) -> None:
        kernel = self._kernel
        if (kernel or self._parked) and not self._driver.healthy():
            self._on_fault(_HARDWARE_TAKEN)
        elif kernel and not self.count():
            timeout_ms = 2 * _PERIOD_MS + 3 * kernel.config.tick_us // 1000
            if time.ticks_diff(time.ticks_ms(), self._advanced_ms) > timeout_ms:
                self._on_fault("sampling stalled")
        elif self.runaway and self.runaway.is_seen():
            self._on_runaway()

    def reading_is_invalid(self) -> bool:
        """Return whether the kernel has parked the output for a reading outside the valid range."""
        kernel = self._kernel
        if not (kernel and kernel.config.resume_samples):
            return False
        return bool(kernel.words[at.WAIT] and low_bits(kernel.words, at.INVALID, 0))

    def _on_timer(self, _timer: object) -> None:
        if self.busy:
            return
        self.check()
        self._on_period()
        self._blink_phase = (self._blink_phase + 1) % _BLINK_PERIODS
        if self._clip_periods:
            self._clip_periods -= 1
        if not self._led:
            return
        if self._parked or self.reading_is_invalid():
            flashes = _RAN_AWAY if self.ran_away else _STOPPED if self._parked else _INVALID
            self._led.value(flashes >> self._blink_phase & 1)
        else:
            self._led.value(not (self._clip_periods and self._blink_phase & 1))
