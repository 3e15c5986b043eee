"""boards: which ports may have a board on them, and which board that is."""

from dataclasses import dataclass

from unlag.arguments import checked
from unlag.board import Board
from unlag.errors import BoardError
from unlag.jobs.connect import Port, connect
from unlag.link.ports import attached_ports
from unlag.result import Brief


@dataclass(frozen=True)
class Attached(Brief):
    """An attached board. `machine` is MicroPython's name for it, and `board` the nearest that unlag knows."""

    port: str
    machine: str = ""
    board: Board | None = None
    exact: bool = False
    problem: str = ""


@checked
def identify(port: Port) -> Attached:
    """Ask a board what it is. Any MicroPython will do. A design carries on; foreground code is stopped."""
    with connect(port) as device:
        board = device.board
        return Attached(device.repl.name, device.machine, board, bool(board and device.is_exactly(board)))


@checked
def attached_boards(ask: bool = False) -> list[Attached]:
    """List the attached boards. Ports are opened only with `ask`, since a serial bridge could be anything."""
    found = []
    for port in attached_ports():
        try:
            found.append(identify(port) if ask else Attached(port))
        except BoardError as error:
            found.append(Attached(port, problem=str(error)))
    return found
