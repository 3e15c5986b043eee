"""The table of commands.

Command modules reach the jobs through `unlag`, which loads each on first use, so that `--help` is instant.
"""

from typing import Annotated

import typer

import unlag
from unlag.cli.bench import bench
from unlag.cli.boards import boards
from unlag.cli.calibrate import calibrate
from unlag.cli.control import setpoint, start, status, stop, upload
from unlag.cli.deconvolve import deconvolve
from unlag.cli.demo import demo
from unlag.cli.design import design, show
from unlag.cli.emulate import emulate
from unlag.cli.fit import fit
from unlag.cli.flags import Command, with_groups_expanded
from unlag.cli.flash import flash
from unlag.cli.log import log
from unlag.cli.observe import capture, verify
from unlag.cli.recover import recover
from unlag.cli.selftest import selftest
from unlag.cli.tune import tune

app = typer.Typer(
    help="Take the lag out of a slow sensor, live, on a Raspberry Pi Pico or an ESP32.",
    epilog="Try it with no hardware: unlag demo",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"unlag {unlag.__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version and exit."),
    ] = False,
) -> None:
    pass


# In the order in which --help lists them.
_WITHOUT_A_BOARD = (demo, fit, design, show, recover, deconvolve)
_WITH_A_BOARD = (
    flash,
    selftest,
    calibrate,
    upload,
    status,
    verify,
    capture,
    log,
    tune,
    start,
    stop,
    setpoint,
)
for _command in (*_WITHOUT_A_BOARD, *_WITH_A_BOARD, boards, bench, emulate):
    # To the parser, a negative set point looks like an unknown option.
    _settings = {"ignore_unknown_options": _command is setpoint}
    app.command(cls=Command, context_settings=_settings)(with_groups_expanded(_command))
