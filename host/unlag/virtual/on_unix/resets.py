"""Resets. This process ends at each one, and ../unix.py starts it again. `kept` crosses that in a file."""

import sys

from vfs import VfsPosix  # type: ignore[attr-defined]  # only the unix port has it

PWRON_RESET, HARD_RESET, WDT_RESET, SOFT_RESET = 1, 2, 3, 5  # as the ESP32 port numbers them
_RESTARTING = "\x00the chip restarts\x00"  # as in ../unix.py
_PATH = sys.argv[1] + "/kept"

with VfsPosix().open(_PATH, "r") as _file:
    cause, kept = eval(_file.read() or "PWRON_RESET, {}")  # the file is empty at power-up


def reset(new_cause: int) -> None:
    """Stop dead, with no `finally` run, and wait to be started again."""
    _save(new_cause)
    sys.stdout.write(_RESTARTING)
    while sys.stdin.read(1):
        pass
    sys.exit()


def _save(new_cause: int) -> None:
    with VfsPosix().open(_PATH, "w") as file:
        file.write(str((new_cause, kept)))


sys.atexit(lambda: _save(SOFT_RESET))  # the unix port exits at the REPL's Ctrl-D
