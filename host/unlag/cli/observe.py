"""`unlag verify` and `capture`."""

from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import unlag
from unlag.atomic import require_writable
from unlag.cli.common import Json, Port, attributes, print_json, print_table, print_warnings, progress_bar
from unlag.cli.flags import option, output_option
from unlag.cli.sensor import Sensor, bench_for
from unlag.quantity import format_quantity

if TYPE_CHECKING:
    from unlag.jobs.verify import Verdict


def verify(
    port: Port = None,
    design: Annotated[
        Path | None, option("--design", "FILE", "Check against this design, not the board's own copy.")
    ] = None,
    json: Json = False,
) -> None:
    """Check the board against NumPy: test vectors, then a live capture. Exits with 1 if it fails.

    The output keeps running meanwhile.

    \b
    Example:
      unlag verify --port sim
    """

    expected = unlag.read_design(design) if design else None
    with progress_bar() as progress:
        verdict = unlag.verify(port, expected, progress)
    if json:
        print_json(verdict_as_json(verdict))
    else:
        print_verdict(verdict)
    if not verdict.passed:
        raise typer.Exit(1)


def capture(
    output: Annotated[Path, output_option("A .csv, .npz or .npy file.")],
    port: Port = None,
    samples: Annotated[
        int | None, option("--samples", "N", "How many. By default 2000, or 30 s if that is fewer.")
    ] = None,
    average: Annotated[
        int | None,
        option(
            "--average",
            "N",
            "Drive a square wave, --samples long, on the stimulus pin, and average N periods.",
        ),
    ] = None,
    sensor: Sensor = None,
    json: Json = False,
) -> None:
    """Save the board's input and output, sample by sample.

    \b
    Examples:
      unlag capture --port sim -o capture.csv
      unlag capture --port sim --samples 1000 --average 16 -o step.npz
    """
    from unlag.recordings.writing import format_of

    format_of(output)
    require_writable(output)
    with progress_bar() as progress, unlag.connect(port, bench=bench_for(sensor)) as device:
        result = unlag.capture(device, samples, average=average, progress=progress)
    result.save(output)
    rows, interval_s = len(result.time_s), float(result.time_s[1])
    if json:
        print_json({"file": output, "rows": rows, "sample_interval_s": interval_s, "missed": result.missed})
    else:
        print(f"Wrote {rows} samples, {format_quantity(interval_s, 's')} apart, to {output}.")
    if result.missed:
        print_warnings([f"The board missed {result.missed} samples meanwhile, so the times may be off."])


def verdict_as_json(verdict: "Verdict") -> dict[str, Any]:
    values = attributes(verdict, "passed", "mismatches", "max_error_lsb", "problems", "warnings")
    return values | {"checks": [asdict(check) | {"passed": check.passed} for check in verdict.checks]}


def print_verdict(verdict: "Verdict") -> None:
    rows = [
        (c.name, str(c.samples), str(c.mismatches), f"{c.max_error_lsb:.2f} LSB", f"{c.bound_lsb:.2f} LSB")
        for c in verdict.checks
    ]
    print_table(rows, ("check", "samples", "differ from the integer model", "error against float", "bound"))
    print(*verdict.problems, f"verify {'passed' if verdict.passed else 'FAILED'}", sep="\n")
    print_warnings(verdict.warnings)
