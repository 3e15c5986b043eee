"""Runs a kernel as Xtensa or RV32 code under qemu-user, called by the firmware's own trampoline.

The source comes from the firmware's template, and the machine code from mpy-cross. They go into a small
Linux program with no MicroPython around it. Its one viper function feeds the kernel a script of inputs.
"""

import importlib.util
import shutil
import struct
import subprocess
import sys
import types
from functools import cache
from unittest import mock

import numpy as np

from thumb_rig import NEWEST, cross_compile, firmware, machine_code
from unlag.resources import FIRMWARE_DIR

BASE = 0x400000
START, STUB, TRAMPOLINE, CALLS, OBJECTS, IDLE, FEED, KERNEL, CONSTANTS, KNOTS, STATE, SCRIPT = (
    BASE + at
    for at in (0x100, 0x180, 0x200, 0x300, 0x400, 0x1000, 0x1400, 0x2000, 0x4000, 0x5000, 0x8000, 0x10000)
)

# The emulator, ELF's number for the machine, and a .mpy file's for the architecture.
ARCHITECTURES = {"xtensawin": ("qemu-xtensa", 94, 10), "rv32imc": ("qemu-riscv32", 243, 11)}

# Every entry of MicroPython's function table is a stub that returns its first argument.
_STUB = {"xtensawin": "364100 900000", "rv32imc": "8280"}  # entry a1, 32; retw | ret
_IDLE_SOURCE = "@micropython.viper\ndef idle(a: int, b: int):\n pass"
# A row of the script is (code, PARTIAL, LEFT, the output before this step), and LEFT = 0 leaves both alone.
_FEED_SOURCE = """@micropython.viper
def feed(s: ptr32, cursor: ptr32) -> int:
 row = ptr32(cursor[0])
 cursor[0] = cursor[0] + 16
 row[3] = s[{at.SPARE_OUT}]
 if row[0] < 0:
  return 1
 s[{at.SPARE_IN}] = row[0]
 if row[2]:
  s[{at.PARTIAL}] = row[1]
  s[{at.LEFT}] = row[2]
 return 0
"""


def emulator(arch):
    return shutil.which(ARCHITECTURES[arch][0])


