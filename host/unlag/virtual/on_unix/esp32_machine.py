"""Stands in for the ESP32 port's `machine`, as far as the firmware uses it, with that port's rules.

The rules are those of MicroPython 1.25's ports/esp32. They are written here apart from the driver's own
tables, so that a mistake in those shows. The sensor is on whichever pin is read.
"""

import clock
import esp32_chip as chip
import wiring

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable

PWRON_RESET, SOFT_RESET = 1, 5

_CHIP = wiring.board["chip"]
_SUPPLY_V = wiring.board["output"]["full_scale_v"]
_CLASSIC, _S2, _C3 = _CHIP == "esp32", _CHIP == "esp32s2", _CHIP == "esp32c3"
if _CLASSIC:
    _PINS = [pin for pin in range(40) if pin not in (24, 28, 29, 30, 31)]
    _ADC_PINS = [0, 2, 4, 12, 13, 14, 15, 25, 26, 27] + list(range(32, 40))
elif _C3:
    _PINS, _ADC_PINS = list(range(14)) + [20, 21], list(range(6))
else:
    _PINS, _ADC_PINS = list(range(22)) + list(range(33, 47 if _S2 else 49)), list(range(1, 21))
_FIRST_INPUT_ONLY = 34 if _CLASSIC else 46 if _S2 else 64
_DAC_PADS = {0x3FF48484: 25, 0x3FF48488: 26} if _CLASSIC else {0x3F4084C8: 17, 0x3F4084CC: 18} if _S2 else {}
# In a DAC's pad register: where the level is, the bits that power it and connect it, and the drive strength.
_DAC_SHIFT, _DAC_ON, _DAC_DRIVE = (19, 0x60400, 2 << 30) if _CLASSIC else (3, 0x81800, 2 << 29)
_READ_CYCLES, _WRITE_CYCLES = 12_000, 4000

volts: "dict[int, float]" = {}  # the mean of each pin that a PWM or a DAC has driven


