"""Writing a file so that it is whole or absent, never half written."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from unlag.errors import InputError


@contextmanager
def replacing(path: Path | str) -> Iterator[BinaryIO]:
    """Yield a file that takes the place of `path` only if the block finishes."""
    target = Path(path).resolve()
    scratch = target.with_name(f".{target.name}.{os.getpid()}.part")
    try:
        if target.exists() and not target.is_file():
            raise InputError(f"Cannot write {path}: it is not a regular file.", "Give a file name.")
        with open(scratch, "wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(scratch, target)
    except OSError as error:
        raise InputError(
            f"Cannot write {path}: {error.strerror or error}.",
            "Check that the folder exists, is writable and has room.",
        ) from error
    finally:
        if os.path.exists(scratch):
            scratch.unlink()


def require_writable(path: Path | str) -> None:
    """For work that takes long: refuse a hopeless file name before it, rather than after."""
    target = Path(path).resolve()
    if target.is_dir() or not target.parent.is_dir() or not os.access(target.parent, os.W_OK):
        raise InputError(f"Cannot write {path}.", "Give a file name in a folder that exists and is writable.")


def require_distinct(paths: Mapping[str, Path | str | None]) -> None:
    """Refuse to let one of a command's files overwrite another. The keys are what the user calls them."""
    seen: dict[Path, str] = {}
    for name, path in paths.items():
        if path is not None and (other := seen.setdefault(Path(path).resolve(), name)) != name:
            raise InputError(f"{path} is given as both {other} and {name}.", f"Give {name} another name.")
