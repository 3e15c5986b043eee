"""The files that make a board an unlag amplifier."""

import hashlib
import re
import subprocess
import tempfile
from collections.abc import Mapping
from dataclasses import replace
from functools import cache, lru_cache
from pathlib import Path

from unlag.board import Board
from unlag.compiler.build import compile_design
from unlag.config import Config
from unlag.design.planning import plan
from unlag.errors import BoardError
from unlag.linear.plant import Plant
from unlag.resources import FIRMWARE_DIR

PACKAGE = "unlag_fw"
STARTUP_FILES = ("boot.py", "main.py")
CONFIG_FILE = "unlag.config"
PARKING_FILE = "unlag.parking"
FAMILIES = ("rp2", "esp32")

_CHECKSUM_COMMENT = b"# unlag flash asks before it replaces this file, if it has been edited. Checksum: "
# SHA-256 of the comments that MicroPython puts in a new ESP32's boot.py (ports/esp32/modules/inisetup.py).
_STOCK_BOOT_SHA256 = "16f5b4bcb120e9a032242b47967e649a0cc577b41939e81ef7d4b4da181bd17f"


@cache
def compiler_release() -> tuple[int, int] | None:
    """Return the release of mpy-cross, or None if this computer has none that runs, as on Windows for Arm."""
    try:
        import mpy_cross  # it exits if its package holds no program

        banner = mpy_cross.run("--version", stdout=subprocess.PIPE).communicate()[0]
    except (ImportError, OSError, SystemExit):
        return None
    found = re.search(rb"v(\d+)\.(\d+)", banner)
    return (int(found[1]), int(found[2])) if found else None


def firmware_files(family: str, arch: str | None) -> dict[str, bytes]:
    """Return the firmware's paths and contents, with the package ahead of the files that import it.

    With an `arch` and mpy-cross the package is compiled. It then starts faster and takes less heap.
    """
    arch = arch if arch and compiler_release() else None
    files = {}
    for source in sorted((FIRMWARE_DIR / PACKAGE).rglob("*.py")):
        path = source.relative_to(FIRMWARE_DIR)
        part = Path(path.parts[1]).stem
        if part == family or part not in FAMILIES:
            name = path.with_suffix(".mpy" if arch else ".py").as_posix()
            files[name] = cross_compile(source, path.as_posix(), arch) if arch else source.read_bytes()
    return files | {name: sealed((FIRMWARE_DIR / name).read_bytes()) for name in STARTUP_FILES}


def loadable_files(board: Board, mpy: int) -> dict[str, bytes]:
    """Return the firmware compiled if a MicroPython with this `_mpy` can load that, and else as source."""
    compiled = firmware_files(board.family, board.arch)
    loads = mpy_formats(compiled) <= {mpy & 0xFF, mpy & 0xFFFF}
    return compiled if loads else firmware_files(board.family, None)


def mpy_formats(files: Mapping[str, bytes]) -> set[int]:
    """Return the format of each .mpy, as `sys.implementation._mpy` gives it (py/persistentcode.h).

    Bits 0-7 are the version. With native code, bits 8-9 are the sub-version and the rest the architecture.
    """
    return {int.from_bytes(data[1:3], "little") for path, data in files.items() if path.endswith(".mpy")}


def sealed(text: bytes) -> bytes:
    """Add a last line by which any release can tell that the file is unlag's, and has not been edited."""
    return text + _CHECKSUM_COMMENT + hashlib.sha256(text).hexdigest()[:16].encode() + b"\n"


def is_users(name: str, text: bytes) -> bool:
    """Return whether the startup file `name` holds anything that is neither unlag's nor MicroPython's."""
    ours = text in (sealed(text.rpartition(_CHECKSUM_COMMENT)[0]), (FIRMWARE_DIR / name).read_bytes())
    return bool(text.strip()) and not ours and hashlib.sha256(text).hexdigest() != _STOCK_BOOT_SHA256


def cross_compile(source: Path, name: str, arch: str) -> bytes:
    """Compile `source` to .mpy. `name` is what tracebacks will call it."""
    return _compiled(source.read_bytes(), name, arch)


@lru_cache(maxsize=256)
def _compiled(text: bytes, name: str, arch: str) -> bytes:
    import mpy_cross

    with tempfile.TemporaryDirectory() as folder:
        source, target = Path(folder, "in.py"), Path(folder, "out.mpy")
        source.write_bytes(text)
        process = mpy_cross.run(
            f"-march={arch}", "-s", name, "-o", str(target), str(source), stderr=subprocess.PIPE
        )
        complaint = process.communicate()[1].decode(errors="replace").strip()
        if process.returncode:
            raise BoardError(
                f"mpy-cross failed on {name} for {arch}: {complaint}", "Check the board file's `arch`."
            )
        return target.read_bytes()


def parking_file(config: Config) -> bytes:
    """Pack a config with no stages, which tells a board how to park when it has no design."""
    return replace(config, stages=(), vector=b"", embedded_design=b"", widths=(), knots=(), scales=b"").pack()


def default_parking_file(board: Board) -> bytes:
    """Parks the board's usual output pin at 0 V."""
    return parking_file(compile_design(plan(Plant(taus_s=(1.0,)), board)))
