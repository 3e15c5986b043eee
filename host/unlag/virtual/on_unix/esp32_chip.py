"""The ESP32 behind the stand-in `machine`: its scheduler, compiler and UART, and what outlasts a reset.

Python takes no virtual time. Only the calls into the chip do, at estimated costs, so the timing here
shows how the firmware copes with lateness and says nothing of a real chip's speed.
"""

import builtins
import random
import re
import sys

import clock
import resets
import wiring
from resets import kept

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any

_SCHEDULER_DEPTH = 8
_DISPATCH_CYCLES = 4000
_JITTER_CYCLES = 4000  # the most that is added to it, at random
_CALLBACKS_AT_A_TIME = 64  # the foreground gets a turn even when the queue never empties
_UART_FIFO = 128
_UART_CHARACTER_US = 87

_XTENSA_MPY = 10 << 10 | 3 << 8 | 6
_KERNELS = 105  # that fit in the executable memory
_COMPILE_US = 8000  # for one of the host's commands

# The watchdog, a panic and `machine.reset()` restart only the CPU, and so leave these as they are.
if resets.cause == resets.PWRON_RESET:
    kept["release"] = 28  # of MicroPython 1
    kept["calibrated"] = True  # in the eFuses
    kept["rtc"] = b""
    kept["pads"] = {}  # for each pin: whether its driver is on, its GPIO level, and its PWM channel or None
    kept["duties"] = {}  # of each PWM channel
    kept["dacs"] = {}  # the register of each DAC that has been written
if resets.cause == resets.SOFT_RESET:
    for _channel in kept["pwms"]:
        kept["duties"][_channel] = 0  # the port stops them, and leaves their pins connected
else:
    kept.update(cpu_hz=160_000_000, watchdog_ms=0, opened_dacs=[])
    kept["timer_claims"] = [7, 1]  # on each timer group
pwms: "dict[int, tuple[int, int, int]]" = {}  # each channel that the port has open: its pin, bits and hertz
kept["pwms"] = pwms
kernels = 0  # compiled since the last reset
errors: "list[str]" = []  # that ESP-IDF has printed

# What differs in `sys.implementation`.
IMPLEMENTATION = {"_machine": wiring.board["machine"], "version": (1, kept["release"], 0, "")}
_MISCOMPILES_STORES = wiring.board["arch"] == "xtensawin" and kept["release"] == 25
if _MISCOMPILES_STORES:
    # The template asks for the architecture only to avoid that bug. A .mpy for it would not load here.
    IMPLEMENTATION["_mpy"] = _XTENSA_MPY

_queue: "list[tuple[Callable[[Any], object], object]]" = []
_locked = False
_uart_empty_us = 0
_print, _exec, _repr = print, exec, repr


def log_error(text: str) -> None:
    errors.append(text)
    print("E (0) " + text)


def schedule(callback: "Callable[[Any], object]", argument: object) -> None:
    """As the port's timer interrupt does: a full queue drops the call, and says nothing."""
    if len(_queue) < _SCHEDULER_DEPTH:
        _queue.append((callback, argument))
    _run_callbacks()


def spend(cycles: int) -> None:
    stall(cycles * 1_000_000 // kept["cpu_hz"])


def stall(duration_us: int) -> None:
    """Time passes in C code, as in a garbage collection: timers fire, and their callbacks wait."""
    global _locked
    was_locked, _locked = _locked, True
    clock.sleep_us(duration_us)
    _locked = was_locked
    _run_callbacks()


def _run_callbacks() -> None:
    global _locked
    if _locked:
        return
    _locked = True
    try:
        for _ in range(_CALLBACKS_AT_A_TIME):
            if not _queue:
                break
            spend(_DISPATCH_CYCLES + random.randrange(_JITTER_CYCLES))
            callback, argument = _queue.pop(0)
            try:
                callback(argument)
            except Exception as error:
                sys.print_exception(error)
    finally:
        _locked = False


def _print_through_uart(*values: object, sep: str = " ", end: str = "\n") -> None:
    """Stalls for as long as the text does not fit into the FIFO."""
    global _uart_empty_us
    text = sep.join(str(value) for value in values) + end
    _print(text, end="")
    _uart_empty_us = max(_uart_empty_us, clock.now_us) + _UART_CHARACTER_US * len(text)
    stall(max(_uart_empty_us - _UART_CHARACTER_US * _UART_FIFO - clock.now_us, 0))


def _exec_as_the_port_does(source: str, names: "dict[str, Any]") -> None:
    """Machine code is never freed. On Xtensa, 1.25 stores the wrong register at a constant index above 0."""
    global kernels
    if source.startswith("@micropython.viper"):
        if kernels >= _KERNELS:
            raise MemoryError("memory allocation failed")
        kernels += 1
        if _MISCOMPILES_STORES:
            source = re.sub(r"(\[[1-9]\d*\] = )", lambda store: store.group(1) + "1 + ", source)
    _exec(source, names)


def _repr_after_compiling(value: object) -> str:
    """The unix port's REPL cannot be hooked, but each question from the host ends in one `repr`."""
    stall(_COMPILE_US)
    return _repr(value)


builtins.print = _print_through_uart  # type: ignore[assignment]
builtins.exec = _exec_as_the_port_does  # type: ignore[assignment]
builtins.repr = _repr_after_compiling
