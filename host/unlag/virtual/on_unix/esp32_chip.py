"""The ESP32 behind the stand-in `machine`: its scheduler, compiler and UART, and what outlasts a reset.

Python takes no virtual time. Only the calls into the chip do, at estimated costs, so the timing here
shows how the firmware copes with lateness and says nothing of a real chip's speed.
"""

import builtins
import json
import random
import re
import sys

import clock
from vfs import VfsPosix  # type: ignore[attr-defined]  # only the unix port has it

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

PWRON_RESET, HARD_RESET, WDT_RESET, SOFT_RESET = 1, 2, 3, 5
_RESTARTING = "\x00the chip restarts\x00"  # as in ../unix.py

# Only a soft reset leaves these as they are.
_AFTER_HARD_RESET: "dict[str, Any]" = {
    "cpu_hz": 160_000_000,
    "watchdog_ms": 0,
    "opened_dacs": [],
    "timer_claims": [7, 1],  # on each timer group
}
# The watchdog, a panic and `machine.reset()` restart only the CPU, and so leave the rest as it is too.
kept: "dict[str, Any]" = {
    "cause": PWRON_RESET,
    "release": 28,  # of MicroPython 1
    "calibrated": True,  # in the eFuses
    "rtc": [],
    "pads": {},  # for each pin: whether its driver is on, its GPIO level, and its PWM channel or None
    "duties": {},  # of each PWM channel
    "dacs": {},  # the register of each DAC that has been written
}
kept.update(json.loads(json.dumps(_AFTER_HARD_RESET)))
pwms: "dict[int, tuple[int, int, int]]" = {}  # each channel that the port has open: its pin, bits and hertz
masked = False  # the timers' interrupts
adc_works = True
adc_busy = False  # for good
shortest_tick_us = 0  # with a shorter one, the ADC's result is 0
conversion_us = 10  # by the registers
kernels = 0  # compiled since the last reset
errors: "list[str]" = []  # that ESP-IDF has printed
dropped = 0  # callbacks that found the queue full

_queue: "list[tuple[Callable[[Any], object], object]]" = []
_locked = False
_uart_empty_us = 0
_miscompiles_stores = False
_path = ""
_print, _exec, _repr = print, exec, repr


def boot(path: str, powered: bool, arch: str) -> "dict[str, object]":
    """Take over some built-ins, and return what differs in `sys.implementation`.

    The process ends at a reset. If the chip has stayed `powered`, `kept` crosses it in the file at `path`.
    """
    global _miscompiles_stores, _path
    _path = path
    if powered:
        with VfsPosix().open(path, "r") as file:
            kept.update(json.load(file))
    _miscompiles_stores = arch == "xtensawin" and kept["release"] == 25
    sys.atexit(lambda: _save(SOFT_RESET))
    builtins.print = _print_through_uart  # type: ignore[assignment]
    builtins.exec = _exec_as_the_port_does  # type: ignore[assignment]
    builtins.repr = _repr_after_compiling
    version = (1, kept["release"], 0, "")
    # The template asks for the architecture only to avoid that bug. A .mpy for it would not load here.
    return {"version": version, "_mpy": _XTENSA_MPY} if _miscompiles_stores else {"version": version}


def reset(cause: int) -> None:
    """Stop dead, with no `finally` run, and wait for ../unix.py to start the process again."""
    _save(cause)
    _print(_RESTARTING + ("soft" if cause == SOFT_RESET else "hard"), end="")
    while True:
        sys.stdin.read(1) or sys.exit()


def _save(cause: int) -> None:
    if cause == SOFT_RESET:
        for channel in pwms:
            kept["duties"][str(channel)] = 0  # the port stops them, and leaves their pins connected
    else:
        kept.update(_AFTER_HARD_RESET)
    kept["cause"] = cause
    with VfsPosix().open(_path, "w") as file:
        json.dump(kept, file)


def log_error(text: str) -> None:
    errors.append(text)
    print("E (0) " + text)


def schedule(callback: "Callable[[Any], object]", argument: object) -> None:
    """As the port's timer interrupt does: a full queue drops the call, and says nothing."""
    global dropped
    if len(_queue) < _SCHEDULER_DEPTH:
        _queue.append((callback, argument))
    else:
        dropped += 1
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
        if _miscompiles_stores:
            source = re.sub(r"(\[[1-9]\d*\] = )", lambda store: store.group(1) + "1 + ", source)
    _exec(source, names)


def _repr_after_compiling(value: object) -> str:
    """The unix port's REPL cannot be hooked, but each question from the host ends in one `repr`."""
    stall(_COMPILE_US)
    return _repr(value)
