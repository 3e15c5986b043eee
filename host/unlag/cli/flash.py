"""`unlag flash`."""

from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import unlag
from unlag.cli.common import Json, Port, print_json, print_table, progress_bar
from unlag.cli.dialogue import Dialogue
from unlag.cli.flags import FLAG_OF, option, with_flags
from unlag.errors import InputError

if TYPE_CHECKING:
    from unlag.jobs.flash import Flashed
    from unlag.jobs.micropython import SingleUf2

FLAG_OF["confirm"] = "--yes"
_SINGLE_FILE = "A single UF2"


def flash(
    port: Port = None,
    board: Annotated[
        str | None,
        option("--board", "NAME|FILE", "Which board it is. In BOOTSEL mode a Pico W looks like a Pico."),
    ] = None,
    image: Annotated[
        Path | None,
        option("--image", "FILE", "Install this .uf2 or .bin, in place of the stock MicroPython."),
    ] = None,
    uf2: Annotated[
        Path | None,
        option("--uf2", "FILE", "Touch no board: write one drag-and-drop file for a Pico.", _SINGLE_FILE),
    ] = None,
    design: Annotated[
        Path | None,
        option("--design", "FILE", "With --uf2, the design that starts at power-up.", _SINGLE_FILE),
    ] = None,
    yes: Annotated[bool, typer.Option("--yes", "-y", help="Agree to replace what is on the board.")] = False,
    json: Json = False,
    keep_main: Annotated[
        bool, typer.Option("--keep-main", help="Leave your own main.py on the board, to run beside unlag.")
    ] = False,
) -> None:
    """Install or update the firmware. The stored design is kept.

    A blank board gets MicroPython first, which is downloaded once. Plug a blank Pico in with BOOTSEL
    held. Nothing of yours is replaced without asking.

    \b
    Examples:
      unlag flash --port sim
      unlag flash --port /dev/ttyUSB0
      unlag flash --uf2 amplifier.uf2 --design design.toml
    """
    from unlag.jobs.micropython import write_uf2

    if uf2 and port:
        raise InputError("--uf2 writes a file, and uses no port.", "Leave one of them out.")
    if design and not uf2:
        raise InputError("--design goes with --uf2.", "For an attached board, run `unlag upload DESIGN`.")
    if uf2:
        with progress_bar() as progress:
            progress("Building the UF2", 0.0)
            written = write_uf2(uf2, design, board=board, image=image)
        _show_uf2(written, design, json)
        return
    with Dialogue(yes or None) as dialogue:
        done = unlag.flash(
            port,
            board=board,
            image=image,
            confirm=lambda warning: dialogue.confirm(with_flags(warning)),
            progress=dialogue.progress,
            keep_main=keep_main or partial(_keeps_main, dialogue),
            has_wifi=partial(_has_wifi, dialogue),
        )
    _show(done, json)


def _keeps_main(dialogue: Dialogue, warning: str) -> bool:
    answer = dialogue.ask(warning, "Type k to keep main.py, to run beside unlag. Or replace it? [y/N]")
    return answer in ("k", "keep")


def _has_wifi(dialogue: Dialogue) -> bool | None:
    answer = dialogue.ask(
        "In BOOTSEL mode, a Pico with Wi-Fi looks like one without.",
        "Is this a Pico W or Pico 2 W, with a metal can on it? [y/N]",
    )
    return None if answer is None else answer in ("y", "yes")


def _show_uf2(written: "SingleUf2", design: Path | None, json: bool) -> None:
    if json:
        print_json(asdict(written) | {"board": written.board.name})
        return
    print(
        f"Wrote {written.path}, {written.size_bytes // 1024} kB: MicroPython {written.micropython}, "
        f"the firmware and {design or 'no design'}.\n"
        f"Plug in a {written.board.title} with BOOTSEL held, and copy it to the drive that appears.\n"
        "It replaces the board's program and all its files."
    )


def _show(done: "Flashed", json: bool) -> None:
    changes, status = done.changes, done.status
    if json:
        board = {"port": done.port, "board": done.board.name, "micropython": done.micropython}
        files = {"compiled": done.compiled} | asdict(changes)
        print_json(board | files | {"running": status.running, "problem": status.problem})
        return
    form = "compiled" if done.compiled else "as source"
    work = f"files written: {len(changes.written)}, removed: {len(changes.removed)}"
    rows = [
        ("board", f"{done.board.title} on {done.port}, MicroPython {done.micropython}"),
        ("firmware", f"installed, {form}; {work}" if changes.written or changes.removed else "up to date"),
    ]
    for copy in changes.copies:
        on_board = f"on the board as {copy.on_board}, and " if copy.on_board else ""
        rows.append((f"your {copy.name}", f"kept {on_board}in {copy.on_computer}"))
    rows += [(f"your {name}", "kept; it runs beside unlag from the next reset") for name in changes.kept]
    state = "running the stored design" if status.running else "parked at the safe level"
    print_table([*rows, ("state", f"{state}{status.problem and ': '}{status.problem}")])
