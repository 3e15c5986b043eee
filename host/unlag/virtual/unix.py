"""The MicroPython unix port, booted as a board and reached through a pseudo-terminal."""

import importlib.util
import json
import os
import platform
import select
import subprocess
import sys
import tempfile
import time
from collections.abc import Mapping
from pathlib import Path

from unlag.board import Board
from unlag.board_file import board_to_table
from unlag.errors import BoardError
from unlag.virtual.bench import Spec, adc_of

COMMAND = (sys.executable, "-m", "micropython_unix", "-X", "heapsize=8M")
_LAUNCHER = Path(__file__).parent / "on_unix" / "launch.py"
_BOOT_TIMEOUT_S = 30
_RESTARTING = b"\x00the chip restarts\x00"  # from on_unix/resets.py


def available() -> bool:
    """Return whether the unix port can run here. Only the x86-64 Linux build has viper."""
    fits = sys.platform == "linux" and platform.machine() == "x86_64"
    return fits and importlib.util.find_spec("micropython_unix") is not None


class UnixBoard:
    """A pyserial look-alike. The unix port exits at a soft reset, so it is then started again."""

    def __init__(self, board: Board, files: Mapping[str, bytes], spec: Spec) -> None:
        self.timeout: float = 0
        self._folder = tempfile.TemporaryDirectory(prefix="unlag-sim-")
        self._path = Path(self._folder.name)
        self.root = self._path / "root"
        self.root.mkdir()
        for name, contents in files.items():
            (self.root / name).parent.mkdir(parents=True, exist_ok=True)
            (self.root / name).write_bytes(contents)
        codes, noise_codes = adc_of(board, spec)
        setup = board.family, board_to_table(board), spec | {"noise_codes": noise_codes}
        (self._path / "setup.json").write_text(json.dumps(setup))
        (self._path / "codes").write_bytes(codes.tobytes())
        (self._path / "kept").touch()
        self._received = bytearray()
        self._launch()

    def files(self) -> dict[str, bytes]:
        paths = (path for path in self.root.rglob("*") if path.is_file())
        return {path.relative_to(self.root).as_posix(): path.read_bytes() for path in paths}

    def power_cycle(self) -> None:
        self._kill()
        (self._path / "kept").write_text("")
        self._launch()

    def write(self, data: bytes) -> int:
        view = memoryview(data)
        while view:
            view = view[os.write(self._terminal, view) :]
        return len(data)

    def read(self, size: int = 1) -> bytes:
        deadline = time.monotonic() + self.timeout
        while len(self._received) < size and self._receive(deadline - time.monotonic()):
            pass
        data = bytes(self._received[:size])
        del self._received[:size]
        return data

    def inWaiting(self) -> int:
        self._receive(0)
        return len(self._received)

    def close(self) -> None:
        self._kill()
        self._folder.cleanup()

    def _launch(self) -> None:
        import pty
        import tty

        self._terminal, far_end = pty.openpty()
        tty.setraw(far_end)
        self._process = subprocess.Popen(
            [*COMMAND, "-i", str(_LAUNCHER), self._folder.name],
            stdin=far_end,
            stdout=far_end,
            stderr=far_end,
            start_new_session=True,  # so that the user's Ctrl-C reaches unlag alone
        )
        os.close(far_end)
        # The port discards whatever is sent before its first prompt.
        greeting = b""
        while not greeting.endswith(b">>> "):
            chunk = self._read_terminal(_BOOT_TIMEOUT_S)
            if not chunk:
                self._kill()
                raise BoardError(f"The unix port did not start: {greeting[-300:]!r}.", "Use `port=sim-pico`.")
            greeting += chunk

    def _read_terminal(self, timeout_s: float) -> bytes | None:
        """Read some output. Return None if nothing came in time, and no bytes once the process has gone."""
        if not select.select([self._terminal], [], [], max(timeout_s, 0))[0]:
            return None
        try:
            return os.read(self._terminal, 1 << 16)
        except OSError:
            return b""

    def _receive(self, timeout_s: float) -> bool:
        chunk = self._read_terminal(timeout_s)
        if chunk == b"":
            if self._process.wait():
                raise OSError("the unix port crashed")
            self._kill()
            self._launch()
            self.write(b"\x01")
            chunk = b"MPY: soft reboot\r\n"
        self._received += chunk or b""
        if chunk and _RESTARTING in self._received:
            self._received.clear()
            self._kill()
            self._launch()
            raise OSError("the board has reset itself")
        return chunk is not None

    def _kill(self) -> None:
        self._process.kill()
        self._process.wait()
        if self._terminal >= 0:
            os.close(self._terminal)
        self._terminal = -1
