"""Bringing a board's files up to date, in an order that survives being cut off anywhere.

boot.py and main.py are all that runs the package, so they go first and come back last: half of one
release never runs with half of another. Where the old firmware works, the new files wait beside it
under other names, and it stays whole until one short command swaps them in.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from unlag.errors import BoardError
from unlag.install import bundle
from unlag.install.backup import Confirm, copy_names, keep_copy, never, require_consent
from unlag.install.board_files import BoardFiles
from unlag.progress import Progress

_MAIN = "main.py"
_STAGING_SUFFIX = ".unlag-new"
_SPARE_BLOCKS = 6  # two for each of the package's folders, and two for a split directory


@dataclass(frozen=True)
class Copy:
    """Where something of the user's was kept."""

    name: str
    on_computer: Path
    on_board: str | None = None


@dataclass(frozen=True)
class Changes:
    written: tuple[str, ...]
    removed: tuple[str, ...]
    copies: tuple[Copy, ...]
    kept: tuple[str, ...] = ()  # the user's startup files that were left to run beside unlag


def update(
    board: BoardFiles,
    firmware: Mapping[str, bytes],
    parking: bytes,
    backups: Path,
    confirm: Confirm,
    progress: Progress,
    keep_main: Confirm = never,
) -> Changes:
    """Bring the board's files up to date. Nothing changes until the user has agreed and the output is parked.

    If the board has a main.py of the user's, `keep_main` is asked first whether to leave it in place.
    """
    present = board.listing(bundle.PACKAGE)
    startup = [name for name in reversed(bundle.STARTUP_FILES) if name in present]
    users_files = {name: text for name in sorted(startup) if bundle.is_users(name, text := board.read(name))}
    kept = (_MAIN,) if _MAIN in users_files and keep_main(_warning(users_files, backups)) else ()
    if kept:
        startup.remove(_MAIN)
        del users_files[_MAIN]
        firmware = {path: contents for path, contents in firmware.items() if path != _MAIN}
    wanted = ({} if bundle.PARKING_FILE in present else {bundle.PARKING_FILE: parking}) | dict(firmware)
    right = board.holding({path: contents for path, contents in wanted.items() if path in present})
    stale = sorted(path for path in present - wanted.keys() if _is_module(path))
    board.require_room([len(wanted[path]) for path in wanted.keys() - right] + [1] * _SPARE_BLOCKS)
    copies = _save_users_files(users_files, present, backups, confirm)

    parked = board.park()
    if parked and not stale and right == wanted.keys():
        return Changes((), (), (), kept)
    kept_as = {copy.name: copy.on_board for copy in copies}
    retiring = [(name, kept_as.get(name)) for name in startup]
    if not parked:
        # A soft reset stops any release, and the user's own timers too, so long as nothing starts them again.
        board.rearrange(retiring)
        board.soft_reset()
        retiring = []

    changed = [path for path in wanted if path not in right or path in bundle.STARTUP_FILES]
    places = {
        path: path + _STAGING_SUFFIX if parked or path in bundle.STARTUP_FILES else path for path in changed
    }
    _send(board, {place: wanted[path] for path, place in places.items()}, present, progress)
    leftovers = sorted(path for path in present - set(places.values()) if path.endswith(_STAGING_SUFFIX))
    removing = [(path, None) for path in stale + leftovers]
    swapping_in = [(place, path) for path, place in places.items() if place != path]
    board.rearrange([*retiring, *removing, *swapping_in])
    return Changes(tuple(path for path in changed if path not in right), tuple(stale), copies, kept)


def _is_module(path: str) -> bool:
    return path.startswith(f"{bundle.PACKAGE}/") and path.endswith((".py", ".mpy"))


def _warning(users_files: Mapping[str, bytes], backups: Path) -> str:
    return (
        f"The firmware would replace your own {' and '.join(users_files)}, "
        f"keeping a copy on the board and in {backups}."
    )


def _save_users_files(
    users_files: Mapping[str, bytes], present: set[str], backups: Path, confirm: Confirm
) -> tuple[Copy, ...]:
    """Copy them to the computer, and choose their new names on the board."""
    if users_files:
        instead = " To run your main.py beside unlag instead, give `keep_main`."
        require_consent(confirm, _warning(users_files, backups), instead if _MAIN in users_files else "")
    taken = {path.rstrip("/") for path in present}
    return tuple(
        Copy(name, keep_copy(backups, name, text), next(new for new in copy_names(name) if new not in taken))
        for name, text in users_files.items()
    )


def _send(board: BoardFiles, files: Mapping[str, bytes], present: set[str], progress: Progress) -> None:
    """Write them, but for those that an interrupted run got across, and check them."""
    arrived = board.holding({path: contents for path, contents in files.items() if path in present})
    missing = {path: contents for path, contents in files.items() if path not in arrived}
    board.make_folders(missing, present)
    total_bytes, sent_bytes = sum(map(len, missing.values())), 0
    for path, contents in missing.items():
        progress("Writing the firmware", sent_bytes / total_bytes)
        board.write(path, contents)
        sent_bytes += len(contents)
    progress("Checking the firmware", 1.0)
    if damaged := sorted(missing.keys() - board.holding(missing)):
        raise BoardError(
            f"{damaged[0].removesuffix(_STAGING_SUFFIX)} did not reach the board intact.",
            "Try another cable, and run `unlag flash` again.",
        )
