"""The portable kernel: viper source, specialised to one config.

Inlining the constants and unrolling the stages makes a stage about four times faster than a loop
over a table would. Only checked integers go into the source, never text.

The template keeps clear of viper's traps: `s`, `x` and `i` come first so that they get the
registers; nothing is negated in place; pointers take constant indices only; and no literal reaches
2³⁰, which is why peripheral addresses are read from the state. MicroPython 1.25 cannot branch
over more than 2 kB of Thumb code, so no loop or `if` spans the whole of a long kernel.
"""

import sys
from io import StringIO

from . import state as at
from .config import AVERAGE, SMOOTH, SWITCHED, Config, dc_gain

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable

_HISTORY = "ptr32(i + int(s))[0]"
_SLOT_MASK = 4 * at.SLOTS - 4
_UNROLLED = 3  # conversions that one pass of the loop adds
_WIDE_WORDS = sys.maxsize >> 32
_XTENSA = getattr(sys.implementation, "_mpy", 0) >> 10 & 15 in (9, 10)  # py/persistentcode.h

# Before 1.26, `p[1] = x` on Xtensa stores the wrong register (py/emitnative.c). Only index 0 works.
INDEXED_STORES_WORK = not _XTENSA or sys.implementation.version[:2] >= (1, 26)


def source(config: Config, memory: int, slots: int, table: int = 0) -> str:
    """Write the source of `kernel()`, given the addresses of the state, the slots and any ADC table."""
    return f"@micropython.viper\ndef kernel():\n s = ptr32({memory})" + body(config, slots, table)


def body(config: Config, slots: int = 0, table: int = 0, number: "Callable[[int], str]" = str) -> str:
    """Return the indented lines that follow the one that points `s` at the state.

    `number` writes each number that comes from the config, and may fetch it from elsewhere. Then no step
    is left out for being trivial, so that more designs share one source.
    """
    code = _Template(config, number)
    if config.block > 1:
        code.sum_finished_block(slots, table)
    else:
        code.read_code(table)
    if config.ticks > 1 or code.uniform:
        code.add_block_to_sample()
    else:
        code.assign("x", config.input_shift)
    if config.ticks > 1:
        code.section()
    if config.knots:
        code.follow_curve()
    if config.resume_samples:
        code.check_reading()
    code.subtract_first_sample()
    code.split_if_long()
    code.stages()
    code.split_if_long()
    code.subtract_offset()
    if config.reading_top:
        code.control()
    elif config.resume_samples:
        code.scale_unless_waiting()
    else:
        code.scale()
    code.write_output()
    code.scope()
    text: str = code.text.getvalue()
    return text


