"""`unlag flash`."""

import sys
from contextlib import ExitStack
from dataclasses import asdict
from typing import TYPE_CHECKING, Annotated

import typer

from unlag.cli.common import Json, Port, print_json, print_table, progress_bar
from unlag.progress import Progress

if TYPE_CHECKING:
    from unlag.jobs.flash import Flashed


def flash(
    port: Port = None,
    board: Annotated[
        str | None,
        typer.Option(metavar="NAME|FILE", help="Which board it is, where that cannot be detected."),
    ] = None,
    yes: Annotated[bool, typer.Option("--yes", "-y", help="Agree to replace what is on the board.")] = False,
    json: Json = False,
) -> None:
    """Install or update the firmware. The stored design is kept.

    \b
    Example:
      unlag flash --port sim
    """
    from unlag.files.boards import load_board
    from unlag.jobs import flash as job

    named = load_board(board) if board else None
    with _Dialogue(yes) as dialogue:
        done = job.flash(port, board=named, confirm=dialogue.confirm, progress=dialogue.progress)
    _show(done, json)


class _Dialogue(ExitStack):
    """A progress bar that gets out of the way of a question."""

    def __init__(self, yes: bool) -> None:
        super().__init__()
        self._yes = yes
        self._bar: Progress | None = None

    def progress(self, task: str, fraction: float) -> None:
        self._bar = self._bar or self.enter_context(progress_bar())
        self._bar(task, fraction)

    def confirm(self, warning: str) -> bool:
        if self._yes or not (sys.stdin and sys.stdin.isatty()):
            return self._yes
        self.close()
        self._bar = None
        print(f"{warning}\nGo on? [y/N] ", end="", file=sys.stderr, flush=True)
        return sys.stdin.readline().strip().lower() in ("y", "yes")


def _show(done: "Flashed", json: bool) -> None:
    changes, status = done.changes, done.status
    if json:
        copies = [asdict(copy) | {"on_computer": str(copy.on_computer)} for copy in changes.copies]
        print_json(
            {
                "port": done.port,
                "board": done.board.name,
                "micropython": done.micropython,
                "compiled": done.compiled,
                "written": changes.written,
                "removed": changes.removed,
                "copies": copies,
                "running": status.running,
                "problem": status.problem,
            }
        )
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
    state = "running the stored design" if status.running else "parked at the safe level"
    print_table([*rows, ("state", f"{state}{status.problem and ': '}{status.problem}")])
