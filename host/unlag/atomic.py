"""Writing a file so that it is whole or absent, never half written."""

import os
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from unlag.errors import InputError, on_os_error


@contextmanager
def replacing(path: Path | str) -> Iterator[BinaryIO]:
    """Yield a file that takes the place of `path` only if the block finishes."""
    target = _real(path)
    scratch = target.parent / f".{target.name}.{os.getpid()}.part"
    try:
        with on_os_error(f"Cannot write {path}", "Check that the folder exists, is writable and has room."):
            _require_replaceable(path)
            with open(scratch, "wb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            with suppress(OSError):  # there is no earlier file, or the filesystem has no modes
                shutil.copymode(target, scratch)
            os.replace(scratch, target)
    finally:
        if os.path.exists(scratch):
            scratch.unlink()


def write_file(path: Path | str, contents: bytes) -> None:
    """Write a whole file. If that fails, an earlier one stays as it was."""
    with replacing(path) as file:
        file.write(contents)


def make_folder(folder: Path, remedy: str = "Set UNLAG_STATE_DIR.") -> Path:
    """Make `folder` and its parents if they are missing, and return it."""
    with on_os_error(f"Cannot make the folder {folder}", remedy):
        folder.mkdir(parents=True, exist_ok=True)
    return folder


def require_writable(path: Path | str) -> None:
    """Refuse a file name that cannot be written. Call this before work that takes long."""
    target = _real(path)
    _require_replaceable(path)
    if not target.parent.is_dir() or not os.access(target.parent, os.W_OK):
        raise InputError(f"Cannot write {path}.", "Give a file name in a folder that exists and is writable.")


def require_distinct(paths: Mapping[str, Path | str | None], **arguments: Path | str | None) -> None:
    """Refuse to let one of a command's files overwrite another. The keys are what the user calls them."""
    seen: dict[object, str] = {}
    for name, path in (*paths.items(), *((f"`{name}`", path) for name, path in arguments.items())):
        if path is not None and (other := seen.setdefault(_identity(path), name)) != name:
            raise InputError(f"{path} is given as both {other} and {name}.", f"Give {name} another name.")


def _require_replaceable(path: Path | str) -> None:
    if os.path.exists(path) and not os.path.isfile(path):
        raise InputError(f"Cannot write {path}: it is not a regular file.", "Give a file name.")
    # A rename asks only the folder's permission.
    if os.path.exists(path) and not os.access(path, os.W_OK):
        raise InputError(f"Cannot write {path}: it is read-only.", "Give another name, or make it writable.")


def _identity(path: Path | str) -> object:
    """Identify a file, however it is named. On macOS, Log.csv and log.csv are one file."""
    with suppress(OSError, ValueError):
        status = os.stat(path)
        if status.st_ino:
            return status.st_dev, status.st_ino
    return _real(path)


def _real(path: Path | str) -> Path:
    """Resolve a path. Unlike `Path.resolve`, this does not raise at a loop of links."""
    return Path(os.path.realpath(path))
