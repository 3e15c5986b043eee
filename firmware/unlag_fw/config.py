"""The config: a design as plain integers, with a version and a checksum.

    "UNLG"  version  fields...  the length of each part...  parts...  CRC-32

Every number is a little-endian int32. A new version adds fields and parts at the ends of their
lists. The host packs configs with this same module, so it also runs under CPython.
"""

import struct
from binascii import crc32

TYPE_CHECKING = False
if TYPE_CHECKING:
    # So that mypy can check the host's use of `Fields`. MicroPython's stubs lack the module.
    from dataclasses import dataclass as _record  # type: ignore[import-not-found, unused-ignore]
else:

    def _record(**_: bool) -> object:
        return lambda cls: cls


MAGIC = b"UNLG"
VERSION = 3
API_LEVEL = 3  # of the functions that the host calls; it changes whenever they do

CHIPS = ("rp2040", "rp2350", "esp32", "esp32s2", "esp32s3", "esp32c3")
NO_PIN = -1
NAMED_LED = -2  # Pin("LED"), which has no GPIO number on a Pico W

CODES = 4096  # that an ADC gives
MAX_BYTES = 16384
MAX_CPU_HZ = 500_000_000
MAX_PIN = 63
MAX_STAGES = 12
MAX_SMOOTHERS = 3
MAX_HISTORY = 4095  # samples, over all stages
MAX_BLOCK = 512
MAX_ASSEMBLER_BLOCK = 16
MAX_TICKS = 1 << 20
MAX_LEVELS = 65535
MAX_DIVIDER = 255
MAX_PWM_DIVIDER = 1023  # an ESP32's. An RP2's is MAX_DIVIDER
MAX_WIDE_LSB = 32
MAX_SETTLE_SAMPLES = 1 << 24
MIN_WATCHDOG_MS, MAX_WATCHDOG_MS = 2000, 8000
MAX_VECTOR_SAMPLES = 8192
MAX_KNOTS = 513
RP2_WRAP_NS = 2500  # from the start of a sample's last conversion to the PWM's wrap, less the kernel's time
BIG = (1 << 30) - 1  # viper turns any larger literal into an object
OUTPUT_MAX = (1 << 24) - 1

_RANGES: "list[tuple[int, int]]" = []
DEFAULTS: "list[int]" = []  # of each field, for a config too old to have it


def _field(least: int, greatest: int, default: "int | None" = None) -> int:
    """Declare the next field's range, and return its position. Its default is `least`, if not given."""
    _RANGES.append((least, greatest))
    DEFAULTS.append(least if default is None else default)
    return len(_RANGES) - 1


