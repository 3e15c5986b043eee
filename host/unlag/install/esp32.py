"""Putting MicroPython on an ESP32, with esptool."""

import hashlib
import importlib.util
import re
import shutil
import struct
import subprocess
import sys
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from unlag.errors import BoardError, InputError
from unlag.install.images import GET_AN_IMAGE, read_image, release_in
from unlag.progress import Progress

# By the chip id in an image's header. The offset is `flash_offset` in MicroPython's board.json files.
_CHIPS = {0: ("esp32", 0x1000), 2: ("esp32s2", 0x1000), 5: ("esp32c3", 0), 9: ("esp32s3", 0)}
_IMAGE_MAGIC = b"\xe9"
_CHIP_ID = slice(12, 14)
_HEADER_BYTES, _SEGMENT_COUNT, _HAS_DIGEST = 24, 1, 23
_PARTITION_TABLE = 0x8000
_PARTITION = struct.Struct("<2s2xII16s4x")  # magic, offset, size, label
_PARTITION_MAGIC = b"\xaa\x50"
_SECTOR_BYTES = 4096
_BAUD = 460800


@dataclass(frozen=True)
class Esp32Image:
    """A bootloader, a partition table and MicroPython, for `offset`. The files go at `storage_offset`."""

    path: Path
    chip: str
    offset: int
    storage_offset: int
    release: tuple[int, int] = (0, 0)

    def finds_files_in(self, flash: bytes) -> bool:
        """Return whether either of littlefs's two superblocks is where this MicroPython will look."""
        starts = (self.storage_offset, self.storage_offset + _SECTOR_BYTES)
        return any(flash.startswith(b"littlefs", start + 8) for start in starts)


def read_esp32_image(path: Path) -> Esp32Image:
    contents = read_image(path)
    known = _CHIPS.get(int.from_bytes(contents[_CHIP_ID], "little"))
    if not contents.startswith(_IMAGE_MAGIC) or not known:
        raise InputError(
            f"{path} is not an image for an ESP32, ESP32-S2, ESP32-S3 or ESP32-C3.", GET_AN_IMAGE
        )
    chip, offset = known
    table = contents[_PARTITION_TABLE - offset :][:_SECTOR_BYTES].ljust(_SECTOR_BYTES)
    partitions = {
        label.rstrip(b"\0"): range(start, start + size)
        for magic, start, size, label in _PARTITION.iter_unpack(table)
        if magic == _PARTITION_MAGIC
    }
    if not partitions:
        raise InputError(f"{path} has no partition table.", "Use the .bin file, and not the .app-bin.")
    if any(_is_damaged(contents[part.start - offset :]) for part in partitions.values()):
        raise InputError(f"{path} is damaged or cut short.", "Download it again.")
    release = release_in(contents, path)
    # With no partition of that name, MicroPython makes one of the rest of the flash.
    storage = partitions[b"vfs"].start if b"vfs" in partitions else max(p.stop for p in partitions.values())
    return Esp32Image(path, chip, offset, storage, release)


def detect_chip(port: str) -> str:
    """Ask the chip's boot ROM what it is. The board stays in its bootloader."""
    command, joiner = _esptool()
    asking = ["--port", port, "--after", f"no{joiner}reset", f"read{joiner}mac"]
    names = re.findall(r"(?:Detecting chip type\.\.\.|Connected to) +(ESP[\w-]+)", _run(command + asking))
    return names[-1].lower().replace("-", "") if names else "unknown chip"


def _is_damaged(program: bytes) -> bool:
    """Return whether an ESP-IDF application differs from the SHA-256 that ends it. Other data passes."""
    if not program.startswith(_IMAGE_MAGIC) or len(program) < _HEADER_BYTES or not program[_HAS_DIGEST]:
        return False
    end = _HEADER_BYTES
    for _ in range(program[_SEGMENT_COUNT]):  # each is an address, a length and that many bytes
        end += 8 + int.from_bytes(program[end + 4 : end + 8], "little")
    end = (end // 16 + 1) * 16  # a checksum byte ends the padding
    return hashlib.sha256(program[:end]).digest() != program[end : end + 32]


class Esptool:
    """Runs esptool, which refuses a board whose chip is not the image's, and checks what it has written."""

    def __init__(self, port: str, image: Esp32Image, progress: Progress) -> None:
        self._image, self._progress = image, progress
        self._command, self._joiner = _esptool()
        self._command += ["--chip", image.chip, "--port", port, "--baud", str(_BAUD)]

    def read_flash(self) -> bytes:
        """Read the whole flash. The board stays in its bootloader, which may have taken a button to reach."""
        with tempfile.TemporaryDirectory() as folder:
            copy = Path(folder, "flash.bin")
            reading = ["--after", f"no{self._joiner}reset", f"read{self._joiner}flash", "0", "ALL", str(copy)]
            _run(self._command + reading, partial(self._progress, "Copying the board's flash"))
            return copy.read_bytes()

    def write_image(self, erase: bool) -> None:
        place = [hex(self._image.offset), str(self._image.path.resolve())]
        writing = [f"write{self._joiner}flash", *(["--erase-all"] if erase else []), *place]
        _run(self._command + writing, partial(self._progress, "Writing MicroPython"))


def _esptool() -> tuple[list[str], str]:
    """Return esptool's command line, and the character that joins the words in its commands' names."""
    command = esptool_command()
    version = re.search(r"(\d+)\.\d+", _run([*command, "version"]))
    return command, "_" if version and int(version[1]) < 5 else "-"


def _run(command: list[str], report: Callable[[float], None] = lambda _: None) -> str:
    """Run esptool, `report` the share that it has done, and return the end of what it printed."""
    output = b""
    with subprocess.Popen(
        command, bufsize=0, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, stderr=subprocess.STDOUT
    ) as process:
        assert process.stdout
        try:
            while chunk := process.stdout.read(4096):
                output = output[-4096:] + chunk
                if percents := re.findall(rb"(\d+(?:\.\d+)?) ?%", chunk):
                    report(float(percents[-1]) / 100)
        except BaseException:
            process.kill()
            raise
    text = output.decode(errors="replace").strip()
    if process.returncode:
        fatal = re.search(r"error occurred: (.+)", text)
        complaint = (fatal[1] if fatal else text.rpartition("\n")[2]).strip().rstrip(".")
        raise BoardError(
            f"esptool failed: {complaint}.",
            "Check that the image is for this chip. Plug the board in with BOOT held, and try again.",
        )
    return text


def esptool_command() -> list[str]:
    if importlib.util.find_spec("esptool"):
        return [sys.executable, "-m", "esptool"]
    if program := shutil.which("esptool") or shutil.which("esptool.py"):
        return [program]
    raise InputError(
        "Putting MicroPython on an ESP32 takes esptool, which is not installed.",
        "Run `pip install esptool`, or install unlag with its esp32 extra.",
    )
