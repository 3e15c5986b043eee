"""Stands in for unlag_fw.esp32.interrupt, whose object layouts and machine code mean nothing on a PC.

It makes the same three calls at each alarm, on the registers of esp32_registers.py.
"""

import esp32_registers as registers
from esp32_machine import Timer
from resets import kept
from uctypes import addressof

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any


def find_handler(timer: Timer, callback: object, counts: int) -> int:
    return int(26 <= kept["release"] <= 29)


def attach(timer: Timer, index: int, calls: "tuple[Any, ...]") -> None:
    from unlag_fw.esp32 import tick

    words = calls[1]
    for word in (tick.ADC_STATUS, tick.ADC_DATA):
        if words[word] == 4 * registers.ADC_CONTROL:
            words[word] = 4 * registers.ADC_RESULT
    shift, timer_config = addressof(registers.words) - registers.BUS, words[tick.TIMER] // 4

    def handler() -> None:
        acquire, words, bus, advance, _, _, kernel, state, constants = calls
        registers.before_interrupt(timer_config)
        acquire(words, bus + shift)
        registers.words[timer_config + 1] += 10 * registers.CONVERSION_US
        while advance(words, bus + shift):
            kernel(state, constants)
        registers.after_interrupt()

    timer.handler = handler
