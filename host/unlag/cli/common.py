"""Options and output that the commands share."""

import json
import math
import os
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

import typer

from unlag.cli.flags import option, with_flags
from unlag.errors import InputError
from unlag.progress import Progress
from unlag.quantity import format_quantity

_PLOT_MARK = b"Software\0Matplotlib"  # in the text chunk that follows a PNG's header

Json = Annotated[bool, typer.Option("--json", help="Print one JSON object, in SI units.")]
Port = Annotated[
    str | None,
    option(
        "--port",
        "PORT",
        "A device, a pyserial URL, or a virtual board: sim or sim-pico. By default, the one attached.",
    ),
]


def plot_beside(output: Path, flag: str) -> Path:
    """Name a plot after `output`. Only a plot may be replaced, since scopes name screenshots alike."""
    plot = output.parent / f"{output.stem}.png"
    if plot.is_file():
        with open(plot, "rb") as file:
            if _PLOT_MARK not in file.read(256):
                raise InputError(
                    f"{plot} is not a plot, and would be lost.", f"Give another name with {flag}, or move it."
                )
    return plot


def attributes(source: object, *names: str, **renamed: str) -> dict[str, Any]:
    """Return attributes of `source` for JSON, under their own `names` or new ones. All are None if it is."""
    named = dict(zip(names, names, strict=True)) | renamed
    return {key: None if source is None else getattr(source, name) for key, name in named.items()}


def print_json(values: Mapping[str, Any]) -> None:
    print(json.dumps(_for_json(values), allow_nan=False, default=os.fspath))


def _for_json(value: Any, key: str = "") -> Any:
    """Name flags in the notes and warnings, and replace NaN and infinity, which JSON lacks, with None."""
    if isinstance(value, Mapping):
        return {key: _for_json(item, key) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [*map(with_flags if key in ("notes", "warnings") else _for_json, value)]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def print_table(rows: Iterable[Sequence[str]], header: Sequence[str] = ()) -> None:
    """Print aligned columns. Cells are plain text, never Rich markup."""
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    table = Table(*header, box=None, show_header=bool(header), pad_edge=False)
    for row in rows:
        table.add_row(*map(Text, row))
    Console(width=None if sys.stdout.isatty() else 200).print(table)


def print_warnings(warnings: Iterable[str], kind: str = "warning") -> None:
    for warning in warnings:
        print(f"{kind}: {with_flags(warning)}", file=sys.stderr)


@contextmanager
def progress_bar() -> Iterator[Progress]:
    """Show a job's progress on standard error, if that is a terminal."""
    from rich.console import Console
    from rich.progress import Progress as Bar

    with Bar(console=Console(stderr=True), transient=True, disable=not sys.stderr.isatty()) as bar:
        line = bar.add_task("", total=1.0, visible=False)
        yield lambda task, fraction: bar.update(line, description=task, completed=fraction, visible=True)


def rise_rows(before_s: float, after_s: float, decimals: int) -> list[tuple[str, str]]:
    """Return the rows of a table that compare the rise times."""
    before, after = (format_quantity(rise_s, "s", 3) for rise_s in (before_s, after_s))
    speed_up = f"{before_s / after_s:.{decimals}f} times faster"
    return [("rise time before", before), ("rise time after", f"{after}, {speed_up}")]
