"""The littlefs image that MicroPython mounts on an RP2 board (ports/rp2/modules/_boot.py)."""

from collections.abc import Mapping
from pathlib import PurePosixPath
from typing import Any

from littlefs import LittleFS, UserContext

BLOCK_BYTES = 4096
_PROGRAM_BYTES = 256
_DISK_VERSION = 0x00020000  # the oldest, which every MicroPython reads


def build_filesystem(files: Mapping[str, bytes], blocks: int) -> bytes:
    filesystem = _open(UserContext(blocks * BLOCK_BYTES), blocks, disk_version=_DISK_VERSION)
    filesystem.format()
    filesystem.mount()
    for path, contents in files.items():
        filesystem.makedirs(str(PurePosixPath("/", path).parent), exist_ok=True)
        with filesystem.open(path, "wb") as file:
            file.write(contents)
    return bytes(filesystem.context.buffer)


def read_filesystem(image: bytes) -> dict[str, bytes]:
    filesystem = _open(UserContext(buffer=bytearray(image)), len(image) // BLOCK_BYTES)
    filesystem.mount()
    files = {}
    for folder, _, names in filesystem.walk("/"):
        for name in names:
            path = str(PurePosixPath(folder, name)).lstrip("/")
            with filesystem.open(path, "rb") as file:
                files[path] = file.read()
    return files


def _open(context: UserContext, blocks: int, **options: Any) -> LittleFS:
    return LittleFS(
        context, mount=False, block_size=BLOCK_BYTES, block_count=blocks, prog_size=_PROGRAM_BYTES, **options
    )
