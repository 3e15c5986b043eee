"""The fast kernel: the viper template, step for step, in inline assembler for ARMv6-M.

Viper spends half its time moving values between registers, and a raw interrupt reaches it only
through a trampoline. This code is an interrupt handler as it stands, and gives the same bits.

    r0 the signal    r1, r3 scratch    r2 the ring offset    r4 the state    r5 the ring's size

Encodings that MicroPython's assembler lacks are from the ARMv6-M Architecture Reference Manual, A6.7.
"""

from .. import state as at
from ..config import AVERAGE, SMOOTH, Config, dc_gain, reach

_LDR_LITERAL = 0x4800
_LOAD_HISTORY = "data(2, 0x58A1)"  # ldr r1, [r4, r2]
_STORE_HISTORY = "data(2, 0x50A0)"  # str r0, [r4, r2]
_LOW_BYTE = "data(2, 0xB2D2)"  # uxtb r2, r2


def source(config: Config, memory: int, slots: int) -> str:
    """The source of `kernel()`, which returns the address of the handler that is inside it."""
    code = _Template(config)
    code.emit("mov(r0, pc)", "b(END)", "push({r4, r5})")
    code.constant("r4", memory)
    if config.block > 1:
        code.sum_each_finished_block(slots)
    else:
        code.read_code()
    code.shift("r0", config.input_shift)
    code.subtract_first_sample()
    code.stages()
    code.scale_and_write()
    code.scope()
    return code.finish()


