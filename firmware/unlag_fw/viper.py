"""The portable kernel: viper source, specialised to one config.

Inlining the constants and unrolling the stages makes a stage about four times faster than a loop
over a table would. Only checked integers go into the source, never text.

The template keeps clear of viper's traps: `s`, `x` and `i` come first so that they get the
registers; nothing is negated in place; pointers take constant indices only; and no literal reaches
2³⁰, which is why peripheral addresses are read from the state.
"""

import sys

from . import state as at
from .config import AVERAGE, SMOOTH, Config, dc_gain, reach

_HISTORY = "ptr32(int(s) + i)[0]"
_SLOT_MASK = 4 * at.SLOTS - 4
_WIDE_WORDS = sys.maxsize >> 32


def source(config: Config, memory: int, slots: int) -> str:
    """The source of `kernel()`, for a state at the address `memory` and blocks of codes at `slots`."""
    code = _Template(config)
    code.open("@micropython.viper", "def kernel():")
    code.emit(f"s = ptr32({memory})")
    if config.block > 1:
        code.sum_each_finished_block(slots)
    else:
        code.read_code()
    if config.ticks > 1:
        code.add_block_to_sample()
    else:
        code.shift("x", config.input_shift)
    code.subtract_first_sample()
    code.stages()
    code.scale()
    code.write_output()
    code.scope()
    return "".join(code.pieces)