@_record(frozen=True)
class Fields:
    """The config's fields, in the order in which they are stored."""

    chip: int = _field(0, len(CHIPS) - 1)
    cpu_hz: int = _field(1_000_000, MAX_CPU_HZ)
    # The kernel runs every `tick_us` on a `block` of conversions, and `ticks` blocks make a sample.
    tick_us: int = _field(2, 1_000_000)
    block: int = _field(1, MAX_BLOCK)
    ticks: int = _field(1, MAX_TICKS)
    input_pin: int = _field(0, MAX_PIN)
    output_pin: int = _field(0, MAX_PIN)
    fine_pin: int = _field(NO_PIN, MAX_PIN)
    stimulus_pin: int = _field(NO_PIN, MAX_PIN)
    skip_pin: int = _field(NO_PIN, MAX_PIN)
    led_pin: int = _field(NAMED_LED, MAX_PIN)
    dac: int = _field(0, 1)
    levels: int = _field(2, MAX_LEVELS)  # of the PWM or the DAC
    lane: int = _field(0, 1)  # which half of the output register takes the level
    fine_bits: int = _field(0, 8)
    # Output values count in 1 / 2**fine_bits of a level.
    low: int = _field(0, OUTPUT_MAX)
    high: int = _field(1, OUTPUT_MAX)
    safe: int = _field(0, OUTPUT_MAX)
    wide_lsb: int = _field(0, MAX_WIDE_LSB)  # version 1's correction: see `table_rows`
    input_shift: int = _field(0, 30)
    # output = low + (±(last stage − offset) · gain >> gain_shift), clamped to [low, high]
    offset: int = _field(-BIG, BIG)
    invert: int = _field(0, 1)
    gain: int = _field(1, BIG)
    gain_shift: int = _field(1, 29)
    shaping: int = _field(0, 1)
    assembler: int = _field(0, 1)
    settle_samples: int = _field(0, MAX_SETTLE_SAMPLES)
    watchdog_ms: int = _field(0, MAX_WATCHDOG_MS)
    expected_crc: int = _field(0, BIG)  # `digest` of the test vector's outputs

    # Version 2
    table_start: int = _field(-BIG, BIG)  # the lower edge of code 0, in the unit of the widths
    # The dither is a square wave with a period of `dither_divider` · `dither_levels` CPU cycles.
    dither_pin: int = _field(NO_PIN, MAX_PIN)
    dither_divider: int = _field(1, MAX_DIVIDER)
    dither_levels: int = _field(2, MAX_LEVELS)
    # The curve's knots are 2**`knot_bits` apart, and it passes on its value >> `curve_shift`.
    knot_bits: int = _field(0, 20)
    curve_shift: int = _field(0, 30)
    curve_low: int = _field(0, BIG)  # samples outside these two are counted
    curve_high: int = _field(0, BIG)
    quiet_regulator: int = _field(0, 1)

    # Version 3
    pwm_divider: int = _field(1, MAX_PWM_DIVIDER)  # of the output's clock, for a slow PWM
    # While the stages' input is outside these two, and for `resume_samples` in all, the output is `safe`.
    valid_low: int = _field(0, BIG)
    valid_high: int = _field(0, BIG)
    resume_samples: int = _field(0, MAX_SETTLE_SAMPLES)  # 0 turns the check off
    # A parked process may rest below (−1) or above (1) that range. The limit on that side applies once the
    # input has been over `arming_margin` inside it, and until the input passes the other limit.
    cold_side: int = _field(-1, 1, 0)
    arming_margin: int = _field(0, BIG)
    # The controller takes y = last stage − offset, clamped to [0, `reading_top`], and the set point r.
    # It passes P + I − D on to `gain`. I and z carry their remainders.
    #   P = r·kr − y·kp >> p_shift       I += (r − y)·ki >> i_shift
    #   D = (y − z)·kd >> d_shift        z += (y − z)·lag_weight >> lag_shift
    reading_top: int = _field(0, BIG)  # 0 turns the controller off
    setpoint: int = _field(0, BIG)
    setpoint_low: int = _field(0, BIG)  # the set points that may take its place
    setpoint_high: int = _field(0, BIG)
    kp: int = _field(-BIG, BIG, 0)
    kr: int = _field(-BIG, BIG, 0)
    p_shift: int = _field(0, 30)
    ki: int = _field(-BIG, BIG, 0)
    i_shift: int = _field(0, 30)
    bias: int = _field(-BIG, BIG, 0)  # stands for I if `ki` is 0
    kd: int = _field(-BIG, BIG, 0)
    d_shift: int = _field(0, 30)
    lag_weight: int = _field(0, BIG)
    lag_shift: int = _field(0, 30)
    # With the output at `high`, the stages' input must move by `runaway_move` in each `runaway_ms`.
    # At `low` it must move the other way.
    runaway_ms: int = _field(0, BIG)  # 0 turns the check off
    runaway_move: int = _field(-BIG, BIG, 0)


_NAMES = {position: name for name, position in Fields.__dict__.items() if name[0] != "_"}
FIELDS = tuple((_NAMES[position], least, greatest) for position, (least, greatest) in enumerate(_RANGES))

# A stage is (kind, m, a, b, c, shift), and passes on y >> shift.
TAPS = 0  # y = a·x[t] + b·x[t−m] + c·x[t−2m]
AVERAGE = 1  # y = x[t] + ... + x[t−m+1]
SMOOTH = 2  # y += (x − y)·a / 2**c, carrying the remainder. While falling, b stands for a, unless it is 0
SWITCHED = 3  # y = a·x[t] + b·x[t−m], and while falling also c·(x[t] − x[t−m])
# The first stage with two speeds says for all whether the signal is falling: x[t] < x[t−m], or x < y.
STAGE_WORDS = 6

# A vector row is (samples, code, extra, preload): that many samples whose blocks hold `code`, plus one
# in the first `extra` conversions. `preload` stands in for all but the last two blocks of a sample.
ROW_WORDS = 4

# A row of widths is (first, every, width): the codes first, first + every, ... are that wide, unless a
# later row says otherwise. The ADC table lays the codes end to end, and gives the centre of each.
WIDTH_WORDS = 3
WIDTH_BITS = 9  # a width is in 1 / 2**WIDTH_BITS of a count
COUNTS_PER_CODE = 8  # with a table. Without one, a count is a code

# For programs on the board: the zero and the step of the stages' input, those of their output, and the unit.
SCALES = "<4f16s"
DRIVE_SCALE = "<2f"  # the same for a controller's output values, in the user's volts

