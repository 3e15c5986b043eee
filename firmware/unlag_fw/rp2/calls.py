"""What must be done to the cycle, or with interrupts off. No linter can read inline assembler."""

# mypy: ignore-errors
# ruff: noqa: ANN001, F821

import micropython


@micropython.asm_thumb
def call(r0) -> int:
    data(2, 0x4780)  # blx r0
    mov(r0, 0)


@micropython.asm_thumb
def timed(r0, r1) -> int:
    # Calls r0 with interrupts off, and returns how far the down-counter at r1 moved.
    mov(r4, r1)
    cpsid(i)
    ldr(r5, [r4, 0])
    data(2, 0x4780)  # blx r0
    ldr(r0, [r4, 0])
    cpsie(i)
    sub(r0, r5, r0)


@micropython.asm_thumb
def write(r0) -> int:
    # With interrupts off, makes the (address, value) writes at r0, up to an address of 0. The word
    # after that 0 is the address of a register: returns its low 28 bits.
    cpsid(i)
    b(TEST)
    label(WRITE)
    str(r2, [r1, 0])
    add(r0, 8)
    label(TEST)
    ldr(r1, [r0, 0])
    ldr(r2, [r0, 4])
    cmp(r1, 0)
    bne(WRITE)
    ldr(r0, [r2, 0])
    cpsie(i)
    lsl(r0, r0, 4)
    lsr(r0, r0, 4)


@micropython.asm_thumb
def stopwatch() -> int:
    # Returns the address of an interrupt handler, which has the address of a table 6 bytes into it:
    # (handler, counter, counter, bytes left, records...). It calls the table's handler, then records
    # both 16-bit counters in one word, filling the records from the end.
    mov(r0, pc)
    b(END)
    push({r4, lr})
    data(2, 0x4C00)  # ldr r4, [pc, #0]
    b(CALL)
    data(4, 0)
    label(CALL)
    ldr(r0, [r4, 0])
    data(2, 0x4780)  # blx r0
    ldr(r0, [r4, 4])
    ldr(r1, [r4, 8])
    ldr(r0, [r0, 0])
    ldr(r1, [r1, 0])
    ldr(r2, [r4, 12])
    sub(r2, 4)
    bcc(FULL)
    str(r2, [r4, 12])
    lsl(r1, r1, 16)
    orr(r0, r1)
    add(r2, r2, r4)
    str(r0, [r2, 16])
    label(FULL)
    pop({r4, pc})
    label(END)


@micropython.asm_thumb
def sentry() -> int:
    # Returns the address of an interrupt handler, which has the address of a table 6 bytes into it:
    # (timer, last reading, limit, address, value, flag, address, value). If the timer has moved by more
    # than the limit, it makes the first write and sets the flag. It always makes the second write.
    mov(r0, pc)
    b(END)
    data(2, 0x4801)  # ldr r0, [pc, #4]
    ldr(r1, [r0, 0])
    b(READ)
    data(4, 0)
    label(READ)
    ldr(r1, [r1, 0])
    ldr(r2, [r0, 4])
    str(r1, [r0, 4])
    sub(r1, r1, r2)
    ldr(r3, [r0, 8])
    cmp(r1, r3)
    bls(ALWAYS)
    cmp(r2, 0)  # there is no last reading yet
    beq(ALWAYS)
    ldr(r1, [r0, 12])
    ldr(r2, [r0, 16])
    str(r2, [r1, 0])
    str(r2, [r0, 20])
    label(ALWAYS)
    ldr(r1, [r0, 24])
    ldr(r2, [r0, 28])
    str(r2, [r1, 0])
    bx(lr)
    label(END)
