"""The timer that paces the samples. It is opened once, and then started and stopped by its registers.

From MicroPython 1.26 to 1.28, each `Timer.init` adds to an 8-bit count in ESP-IDF that only a hard reset
clears. When that wraps, a timer group is reset: group 0, which holds the classic ESP32's microsecond
clock, or for timers 1 and 3, group 1.
"""

import sys
from time import ticks_us

from machine import Timer
from micropython import const

from . import chip, interrupt, tick

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable

COUNTS_PER_US = const(10)  # as the port sets the divider

_TIMG_EN = 1 << 31
_TIMG_AUTORELOAD = const(1 << 29)
_NEVER = const(0x3FF)  # in an alarm's high word: five days
_OPENING_MS = const(60_000)


class SampleTimer:
    """It gives interrupts if it can. If not, it gives soft callbacks, and `soft_cause` says why."""

    def __init__(self, number: int) -> None:
        self.config_register = chip.TIMERS[number]
        self.soft_cause = "" if chip.ADC else "unlag has no interrupt for this chip"
        self._handler = 0  # its place in the timer's object
        self._timer = Timer(number)
        # The port's list of timers keeps this method alive, and through it all that the interrupt reads.
        self._on_alarm = self._forward
        self._callback: Callable[[object], None] | None = None
        self._calls: tuple[object, ...] = ()
        self._open()

    def give_up_interrupt(self, cause: str) -> None:
        self.soft_cause = cause
        self._open()

    def start_callbacks(self, period_us: int, callback: "Callable[[object], None]") -> int:
        """Returns `ticks_us` from just before the first period began."""
        self._reclaim()
        self._callback = callback
        return self._set_alarm(0, COUNTS_PER_US * period_us)

    def start_interrupts(self, period_us: int, calls: "tuple[object, ...]") -> None:
        """Start the timer's interrupts.

        See interrupt.py for `calls`. The first of them must enable each next alarm.
        """
        self._reclaim()
        interrupt.attach(self._timer, self._handler, calls)
        self._calls = calls
        self._set_alarm(0, COUNTS_PER_US * period_us)

    def stop(self) -> None:
        """Stop the timer. A timer that other code has taken is left to it."""
        self._callback = None
        if self._is_ours():
            self._set_alarm(_NEVER, 0)

    def _reclaim(self) -> None:
        if not self._is_ours():
            self._open()

    def _open(self) -> None:
        """Open the timer.

        The port enables a periodic timer's next alarm itself, before `tick.acquire` could see a gap.
        """
        mode = Timer.PERIODIC if self.soft_cause else Timer.ONE_SHOT
        self._timer.init(mode=mode, period=_OPENING_MS, callback=self._on_alarm)
        if not self.soft_cause:
            counts = 1000 * COUNTS_PER_US * _OPENING_MS
            self._handler = interrupt.find_handler(self._timer, self._on_alarm, counts)
            if not self._handler:
                self.give_up_interrupt(_unknown_timers())
        self._set_alarm(_NEVER, 0)

    def _is_ours(self) -> bool:
        """Return whether the timer is still set up as unlag left it.

        `Timer.deinit` stops the counter, which runs even after `stop`. `Timer.init` moves the alarm.
        """
        base = self.config_register
        alarm = chip.read(base + 4 * tick.TIMG_ALARMHI), chip.read(base + 4 * tick.TIMG_ALARMLO)
        return alarm == self._alarm and chip.read(base) & _TIMG_EN != 0

    def _set_alarm(self, high: int, low: int) -> int:
        """Restart the counter, and return `ticks_us` from just before."""
        base = self.config_register
        config = chip.read(base) | _TIMG_AUTORELOAD
        chip.write(base, config & ~(_TIMG_EN | tick.TIMG_ALARM_EN))
        chip.write(base + 4 * tick.TIMG_ALARMHI, high)
        chip.write(base + 4 * tick.TIMG_ALARMLO, low)
        chip.write(base + 4 * tick.TIMG_LOAD, 1)
        started_us = ticks_us()
        chip.write(base, config | _TIMG_EN | tick.TIMG_ALARM_EN)  # together, or a short period could run out
        self._alarm = high, low
        return started_us

    def _forward(self, timer: object) -> None:
        if self._callback:
            self._callback(timer)


def _unknown_timers() -> str:
    major, minor = sys.implementation.version[:2]
    if (major, minor) < (1, 26):
        return f"MicroPython {major}.{minor} has no interrupt that unlag can use; 1.26 to 1.29 have one"
    return f"unlag does not know the timers of this MicroPython {major}.{minor}; it knows 1.26 to 1.29"
