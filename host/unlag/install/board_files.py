"""A board's filesystem: the host's side of firmware/installer.py."""

import base64
import hashlib
from collections.abc import Iterable, Mapping, Sequence
from pathlib import PurePosixPath

from unlag.errors import BoardError
from unlag.link.device import FLASH_MARKER
from unlag.link.repl import RemoteError, Repl
from unlag.resources import FIRMWARE_DIR

# Short literals let MicroPython's lexer reuse its buffer. A command must fit in one piece of the heap, and an
# ESP32 that has been running may have none of 8 kB. Most of the time goes on receiving each character, so
# neither streaming nor compression would gain much.
_LINE_BYTES = 384
_COMMAND_BYTES = 4 * _LINE_BYTES


class BoardFiles:
    """A board's files. Paths are from the root, with no leading slash, and those of folders end in one."""

    def __init__(self, repl: Repl) -> None:
        self._repl = repl
        self._load()
        if not self._is_mounted():
            self.soft_reset()  # a Ctrl-C just after a reset can keep MicroPython from mounting its files
        if not self._is_mounted():
            raise BoardError(
                f"The board on {repl.name} has no filesystem mounted, even after a soft reset.",
                "Unplug it and plug it in again. If that fails, erase its flash and run `unlag flash`.",
            )

    def listing(self, package: str) -> set[str]:
        """List what is in the root, and everything under `package`."""
        paths = self._repl.evaluate("walk('/', False)")
        if f"/{package}/" in paths:
            paths += self._repl.evaluate(f"walk({_literal(package + '/')}, True)")
        return {path[1:] for path in paths}

    def holding(self, files: Mapping[str, bytes]) -> set[str]:
        """Return those of these paths, which must all exist, that already have these contents."""
        if not files:
            return set()
        found = self._repl.evaluate(f"[{', '.join(f'digest({_literal(path)})' for path in files)}]")
        pairs = zip(files.items(), found, strict=True)
        return {path for (path, contents), digest in pairs if hashlib.sha256(contents).hexdigest() == digest}

    def require_room(self, sizes: Iterable[int]) -> None:
        block_bytes, _, _, _, free, *_ = self._repl.evaluate("os.statvfs('/')")
        needed = sum(-(-size // block_bytes) for size in sizes)
        if needed > free:
            raise BoardError(
                f"The board has {free * block_bytes // 1024} kB free, "
                f"and the firmware needs {needed * block_bytes // 1024} kB.",
                "Delete some of its files, and run `unlag flash` again.",
            )

    def read(self, path: str) -> bytes:
        contents = b""
        while part := self._repl.evaluate_bytes(f"read({_literal(path)}, {len(contents)})"):
            contents += part
        return contents

    def make_folders(self, paths: Iterable[str], present: set[str]) -> None:
        """Make the folders that `paths` need."""
        folders = {str(folder) for path in paths for folder in PurePosixPath(path).parents[:-1]}
        self._run(f"os.mkdir({_literal(name)})" for name in sorted(folders) if f"{name}/" not in present)

    def write(self, path: str, contents: bytes) -> None:
        for start in range(0, len(contents) or 1, _COMMAND_BYTES):
            part = contents[start : start + _COMMAND_BYTES]
            lines = [base64.b64encode(part[at : at + _LINE_BYTES]) for at in range(0, len(part), _LINE_BYTES)]
            self._run([f"put({_literal(path)}, '{'ab' if start else 'wb'}', {', '.join(map(repr, lines))})"])

    def rearrange(self, moves: Sequence[tuple[str, str | None]]) -> None:
        """Rename each path, or with None remove it: in order, and in one command, to be quick."""
        self._run(
            f"os.rename({_literal(old)}, {_literal(new)})" if new else f"os.remove({_literal(old)})"
            for old, new in moves
        )

    def park(self) -> bool:
        """Ask the firmware that is in RAM to park the output. False if there is none, or it could not.

        Either way the board is marked as being flashed, until the marker is removed.
        """
        try:
            self._repl.run(f"park({_literal(FLASH_MARKER)})")
        except RemoteError:
            return False
        return True

    def soft_reset(self) -> None:
        self._repl.enter(soft_reset=True)
        self._load()

    def _is_mounted(self) -> bool:
        """Return whether the filesystem is mounted. If it is not, the root has blocks of no size."""
        return bool(self._repl.evaluate("os.statvfs('/')[0]"))

    def _load(self) -> None:
        self._repl.run((FIRMWARE_DIR / "installer.py").read_text(encoding="utf-8"))

    def _run(self, statements: Iterable[str]) -> None:
        try:
            if code := "\n".join(statements):
                self._repl.run(code)
        except RemoteError as error:
            raise BoardError(
                f"The board could not store the firmware ({error.kind}: {error.detail}).",
                "Check that it has room, and run `unlag flash` again.",
            ) from error


def _literal(path: str) -> str:
    return repr(f"/{path}")
