"""The guard's two interrupt handlers, and the table that they work from. guard.py says what they are for.

They use no globals and no objects, since they must outlive them. No linter can read inline assembler.
"""

# mypy: ignore-errors
# ruff: noqa: F821

import micropython
from micropython import const

# The words of the table. Those before ICSR are the sentry's.
TIMER = const(0)  # the address of the microsecond timer
LAST_US = const(1)  # its last reading; 0 before the first
GAP_US = const(2)  # the longest time between two readings that needs no hold
SINK = const(3)  # the address of the kernel's SINK, or 0 while there is no kernel to look after
SPARE = const(4)  # where SINK points while holding
GAPPED = const(5)  # not 0 after a gap, until `check` has seen it
RAISE = const(6)  # the address that raises the guard's interrupt,
RAISE_BITS = const(7)  # and what to write there
ICSR = const(8)  # the address of that register
EXPECTED = const(9)  # the address of the expectations, which end at an address of 0
WRITES = const(10)  # the address of the writes, which end in the same way
LIVE = const(11)  # where SINK points while not holding
COUNT = const(12)  # the address of the kernel's COUNT
HOLD = const(13)  # how far COUNT must move in a hold
RELEASE = const(14)  # the COUNT that ends this one
RENEWALS = const(15)  # of this hold
WAIT = const(16)  # the addresses of the kernel's words of these names
INVALID = const(17)
WORDS = const(18)

TABLE_ADDRESS_AT = const(6)  # bytes from the sentry's entry to the word that holds the table's address

# The words of a write and of an expectation.
_ADDRESS = const(0)
_VALUE = const(1)
_WRITE_BYTES = const(8)
_MASK = const(1)
_MASKED_VALUE = const(2)
_EXPECTATION_BYTES = const(12)

_MOST_RENEWALS = const(16)
_ICSR_VECTACTIVE = const(0x1FF)  # the number of the exception that is being handled
_HARDFAULT = const(3)
_LDR_R0_LITERAL = const(0b01001 << 11)  # with the number of words ahead, as in encode.ldr_literal


@micropython.asm_thumb
def sentry() -> int:
    # Returns the entry of SysTick's handler, which holds the output after a gap and then raises `check`.
    mov(r0, pc)
    b(END)
    data(2, _LDR_R0_LITERAL | 1)
    ldr(r1, [r0, 4 * TIMER])
    b(READ)
    data(4, 0)  # the table's address
    label(READ)
    ldr(r1, [r1, 0])
    ldr(r2, [r0, 4 * LAST_US])
    str(r1, [r0, 4 * LAST_US])
    sub(r1, r1, r2)
    ldr(r3, [r0, 4 * GAP_US])
    cmp(r1, r3)
    bls(NO_GAP)
    cmp(r2, 0)
    beq(NO_GAP)
    ldr(r1, [r0, 4 * SINK])
    ldr(r2, [r0, 4 * SPARE])
    str(r2, [r1, 0])
    str(r2, [r0, 4 * GAPPED])
    label(NO_GAP)
    ldr(r1, [r0, 4 * RAISE])
    ldr(r2, [r0, 4 * RAISE_BITS])
    str(r2, [r1, 0])
    bx(lr)
    label(END)


@micropython.viper
def check(table: int) -> object:
    """Make the writes if anything is wrong. Otherwise, renew or end any hold.

    A hold ends early if the kernel is putting out the safe level, for a reading that is not valid.
    """
    t = ptr32(table)
    item = ptr32(t[EXPECTED])
    while item[_ADDRESS] and not ptr32(item[_ADDRESS])[0] & item[_MASK] ^ item[_MASKED_VALUE]:
        item = ptr32(int(item) + _EXPECTATION_BYTES)
    faulted = ptr32(t[ICSR])[0] & _ICSR_VECTACTIVE == _HARDFAULT
    if faulted or item[_ADDRESS] or t[RENEWALS] > _MOST_RENEWALS:
        item = ptr32(t[WRITES])
        while item[_ADDRESS]:
            ptr32(item[_ADDRESS])[0] = item[_VALUE]
            item = ptr32(int(item) + _WRITE_BYTES)
        while faulted:  # there is nothing to return to; the watchdog, if it is on, restarts the board
            pass
    elif t[SINK]:
        count = ptr32(t[COUNT])[0]
        if t[GAPPED]:
            t[GAPPED] = 0
            t[RELEASE] = count + t[HOLD]
            t[RENEWALS] = t[RENEWALS] + 1
        elif count - t[RELEASE] >= 0 or (ptr32(t[INVALID])[0] and ptr32(t[WAIT])[0]):
            ptr32(t[SINK])[0] = t[LIVE]
            t[RENEWALS] = 0
    return None
