"""The files that make a board an unlag amplifier."""

import subprocess
import tempfile
from dataclasses import replace
from pathlib import Path

import mpy_cross

from unlag.board import Board
from unlag.config import Config
from unlag.errors import BoardError
from unlag.maths.compiler import compile_design
from unlag.maths.planning import plan
from unlag.plant import Plant
from unlag.resources import FIRMWARE_DIR

PACKAGE = "unlag_fw"
STARTUP_FILES = ("boot.py", "main.py")
CONFIG_FILE = "unlag.config"
PARKING_FILE = "unlag.parking"
FAMILIES = ("rp2", "esp32")


def firmware_files(family: str, arch: str | None) -> dict[str, bytes]:
    """Paths on the board and their contents, with the package ahead of the files that import it.

    With an `arch` the package is compiled, which starts several times faster and takes less heap.
    """
    files = {}
    for source in sorted((FIRMWARE_DIR / PACKAGE).rglob("*.py")):
        path = source.relative_to(FIRMWARE_DIR)
        part = Path(path.parts[1]).stem
        if part == family or part not in FAMILIES:
            name = path.with_suffix(".mpy" if arch else ".py").as_posix()
            files[name] = cross_compile(source, path.as_posix(), arch) if arch else source.read_bytes()
    return files | {name: (FIRMWARE_DIR / name).read_bytes() for name in STARTUP_FILES}


def cross_compile(source: Path, name: str, arch: str) -> bytes:
    """The .mpy for `source`. `name` is what tracebacks will call it."""
    with tempfile.TemporaryDirectory() as folder:
        target = Path(folder, "out.mpy")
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
    """A config with no stages, which tells a board how to park when it has no design."""
    return replace(config, stages=(), vector=b"", note=b"").pack()


def default_parking_file(board: Board) -> bytes:
    """Parks the board's usual output pin at 0 V."""
    return parking_file(compile_design(plan(Plant(taus_s=(1.0,)), board)))
