"""The command line: a thin layer over `unlag.jobs`.

Command modules import NumPy and the jobs inside their functions, so that `--help` is instant.
"""

import sys

import typer

from unlag.cli.control import start, status, stop, upload
from unlag.cli.demo import demo
from unlag.cli.design import design
from unlag.cli.fit import fit
from unlag.cli.flash import flash
from unlag.cli.observe import capture, verify
from unlag.errors import UnlagError

app = typer.Typer(
    help="Take the lag out of a slow sensor, live, on a Raspberry Pi Pico or an ESP32.",
    epilog="Try it with no hardware: unlag demo",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
)


@app.callback()
def _root() -> None:
    pass


app.command()(demo)
app.command()(fit)
app.command()(design)
app.command()(flash)
app.command()(upload)
app.command()(status)
app.command()(verify)
app.command()(capture)
app.command()(start)
app.command()(stop)


def main() -> None:
    try:
        app(prog_name="unlag")
    except UnlagError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(error.exit_status)
