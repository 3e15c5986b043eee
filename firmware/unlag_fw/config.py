"""The config: a design as plain integers, with a version and a checksum.

    "UNLG"  version  FIELDS...  stages...  test vector...  note  CRC-32

Every number is a little-endian int32. The note is the host's own copy of the design: the board
keeps it and never looks inside. The host packs configs with this same module, so it also runs
under CPython.
"""

import struct
from binascii import crc32

MAGIC = b"UNLG"
VERSION = 1
API_LEVEL = 1  # of the functions that the host calls; it changes whenever they do

CHIPS = ("rp2040", "rp2350", "esp32", "esp32s2", "esp32s3", "esp32c3")
NO_PIN = -1
NAMED_LED = -2  # Pin("LED"), which has no GPIO number on a Pico W

MAX_BYTES = 8192
MAX_STAGES = 12
MAX_SMOOTHERS = 3
MAX_HISTORY = 4095  # samples, over all stages
MAX_BLOCK = 512
MAX_ASSEMBLER_BLOCK = 16
MAX_VECTOR_SAMPLES = 8192
BIG = (1 << 30) - 1  # viper turns any larger literal into an object
OUTPUT_MAX = (1 << 24) - 1

# (name, least, greatest)
FIELDS = (
    ("chip", 0, len(CHIPS) - 1),
    ("cpu_hz", 1_000_000, 500_000_000),
    # The kernel runs every `tick_us` on a `block` of conversions, and `ticks` blocks make a sample.
    ("tick_us", 2, 1_000_000),
    ("block", 1, MAX_BLOCK),
    ("ticks", 1, 1 << 20),
    ("input_pin", 0, 63),
    ("output_pin", 0, 63),
    ("fine_pin", NO_PIN, 63),
    ("stimulus_pin", NO_PIN, 63),
    ("skip_pin", NO_PIN, 63),
    ("led_pin", NAMED_LED, 63),
    ("dac", 0, 1),
    ("levels", 2, 65535),  # of the PWM or the DAC
    ("lane", 0, 1),  # which half of the output register takes the level
    ("fine_bits", 0, 8),
    # Output values count in 1 / 2**fine_bits of a level.
    ("low", 0, OUTPUT_MAX),
    ("high", 1, OUTPUT_MAX),
    ("safe", 0, OUTPUT_MAX),
    ("wide_lsb", 0, 32),  # the extra width of the ADC's wide codes; 0 leaves them alone
    ("input_shift", 0, 30),
    # output = low + (±(last stage − window) · gain >> gain_shift), clamped to [low, high]
    ("window", -BIG, BIG),
    ("invert", 0, 1),
    ("gain", 1, BIG),
    ("gain_shift", 1, 29),
    ("shaping", 0, 1),
    ("assembler", 0, 1),
    ("settle_samples", 0, 1 << 24),
    ("watchdog_ms", 0, 8000),
    ("answer", 0, BIG),  # `digest` of the test vector's outputs
    ("stage_count", 0, MAX_STAGES),  # 0: this config only says how to park
    ("vector_rows", 0, 64),
    ("note_bytes", 0, MAX_BYTES),
)

# A stage is (kind, m, a, b, c, shift), and passes on y >> shift.
TAPS = 0  # y = a·x[t] + b·x[t−m] + c·x[t−2m]
AVERAGE = 1  # y = x[t] + ... + x[t−m+1]
SMOOTH = 2  # y += (x − y)·a / 2**c, carrying the remainder
STAGE_WORDS = 6

# A vector row is (samples, code, extra, preload): that many samples whose blocks hold `code`, plus one
# in the first `extra` conversions. `preload` stands in for all but the last two blocks of a sample.
ROW_WORDS = 4

_HEAD_BYTES = 8 + 4 * len(FIELDS)


class Refused(Exception):
    """A config or a request that the board will not act on. The argument says why."""


