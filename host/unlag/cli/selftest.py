"""`unlag selftest`."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

import unlag
from unlag.atomic import require_writable
from unlag.cli.common import Json, Port, attributes, print_json
from unlag.cli.design_options import parse_filter
from unlag.cli.dialogue import Dialogue
from unlag.cli.flags import option, output_option
from unlag.cli.sensor import bench_for


def selftest(
    port: Port = None,
    loopback: Annotated[
        bool | None,
        typer.Option(
            "--loopback/--no-loopback",
            "--yes",
            help="Whether the output filter is wired to the input, and may be driven. By default, ask.",
        ),
    ] = None,
    filter: Annotated[
        list[str] | None,
        option("--filter", "R,C", "The filter in the loop, if it is not the design's. As for `design`."),
    ] = None,
    board: Annotated[
        str | None, option("--board", "NAME|FILE", "Which board it is. By default it is found.")
    ] = None,
    sensor: Annotated[
        str | None,
        option("--sensor", "loopback[:FAULT]", "Loop a virtual board back, with or without a fault."),
    ] = None,
    output: Annotated[Path, output_option("The report, to attach to a bug report.")] = Path(
        "unlag-selftest.txt"
    ),
    json: Json = False,
) -> None:
    """Test a board, and write a report. Exits with 1 if a check fails.

    With nothing wired it checks the firmware, the kernels, the timing, storage and a soft reset. The
    output is at its safe level meanwhile, and afterwards the board goes back to its design. With the
    output filter wired back to the input, it also measures noise, gain, offset, ripple and delay.

    \b
    Examples:
      unlag selftest --port sim
      unlag selftest --port sim --sensor loopback
    """
    require_writable(output)
    wired = parse_filter(filter) if filter else None
    if loopback is None and sensor:
        loopback = sensor.startswith("loopback")
    with Dialogue(loopback) as dialogue, unlag.connect(port, board=board, bench=bench_for(sensor)) as device:
        tested = unlag.selftest(
            device, board=board, wired=wired, confirm=dialogue.confirm, progress=dialogue.progress
        )
    tested.save(output)
    if json:
        values = attributes(tested, "passed", "micropython", "duration_s") | {"board": tested.board.name}
        print_json(values | {"checks": [asdict(each) for each in tested.outcomes], "report_file": output})
    else:
        verdict = "passed" if tested.passed else "FAILED"
        print(f"{tested.table()}\n\nThe {tested.board.title} on {tested.port} {verdict}. Wrote {output}.")
    if not tested.passed:
        raise typer.Exit(1)
