"""The machine code of interrupt.py's trampoline, for windowed Xtensa and for RV32.

A viper function is called as `code(function, 2, 0, arguments)`: two arguments, no keywords. Each
encoder below is named for its instruction, and takes its operands in the assembler's order.
"""

import struct

from micropython import const

CODE_WORD = const(3)  # of a viper function's object
XTENSA_WINDOWED = const(10)  # as in `sys.implementation._mpy`

_CALL_BYTES = const(12)  # a function and its two arguments
_ZERO = const(1)  # the small integer 0, as an object


def assemble(architecture: int, calls: int) -> "tuple[tuple[int, ...], int]":
    """Assemble a C function that makes the three `calls`. Return its words and its entry's offset.

    It returns false, which tells MicroPython 1.29 that no task needs waking.
    """
    code, entry = (_xtensa(calls), 4) if architecture == XTENSA_WINDOWED else (_rv32(calls), 0)
    code += bytes(-len(code) % 4)
    return struct.unpack(f"<{len(code) // 4}I", code), entry


def _xtensa(calls: int) -> bytes:
    """Assemble the Xtensa version.

    a2 holds `calls`. A call passes its arguments in a10 to a13, and returns in a10.
    """

    def word(bits: int) -> bytes:
        return (bits & 0xFFFFFF).to_bytes(3, "little")

    def rri8(r: int, t: int, s: int, immediate: int) -> bytes:
        return word(immediate << 16 | r << 12 | s << 8 | t << 4 | 2)

    def l32i(t: int, s: int, offset: int) -> bytes:
        return rri8(0x2, t, s, offset // 4)

    def movi(t: int, value: int) -> bytes:
        return rri8(0xA, t, 0, value)

    def addi(t: int, s: int, value: int) -> bytes:
        return rri8(0xC, t, s, value)

    def call(index: int) -> bytes:
        at, callx8_a8 = _CALL_BYTES * index, word(0x0008E0)
        code = l32i(10, 2, at) + l32i(8, 10, 4 * CODE_WORD)
        return code + movi(11, 2) + movi(12, 0) + addi(13, 2, at + 4) + callx8_a8

    size = len(call(0))
    entry_32_bytes, l32r_a2_two_words_back, retw = word(0x004136), word(0xFFFE21), word(0x000090)
    beqi_a10_past_loop = word(size + 2 << 16 | _ZERO << 12 | 10 << 8 | 0x26)
    j_loop = word(-2 * size - 7 << 6 | 0x6)
    loop = call(1) + beqi_a10_past_loop + call(2) + j_loop
    enter, leave = entry_32_bytes + l32r_a2_two_words_back, movi(2, 0) + retw
    return struct.pack("<I", calls) + enter + call(0) + loop + leave


def _rv32(calls: int) -> bytes:
    zero, ra, sp, t0, a0, a1, a2, a3 = 0, 1, 2, 5, 10, 11, 12, 13

    def word(bits: int) -> bytes:
        return struct.pack("<I", bits & 0xFFFFFFFF)

    def addi(rd: int, rs: int, value: int) -> bytes:
        return word(value << 20 | rs << 15 | rd << 7 | 0x13)

    def lw(rd: int, offset: int, rs: int) -> bytes:
        return word(offset << 20 | rs << 15 | 2 << 12 | rd << 7 | 0x03)

    def jalr(rd: int, rs: int) -> bytes:
        return word(rs << 15 | rd << 7 | 0x67)

    def beq(rs1: int, rs2: int, offset: int) -> bytes:
        high = (offset >> 12 & 1) << 31 | (offset >> 5 & 0x3F) << 25
        return word(high | rs2 << 20 | rs1 << 15 | (offset & 0x1E | offset >> 11 & 1) << 7 | 0x63)

    def call(index: int) -> bytes:
        arguments = calls + _CALL_BYTES * index + 4
        lui_a3 = word(arguments + 0x800 & ~0xFFF | a3 << 7 | 0x37)
        code = lui_a3 + addi(a3, a3, arguments & 0xFFF) + lw(a0, -4, a3) + lw(t0, 4 * CODE_WORD, a0)
        return code + addi(a1, zero, 2) + addi(a2, zero, 0) + jalr(ra, t0)

    size, sw_ra_on_stack = len(call(0)), word(0x00112023)
    loop = call(1) + addi(a1, zero, _ZERO) + beq(a0, a1, size + 8) + call(2) + beq(zero, zero, -2 * size - 8)
    leave = addi(a0, zero, 0) + lw(ra, 0, sp) + addi(sp, sp, 16) + jalr(zero, ra)
    return addi(sp, sp, -16) + sw_ra_on_stack + call(0) + loop + leave
