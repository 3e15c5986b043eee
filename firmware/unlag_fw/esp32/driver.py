"""The ESP32 driver: a timer paces conversions of ADC1, the kernel, and writes to a PWM or a DAC.

It takes timers 0 and 1, which are all that the C3 has. See ../driver.py for what each method must do.
"""

import time

import machine
from machine import WDT, Pin, Timer
from micropython import const

from ..config import CHIPS, NO_PIN, Config, Refused, require
from ..driver import Driver
from ..kernel import Kernel
from . import chip, kept, outputs, tick
from .kept import record
from .kernel import SharedKernel
from .sampler import MAX_TICK_US, SLOW_TRIAL_TICK_US, Input, InterruptSampler, Sampler, SoftSampler
from .timer import SampleTimer

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable

_IDLE_WATCHDOG_MS = const(86_400_000)
_UART_PIECE = const(64)  # half of the UART's FIFO
_UART_CHARACTER_US = const(90)  # at 115200 baud
_MANY_RESETS = const(200)  # from then on timer 3 stands in for timer 0: see timer.py


class Esp32(Driver):
    _beat: "Callable[[object], None]"  # from `every`

    def __init__(self) -> None:
        self._input_pin = self._led_pin = NO_PIN
        self._cpu_hz = 0
        self._input = Input()
        self._tried_tick_us = 0  # of the interrupt's latest trial
        self._output: outputs.Output | None = None
        self._sampler: Sampler | None = None  # the one that is running, or held
        self._watchdog = WDT(timeout=_IDLE_WATCHDOG_MS) if record.watchdog else None
        self._watching = False
        spare = record.resets >= _MANY_RESETS and len(chip.TIMERS) > 3
        self._timer = SampleTimer(3 if spare else 0)
        self._may_resume = record.token != 0
        self._resuming = False  # while a DAC is still at its level from before a soft reset
        record.release_pins()  # boot.py has done so, if it is unlag's
        record.save()

    def check(self, config: Config) -> None:
        require(CHIPS[config.chip] == chip.NAME, "the design is for another chip")
        # Below 80 MHz the timers and the PWM slow down with the CPU.
        fastest_hz = 160_000_000 if chip.NAME == "esp32c3" else 240_000_000
        require(config.cpu_hz in (80_000_000, 160_000_000, fastest_hz), "the design is for another CPU clock")
        require(config.block == 1 and config.tick_us <= MAX_TICK_US, "the ADC cannot run at this rate")
        plain = not (config.assembler or config.has_table) and config.dither_pin == NO_PIN
        require(plain, "the design is for another chip's kernel")
        outputs.check(config)
        others = (config.stimulus_pin, config.skip_pin, config.led_pin)
        require(
            config.input_pin in chip.ADC1_PINS
            and _can_drive(config.output_pin)
            and all(pin == NO_PIN or (_can_drive(pin) and pin not in chip.DACS) for pin in others),
            "no such pin",
        )

    def build(self, config: Config) -> Kernel:
        return SharedKernel(config)

    def park(self, config: Config) -> None:
        """Park the output.

        The first park after a soft reset leaves a DAC alone if its design is about to resume.
        """
        self.hold()
        level = outputs.dac_level(config) if self._may_resume else None
        self._may_resume, self._resuming = False, level is not None
        self._sampler = None
        self._take_pins(config, config.safe if level is None else level)

    def hold(self) -> None:
        if self._sampler:
            self._sampler.stop()

    def cycles(self, kernel: Kernel) -> int:
        """Time one tick.

        On the input pin that is in use already, since the new one may still be driving something.
        The first call tries the interrupt out slowly, and learns how long a conversion takes.
        """
        self._set_clock(kernel.config.cpu_hz)
        if not (self._timer.soft_cause or self._tried_tick_us):
            sampler = self._try_interrupt(SharedKernel(kernel.config), SLOW_TRIAL_TICK_US)
            self._input.conversion_us = sampler.conversion_us() if sampler else 0
        return self._new_sampler(kernel, self._input_pin).tick_cycles()

    def passes_trial(self, kernel: Kernel) -> bool:
        tick_us = kernel.config.tick_us
        if self._timer.soft_cause or tick_us == self._tried_tick_us:
            return True
        return self._try_interrupt(kernel, tick_us) is not None

    def run(self, kernel: Kernel, cycles: int, seamless: bool, muted: bool) -> None:
        config, before = kernel.config, self._output
        level, held = config.safe, 0
        if (seamless or self._resuming) and before and not muted:
            level = min(max(before.level * config.levels // before.levels, config.low), config.high)
            held = 0 if config.reading_top else config.settle_samples  # a controller holds its own output
        kernel.start_from(level)
        self._set_clock(config.cpu_hz)
        self._take_pins(config, level)
        self._resuming = False
        self._sampler = self._new_sampler(kernel, config.input_pin)
        self._sampler.start(None if muted else self._output, held)

    def drive_stimulus(self, pin: int) -> None:
        record.claim(kept.STIMULUS, pin)
        super().drive_stimulus(pin)

    def release_stimulus(self, pin: int) -> None:
        record.claim(kept.STIMULUS, NO_PIN)

    def lost_ticks(self) -> int:
        return self._new_count(tick.LOST)

    def late_ticks(self) -> int:
        return self._new_count(tick.LATE)

    def out_of_range_ticks(self) -> int:
        return self._new_count(tick.OUTSIDE)

    def soft_timer_hz(self) -> int:
        return 1_000_000 // chip.SHORTEST_CALLBACK_US if self._timer.soft_cause else 0

    def soft_timer_cause(self) -> str:
        return self._timer.soft_cause

    def adc_calibrated(self) -> bool:
        return self._input.calibrated

    def latencies(self, kernel: Kernel, cycles: int, count: int) -> "list[int]":
        assert self._sampler
        config, found = kernel.config, []
        for _ in range(count):
            time.sleep_us(config.tick_us)
            found.append(cycles + self._sampler.lateness_us() * (config.cpu_hz // 1_000_000))
        return found

    def healthy(self) -> bool:
        return not self._sampler or (self._sampler.healthy() and machine.freq() == self._cpu_hz)

    def every(self, period_ms: int, callback: "Callable[[object], None]") -> object:
        def beat(timer: object) -> None:
            if isinstance(self._sampler, SoftSampler):
                self._sampler.beat_us = time.ticks_us()
            if not self._watching:
                self.feed_watchdog()
            callback(timer)

        self._beat = beat
        return Timer(1, mode=Timer.PERIODIC, period=period_ms, callback=beat)

    def set_watchdog(self, timeout_ms: int) -> None:
        """Set the watchdog's timeout.

        Not even a soft reset stops it, so "off" is a timeout of a day, with `every` feeding it.
        """
        self._watching = timeout_ms > 0
        if timeout_ms or self._watchdog:
            self._watchdog = WDT(timeout=timeout_ms or _IDLE_WATCHDOG_MS)
            self._watchdog.feed()
            record.watchdog = True
            record.save()

    def feed_watchdog(self) -> None:
        if self._watchdog:
            self._watchdog.feed()

    def remember(self, token: int) -> None:
        if not self._output:  # no design was found after a soft reset, so none will take a DAC over
            record.claim(kept.DAC, NO_PIN)
        record.token = token
        record.save()

    def recall(self) -> int:
        return record.token

    def remember_setpoint(self, counts: "int | None") -> None:
        record.setpoint = counts
        record.save()

    def recall_setpoint(self) -> "int | None":
        return record.setpoint

    def send(self, text: "str | bytes | memoryview") -> None:
        """Print `text` in pieces.

        No callback runs while `print` waits for the UART, so its FIFO is never overfilled.
        """
        for start in range(0, len(text), _UART_PIECE):
            piece = text[start : start + _UART_PIECE]
            print(piece if isinstance(piece, str) else str(piece, "ascii"), end="")
            time.sleep_us(_UART_CHARACTER_US * len(piece))

    def _take_pins(self, config: Config, level: int) -> None:
        """Release the pins that `config` does not use, and put its output at `level`."""
        if self._led_pin != config.led_pin:
            record.claim(kept.LED, NO_PIN)  # first, since it may become the output
        self._output = outputs.take(config, level, self._output)
        record.claim(kept.LED, config.led_pin)
        self._input_pin, self._led_pin = config.input_pin, config.led_pin

    def _try_interrupt(self, kernel: Kernel, tick_us: int) -> "InterruptSampler | None":
        """Try the interrupt out, and return the sampler if it passed. If not, turn to the soft timer."""
        assert isinstance(kernel, SharedKernel)
        sampler = InterruptSampler(self._input, self._timer, kernel, self._input_pin)
        self._tried_tick_us = tick_us
        if sampler.passes_trial(tick_us):
            return sampler
        cause = f"the interrupt failed its trial at {1_000_000 // tick_us} conversions a second"
        self._timer.give_up_interrupt(cause)
        return None

    def _new_sampler(self, kernel: Kernel, pin: int) -> Sampler:
        assert isinstance(kernel, SharedKernel)
        if not self._timer.soft_cause:
            return InterruptSampler(self._input, self._timer, kernel, pin)
        sampler = SoftSampler(self._input, self._timer, kernel, pin)
        sampler.beat = self._beat
        return sampler

    def _new_count(self, index: int) -> int:
        assert self._sampler
        return self._sampler.new_count(index)

    def _set_clock(self, cpu_hz: int) -> None:
        try:
            if machine.freq() != cpu_hz:
                machine.freq(cpu_hz)
        except ValueError:
            raise Refused("this module is not rated for the design's CPU clock")  # noqa: B904
        self._cpu_hz = cpu_hz


def _can_drive(number: int) -> bool:
    try:
        Pin(number)  # without a mode, this only looks the pin up
    except ValueError:
        return False
    return number not in chip.RESERVED_PINS