class Config:
    """A config that has passed every check that does not depend on the chip."""

    chip: int
    cpu_hz: int
    tick_us: int
    block: int
    ticks: int
    input_pin: int
    output_pin: int
    fine_pin: int
    stimulus_pin: int
    skip_pin: int
    led_pin: int
    dac: int
    levels: int
    lane: int
    fine_bits: int
    low: int
    high: int
    safe: int
    wide_lsb: int
    input_shift: int
    window: int
    invert: int
    gain: int
    gain_shift: int
    shaping: int
    assembler: int
    settle_samples: int
    watchdog_ms: int
    answer: int
    stage_count: int
    vector_rows: int
    note_bytes: int

    def __init__(self, blob: bytes) -> None:
        require(_HEAD_BYTES + 4 <= len(blob) <= MAX_BYTES, "the config has the wrong size")
        require(blob[:4] == MAGIC, "this is not a config")
        require(blob[-4:] == struct.pack("<I", crc32(blob[:-4])), "the config's checksum is wrong")
        head = _words(blob, 4, 1 + len(FIELDS))
        require(head[0] == VERSION, "the config needs newer firmware")
        for index, (name, least, greatest) in enumerate(FIELDS, 1):
            if not least <= head[index] <= greatest:
                raise Refused(name + " is out of range")
            setattr(self, name, head[index])

        vector_at = _HEAD_BYTES + 4 * STAGE_WORDS * self.stage_count
        note_at = vector_at + 4 * ROW_WORDS * self.vector_rows
        require(note_at + self.note_bytes + 4 == len(blob), "the config's parts do not add up")
        self.blob = blob
        self.stages = [_words(blob, at, STAGE_WORDS) for at in range(_HEAD_BYTES, vector_at, 4 * STAGE_WORDS)]
        self.vector = blob[vector_at:note_at]
        self.history = sum(reach(stage) for stage in self.stages)
        self._check_output()
        self._check_stages()

    def word(self, output: int) -> int:
        """What goes into the output register for an output value."""
        coarse, fine = output >> self.fine_bits, output & (1 << self.fine_bits) - 1
        return coarse << 16 | fine if self.lane else fine << 16 | coarse

    def parking_only(self) -> bytes:
        """This config without its stages: enough to park the output."""
        return pack({name: getattr(self, name) for name, _, _ in FIELDS}, [], b"", b"")

    def _check_output(self) -> None:
        top = self.levels - self.dac << self.fine_bits
        require(self.low < self.high <= top and self.safe <= top, "the output limits are out of range")
        require(self.high - self.low << self.gain_shift <= BIG, "the output scale would overflow")
        require((self.fine_pin == NO_PIN) == (self.fine_bits == 0), "fine_pin and fine_bits disagree")
        require(self.watchdog_ms == 0 or self.watchdog_ms >= 2000, "the watchdog time is too short")
        pins = (
            self.input_pin,
            self.output_pin,
            self.fine_pin,
            self.stimulus_pin,
            self.skip_pin,
            self.led_pin,
        )
        require(all(pin < 0 or pins.count(pin) == 1 for pin in pins), "a pin is used twice")

    def _check_stages(self) -> None:
        for kind, m, a, b, c, shift in self.stages:
            if kind == SMOOTH:
                sound = m == 0 and 0 <= c <= 29 and 1 <= a <= 1 << c
            else:
                sound = kind in (TAPS, AVERAGE) and m >= 1 and max(abs(a), abs(b), abs(c)) <= BIG
            require(sound and 0 <= shift <= 30, "a stage is malformed")
        kinds = [stage[0] for stage in self.stages]
        require(
            kinds.count(SMOOTH) <= MAX_SMOOTHERS and kinds.count(AVERAGE) <= 1, "too many stages of a kind"
        )
        require(SMOOTH not in kinds[: len(kinds) - kinds.count(SMOOTH) or 1], "smoothing must come last")
        require(self.history <= MAX_HISTORY, "the stages need too much history")
        require(self.vector_rows > 0 or not kinds, "the test vector is missing")
        small = self.ticks == 1 and self.block <= MAX_ASSEMBLER_BLOCK
        require(small or not self.assembler, "the assembler kernel cannot average this many conversions")


def pack(values: "dict[str, int]", stages: "list[tuple[int, ...]]", vector: bytes, note: bytes) -> bytes:
    """The inverse of `Config`. The three counts come from the parts, not from `values`."""
    counts = {
        "stage_count": len(stages),
        "vector_rows": len(vector) // (4 * ROW_WORDS),
        "note_bytes": len(note),
    }
    words = [VERSION] + [counts[name] if name in counts else values[name] for name, _, _ in FIELDS]
    for stage in stages:
        words.extend(stage)
    body = MAGIC + struct.pack(f"<{len(words)}i", *words) + vector + note
    return body + struct.pack("<I", crc32(body))


def reach(stage: "tuple[int, ...]") -> int:
    """How many samples back a stage looks."""
    return 2 * stage[1] if stage[0] == TAPS and stage[4] else stage[1]


def dc_gain(stage: "tuple[int, ...]") -> int:
    """What a stage multiplies a constant input by, before its shift."""
    kind, m, a, b, c, _ = stage
    return a + b + c if kind == TAPS else m if kind == AVERAGE else 1


def chip_of(machine: str) -> str:
    """The chip in `sys.implementation._machine`, as CHIPS spells it. It may be one that is not in CHIPS.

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