def freq(hz: "int | None" = None) -> "int | None":
    if hz is None:
        return int(chip.kept["cpu_hz"])
    _require(hz // 1_000_000 in (20, 40, 80, 160) + (() if _C3 else (240,)), "no such frequency")
    chip.kept["cpu_hz"] = hz
    return None


def reset_cause() -> int:
    return SOFT_RESET if chip.kept["soft"] else PWRON_RESET


class Pin:
    """Nothing pulls an input low. Without a mode, making a `Pin` leaves the pin as it is."""

    IN, OUT = 1, 3
    PULL_DOWN, PULL_UP = 1, 2
    _modes: "dict[int, int]" = {}  # noqa: RUF012 (the chip has one of each pin)
    _highs: "dict[int, bool]" = {}  # noqa: RUF012

    def __init__(
        self, number: int, mode: "int | None" = None, pull: int = -1, *, value: object = None
    ) -> None:
        _require(number in _PINS, "invalid pin")
        _require(mode != Pin.OUT or number < _FIRST_INPUT_ONLY, "pin can only be input")
        self.number = number
        if mode is not None:
            Pin._modes[number] = mode
            self.value(pull == Pin.PULL_UP if mode == Pin.IN else value or False)

    def value(self, high: object = None) -> int:
        if high is not None:
            Pin._highs[self.number] = bool(high)
            wiring.drive_pin(self.number, bool(high) if Pin._modes.get(self.number) == Pin.OUT else None)
        return int(Pin._highs.get(self.number, False))

    def off(self) -> None:
        self.value(False)

    def toggle(self) -> None:
        self.value(not self.value())


class ADC:
    """The calibration is perfect within the linear range, and the reading goes no further than its ends."""

    ATTN_0DB, ATTN_2_5DB, ATTN_6DB, ATTN_11DB = range(4)

    def __init__(self, pin: Pin, *, atten: int = 0) -> None:
        _require(pin.number in _ADC_PINS, "invalid pin")
        _require(atten in range(4), "invalid atten")
        adc = wiring.board["adc"]
        low_v, high_v = adc["linear_v"]
        self._code_uv = 1e6 * adc["full_scale_v"] / adc["codes"]
        self._ends_uv: tuple[int, int]
        self._ends_uv = round(1e6 * low_v), round(1e6 * high_v * (0.3, 0.4, 0.55, 1)[atten])

    def read_uv(self) -> int:
        reading_uv: int = round(wiring.convert(clock.now_us) * self._code_uv)
        chip.spend(_READ_CYCLES)
        return min(max(reading_uv, self._ends_uv[0]), self._ends_uv[1]) // 1000 * 1000


class PWM:
    """The resolution is the most bits that fit the frequency, and 100% is out of reach."""

    def __init__(self, pin: Pin, freq: int = 5000, *, duty_u16: int = 32768) -> None:
        _require(pin.number < _FIRST_INPUT_ONLY, "PWM not supported on this pin")
        _require(0 < freq <= 40_000_000, "frequency must be from 1Hz to 40MHz")
        self._pin, self._active, self._levels = pin.number, True, 1 << (20 if _CLASSIC else 14)
        while self._levels > (80_000_000 + freq // 2) // freq:
            self._levels //= 2
        self.duty_u16(duty_u16)

    def duty_u16(self, duty: int) -> None:
        if not self._active:
            raise RuntimeError("PWM inactive")
        _require(0 <= duty <= 65535, "duty_u16 must be from 0 to 65535")
        self._drive((duty * self._levels >> 16) / self._levels)
        chip.spend(_WRITE_CYCLES)

    def deinit(self) -> None:
        self._active = False
        self._drive(0)

    def _drive(self, share: float) -> None:
        if str(self._pin) not in chip.kept["dacs"]:  # a DAC that is on keeps its pin
            _drive(self._pin, share)


class _Dac:
    def __init__(self, pin: Pin) -> None:
        _require(pin.number in _DAC_PADS.values(), "invalid Pin for DAC")
        if str(pin.number) in chip.kept["dacs"]:
            raise OSError(-259, "ESP_ERR_INVALID_STATE")
        self._pin = pin.number
        self.write(0)

    def write(self, value: int) -> None:
        _require(0 <= value <= 255, "value out of range")
        _set_dac_pad(self._pin, _DAC_DRIVE | _DAC_ON | value << _DAC_SHIFT)


class _Registers:
    """Only the DACs' pads."""

    def __getitem__(self, address: int) -> int:
        word: int = chip.kept["dacs"].get(str(_DAC_PADS[address]), _DAC_DRIVE)
        return word - (word >> 31 << 32)

    def __setitem__(self, address: int, word: int) -> None:
        _set_dac_pad(_DAC_PADS[address], word & 0xFFFFFFFF)


class Timer:
    """There is one timer for each id, whichever object it is reached through."""

    ONE_SHOT, PERIODIC = 0, 1
    _tasks: "dict[int, clock.Task]" = {}  # noqa: RUF012

    def __init__(self, number: int, **settings: object) -> None:
        _require(0 <= number < (2 if _C3 else 4), "invalid Timer number")
        self._number = number
        if settings:
            self.init(**settings)  # type: ignore[arg-type]

    def init(
        self, *, period: int, callback: "Callable[[Timer], object]", mode: int = 1, tick_hz: int = 1000
    ) -> None:
        def alarm() -> None:
            if mode == Timer.ONE_SHOT:
                self.deinit()
            chip.schedule(callback, self)

        self.deinit()
        Timer._tasks[self._number] = clock.Task(period * 1_000_000 // tick_hz, alarm)

    def deinit(self) -> None:
        if self._number in Timer._tasks:
            Timer._tasks.pop(self._number).cancel()


class WDT:
    """Nothing stops it, not even a soft reset. Where the chip would restart, this one counts a bite."""

    bites = 0
    _task: "clock.Task | None" = None

    def __init__(self, id: int = 0, timeout: int = 5000) -> None:
        _require(id == 0 and timeout > 0, "WDT timeout too short")
        chip.kept["watchdog_ms"] = timeout
        self.feed()

    def feed(self) -> None:
        if WDT._task:
            WDT._task.cancel()
        WDT._task = clock.Task(1000 * chip.kept["watchdog_ms"], self._bite)

    def _bite(self) -> None:
        WDT.bites += 1


class RTC:
    def memory(self, data: "bytes | None" = None) -> "bytes | None":
        if data is None:
            return bytes(chip.kept["rtc"])
        _require(len(data) <= 2048, "buffer too long")
        chip.kept["rtc"] = list(data)
        return None


def _set_dac_pad(pin: int, word: int) -> None:
    chip.kept["dacs"][str(pin)] = word
    _drive(pin, (word >> _DAC_SHIFT & 0xFF) / 256 if word & _DAC_ON == _DAC_ON else 0)
    chip.spend(_WRITE_CYCLES)


def _drive(pin: int, share: float) -> None:
    volts[pin] = _SUPPLY_V * share
    wiring.drive_output(volts[pin])


def _require(condition: bool, message: str) -> None:
    if not condition:
        raise ValueError(message)


mem32 = _Registers()
if _DAC_PADS:
    DAC = _Dac
for _pin, _word in chip.kept["dacs"].items():
    _set_dac_pad(int(_pin), _word)
if chip.kept["watchdog_ms"]:
    WDT(timeout=chip.kept["watchdog_ms"])
