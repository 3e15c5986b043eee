"""One command at a time on a virtual board, as on a serial port.

Each command powers up its own copy of the board and stores it afterwards, so of two at once, the one that
ended last would undo the other's work. The operating system frees the lock however a process ends.
"""

import sys
from collections.abc import Iterator
from contextlib import contextmanager

from unlag.errors import BoardError
from unlag.virtual.memory import made_state_dir


@contextmanager
def exclusive(name: str) -> Iterator[None]:
    with open(made_state_dir() / f"{name}.lock", "ab") as file:
        try:
            _lock(file.fileno())
        except (BlockingIOError, PermissionError) as error:
            raise BoardError(
                f"{name} is in use by another command.",
                "Let that one end, or set UNLAG_STATE_DIR to another folder for a second board.",
            ) from error
        yield


def _lock(descriptor: int) -> None:
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
