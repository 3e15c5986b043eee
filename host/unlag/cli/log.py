"""`unlag log`."""

import sys
from contextlib import nullcontext
from dataclasses import asdict
from typing import TYPE_CHECKING, Annotated

import typer

from unlag.cli.common import (
    Json,
    Port,
    Sensor,
    bench_for,
    optional_quantity,
    print_json,
    print_warnings,
    progress_bar,
)
from unlag.cli.flags import option
from unlag.errors import InputError
from unlag.progress import no_progress
from unlag.quantity import format_quantity

if TYPE_CHECKING:
    from unlag.jobs.log import Logged

_STANDARD_OUTPUT = "-"


def log(
    output: Annotated[
        str,
        typer.Option(
            "--output",
            "-o",
            metavar="FILE",
            help="A .csv, .npz or .npy file. By default, CSV on standard output.",
            show_default=False,
        ),
    ] = _STANDARD_OUTPUT,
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
    from unlag.jobs.log import log as log_samples

    piped = output == _STANDARD_OUTPUT
    if piped and json:
        raise InputError("--json and the rows would both go to standard output.", "Give a file with -o.")
    duration_s, rate_hz = (
        optional_quantity(duration, "s", "--duration"),
        optional_quantity(rate, "Hz", "--rate"),
    )
    noted: set[str] = set()
    with nullcontext(no_progress) if piped else progress_bar() as bar:

        def progress(so_far: "Logged") -> None:
            for note in set(so_far.notes) - noted:
                print(f"note: {note}", file=sys.stderr)
                noted.add(note)
            elapsed_s = so_far.rows / so_far.rate_hz + so_far.lost_s
            done = max(so_far.rows / (samples or float("inf")), elapsed_s / (duration_s or float("inf")))
            bar(f"{so_far.rows:,} rows, {so_far.gaps} gaps. Ctrl-C stops", done)

        logged = log_samples(
            sys.stdout.buffer if piped else output,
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
        rate_text = format_quantity(logged.rate_hz, "S/s")
        print(
            f"Wrote {logged.rows:,} rows at {rate_text} to {output}."
            if logged.rows
            else "No rows were logged."
        )
    print_warnings(_warnings(logged))
    if logged.interrupted and (duration_s or samples):
        raise KeyboardInterrupt


def _warnings(logged: "Logged") -> list[str]:
    lost = format_quantity(logged.lost_s, "s")
    warnings = {
        f"Gaps in the log: {logged.gaps:,}, of {lost} in all. The column gap_s marks them. "
        "A lower --rate bridges longer delays.": logged.gaps,
        f"The output was at a limit for {logged.clipped:,} samples, and so is output_v.": logged.clipped,
        f"The input was beyond the ends of the curve for {logged.off_curve:,} samples.": logged.off_curve,
        f"The reading was not valid for {logged.invalid:,} samples, and the output parked.": logged.invalid,
    }
    return [text for text, count in warnings.items() if count]
