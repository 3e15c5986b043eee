"""boards: which ports may have a board on them, and which board that is."""

from dataclasses import dataclass

from unlag.board import Board
from unlag.errors import BoardError
from unlag.jobs.connect import Port, connect
from unlag.link.ports import attached_ports


@dataclass(frozen=True)
class Attached:
    """`machine` is MicroPython's name for the board. `board` is the nearest one that unlag knows."""

    port: str
    machine: str = ""
    board: Board | None = None
    exact: bool = False
    problem: str = ""


def identify(port: Port) -> Attached:
    """Needs MicroPython but no firmware. A design carries on, but code in the foreground is interrupted."""
    with connect(port) as device:
        board = device.board
        return Attached(device.repl.name, device.machine, board, bool(board and device.is_exactly(board)))


def attached_boards(ask: bool = False) -> list[Attached]:
    """The ports are opened only with `ask`, since a USB serial bridge may belong to anything."""
    found = []
    for port in attached_ports():
        try:
            found.append(identify(port) if ask else Attached(port))
        except BoardError as error:
            found.append(Attached(port, problem=str(error)))
    return found
