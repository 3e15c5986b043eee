"""`unlag recover`."""

from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from unlag.cli import reading
from unlag.cli.common import Json, optional_quantity, print_json, print_table, print_warnings, progress_bar
from unlag.cli.curves import CURVE_FLAGS, CurveFlags
from unlag.cli.design_options import (
    Delays,
    Ratios,
    Repeated,
    Smoothing,
    Text,
    naming_flags,
    quantities,
)
from unlag.cli.flags import option, output_option
from unlag.errors import InputError
from unlag.linear.plant import Plant
from unlag.quantity import format_quantity

if TYPE_CHECKING:
    from unlag.recordings import ReadOptions
    from unlag.recovery.methods import Figures


def recover(
    file: Annotated[Path, typer.Argument(help=reading.FILE_HELP)],
    output: Annotated[Path, output_option("The result: .csv, .npz or .npy.")] = Path("recovered.csv"),
    design: Annotated[Path | None, option("--design", "FILE", "The design to run.")] = None,
    plant: Annotated[Path | None, option("--plant", "FILE", "A plant file, in place of a design.")] = None,
    tau: Annotated[Repeated, option("--tau", "TIME", "A time constant, in place of a design.")] = None,
    max_noise: Annotated[
        Text,
        option(
            "--max-noise", "RMS", "Be as fast as this noise allows: in the signal's unit, or % of its swing."
        ),
    ] = None,
    settling: Annotated[
        Text, option("--settling", "TIME", "Be as quiet as this settling time allows.")
    ] = None,
    align: Annotated[bool, typer.Option("--align", help="Move the result earlier by its delay.")] = False,
    plot: Annotated[Path | None, option("--plot", "FILE", "Plot the signal before and after.")] = None,
    ratio: Ratios = None,
    delay: Delays = None,
    smoothing: Smoothing = None,
    averaging: Annotated[
        Text, option("--averaging", "TIME", "The window of a moving average ahead of the stages.")
    ] = None,
    column: Annotated[
        Text,
        option(
            "--column",
            "COLUMN",
            "The signal: a name, or a position from 1. Default: the plant's, or the first.",
        ),
    ] = None,
    as_board: Annotated[
        bool, typer.Option("--as-board", help="Apply the design's gain, offset and limits too.")
    ] = False,
    options: "ReadOptions" = reading.READ_FLAGS,
    json: Json = False,
    curve: CurveFlags = CURVE_FLAGS,
) -> None:
    """Take the lag out of a recording, at whatever rate it was made.

    A plant is removed as fast as the recording's own noise allows. With --design, --ratio, --delay,
    --averaging or --smoothing, the board's stages are run instead.

    \b
    Examples:
      unlag recover log.csv --plant plant.toml --plot recovered.png
      unlag recover log.csv --tau 15s --max-noise 1% --align
      unlag recover log.csv --design design.toml -o recovered.csv
      unlag recover scope.csv --tau 100ns --ratio 0.2 --averaging 10ns --column CH2 -o recovered.npz
    """
    from unlag.atomic import require_distinct
    from unlag.cli.design_report import print_stages, stage_as_json
    from unlag.design.file import read_design
    from unlag.design.specification import Specification
    from unlag.jobs.recover import recover as recover_file
    from unlag.plant_file import read_plant

    if sum(map(bool, (design, plant, tau))) != 1:
        raise InputError("The lag to remove must be given once.", "Give one of --design, --plant and --tau.")
    require_distinct(
        {"--design": design, "--plant": plant, "--curve": curve.path, "-o": output, "--plot": plot}
    )
    lag = (
        read_design(design)
        if design
        else read_plant(plant)
        if plant
        else Plant(quantities(tau, "s", "--tau"))
    )
    with progress_bar() as progress, naming_flags():
        done = recover_file(
            file,
            lag,
            output,
            column=column,
            wishes=Specification(
                ratios=quantities(ratio, "", "--ratio"),
                delays_s=quantities(delay, "s", "--delay"),
                smoothing_s=optional_quantity(smoothing, "s", "--smoothing"),
            ),
            averaging_s=optional_quantity(averaging, "s", "--averaging"),
            as_board=as_board,
            options=options,
            progress=progress,
            max_noise=max_noise,
            settling_s=optional_quantity(settling, "s", "--settling"),
            align=align,
            plot=plot,
            curve=curve.read(),
        )
    assert done.figures is not None
    if json:
        print_json(
            {
                "column": done.column,
                "rows": done.rows_read,
                "rows_written": done.rows_written,
                "sample_interval_s": done.interval_s,
                "resampled": done.resampled,
                "stages": [stage_as_json(stage, done.interval_s) for stage in done.stages],
                "moving_average": done.average,
                "taps": done.taps,
                "unit": done.unit,
                **asdict(done.figures),
                "advance_s": done.advance_s,
                "notes": done.notes,
                "warnings": done.warnings,
                "output_file": str(output),
                "plot_file": plot and str(plot),
            }
        )
    else:
        interval = format_quantity(done.interval_s, "s")
        print(f"Read {done.rows_read:,} rows of {done.column}, {interval} apart.", *done.notes, "", sep="\n")
        settles = f"It settles in {format_quantity(done.figures.settling_s, 's', 3)}.\n"
        if done.taps:
            print(f"Used the least-noise filter, over {done.average * len(done.taps):,} samples.", settles)
        else:
            print_stages(done.stages, done.interval_s)
            print(
                f"A moving average of {done.average:,} samples comes first. " * (done.average > 1) + settles
            )
        print_table(_figure_rows(done.figures, done.unit, done.advance_s), ("", "before", "after"))
        print(f"\nWrote {done.rows_written:,} rows to {output}" + (f", and {plot}." if plot else "."))
    print_warnings(done.warnings)


def _figure_rows(figures: "Figures", unit: str, advance_s: float) -> list[tuple[str, str, str]]:
    def noise(rms: float) -> str:
        share = f" ({100 * rms / figures.swing:.2g}% of the swing)" if rms < figures.swing else ""
        return f"{rms:.2g} {unit}".strip() + " rms" + share

    before, after = (format_quantity(s, "s", 3) for s in (figures.delay_before_s, figures.delay_after_s))
    return [
        ("noise", noise(figures.noise_before), noise(figures.noise_after)),
        ("delay", before, after + ", taken out by --align" * bool(advance_s)),
    ]
