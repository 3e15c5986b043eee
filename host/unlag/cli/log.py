"""`unlag log`."""

import sys
from collections.abc import Iterator
from contextlib import nullcontext
from dataclasses import asdict
from typing import TYPE_CHECKING, Annotated

import typer

import unlag
from unlag.cli.common import Json, Port, print_json, print_warnings, progress_bar
from unlag.cli.flags import option, output_option
from unlag.cli.sensor import Sensor, bench_for
from unlag.errors import InputError
from unlag.progress import no_progress
from unlag.quantity import format_quantity, optional_quantity

if TYPE_CHECKING:
    from unlag.jobs.log import Logged


def log(
    output: Annotated[
        str | None, output_option("A .csv, .npz or .npy file. By default, CSV on standard output.")
    ] = None,
    port: Port = None,
    duration: Annotated[
        str | None, option("--duration", "TIME", "Stop after this long, like 10s or 1h.")
    ] = None,
    samples: Annotated[int | None, option("--samples", "N", "Stop after this many rows.")] = None,
    rate: Annotated[
        str | None,
        option(
            "--rate",
            "RATE",
            "Average down to this many rows a second. By default, all that the link carries.",
        ),
    ] = None,
    plot: Annotated[bool, typer.Option("--plot", help="Show the latest rows in a window.")] = False,
    sensor: Sensor = None,
    json: Json = False,
) -> None:
    """Record the input and the recovered signal, for as long as you like or until Ctrl-C.

    The output keeps running. However the log ends, the rows so far are in the file.

    \b
    Examples:
      unlag log --port sim -o log.csv --duration 0.5s
      unlag log --port sim --rate 10 --samples 5
    """

    piped = output in (None, "-")
    if piped and json:
        raise InputError("--json and the rows would both go to standard output.", "Give a file with -o.")
    duration_s = optional_quantity(duration, "s", "--duration")
    rate_hz = optional_quantity(rate, "Hz", "--rate")
    noted: set[str] = set()
    with nullcontext(no_progress) if piped else progress_bar() as bar:

        def progress(so_far: "Logged") -> None:
            print_warnings(set(so_far.notes) - noted, "note")
            noted.update(so_far.notes)
            elapsed_s = so_far.rows / so_far.rate_hz + so_far.lost_s
            done = max(so_far.rows / (samples or float("inf")), elapsed_s / (duration_s or float("inf")))
            bar(f"{so_far.rows:,} rows, {so_far.gaps} gaps. Ctrl-C stops", done)

        logged = unlag.log(
            sys.stdout.buffer if piped else str(output),
            port,
            duration_s=duration_s,
            samples=samples,
            rate_hz=rate_hz,
            plot=plot,
            bench=bench_for(sensor),
            progress=progress,
        )
    if json:
        print_json({"file": output if logged.rows else None} | asdict(logged))
    elif not piped:
        wrote = f"Wrote {logged.rows:,} rows at {format_quantity(logged.rate_hz, 'S/s')} to {output}."
        print(wrote if logged.rows else "No rows were logged.")
    print_warnings(_warnings(logged))
    if logged.interrupted and (duration_s or samples):
        raise KeyboardInterrupt


def _warnings(logged: "Logged") -> Iterator[str]:
    if logged.gaps:
        gaps = f"Gaps in the log: {logged.gaps:,}, of {format_quantity(logged.lost_s, 's')} in all."
        yield f"{gaps} The column gap_s marks them. A lower --rate bridges longer delays."
    if logged.clipped:
        yield f"The output was at a limit for {logged.clipped:,} samples, and so is output_v."
    if logged.off_curve:
        yield f"The input was beyond the ends of the curve for {logged.off_curve:,} samples."
    if logged.invalid:
        yield f"The reading was not valid for {logged.invalid:,} samples, and the output parked."
