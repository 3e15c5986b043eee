"""The RP2040 and RP2350 driver: the ADC keeps time, an interrupt runs the kernel, and PWM is the output.

The ADC and the PWM count clocks from one crystal, and the PWM period divides the sample period, so
the two never drift. See ../driver.py for what each method must do.
"""

from array import array

import machine
import micropython
from machine import mem32
from micropython import const

from .. import state as at
from ..config import CHIPS, NO_PIN, RP2_WRAP_NS, Config, require
from ..driver import Driver
from ..kernel import Kernel
from . import pwm
from . import registers as reg
from .guard import Guard
from .handlers import Handler, write_at_once
from .sampler import Sampler, divider

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable

    from viper_types import ptr32

    from .registers import Expectations, Writes

_ENTRY_CYCLES = const(30)  # exception entry and return
_BUS_CYCLES = const(5)  # the ADC and the PWM are slower to reach than the RAM that stands in for them
_MASK = const((1 << 28) - 1)  # times and counts are kept to a small integer
_START_SLACK_US = const(4)  # the first conversion, and the timer's own step

# The words of `_read_clock`'s table: the addresses that it reads, and then what it found.
_TIMER = const(0)
_TICK_COUNTER = const(1)
_FIFO_CONTROL = const(2)
_OVERFLOW_BIT = const(3)
_NOW_US = const(4)
_TICKS = const(5)
_OVERFLOWED = const(6)


