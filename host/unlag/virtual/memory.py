"""What a virtual board keeps between commands, as a real one would by staying plugged in."""

import base64
import json
import os
from dataclasses import dataclass, field
from pathlib import Path

import platformdirs

from unlag.atomic import make_folder, write_file
from unlag.board import Board
from unlag.board_file import board_in, board_reference, load_board
from unlag.errors import InputError
from unlag.toml import Table
from unlag.virtual.bench import Bench, Spec, upgraded

VERSION = 3


@dataclass(frozen=True)
class Memory:
    """A virtual board's state. `files` leaves out the firmware, and `live` is the config last applied.

    `setpoint` is a controller's latest, and `ran_away` is whether its protection has parked the board.
    """

    board: Board = field(default_factory=load_board)
    bench: Spec = field(default_factory=lambda: Bench().spec())
    files: dict[str, bytes] = field(default_factory=dict)
    live: bytes = b""
    running: bool = False
    setpoint: float | None = None
    ran_away: bool = False


def state_dir() -> Path:
    return Path(os.environ.get("UNLAG_STATE_DIR") or platformdirs.user_state_path("unlag"))


def made_state_dir() -> Path:
    return make_folder(state_dir())


def recall(name: str) -> Memory:
    path = state_dir() / f"{name}.json"
    if not path.exists():
        return Memory()
    try:
        kept = json.loads(path.read_text())
        if kept["version"] not in range(1, VERSION + 1):
            raise ValueError("it is from a newer unlag")
        if kept["version"] == 1:  # its ADC was ideal by default, and a new design's table would bend that
            kept["bench"] |= {"wide_codes": True}
        return Memory(
            board=board_in(Table(kept, path)),
            bench=upgraded(kept["bench"]),
            files={file: base64.b64decode(contents) for file, contents in kept["files"].items()},
            live=base64.b64decode(kept["live"]),
            running=bool(kept["running"]),
            setpoint=None if kept.get("setpoint") is None else float(kept["setpoint"]),
            ran_away=bool(kept.get("ran_away")),
        )
    except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(
            f"The state of the virtual board cannot be read ({error}).", f"Delete {path}."
        ) from error


def keep(name: str, memory: Memory) -> None:
    kept = vars(memory) | {
        "version": VERSION,
        "board": board_reference(memory.board),
        "files": {file: base64.b64encode(contents).decode() for file, contents in memory.files.items()},
        "live": base64.b64encode(memory.live).decode(),
    }
    write_file(made_state_dir() / f"{name}.json", json.dumps(kept).encode())
