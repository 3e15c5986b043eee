"""Runs viper functions straight from a timer's interrupt.

The port's timers only schedule their callbacks. From MicroPython 1.26, though, a `Timer` holds a pointer
to the C function that does the scheduling, and that pointer can be turned to a trampoline of our own:

    first(*arguments)
    while second(*arguments):
        third(*arguments)

The layouts of the timer, of a tuple and of a viper function are private to MicroPython, so each is checked
before anything is written. A soft reset frees the timers' interrupts before it frees any machine code
(ports/esp32/main.c; from 1.29 through their finalisers), so the trampoline is never left running.
"""

import sys

import micropython
from machine import mem32
from micropython import const

from . import trampoline

TYPE_CHECKING = False
if TYPE_CHECKING:
    from machine import Timer

    from viper_types import ptr32

_TIMER_WORDS = const(16)
_LOWEST_CODE_ADDRESS = const(0x40000000)  # on all four chips, the heap lies below the code

# Where a timer's handler and its period are, in words from its callback (ports/esp32/machine_timer.h).
_LAYOUTS = (
    (2, -2),  # 1.26 to 1.28: period (two words), callback, handle, handler
    (-1, -9),  # 1.29: period (two words), repeat, padding, two times (four words), handler, callback
)


def find_handler(timer: "Timer", callback: object, counts: int) -> int:
    """Find the handler in a timer that was just given this callback and this period.

    Return its word's index for `attach`, or 0 if this MicroPython's objects are not as expected.
    """
    pair = (_room, timer)
    if not (
        sys.implementation.version >= (1, 26)
        and [_word(pair, index) for index in (1, 2, 3)] == [2, id(_room), id(timer)]
        and _word(_room, 0) == id(type(_room))
        and _word(_room, trampoline.CODE_WORD) >= _LOWEST_CODE_ADDRESS
    ):
        return 0
    for index in range(_TIMER_WORDS):
        for handler, period in _LAYOUTS if _word(timer, index) == id(callback) else ():
            has_period = index + period > 0 and _word(timer, index + period) == counts
            if has_period and _word(timer, index + handler) >= _LOWEST_CODE_ADDRESS:
                return index + handler
    return 0


def attach(timer: "Timer", handler: int, calls: "tuple[object, ...]") -> None:
    """Attach the interrupt handler to the timer.

    `calls` has three viper functions, each followed by its two arguments. The timer must be silent.

    The interrupt reads that tuple, so the caller keeps it alive.
    """
    start = _word(_room, trampoline.CODE_WORD) + 3 & ~3
    words, entry = trampoline.assemble(sys.implementation._mpy >> 10 & 0xF, id(calls) + 8)
    for index, word in enumerate(words):
        mem32[start + 4 * index] = word  # Xtensa's code memory takes whole words only
    mem32[id(timer) + 4 * handler] = start + entry


def _word(thing: object, index: int) -> int:
    return int(mem32[id(thing) + 4 * index]) & 0xFFFFFFFF


@micropython.viper
def _room(p: ptr32) -> object:
    """Reserve executable memory.

    Never called. Its machine code is overwritten, as Python has no other way to executable memory.
    """
    p[1] = p[2] * p[3] + p[4] * p[5] + p[6] * p[7] + p[8] * p[9] + p[10] * p[11] + p[12] * p[13]
    p[2] = p[3] * p[4] + p[5] * p[6] + p[7] * p[8] + p[9] * p[10] + p[11] * p[12] + p[13] * p[14]
    p[3] = p[4] * p[5] + p[6] * p[7] + p[8] * p[9] + p[10] * p[11] + p[12] * p[13] + p[14] * p[15]
    return None
