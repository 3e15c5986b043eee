"""The ESP32's registers, as far as the firmware uses them: timers, ADC1, the PWM, the DACs and the eFuses.

The addresses are ESP-IDF's, written here apart from the driver's own, so that a mistake in those shows.
Viper code reaches them as plain memory. So what the hardware would do is done before and after each
interrupt, and at each write through `mem32`.
"""

from array import array

import clock
import esp32_chip as chip
import wiring
from resets import kept

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable

CHIP = wiring.board["chip"]
CLASSIC, S2, C3 = CHIP == "esp32", CHIP == "esp32s2", CHIP == "esp32c3"
BUS = 0x3F400000 if S2 else 0x60000000  # the classic's other address needs a MEMW, which MicroPython lacks

# From here on a register is an index into `words`.
words = array("I", bytearray(0x41000))
_TIMG, _GPIO, _LEDC = 0x1F000 // 4, 0x4000 // 4, 0x19000 // 4
_OUT_SEL = _GPIO + (0x530 if CLASSIC else 0x554) // 4
_LEDC_SIGNAL, _GPIO_SIGNAL = (71, 256) if CLASSIC else (79, 256) if S2 else (45, 128) if C3 else (73, 256)
_EFUSE = (0x1A000 if CLASSIC else 0x8800 if C3 else 0x7000) // 4
_ALARM_EN, _AUTORELOAD, _COUNTING = 1 << 10, 1 << 29, 1 << 31
_LEDC_TIMERS = _LEDC + (0x140 if CLASSIC else 0xA0) // 4
_DUTY_START, _PARA_UP = 1 << 31, 1 << 4
_SLOW_PWM_HZ = 1000
_FREE_PAD = (False, False, None)

ADC_CONTROL = (0x8854 if CLASSIC else 0x40020 if C3 else 0x880C) // 4
# Except on the C3 the result is in the control register, where a write to plain memory would wipe it.
ADC_RESULT = 0x4002C // 4 if C3 else 0
_ADC_START, _ADC_DONE = (1 << 29, 1 << 31) if C3 else (1 << 17, 1 << 16)
CONVERSION_US = 10

