"""The output pin: a PWM or a DAC, which takes a level in the config's steps."""

from time import sleep_ms

import micropython
from machine import PWM, Pin, mem32
from micropython import const

from ..config import NO_PIN, Config, require
from . import chip, kept, tick
from .kept import record

TYPE_CHECKING = False
if TYPE_CHECKING:
    from array import array

_PWM_CLOCK_HZ = const(80_000_000)
_MAX_PWM_LEVELS = const(8192)  # the most that every chip and release gives
_SLOWEST_PWM_HZ = const(10)  # the most that the S2, S3 and C3 can divide their clock
_DAC_LEVELS = const(256)
_SMALL_INT = const(0x3FFFFFFF)

_LEDC_CHANNEL_BYTES = const(0x14)
_LEDC_DUTY = const(0x8)  # from a channel's LEDC_CHn_CONF0_REG
_LEDC_CONF1 = const(0xC)
_LEDC_TIMER_BYTES = const(8)
_LEDC_DUTY_SHIFT = const(4)
_LEDC_PARA_UP = const(1 << 4)
_LEDC_DUTY_START = 1 << 31
_LEDC_NO_FADE = 1 << 30 | 1 << 20 | 1 << 10  # one upward step of size 0, as ESP-IDF writes it


class Output:
    """An output pin. `level` is the last one written, and for `busy_us` after that it may take no other."""

    busy_us = 0

    def __init__(self, config: Config, level: int) -> None:
        self.pin, self.levels, self.level = config.output_pin, config.levels, level

    def write(self, level: int) -> None:
        """Write a level. Allocates nothing."""
        raise NotImplementedError

    def change(self, config: Config, level: int) -> None:
        """Follow another config with the same pin, and write a level in its steps."""
        self.write(level)

    def describe(self, words: "array[int]") -> None:
        """Tell `tick.advance` how to write a level to the registers."""
        raise NotImplementedError


def check(config: Config) -> None:
    """Refuse a config whose output cannot be opened. A DAC's pin is kept for it: the port never frees one."""
    levels = config.levels
    if config.dac:
        sound = config.output_pin in chip.DACS and levels == _DAC_LEVELS
    else:
        sound = config.output_pin not in chip.DACS and levels <= _MAX_PWM_LEVELS and not levels & levels - 1
        require(_frequency_hz(config) >= _SLOWEST_PWM_HZ, "an ESP32's PWM cannot be slower than 10 Hz")
    require(sound and not config.lane and not config.fine_bits, "no such output")


def dac_level(config: Config) -> "int | None":
    """Return the level that the config's DAC is at, if it was turned on before the last soft reset."""
    if not config.dac:
        return None
    word = chip.read(chip.DACS[config.output_pin])
    return word >> chip.DAC_SHIFT & _DAC_LEVELS - 1 if word & chip.DAC_POWER else None


def take(config: Config, level: int, before: "Output | None") -> Output:
    """Open the output of `config`, at `level`. One that is open stays so, since opening it glitches."""
    if before and before.pin == config.output_pin:
        before.change(config, level)
        return before
    if isinstance(before, _Pwm):
        before.close()
    record.claim(kept.PWM if config.dac else kept.DAC, NO_PIN)
    record.claim(kept.DAC if config.dac else kept.PWM, config.output_pin)
    return _Dac(config, level) if config.dac else _Pwm(config, level)