# (name, bytes in an item, most items)
PARTS = (
    ("stages", 4 * STAGE_WORDS, MAX_STAGES),  # with none, the config only says how to park
    ("vector", 4 * ROW_WORDS, 64),
    ("embedded_design", 1, MAX_BYTES),  # the host's copy of the design. The board never looks inside
    # Version 2
    ("widths", 4 * WIDTH_WORDS, 64),
    ("knots", 4, MAX_KNOTS),
    ("scales", struct.calcsize(SCALES), 1),
    # Version 3
    ("drive_scale", struct.calcsize(DRIVE_SCALE), 1),
)

LAYOUTS = {  # of each version
    1: (FIELDS[: Fields.table_start], PARTS[:3]),
    2: (FIELDS[: Fields.pwm_divider], PARTS[:6]),
    3: (FIELDS, PARTS),
}


class Refused(Exception):
    """A config or a request that the board will not act on. The argument says why."""


class Config(Fields):
    """A config that has passed every check that does not depend on the chip."""

    def __init__(self, blob: bytes) -> None:
        require(12 <= len(blob) <= MAX_BYTES, "the config has the wrong size")
        require(blob[:4] == MAGIC, "this is not a config")
        require(blob[-4:] == struct.pack("<I", crc32(blob[:-4])), "the config's checksum is wrong")
        self.blob = blob
        self.version = _words(blob, 4, 1)[0]
        require(self.version in LAYOUTS, "the config needs newer firmware")
        fields, parts = LAYOUTS[self.version]
        at = 8 + 4 * (len(fields) + len(parts))
        require(at < len(blob), "the config has the wrong size")

        head = _words(blob, 8, len(fields) + len(parts))
        for index, (name, least, greatest) in enumerate(FIELDS):
            value = head[index] if index < len(fields) else DEFAULTS[index]
            if not least <= value <= greatest:
                raise Refused(name + " is out of range")
            setattr(self, name, value)
        found = {}
        for index, (name, size, most) in enumerate(PARTS):
            count = head[len(fields) + index] if index < len(parts) else 0
            require(0 <= count <= most, "a part of the config is too long")
            found[name] = blob[at : at + size * count]
            at += size * count
        require(at + 4 == len(blob), "the config's parts do not add up")
        self.stages, self.widths = _rows(found["stages"], STAGE_WORDS), _rows(found["widths"], WIDTH_WORDS)
        self.vector, self.embedded_design = found["vector"], found["embedded_design"]
        self.knots, self.scales, self.drive_scale = found["knots"], found["scales"], found["drive_scale"]

        self.history = sum(reach(stage) for stage in self.stages)
        self.has_table = bool(self.widths or self.wide_lsb)
        self.top_count = top_count(self.wide_lsb, bool(self.widths))
        self._check_input()
        self._check_output()
        self._check_stages()
        self._check_control()

    def word(self, output: int) -> int:
        """Return what goes into the output register for an output value."""
        coarse, fine = output >> self.fine_bits, output & (1 << self.fine_bits) - 1
        return coarse << 16 | fine if self.lane else fine << 16 | coarse

    def drive_for(self, output: int) -> int:
        """Return what a controller must pass on for an output value, or for the nearer limit."""
        return (min(max(output, self.low), self.high) - self.low << self.gain_shift) // self.gain

    def parking_only(self) -> bytes:
        """Pack this config without its stages. That is enough to park the output."""
        return pack(self, {}, self.version)

    def table_rows(self) -> "tuple[int, list[tuple[int, ...]]]":
        """Return the ADC table's start and its widths."""
        if self.widths:
            return self.table_start, self.widths
        code = 2 << WIDTH_BITS  # version 1 counted in half codes, and took these four to be the wide ones
        return -code // 2, [(0, 1, code), (512, 1024, code * (1 + self.wide_lsb))]

    def _check_input(self) -> None:
        for first, every, width in self.widths:
            require(
                0 <= first < CODES and 1 <= every <= CODES and 0 <= width < 1 << 16, "a width is malformed"
            )
        require(not (self.widths and self.wide_lsb), "there are two corrections")
        if self.knots:
            top = self.top_count * self.block * self.ticks >> self.input_shift
            covered = (top >> self.knot_bits) + 2 <= len(self.knots) // 4
            require(covered and self.curve_low <= self.curve_high, "the curve is malformed")

    def _check_output(self) -> None:
        top = self.levels - self.dac << self.fine_bits
        require(self.low < self.high <= top and self.safe <= top, "the output limits are out of range")
        require(self.high - self.low << self.gain_shift <= BIG, "the output scale would overflow")
        require((self.fine_pin == NO_PIN) == (self.fine_bits == 0), "fine_pin and fine_bits disagree")
        require(not 0 < self.watchdog_ms < MIN_WATCHDOG_MS, "the watchdog time is too short")
        pins = (
            self.input_pin,
            self.output_pin,
            self.fine_pin,
            self.stimulus_pin,
            self.skip_pin,
            self.led_pin,
            self.dither_pin,
        )
        require(all(pin < 0 or pins.count(pin) == 1 for pin in pins), "a pin is used twice")

    def _check_stages(self) -> None:
        for kind, m, a, b, c, shift in self.stages:
            if kind == SMOOTH:
                sound = m == 0 and 0 <= c <= 29 and 1 <= a <= 1 << c and 0 <= b <= 1 << c
            else:
                sound = kind in (TAPS, AVERAGE, SWITCHED) and m >= 1 and max(abs(a), abs(b), abs(c)) <= BIG
            require(sound and 0 <= shift <= 30, "a stage is malformed")
        kinds = [stage[0] for stage in self.stages]
        require(
            kinds.count(SMOOTH) <= MAX_SMOOTHERS and kinds.count(AVERAGE) <= 1, "too many stages of a kind"
        )
        require(SMOOTH not in kinds[: len(kinds) - kinds.count(SMOOTH) or 1], "smoothing must come last")
        require(self.history <= MAX_HISTORY, "the stages need too much history")
        require(self.vector or not kinds, "the test vector is missing")
        small = self.ticks == 1 and self.block <= MAX_ASSEMBLER_BLOCK
        require(small or not self.assembler, "the assembler kernel cannot average this many conversions")

    def _check_control(self) -> None:
        require(self.valid_low <= self.valid_high, "the valid range is malformed")
        ordered = self.setpoint_low <= self.setpoint <= self.setpoint_high <= self.reading_top
        require(ordered and self.lag_weight <= 1 << self.lag_shift, "the controller is malformed")
        require(self.resume_samples or not self.reading_top, "the controller has no valid range")


