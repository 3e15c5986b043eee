"""A kernel's memory: the state words below, then the history ring.

The ring is `size` bytes long and starts `size` bytes into the memory, so an offset that has run off
its start is wrapped by `| size`. All stages share it: each writes its input over the oldest sample
of the stage before, which has just been read.
"""

from micropython import const

from .config import MAX_SMOOTHERS, SMOOTH, Config

# Pointing SOURCE and SINK elsewhere tests the kernel, or holds the output.
SOURCE = const(0)  # the address of the next code; with blocks, of a word that names the slot being filled

# The assembler kernel loads these four with one instruction.
OFFSET = const(1)  # the config's offset, less the stages' response to the first sample
SHORTCUT = const(
    2
)  # that kernel skips the clamp and the scope for a LATEST below this; 0 makes it look again
SINK = const(3)  # the address of the output register
RESIDUE = const(4)  # the fraction of a step that noise shaping carries

SMOOTHERS = const(5)  # a value and a remainder for each
SLOT = const(11)  # 4 × the next slot to read
ACK = const(12)  # with blocks: the address that clears the interrupt,
ACK_BITS = const(13)  # and what to write there
COUNT = const(14)  # 4 × samples: the ring offset comes from it
CLIPPED = const(15)  # samples whose output was clamped
OFF_CURVE = const(16)  # samples beyond the ends of the curve
ORIGIN = const(17)  # the first sample. Until then NO_ORIGIN
LATEST = const(18)  # the last output, ahead of the clamp and the gain; or a controller's y
TOTAL = const(19)  # of the moving average

# The scope. A row is (input − ORIGIN, output), then a controller's (y, r). Rows fill the buffer from its end.
CURSOR = const(20)  # bytes left in this sweep; 0 turns the scope off. `Kernel.record_into` turns it on
LENGTH = const(21)  # bytes in a sweep
HALF = const(22)  # the cursor at which the stimulus rises; it falls at the end of the sweep
BUFFER = const(23)
TAKE = const(24)  # samples still to add to the buffer
MARK = const(25)  # the TAKE at which to copy the snapshot
REPEAT = const(26)  # samples in each row of a stream; 0 in a capture, which has one a row
DWELL = const(27)  # samples that a stream's row still takes
TOGGLE = const(28)  # the address that toggles the stimulus pin,
TOGGLE_BITS = const(29)  # and what to write there

KNOTS = const(30)  # the address of the curve's knots

# For a sample of several blocks, which only the viper kernel makes.
LEFT = const(31)  # blocks still to add to this sample
PARTIAL = const(32)  # their sum so far, shifted,
CARRY = const(SHORTCUT)  # and the bits that the shift dropped
TICKS = const(33)  # 4 × blocks

SPARE_IN = const(34)  # for SOURCE to point at
SPARE_OUT = const(35)  # for SINK to point at

# The valid range and the controller.
WAIT = const(36)  # samples for which the output stays at LEVEL: after an invalid one, or at a start
ARMED = const(37)  # not 0 while the limit on the config's `cold_side` applies
LEVEL = const(38)  # a controller's latest output value
START = const(39)  # what the controller carries on from after a wait: the config's `drive_for` LEVEL
SETPOINT = const(40)  # it may be written at any time
INTEGRAL = const(41)  # a value and a remainder
LAGGED = const(43)  # the derivative's z, and its remainder
INVALID = const(45)  # samples outside the valid range
REJECTED = const(46)  # the latest of those

SNAPSHOT = const(47)  # a copy of the `remembered` words,
CONTROL_SNAPSHOT = const(54)  # and of those from WAIT up to INVALID
SPARE_TOGGLE = const(63)  # for TOGGLE and ACK to point at
WORDS = const(64)

NO_ORIGIN = 1 << 31  # −2³¹ as a signed word: no sample is negative, and subtracting it overflows
ROW_BYTES = const(8)  # in the scope's buffer, without a controller: see `row_bytes`
ROW_INPUT = const(0)  # the words of a row
ROW_OUTPUT = const(1)
ROW_MEASUREMENT = const(2)
ROW_SETPOINT = const(3)
ROW_RESIDUE_LSB = const(24)  # from this bit up, a stream's output word has the top of the row's last RESIDUE
SLOTS = const(8)  # blocks in the ring that DMA fills

_SMALLEST_RING = const(256)
_THUMB_REACH = const(32)  # words that one Thumb load or store can reach from the state's address

assert 4 * WORDS <= _SMALLEST_RING, "the state runs into the ring"
assert LEFT <= _THUMB_REACH, "the assembler kernel cannot reach all its words"
assert SMOOTHERS == RESIDUE + 1 and SMOOTHERS + 2 * MAX_SMOOTHERS == SLOT, "the smoothers do not fit"
assert CONTROL_SNAPSHOT - SNAPSHOT == SLOT - RESIDUE, "the snapshot does not fit"
assert SPARE_TOGGLE - CONTROL_SNAPSHOT == INVALID - WAIT, "the controller's snapshot does not fit"


def ring_bytes(history: int) -> int:
    size = _SMALLEST_RING
    while size <= 4 * history:
        size *= 2
    return size


def row_bytes(config: Config) -> int:
    return 2 * ROW_BYTES if config.reading_top else ROW_BYTES


def at_start(config: Config) -> "list[tuple[int, int]]":
    """List the words that a cold start does not leave at 0, with their values. Addresses are left out."""
    words = [(ORIGIN, NO_ORIGIN), (LEFT, config.ticks)]
    if config.reading_top:
        words += [(WAIT, 1), (LEVEL, config.safe), (START, config.drive_for(config.safe))]
        words.append((SETPOINT, config.setpoint))
    return words


def residue_shift(config: Config) -> int:
    """Return the shift that leaves of RESIDUE what a stream's row keeps. 0 means that it keeps none."""
    if config.fine_bits or not config.shaping:
        return 0
    return max(config.gain_shift - (32 - ROW_RESIDUE_LSB), 0)


def remembered(config: Config) -> int:
    """Return how many words, from RESIDUE on, depend on more than the recent inputs."""
    return 1 + 2 * sum(stage[0] == SMOOTH for stage in config.stages)