def play(config, vector, arch, compiler, folder):
    """The output after each sample of `vector`, and the same as the scope recorded it."""
    at, image = firmware().state, bytearray(SCRIPT - BASE)
    parsed = firmware().config.Config(config.pack())

    def put(address, data):
        data = data if isinstance(data, bytes) else np.asarray(data, np.int64).astype("<u4").tobytes()
        image[address - BASE : address - BASE + len(data)] = data

    def compiled(source, compiler=NEWEST):
        return machine_code(cross_compile(source, folder, compiler, arch))

    miscompiles = arch == "xtensawin" and "1.25" in compiler.parts
    with mock.patch.object(firmware().viper, "INDEXED_STORES_WORK", not miscompiles):
        source, constants = _module("kernel").shared_source(parsed)
    put(KERNEL, compiled(source, compiler))
    put(IDLE, compiled(_IDLE_SOURCE))
    put(FEED, compiled(_FEED_SOURCE.format(at=at)))
    put(STUB, bytes.fromhex(_STUB[arch]))
    put(CONSTANTS, constants)
    put(KNOTS, config.knots)

    # A function's object leads to its context, that to its constants, and those to the function table.
    context, table, functions = OBJECTS + 0x100, OBJECTS + 0x200, OBJECTS + 0x300
    put(OBJECTS, [[0, context, 0, code] for code in (IDLE, FEED, KERNEL)])
    put(context, [table] * 64 + [functions] * 64 + [STUB] * 128)
    cursor = CALLS + 0x40
    put(CALLS, [OBJECTS, 0, 0, OBJECTS + 16, STATE, cursor, OBJECTS + 32, STATE, CONSTANTS])
    put(cursor, [SCRIPT])
    words, entry = _module("trampoline").assemble(ARCHITECTURES[arch][2], CALLS)
    put(TRAMPOLINE, words)

    steps, samples = min(config.ticks, 2), int(vector[:, 0].sum())
    script = np.zeros((samples * steps + 1, 4), np.int64)
    script[:-1, 0], script[-1, 0] = np.repeat(vector[:, 1], steps * vector[:, 0]), -1
    script[:-1:steps, 1], script[:-1:steps, 2] = np.repeat(vector[:, 3], vector[:, 0]), steps
    buffer, length = SCRIPT + 4 * script.size, samples * at.row_bytes(parsed)
    put(SCRIPT, script)
    put(buffer, bytes(length))
    spare_in, spare_out, spare = (STATE + 4 * index for index in (at.SPARE_IN, at.SPARE_OUT, at.SPARE_TOGGLE))
    for index, value in at.at_start(parsed):
        put(STATE + 4 * index, [value])
    state = {"KNOTS": KNOTS, "SOURCE": spare_in, "SINK": spare_out, "TOGGLE": spare}
    for name, value in (
        state | {"BUFFER": buffer, "CURSOR": length, "LENGTH": length, "TAKE": samples}
    ).items():
        put(STATE + 4 * getattr(at, name), [value])

    put(START - 12, [TRAMPOLINE + entry, SCRIPT, buffer + length - SCRIPT])
    put(START, bytes.fromhex(_START[arch]))
    put(BASE, _elf_header(ARCHITECTURES[arch][1], len(image)))
    program = folder / "kernel.elf"
    program.write_bytes(image)
    program.chmod(0o755)
    # The mpy-cross 1.25 on PyPI miscounts RV32's saved registers, and so makes frames of 400 MB.
    stack = ["-s", "1024M"] if arch == "rv32imc" else []
    command = [emulator(arch), *stack, program]
    done = subprocess.run(command, capture_output=True, check=True, timeout=60, cwd=folder)
    memory = np.frombuffer(done.stdout, "<u4").astype(np.int64)
    recorded = memory[script.size :].reshape(samples, -1)[::-1, at.ROW_OUTPUT]
    return memory[: script.size].reshape(-1, 4)[steps::steps, 3], recorded % (1 << at.ROW_RESIDUE_LSB)


# Call the first of the three words ahead of the code, write the memory that the others name, and exit.
_START = {
    "xtensawin": " ".join(
        (
            "41fdff d00400",  # l32r a4, the first; callx4 a4
            "31fcff 41fcff 62a001 22a00d 005000",  # l32r a3, a4; movi a6, 1; movi a2, 13; syscall
            "62a000 22a076 005000",  # movi a6, 0; movi a2, 118; syscall
        )
    ),
    "rv32imc": " ".join(
        (
            "17040000 832244ff e7800200",  # auipc s0, 0; lw t0, -12(s0); jalr t0
            "832584ff 0326c4ff 13051000 93080004 73000000",  # lw a1, a2; li a0, 1; li a7, 64; ecall
            "13050000 9308d005 73000000",  # li a0, 0; li a7, 93; ecall
        )
    ),
}


def _elf_header(machine, size):
    """For an executable of one segment, which may be read, written and run."""
    header = struct.pack(
        "<4s3B9x2H5I6H", b"\x7fELF", 1, 1, 1, 2, machine, 1, START, 52, 0, 0, 52, 32, 1, 0, 0, 0
    )
    return header + struct.pack("<8I", 1, 0, BASE, BASE, size, size, 7, 0x1000)


@cache
def _module(name):
    """One file of the ESP32's driver under CPython, without the rest of it."""
    stand_ins = {
        "micropython": types.SimpleNamespace(const=int),
        "unlag_fw": types.SimpleNamespace(viper=firmware().viper),
        "unlag_fw.config": firmware().config,
        "unlag_fw.kernel": types.SimpleNamespace(Kernel=object),
    }
    path = FIRMWARE_DIR / "unlag_fw" / "esp32" / f"{name}.py"
    spec = importlib.util.spec_from_file_location(f"unlag_fw.esp32.{name}", path)
    module = importlib.util.module_from_spec(spec)
    with mock.patch.dict(sys.modules, stand_ins):
        spec.loader.exec_module(module)
    return module