class _Pwm(Output):
    """A PWM output. MicroPython picks the finest steps that its frequency allows: the config's, or finer.

    A level takes effect at the end of the PWM's period. The classic must not be given another until then,
    and from ESP-IDF 5.5.2 the port waits for that with interrupts off.
    """

    def __init__(self, config: Config, level: int) -> None:
        super().__init__(config, level)
        self._follow(config)
        self._pwm = PWM(Pin(self.pin), freq=self._hz, duty_u16=self._duty(level))
        # After a reset the port gives out channels afresh, and an earlier program's pin may be on this one.
        signal = _signal_on(self.pin)
        for pin in range(chip.GPIO_COUNT) if signal in chip.LEDC_SIGNALS else ():
            if pin != self.pin and _signal_on(pin) == signal:
                kept.release(pin)

    def change(self, config: Config, level: int) -> None:
        """Change the frequency if need be, and write a level.

        From MicroPython 1.26, a second `PWM` on the pin would take another of the PWM's timers and never
        give the first back. Most chips have four.
        """
        self._await_update()
        before_hz = self._hz
        self._follow(config)
        if self._hz == before_hz:
            self._pwm.duty_u16(self._duty(level))
        else:
            self._pwm.init(freq=self._hz, duty_u16=self._duty(level))
        self.level = level

    @micropython.native
    def write(self, level: int) -> None:
        self._pwm.duty_u16(self._duty(level))
        self.level = level

    def close(self) -> None:
        self._pwm.deinit()

    def describe(self, words: "array[int]") -> None:
        channel = self._channel()
        require(channel >= 0, "other code has taken the output pin")
        conf0 = chip.LEDC + _LEDC_CHANNEL_BYTES * channel
        timer = (chip.read(conf0) & 3) + channel // 8 * 4  # each eight channels have four timers
        steps = 1 << (chip.read(chip.LEDC_TIMER0_CONF + _LEDC_TIMER_BYTES * timer) & chip.LEDC_DUTY_RES)
        require(steps >= self.levels, "other code has changed the PWM's clock")
        shift = _LEDC_DUTY_SHIFT
        while self.levels << shift < steps << _LEDC_DUTY_SHIFT:
            shift += 1
        words[tick.OUTPUT], words[tick.OUTPUT_SHIFT] = conf0 + _LEDC_DUTY, shift
        words[tick.PWM_START] = _LEDC_DUTY_START | _LEDC_NO_FADE
        words[tick.PWM_BUSY] = _LEDC_DUTY_START * (chip.NAME == "esp32")
        words[tick.PWM_UPDATE] = _LEDC_PARA_UP * (channel >= chip.LEDC_HIGH_SPEED_CHANNELS)

    def _follow(self, config: Config) -> None:
        self.levels, self._step, self._hz = config.levels, 65536 // config.levels, _frequency_hz(config)
        self.busy_us = 1_000_000 // self._hz if chip.NAME == "esp32" else 0

    def _channel(self) -> int:
        """Return the channel that the port picked, as the GPIO matrix shows it, or -1 if there is none."""
        signal = _signal_on(self.pin)
        return signal - chip.LEDC_SIGNALS[0] if signal in chip.LEDC_SIGNALS else -1

    def _await_update(self) -> None:
        channel = self._channel()
        for _ in range(2 * self.busy_us // 1000 if channel >= 0 else 0):
            if not chip.read(chip.LEDC + _LEDC_CHANNEL_BYTES * channel + _LEDC_CONF1) & _LEDC_DUTY_START:
                break
            sleep_ms(1)

    @micropython.native
    def _duty(self, level: int) -> int:
        return level * self._step if level < self.levels else 65535


class _Dac(Output):
    """A DAC output.

    `DAC(pin)` works once after each hard reset, and prints errors from then on. So it is called only to
    open the DAC, and each level goes straight into the register, as `DAC.write` would have put it.
    """

    def __init__(self, config: Config, level: int) -> None:
        from machine import DAC

        super().__init__(config, level)
        self._register = chip.DACS[self.pin]
        self._address = chip.BUS + self._register  # too large a number to make without allocating
        if not chip.read(self._register) & chip.DAC_FORCE:
            DAC(Pin(self.pin))
        # The top bits set only the pad's digital drive strength, and keeping them would allocate.
        word = chip.read(self._register) & _SMALL_INT | chip.DAC_POWER | chip.DAC_MUX
        self._other_bits = word & ~(chip.DAC_PULL_DOWN | _DAC_LEVELS - 1 << chip.DAC_SHIFT)
        self.write(level)

    @micropython.native
    def write(self, level: int) -> None:
        mem32[self._address] = self._other_bits | level << chip.DAC_SHIFT
        self.level = level

    def describe(self, words: "array[int]") -> None:
        words[tick.OUTPUT], words[tick.OUTPUT_SHIFT] = self._register, chip.DAC_SHIFT
        words[tick.OUTPUT_BITS] = self._other_bits


def _frequency_hz(config: Config) -> int:
    return _PWM_CLOCK_HZ // (config.levels * config.pwm_divider)


def _signal_on(pin: int) -> int:
    """Return the signal that the GPIO matrix connects to a pin."""
    return chip.read(chip.GPIO_FUNC0_OUT_SEL_CFG + 4 * pin) & 0xFF
