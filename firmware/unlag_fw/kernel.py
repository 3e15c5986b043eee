"""A kernel: code compiled for one config, and its memory. It knows addresses, not chips."""

import gc
import struct
from array import array

import micropython
from uctypes import addressof

from . import state as at
from .config import CODES, MAX_VECTOR_SAMPLES, ROW_WORDS, WIDTH_BITS, Config, digest, require

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable

    from viper_types import ptr16, ptr32

_SAMPLES_AT_ONCE = 128


class Kernel:
    """A compiled kernel, which `step()` runs once. It touches only its own memory until it is connected."""

    name = "viper"

    def __init__(self, config: Config) -> None:
        gc.collect()
        self.config = config
        self.words = array("I", range(at.ring_bytes(config.history) // 2))
        self.slots = bytearray(2 * config.block * at.SLOTS)
        self.table = _adc_table(config) if config.has_table else array("H")
        self.address: int = addressof(self.words)
        self.step = self.function = self.compile()
        self.reset()

    def compile(self) -> "Callable[[], int]":
        names: dict[str, Callable[[], int]] = {}
        source = self.source()
        gc.collect()  # or the code would land above the garbage, and split the room that a capture needs
        exec(source, names)
        return names["kernel"]

    def source(self) -> str:
        from . import viper

        return viper.source(self.config, *self.addresses())

    def addresses(self) -> "tuple[int, int, int]":
        """Return the addresses of the state, the slots and the ADC table, which is 0 if there is none."""
        return self.address, addressof(self.slots), addressof(self.table) if self.table else 0

    def reset(self) -> None:
        """Forget every sample, and disconnect."""
        words = self.words
        clear(words, len(words))
        self.buffer = bytearray()
        for index, value in at.at_start(self.config):
            words[index] = value
        self.point(at.KNOTS, addressof(self.config.knots))
        self.point(at.SOURCE, self.address_of(at.SPARE_IN))
        self.point(at.SINK, self.address_of(at.SPARE_OUT))
        self.point(at.ACK, self.address_of(at.SPARE_TOGGLE))
        self.point(at.TOGGLE, self.address_of(at.SPARE_TOGGLE))

    def start_from(self, level: int) -> None:
        """Have any controller keep this output value while the history fills, and then carry on from it."""
        words, config = self.words, self.config
        if config.reading_top:
            words[at.LEVEL], words[at.START] = level, config.drive_for(level)
            words[at.WAIT] = config.settle_samples + 1

    def address_of(self, index: int) -> int:
        return self.address + 4 * index

    def point(self, index: int, address: int) -> None:
        self.words[index] = address & 0xFFFFFFFF

    def offer(self, code: int, last: bool = True) -> None:
        """Make ready one block of `code` for the next step. With `last`, it completes a sample."""
        words, block = self.words, self.config.block
        words[at.LEFT] = 1 if last else 2
        words[at.SLOT] = 0
        words[at.SPARE_IN] = 4 if block > 1 else code
        _fill(self.slots, block, code, 0)

    def record_into(self, buffer: bytearray, rows: int, take: int, samples_per_row: int = 0) -> None:
        """Start the scope sweeping over `rows` rows, and add `take` samples to them.

        With `samples_per_row` it makes a stream, in which each row is the sum of that many samples.
        """
        words, row_bytes = self.words, at.row_bytes(self.config)
        require(len(buffer) >= row_bytes * rows, "the scope's buffer is too short")
        self.buffer = buffer
        self.point(at.BUFFER, addressof(buffer))
        words[at.LENGTH], words[at.HALF] = row_bytes * rows, row_bytes * (rows // 2)
        words[at.DWELL] = words[at.REPEAT] = samples_per_row
        words[at.TAKE] = take
        words[at.CURSOR] = words[at.LENGTH]  # last, since this starts it
        if self.config.assembler:
            words[at.SHORTCUT] = 0

    def play(self, vector: bytes, meanwhile: "Callable[[], object]") -> bytearray:
        """Play a test vector from a cold start, and return the output register after each sample.

        A long vector takes seconds, so `meanwhile` is called now and then.
        """
        rows = [struct.unpack_from("<4i", vector, start) for start in range(0, len(vector), 4 * ROW_WORDS)]
        config = self.config
        # A code or a sum beyond the ADC's range would be looked up beyond the table or the knots.
        most = config.top_count * config.block * max(config.ticks - 2, 0) >> config.input_shift
        sound = all(
            count > 0
            and 0 <= code < CODES - (extra > 0)
            and 0 <= extra <= config.block
            and 0 <= preload <= most
            for count, code, extra, preload in rows
        )
        samples = sum(row[0] for row in rows)
        require(sound and samples <= MAX_VECTOR_SAMPLES, "the test vector is malformed")
        outputs = bytearray(4 * samples)
        address = addressof(outputs)
        self.reset()
        for count, code, extra, preload in rows:
            self.offer(code)
            _fill(self.slots, config.block, code, extra)
            while count:
                part = min(count, _SAMPLES_AT_ONCE)
                _repeat(self.step, self.address, address, part, preload, min(config.ticks, 2))
                address, count = address + 4 * part, count - part
                if part > 1:
                    meanwhile()
        self.reset()
        return outputs

    def self_test(self, meanwhile: "Callable[[], object]") -> None:
        """Refuse the kernel unless its test vector gives the host's answer. Viper has had emitter bugs."""
        crc = digest(self.play(self.config.vector, meanwhile))
        require(crc == self.config.expected_crc, "the kernel gave the wrong answer to its test vector")


def _adc_table(config: Config) -> "array[int]":
    """Build the ADC table, which holds the centre of each code in counts."""
    start, widths = config.table_rows()
    table = array("H", bytearray(2 * CODES))
    for first, every, width in widths:
        _fill_every(addressof(table) + 2 * first, addressof(table) + 2 * CODES, 2 * every, width)
    _widths_to_centres(addressof(table), start, config.top_count)
    return table


@micropython.viper
def _fill_every(address: int, end: int, stride: int, value: int) -> object:
    while address < end:
        ptr16(address)[0] = value
        address += stride
    return None


@micropython.viper
def _widths_to_centres(address: int, edge: int, top: int) -> object:
    end, bits = address + 2 * int(CODES), int(WIDTH_BITS)
    edge += 1 << bits - 1  # so that the shift rounds to the nearest
    while address < end:
        width = ptr16(address)[0]
        centre = edge + (width >> 1) >> bits
        ptr16(address)[0] = 0 if centre < 0 else top if centre > top else centre
        edge += width
        address += 2
    return None


@micropython.viper
def low_bits(words: object, index: int, shift: int) -> int:
    """Read 28 bits of a counter: few enough that neither reading nor subtracting them allocates."""
    return ptr32(int(ptr32(words)) + 4 * index)[0] >> shift & 0xFFFFFFF


@micropython.viper
def clear(words: object, count: int) -> object:
    address = int(ptr32(words))
    while count:
        ptr32(address)[0] = 0
        address += 4
        count -= 1
    return None


@micropython.viper
def _fill(slots: object, count: int, code: int, extra: int) -> object:
    """Fills the first slot with `code`, plus one in its first `extra` places."""
    while count:
        count -= 1
        ptr16(int(ptr16(slots)) + 2 * count)[0] = code + int(count < extra)
    return None


@micropython.viper
def _repeat(step: object, memory: int, outputs: int, count: int, preload: int, steps: int) -> object:
    slot = ptr32(memory + 4 * int(at.SLOT))
    left = ptr32(memory + 4 * int(at.LEFT))
    partial = ptr32(memory + 4 * int(at.PARTIAL))
    output = ptr32(memory + 4 * int(at.SPARE_OUT))
    for _ in range(count):
        partial[0] = preload
        left[0] = steps
        for _ in range(steps):
            slot[0] = 0
            step()  # type: ignore[operator]
        ptr32(outputs)[0] = output[0]
        outputs += 4
    return None
