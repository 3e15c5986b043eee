"""A kernel's memory: the state words below, then the history ring.

The ring is `size` bytes long and starts `size` bytes into the memory, so an offset that has run off
its start is wrapped by `| size`. All stages share it: each writes its input over the oldest sample
of the stage before, which has just been read.
"""

from micropython import const

from .config import SMOOTH, Config

# Where the kernel reads and writes. Pointing these elsewhere tests it, or holds the output.
SOURCE = const(0)  # the address of the next code; with blocks, of a word that names the slot being filled
SINK = const(1)  # the address of the output register
ACK = const(2)  # with blocks: the address that clears the interrupt,
ACK_BITS = const(3)  # and what to write there

COUNT = const(4)  # 4 × samples: the ring offset comes from it
CLIPPED = const(5)
FRESH = const(6)  # 1 until the first sample
ORIGIN = const(7)  # the first sample. Until then −2³¹, so that subtracting it overflows
WINDOW = const(8)  # the config's window, less the stages' answer to the first sample
TOTAL = const(9)  # of the moving average
RESIDUE = const(10)  # the fraction of a step that noise shaping carries
SMOOTHERS = const(11)  # a value and a remainder for each

SLOT = const(17)  # 4 × the next slot to read
TICKS = const(18)  # 4 × blocks, where a sample takes several
LEFT = const(19)  # blocks still to add to this sample
PARTIAL = const(20)  # their sum so far, shifted,
CARRY = const(21)  # and the bits that the shift dropped

# The scope. A row is (input − ORIGIN, output), and rows fill the buffer from its end.
CURSOR = const(22)  # bytes left in this sweep; 0 turns the scope off
LENGTH = const(23)  # bytes in a sweep
HALF = const(24)  # the cursor at which the stimulus rises; it falls at the end of the sweep
BUFFER = const(25)
TAKE = const(26)  # rows still to add to the buffer
MARK = const(27)  # the TAKE at which to copy the snapshot
TOGGLE = const(28)  # the address that toggles the stimulus pin,
TOGGLE_BITS = const(29)  # and what to write there

SPARE_IN = const(30)  # for SOURCE to point at
SPARE_OUT = const(31)  # for SINK to point at
SNAPSHOT = const(32)  # a copy of the `remembered` words
SPARE_TOGGLE = const(39)  # for TOGGLE and ACK to point at
WORDS = const(40)

SLOTS = const(8)  # blocks in the ring that DMA fills


def ring_bytes(history: int) -> int:
    size = 256
    while size <= 4 * history:
        size *= 2
    return size


def remembered(config: Config) -> int:
    """How many words, from RESIDUE on, depend on more than the recent inputs."""
    return 1 + 2 * sum(stage[0] == SMOOTH for stage in config.stages)
