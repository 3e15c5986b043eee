"""Stand-ins for what `unlag flash` meets: cables, images and the RP2040's boot ROM."""

import os
import select
import struct
import threading
from contextlib import contextmanager

from helpers import PICO
from unlag.link.device import Device
from unlag.link.repl import Repl
from unlag.virtual.bench import Bench
from unlag.virtual.unix import UnixBoard

FLASH = 0x10000000
RP2040, ABSOLUTE, RP2350_ARM, RP2350_RISCV = 0xE48BFF56, 0xE48BFF57, 0xE48BFF59, 0xE48BFF5A


@contextmanager
def unix_board(files, board=PICO):
    machine = UnixBoard(board, files, Bench().spec())
    try:
        yield machine
    finally:
        machine.close()


def device_on(serial, board=PICO):
    return Device(Repl(serial, "test", 10), board)


class Cable:
    """A pseudo-terminal. What is written to it goes to `machine`, if there is one."""

    def __init__(self, machine=None):
        import pty
        import tty

        self.far, self._near = pty.openpty()
        tty.setraw(self._near)
        self.port = os.ttyname(self._near)
        self.heard = bytearray()
        self._unplugged = threading.Event()
        self._thread = threading.Thread(target=self._relay, args=(machine,))
        self._thread.start()

    def _relay(self, machine):
        while not self._unplugged.is_set():
            if select.select([self.far], [], [], 0.001)[0]:
                data = os.read(self.far, 4096)
                self.heard += data
                if machine:
                    machine.write(data)
            if machine and (waiting := machine.inWaiting()):
                os.write(self.far, machine.read(waiting))

    def unplug(self):
        if not self._unplugged.is_set():
            self._unplugged.set()
            self._thread.join()
            os.close(self.far)
            os.close(self._near)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.unplug()


def uf2_block(address, number, count, family, data):
    head = struct.pack("<8I", 0x0A324655, 0x9E5D5157, 0x2000, address, 256, number, count, family)
    return head + data.ljust(476, b"\0") + struct.pack("<I", 0x0AB16F30)


def mock_uf2(board=PICO, family=RP2040, release="1.25.0", declares_storage=True):
    """With what unlag reads of a real one, and a last sector that is partly filled."""
    program = f"MicroPython\0MicroPython v{release}; {board.machine}\0".encode().ljust(128)
    if declares_storage:
        start, size = FLASH + board.image.filesystem_offset, 4096 * board.image.filesystem_blocks
        program += b"\x07\x00MP" + struct.pack("<3I", FLASH, start, size)
    program = program.ljust(19 * 256, b"\x5a")
    return b"".join(uf2_block(FLASH + 256 * n, n, 19, family, program[256 * n :][:256]) for n in range(19))


def drop_on_boot_rom(uf2, flash, family=RP2040):
    """Write as bootrom/virtual_disk.c does: a block's number, and not its address, decides when to erase."""
    seen, erased = set(), set()
    for start in range(0, len(uf2), 512):
        _, _, flags, address, size, number, count, its_family = struct.unpack_from("<8I", uf2, start)
        if not flags & 0x2000 or its_family != family or size != 256 or number in seen:
            continue
        offset = address - FLASH
        if number // 16 not in erased:
            erased.add(number // 16)
            flash[offset & ~4095 : (offset & ~4095) + 4096] = b"\xff" * 4096
        page = zip(flash[offset : offset + 256], uf2[start + 32 : start + 288], strict=True)
        flash[offset : offset + 256] = bytes(old & new for old, new in page)
        seen.add(number)
        if len(seen) == count:
            return
    raise AssertionError("the boot ROM is still waiting for blocks")


def drop_on_rp2350(uf2, flash):
    """Write as the A2 boot ROM does. Each family's run erases each sector once, and an address wraps."""
    run, erased = None, set()
    for start in range(0, len(uf2), 512):
        _, _, _, address, _, _, count, family = struct.unpack_from("<8I", uf2, start)
        if run != (count, family):
            run, erased = (count, family), set()
        offset = (address - FLASH) % len(flash)
        if address // 4096 not in erased:
            erased.add(address // 4096)
            flash[offset & ~4095 : (offset & ~4095) + 4096] = b"\xff" * 4096
        page = zip(flash[offset : offset + 256], uf2[start + 32 : start + 288], strict=True)
        flash[offset : offset + 256] = bytes(old & new for old, new in page)
