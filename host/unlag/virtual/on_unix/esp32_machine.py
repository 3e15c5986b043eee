"""Stands in for the ESP32 port's `machine`, as far as the firmware uses it, with that port's rules.

The rules are those of ports/esp32 in MicroPython 1.25 to 1.29. They are written here apart from the driver's
own tables, so that a mistake in those shows. The sensor is on whichever pin is read.
"""

import clock
import esp32_chip as chip
import esp32_registers as registers
import resets
import wiring
from esp32_registers import C3, CLASSIC, S2
from resets import kept

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable

PWRON_RESET, HARD_RESET = resets.PWRON_RESET, resets.HARD_RESET
WDT_RESET, SOFT_RESET = resets.WDT_RESET, resets.SOFT_RESET

if CLASSIC:
    _PINS = [pin for pin in range(40) if pin not in (24, 28, 29, 30, 31)]
    _ADC_PINS = [0, 2, 4, 12, 13, 14, 15, 25, 26, 27] + list(range(32, 40))
elif C3:
    _PINS, _ADC_PINS = list(range(14)) + [20, 21], list(range(6))
else:
    _PINS, _ADC_PINS = list(range(22)) + list(range(33, 47 if S2 else 49)), list(range(1, 21))
_FIRST_INPUT_ONLY = 34 if CLASSIC else 46 if S2 else 64
_PWM_TIMERS = 8 if CLASSIC else 4
_READ_CYCLES, _WRITE_CYCLES = 12_000, 4000

mem32, driven = registers.mem32, registers.driven