def pack(values: Fields, parts: "dict[str, bytes]", version: int = VERSION) -> bytes:
    """Pack a config into bytes for `Config` to read. A part that is not given is empty."""
    fields, layout = LAYOUTS[version]
    words = [version] + [getattr(values, name) for name, _, _ in fields]
    words += [len(parts.get(name, b"")) // size for name, size, _ in layout]
    body = MAGIC + struct.pack(f"<{len(words)}i", *words)
    body += b"".join(parts.get(name, b"") for name, _, _ in layout)
    return body + struct.pack("<I", crc32(body))


def top_count(wide_lsb: int, has_widths: bool) -> int:
    """Return the most that one conversion adds to a sample."""
    if wide_lsb:
        return 2 * (CODES - 1 + 4 * wide_lsb)
    return (CODES - 1) * (COUNTS_PER_CODE if has_widths else 1)


def reach(stage: "tuple[int, ...]") -> int:
    """Return how many samples back a stage looks."""
    return 2 * stage[1] if stage[0] == TAPS and stage[4] else stage[1]


def dc_gain(stage: "tuple[int, ...]") -> int:
    """Return what a stage multiplies a constant input by, before its shift."""
    kind, m, a, b, c, _ = stage
    if kind == TAPS:
        return a + b + c
    return a + b if kind == SWITCHED else m if kind == AVERAGE else 1


def chip_of(machine: str) -> str:
    """Return the chip in `sys.implementation._machine`, as CHIPS would spell it. It may not be in CHIPS.

    Boards and releases write one chip in many ways: ESP32S3, ESP32-S3, ESP32-S3-FN8; ESP32, ESP32-PICO-D4.
    """
    name = machine.split(" with ")[-1].lower().replace("-", "")
    if name.startswith("esp32"):
        return name[:7] if name[6:7].isdigit() and name[5] != "d" else "esp32"
    return name


def digest(outputs: "bytes | bytearray") -> int:
    checksum: int = crc32(outputs)
    return checksum & BIG


def require(condition: object, reason: str) -> None:
    if not condition:
        raise Refused(reason)


def _words(blob: bytes, at: int, count: int) -> "tuple[int, ...]":
    return struct.unpack_from(f"<{count}i", blob, at)


def _rows(part: bytes, words: int) -> "list[tuple[int, ...]]":
    flat = _words(part, 0, len(part) // 4)
    return [flat[at : at + words] for at in range(0, len(flat), words)]