DAC_PINS = {0x8484 // 4: 25, 0x8488 // 4: 26} if CLASSIC else {0x84C8 // 4: 17, 0x84CC // 4: 18} if S2 else {}
# In a DAC's pad register: where the level is, and the bits that power it and connect it.
DAC_SHIFT, DAC_ON = (19, 0x60400) if CLASSIC else (3, 0x81800)
_UNWRITTEN = 1  # a reserved bit of that register, set here so that any write to it shows

# For the newer chips: the calibration's millivolts, this chip's code there, and a straight line's error.
_CURVE = (
    (1370, 1943, (-1.49123, -2.28550e-2, 3.56392e-5, -1.79965e-8, 4.2046e-12))
    if C3
    else (850, 1010, (-0.644403, -6.44335e-2, 1.297891e-4, -7.076972e-8, 1.3515e-11))
)
_REFERENCE_MV = 1114  # of this classic ESP32
_raw_codes: "dict[int, int]" = {}

_pads, _duties, _dacs = kept["pads"], kept["duties"], kept["dacs"]
_output_pin = -1  # the one that was written last. The output filter is on it
_selected = 0  # what ADC_CONTROL must hold for a conversion of the sensor's pin
_converted: "int | None" = None  # the raw code of a conversion that was started ahead


class HardwareTimer:
    """At an alarm the counter restarts, and the next alarm waits to be enabled."""

    def __init__(self, number: int) -> None:
        self.config = _TIMG + (number * 0x400 if C3 else number // 2 * 0x400 + number % 2 * 9)
        self._task: clock.Task | None = None
        self._alarm_us = -1  # of the alarm that is waiting to be served
        self.serve: Callable[[], object] = self.enable_alarm

    def open(self, period_us: int, periodic: bool) -> None:
        words[self.config + 5], words[self.config + 4] = divmod(10 * period_us, 1 << 32)
        words[self.config] = _COUNTING | _ALARM_EN | _AUTORELOAD * periodic
        self.follow_config()

    def close(self) -> None:
        words[self.config] &= ~(_COUNTING | _ALARM_EN)
        self.follow_config()

    def enable_alarm(self) -> None:
        words[self.config] |= _ALARM_EN

    def follow_config(self) -> None:
        config, self._alarm_us = self.config, -1
        if self._task:
            self._task.cancel()
        if words[config] & _COUNTING and words[config] & _ALARM_EN:
            self._task = clock.Task((words[config + 5] << 32 | words[config + 4]) // 10, self._alarm)

    def _alarm(self) -> None:
        if words[self.config] & _ALARM_EN:
            words[self.config] &= ~_ALARM_EN
            if not words[self.config] & _AUTORELOAD:
                self.follow_config()
            self._alarm_us = clock.now_us
        self.interrupt()

    def interrupt(self) -> None:
        if self._alarm_us >= 0:
            words[self.config + 1] = 10 * (clock.now_us - self._alarm_us)
            self._alarm_us = -1
            self.serve()


class _Mem32:
    def __getitem__(self, address: int) -> int:
        register = (address - BUS) // 4
        word = words[register] & ~_UNWRITTEN if register in DAC_PINS else words[register]
        return word - (word >> 31 << 32)

    def __setitem__(self, address: int, word: int) -> None:
        register = (address - BUS) // 4
        words[register] = word & 0xFFFFFFFF
        if register in DAC_PINS:
            _follow_dac(register)
        for timer in timers:
            if register == timer.config:
                timer.follow_config()


def select_adc(pin: int, attenuation: int) -> None:
    """Leave the control register as ESP-IDF does after a conversion."""
    global _selected, _converted
    if C3:
        words[ADC_CONTROL] = pin << 25 | attenuation << 23 | _ADC_START
    else:
        words[ADC_CONTROL] = 1 << 31 | 1 << 19 + ((pin - 36) % 8 if CLASSIC else pin - 1) % 10 | 3 << 17
    _selected, _converted = words[ADC_CONTROL] | 1 << 31, None


def raw_code(millivolts: int) -> int:
    """Outside the linear range, this goes on as inside it, up to the ADC's end codes."""
    if millivolts not in _raw_codes:
        if CLASSIC:
            raw = (millivolts - 142) * 65536 * 4096 / (_REFERENCE_MV * 196602)
        elif S2:
            raw = millivolts * 4096 / 2640
        else:
            line_mv = target_mv = float(min(millivolts, 2900 if C3 else 3100))
            for _ in range(20):
                line_mv = target_mv + sum(term * line_mv**power for power, term in enumerate(_CURVE[2]))
            raw = line_mv * _CURVE[1] / _CURVE[0]
        _raw_codes[millivolts] = min(max(round(raw), 0), 4095)
    return _raw_codes[millivolts]


def before_interrupt(timer_config: int) -> None:
    """Make the ADC's result ready. After a gap, the firmware converts again."""
    raw = _converted
    if raw is None or words[timer_config + 1] >= words[timer_config + 4]:
        raw = raw_code(wiring.convert(clock.now_us))
    if C3:
        words[ADC_RESULT], words[0x40044 // 4] = raw, _ADC_DONE
    else:
        words[ADC_RESULT] = _ADC_DONE | raw


def after_interrupt() -> None:
    """Act on whatever the interrupt has written."""
    global _converted
    _converted = raw_code(wiring.convert(clock.now_us)) if words[ADC_CONTROL] == _selected else None
    for channel, (_, bits, _) in chip.pwms.items():
        conf0 = _LEDC + 5 * channel
        if words[conf0 + 3] > _DUTY_START and (words[conf0] & _PARA_UP or (CLASSIC and channel < 8)):
            words[conf0] &= ~_PARA_UP
            words[conf0 + 3] = 0
            drive_pwm(channel, (words[conf0 + 2] >> 4) / (1 << bits))
    for register in DAC_PINS:
        if not words[register] & _UNWRITTEN:
            _follow_dac(register)
    for bank in (0, 1):
        out = _GPIO + 1 + 3 * bank
        if bits := words[out + 1] | words[out + 2]:
            set_pad(32 * bank + len(bin(bits)) - 3, high=words[out + 1] != 0)
            words[out + 1] = words[out + 2] = 0


def driven() -> "dict[int, float]":
    """Return the mean volts of every pin that is being driven."""
    shares = {pin: _share(pin) for pin in list(_pads) + list(_dacs)}
    return {pin: wiring.FULL_SCALE_V * share for pin, share in shares.items() if share is not None}


def set_pad(pin: int, on: "bool | None" = None, high: "bool | None" = None) -> None:
    """Change a pin's driver or its GPIO level. Only turning the driver on disconnects a PWM."""
    was_on, was_high, channel = _pads.get(pin, _FREE_PAD)
    _pads[pin] = was_on if on is None else on, was_high if high is None else high, None if on else channel
    _follow_pad(pin)


def is_high(pin: int) -> bool:
    return bool(words[_GPIO + 1 + 3 * (pin // 32)] >> pin % 32 & 1)


def claim_pwm(pin: int, bits: int, hz: int) -> int:
    """Route a channel to the pin. Channel 0 is never given, so that the driver has to look for its own."""
    ours = [channel for channel, pwm in chip.pwms.items() if pwm[0] == pin]
    channel = (ours + [channel for channel in range(1, 6) if channel not in chip.pwms])[0]
    chip.pwms[channel], _pads[pin] = (pin, bits, hz), (True, is_high(pin), channel)
    words[_OUT_SEL + pin] = _LEDC_SIGNAL + channel
    words[_LEDC + 5 * channel], words[_LEDC_TIMERS + 2 * (channel % 4)] = channel % 4, bits
    return channel


def drive_pwm(channel: int, share: float, at_once: bool = False) -> None:
    """Set a channel's duty. On the classic, a slow PWM is then busy until its period ends."""
    global _output_pin
    _output_pin, _, hz = chip.pwms[channel]
    _duties[channel], conf1 = share, _LEDC + 5 * channel + 3
    if CLASSIC and hz < _SLOW_PWM_HZ and not at_once:
        if words[conf1]:
            chip.errors.append("a duty was written before the last one had taken effect")

        def end_period() -> None:
            words[conf1] = 0
            task.cancel()

        period_us = 1_000_000 // hz
        words[conf1], task = _DUTY_START, clock.Task(period_us - clock.now_us % period_us, end_period)
    _follow_output(_output_pin)


def _share(pin: int) -> "float | None":
    """Return a pin's mean as a share of the supply, or None if nothing drives it."""
    word = _dacs.get(pin, 0)
    if word & DAC_ON == DAC_ON:
        return float(word >> DAC_SHIFT & 0xFF) / 256
    on, high, channel = _pads.get(pin, _FREE_PAD)
    return None if not on else float(high if channel is None else _duties[channel])


def _follow_pad(pin: int) -> None:
    on, high, channel = _pads[pin]
    out, bit = _GPIO + 1 + 3 * (pin // 32), 1 << pin % 32
    words[out] = words[out] | bit if high else words[out] & ~bit
    words[_OUT_SEL + pin] = _GPIO_SIGNAL if channel is None else _LEDC_SIGNAL + channel
    wiring.drive_pin(pin, high if on and channel is None else None)
    _follow_output(pin)


def _follow_dac(register: int) -> None:
    global _output_pin
    pin = DAC_PINS[register]
    _dacs[pin] = words[register]
    words[register] |= _UNWRITTEN
    if words[register] & DAC_ON == DAC_ON:
        _output_pin, wiring.pwm_period_s = pin, 0.0
    _follow_output(pin)


def _follow_output(pin: int) -> None:
    if pin == _output_pin:
        wiring.drive_output(wiring.FULL_SCALE_V * (_share(pin) or 0))


def _power_up() -> None:
    for pin in _pads:
        _follow_pad(pin)
    for register, pin in DAC_PINS.items():
        words[register] = _dacs.get(pin, _UNWRITTEN)
        if words[register] & DAC_ON:
            _follow_dac(register)
    if not kept["calibrated"]:
        return
    if CLASSIC:
        words[_EFUSE + 4] = (_REFERENCE_MV - 1100) // 7 << 8
    else:
        field = (1 << 9 | 2000 - _CURVE[1]) << 218 if C3 else _CURVE[1] - 900 << 225
        for index in range(8):
            words[_EFUSE + 0x5C // 4 + index] = (field | 1 << 128) >> 32 * index & 0xFFFFFFFF


timers = [HardwareTimer(number) for number in range(2 if C3 else 4)]
mem32 = _Mem32()
_power_up()
