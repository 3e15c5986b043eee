"""Evenly spaced samples from a timer whose callbacks run late, in bursts, or not at all.

A stage multiplies a timing error by about τ/T, so a callback is only taken as a cue. The microsecond
clock says which ticks are due, and each gets the value that the input had at its own time: a point on
the line between the last conversion and this one. A callback that was queued behind another finds
nothing due, and returns at once.

A stall too long to bridge in this way loses its ticks. The output is then held until the history
has been replaced, as the RP2 guard does.

The callback is native code, which a Ctrl-C cannot break into half-way, and it allocates nothing.
"""

from time import ticks_add, ticks_diff, ticks_us

import micropython
from machine import ADC, Pin, Timer
from micropython import const

from .. import state as at
from ..config import NO_PIN
from ..kernel import Kernel

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable

MAX_TICK_US = const(20_000)  # keeps the interpolation's product a small integer
_TOP_CODE = const(4095)  # a code is one calibrated millivolt, on every chip
_SCHEDULER_DEPTH = const(8)
_STARVED_US = const(250_000)
_START_SLACK_US = const(20)  # so that no callback comes before its tick is due


class Sampler:
    """Feeds `kernel` from the ADC on `input_pin`, and hands `write` each level after the first `held`.

    `lost` and `late` count ticks. A late one was made more than half a tick after its time.
    """

    def __init__(self, kernel: Kernel, input_pin: int, write: "Callable[[int], None]", held: int) -> None:
        config = kernel.config
        self.lost = self.late = 0
        self.running = self.broken = False
        self._kernel, self._write, self._held = kernel, write, held
        self._tick_us, self._ticks, self._settle_samples = config.tick_us, config.ticks, config.settle_samples
        self._stimulus = None if config.stimulus_pin == NO_PIN else Pin(config.stimulus_pin)
        # A stall is bridged if the scheduler would have kept its callbacks, or if it is within one sample.
        self._bridged_us = max(
            _SCHEDULER_DEPTH * config.tick_us, min(config.ticks * config.tick_us, MAX_TICK_US)
        )
        # A gap that is short beside the stages' delays does less harm than a hold would.
        self._harmless_ticks = config.history * config.ticks // 16
        self._read_uv = ADC(Pin(input_pin), atten=ADC.ATTN_11DB).read_uv  # type: ignore[call-arg]
        self._code = self._convert()  # the first conversion also loads the calibration
        self._read_us = self._due_us = self.beat_us = ticks_us()

    @micropython.native
    def start(self, timer: Timer, beat: "Callable[[object], None]") -> None:
        """Ticks that keep the queue full can shut the monitor's timer out for good, so if `beat` has not
        renewed `beat_us` for long, a tick calls it.
        """
        self._timer, self._beat = timer, beat
        # `freq` would pass through a 32-bit float, and could come out one count short.
        timer.init(period=self._tick_us, tick_hz=1_000_000, callback=self._on_timer)  # type: ignore[call-overload]
        self._due_us = ticks_add(ticks_us(), self._tick_us - _START_SLACK_US)
        self._code, self._read_us = self._convert(), ticks_us()
        self.running = True

    def stop(self) -> None:
        """Callbacks that are in the queue still come, and do nothing."""
        if self.running:
            self.running = False
            self._timer.deinit()

    @micropython.native
    def time_one_tick_us(self) -> int:
        """However slow the chip, exactly one tick is made."""
        self._tick_us = MAX_TICK_US
        start_us = self._due_us = ticks_us()
        self._read_us = ticks_add(start_us, -1)
        self._catch_up()
        return ticks_diff(ticks_us(), start_us)

    @micropython.native
    def _on_timer(self, timer: object) -> None:
        if self.running:
            try:
                self._catch_up()
            except Exception:  # left alone, it would print a traceback at every tick
                self.broken = True
                self.stop()
            if ticks_diff(self._read_us, self.beat_us) > _STARVED_US:
                self._beat(timer)

    @micropython.native
    def _catch_up(self) -> None:
        now_us, tick_us = ticks_us(), self._tick_us
        behind_us = ticks_diff(now_us, self._due_us)
        if behind_us < 0:
            return
        code = self._convert()
        rise, span_us = code - self._code, ticks_diff(now_us, self._read_us)
        if behind_us >= self._bridged_us:
            self._skip(behind_us // tick_us)
            behind_us %= tick_us
            rise = 0
        level = -1
        while behind_us >= 0:
            # The last conversion was made before this tick was due, unless the start was delayed.
            back = (rise * behind_us + (span_us >> 1)) // span_us if behind_us < span_us else rise
            level = self._tick(code - back, level)
            if behind_us + behind_us > tick_us:
                self.late += 1
            behind_us -= tick_us
        self._code, self._read_us, self._due_us = code, now_us, ticks_add(now_us, 0 - behind_us)
        if level >= 0:
            self._write(level)

    @micropython.native
    def _convert(self) -> int:
        """The kernel is proved not to overflow only for codes in this range."""
        code = self._read_uv() // 1000
        return 0 if code < 0 else code if code < _TOP_CODE else _TOP_CODE

    @micropython.native
    def _tick(self, code: int, level: int) -> int:
        """Returns the level that is now waiting to be written: a new one, or else `level`."""
        words = self._kernel.words
        words[at.SPARE_IN] = code
        self._kernel.step()
        if words[at.LEFT] != self._ticks:
            return level
        if words[at.SPARE_TOGGLE] and self._stimulus:
            words[at.SPARE_TOGGLE] = 0
            self._stimulus.toggle()
        if self._held:
            self._held -= 1
            return level
        return words[at.SPARE_OUT]

    @micropython.native
    def _skip(self, ticks: int) -> None:
        self.lost += ticks
        if ticks > self._harmless_ticks:
            self._held = self._settle_samples + 1  # the sample that ends the gap is out of step too
