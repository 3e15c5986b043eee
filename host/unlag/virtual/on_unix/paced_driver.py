"""Stands in for the RP2 driver, whose registers and Thumb code mean nothing on a PC.

It feeds the real viper kernel as the ADC and DMA would, never late. A design that asks for the
assembler kernel gets the viper one, which gives the same bits. The watchdog never bites.
"""

import clock
import micropython
import resets
import wiring
from uctypes import addressof

from unlag_fw import state as at
from unlag_fw.config import CHIPS, NO_PIN, Config, require
from unlag_fw.driver import Driver
from unlag_fw.kernel import Kernel

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable

    from viper_types import ptr16, ptr32

# In one batch of ticks. When the stimulus toggles, the rest of a batch's conversions are wasted.
_MOST_TICKS = 256
_MOST_CONVERSIONS = 16_384
_TIMED_STEPS = 200
_WRAP_AFTER_TICK_US = 3.7  # from the start of a sample's last conversion to the PWM's wrap, as on a Pico

_codes = bytearray(2 * _MOST_CONVERSIONS)


class PacedDriver(Driver):
    _kernel: Kernel
    _task: "clock.Task | None" = None
    _held = 0  # samples for which the output still stays where it is

    def check(self, config: Config) -> None:
        require(CHIPS[config.chip] == wiring.board["chip"], "the design is for another chip")

    def park(self, config: Config) -> None:
        self.hold()
        _start_pwm(config)
        _drive(config, config.word(config.safe))

    def hold(self) -> None:
        if self._task:
            self._task.cancel()

    def cycles(self, kernel: Kernel) -> int:
        """This computer's time for a step, in cycles of the board's clock. It says nothing about a chip."""
        words, step, left = kernel.words, kernel.step, kernel.words[at.LEFT]
        durations_ns = []
        for _ in range(5):
            start_ns = clock.real_ns()
            for _ in range(_TIMED_STEPS):
                words[at.SLOT], words[at.LEFT] = 0, left
                step()
            durations_ns.append(clock.real_ns() - start_ns)
        return 1 + min(durations_ns) * kernel.config.cpu_hz // (_TIMED_STEPS * 1_000_000_000)

    def run(self, kernel: Kernel, cycles: int, seamless: bool, muted: bool = False) -> None:
        config = kernel.config
        level, dither_period_s = config.safe, 0.0
        if config.dither_pin != NO_PIN:
            dither_period_s = config.dither_divider * config.dither_levels / config.cpu_hz
        if seamless and not muted:
            held = round(wiring.output_v / wiring.FULL_SCALE_V * config.levels)
            level = min(max(held << config.fine_bits, config.low), config.high)
        kernel.start_from(level)
        holds = (seamless or dither_period_s) and not config.reading_top  # a controller holds its own output
        self._kernel, self._muted, self._held = kernel, muted, config.settle_samples if holds else 0
        wiring.drive_dither(dither_period_s)
        _start_pwm(config)
        if muted or seamless:
            _drive(config, config.word(level))
        self._task = clock.Task(config.tick_us, self._tick)

    def lost_ticks(self) -> int:
        return 0

    def latencies(self, kernel: Kernel, cycles: int, count: int) -> "list[int]":
        clock.sleep_us(count * kernel.config.tick_us)
        return [cycles] * count

    def every(self, period_ms: int, callback: "Callable[[object], None]") -> object:
        return clock.Task(1000 * period_ms, lambda: callback(None))

    def set_watchdog(self, timeout_ms: int) -> None:
        pass

    def feed_watchdog(self) -> None:
        pass

    def remember(self, token: int) -> None:
        resets.kept["token"] = token

    def recall(self) -> int:
        return int(resets.kept.get("token", 0))

    def remember_setpoint(self, counts: "int | None") -> None:
        resets.kept["setpoint"] = counts

    def recall_setpoint(self) -> "int | None":
        counts: int | None = resets.kept.get("setpoint")
        return counts

    def _tick(self) -> None:
        """Run this tick, and for speed as many more as can be run before anything else happens."""
        assert self._task
        kernel, sensor = self._kernel, wiring.sensor
        words, config = kernel.words, kernel.config
        ticks = 1
        if not self._held:
            ticks = min(self._task.calls_in_a_row(), _MOST_TICKS, _MOST_CONVERSIONS // config.block)
            ticks = max(min(ticks, int((1e6 * sensor.next_change_s() - clock.now_us) / config.tick_us)), 1)
            if sensor.hears_output:  # the next output changes what the ADC sees
                ticks = min(ticks, words[at.LEFT] if config.ticks > 1 else 1)
        spacing_us = config.tick_us / config.block
        first_us = clock.now_us - config.tick_us + spacing_us
        wiring.convert_into(addressof(_codes), ticks * config.block, first_us, spacing_us)
        count, words[at.SPARE_TOGGLE] = words[at.COUNT], 0
        self._task.skip(_feed(kernel.step, words, addressof(kernel.slots), config.block, ticks) - 1)
        if words[at.SPARE_TOGGLE]:
            wiring.drive_pin(config.stimulus_pin, not wiring.levels.get(config.stimulus_pin))
        if words[at.COUNT] != count:
            parking = words[at.WAIT] and words[at.INVALID]  # for an invalid reading, which must not wait
            if not self._muted and (parking or not self._held):
                _drive(config, words[at.SPARE_OUT])
            self._held = max(self._held - 1, 0)


@micropython.viper
def _feed(step: object, memory: object, slots: int, block: int, ticks: int) -> int:
    """Give the kernel `ticks` blocks from `_codes`, or fewer if it toggles the stimulus. Returns how many."""
    words, codes = ptr32(memory), ptr16(_codes)
    slot, source, toggle = int(at.SLOT), int(at.SPARE_IN), int(at.SPARE_TOGGLE)
    done = 0
    while done < ticks and not words[toggle]:
        if block > 1:
            target = ptr16(slots + (words[slot] >> 1) * block)
            for index in range(block):
                target[index] = codes[done * block + index]
            words[source] = words[slot] + 4
        else:
            words[source] = codes[done]
        step()  # type: ignore[operator]
        done += 1
    return done


def _start_pwm(config: Config) -> None:
    wiring.pwm_period_s = config.pwm_divider * config.levels / wiring.board["output"]["pwm_clock_hz"]
    wiring.pwm_wrap_s = (clock.now_us + _WRAP_AFTER_TICK_US) * 1e-6


def _drive(config: Config, word: int) -> None:
    level = word >> 16 * config.lane & 0xFFFF
    wiring.drive_output(wiring.FULL_SCALE_V * level / config.levels)
