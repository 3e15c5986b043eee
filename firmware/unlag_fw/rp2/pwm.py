"""The PWM slices of the output and of the dither, and their pins."""

from machine import Pin, mem32

from ..config import MAX_DIVIDER, NO_PIN, Config
from . import registers as reg

TYPE_CHECKING = False
if TYPE_CHECKING:
    from .registers import Expectations, Writes

_STOPPED_BY_SOFT_RESET = 4  # slices 0 to 3 (ports/rp2/machine_pwm.c)

# The record of the taken pins is _MARK, with _WITH_FINE if there is a fine pin, and the output pin.
_MARK = int.from_bytes(b"UL", "big") << 16
_WITH_FINE = 1 << 8


def slice_of(pin: int) -> int:
    """Return the address of the pin's slice."""
    return reg.PWM_BASE + reg.PWM_STRIDE * (pin >> 1 & 7)


def can_drive(config: Config) -> bool:
    """Return whether the config's output is a PWM that this chip has."""
    pin = config.output_pin
    in_slice = config.lane == pin & 1 and config.fine_pin in (NO_PIN, pin ^ 1)
    return pin < reg.GPIO_COUNT and in_slice and not config.dac and config.pwm_divider <= MAX_DIVIDER


def setting(config: Config, level: int) -> "Writes":
    """List the writes that put out `level`. Period and level change together, while the slice is stopped."""
    writes = _starting(config.output_pin, config.pwm_divider, config.levels, config.word(level))
    return writes + [(_sentinel(config) + reg.ALIAS_SET, reg.PWM_CSR_EN)]


def expectations(config: Config) -> "Expectations":
    """Return what stays true until a soft reset, or until other code takes the slice."""
    base = slice_of(config.output_pin)
    expected = _unchanged(config.output_pin, config.pwm_divider, config.levels)
    if _sentinel(config) != base:
        expected.append((_sentinel(config), reg.PWM_CSR_EN, reg.PWM_CSR_EN))
    return expected


def dither(config: Config) -> "tuple[Writes, Writes, Expectations]":
    """Take any dither pin. Return the writes that start the dither, those that stop it, and `expectations`.

    Stopping only disconnects the pin, since the slice may be the one that shows a soft reset.
    """
    pin, divider, levels = config.dither_pin, config.dither_divider, config.dither_levels
    if pin == NO_PIN:
        return [], [], []
    Pin(pin, Pin.ALT, Pin.PULL_DOWN, alt=Pin.ALT_PWM)
    disable_input(pin)
    starting = _starting(pin, divider, levels, levels // 2 << 16 * (pin & 1))
    stopping = [(reg.GPIO0_CTRL + reg.GPIO_STRIDE * pin, reg.GPIO_FUNCSEL_NULL)]
    return starting, stopping, _unchanged(pin, divider, levels)


def held_level(before: Config, config: Config) -> int:
    """Return the present output in the steps of `config`, within its limits."""
    coarse = mem32[slice_of(before.output_pin) + reg.PWM_CC] >> 16 * before.lane & reg.PWM_LEVEL_BITS
    level = (coarse * config.levels << config.fine_bits) // before.levels
    return min(max(level, config.low), config.high)


def taken_pins() -> "list[int]":
    """Return the output pin, and any fine pin. They are recorded where a soft reset does not erase it."""
    record = mem32[reg.WATCHDOG_SCRATCH1]
    if record & -2 * _WITH_FINE != _MARK:
        return []
    pin = record % _WITH_FINE
    return [pin, pin ^ 1] if record & _WITH_FINE else [pin]


def take_pins(config: Config) -> None:
    """Connect the slice to the pins, and leave any that were taken before pulled low."""
    before = taken_pins()
    mem32[reg.WATCHDOG_SCRATCH1] = _MARK | (config.fine_pin != NO_PIN) * _WITH_FINE | config.output_pin
    pins = taken_pins()
    for pin in pins:
        Pin(pin, Pin.ALT, alt=Pin.ALT_PWM)
    for pin in before:
        if pin not in pins and pin != config.input_pin:
            Pin(pin, Pin.OUT, value=0)
            Pin(pin, Pin.IN, Pin.PULL_DOWN)
            disable_input(pin)


def disable_input(pin: int) -> None:
    """Turn off a pad's input buffer, which setting up a `Pin` turns on.

    With it on, a pin that is not driven can stick near 2.2 V against its pull-down (erratum RP2350-E9).
    """
    mem32[reg.PADS_GPIO0 + reg.PADS_STRIDE * pin + reg.ALIAS_CLR] = reg.PADS_IE


def _starting(pin: int, divider: int, levels: int, compare: int) -> "Writes":
    base = slice_of(pin)
    return [
        (base + reg.PWM_CSR, 0),
        (base + reg.PWM_DIV, divider * reg.PWM_DIV_1),
        (base + reg.PWM_TOP, levels - 1),
        (base + reg.PWM_CC, compare),
        (base + reg.PWM_CTR, 0),
        (base + reg.PWM_CSR, reg.PWM_CSR_EN),
    ]


def _unchanged(pin: int, divider: int, levels: int) -> "Expectations":
    base = slice_of(pin)
    return [
        (base + reg.PWM_CSR, reg.PWM_CSR_SETTINGS, reg.PWM_CSR_EN),
        (base + reg.PWM_DIV, reg.PWM_DIV_BITS, divider * reg.PWM_DIV_1),
        (base + reg.PWM_TOP, reg.PWM_LEVEL_BITS, levels - 1),
    ]


def _sentinel(config: Config) -> int:
    """Return the CSR of a slice that a soft reset stops: the output's, if it is one of those."""
    return slice_of(config.output_pin if config.output_pin >> 1 & 7 < _STOPPED_BY_SOFT_RESET else 0)
