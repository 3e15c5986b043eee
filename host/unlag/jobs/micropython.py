"""flash, the first half: MicroPython itself, for a blank board or as part of a single UF2."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from unlag.arguments import checked
from unlag.atomic import write_file
from unlag.board import Board
from unlag.board_file import BoardLike, as_board, boards_with, load_board
from unlag.design.file import as_design
from unlag.errors import BoardError, InputError
from unlag.install import bootsel, bundle
from unlag.install.backup import Confirm, keep_copy, require_consent
from unlag.install.esp32 import Esp32Image, Esptool, detect_chip, read_esp32_image
from unlag.install.filesystem import BLOCK_BYTES
from unlag.install.images import GET_AN_IMAGE, dotted
from unlag.install.stock import cached_image_path, stock_image
from unlag.install.uf2 import Uf2, filesystem_sectors, read_uf2
from unlag.install.update import Copy
from unlag.jobs.connect import connect
from unlag.jobs.control import config_for
from unlag.link.ports import attached_ports, close_port, is_a_pico, open_port
from unlag.link.repl import NoMicroPython
from unlag.model import Design
from unlag.progress import Progress
from unlag.result import Brief

_START_TIMEOUT_S = 30
_POLL_S = 0.25
_MPY_6_3 = {0x006, 0x306}  # without native code, and with it


@dataclass(frozen=True)
class SingleUf2(Brief):
    path: Path
    board: Board
    micropython: str
    compiled: bool
    size_bytes: int


@checked
def write_uf2(
    path: Path | str,
    design: Design | str | Path | None = None,
    *,
    board: BoardLike | None = None,
    image: Path | None = None,
) -> SingleUf2:
    """Write one file with MicroPython, the firmware and `design`. It replaces all of a board's files."""
    design, board = as_design(design) if design else None, as_board(board) if board else None
    if Path(path).suffix.lower() != ".uf2":
        raise InputError(f"{path} is the file to write, and that is not a UF2's name.", "End it in .uf2.")
    if design and board and board.name != design.board.name:
        raise InputError(
            f"The design is for a {design.board.title}, not a {board.title}.", "Leave `board` out."
        )
    board = design.board if design else board
    config = config_for(design) if design else None
    if board and board.family != "rp2":
        raise InputError(f"A {board.title} has no UF2 drive.", "Use `unlag flash` on its port.")
    image = image or stock_image(board or load_board())
    if Path(path).exists() and image.exists() and image.samefile(path):
        raise InputError(f"{path} is the MicroPython image itself.", "Write the UF2 under another name.")
    micropython = read_uf2(image)
    board = _board_for(micropython, image, board)

    # There is no board to ask. If mpy-cross still emits the format of 1.25, all releases up to its own do.
    files = bundle.firmware_files(board.family, board.arch)
    formats = {mpy & 0x3FF for mpy in bundle.mpy_formats(files)}
    compiled = micropython.release <= (bundle.compiler_release() or ()) and formats <= _MPY_6_3
    if not compiled:
        files = bundle.firmware_files(board.family, None)
    files[bundle.PARKING_FILE] = bundle.parking_file(config) if config else bundle.default_parking_file(board)
    if config:
        files[bundle.CONFIG_FILE] = config.pack()

    contents = micropython.pack(filesystem_sectors(files, micropython.storage or _storage_of(board)))
    write_file(path, contents)
    return SingleUf2(Path(path), board, dotted(micropython.release), compiled, len(contents))


def install_on_pico(
    drive: bootsel.Drive,
    board: Board | None,
    image: Path | None,
    confirm: Confirm,
    progress: Progress,
    has_wifi: Callable[[], bool | None] = lambda: None,
) -> str:
    """Write MicroPython alone, which leaves a filesystem as it is. Returns the port that then appears.

    A Pico with Wi-Fi looks like one without. If nothing names the board, `has_wifi` is asked.
    """
    micropython = None
    if image:
        micropython = read_uf2(image)
        board = _board_for(micropython, image, board)
    elif not board and (wifi := has_wifi()) is not None:
        board = next(other for other in boards_with(drive.chip) if other.name.endswith("-w") == wifi)
    guessed = not board
    board = board or boards_with(drive.chip)[0]
    if board.chip != drive.chip:
        raise InputError(
            f"The board at {drive.folder} has an {drive.chip.upper()}, so it is not a {board.title}.",
            "Check `board` and `image`.",
        )
    source = image or cached_image_path(board)
    warning = (
        f"{source.name} would replace the program on the board at {drive.folder}. No copy can be made "
        f"through that drive. Files that MicroPython for the {board.title} stored there are kept."
    )
    if guessed:
        warning += " A board with Wi-Fi looks the same, and would lose its files: name it with `board`."
    require_consent(confirm, warning)

    progress("Fetching MicroPython", 0.0)
    micropython = micropython or read_uf2(stock_image(board))
    progress("Writing MicroPython", 0.3)
    others = set(attached_ports())
    drive.write(micropython.pack({}))
    return _await_port(lambda: sorted(set(attached_ports()) - others), progress)


