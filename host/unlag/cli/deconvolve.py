"""`unlag deconvolve`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import unlag
from unlag.atomic import require_distinct
from unlag.cli import reading
from unlag.cli.common import Json, attributes, print_json, print_table, print_warnings, progress_bar
from unlag.cli.curves import CURVE_FLAGS, CurveFlags
from unlag.cli.design_options import Text
from unlag.cli.flags import option, with_flags
from unlag.cli.recover import SPEEDS, Column, PlantFile, TauFalling, Taus, given_plant
from unlag.errors import InputError
from unlag.labels import listed
from unlag.quantity import format_quantity, optional_quantity

if TYPE_CHECKING:
    from unlag.recovery.deconvolution import Deconvolution

_OUTPUT_HELP = (
    "The result: .csv, .npz or .npy. For several recordings, a folder or a name like 'out/*.npz'. "
    "Default: deconvolved.csv, or the folder deconvolved."
)


def deconvolve(
    files: Annotated[list[Path], typer.Argument(help=reading.FILE_HELP)],
    output: Annotated[Path | None, typer.Option("--output", "-o", metavar="FILE", help=_OUTPUT_HELP)] = None,
    plant: PlantFile = None,
    tau: Taus = None,
    column: Column = None,
    plot: Annotated[Path | None, option("--plot", "FILE", "Plot the result and its band.")] = None,
    smoothing: Annotated[
        Text, option("--smoothing", "TIME", "Smooth over about this time. By default, unlag chooses.")
    ] = None,
    json: Json = False,
    tau_falling: TauFalling = None,
    tau_column: Annotated[
        Text, option("--tau-column", "COLUMN", "The slowest time constant for each row.", SPEEDS)
    ] = None,
    options: "unlag.ReadOptions" = reading.READ_FLAGS,
    curve: CurveFlags = CURVE_FLAGS,
) -> None:
    """Take the lag out of whole recordings, with no delay left, and give a 95% band.

    Your own rows come back, with the columns recovered, low, high and missing added.

    \b
    Examples:
      unlag deconvolve log.csv --plant plant.toml --plot deconvolved.png
      unlag deconvolve dives/*.csv --tau 25s -o results
      unlag deconvolve optode.csv --column oxygen --tau-column tau
    """
    if (plant and tau) or not (plant or tau or (tau_column and not tau_falling)):
        beside = " --tau-falling goes beside it." if tau_falling else ""
        raise InputError("The lag to remove must be given once.", f"Give one of --plant and --tau.{beside}")
    require_distinct({"--plant": plant, "--curve": curve.path, "-o": output, "--plot": plot})
    sensor = given_plant(plant, tau, tau_falling) if plant or tau else None
    settings: dict[str, Any] = {"column": column, "tau_column": tau_column, "options": options, "plot": plot}
    settings |= {"smoothing_s": optional_quantity(smoothing, "s", "--smoothing"), "curve": curve.read()}
    files = [each for file in files for each in _matching(file)]
    if len(files) > 1 or (output and ("*" in output.name or output.is_dir())):
        with progress_bar() as progress:
            results = unlag.deconvolve_files(
                files, sensor, output or "deconvolved", **settings, progress=progress
            )
        return _report_all(results, json)
    output = output or Path("deconvolved.csv")
    with progress_bar() as progress:
        done = unlag.deconvolve(files[0], sensor, output=output, **settings, progress=progress)
    if json:
        print_json(_as_json(done, output) | {"plot_file": plot})
    else:
        print(f"Read {done.rows:,} rows of {done.column}.", *map(with_flags, done.notes), "", sep="\n")
        origin = "the plant's own" if sensor and sensor.smoothing_s else "from the data"
        used = format_quantity(done.smoothing_s, "s", 3)
        rows = [
            ("smoothing", f"{used}, {'as given' if smoothing else origin}"),
            ("noise in a reading", f"{done.noise:.2g} {done.unit}".strip() + " rms"),
            ("95% band, usually", _band(done)),
        ]
        if done.rows_missing:
            rows.append(("rows with no reading", f"{done.rows_missing:,}"))
        print_table(rows)
        print(f"\nWrote {done.rows:,} rows to {output}" + (f", and {plot}." if plot else "."))
    print_warnings(done.warnings)


def _matching(file: Path) -> list[Path]:
    """Expand a pattern, which a shell on Windows leaves to the program."""
    return [file] if file.exists() else sorted(file.parent.glob(file.name)) or [file]


def _report_all(results: "dict[Path, tuple[Path, Deconvolution | InputError]]", json: bool) -> None:
    rows, entries, failed, smoothing_s = [], [], [], None
    for path, (output, done) in results.items():
        if isinstance(done, InputError):
            error = with_flags(str(done))
            failed.append(error if str(path) in done.cause else f"{path}: {error}")
            rows.append((str(path), "", "", "", "failed"))
            entries.append({"file": str(path), "error": error})
            continue
        smoothing_s = smoothing_s or done.smoothing_s
        rows.append((str(path), f"{done.rows:,}", f"{done.rows_missing:,}", _band(done), str(output)))
        entries.append({"file": str(path), **_as_json(done, output)})
        print_warnings(f"{path}: {warning}" for warning in done.warnings)
    if json:
        print_json({"smoothing_s": smoothing_s, "files": entries, "failed": len(failed)})
    else:
        print_table(rows, ("recording", "rows", "no reading", "95% band", "result"))
        for note in dict.fromkeys(note for entry in entries for note in entry.get("notes", ())):
            files = [str(entry["file"]) for entry in entries if note in entry.get("notes", ())]
            print(f"In {listed(files, 3) if len(files) < len(entries) else 'all'}: {with_flags(note)}")
        if smoothing_s:
            print(f"\nThe smoothing is {format_quantity(smoothing_s, 's', 3)} for all.")
    if failed:
        cause = "\n".join([f"{len(failed)} of {len(results)} recordings failed.", *failed])
        raise InputError(cause, "\nThe others were written." if len(failed) < len(results) else "")


def _band(done: "Deconvolution") -> str:
    return f"±{done.band:.2g} {done.unit}".strip()


def _as_json(done: "Deconvolution", output: Path) -> dict[str, Any]:
    keys = ("column", "unit", "rows", "rows_missing", "smoothing_s", "noise", "band")
    return attributes(done, *keys, "notes", "warnings") | {"output_file": output}
