"""What is on the other side of the pins: the sensor, the ADC and the output filter."""

import json
import math
import random
import sys
from array import array

import clock
import micropython
from sensor import STEPS_PER_CODE, Sensor
from uctypes import addressof
from vfs import VfsPosix  # type: ignore[attr-defined]  # only the unix port has it

TYPE_CHECKING = False
if TYPE_CHECKING:
    from viper_types import ptr16, ptr32

_NOISE_SAMPLES = 4096
_DITHER_BITS = 10  # one period of the dither is a table with this many bits of index
_FRACTION_BITS = 16  # of a level or of noise, counted in steps of the ADC's table
_BIAS = 1 << 31  # keeps the noise table positive, since a 64-bit viper loads it without its sign
_LARGEST_TERM = 1 << 44  # far outside the ADC's range, and small enough that nothing overflows

with VfsPosix().open(sys.argv[1] + "/setup.json", "r") as _file:
    family, board, _spec = json.load(_file)
with VfsPosix().open(sys.argv[1] + "/codes", "rb") as _file:
    _code_table = _file.read()  # from `adc_of` in ../bench.py

FULL_SCALE_V = board["output"]["full_scale_v"]
_UNITS_PER_CODE = STEPS_PER_CODE << _FRACTION_BITS
_UNITS_PER_V = _UNITS_PER_CODE * board["adc"]["codes"] / board["adc"]["full_scale_v"]


def _noise_table(seed: int, rms_codes: float) -> "array[int]":
    """Return the random state, and then Gaussian noise whose mean is exactly 0 and whose rms is exact."""
    random.seed(seed)
    half = [
        math.sqrt(-2 * math.log(1 - random.random())) * math.cos(2 * math.pi * random.random())
        for _ in range(_NOISE_SAMPLES // 2)
    ]
    scale = _UNITS_PER_CODE * rms_codes / math.sqrt(sum(value * value for value in half) / len(half))
    middle = _BIAS + _UNITS_PER_CODE // 2  # the ADC's table starts half a code below 0
    noise = [middle + round(sign * scale * value) for value in half for sign in (1, -1)]
    return array("I", [seed] + [min(max(value, 0), 2 * _BIAS - 1) for value in noise])


sensor = Sensor(_spec)
output_v = 0.0
pwm_period_s = 0.0  # 0 for a DAC
pwm_wrap_s = 0.0  # any time at which a PWM period starts
levels: "dict[object, bool | None]" = {}  # of each digital pin
_noise = _noise_table(_spec["seed"], _spec["noise_codes"])
_dither = array("I", [0] * (2 + (1 << _DITHER_BITS)))  # its phase, its step for a conversion, then its table
_dither_period_s = 0.0
_code = array("H", [0])


def convert(time_us: float) -> int:
    """One conversion."""
    _quantise(addressof(_code), 1, 0, _units(sensor.volts(time_us * 1e-6)), 0, 0, 0)
    return _code[0]


def convert_into(address: int, count: int, time_us: float, spacing_us: float) -> None:
    """`count` conversions, `spacing_us` apart, the first at `time_us`."""
    spacing_s, done = spacing_us * 1e-6, 0
    if _dither_period_s:
        for index, time_s in enumerate((time_us * 1e-6, spacing_s)):
            _dither[index] = int(time_s / _dither_period_s % 1 * (1 << 32))
    while done < count:
        terms, span_s = sensor.cubic(time_us * 1e-6 + done * spacing_s)
        part = count - done
        if span_s < part * spacing_s:
            part = max(math.ceil(span_s / spacing_s), 1)
        shift = math.frexp(part)[1]
        unit_s = spacing_s * (1 << shift) if part > 1 else 0.0
        a, b, c, d = [_units(term * unit_s**power) for power, term in enumerate(terms)]
        _quantise(address + 2 * done, part, shift, a, b, c, d)
        done += part


def drive_output(volts: float) -> None:
    """Set the output pin's mean voltage."""
    global output_v
    output_v = volts
    if sensor.hears_output:
        time_s = clock.now_us * 1e-6
        if pwm_period_s:
            time_s += (pwm_wrap_s - time_s) % pwm_period_s
        sensor.set_output(time_s, volts, FULL_SCALE_V, pwm_period_s)


def call_sensor(method: str, *arguments: object) -> object:
    """Call a method of `sensor` with the present time, for the host."""
    return getattr(sensor, method)(clock.now_us * 1e-6, *arguments)


def drive_dither(period_s: float) -> None:
    """Start a square wave on the dither pin. With a period of 0, there is no dither."""
    global _dither_period_s
    if period_s != _dither_period_s:
        _dither_period_s, points = period_s, 1 << _DITHER_BITS
        sensor.set_dither(0.0, FULL_SCALE_V, period_s)
        for point in range(points):
            _dither[2 + point] = _units(sensor.dither_v(period_s * (point + 0.5) / points))


def drive_pin(pin: object, high: "bool | None") -> None:
    """None means that the pin is an input."""
    levels[pin] = high
    if pin == board["pins"]["stimulus"]:
        sensor.set_stimulus(clock.now_us * 1e-6, high)


def _units(volts: float) -> int:
    units = volts * _UNITS_PER_V
    return int(units) if abs(units) < _LARGEST_TERM else _LARGEST_TERM if units > 0 else -_LARGEST_TERM


@micropython.viper
def _quantise(address: int, count: int, shift: int, a: int, b: int, c: int, d: int) -> object:
    """Conversion k is of the level a + b·x + c·x² + d·x³, where x = k / 2^`shift`, with noise and dither."""
    noise, table = ptr32(_noise), ptr16(_code_table)
    top = (int(len(_code_table)) >> 1) - 1  # noqa: RUF046 (viper needs the cast)
    state, bits = noise[0], int(_FRACTION_BITS)
    dither, coarse = ptr32(_dither), 32 - int(_DITHER_BITS)
    phase = dither[0]
    a -= int(_BIAS)
    for k in range(count):
        state = (state * 1664525 + 1013904223) & 0xFFFFFFFF
        level = a + ((b + ((c + (d * k >> shift)) * k >> shift)) * k >> shift)
        step = level + noise[1 + (state >> 20)] + dither[2 + (phase >> coarse)] >> bits
        phase = (phase + dither[1]) & 0xFFFFFFFF
        ptr16(address + 2 * k)[0] = table[0 if step < 0 else top if step > top else step]
    noise[0] = state
    dither[0] = phase
    return None
