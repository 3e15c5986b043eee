"""Runs a kernel's Thumb code on a bare Cortex-M0 or Cortex-M33 in unicorn, with no MicroPython around it.

That takes milliseconds where the emulated Pico takes seconds, so hundreds of designs can be tried.
The source comes from the firmware's own templates, and the machine code from mpy-cross.
"""

import importlib
import io
import subprocess
import sys
import types
from functools import cache
from pathlib import Path
from unittest import mock

import mpy_cross
import numpy as np
import unicorn
from unicorn import arm_const as arm

from unlag.compiler.integer_model import corrected
from unlag.resources import FIRMWARE_DIR

CODE, FUNCTION, RETURN, STACK, SLOTS, STATE, TABLE, KNOTS, BUFFER, END = (
    0x20000000 + at for at in (0, 0x2000, 0x2100, 0x3000, 0x4000, 0x8000, 0x10000, 0x12000, 0x13000, 0x14000)
)
CORES = {"armv6m": arm.UC_CPU_ARM_CORTEX_M0, "armv7emsp": arm.UC_CPU_ARM_CORTEX_M33}  # RP2040 and RP2350
KEPT = [getattr(arm, f"UC_ARM_REG_R{number}") for number in range(4, 12)]  # a handler must preserve these
NEWEST = Path(mpy_cross.mpy_cross)


def older_mpy_cross(release):
    """`make test` installs these beside the environment's own."""
    return Path(sys.prefix, "mpy-cross", release, "mpy_cross", NEWEST.name)


@cache
def firmware():
    """The firmware's templates under CPython, writing for a 32-bit chip."""
    stand_ins = {"micropython": types.SimpleNamespace(const=int)}
    with (
        mock.patch.dict(sys.modules, stand_ins),
        mock.patch.object(sys, "path", [str(FIRMWARE_DIR), *sys.path]),
        mock.patch.object(sys, "maxsize", 2**31 - 1),
    ):
        names = ("config", "state", "viper", "rp2.thumb", "rp2.encode")
        return types.SimpleNamespace(
            **{n.split(".")[-1]: importlib.import_module(f"unlag_fw.{n}") for n in names}
        )


def cross_compile(source, folder, compiler=NEWEST, arch="armv6m"):
    (folder / "kernel.py").write_text(source)
    subprocess.run([compiler, f"-march={arch}", "kernel.py"], cwd=folder, check=True)
    return (folder / "kernel.mpy").read_bytes()


def machine_code(mpy):
    """The code of the one function in a .mpy file (MicroPython's docs: reference/mpyfiles)."""
    file = io.BytesIO(mpy[4:])

    def number():
        value = 0
        while (byte := file.read(1)[0]) & 0x80:
            value = value << 7 | byte & 0x7F
        return value << 7 | byte

    names, objects = number(), number()
    for _ in range(names):
        if not (size := number()) & 1:
            file.read(size // 2 + 1)
    assert file.read(objects) == bytes(objects), "only the function table is expected among the constants"
    file.read(number() >> 3)  # the module's own bytecode
    assert number() == 1
    return file.read(number() >> 3)


class Rig:
    def __init__(self, config, folder, compiler=NEWEST, arch="armv6m"):
        self.config, self.at = config, firmware().state
        template = firmware().thumb if config.assembler else firmware().viper
        table = TABLE if config.widths or config.wide_lsb else 0
        self.parsed = firmware().config.Config(config.pack())
        source = template.source(self.parsed, STATE, SLOTS, table)
        self.code = machine_code(cross_compile(source, folder, compiler, arch))

        self.ram = np.zeros(END - CODE, np.uint8)
        self.ram[: len(self.code)] = list(self.code)
        self.view(FUNCTION, 16)[:] = FUNCTION  # every pointer in the function object leads back to it
        self.view(TABLE, 4096, np.uint16)[:] = corrected(config, np.arange(4096))
        self.view(KNOTS, len(config.knots))[:] = config.knots
        self.words = self.view(STATE, 8192)
        self.core = unicorn.Uc(unicorn.UC_ARCH_ARM, unicorn.UC_MODE_THUMB)
        self.core.ctl_set_cpu_model(CORES[arch])
        self.core.mem_map_ptr(CODE, len(self.ram), unicorn.UC_PROT_ALL, self.ram.ctypes.data)
        self.entry = CODE
        if config.assembler:
            self.entry = self._call()

    def view(self, address, count, kind=np.uint32):
        return self.ram[address - CODE :].view(kind)[:count]

    def play(self, vector, **settings):
        """As firmware/unlag_fw/kernel.py plays it. `settings` are state words, by name."""
        at, words = self.at, self.words
        words[:] = 0
        for index, value in [*at.at_start(self.parsed), (at.KNOTS, KNOTS)]:
            words[index] = value
        words[[at.SOURCE, at.SINK, at.ACK, at.TOGGLE]] = STATE + 4 * np.array(
            [at.SPARE_IN, at.SPARE_OUT, at.SPARE_TOGGLE, at.SPARE_TOGGLE]
        )
        return self.carry_on(vector, **settings)

    def carry_on(self, vector, **settings):
        at, words, config = self.at, self.words, self.config
        for name, value in settings.items():
            words[getattr(at, name)] = value
        slot = self.view(SLOTS, config.block, np.uint16)
        outputs = []
        for count, code, extra, preload in vector.tolist():
            slot[:] = code + (np.arange(config.block) < extra)
            words[at.SPARE_IN] = 4 if config.block > 1 else code
            for _ in range(count):
                words[at.PARTIAL], words[at.LEFT] = preload, min(config.ticks, 2)
                for _ in range(min(config.ticks, 2)):
                    words[at.SLOT] = 0
                    self._call()
                outputs.append(int(words[at.SPARE_OUT]))
        return np.array(outputs)

    def _call(self):
        kept = [*zip(KEPT, range(0x44, 0xCC, 0x11), strict=True), (arm.UC_ARM_REG_SP, STACK)]
        arguments = [(arm.UC_ARM_REG_R0, FUNCTION), (arm.UC_ARM_REG_R1, 0), (arm.UC_ARM_REG_R2, 0)]
        self.core.reg_write_batch([*kept, *arguments, (arm.UC_ARM_REG_LR, RETURN | 1)])
        self.core.emu_start(self.entry | 1, RETURN, count=100_000)
        kept.append((arm.UC_ARM_REG_PC, RETURN))
        *values, result = self.core.reg_read_batch([*(register for register, _ in kept), arm.UC_ARM_REG_R0])
        assert values == [value for _, value in kept]
        return result
