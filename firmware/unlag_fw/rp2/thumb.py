"""The fast kernel: the viper template, step for step, in inline assembler for ARMv6-M.

Viper spends half its time moving values between registers, and a raw interrupt reaches it only
through a trampoline. This code is an interrupt handler as it stands, and gives the same bits.

    r0 the signal    r1, r3 scratch    r2 the ring offset    r4 the state    r5 the ring's size

After the stages r2 and r5 are free. Words from WAIT on are out of r4's reach, and get a base of their own.
"""

from io import StringIO

from .. import state as at
from ..config import AVERAGE, SMOOTH, SWITCHED, Config, dc_gain, reach
from . import encode

_SPILL_BYTES = 500  # of code, after which its constants might be out of reach at the end of the kernel


def source(config: Config, memory: int, slots: int, table: int = 0) -> str:
    """Return the source of `kernel()`, which returns the address of the handler that is inside it."""
    code = _Template(config)
    if config.block > 1:
        code.enter()
        code.sum_each_finished_block(memory, slots, table)
    else:
        code.emit("b(ENTER)", "label(FIRST)")
        code.take_first_sample()
        code.emit("b(STAGES)", "label(ENTER)")
        code.enter()
        code.read_code(memory, table)
    code.shift("r0", config.input_shift)
    if config.knots:
        code.follow_curve()
    if config.resume_samples:
        code.check_reading()
    code.subtract_first_sample()
    code.stages()
    code.spill_constants()
    if config.resume_samples:
        code.scale_unless_waiting()
    else:
        code.take_shortcut()
        code.scale()
    code.write_and_leave()
    code.scope()
    return code.finish()


