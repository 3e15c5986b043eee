"""Asking before anything of the user's is replaced, and keeping a copy of it."""

import itertools
from collections.abc import Callable, Iterator
from pathlib import Path, PurePosixPath

from unlag.atomic import make_folder, write_file
from unlag.errors import InputError

# Told what is about to be replaced, it says whether to go on.
Confirm = Callable[[str], bool]


def never(warning: str) -> bool:
    """Refuse consent. This stands in when there is nobody to ask."""
    return False


def always(warning: str) -> bool:
    return True


def require_consent(confirm: Confirm, warning: str, instead: str = "") -> None:
    if not confirm(warning):
        raise InputError(warning, f"To agree, run it again with `confirm`.{instead}")


def copy_names(name: str) -> Iterator[str]:
    """Yield names for a copy: main.before-unlag.py, main.before-unlag-2.py, and so on."""
    path = PurePosixPath(name)
    for number in itertools.count(1):
        yield f"{path.stem}.before-unlag{f'-{number}' if number > 1 else ''}{path.suffix}"


def keep_copy(folder: Path, name: str, contents: bytes) -> Path:
    """Save a copy and return its path. An earlier copy is never overwritten, and never made twice."""
    make_folder(folder)
    paths = (folder / candidate for candidate in copy_names(name))
    path = next(path for path in paths if not path.exists() or path.read_bytes() == contents)
    if not path.exists():
        write_file(path, contents)
    return path