class Rp2(Driver):
    def __init__(self) -> None:
        self._config: Config | None = None
        self._sampler: Sampler | None = None
        self._guard: Guard | None = None
        self._watchdog: machine.WDT | None = None
        self._quiet = 0
        self._clock = array("I", [reg.TIMER_TIMERAWL, 0, reg.ADC_FCS, reg.ADC_FCS_OVER, 0, 0, 0])
        self._then_us = self._ticks = self._owed_us = self._behind = self._phase = 0
        self._syst_csr = array("I", [reg.SYST_CSR])
        self._cpuid = array("I", [reg.SIO_CPUID])

    def check(self, config: Config) -> None:
        require(CHIPS[config.chip] == reg.CHIP, "the design is for another chip")
        pins = (config.output_pin, config.fine_pin, config.stimulus_pin, config.skip_pin, config.led_pin)
        require(max(pins) < reg.GPIO_COUNT and 0 <= config.input_pin - reg.ADC_FIRST_GPIO < 4, "no such pin")
        require(pwm.can_drive(config), "no such output")
        dither = config.dither_pin
        shared = pwm.slice_of(dither) == pwm.slice_of(config.output_pin)
        require(dither == NO_PIN or (dither < reg.GPIO_COUNT and not shared), "no such dither pin")
        divider(config)

    def build(self, config: Config) -> Kernel:
        """Compile a kernel. The clock is checked here, since a wrong one is no reason not to park."""
        require(config.cpu_hz == machine.freq(), "the design is for another CPU clock")
        return Handler(config)

    def park(self, config: Config) -> None:
        self.hold()
        lane = reg.PWM_LEVEL_BITS << 16 * config.lane
        parked = [(pwm.slice_of(config.output_pin) + reg.PWM_CC, lane, config.word(config.safe) & lane)]
        self._take_output(config, config.safe, _new_guard(config, parked, []), [])

    def hold(self) -> None:
        if self._sampler and self._config:
            # One step, or the guard would take the stopped ADC for a fault.
            guard = _new_guard(self._config, [], [])
            write_at_once(self._sampler.stopping + guard.arming)
            self._guard, self._sampler = guard, None

    def cycles(self, kernel: Kernel) -> int:
        assert isinstance(kernel, Handler)
        return kernel.timed_step() + _ENTRY_CYCLES + _BUS_CYCLES

    def run(self, kernel: Kernel, cycles: int, seamless: bool, muted: bool) -> None:
        assert isinstance(kernel, Handler)
        config, before = kernel.config, self._config
        if config.quiet_regulator != self._quiet:  # a board that never asks keeps the pin as it is
            from .regulator import set_quiet

            set_quiet(config.quiet_regulator)
            self._quiet = config.quiet_regulator
        base = pwm.slice_of(config.output_pin)
        level, sink = config.safe, kernel.address_of(at.SPARE_OUT) if muted else base + reg.PWM_CC
        held = config.dither_pin != NO_PIN  # dither is averaged away only once the history is full of it
        if seamless and before and not muted:
            level, held = pwm.held_level(before, config), True
        kernel.start_from(level)
        if not held or config.reading_top:
            kernel.point(at.SINK, sink)

        sampler = Sampler(kernel)
        stopping = sampler.stopping
        if config.stimulus_pin != NO_PIN:
            kernel.point(at.TOGGLE, reg.SIO_GPIO_OUT_XOR)
            bit = 1 << config.stimulus_pin
            stopping = stopping + [(reg.SIO_GPIO_OUT_CLR, bit), (reg.SIO_GPIO_OE_CLR, bit)]
        guard = _new_guard(config, sampler.expected + _mark_clocks(), stopping)
        guard.watch(kernel, sink)
        self._phase = _phase(config, cycles)
        starting = sampler.starting + [(base + reg.PWM_CTR, self._phase)]

        self._clock[_TICK_COUNTER] = kernel.address_of(at.TICKS if config.ticks > 1 else at.COUNT)
        self._ticks = self._behind = 0
        self._owed_us = -_START_SLACK_US
        self._sampler = sampler
        self._then_us = self._take_output(config, level, guard, starting)

    def drive_stimulus(self, pin: int) -> None:
        super().drive_stimulus(pin)
        pwm.disable_input(pin)  # now, since the guard may release the pin while it is high

    def release_stimulus(self, pin: int) -> None:
        super().release_stimulus(pin)
        pwm.disable_input(pin)

    def lost_ticks(self) -> int:
        """Count the ticks that the microsecond timer says were due and were not done, to within three."""
        assert self._config
        clock, tick_us = self._clock, self._config.tick_us
        _read_clock(clock)
        self._owed_us += clock[_NOW_US] - self._then_us & _MASK
        due = max(self._owed_us // tick_us, 0)
        self._owed_us -= due * tick_us
        self._behind += due - (clock[_TICKS] - self._ticks & _MASK)
        self._then_us, self._ticks = clock[_NOW_US], clock[_TICKS]
        lost = max(self._behind, clock[_OVERFLOWED])
        self._behind -= lost
        return lost

    def latencies(self, kernel: Kernel, cycles: int, count: int) -> "list[int]":
        from . import latency

        assert isinstance(kernel, Handler)
        return latency.measure(
            kernel, pwm.slice_of(kernel.config.output_pin) + reg.PWM_CTR, self._phase, count
        )

    def on_own_core(self) -> bool:
        """Each core has its own SysTick and NVIC, and `_thread` runs on core 1."""
        return not _read_low_half(self._cpuid)

    def healthy(self) -> bool:
        return bool(_read_low_half(self._syst_csr) & reg.SYST_CSR_TICKINT)

    def every(self, period_ms: int, callback: "Callable[[object], None]") -> object:
        return machine.Timer(-1, period=period_ms, callback=callback)

    def set_watchdog(self, timeout_ms: int) -> None:
        self._watchdog = machine.WDT(timeout=timeout_ms) if timeout_ms else None
        if not timeout_ms:
            mem32[reg.WATCHDOG_CTRL + reg.ALIAS_CLR] = reg.WATCHDOG_CTRL_ENABLE

    def feed_watchdog(self) -> None:
        if self._watchdog:
            self._watchdog.feed()

    def remember(self, token: int) -> None:
        mem32[reg.WATCHDOG_SCRATCH0] = token

    def recall(self) -> int:
        token: int = mem32[reg.WATCHDOG_SCRATCH0]
        return token

    def remember_setpoint(self, counts: "int | None") -> None:
        mem32[reg.WATCHDOG_SCRATCH2] = 0 if counts is None else counts + 1

    def recall_setpoint(self) -> "int | None":
        kept: int = mem32[reg.WATCHDOG_SCRATCH2]
        return kept - 1 if kept else None

    def _take_output(self, config: Config, level: int, guard: Guard, also: "Writes") -> int:
        """Set the PWM to `level` under a new guard, and return the time just after."""
        now_us = write_at_once(pwm.setting(config, level) + guard.arming + also)
        self._config, self._guard = config, guard
        pwm.take_pins(config)
        return now_us


def _new_guard(config: Config, expected: "Expectations", stopping: "Writes") -> Guard:
    return Guard(
        config.cpu_hz, pwm.expectations(config) + expected, stopping + pwm.setting(config, config.safe)
    )


def _mark_clocks() -> "Expectations":
    """Leave a mark that any change of clock erases, and return it for the guard to watch.

    `machine.freq` and `lightsleep` both put the PWM out of step with the ADC, even if they end at the
    same frequency. Both set up clk_ref again, which zeroes its choice of auxiliary source. That choice
    has no effect while clk_ref runs from the crystal.
    """
    mem32[reg.CLK_REF_CTRL + reg.ALIAS_SET] = reg.CLK_REF_CTRL_AUXSRC_GPIN0
    return [(reg.CLK_REF_CTRL, reg.CLK_REF_CTRL_AUXSRC_GPIN0, reg.CLK_REF_CTRL_AUXSRC_GPIN0)]


def _phase(config: Config, cycles: int) -> int:
    """Choose where the PWM's counter starts, so that the wrap that applies a level follows each write."""
    cycles_per_us = config.cpu_hz // 1_000_000
    tick = config.tick_us * cycles_per_us
    last_conversion = config.ticks * tick - tick // config.block
    return -(last_conversion + RP2_WRAP_NS * cycles_per_us // 1000 + cycles) % config.levels


@micropython.viper
def _read_clock(clock: object) -> object:
    """Read the time and the tick count a few cycles apart, and whether the FIFO overflowed."""
    c = ptr32(clock)
    c[_NOW_US] = ptr32(c[_TIMER])[0] & _MASK
    c[_TICKS] = ptr32(c[_TICK_COUNTER])[0] >> 2 & _MASK
    control = ptr32(c[_FIFO_CONTROL])[0]
    c[_OVERFLOWED] = 0
    if control & c[_OVERFLOW_BIT]:
        ptr32(c[_FIFO_CONTROL])[0] = control  # writing OVER clears it
        c[_OVERFLOWED] = 1
    return None


@micropython.viper
def _read_low_half(address: object) -> int:
    """Reads the register whose address is in an array. `mem32` would allocate for so large a number."""
    return ptr32(ptr32(address)[0])[0] & (1 << 16) - 1
