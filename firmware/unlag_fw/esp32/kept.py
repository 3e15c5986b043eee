"""What outlasts a reset: the pins that unlag drives, and a record in the RTC's memory.

Only power-up and the EN pin reset an ESP32's pins. The watchdog, a panic and `machine.reset()` restart the
CPU alone (ESP-IDF's `esp_restart_noos`), so a high pin stays high and a PWM keeps running. A soft reset
stops the PWM, but leaves the pin connected to its channel, for the next PWM to drive. The RTC's memory
outlasts all of these. So each pin is recorded there before it is driven, and released at the next start.

That is the first thing that boot.py does, so this module needs no other to release a digital pin.
"""

import struct

import machine
from machine import RTC, Pin
from micropython import const

# What a pin is driven as.
STIMULUS = const(0)
PWM = const(1)
DAC = const(2)
LED = const(3)

_NO_PIN = const(-1)
_MARK = b"UNLG"
_LAYOUT = "<4sIBBBBBBBi"  # it grows at its end, so that an update reads what the old firmware wrote


class _Record:
    """The pins outlast every reset, and the set point all but power-up. The rest outlasts only a soft one."""

    def __init__(self) -> None:
        self.soft = machine.reset_cause() == machine.SOFT_RESET
        data = RTC().memory()
        data = (data if data.startswith(_MARK) else b"") + bytes(struct.calcsize(_LAYOUT))
        _, token, watchdog, stimulus, resets, pwm, dac, led, has_setpoint, setpoint = struct.unpack_from(
            _LAYOUT, data
        )
        self._pins = [pin + _NO_PIN for pin in (stimulus, pwm, dac, led)]
        self.token: int = token if self.soft else 0
        self.watchdog = bool(watchdog and self.soft)  # whether it has been started
        self.resets: int = min(resets + 1, 255) if self.soft else 0
        powered = machine.reset_cause() != machine.PWRON_RESET
        self.setpoint: int | None = setpoint if has_setpoint and powered else None

    def save(self) -> None:
        stimulus, pwm, dac, led = [pin - _NO_PIN for pin in self._pins]
        fields = self.token, self.watchdog, stimulus, self.resets, pwm, dac, led, self.setpoint is not None
        RTC().memory(struct.pack(_LAYOUT, _MARK, *(fields + (self.setpoint or 0,))))

    def claim(self, role: int, pin: int) -> None:
        """Record a pin that is about to be driven, or none. Release the one that had this role."""
        before = self._pins[role]
        if before == pin:
            return
        if before != _NO_PIN:
            (_turn_dac_off if role == DAC else release)(before)
        self._pins[role] = pin
        self.save()

    def release_pins(self) -> None:
        """Release the pins from before the reset. After a soft one a DAC stays, as its design may resume."""
        for role in (STIMULUS, PWM, LED) if self.soft else (STIMULUS, PWM, LED, DAC):
            self.claim(role, _NO_PIN)


def release(pin: int) -> None:
    """Leave a pin an input that is pulled down. Only making it an output disconnects it from a PWM."""
    Pin(pin, Pin.OUT, Pin.PULL_DOWN, value=0)
    Pin(pin, Pin.IN, Pin.PULL_DOWN)


def _turn_dac_off(pin: int) -> None:
    from . import chip

    register = chip.DACS[pin]
    chip.write(register, chip.read(register) & ~chip.DAC_POWER | chip.DAC_PULL_DOWN)


record = _Record()
