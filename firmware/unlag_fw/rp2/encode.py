"""Thumb instructions as numbers, for where MicroPython's assembler lacks them or cannot be used.

Registers are given by name, such as "r3". The encodings are from the ARMv6-M Architecture Reference
Manual, A6.7.
"""

import struct


def with_literals(literals: "list[tuple[str, int]]", instructions: "list[int]") -> bytearray:
    """Encode loads of each register's word, followed by `instructions`. The code must be word-aligned."""
    pool = (len(literals) + len(instructions) + 1) // 2  # in words, from the start
    loads = [ldr_literal(name, pool + k - (k // 2 + 1)) for k, (name, _) in enumerate(literals)]
    halves = (loads + instructions + [0])[: 2 * pool]
    words = [word for _, word in literals]
    return bytearray(struct.pack(f"<{len(halves)}H{len(words)}I", *(halves + words)))


def ldr_literal(target: str, words_ahead: int) -> int:
    """ldr target, [pc, #4·words_ahead], where pc is 4 bytes past this instruction, rounded down to a word."""
    return _ahead_of_pc(0b01001, target, words_ahead)


def adr(target: str, words_ahead: int) -> int:
    """Take the address that `ldr_literal` would load from."""
    return _ahead_of_pc(0b10100, target, words_ahead)


def ldm(base: str, *targets: str) -> int:
    """ldm base, {targets}: consecutive words go to rising registers, of which `base` must be one."""
    return 0b11001 << 11 | _number(base) << 8 | sum(1 << _number(name) for name in targets)


def ldr_indexed(target: str, base: str, index: str) -> int:
    """ldr target, [base, index]"""
    return _indexed(0b0101100, target, base, index)


def ldrh_indexed(target: str, base: str, index: str) -> int:
    """ldrh target, [base, index]"""
    return _indexed(0b0101101, target, base, index)


def str_indexed(source: str, base: str, index: str) -> int:
    """str source, [base, index]"""
    return _indexed(0b0101000, source, base, index)


def uxtb(target: str, source: str) -> int:
    """Keep the low byte."""
    return 0b1011001011 << 6 | _number(source) << 3 | _number(target)


def movs(target: str, value: int) -> int:
    """movs target, #value, for a value below 256."""
    return 0b00100 << 11 | _number(target) << 8 | value


def mov(target: str, source: str) -> int:
    """mov target, source, for any registers."""
    number = _number(target)
    return 0b01000110 << 8 | number >> 3 << 7 | _number(source) << 3 | number & 7


def bx(register: str) -> int:
    return 0b010001110 << 7 | _number(register) << 3


def push(*registers: str) -> int:
    """push {registers}, which are from r0 to r7, and lr."""
    return 0b1011010 << 9 | sum(1 << (8 if name == "lr" else _number(name)) for name in registers)


def _ahead_of_pc(opcode: int, target: str, words: int) -> int:
    if words > 255:
        raise SyntaxError("the kernel is too long")
    return opcode << 11 | _number(target) << 8 | words


def _indexed(opcode: int, register: str, base: str, index: str) -> int:
    return opcode << 9 | _number(index) << 6 | _number(base) << 3 | _number(register)


def _number(register: str) -> int:
    return int(register[1:])