class _Template:
    """Each method emits one step. The common path runs straight through, and branches out for the rest."""

    def __init__(self, config: Config) -> None:
        self.config = config
        self.ring = at.ring_bytes(config.history)
        self.text = StringIO()  # a list of lines would lie all over the heap, and leave no room to join them
        self.text.write("@micropython.asm_thumb\ndef kernel():")
        self.size = 2  # in bytes, after MicroPython's own push; every instruction here takes two
        self.choices = 0  # by direction, so far
        self.literals: list[tuple[int, int, str, tuple[int, ...]]] = []  # place, offset, register, values

    def emit(self, *lines: str) -> None:
        for line in lines:
            self.text.write("\n ")
            self.text.write(line)
            self.size += 0 if line.startswith("label") else 2

    def encoded(self, instruction: int) -> None:
        self.emit(f"data(2, {instruction})")

    def load(self, register: str, index: int, base: str = "r4") -> None:
        self.emit(f"ldr({register}, [{base}, {_offset(index)}])")

    def store(self, register: str, index: int, base: str = "r4") -> None:
        self.emit(f"str({register}, [{base}, {_offset(index)}])")

    def point_at_control(self, base: str) -> None:
        self.emit(f"mov({base}, r4)", f"add({base}, {4 * at.WAIT})")

    def increment(self, index: int, base: str = "r4") -> None:
        self.load("r1", index, base)
        self.emit("add(r1, 1)")
        self.store("r1", index, base)

    def constant(self, register: str, value: int, keep_flags: bool = False) -> None:
        if keep_flags or not 0 <= value < 256:
            self.from_pool(register, (value,))
        else:
            self.emit(f"mov({register}, {value})")

    def from_pool(self, register: str, values: "tuple[int, ...]") -> None:
        """Leave room for an instruction that loads one value, or points at several. `pool` fills it in."""
        self.literals.append((self.text.tell(), self.size, register, values))
        self.emit("data(2, 00000)")

    def constants(self, registers: "tuple[str, ...]", values: "tuple[int, ...]") -> None:
        """Load several at once, which takes two cycles and one more for each."""
        self.from_pool(registers[0], values)
        self.encoded(encode.ldm(registers[0], *registers))

    def shift(self, register: str, bits: int) -> None:
        if bits:
            self.emit(f"asr({register}, {register}, {bits})")

    def multiply(self, register: str, factor: int) -> None:
        self.constant("r3", factor)
        self.emit(f"mul({register}, r3)")

    def pool(self) -> None:
        """Put the large constants so far here, and load them from here."""
        text = self.text
        text.write("\n align(4)")
        self.size += self.size % 4
        for place, offset, register, values in self.literals:
            instruction = encode.adr if len(values) > 1 else encode.ldr_literal
            text.seek(place)
            text.write(f"\n data(2, {instruction(register, (self.size - (offset + 4 & ~3)) // 4):5d})")
            text.seek(0, 2)
            for value in values:
                text.write(f"\n data(4, {value})")
            self.size += 4 * len(values)
        self.literals = []

    def spill_constants(self) -> None:
        if self.size > _SPILL_BYTES:
            self.emit("b(SPILLED)")
            self.pool()
            self.emit("label(SPILLED)")

    def finish(self) -> str:
        self.pool()
        self.emit("label(END)")
        text: str = self.text.getvalue()
        return text

    def enter(self) -> None:
        self.emit("mov(r0, pc)", "b(END)", "push({r4, r5})")

    def look_up(self, register: str, table: str) -> None:
        self.emit(f"lsl({register}, {register}, 1)")
        self.encoded(encode.ldrh_indexed(register, table, register))

    def read_code(self, memory: int, table: int) -> None:
        if table:
            self.constants(("r3", "r4", "r5"), (table, memory, self.ring))
        else:
            self.constants(("r4", "r5"), (memory, self.ring))
        self.load("r0", at.SOURCE)
        self.emit("ldr(r0, [r0, 0])")
        if table:
            self.look_up("r0", "r3")

    def sum_each_finished_block(self, memory: int, slots: int, table: int) -> None:
        config = self.config
        self.constant("r4", memory)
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
        if table:
            self.constant("r3", table)
        for index in range(config.block):
            self.emit(f"ldrh(r1, [r2, {2 * index}])")
            if table:
                self.look_up("r1", "r3")
            self.emit("add(r0, r0, r1)")
        self.constant("r5", self.ring)

    def follow_curve(self) -> None:
        config, bits = self.config, self.config.knot_bits
        self.constant("r1", config.curve_low)
        self.constant("r3", config.curve_high - config.curve_low)
        self.emit("sub(r1, r0, r1)", "cmp(r1, r3)", "bls(ON_CURVE)")
        self.increment(at.OFF_CURVE)
        self.emit("label(ON_CURVE)", "mov(r2, r0)")
        self.shift("r2", bits)
        self.emit(f"lsl(r1, r2, {bits})", "sub(r0, r0, r1)", "lsl(r2, r2, 2)")
        self.load("r3", at.KNOTS)
        self.emit("add(r2, r2, r3)", "ldr(r1, [r2, 0])", "ldr(r3, [r2, 4])", "sub(r3, r3, r1)", "mul(r0, r3)")
        self.shift("r0", bits)
        self.emit("add(r0, r0, r1)")
        self.shift("r0", config.curve_shift)

    def check_reading(self) -> None:
        """Park if the sample is outside the valid range. r1 is how far it is inside one limit."""
        config = self.config
        self.constant("r1", config.valid_high if config.cold_side > 0 else config.valid_low)
        self.constant("r3", config.valid_high - config.valid_low)
        self.emit("sub(r1, r1, r0)" if config.cold_side > 0 else "sub(r1, r0, r1)")
        self.emit("cmp(r1, r3)", "bls(INSIDE)")
        self.point_at_control("r2")
        if config.cold_side:
            self.load("r3", at.ARMED, "r2")
            self.emit("asr(r1, r1, 31)", "beq(REJECT)", "cmp(r3, 0)", "beq(CHECKED)", "label(REJECT)")
            self.store("r1", at.ARMED, "r2")
        self.increment(at.INVALID, "r2")
        self.store("r0", at.REJECTED, "r2")
        self.set_control(at.WAIT, config.resume_samples)
        if config.reading_top:
            self.set_control(at.LEVEL, config.safe)
            self.set_control(at.START, config.drive_for(config.safe))
        if config.cold_side:
            self.emit("b(CHECKED)", "label(INSIDE)")
            self.constant("r3", config.arming_margin)
            self.emit("cmp(r1, r3)", "bls(CHECKED)")
            self.point_at_control("r2")
            self.set_control(at.ARMED, -1)
        self.emit("label(CHECKED)" if config.cold_side else "label(INSIDE)")

    def set_control(self, index: int, value: int) -> None:
        self.constant("r1", value)
        self.store("r1", index, "r2")

    def subtract_first_sample(self) -> None:
        self.load("r1", at.ORIGIN)
        self.emit("sub(r0, r0, r1)")
        if self.config.block > 1:  # the start of the code is too far for a conditional branch
            self.emit("bvc(STAGES)")
            self.take_first_sample()
        else:
            self.emit("bvs(FIRST)")
        self.emit("label(STAGES)")

    def take_first_sample(self) -> None:
        self.emit("add(r0, r0, r1)")
        self.store("r0", at.ORIGIN)
        for stage in self.config.stages:
            self.multiply("r0", dc_gain(stage))
            self.shift("r0", stage[5])
        self.constant("r1", self.config.offset)
        self.emit("sub(r1, r1, r0)")
        self.store("r1", at.OFFSET)
        self.emit("mov(r0, 0)")

    def newest_offset(self) -> None:
        """Turn COUNT, in r2, into the ring offset of this sample."""
        spare_bits = 32 - len(bin(self.ring - 1)[2:])
        if self.ring == 256:
            self.encoded(encode.uxtb("r2", "r2"))
        else:
            self.emit(f"lsl(r2, r2, {spare_bits})", f"lsr(r2, r2, {spare_bits})")
        self.emit("orr(r2, r5)")

    def load_past(self, samples: int) -> None:
        if 4 * samples < 256:
            self.emit(f"sub(r2, {4 * samples})")
        else:
            self.constant("r1", 4 * samples)
            self.emit("sub(r2, r2, r1)")
        self.emit("orr(r2, r5)")
        self.encoded(encode.ldr_indexed("r1", "r4", "r2"))

    def store_newest(self) -> None:
        self.encoded(encode.str_indexed("r0", "r4", "r2"))

    def stages(self) -> None:
        self.load("r2", at.COUNT)
        self.emit("add(r2, 4)")
        self.store("r2", at.COUNT)
        self.newest_offset()
        smoother = at.SMOOTHERS
        for stage in self.config.stages:
            kind, m, a, b, c, shift = stage
            if kind == SMOOTH:
                self.load("r2", smoother)
                self.emit("sub(r0, r0, r2)")
                if b:
                    self.multiply_by_direction(a, b)
                else:
                    self.multiply("r0", a)
                self.load("r3", smoother + 1)
                self.carry_fraction("r0", "r3", smoother + 1, c)
                self.emit("add(r0, r0, r2)")
                self.store("r0", smoother)
                smoother += 2
            elif kind == AVERAGE:
                self.store_newest()
                self.load_past(m)
                self.load("r3", at.TOTAL)
                self.emit("sub(r0, r0, r1)", "add(r0, r0, r3)")
                self.store("r0", at.TOTAL)
            elif kind == SWITCHED:
                self.store_newest()
                self.load_past(m)
                self.emit("sub(r0, r0, r1)")
                self.multiply_by_direction(a, a + c)
                self.multiply("r1", a + b)
                self.emit("add(r0, r0, r1)")
            else:
                self.taps(m, (a, b, c)[: 1 + reach(stage) // m])
            self.shift("r0", shift)

    def taps(self, m: int, taps: "tuple[int, ...]") -> None:
        """A pole's two taps are close in size, so the second is quicker to work out than to load."""
        self.store_newest()
        self.multiply("r0", taps[0])
        loaded = taps[0]
        for tap in taps[1:]:
            self.load_past(m)
            if 0 <= loaded - abs(tap) < 256:
                self.emit(f"sub(r3, {loaded - abs(tap)})", "mul(r1, r3)")
            else:
                self.multiply("r1", abs(tap))
            self.emit("sub(r0, r0, r1)" if tap < 0 else "add(r0, r0, r1)")
            loaded = abs(tap)

    def multiply_by_direction(self, rising: int, falling: int) -> None:
        """Multiply r0. The first call keeps it in r12, since its sign is the direction for every stage."""
        self.encoded(encode.mov("r3", "r12") if self.choices else encode.mov("r12", "r0"))
        self.emit("cmp(r3, 0)" if self.choices else "cmp(r0, 0)")
        self.choices += 1
        self.constant("r3", rising, keep_flags=True)
        self.emit(f"bge(CHOSEN_{self.choices})")
        self.constant("r3", falling)
        self.emit(f"label(CHOSEN_{self.choices})", "mul(r0, r3)")

    def carry_fraction(self, value: str, remainder: str, index: int, bits: int, base: str = "r4") -> None:
        """value = (value + remainder) >> bits, keeping the bits shifted out in state[index]."""
        self.emit(f"add({remainder}, {value}, {remainder})")
        self.emit(f"asr({value}, {remainder}, {bits})" if bits else f"mov({value}, {remainder})")
        self.emit(f"lsl(r1, {value}, {bits})", f"sub({remainder}, {remainder}, r1)")
        self.store(remainder, index, base)

    def subtract_offset(self) -> None:
        """OFFSET is in r1."""
        self.emit("sub(r0, r1, r0)" if self.config.invert else "sub(r0, r0, r1)")
        if self.config.reading_top:
            self.constant("r3", self.config.reading_top)
            self.emit("cmp(r0, r3)", "bls(READING)", "asr(r1, r0, 31)", "mov(r0, r3)", "bic(r0, r1)")
            self.emit("label(READING)")
        self.store("r0", at.LATEST)

    def take_shortcut(self) -> None:
        """Finish the sample if one comparison shows that neither the clamp nor the scope is needed."""
        self.emit(f"add(r5, r4, {4 * at.OFFSET})")
        self.encoded(encode.ldm("r5", "r1", "r2", "r3", "r5"))
        self.subtract_offset()
        self.emit("cmp(r0, r2)", "bcs(CLAMP)")
        self.apply_gain()
        self.round_to_step()
        self.write_output()
        self.leave()
        self.emit("label(CLAMP)")

    def scale_unless_waiting(self) -> None:
        config = self.config
        self.load("r1", at.OFFSET)
        self.subtract_offset()
        self.point_at_control("r5")
        if config.reading_top:
            self.proportional_and_derivative()
        self.load("r1", at.WAIT, "r5")
        self.emit("sub(r1, 1)", "bcc(RUNNING)")
        self.store("r1", at.WAIT, "r5")
        if config.reading_top:
            self.load("r1", at.START, "r5")
            self.emit("sub(r1, r1, r0)")
            self.store("r1", at.INTEGRAL, "r5")
            self.load("r0", at.LEVEL, "r5")
        else:
            self.constant("r0", config.safe)
        self.emit("b(WRITE)", "label(RUNNING)")
        if config.ki:
            self.integrate()
        elif config.reading_top:
            self.add_constant(config.bias)
        self.load("r5", at.RESIDUE)
        self.scale()
        if config.reading_top:
            self.point_at_control("r5")
            self.store("r0", at.LEVEL, "r5")
        self.emit("label(WRITE)")
        self.load("r3", at.SINK)

    def proportional_and_derivative(self) -> None:
        """Turn y, in r0, into P − D, and leave the error in r2."""
        config = self.config
        if config.kd:
            self.derivative()
        self.load("r1", at.SETPOINT, "r5")
        self.emit("sub(r2, r1, r0)")
        if config.kr == config.kp:
            self.constant("r0", config.kp)
            self.emit("mul(r0, r2)")
        else:
            self.multiply("r1", config.kr)
            self.multiply("r0", config.kp)
            self.emit("sub(r0, r1, r0)")
        self.shift("r0", config.p_shift)
        if config.kd:
            self.encoded(encode.mov("r1", "r12"))
            self.emit("sub(r0, r0, r1)")

    def derivative(self) -> None:
        """Leaves D in r12."""
        config = self.config
        self.load("r1", at.WAIT, "r5")
        self.emit("cmp(r1, 0)", "beq(LAGGING)")
        self.store("r0", at.LAGGED, "r5")
        self.emit("label(LAGGING)")
        self.load("r1", at.LAGGED, "r5")
        self.constant("r3", config.kd)
        self.emit("sub(r2, r0, r1)", "mul(r3, r2)")
        self.shift("r3", config.d_shift)
        self.encoded(encode.mov("r12", "r3"))
        self.scale_increment(at.LAGGED, config.lag_weight, config.lag_shift)
        self.add_increment(at.LAGGED)

    def scale_increment(self, index: int, weight: int, bits: int) -> None:
        """r2 = r2·weight >> bits, with the remainder carried in the word after `index`."""
        self.multiply("r2", weight)
        self.load("r3", index + 1, "r5")
        self.carry_fraction("r2", "r3", index + 1, bits, "r5")

    def add_increment(self, index: int) -> None:
        self.load("r1", index, "r5")
        self.emit("add(r1, r1, r2)")
        self.store("r1", index, "r5")

    def integrate(self) -> None:
        """Add the error to the integral, less any excess, in r1, that takes the output beyond a limit."""
        config = self.config
        self.scale_increment(at.INTEGRAL, config.ki, config.i_shift)
        self.load("r1", at.INTEGRAL, "r5")
        self.constant("r3", config.drive_for(config.high))
        self.emit("add(r0, r0, r1)", "add(r0, r0, r2)", "cmp(r0, r3)", "bls(INTEGRATE)")
        self.emit("asr(r1, r0, 31)", "bic(r3, r1)", "sub(r1, r0, r3)")
        self.emit("mov(r3, r2)", "eor(r3, r1)", "bmi(INTEGRATE)")
        self.emit("sub(r2, r2, r1)", "eor(r1, r2)", "bpl(INTEGRATE)", "mov(r2, 0)", "label(INTEGRATE)")
        self.add_increment(at.INTEGRAL)

    def scale(self) -> None:
        """Clamp r0, and turn it into an output value. RESIDUE is in r5. r2 is left with the clamp's limit."""
        self.constant("r2", self.config.drive_for(self.config.high))
        self.emit("cmp(r0, r2)", "bhi(CLIP)")
        self.apply_gain()
        self.emit("label(SCALED)")
        self.round_to_step()

    def apply_gain(self) -> None:
        self.constant("r1", self.config.gain)
        self.emit("mul(r0, r1)")

    def add_constant(self, value: int) -> None:
        if value:
            self.constant("r1", value)
            self.emit("add(r0, r0, r1)")

    def round_to_step(self) -> None:
        config, bits = self.config, self.config.gain_shift
        if config.shaping:
            self.carry_fraction("r0", "r5", at.RESIDUE, bits)
        else:
            self.add_constant(1 << bits - 1)
            self.shift("r0", bits)
        self.add_constant(config.low)

    def write_output(self) -> None:
        """SINK is in r3."""
        bits, lane = self.config.fine_bits, self.config.lane
        if bits:
            self.emit(f"lsr(r1, r0, {bits})", f"lsl(r5, r0, {32 - bits})")
            self.emit(f"lsr(r5, r5, {32 - bits if lane else 16 - bits})")
            if lane:
                self.emit("lsl(r1, r1, 16)")
            self.emit("orr(r1, r5)")
        elif lane:
            self.emit("lsl(r1, r0, 16)")
        self.emit("str(r1, [r3, 0])" if bits or lane else "str(r0, [r3, 0])")

    def write_and_leave(self) -> None:
        """Write the output, and go on to the scope if it is on. If not, later samples may skip all this."""
        config = self.config
        self.write_output()
        self.load("r1", at.CURSOR)
        self.emit("cmp(r1, 0)", "bne(SCOPE)")
        if not config.resume_samples:
            self.store("r2", at.SHORTCUT)
        self.leave()

        self.emit("label(CLIP)")
        self.increment(at.CLIPPED)
        self.emit("asr(r1, r0, 31)")
        self.constant("r0", config.high - config.low << config.gain_shift)
        self.emit("bic(r0, r1)", "b(SCALED)")

    def leave(self) -> None:
        if self.config.block > 1:
            self.emit("b(NEXT)")
        else:
            self.emit("pop({r4, r5})", "bx(lr)")

    def scope(self) -> None:
        """Emit the scope. The output is in r0 and CURSOR in r1, which becomes the row's offset."""
        self.emit("label(SCOPE)", f"sub(r1, {at.row_bytes(self.config)})")
        self.load("r2", at.TAKE)
        self.emit("sub(r2, 1)", "bcc(NEXT_ROW)")
        self.store("r2", at.TAKE)
        self.copy_snapshot_at_mark()
        self.add_to_row()
        self.load("r0", at.REPEAT)
        self.emit("cmp(r0, 0)", "bne(STREAM)", "label(NEXT_ROW)")
        self.next_row()
        self.emit("label(LEAVE)")
        self.leave()
        self.emit("label(STREAM)")
        self.dwell()
        self.emit("b(NEXT_ROW)")

    def dwell(self) -> None:
        """Stay on a stream's row until it has all its samples. r0 is REPEAT, and r3 the row's address."""
        self.load("r2", at.DWELL)
        self.emit("sub(r2, 1)")
        self.store("r2", at.DWELL)
        self.emit("bne(LEAVE)")
        self.store("r0", at.DWELL)
        bits = at.residue_shift(self.config)
        if bits:
            self.load("r0", at.RESIDUE)
            self.emit(f"lsr(r0, r0, {bits})", f"lsl(r0, r0, {at.ROW_RESIDUE_LSB})")
            self.add_to_column(at.ROW_OUTPUT)

    def copy_snapshot_at_mark(self) -> None:
        """Copy the snapshot if TAKE, in r2, has reached MARK."""
        self.load("r3", at.MARK)
        self.emit("cmp(r2, r3)", "bne(COPIED)", "mov(r3, r4)", f"add(r3, {4 * at.SNAPSHOT})")
        for index in range(at.remembered(self.config)):
            self.load("r2", at.RESIDUE + index)
            self.store("r2", index, "r3")
        if self.config.resume_samples:
            self.point_at_control("r5")
            for index in range(at.INVALID - at.WAIT):
                self.load("r2", index, "r5")
                self.store("r2", at.CONTROL_SNAPSHOT - at.SNAPSHOT + index, "r3")
        self.emit("label(COPIED)")

    def add_to_row(self) -> None:
        self.load("r3", at.BUFFER)
        self.emit("add(r3, r3, r1)")
        self.add_to_column(at.ROW_OUTPUT)
        if self.config.reading_top:
            self.load("r0", at.LATEST)
            self.add_to_column(at.ROW_MEASUREMENT)
            self.point_at_control("r5")
            self.load("r0", at.SETPOINT, "r5")
            self.add_to_column(at.ROW_SETPOINT)
        self.constant("r5", self.ring)
        self.load("r2", at.COUNT)
        self.newest_offset()
        self.encoded(encode.ldr_indexed("r0", "r4", "r2"))
        self.add_to_column(at.ROW_INPUT)

    def add_to_column(self, column: int) -> None:
        """Add r0 to a word of the row at r3."""
        self.load("r2", column, "r3")
        self.emit("add(r2, r2, r0)")
        self.store("r2", column, "r3")

    def next_row(self) -> None:
        self.load("r2", at.HALF)
        self.emit("cmp(r1, r2)", "beq(TOGGLE)", "cmp(r1, 0)", "bne(MOVED)")
        self.load("r1", at.LENGTH)
        self.emit("label(TOGGLE)")
        self.load("r2", at.TOGGLE)
        self.load("r3", at.TOGGLE_BITS)
        self.emit("str(r3, [r2, 0])", "label(MOVED)")
        self.store("r1", at.CURSOR)


def _offset(index: int) -> int:
    """Return a word's offset from its base."""
    return 4 * (index - at.WAIT if index >= at.WAIT else index)