class _Template:
    """Each method emits one step. The common path runs straight through, and branches out for the rest."""

    def __init__(self, config: Config) -> None:
        self.config = config
        self.ring = at.ring_bytes(config.history)
        self.lines: list[str] = []
        self.size = 2  # in bytes, after MicroPython's own push; every instruction here takes two
        self.literals: list[tuple[int, int, int, int]] = []  # line, offset, register, value

    def emit(self, *lines: str) -> None:
        self.lines.extend(lines)
        self.size += 2 * sum(not line.startswith("label") for line in lines)

    def load(self, register: str, index: int) -> None:
        self.emit(f"ldr({register}, [r4, {4 * index}])")

    def store(self, register: str, index: int) -> None:
        self.emit(f"str({register}, [r4, {4 * index}])")

    def constant(self, register: str, value: int) -> None:
        if not 0 <= value < 256:
            self.literals.append((len(self.lines), self.size, int(register[1]), value))
        self.emit(f"mov({register}, {value})")

    def shift(self, register: str, bits: int) -> None:
        if bits:
            self.emit(f"asr({register}, {register}, {bits})")

    def multiply(self, register: str, factor: int) -> None:
        self.constant("r3", factor)
        self.emit(f"mul({register}, r3)")

    def finish(self) -> str:
        """Puts the large constants in a pool after the code, and loads them from there."""
        pool_at = self.size + self.size % 4
        self.lines.append("align(4)")
        for index, (line, offset, register, value) in enumerate(self.literals):
            words_ahead = (pool_at - (offset + 4 & ~3)) // 4 + index
            if words_ahead > 255:
                raise SyntaxError("the kernel is too long")
            self.lines[line] = f"data(2, {_LDR_LITERAL | register << 8 | words_ahead})"
            self.lines.append(f"data(4, {value})")
        return "@micropython.asm_thumb\ndef kernel():\n " + "\n ".join(self.lines) + "\n label(END)"

    def read_code(self) -> None:
        self.load("r0", at.SOURCE)
        self.emit("ldr(r0, [r0, 0])")
        if self.config.wide_lsb:
            self.emit("mov(r5, 0)")
            self.count_wide_codes("r0")
            self.correct()

    def sum_each_finished_block(self, slots: int) -> None:
        config = self.config
        self.load("r0", at.ACK)
        self.load("r1", at.ACK_BITS)
        self.emit("str(r1, [r0, 0])", "label(NEXT)")
        self.load("r0", at.SOURCE)
        self.load("r2", at.SLOT)
        self.emit("ldr(r0, [r0, 0])", "sub(r0, r0, r2)", f"mov(r1, {4 * at.SLOTS - 4})", "tst(r0, r1)")
        self.emit(
            "bne(FINISHED)", "pop({r4, r5})", "bx(lr)", "label(FINISHED)", "add(r0, r2, 4)", "and_(r0, r1)"
        )
        self.store("r0", at.SLOT)
        self.multiply("r2", config.block)
        self.constant("r3", slots)
        self.emit("lsr(r2, r2, 1)", "add(r2, r2, r3)", "mov(r0, 0)")
        if config.wide_lsb:
            self.emit(
                f"mov(r5, {config.block})", "lsl(r5, r5, 1)", "add(r5, r5, r2)", "mov(r12, r5)", "mov(r5, 0)"
            )
            self.emit("label(CODE)", "ldrh(r1, [r2, 0])", "add(r0, r0, r1)")
            self.count_wide_codes("r1")
            self.emit("add(r2, 2)", "mov(r1, r12)", "cmp(r2, r1)", "bne(CODE)")
            self.correct()
        else:
            for index in range(config.block):
                self.emit(f"ldrh(r1, [r2, {2 * index}])", "add(r0, r0, r1)")

    def count_wide_codes(self, code: str) -> None:
        """Adds to r5 the wide codes that `code` has passed, in halves."""
        self.constant("r3", 511)
        self.emit(f"add(r3, r3, {code})", "lsr(r1, r3, 10)", "add(r5, r5, r1)")
        self.emit("add(r3, 1)", "lsr(r1, r3, 10)", "add(r5, r5, r1)")

    def correct(self) -> None:
        self.multiply("r5", self.config.wide_lsb)
        self.emit("add(r0, r0, r0)", "add(r0, r0, r5)")

    def subtract_first_sample(self) -> None:
        self.load("r1", at.ORIGIN)
        self.emit("sub(r0, r0, r1)", "bvc(STAGES)", "add(r0, r0, r1)")
        self.store("r0", at.ORIGIN)
        for stage in self.config.stages:
            self.multiply("r0", dc_gain(stage))
            self.shift("r0", stage[5])
        self.constant("r1", self.config.window)
        self.emit("sub(r1, r1, r0)")
        self.store("r1", at.WINDOW)
        self.emit("mov(r0, 0)", "label(STAGES)")

    def newest_offset(self) -> None:
        """From COUNT in r2 to the ring offset of this sample."""
        spare_bits = 32 - len(bin(self.ring - 1)[2:])
        if self.ring == 256:
            self.emit(_LOW_BYTE)
        else:
            self.emit(f"lsl(r2, r2, {spare_bits})", f"lsr(r2, r2, {spare_bits})")
        self.emit("orr(r2, r5)")

    def load_past(self, samples: int) -> None:
        if 4 * samples < 256:
            self.emit(f"sub(r2, {4 * samples})")
        else:
            self.constant("r3", 4 * samples)
            self.emit("sub(r2, r2, r3)")
        self.emit("orr(r2, r5)", _LOAD_HISTORY)

    def stages(self) -> None:
        self.load("r2", at.COUNT)
        self.emit("add(r2, 4)")
        self.store("r2", at.COUNT)
        self.constant("r5", self.ring)
        self.newest_offset()
        smoother = at.SMOOTHERS
        for stage in self.config.stages:
            kind, m, a, b, c, shift = stage
            if kind == SMOOTH:
                self.load("r2", smoother)
                self.emit("sub(r0, r0, r2)")
                self.multiply("r0", a)
                self.carry_fraction(smoother + 1, c)
                self.emit("add(r0, r0, r2)")
                self.store("r0", smoother)
                smoother += 2
            elif kind == AVERAGE:
                self.emit(_STORE_HISTORY)
                self.load_past(m)
                self.load("r3", at.TOTAL)
                self.emit("sub(r0, r0, r1)", "add(r0, r0, r3)")
                self.store("r0", at.TOTAL)
            else:
                self.emit(_STORE_HISTORY)
                self.multiply("r0", a)
                for tap in (b, c)[: reach(stage) // m]:
                    self.load_past(m)
                    self.multiply("r1", abs(tap))
                    self.emit("sub(r0, r0, r1)" if tap < 0 else "add(r0, r0, r1)")
            self.shift("r0", shift)

    def carry_fraction(self, index: int, bits: int) -> None:
        """r0 = (r0 + state[index]) >> bits, keeping the bits shifted out in state[index]."""
        self.load("r1", index)
        self.emit("add(r1, r0, r1)", f"asr(r0, r1, {bits})" if bits else "mov(r0, r1)")
        self.emit(f"lsl(r3, r0, {bits})", "sub(r1, r1, r3)")
        self.store("r1", index)

    def scale_and_write(self) -> None:
        config, bits = self.config, self.config.gain_shift
        top = config.high - config.low << bits
        self.load("r1", at.WINDOW)
        self.constant("r3", top // config.gain)
        self.emit("sub(r0, r1, r0)" if config.invert else "sub(r0, r0, r1)", "cmp(r0, r3)", "bhi(CLIP)")
        self.multiply("r0", config.gain)
        self.emit("label(SCALED)")
        if config.shaping:
            self.carry_fraction(at.RESIDUE, bits)
        else:
            self.constant("r1", 1 << bits - 1)
            self.emit("add(r0, r0, r1)", f"lsr(r0, r0, {bits})")
        if config.low:
            self.constant("r1", config.low)
            self.emit("add(r0, r0, r1)")
        self.write_output()
        self.load("r1", at.CURSOR)
        self.emit("cmp(r1, 0)", "bne(SCOPE)", "label(DONE)")
        self.leave()

        self.emit("label(CLIP)")
        self.load("r1", at.CLIPPED)
        self.emit("add(r1, 1)")
        self.store("r1", at.CLIPPED)
        self.emit("asr(r1, r0, 31)")
        self.constant("r0", top)
        self.emit("bic(r0, r1)", "b(SCALED)")

    def write_output(self) -> None:
        bits, lane = self.config.fine_bits, self.config.lane
        if bits:
            self.emit(f"lsr(r1, r0, {bits})", f"lsl(r2, r0, {32 - bits})")
            self.emit(f"lsr(r2, r2, {32 - bits if lane else 16 - bits})")
            if lane:
                self.emit("lsl(r1, r1, 16)")
            self.emit("orr(r1, r2)")
        elif lane:
            self.emit("lsl(r1, r0, 16)")
        self.load("r3", at.SINK)
        self.emit("str(r1, [r3, 0])" if bits or lane else "str(r0, [r3, 0])")

    def leave(self) -> None:
        if self.config.block > 1:
            self.emit("b(NEXT)")
        else:
            self.emit("pop({r4, r5})", "bx(lr)")

    def scope(self) -> None:
        """Entered with the output in r0 and CURSOR in r1."""
        self.emit("label(SCOPE)", "sub(r1, 8)")
        self.load("r2", at.TAKE)
        self.emit("sub(r2, 1)", "bcc(SWEEP)")
        self.store("r2", at.TAKE)
        self.load("r3", at.MARK)
        self.emit("cmp(r2, r3)", "bne(ROW)", "mov(r3, r4)", f"add(r3, {4 * at.SNAPSHOT})")
        for index in range(at.remembered(self.config)):
            self.load("r2", at.RESIDUE + index)
            self.emit(f"str(r2, [r3, {4 * index}])")
        self.emit("label(ROW)")
        self.load("r3", at.BUFFER)
        self.emit("add(r3, r3, r1)", "ldr(r2, [r3, 4])", "add(r2, r2, r0)", "str(r2, [r3, 4])")
        self.load("r2", at.COUNT)
        self.newest_offset()
        self.emit(
            "add(r2, r2, r4)", "ldr(r0, [r2, 0])", "ldr(r2, [r3, 0])", "add(r2, r2, r0)", "str(r2, [r3, 0])"
        )

        self.emit("label(SWEEP)")
        self.load("r2", at.HALF)
        self.emit("cmp(r1, r2)", "beq(TOGGLE)", "cmp(r1, 0)", "bne(MOVED)")
        self.load("r1", at.LENGTH)
        self.emit("label(TOGGLE)")
        self.load("r2", at.TOGGLE)
        self.load("r3", at.TOGGLE_BITS)
        self.emit("str(r3, [r2, 0])", "label(MOVED)")
        self.store("r1", at.CURSOR)
        self.leave()
