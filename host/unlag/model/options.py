"""The table of design options. The flags, the design file's keys and the range checks all come from it.

A `field` is a path in a `Specification`. If a `Design` has the same path, so does the design file.
docs/architecture.md lists the steps to add one.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from operator import attrgetter
from typing import Any

from unlag.errors import InputError
from unlag.limits import MAX_TAU_S, MIN_SMOOTHING_S, MIN_TAU_S
from unlag.quantity import require_within
from unlag.resources import config_format

MAX_PERIOD_US = 100_000_000
MAX_OVERSAMPLE = 50_000_000
CARRIERS_HZ = (2e3, 2e6)  # those that unlag chooses from. A slower one is for a switch
KERNELS = ("auto", "viper", "assembler")
# The kinds of value that are more than a number with a unit. Each is spelt as the help shows it.
PIN = "PIN"
NOISE = "RMS"  # volts, which may also be typed in LSB
FILTER = "R,C"
READING = "X"  # in the unit of the curve, or else volts
RANGE = "LOW,HIGH"  # of volts if the field's name says so, and otherwise of readings
GAINS = "KP,KI,KD"
PLANT = "PLANT.toml"


@dataclass(frozen=True)
class Option:
    field: str
    flag: str
    # An SI unit ("" for none), one of the kinds above, int, str, or for a switch the value that it sets.
    unit: Any
    help: str
    limits: tuple[float, float] | None = None
    choices: tuple[object, ...] = ()  # allowed beside what is within `limits`
    repeated: bool = False
    switch: bool = False
    hardware: bool = False  # it sets the board up, so the designs that a job tries out have it too
    group: str | None = None  # its heading in --help

    def check(self, value: Any) -> None:
        for item in value if self.repeated else [value]:
            if item is None or item in self.choices:
                continue
            if self.limits:
                least, most = self.limits
                mirrored = self.field == "gain" and item < 0
                unit = {NOISE: "V", int: ""}.get(self.unit, self.unit)
                require_within(self.field, item, *((-most, -least) if mirrored else (least, most)), unit)
            elif self.choices:
                choices = ", ".join(map(str, self.choices))
                raise InputError(f"`{self.field}` is {str(item)[:40]!r}.", f"Use one of: {choices}.")


def _group(title: str, *rows: Option) -> tuple[Option, ...]:
    return tuple(replace(row, group=title) for row in rows)


# fmt: off
_EVERYDAY = (
    Option("max_noise_v", "--max-noise", NOISE,
           "Be as fast as this output noise allows: 5mV, 20lsb, or with a curve 10pA.", (1e-9, 1e3)),
    Option("settling_s", "--settling", "s", "Be as quiet as this settling time allows.", (1e-9, 1e6)),
    Option("input_volts", "--input-volts", RANGE,
           "The range of your signal, like -10,10. unlag designs the input circuit."),
    Option("output_volts", "--output-volts", RANGE,
           "The range that you want at the output. unlag designs the op amp circuit."),
)
_SPEED = _group(
    "Speed and noise by hand",
    Option("rate_hz", "--rate", "Hz", "The stages' sample rate.", (1e6 / MAX_PERIOD_US, 1e12)),
    Option("ratios", "--ratio", "", "T/τ: once for all stages, or once for each in turn.", (1e-4, 100),
           repeated=True),
    Option("delays_s", "--delay", "s", "T itself, in place of --ratio.", (1e-12, 1e9), repeated=True),
    Option("mains_hz", "--mains", "Hz", "Reject hum: average over whole cycles of 50 or 60 Hz; 0 for none.",
           (10, 1000), (0,)),
    Option("input_noise_v", "--input-noise", NOISE,
           "The noise of one conversion at the pin, sensor and ADC together. Default: the ADC's alone.",
           (1e-6, 1)),
    Option("oversample", "--oversample", int, "Conversions averaged per sample.", (1, MAX_OVERSAMPLE)),
    Option("average", "--moving-average", int, "Samples in a moving average ahead of the stages.",
           (1, config_format.MAX_HISTORY - 1)),
    Option("smoothing_s", "--smoothing", "s", "The time constant of an added pole; 0 for none.",
           (MIN_SMOOTHING_S, MAX_TAU_S), (0,)),
    Option("output_tau_s", "--output-tau", "s", "Also remove the lag of your own RC output filter.",
           (MIN_TAU_S, MAX_TAU_S)),
    Option("speed_up", "--no-speed-up", False, "Leave the speed-up capacitor out of the input circuit.",
           switch=True),
)
_SCALE = _group(
    "The output's scale",
    Option("gain", "--gain", "",
           "Output volts for each input volt. Negative inverts. Default 1; with --input-volts or "
           "--output-volts, one range fills the other.", (1e-3, 1e3)),
    Option("offset_v", "--offset", "V", "Added after the gain. Default 0; centred, if the gain is negative.",
           (-1e4, 1e4)),
    Option("span", "--range", RANGE,
           "With a curve: the quantity at the lowest and the highest output, like 0,100. Default: all."),
)
_CONTROL = _group(
    "Holding a set point",
    Option("setpoint", "--setpoint", READING, "Make a controller that holds this reading, like 1.8V or 50."),
    Option("process", "--process", PLANT, "A plant file: from the output's volts to the sensor's quantity."),
    Option("pid", "--pid", GAINS, "The controller's gains, by hand. Default: chosen for the process."),
)
_SAFETY = _group(
    "Safety",
    Option("output.min_v", "--output-min", "V", "The lowest output while running. Default: all the range."),
    Option("output.max_v", "--output-max", "V", "The highest output while running."),
    Option("output.safe_v", "--safe", "V", "Where the output parks on a stop or a fault. Default 0."),
    Option("valid", "--valid", RANGE, "The readings that a working sensor can give. Outside them, park."),
)
_HARDWARE = _group(
    "The board and its output",
    Option("correct_adc", "--correct-adc/--no-correct-adc", True,
           "Correct the ADC's uneven codes with a table. Default: on, where the chip has one.",
           switch=True, hardware=True),
    Option("quiet_regulator", "--quiet-regulator/--no-quiet-regulator", True,
           "Keep a Pico's regulator in its low-ripple mode, which draws more current.",
           switch=True, hardware=True),
    Option("watchdog_s", "--watchdog", "s", "Reset the board if samples stop for 2s to 8s.",
           (config_format.MIN_WATCHDOG_MS / 1000, config_format.MAX_WATCHDOG_MS / 1000), (0,),
           hardware=True),
    Option("kernel", "--kernel", str, "auto, viper or assembler.", choices=KERNELS),
    Option("output.kind", "--dac", "dac", "Use the board's DAC in place of PWM.", switch=True),
    Option("output.shaping", "--no-shaping", False, "Round each output, and carry no remainder to the next.",
           switch=True),
    Option("output.carrier_hz", "--carrier", "Hz",
           "The lowest PWM frequency to use. Under 2kHz, such as 10Hz, it drives a switch with no filter.",
           (1, CARRIERS_HZ[1])),
    Option("output.filter", "--filter", FILTER,
           "A filter that you have: R,C like 1k,10nF, once for each section from the pin on; "
           "or one section's time constant; or none; or auto."),
    Option("output.fine_ratio", "--fine-ratio", int, "The fine pin's resistor over the main pin's (256).",
           choices=(2, 4, 8, 16, 32, 64, 128, 256)),
)
_PINS = _group(
    "Pins",
    Option("pins.input", "--input-pin", PIN, "The ADC pin."),
    Option("pins.output", "--output-pin", PIN, "The PWM or DAC pin."),
    Option("pins.fine", "--fine-pin", PIN, "A second PWM pin, for finer output steps."),
    Option("pins.dither", "--dither-pin", PIN, "A pin that adds dither to the input, against glitches."),
    Option("pins.stimulus", "--stimulus-pin", PIN, "Drives the test square wave; or none."),
    Option("pins.skip", "--skip-pin", PIN, "Held at power-up, it skips the start; or none."),
    Option("pins.led", "--led-pin", PIN, "The status LED: a number, LED or none."),
)
# fmt: on
OPTIONS = (*_EVERYDAY, *_CONTROL, *_SAFETY, *_SPEED, *_SCALE, *_HARDWARE, *_PINS)
BY_FIELD = {option.field: option for option in OPTIONS}
BUDGETS = ("max_noise_v", "settling_s")  # these go to the optimiser beside the specification


def check_options(owner: object, options: Iterable[Option]) -> None:
    """Raises `InputError` if a specification or a design has a value out of range."""
    for option in options:
        option.check(attrgetter(option.field)(owner))