def freq(hz: "int | None" = None) -> "int | None":
    if hz is None:
        return int(kept["cpu_hz"])
    _require(hz // 1_000_000 in (20, 40, 80, 160) + (() if C3 else (240,)), "no such frequency")
    kept["cpu_hz"] = hz
    return None


def lightsleep(duration_ms: int) -> None:
    """The timers stand still meanwhile, and the microsecond clock is put right afterwards."""
    clock.jump_us(1000 * duration_ms)


def reset_cause() -> int:
    return int(resets.cause)


def reset() -> None:
    """A panic ends in the same way, and gives the same cause."""
    resets.reset(HARD_RESET)


def soft_reset() -> None:
    resets.reset(SOFT_RESET)


class Pin:
    """Nothing pulls an input low. Without a mode, making a `Pin` leaves the pin as it is."""

    IN, OUT = 1, 3
    PULL_DOWN, PULL_UP = 1, 2

    def __init__(
        self, number: int, mode: "int | None" = None, pull: int = -1, *, value: object = None
    ) -> None:
        _require(number in _PINS, "invalid pin")
        _require(mode != Pin.OUT or number < _FIRST_INPUT_ONLY, "pin can only be input")
        self.number, self._pulled_up = number, pull == Pin.PULL_UP
        if mode is not None:
            registers.set_pad(number, mode == Pin.OUT, None if value is None else bool(value))

    def value(self, high: object = None) -> int:
        if high is not None:
            registers.set_pad(self.number, high=bool(high))
        return int(self._pulled_up or registers.is_high(self.number))

    def off(self) -> None:
        self.value(False)

    def toggle(self) -> None:
        self.value(not self.value())


class ADC:
    """The calibration is perfect within the linear range. Only 11 dB is modelled."""

    ATTN_11DB = 3

    def __init__(self, pin: Pin, *, atten: int = 0) -> None:
        _require(pin.number in _ADC_PINS, "invalid pin")
        _require(atten == ADC.ATTN_11DB, "invalid atten")
        self._pin = pin.number

    def read_u16(self) -> int:
        raw = registers.raw_code(self._convert())
        return raw << 4 | raw >> 8

    def read_uv(self) -> int:
        millivolts = self._convert()
        if not kept["calibrated"]:
            raise OSError(-258, "ESP_ERR_INVALID_ARG")
        return 1000 * min(millivolts, 2640 if S2 else 3100)

    def _convert(self) -> int:
        registers.select_adc(self._pin, ADC.ATTN_11DB)
        millivolts = wiring.convert(clock.now_us)
        chip.spend(_READ_CYCLES)
        return millivolts


class PWM:
    """The resolution is the most bits that fit the frequency. On 1.25, 100% is out of reach.

    Each frequency takes one of the PWM's timers. `init` gives its object's timer the new frequency. From
    1.26 a second object on the same pin takes another timer, and the first is never given back.
    """

    _timers_hz: "set[int]" = set()  # noqa: RUF012 (the chip has one set of timers)

    def __init__(self, pin: Pin, freq: int = 5000, *, duty_u16: int = 32768) -> None:
        _require(pin.number < _FIRST_INPUT_ONLY, "PWM not supported on this pin")
        self._pin, self._hz = pin.number, 0
        self.init(freq, duty_u16=duty_u16)

    def init(self, freq: int, *, duty_u16: int) -> None:
        _require(0 < freq <= 40_000_000, "frequency must be from 1Hz to 40MHz")
        timers_hz = PWM._timers_hz - {self._hz} | {freq}
        if len(timers_hz) > _PWM_TIMERS and kept["release"] >= 26:
            raise RuntimeError(f"out of PWM timers:{_PWM_TIMERS}")
        PWM._timers_hz, self._hz = timers_hz, freq
        bits = (20 if CLASSIC else 14) if kept["release"] == 25 else 16 if CLASSIC else 13
        while 1 << bits > (80_000_000 + freq // 2) // freq:
            bits -= 1
        _require(
            80_000_000 // freq >> bits < 1024 or (freq < 10 and (CLASSIC or S2)), "unreachable frequency"
        )
        self._active, self._levels = True, 1 << bits
        self._channel = registers.claim_pwm(self._pin, bits, freq)
        wiring.pwm_period_s = 1 / freq
        self.duty_u16(duty_u16)

    def duty_u16(self, duty: int) -> None:
        if not self._active:
            raise RuntimeError("PWM inactive")
        _require(0 <= duty <= 65535, "duty_u16 must be from 0 to 65535")
        duty += duty == 65535 and kept["release"] >= 26
        registers.drive_pwm(self._channel, (duty * self._levels >> 16) / self._levels)
        chip.spend(_WRITE_CYCLES)

    def deinit(self) -> None:
        self._active = False
        PWM._timers_hz.discard(self._hz)
        registers.drive_pwm(self._channel, 0, at_once=True)  # and the pin stays connected to the channel
        chip.pwms.pop(self._channel)


class _Dac:
    """It opens once after each hard reset."""

    def __init__(self, pin: Pin) -> None:
        pads = {number: register for register, number in registers.DAC_PINS.items()}
        _require(pin.number in pads, "invalid Pin for DAC")
        if pin.number in kept["opened_dacs"]:
            chip.log_error("dac_common: dac_priv_register_channel: dac channel has been registered")
            chip.log_error("dac_oneshot: dac_oneshot_new_channel: register dac channel failed")
            raise OSError(-259, "ESP_ERR_INVALID_STATE")
        kept["opened_dacs"].append(pin.number)
        mem32[registers.BUS + 4 * pads[pin.number]] = 2 << (30 if CLASSIC else 29) | registers.DAC_ON


class Timer:
    """There is one timer for each id, whichever object it is reached through."""

    ONE_SHOT, PERIODIC = 0, 1

    def __init__(self, number: int, **settings: object) -> None:
        _require(0 <= number < len(registers.timers), "invalid Timer number")
        self._hardware, self._index = registers.timers[number], 0 if C3 else number % 2
        if settings:
            self.init(**settings)  # type: ignore[arg-type]

    def init(
        self, *, period: int, callback: "Callable[[Timer], object]", mode: int = 1, tick_hz: int = 1000
    ) -> None:
        def serve() -> None:
            if mode == Timer.PERIODIC:
                self._hardware.enable_alarm()
            self.handler()

        if 26 <= kept["release"] <= 28:
            # The port claims the group that has the timer's index for its number, and never lets go.
            claims = kept["timer_claims"]
            claims[self._index] += 1
            if claims[self._index] % 256 == 0 and self._index == 0 and CLASSIC:
                raise SystemExit("timer group 0 was reset, which stops the microsecond clock")
        self.handler: Callable[[], object] = lambda: chip.schedule(callback, self)
        self._hardware.serve = serve
        self._hardware.open(period * 1_000_000 // tick_hz, mode == Timer.PERIODIC)

    def deinit(self) -> None:
        self._hardware.close()


class WDT:
    """Nothing stops it, not even a soft reset."""

    _task: "clock.Task | None" = None

    def __init__(self, id: int = 0, timeout: int = 5000) -> None:
        _require(id == 0 and timeout > 0, "WDT timeout too short")
        kept["watchdog_ms"] = timeout
        self.feed()

    def feed(self) -> None:
        if WDT._task:
            WDT._task.cancel()
        WDT._task = clock.Task(1000 * kept["watchdog_ms"], lambda: resets.reset(WDT_RESET))


class RTC:
    def memory(self, data: "bytes | None" = None) -> "bytes | None":
        if data is None:
            return bytes(kept["rtc"])
        _require(len(data) <= 2048, "buffer too long")
        kept["rtc"] = bytes(data)
        return None


def _require(condition: bool, message: str) -> None:
    if not condition:
        raise ValueError(message)


if registers.DAC_PINS:
    DAC = _Dac
if kept["watchdog_ms"]:
    WDT(timeout=kept["watchdog_ms"])
