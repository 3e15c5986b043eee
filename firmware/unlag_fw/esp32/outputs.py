"""The output pin: a PWM or a DAC, which takes a level in the config's steps."""

import micropython
from machine import PWM, Pin, mem32
from micropython import const

from ..config import Config, require
from . import chip

_PWM_CLOCK_HZ = const(80_000_000)
_MAX_PWM_LEVELS = const(8192)  # the most that every chip and release gives
_DAC_LEVELS = const(256)
_SMALL_INT = const(0x3FFFFFFF)


class Output:
    """`level` is the last one written."""

    def __init__(self, config: Config, level: int) -> None:
        self.pin, self.levels, self.level = config.output_pin, config.levels, level

    def write(self, level: int) -> None:
        """Allocates nothing."""
        raise NotImplementedError

    def release(self) -> None:
        """Leave the pin at 0 V."""
        raise NotImplementedError


def check(config: Config) -> None:
    """A DAC cannot be turned off again, so its pin is kept for it."""
    levels = config.levels
    if config.dac:
        sound = config.output_pin in chip.DACS and levels == _DAC_LEVELS
    else:
        sound = config.output_pin not in chip.DACS and levels <= _MAX_PWM_LEVELS and not levels & levels - 1
    require(sound and not config.lane and not config.fine_bits, "no such output")


def take(config: Config, level: int, before: "Output | None") -> Output:
    """The output of `config`, at `level`. One that is open already stays so, since opening it glitches."""
    if before and before.pin == config.output_pin and before.levels == config.levels:
        before.write(level)
        return before
    if before and before.pin != config.output_pin:
        before.release()
    return _Dac(config, level) if config.dac else _Pwm(config, level)


class _Pwm(Output):
    """MicroPython picks the finest resolution that a frequency allows, so the frequency sets the levels."""

    def __init__(self, config: Config, level: int) -> None:
        super().__init__(config, level)
        self._step = 65536 // config.levels
        self._pwm = PWM(Pin(self.pin), freq=_PWM_CLOCK_HZ // config.levels, duty_u16=self._duty(level))

    @micropython.native
    def write(self, level: int) -> None:
        self._pwm.duty_u16(self._duty(level))
        self.level = level

    def release(self) -> None:
        self._pwm.deinit()
        Pin(self.pin, Pin.IN, Pin.PULL_DOWN)

    @micropython.native
    def _duty(self, level: int) -> int:
        return level * self._step if level < self.levels else 65535


class _Dac(Output):
    """`DAC(pin)` works once after each hard reset. From then on the DAC is running, but out of reach of
    its class, so the level goes straight into its register, as `DAC.write` would have put it.
    """

    def __init__(self, config: Config, level: int) -> None:
        from machine import DAC

        super().__init__(config, level)
        self._register, self._shift = chip.DACS[self.pin]
        try:
            self._write = DAC(Pin(self.pin)).write
        except OSError:
            # The top bits set only the pad's digital drive strength, and keeping them would allocate.
            self._other_bits = mem32[self._register] & _SMALL_INT & ~(_DAC_LEVELS - 1 << self._shift)
            self._write = self._write_register
        self.write(level)

    @micropython.native
    def write(self, level: int) -> None:
        self._write(level)
        self.level = level

    def release(self) -> None:
        self.write(0)

    @micropython.native
    def _write_register(self, value: int) -> None:
        mem32[self._register] = self._other_bits | value << self._shift
