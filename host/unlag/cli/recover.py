"""`unlag recover`."""

from dataclasses import asdict, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import unlag
from unlag.atomic import require_distinct
from unlag.cli import reading
from unlag.cli.common import Json, attributes, print_json, print_table, print_warnings, progress_bar
from unlag.cli.curves import CURVE_FLAGS, CurveFlags
from unlag.cli.design_options import Repeated, Text, quantities
from unlag.cli.flags import option, output_option, with_flags
from unlag.errors import InputError
from unlag.quantity import format_quantity, optional_quantity

if TYPE_CHECKING:
    from unlag.recovery.methods import Figures


_STAGES, SPEEDS = "The board's stages", "A speed that changes"  # groups of flags
_NOISE_HELP = "Be as fast as this noise allows: in the signal's unit, or % of its swing."

PlantFile = Annotated[Path | None, option("--plant", "FILE", "The sensor's plant file, from `unlag fit`.")]
Taus = Annotated[Repeated, option("--tau", "TIME", "A time constant, in place of a plant file.")]
TauFalling = Annotated[
    Text, option("--tau-falling", "TIME", "The slowest time constant while the signal falls.", SPEEDS)
]
_COLUMN_HELP = "A name, or a position from 1. Default: the plant's, or the first that varies."
Column = Annotated[Text, option("--column", "COLUMN", _COLUMN_HELP)]


def given_plant(path: Path | None, taus: Repeated, tau_falling: Text) -> "unlag.Plant":
    from unlag.plant_file import as_plant

    plant = as_plant(path or quantities(taus, "s", "--tau"))
    falling_s = optional_quantity(tau_falling, "s", "--tau-falling")
    return plant if falling_s is None else replace(plant, tau_falling_s=falling_s)


def recover(
    file: Annotated[Path, typer.Argument(help=reading.FILE_HELP)],
    output: Annotated[Path, output_option("The result: .csv, .npz or .npy.")] = Path("recovered.csv"),
    plant: PlantFile = None,
    tau: Taus = None,
    column: Column = None,
    plot: Annotated[Path | None, option("--plot", "FILE", "Plot the signal before and after.")] = None,
    max_noise: Annotated[Text, option("--max-noise", "RMS", _NOISE_HELP)] = None,
    settling: Annotated[
        Text, option("--settling", "TIME", "Be as quiet as this settling time allows.")
    ] = None,
    align: Annotated[bool, typer.Option("--align", help="Move the result earlier by its delay.")] = False,
    json: Json = False,
    tau_falling: TauFalling = None,
    design: Annotated[
        Path | None, option("--design", "FILE", "A design, in place of a plant.", _STAGES)
    ] = None,
    as_board: Annotated[
        bool, option("--as-board", "", "Apply its gain, offset and limits too.", _STAGES)
    ] = False,
    ratio: Annotated[
        Repeated, option("--ratio", "T/TAU", "T/τ, for all stages or for each.", _STAGES)
    ] = None,
    delay: Annotated[Repeated, option("--delay", "TIME", "T, for all stages or for each.", _STAGES)] = None,
    smoothing: Annotated[
        Text, option("--smoothing", "TIME", "A smoothing pole behind them.", _STAGES)
    ] = None,
    averaging: Annotated[
        Text, option("--averaging", "TIME", "A moving average ahead of them.", _STAGES)
    ] = None,
    options: "unlag.ReadOptions" = reading.READ_FLAGS,
    curve: CurveFlags = CURVE_FLAGS,
) -> None:
    """Take the lag out of a recording, looking only back in time, as a board does.

    A plant is removed as fast as the recording's own noise allows. With --design, --ratio, --delay,
    --averaging or --smoothing, the board's stages are run instead. The result is a little late;
    `unlag deconvolve` looks both ways, and leaves no delay.

    \b
    Examples:
      unlag recover log.csv --plant plant.toml --plot recovered.png
      unlag recover log.csv --tau 15s --max-noise 1% --align
      unlag recover log.csv --design design.toml -o recovered.csv
      unlag recover scope.csv --tau 100ns --ratio 0.2 --averaging 10ns --column CH2 -o recovered.npz
    """
    from unlag.cli.design_report import print_stages, stage_as_json

    if sum(map(bool, (design, plant, tau))) != 1:
        raise InputError("The lag to remove must be given once.", "Give one of --design, --plant and --tau.")
    require_distinct(
        {"--design": design, "--plant": plant, "--curve": curve.path, "-o": output, "--plot": plot}
    )
    if design and tau_falling:
        raise InputError("A design has its own speeds.", "Give --tau-falling with --plant or --tau.")
    lag = unlag.read_design(design) if design else given_plant(plant, tau, tau_falling)
    with progress_bar() as progress:
        done = unlag.recover(
            file,
            lag,
            output,
            column=column,
            specification=unlag.Specification(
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
        values = attributes(done, "column", "unit", "rows_written", "resampled", "taps", "advance_s")
        values |= attributes(done, rows="rows_read", sample_interval_s="interval_s", moving_average="average")
        values |= attributes(done, "notes", "warnings") | asdict(done.figures)
        stages = [stage_as_json(stage, done.interval_s) for stage in done.stages]
        print_json(values | {"stages": stages, "output_file": output, "plot_file": plot})
    else:
        notes = map(with_flags, done.notes)
        interval = format_quantity(done.interval_s, "s")
        print(f"Read {done.rows_read:,} rows of {done.column}, {interval} apart.", *notes, "", sep="\n")
        settles = f"It settles in {format_quantity(done.figures.settling_s, 's', 3)}.\n"
        if done.taps:
            samples = round(done.figures.settling_s / done.interval_s) + 1
            print(f"Used the least-noise filter, over {samples:,} samples.", settles)
        else:
            print_stages(done.stages, done.interval_s)
            averaged = f"A moving average of {done.average:,} samples comes first. "
            print(averaged + settles if done.average > 1 else settles)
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
        ("delay", before, f"{after}, taken out by --align" if advance_s else after),
    ]
