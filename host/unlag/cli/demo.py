"""`unlag demo`."""

from pathlib import Path
from typing import Annotated

import typer

import unlag
from unlag.cli.common import Json, print_json, print_table, progress_bar, rise_rows
from unlag.cli.flags import FLAG_OF
from unlag.cli.observe import print_verdict, verdict_as_json
from unlag.quantity import format_quantity

FLAG_OF["folder"] = "-o"
_BOARDS = {"sim": "the MicroPython unix port", "sim-pico": "stock MicroPython on an emulated Pico"}


def demo(
    port: Annotated[str, typer.Option("--port", metavar="PORT", help="sim, or the slower sim-pico.")] = "sim",
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="DIR", help="Where to leave the plot and the files.")
    ] = Path("unlag-demo"),
    json: Json = False,
) -> None:
    """Do the whole job on a virtual board, with no hardware.

    A step and some pulses go through a simulated sensor, a realistic ADC, the firmware and the output filter.

    \b
    Example:
      unlag demo -o unlag-demo
    """
    from unlag.jobs.demo import SENSOR

    with progress_bar() as progress:
        result = unlag.demo(port, output, progress)
    before_s, after_s = result.rise_before_s, result.rise_after_s
    if json:
        rises = {"rise_before_s": before_s, "rise_after_s": after_s}
        print_json(rises | verdict_as_json(result.verdict) | {"plot_file": result.plot})
    else:
        design, analog = result.design, unlag.assess(result.design).analog
        poles = " and ".join(format_quantity(tau_s, "s") for tau_s in SENSOR.taus_s)
        rate = format_quantity(design.rate_hz, "S/s")
        print_table(
            [
                ("sensor", f"poles of {poles}"),
                ("board", f"{result.board}: the firmware on {_BOARDS[result.board]}"),
                ("design", f"{rate}, {design.oversample} conversions a sample"),
                ("output filter", str(design.output.filter)),
                ("noise behind it", f"{format_quantity(analog.noise_v, 'V', 2)} rms predicted, with ripple"),
                *rise_rows(before_s, after_s, 0),
            ]
        )
        print()
        print_verdict(result.verdict)
        print(f"\nWrote {result.plot}.")
    if not result.verdict.passed:
        raise typer.Exit(1)
