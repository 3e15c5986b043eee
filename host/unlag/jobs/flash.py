"""flash: installing the firmware."""

import os
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path

from unlag.arguments import checked
from unlag.board import Board
from unlag.board_file import BoardLike, as_board
from unlag.errors import BoardError, InputError
from unlag.install import bootsel, bundle
from unlag.install.backup import Confirm, never
from unlag.install.board_files import BoardFiles
from unlag.install.images import OLDEST_MICROPYTHON, dotted
from unlag.install.update import Changes, update
from unlag.jobs.connect import VIRTUAL_PORTS, Port, connect
from unlag.jobs.control import no_driver
from unlag.jobs.micropython import install_on_esp32, install_on_pico, offer_micropython
from unlag.link.device import FLASH_MARKER, Device, Status
from unlag.link.ports import attached_ports, find_port
from unlag.link.repl import NoMicroPython
from unlag.progress import Progress, no_progress
from unlag.result import Brief
from unlag.virtual.memory import state_dir


@dataclass(frozen=True)
class Flashed(Brief):
    port: str
    board: Board
    micropython: str
    compiled: bool
    changes: Changes
    status: Status


@checked
def flash(
    port: Port = None,
    *,
    board: BoardLike | None = None,
    image: Path | None = None,
    confirm: Confirm = never,
    progress: Progress = no_progress,
    keep_main: bool | Confirm = False,
    has_wifi: Callable[[], bool | None] = lambda: None,
) -> Flashed:
    """Install or update the firmware, and leave the board running its stored design, if it has one.

    A blank board gets MicroPython first: `image`, or else the stock one. That is a Pico in BOOTSEL mode,
    whose drive may be given as the `port`, or an ESP32 on which no usable MicroPython answers. An ESP32
    always gets an `image` that is given. If nothing says which Pico it is, `has_wifi` is asked.

    `confirm` is asked before anything of the user's is replaced; unless it agrees, nothing changes.
    `keep_main` leaves the user's own main.py to run beside unlag. It may be a function to ask.
    If this is cut short, calling it again finishes the job.
    """
    board, backups = as_board(board) if board else None, backup_dir()
    copy = None  # of an ESP32's whole flash
    if drive := _bootsel_drive(port):
        port = install_on_pico(drive, board, image, confirm, progress, has_wifi)
    elif image:
        port, copy = install_on_esp32(_esp32_port(port, image), board, image, backups, confirm, progress)

    progress("Connecting", 0.0)
    with ExitStack() as stack:
        try:
            device = stack.enter_context(connect(port, board=board))
            version, mpy = _require_micropython(device)
        except NoMicroPython as lack:
            stack.close()
            if drive or image or isinstance(port, Device):
                raise
            port, copy = offer_micropython(str(port or find_port()), board, lack, backups, confirm, progress)
            device = stack.enter_context(connect(port, board=board))
            version, mpy = _require_micropython(device)
        board = _identify(device, board)
        firmware = bundle.loadable_files(board, mpy)
        compiled = any(path.endswith(".mpy") for path in firmware)
        if not compiled and board.arch == "xtensawin" and version.startswith("1.25."):
            raise BoardError(
                f"This computer cannot compile the firmware for the {board.title}, and its MicroPython "
                f"{version} would compile it wrongly.",
                "Give `image` with MicroPython 1.26 or newer, from micropython.org/download.",
            )
        parking = bundle.default_parking_file(board)
        keep = keep_main if callable(keep_main) else lambda _: keep_main
        changes = update(BoardFiles(device.repl), firmware, parking, backups, confirm, progress, keep)
        progress("Starting", 1.0)
        device.restart()
        # In one command, and in this order, since writing to the flash would hold up a running design.
        device.call(f"api.wake() or __import__('os').remove('/{FLASH_MARKER}') or unlag_fw.api.power_up()")
        if copy:
            changes = replace(changes, copies=(copy, *changes.copies))
        return Flashed(device.repl.name, board, version, compiled, changes, device.status())


def backup_dir() -> Path:
    return state_dir() / "backups"


def _bootsel_drive(port: Port) -> bootsel.Drive | None:
    if port:
        named = isinstance(port, str | Path) and port not in VIRTUAL_PORTS and os.path.isdir(port)
        return bootsel.drive_at(Path(str(port))) if named else None
    drives = bootsel.find_drives()
    boards = [str(drive.folder) for drive in drives] + attached_ports()
    if len(boards) > 1:
        raise InputError(f"There are {len(boards)} boards: {', '.join(boards)}.", "Choose one with `port`.")
    if not boards and (device := bootsel.unmounted_drive()):
        raise BoardError(
            "A Pico is in BOOTSEL mode, but its drive is not mounted.",
            f"Run `udisksctl mount -b {device}`, and then `unlag flash` again.",
        )
    return drives[0] if drives else None


def _esp32_port(port: Port, image: Path) -> str:
    if isinstance(port, Device) or port in VIRTUAL_PORTS:
        raise InputError(
            "A board that is virtual or already open keeps its MicroPython.", "Leave `image` out."
        )
    if image.suffix.lower() == ".uf2":
        raise InputError(
            f"{image} is for a Pico in BOOTSEL mode, and none was found.",
            "Plug it in with BOOTSEL held, and leave `port` out. An ESP32 takes the .bin file.",
        )
    return str(port or find_port())


def _require_micropython(device: Device) -> tuple[str, int]:
    """Refuse a MicroPython that cannot run unlag. Return its version and its `sys.implementation._mpy`."""
    device.repl.run("from sys import implementation")
    name, release, mpy = device.repl.evaluate(
        "(implementation.name, implementation.version[:3], getattr(implementation, '_mpy', 0))"
    )
    version = dotted(release)
    if name != "micropython" or release < OLDEST_MICROPYTHON:
        is_esp32 = device.board and device.board.family == "esp32"
        raise (NoMicroPython if is_esp32 else BoardError)(
            f"The board on {device.repl.name} has {name} {version}, "
            f"and unlag needs MicroPython {dotted(OLDEST_MICROPYTHON)} or newer.",
            "Plug a Pico in with BOOTSEL held and run `unlag flash` again.",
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
        raise no_driver(device)
    if named and not device.could_be(named):
        raise InputError(
            f"`board` names a {named.title}, and the board on {device.repl.name} is a {found.title}.",
            "Leave `board` out.",
        )
    return named or found
