"""flash: installing the firmware."""

from dataclasses import dataclass
from pathlib import Path

from unlag.board import Board
from unlag.errors import BoardError, InputError
from unlag.install import bundle
from unlag.install.backup import Confirm, never
from unlag.install.board_files import BoardFiles
from unlag.install.update import Changes, update
from unlag.jobs.connect import Port, connect
from unlag.link.device import Device, Status
from unlag.progress import Progress, no_progress
from unlag.virtual.memory import state_dir

OLDEST_MICROPYTHON = (1, 25)


@dataclass(frozen=True)
class Flashed:
    port: str
    board: Board
    micropython: str
    compiled: bool
    changes: Changes
    status: Status


def flash(
    port: Port = None,
    *,
    board: Board | None = None,
    confirm: Confirm = never,
    progress: Progress = no_progress,
) -> Flashed:
    """Install or update the firmware, and leave the board running its stored design, if it has one.

    `confirm` is asked before anything of the user's is replaced; unless it agrees, nothing changes.
    If this is cut short, calling it again finishes the job.
    """
    progress("Connecting", 0.0)
    with connect(port, board=board) as device:
        version, mpy = _require_micropython(device)
        board = _identify(device, board)
        firmware = bundle.loadable_files(board, mpy)
        parking = bundle.default_parking_file(board)
        changes = update(BoardFiles(device.repl), firmware, parking, backup_dir(), confirm, progress)
        progress("Starting", 1.0)
        device.restart()
        device.call("api.power_up()")
        compiled = any(path.endswith(".mpy") for path in firmware)
        return Flashed(device.repl.name, board, version, compiled, changes, device.status())


def backup_dir() -> Path:
    return state_dir() / "backups"


def _require_micropython(device: Device) -> tuple[str, int]:
    """Its version, and its `sys.implementation._mpy`."""
    device.repl.run("from sys import implementation")
    name, release, mpy = device.repl.evaluate(
        "(implementation.name, implementation.version[:3], getattr(implementation, '_mpy', 0))"
    )
    version, oldest = (".".join(map(str, numbers)) for numbers in (release, OLDEST_MICROPYTHON))
    if name != "micropython" or release < OLDEST_MICROPYTHON:
        raise BoardError(
            f"The board on {device.repl.name} has {name} {version}, "
            f"and unlag needs MicroPython {oldest} or newer.",
            "Plug a Pico in with BOOTSEL held and run `unlag flash` again; for an ESP32, add --image.",
        )
    if not mpy >> 10:  # these bits name the architecture of the native emitter
        raise BoardError(
            f"The MicroPython on {device.repl.name} was built without viper.",
            "Install a stock build from micropython.org/download.",
        )
    return version, mpy


def _identify(device: Device, named: Board | None) -> Board:
    found = device.board
    if found is None:
        raise BoardError(
            f"The board on {device.repl.name} is a {device.machine!r}, and unlag has no driver for its chip.",
            "`unlag boards` lists the ones that it supports.",
        )
    if named and named.chip != found.chip:
        raise InputError(
            f"--board names a {named.title}, and the board on {device.repl.name} is a {found.title}.",
            "Leave --board out.",
        )
    return named or found
