"""`unlag tune`."""

from pathlib import Path
from typing import Annotated, Literal

import typer

import unlag
from unlag.cli.common import Json, Port, attributes, print_json
from unlag.cli.flags import option, output_option
from unlag.cli.sensor import Sensor, bench_for
from unlag.quantity import optional_quantity

_TRIGGER_HELP = "The board's square wave on the stimulus pin, or an edge of your own signal."


def tune(
    design: Annotated[
        Path | None, typer.Argument(help="The design to start from. By default, the one on the board.")
    ] = None,
    port: Port = None,
    output: Annotated[Path, output_option("Where the Save button writes the design.")] = Path("tuned.toml"),
    trigger: Annotated[
        Literal["stimulus", "rising", "falling"], typer.Option(help=_TRIGGER_HELP)
    ] = "stimulus",
    span: Annotated[
        str | None,
        option(
            "--span", "TIME", "The time shown, and the stimulus's period. By default 10 of the longest τ."
        ),
    ] = None,
    sensor: Sensor = None,
    json: Json = False,
) -> None:
    """Trim a design with sliders in a live window, as you would a scope probe.

    Closing the window without saving puts the board back as it was.

    \b
    Examples:
      unlag tune design.toml --port sim --sensor 2.5ms,300us
      unlag tune --trigger rising -o probe.toml
    """

    tuned = unlag.tune(
        design,
        port,
        output=output,
        trigger=trigger,
        span_s=optional_quantity(span, "s", "--span"),
        bench=bench_for(sensor),
    )
    if json:
        saved = {"saved": tuned.saved is not None, "file": output if tuned.saved else None}
        print_json(saved | attributes(tuned.judgement, "verdict", "error", "noise_v"))
    elif tuned.saved:
        print(f"Saved to {output}, and stored on the board.")
    else:
        print("Nothing was saved. The board is as it was.")
