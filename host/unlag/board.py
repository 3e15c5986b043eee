"""A board: its pins, clocks, limits and cycle costs, as a file in boards/ gives them."""

from dataclasses import dataclass

from unlag.arguments import checked


@checked
@dataclass(frozen=True)
class Pins:
    """GPIO numbers. `led` may also be "LED", MicroPython's name for one that is not on a GPIO."""

    input: int
    output: int
    fine: int | None = None
    stimulus: int | None = None
    skip: int | None = None
    led: int | str | None = None
    dither: int | None = None


@dataclass(frozen=True)
class Adc:
    """A board's ADC. Code c stands for c / `codes` of `full_scale_v`, and is linear within `linear_v`.

    With a `clock_hz` the ADC paces itself and DMA gathers blocks; with 0, a timer starts each conversion.
    """

    codes: int
    full_scale_v: float
    linear_v: tuple[float, ...]
    noise_codes: float
    min_rate_hz: float
    max_rate_hz: float
    clock_hz: int = 0
    wide_lsb: int = 0  # release 0.1 corrected the codes by this. The ADC table now goes by the chip

    @property
    def lsb_v(self) -> float:
        return self.full_scale_v / self.codes


@dataclass(frozen=True)
class Drive:
    """The output hardware. With `pwm_levels` of 0, the PWM period is fitted to the sample period."""

    full_scale_v: float
    pwm_clock_hz: int
    carrier_hz: float
    pwm_levels: int = 0
    dac_levels: int = 0

    @property
    def lsb_v(self) -> float:
        """The unit of errors and noise at the output: 1/4096 of its full scale, on every board."""
        return self.full_scale_v / 4096


@dataclass(frozen=True)
class Cycles:
    """What each part of a kernel costs."""

    call: float  # each run of the handler, exception entry and return included
    sample: float  # input, clamp and output
    pole: float
    resonance: float
    smoothing: float
    average: float
    shaping: float
    fine: float
    block: float  # finding a block that DMA has filled
    conversion: float  # adding one conversion of a block
    correction: float  # the ADC table, in each run of the handler
    lookup: float  # the ADC table, for each conversion of a block
    accumulate: float  # adding a block to a sample that takes several
    recording: float  # a capture's extra work for each sample
    curve: float = 70.0  # the default is an estimate, for board files from before there were curves


@dataclass(frozen=True)
class Image:
    """A stock MicroPython, and where it keeps its files on an RP2. Without a `url` the user supplies one."""

    filesystem_offset: int = 0
    filesystem_blocks: int = 0
    url: str = ""
    sha256: str = ""


@dataclass(frozen=True)
class Board:
    name: str
    title: str
    chip: str
    machine: str
    arch: str
    cpu_hz: int
    capture_rows: int
    max_load: float
    max_load_recording: float
    usable_pins: tuple[int, ...]
    analog_pins: tuple[int, ...]
    dac_pins: tuple[int, ...]
    pins: Pins
    adc: Adc
    output: Drive
    viper: Cycles
    assembler: Cycles | None = None
    image: Image | None = None

    @property
    def family(self) -> str:
        """Which driver runs it: "rp2" or "esp32"."""
        return "rp2" if self.chip.startswith("rp") else "esp32"

    def pin_name(self, pin: int | str) -> str:
        """The GPIO's name as the board prints it. A bare "pin 16" could be taken for the header's."""
        return pin if isinstance(pin, str) else f"GP{pin}" if self.family == "rp2" else f"GPIO{pin}"
