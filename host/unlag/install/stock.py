"""Stock MicroPython images: downloaded once, checked, and cached."""

import hashlib
import http.client
import re
import urllib.request
from pathlib import Path

import platformdirs

from unlag.atomic import replacing
from unlag.board import Board
from unlag.errors import BoardError, InputError
from unlag.install.esp32 import read_esp32_image
from unlag.install.images import MAX_IMAGE_BYTES, dotted
from unlag.install.uf2 import Uf2, read_uf2

_TIMEOUT_S = 20


def cached_image_path(board: Board) -> Path:
    if not board.image or not board.image.url:
        raise InputError(
            f"unlag knows no MicroPython image for the {board.name}.",
            "Download one from micropython.org/download and give it with `image`.",
        )
    return platformdirs.user_cache_path("unlag") / board.image.url.rpartition("/")[2]


def stock_image(board: Board) -> Path:
    """Return the path of the board's image. A cached copy that is damaged is downloaded again."""
    path = cached_image_path(board)
    assert board.image
    url = board.image.url
    if path.is_file() and not _defect(path, board):
        return path
    by_hand = f"Download {url} yourself and save it as {path}, or give another with `image`."
    try:
        with urllib.request.urlopen(url, timeout=_TIMEOUT_S) as response:
            image = response.read(MAX_IMAGE_BYTES)
    except (OSError, ValueError, http.client.HTTPException) as error:
        raise BoardError(f"MicroPython could not be downloaded ({error}).", by_hand) from error
    path.parent.mkdir(parents=True, exist_ok=True)
    with replacing(path) as download:
        download.write(image)
        download.flush()
        if defect := _defect(Path(download.name), board):
            raise BoardError(f"The MicroPython image that was downloaded {defect}.", by_hand)
    return path


def _defect(path: Path, board: Board) -> str:
    """Return what is wrong with the image, or "".

    With no checksum to go by, it must be whole, for this chip and board, and the release in its name.
    """
    assert board.image
    if board.image.sha256:
        sound = hashlib.sha256(path.read_bytes()).hexdigest() == board.image.sha256
        return "" if sound else "has the wrong SHA-256"
    try:
        found = read_uf2(path) if board.family == "rp2" else read_esp32_image(path)
    except InputError as error:
        return error.cause.removeprefix(f"{path} ").rstrip(".")
    if found.chip != board.chip:
        return f"is for an {found.chip.upper()}, not an {board.chip.upper()}"
    # Each RP2 board has its own build, and one board's would format another's files.
    if isinstance(found, Uf2) and board.machine.encode() not in found.program:
        return f"is not for the {board.title}"
    named = re.search(r"-v(\d+\.\d+)", path.name)
    if named and named[1] != dotted(found.release):
        return f"holds MicroPython {dotted(found.release)}, not {named[1]}"
    return ""