class _Template:
    """Each method emits one step. The signal passes from step to step in `x`."""

    def __init__(self, config: Config, number: "Callable[[int], str]") -> None:
        self.config, self.number, self.uniform = config, number, number is not str
        self.ring = at.ring_bytes(config.history)
        self.knows_direction = False
        self.text = StringIO()  # a list of lines would lie all over the heap, and leave no room to join them
        self.indent = "\n "

    def emit(self, *lines: str) -> None:
        for line in lines:
            self.text.write(self.indent)
            self.text.write(line)

    def open(self, *lines: str) -> None:
        self.emit(*lines)
        self.indent += " "

    def close(self) -> None:
        self.indent = self.indent[:-1]

    def assign(self, value: str, shift: int = 0) -> None:
        """Emit x = value >> shift. One statement makes less code than two."""
        if shift or self.uniform:
            self.emit(f"x = {value} >> {self.number(shift)}")
        elif value != "x":
            self.emit(f"x = {value}")

    def store(self, index: int, value: str, base: str = "s") -> None:
        word = f"{base}[{index}]" if INDEXED_STORES_WORK else f"ptr32(int({base}) + {4 * index})[0]"
        self.text.write(f"{self.indent}{word} = {value}")

    def add(self, index: int, amount: "int | str", base: str = "s") -> None:
        self.store(index, f"{base}[{index}] + {amount}", base)

    def low_bits(self, value: str, bits: int) -> str:
        return f"{value} & {self.number((1 << bits) - 1)}"

    def section(self) -> None:
        """Begin more of the work that is done only if the run has `finished` a sample."""
        if not self.uniform:
            self.indent = "\n "
            self.open("if finished:")

    def split_if_long(self) -> None:
        config = self.config
        if config.version > 2 and config.block * config.ticks > 1:
            self.section()

    def read_code(self, table: int) -> None:
        self.emit(f"x = {_pointer(at.SOURCE)}[0]")
        if table:
            self.emit(f"x = ptr16(x + x + {table})[0]")

    def sum_finished_block(self, slots: int, table: int) -> None:
        """Add up one block. If more are waiting, the interrupt is not cleared, and so comes again at once."""
        block = self.config.block
        self.emit("x = 0", f"i = s[{at.SLOT}]", f"finished = ({_pointer(at.SOURCE)}[0] - i) & {_SLOT_MASK}")
        self.emit("if not finished >> 3:", f" {_pointer(at.ACK)}[0] = s[{at.ACK_BITS}]")
        self.section()
        self.store(at.SLOT, f"(i + 4) & {_SLOT_MASK}")
        self.emit(f"i = (i >> 1) * {block} + {slots}")
        if table:  # it borrows the state's register
            self.emit("state = s", f"s = ptr32({table})")
        if block >= 2 * _UNROLLED:
            self.open(f"end = i + {2 * (block - block % _UNROLLED)}", "while i ^ end:")
            self.add_codes(_UNROLLED, table)
            self.emit(f"i += {2 * _UNROLLED}")
            self.close()
            block %= _UNROLLED
        self.add_codes(block, table)
        if table:
            self.emit("s = state")

    def add_codes(self, count: int, table: int) -> None:
        for index in range(count):
            code = f"ptr16(i)[{index}]"
            self.emit(f"x = ptr16(({code} << 1) + int(s))[0] + x" if table else f"x = {code} + x")

    def add_block_to_sample(self) -> None:
        """Add a block to the sample.

        The total could pass 32 bits, so it is shifted as it grows, and no dropped bit is lost.
        """
        config, n = self.config, self.number
        if config.block == 1 and not self.uniform:
            self.emit("i = finished = 1")
        self.emit(f"x += s[{at.CARRY}]")
        self.store(at.CARRY, self.low_bits("x", config.input_shift))
        self.emit(f"x = (x >> {n(config.input_shift)}) + s[{at.PARTIAL}]")
        self.add(at.TICKS, 4)
        self.store(at.LEFT, f"s[{at.LEFT}] - 1")
        self.open(f"if s[{at.LEFT}]:")
        self.store(at.PARTIAL, "x")
        self.emit("return" if self.uniform else "finished = 0")
        self.close()
        self.open("else:")
        self.store(at.LEFT, n(config.ticks))
        self.store(at.PARTIAL, "0")
        self.store(at.CARRY, "0")
        self.close()

    def follow_curve(self) -> None:
        """Interpolate between the knots on either side of the sample."""
        config, n = self.config, self.number
        bits = n(config.knot_bits)
        self.open(f"if uint(x - {n(config.curve_low)}) > uint({n(config.curve_high - config.curve_low)}):")
        self.add(at.OFF_CURVE, 1)
        self.close()
        self.emit(
            f"i = (x >> {bits} << 2) + {_address(at.KNOTS)}",
            f"x = ({self.low_bits('x', config.knot_bits)}) * (ptr32(i)[1] - ptr32(i)[0])",
        )
        self.assign(f"(x >> {bits}) + ptr32(i)[0]", config.curve_shift)

    def check_reading(self) -> None:
        """Park if the sample is outside the valid range. `i` is how far it is inside one limit."""
        config, n = self.config, self.number
        low, high = config.valid_low, config.valid_high
        self.emit(f"i = {n(high)} - x" if config.cold_side > 0 else f"i = x - {n(low)}")
        self.open(f"if uint(i) > uint({n(high - low)}):")
        if config.cold_side:
            self.open(f"if i > 0 or s[{at.ARMED}]:")
            self.store(at.ARMED, "i >> 31")
        self.add(at.INVALID, 1)
        self.store(at.REJECTED, "x")
        self.store(at.WAIT, n(config.resume_samples))
        if config.reading_top:
            self.store(at.LEVEL, n(config.safe))
            self.store(at.START, n(config.drive_for(config.safe)))
        self.close()
        if config.cold_side:
            self.close()
            self.open(f"elif i > {n(config.arming_margin)}:")
            self.store(at.ARMED, "-1")
            self.close()

    def subtract_first_sample(self) -> None:
        """Subtract the first sample, so that the stages' zeroed history starts out settled."""
        self.open(f"if s[{at.ORIGIN}] >> 31:")
        self.store(at.ORIGIN, "x")
        for stage in self.config.stages:
            trivial = stage[0] == SMOOTH or (dc_gain(stage) == 1 and not self.uniform)
            self.assign("x" if trivial else f"x * {self.number(dc_gain(stage))}", stage[5])
        self.store(at.OFFSET, f"{self.number(self.config.offset)} - x")
        self.emit(f"x = s[{at.ORIGIN}]")
        self.close()
        self.emit(f"x -= s[{at.ORIGIN}]")

    def stages(self) -> None:
        n = self.number
        ring, past, smoother = n(self.ring), signed(_HISTORY), at.SMOOTHERS
        self.emit(f"i = s[{at.COUNT}] + 4")
        self.store(at.COUNT, "i")
        self.emit(f"i = i & {n(self.ring - 1)} | {ring}")
        for stage in self.config.stages:
            kind, m, a, b, c, shift = stage
            back, value = f"i = (i - {n(4 * m)}) | {ring}", "x"
            if kind == SMOOTH:
                before = signed(f"s[{smoother}]")
                if b:
                    self.emit(f"x -= {before}")
                    self.multiply_by_direction(a, b)
                    self.emit(f"x += s[{smoother + 1}]")
                else:
                    self.emit(f"x = (x - {before}) * {n(a)} + s[{smoother + 1}]")
                self.store(smoother + 1, self.low_bits("x", c))
                self.emit(f"x = (x >> {n(c)}) + {before}")
                self.store(smoother, "x")
                smoother += 2
            elif kind == AVERAGE:
                self.emit(f"{_HISTORY} = x", back, f"x = x - {past} + " + signed(f"s[{at.TOTAL}]"))
                self.store(at.TOTAL, "x")
            elif kind == SWITCHED:
                self.emit(f"{_HISTORY} = x", back, f"x -= {past}")
                self.multiply_by_direction(a, a + c)
                value = self.plus_tap(a + b)
            else:
                self.emit(f"{_HISTORY} = x", f"x *= {n(a)}")
                if c:
                    self.emit(back, "x = " + self.plus_tap(b))
                self.emit(back)
                value = self.plus_tap(c or b)
            self.assign(value, shift)

    def plus_tap(self, tap: int) -> str:
        return f"x {'-' if tap < 0 else '+'} {signed(_HISTORY)} * {self.number(abs(tap))}"

    def multiply_by_direction(self, rising: int, falling: int) -> None:
        if not self.knows_direction:
            self.emit("falling = x >> 31")
            self.knows_direction = True
        self.emit("if falling:", f" x *= {self.number(falling)}", "else:", f" x *= {self.number(rising)}")

    def subtract_offset(self) -> None:
        config, n = self.config, self.number
        offset = signed(f"s[{at.OFFSET}]")
        if self.uniform:
            self.emit(f"x = (x - {offset}) * {n(-1 if config.invert else 1)}")
        else:
            self.emit(f"x = {offset} - x" if config.invert else f"x -= {offset}")
        if config.reading_top:
            top = n(config.reading_top)
            self.emit(f"if uint(x) > uint({top}):", f" x = ((x >> 31) ^ -1) & {top}")
        self.store(at.LATEST, "x")

    def open_wait(self) -> None:
        self.open(f"if s[{at.WAIT}]:")
        self.add(at.WAIT, -1)

    def scale_unless_waiting(self) -> None:
        self.open_wait()
        self.emit(f"x = {self.number(self.config.safe)}")
        self.close()
        self.open("else:")
        self.scale()
        self.close()

    def control(self) -> None:
        """Turn y into an output value. While waiting, the integral follows so that nothing will jump."""
        config, n = self.config, self.number
        if config.kd:
            self.derivative()
        self.emit(f"i = s[{at.SETPOINT}] - x")
        if config.kr == config.kp:
            self.assign(f"i * {n(config.kp)}", config.p_shift)
        else:
            self.assign(f"s[{at.SETPOINT}] * {n(config.kr)} - x * {n(config.kp)}", config.p_shift)
        if config.kd:
            self.emit("x -= derivative")
        self.open_wait()
        self.store(at.INTEGRAL, f"s[{at.START}] - x")
        self.emit(f"x = s[{at.LEVEL}]")
        self.close()
        self.open("else:")
        if config.ki:
            self.integrate()
        else:
            self.emit(f"x += {n(config.bias)}")
        self.scale()
        self.store(at.LEVEL, "x")
        self.close()

    def derivative(self) -> None:
        config, n = self.config, self.number
        self.open(f"if s[{at.WAIT}]:")
        self.store(at.LAGGED, "x")
        self.close()
        self.emit(f"i = x - s[{at.LAGGED}]", f"derivative = i * {n(config.kd)} >> {n(config.d_shift)}")
        self.scale_increment(at.LAGGED, config.lag_weight, config.lag_shift)
        self.add(at.LAGGED, "i")

    def scale_increment(self, index: int, weight: int, bits: int) -> None:
        """Emit i = i·weight >> bits, with the remainder carried in the word after `index`."""
        self.emit(f"i = i * {self.number(weight)} + s[{index + 1}]")
        self.store(index + 1, self.low_bits("i", bits))
        self.emit(f"i >>= {self.number(bits)}")

    def integrate(self) -> None:
        """Add the error in `i` to the integral, less any part that would take the output beyond a limit."""
        config = self.config
        top = self.number(config.drive_for(config.high))
        self.scale_increment(at.INTEGRAL, config.ki, config.i_shift)
        self.emit("x += " + signed(f"s[{at.INTEGRAL}]") + " + i")
        self.open(f"if uint(x) > uint({top}):")
        self.emit(f"excess = x - (((x >> 31) ^ -1) & {top})")
        self.emit("if not (i ^ excess) >> 31:", " i -= excess", " if (i ^ excess) >> 31:", "  i = 0")
        self.close()
        self.add(at.INTEGRAL, "i")

    def scale(self) -> None:
        """Clamp before multiplying, so that the product cannot wrap."""
        config, bits, n = self.config, self.config.gain_shift, self.number
        top = config.high - config.low << bits
        self.open(f"if uint(x) > uint({n(top // config.gain)}):")
        self.add(at.CLIPPED, 1)
        self.emit(f"x = ((x >> 31) ^ -1) & {n(top)}")
        self.close()
        self.emit("else:", f" x *= {n(config.gain)}")
        if config.shaping:
            self.emit(f"x += s[{at.RESIDUE}]")
            self.store(at.RESIDUE, self.low_bits("x", bits))
        else:
            self.emit(f"x += {n(1 << bits - 1)}")
        self.assign("x", bits)
        if config.low or self.uniform:
            self.emit(f"x += {n(config.low)}")

    def write_output(self) -> None:
        bits, lane = self.config.fine_bits, self.config.lane
        word = "x << 16" if lane else "x"
        if bits:
            coarse, fine = f"(x >> {self.number(bits)})", f"({self.low_bits('x', bits)})"
            word = f"{coarse} << 16 | {fine}" if lane else f"{fine} << 16 | {coarse}"
        self.emit(f"{_pointer(at.SINK)}[0] = {word}")

    def scope(self) -> None:
        self.open(f"if s[{at.CURSOR}]:")
        self.open(f"if s[{at.TAKE}]:")
        self.count_sample()
        self.add_to_row()
        self.open(f"if s[{at.REPEAT}]:")
        self.dwell()
        self.close()
        self.close()
        self.next_row()

    def count_sample(self) -> None:
        """Take one from TAKE, and copy the snapshot if that has reached MARK."""
        self.emit(f"i = s[{at.TAKE}] - 1")
        self.store(at.TAKE, "i")
        self.open(f"if not i ^ s[{at.MARK}]:")
        self.emit(f"i = int(s) + {4 * at.SNAPSHOT}")
        for index in range(at.remembered(self.config)):
            self.store(index, f"s[{at.RESIDUE + index}]", "ptr32(i)")
        if self.config.resume_samples:  # in a loop, to keep the code short
            self.open(f"i = int(s) + {4 * at.WAIT}", f"while i ^ int(s) + {4 * at.INVALID}:")
            self.store(at.CONTROL_SNAPSHOT - at.WAIT, "ptr32(i)[0]", "ptr32(i)")
            self.emit("i += 4")
            self.close()
        self.close()

    def add_to_row(self) -> None:
        """Leaves the row's address in `i`."""
        self.emit(f"i = {_address(at.BUFFER)} + s[{at.CURSOR}] - {at.row_bytes(self.config)}")
        self.add(at.ROW_OUTPUT, "x", "ptr32(i)")
        if self.config.reading_top:
            self.add(at.ROW_MEASUREMENT, f"s[{at.LATEST}]", "ptr32(i)")
            self.add(at.ROW_SETPOINT, f"s[{at.SETPOINT}]", "ptr32(i)")
        newest = f"s[{at.COUNT}] & {self.number(self.ring - 1)} | {self.number(self.ring)}"
        self.emit(f"x = ptr32(int(s) + ({newest}))[0]")
        self.add(at.ROW_INPUT, "x", "ptr32(i)")

    def dwell(self) -> None:
        """Stay on a stream's row until it has all its samples."""
        self.emit(f"x = s[{at.DWELL}] - 1")
        self.store(at.DWELL, "x")
        self.emit("if x:", " return")
        self.store(at.DWELL, f"s[{at.REPEAT}]")
        bits = at.residue_shift(self.config)
        if bits:
            residue = f"(s[{at.RESIDUE}] >> {self.number(bits)} << {at.ROW_RESIDUE_LSB})"
            self.add(at.ROW_OUTPUT, residue, "ptr32(i)")

    def next_row(self) -> None:
        """Move the cursor on, and toggle the stimulus half-way through the sweep and at its end."""
        toggle = f" {_pointer(at.TOGGLE)}[0] = s[{at.TOGGLE_BITS}]"
        self.emit(f"i = s[{at.CURSOR}] - {at.row_bytes(self.config)}", f"if not i ^ s[{at.HALF}]:", toggle)
        self.emit("if not i:", toggle, f" i = s[{at.LENGTH}]")
        self.store(at.CURSOR, "i")


def signed(word: str) -> str:
    """Extend a word's sign where that is needed: a 64-bit viper loads 32-bit words without it."""
    return f"({word} << 32 >> 32)" if _WIDE_WORDS else word


def _address(index: int) -> str:
    """Return the address in a state word, which on a 64-bit machine holds only its low half."""
    if _WIDE_WORDS:
        return "int(s) + " + signed(f"(s[{index}] - int(s))")
    return f"s[{index}]"


def _pointer(index: int) -> str:
    return f"ptr32({_address(index)})"