class _Template:
    """Each method emits one step. The signal passes from step to step in `x`."""

    def __init__(self, config: Config) -> None:
        self.config = config
        self.ring = at.ring_bytes(config.history)
        self.pieces: list[str] = []  # joined once, since making a string is slow
        self.indent = "\n"

    def emit(self, *lines: str) -> None:
        for line in lines:
            self.pieces += (self.indent, line)

    def open(self, *lines: str) -> None:
        self.emit(*lines)
        self.indent += " "

    def close(self) -> None:
        self.indent = self.indent[:-1]

    def shift(self, name: str, bits: int) -> None:
        if bits:
            self.emit(f"{name} >>= {bits}")

    def read_code(self) -> None:
        self.emit(f"x = {_pointer(at.SOURCE)}[0]")
        if self.config.wide_lsb:
            self.emit(f"x = {_wide_codes_passed('x')} * {self.config.wide_lsb} + x + x")

    def sum_each_finished_block(self, slots: int) -> None:
        """Opens a loop, since several blocks are waiting if the interrupt was held off."""
        config = self.config
        self.emit("x = i = 0", f"{_pointer(at.ACK)}[0] = s[{at.ACK_BITS}]")
        self.open(f"while ({_pointer(at.SOURCE)}[0] - s[{at.SLOT}]) & {_SLOT_MASK}:")
        self.emit(
            f"i = s[{at.SLOT}]",
            f"s[{at.SLOT}] = (i + 4) & {_SLOT_MASK}",
            f"i = (i >> 1) * {config.block} + {slots}",
            "x = passed = 0" if config.wide_lsb else "x = 0",
        )
        # More would put the end of the longest kernel out of reach of a Thumb branch.
        unrolled = 2 if config.wide_lsb else 8
        if config.block >= unrolled:
            self.open(f"n = {config.block // unrolled}", "while n:")
            self.add_codes(unrolled)
            self.emit(f"i += {2 * unrolled}", "n -= 1")
            self.close()
        self.add_codes(config.block % unrolled)
        if config.wide_lsb:
            self.emit(f"x = passed * {config.wide_lsb} + x + x")

    def add_codes(self, count: int) -> None:
        for index in range(count):
            code = f"ptr16(i)[{index}]"
            self.emit(f"x += {code}")
            if self.config.wide_lsb:
                self.emit(f"passed += {_wide_codes_passed(code)}")

    def add_block_to_sample(self) -> None:
        """The total could pass 32 bits, so it is shifted as it grows, and no dropped bit is lost."""
        config = self.config
        self.emit(
            f"x += s[{at.CARRY}]",
            f"s[{at.CARRY}] = x & {(1 << config.input_shift) - 1}",
            f"x = (x >> {config.input_shift}) + s[{at.PARTIAL}]",
            f"s[{at.TICKS}] = s[{at.TICKS}] + 4",
            f"s[{at.LEFT}] = s[{at.LEFT}] - 1",
            f"if s[{at.LEFT}]:",
            f" s[{at.PARTIAL}] = x",
            " continue" if config.block > 1 else " return",
            f"s[{at.LEFT}] = {config.ticks}",
            f"s[{at.PARTIAL}] = 0",
            f"s[{at.CARRY}] = 0",
        )

    def subtract_first_sample(self) -> None:
        """The stages see differences from the first sample, so their zeroed history starts out settled."""
        self.open(f"if s[{at.FRESH}]:")
        self.emit(f"s[{at.FRESH}] = 0", f"s[{at.ORIGIN}] = x", "i = x")
        for stage in self.config.stages:
            self.emit(f"i *= {dc_gain(stage)}")
            self.shift("i", stage[5])
        self.emit(f"s[{at.WINDOW}] = {self.config.window} - i")
        self.close()
        self.emit(f"x -= s[{at.ORIGIN}]")

    def stages(self) -> None:
        ring, past, smoother = self.ring, _signed(_HISTORY), at.SMOOTHERS
        self.emit(f"i = s[{at.COUNT}] + 4", f"s[{at.COUNT}] = i", f"i = i & {ring - 1} | {ring}")
        for stage in self.config.stages:
            kind, m, a, b, c, shift = stage
            back = f"i = (i - {4 * m}) | {ring}"
            if kind == SMOOTH:
                value = _signed(f"s[{smoother}]")
                self.emit(
                    f"x = (x - {value}) * {a} + s[{smoother + 1}]",
                    f"s[{smoother + 1}] = x & {(1 << c) - 1}",
                    f"x = (x >> {c}) + {value}",
                    f"s[{smoother}] = x",
                )
                smoother += 2
            elif kind == AVERAGE:
                total = _signed(f"s[{at.TOTAL}]")
                self.emit(f"{_HISTORY} = x", back, f"x = x - {past} + {total}", f"s[{at.TOTAL}] = x")
            else:
                self.emit(f"{_HISTORY} = x", f"x *= {a}")
                for tap in (b, c)[: reach(stage) // m]:
                    self.emit(back, f"x {'-' if tap < 0 else '+'}= {past} * {abs(tap)}")
            self.shift("x", shift)

    def scale(self) -> None:
        """Clamps before it multiplies, so the product cannot wrap."""
        config, bits = self.config, self.config.gain_shift
        top = config.high - config.low << bits
        window = _signed(f"s[{at.WINDOW}]")
        self.emit(
            f"x = {window} - x" if config.invert else f"x -= {window}",
            f"if uint(x) > uint({top // config.gain}):",
            f" s[{at.CLIPPED}] = s[{at.CLIPPED}] + 1",
            f" x = ((x >> 31) ^ -1) & {top}",
            "else:",
            f" x *= {config.gain}",
        )
        if config.shaping:
            self.emit(f"x += s[{at.RESIDUE}]", f"s[{at.RESIDUE}] = x & {(1 << bits) - 1}")
        else:
            self.emit(f"x += {1 << bits - 1}")
        self.shift("x", bits)
        if config.low:
            self.emit(f"x += {config.low}")

    def write_output(self) -> None:
        bits, lane = self.config.fine_bits, self.config.lane
        word = "x << 16" if lane else "x"
        if bits:
            coarse, fine = f"(x >> {bits})", f"(x & {(1 << bits) - 1})"
            word = f"{coarse} << 16 | {fine}" if lane else f"{fine} << 16 | {coarse}"
        self.emit(f"{_pointer(at.SINK)}[0] = {word}")

    def scope(self) -> None:
        toggle = f" {_pointer(at.TOGGLE)}[0] = s[{at.TOGGLE_BITS}]"
        self.open(f"if s[{at.CURSOR}]:")
        self.open(f"if s[{at.TAKE}]:")
        self.emit(
            f"i = {_address(at.BUFFER)} + s[{at.CURSOR}] - 8",
            "ptr32(i)[1] = ptr32(i)[1] + x",
            f"x = ptr32(int(s) + (s[{at.COUNT}] & {self.ring - 1} | {self.ring}))[0]",
            "ptr32(i)[0] = ptr32(i)[0] + x",
            f"x = s[{at.TAKE}] - 1",
            f"s[{at.TAKE}] = x",
            f"if not x ^ s[{at.MARK}]:",
        )
        for index in range(at.remembered(self.config)):
            self.emit(f" s[{at.SNAPSHOT + index}] = s[{at.RESIDUE + index}]")
        self.close()
        self.emit(
            f"i = s[{at.CURSOR}] - 8",
            f"if not i ^ s[{at.HALF}]:",
            toggle,
            "if not i:",
            toggle,
            f" i = s[{at.LENGTH}]",
            f"s[{at.CURSOR}] = i",
        )


def _wide_codes_passed(code: str) -> str:
    """In halves: a wide code has passed half of itself."""
    return f"((({code} + 512) >> 10) + (({code} + 511) >> 10))"


def _signed(word: str) -> str:
    """A 64-bit viper loads 32-bit words without their sign."""
    return f"({word} << 32 >> 32)" if _WIDE_WORDS else word


def _address(index: int) -> str:
    """The address in a state word, which on a 64-bit machine holds only its low half."""
    if _WIDE_WORDS:
        return "int(s) + " + _signed(f"(s[{index}] - int(s))")
    return f"s[{index}]"


def _pointer(index: int) -> str:
    return f"ptr32({_address(index)})"
