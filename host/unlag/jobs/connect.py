"""Reaching a board by its name."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from unlag.arguments import checked
from unlag.board_file import BoardLike, as_board
from unlag.errors import InputError
from unlag.link.device import Device
from unlag.link.ports import find_port, open_port
from unlag.link.repl import Repl
from unlag.virtual.bench import Bench

VIRTUAL_PORTS = ("sim", "sim-pico")

# The longest silences allowed: for the first prompt, and for a command. A URL may lead to an
# emulator, which is some fifty times slower than a board.
_SERIAL_TIMEOUT_S = (5, 20)
_URL_TIMEOUT_S = (45, 180)
_RETRY_S = 1.0  # after this much silence, bytes may have been lost

# A port's name, an open device, or None for the one board that is attached.
Port = str | Path | Device | None


@checked
@contextmanager
def connect(
    port: Port = None, *, board: BoardLike | None = None, bench: Bench | None = None, scratch: bool = False
) -> Iterator[Device]:
    """Open a board. Every job also takes an open device as its port, so jobs can share one connection.

    The other arguments are for virtual boards: the `board` that `sim` is to be, the `bench` to wire
    to it from now on, and whether to use a `scratch` board that starts blank and keeps nothing.
    """
    if bench and port not in VIRTUAL_PORTS:
        raise InputError(
            "A simulated sensor needs a virtual board.", "Add `port=sim`, or leave the sensor out."
        )
    if isinstance(port, Device):
        yield port
    elif port in VIRTUAL_PORTS:
        from unlag.virtual.session import virtual_device

        with virtual_device(str(port), None if board is None else as_board(board), bench, scratch) as device:
            yield device
    else:
        name = str(port or find_port())
        greeting_s, command_s = _URL_TIMEOUT_S if "://" in name else _SERIAL_TIMEOUT_S
        repl = Repl(open_port(name), name, command_s, min(_RETRY_S, command_s))
        try:
            repl.enter(timeout_s=greeting_s)
            yield Device(repl)
        finally:
            repl.close()