def install_on_esp32(
    port: str, board: Board | None, image: Path, backups: Path, confirm: Confirm, progress: Progress
) -> tuple[str, Copy]:
    """Returns the board's port, whose name changes if it is the chip's own USB, and the copy of its flash."""
    micropython = read_esp32_image(image)
    if board and board.chip != micropython.chip:
        raise InputError(f"{image} is for an {micropython.chip}, not a {board.title}.", GET_AN_IMAGE)
    esptool = Esptool(port, micropython, progress)
    require_consent(
        confirm,
        f"{image.name} would replace the program on {port}, and may erase its files. "
        f"A copy of the whole flash is kept in {backups}.",
    )
    close_port(open_port(port))  # for a better message than esptool's, if it is busy or forbidden
    return _write_esp32(port, esptool, micropython, backups, progress)


def offer_micropython(
    port: str, board: Board | None, lack: NoMicroPython, backups: Path, confirm: Confirm, progress: Progress
) -> tuple[str, Copy]:
    """Install the stock MicroPython on what may be an ESP32. Even finding out resets it, so ask first."""
    if is_a_pico(port) or (board and board.family != "esp32"):
        raise lack
    if not confirm(
        f"{lack.cause} If it is an ESP32, unlag can download MicroPython and install it. That replaces its "
        f"program, and may erase its files. A copy of the whole flash is kept in {backups}."
    ):
        raise NoMicroPython(
            lack.cause, "Check `port`, or reset the board. To put MicroPython on an ESP32, add `confirm`."
        ) from lack
    if board is None:
        progress("Asking which chip it is", 0.0)
        chip = detect_chip(port)
        board = next(iter(boards_with(chip)), None)
        if board is None:
            raise BoardError(
                f"The board on {port} is an {chip.upper()}, and unlag has no driver for it.",
                "`unlag boards` lists the ones that it supports.",
            )
    progress("Fetching MicroPython", 0.0)
    micropython = read_esp32_image(stock_image(board))
    return _write_esp32(port, Esptool(port, micropython, progress), micropython, backups, progress)


def _write_esp32(
    port: str, esptool: Esptool, micropython: Esp32Image, backups: Path, progress: Progress
) -> tuple[str, Copy]:
    others = set(attached_ports()) - {port}
    flash = esptool.read_flash()
    copy = Copy("flash", keep_copy(backups, f"{micropython.chip}-flash.bin", flash))
    esptool.write_image(erase=not micropython.finds_files_in(flash))
    return _await_port(lambda: sorted(set(attached_ports()) - others) or [port], progress), copy


def _await_port(candidates: Callable[[], list[str]], progress: Progress) -> str:
    """Wait for MicroPython to answer. A new port is listed before it opens, and formatting takes time."""
    progress("Waiting for MicroPython", 0.9)
    deadline = time.monotonic() + _START_TIMEOUT_S
    cause = "No new port appeared."
    remedy = "Reset the board, and run `unlag flash` with no `image` to finish."
    while time.monotonic() < deadline:
        for name in candidates():
            try:
                with connect(name):
                    return name
            except BoardError as error:
                cause = str(error)
        time.sleep(_POLL_S)
    raise BoardError(f"MicroPython was written, but cannot be reached. {cause}", remedy)


def _board_for(micropython: Uf2, image: Path, named: Board | None) -> Board:
    """Find the board that an image is for. One that names no built-in board suits any with its chip."""
    alike = boards_with(micropython.chip)
    own = next((board for board in alike if board.machine.encode() in micropython.program), None)
    if named and (named.chip != micropython.chip or (own and own.machine != named.machine)):
        made_for = own.title if own else micropython.chip.upper()
        raise InputError(f"{image} is for the {made_for}, not the {named.title}.", GET_AN_IMAGE)
    return named or own or alike[0]


def _storage_of(board: Board) -> range:
    if not board.image or not board.image.filesystem_blocks:
        raise InputError(
            f"Nothing says where MicroPython keeps its files on the {board.title}.",
            "Add an [image] table to the board file.",
        )
    start = board.image.filesystem_offset
    return range(start, start + board.image.filesystem_blocks * BLOCK_BYTES)
