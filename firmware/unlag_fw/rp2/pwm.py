"""The output's PWM slice and its pins."""

from machine import Pin, mem32

from ..config import NO_PIN, Config
from . import registers as reg

_STOPPED_BY_SOFT_RESET = 4  # slices 0 to 3 (ports/rp2/machine_pwm.c)
_MARK = 0x554C0000


def slice_of(pin: int) -> int:
    """The address of the pin's slice."""
    return reg.PWM_BASE + reg.PWM_STRIDE * (pin >> 1 & 7)


def setting(config: Config, level: int) -> "list[int]":
    """The writes that put out `level`. Period and level change together, while the slice is stopped."""
    base = slice_of(config.output_pin)
    writes = [base + reg.PWM_CSR, 0, base + reg.PWM_DIV, reg.PWM_DIV_1]
    writes += [base + reg.PWM_TOP, config.levels - 1, base + reg.PWM_CC, config.word(level)]
    writes += [base + reg.PWM_CTR, 0, base + reg.PWM_CSR, reg.PWM_CSR_EN]
    return writes + [_sentinel(config) + reg.ALIAS_SET, reg.PWM_CSR_EN]


def expectations(config: Config) -> "list[int]":
    """Address, mask, value, ...: what stays true until a soft reset, or until other code takes the slice."""
    base = slice_of(config.output_pin)
    expected = [base + reg.PWM_CSR, 0x3F, reg.PWM_CSR_EN, base + reg.PWM_DIV, 0xFFF, reg.PWM_DIV_1]
    expected += [base + reg.PWM_TOP, 0xFFFF, config.levels - 1]
    if _sentinel(config) != base:
        expected += [_sentinel(config), reg.PWM_CSR_EN, reg.PWM_CSR_EN]
    return expected


def held_level(before: Config, config: Config) -> int:
    """The present output in the steps of `config`, within its limits."""
    coarse = mem32[slice_of(before.output_pin) + reg.PWM_CC] >> 16 * before.lane & 0xFFFF
    level = (coarse * config.levels << config.fine_bits) // before.levels
    return min(max(level, config.low), config.high)


def taken_pins() -> "list[int]":
    """The output pin, and any fine pin. They are noted where a soft reset does not erase it."""
    note = mem32[reg.WATCHDOG_SCRATCH1]
    if note & ~0x1FF != _MARK:
        return []
    return [note & 0xFF, note & 0xFF ^ 1][: 1 + (note >> 8 & 1)]


def take_pins(config: Config) -> None:
    """Connect the slice to the pins, and leave any that were taken before pulled low."""
    before = taken_pins()
    mem32[reg.WATCHDOG_SCRATCH1] = _MARK | (config.fine_pin != NO_PIN) << 8 | config.output_pin
    pins = taken_pins()
    for pin in pins:
        Pin(pin, Pin.ALT, alt=Pin.ALT_PWM)
    for pin in before:
        if pin not in pins and pin != config.input_pin:
            Pin(pin, Pin.OUT, value=0)  # a pull-down cannot lower a high pin (erratum RP2350-E9)
            Pin(pin, Pin.IN, Pin.PULL_DOWN)


def _sentinel(config: Config) -> int:
    """The CSR of a slice that a soft reset stops: the output's, if it is one of those."""
    return slice_of(config.output_pin if config.output_pin >> 1 & 7 < _STOPPED_BY_SOFT_RESET else 0)
