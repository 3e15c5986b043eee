"""MicroPython for the RP2040 and RP2350 as UF2 files (boot/uf2.h in the Pico SDK)."""

import re
import struct
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from unlag.errors import InputError
from unlag.install.filesystem import BLOCK_BYTES, blocks_in_use, build_filesystem
from unlag.install.images import GET_AN_IMAGE, MAX_IMAGE_BYTES, read_image, release_in

_FLASH = 0x10000000
_PAGE_BYTES = 256
_BLOCK = struct.Struct("<8s6I476sI")  # magic, flags, address, size, number, count, family, data, magic
_MAGIC_START, _MAGIC_END = b"UF2\nWQ]\x9e", 0x0AB16F30
_NOT_MAIN_FLASH, _FAMILY_ID_PRESENT = 0x1, 0x2000
_FAMILY_IDS = {"rp2040": 0xE48BFF56, "rp2350": 0xE48BFF59}  # the RP2350's is for its Arm cores
_ABSOLUTE_FAMILY_ID = 0xE48BFF57

# The SDK's binary_info_block_device: type 7, MicroPython's tag, and then its name, address and size.
_BLOCK_DEVICE = re.compile(rb"\x07\x00MP(.{12})", re.DOTALL)


@dataclass(frozen=True)
class Uf2:
    """A MicroPython image for a Pico.

    `program` is the flash from its start, in whole sectors. `storage` is where the files go.

    `preamble` is the block that picotool puts first for erratum RP2350-E10. It has its own family
    and numbering.
    """

    chip: str
    release: tuple[int, int]
    program: bytes
    storage: range | None
    preamble: bytes

    def pack(self, sectors: Mapping[int, bytes]) -> bytes:
        """Pack the program into a UF2, with more `sectors` by their offsets in the flash.

        The boot ROM restarts once it has all the blocks, so they are numbered as one run. The RP2040's
        erases at every sixteenth block number, whatever the address (erratum RP2040-E14), so each
        sector is sent whole.

        The preamble is addressed to the end of 16 MB. A smaller flash wraps that to its last sector, which
        holds files, and the A2 boot ROM erases it. So it is moved to the program's last page, which the
        ROM then erases and writes again.
        """
        last_page = _FLASH + len(self.program) - _PAGE_BYTES
        blocks = _BLOCK.iter_unpack(self.preamble)
        preamble = b"".join(_BLOCK.pack(*block[:2], last_page, *block[3:]) for block in blocks)
        pages = [
            (_FLASH + offset + start, data[start : start + _PAGE_BYTES])
            for offset, data in [(0, self.program), *sorted(sectors.items())]
            for start in range(0, len(data), _PAGE_BYTES)
        ]
        head, count, family = (_MAGIC_START, _FAMILY_ID_PRESENT), len(pages), _FAMILY_IDS[self.chip]
        return preamble + b"".join(
            _BLOCK.pack(*head, address, _PAGE_BYTES, number, count, family, page, _MAGIC_END)
            for number, (address, page) in enumerate(pages)
        )


def read_uf2(path: Path) -> Uf2:
    contents = read_image(path)
    if not contents.startswith(_MAGIC_START):
        raise InputError(f"{path} is not a UF2 file.", GET_AN_IMAGE)
    damaged = InputError(f"{path} is damaged or cut short.", "Download it again.")
    if len(contents) % _BLOCK.size:
        raise damaged
    pages: dict[int, bytes] = {}
    preamble, runs = b"", set()
    for block in _BLOCK.iter_unpack(contents):
        start, flags, address, size, _, count, family, data, end = block
        if (start, end) != (_MAGIC_START, _MAGIC_END):
            raise damaged
        if family == _ABSOLUTE_FAMILY_ID and not pages:
            preamble += _BLOCK.pack(*block)
        elif not flags & _NOT_MAIN_FLASH:
            pages[address - _FLASH] = data[:size]
            runs.add((family, count, size))

    chip = next((chip for chip, family in _FAMILY_IDS.items() if {run[0] for run in runs} == {family}), None)
    if chip is None:
        raise InputError(
            f"{path} is neither for an RP2040 nor for the Arm cores of an RP2350.",
            f"{GET_AN_IMAGE} An ESP32 takes the .bin file.",
        )
    whole = runs == {(_FAMILY_IDS[chip], len(pages), _PAGE_BYTES)}
    if not whole or any(offset not in range(0, MAX_IMAGE_BYTES, _PAGE_BYTES) for offset in pages):
        raise damaged
    end = (max(pages) // BLOCK_BYTES + 1) * BLOCK_BYTES
    program = b"".join(pages.get(offset, b"\xff" * _PAGE_BYTES) for offset in range(0, end, _PAGE_BYTES))
    storage = _filesystem_range(program)
    if storage and len(program) > storage.start:
        raise InputError(f"{path} holds files as well as MicroPython.", GET_AN_IMAGE)
    return Uf2(chip, release_in(program, path), program, storage, preamble)


def filesystem_sectors(files: Mapping[str, bytes], storage: range) -> dict[int, bytes]:
    """Return what to write to a flash that may have been used, so that it holds `files` and no others."""
    image = build_filesystem(files, len(storage) // BLOCK_BYTES)
    starts = (block * BLOCK_BYTES for block in blocks_in_use(image))
    return {storage.start + start: image[start : start + BLOCK_BYTES] for start in starts}


def _filesystem_range(program: bytes) -> range | None:
    """Find where the files go. MicroPython declares that for picotool (ports/rp2/rp2_flash.c)."""
    for entry in _BLOCK_DEVICE.findall(program):
        name, address, size = struct.unpack("<3I", entry)
        named = name >= _FLASH and program.startswith(b"MicroPython\0", name - _FLASH)
        if named and 0 < size <= MAX_IMAGE_BYTES:
            return range(address - _FLASH, address - _FLASH + size)
    return None
