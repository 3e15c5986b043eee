"""`unlag calibrate`."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

import typer

from unlag.cli import design_options as options
from unlag.cli.common import (
    Json,
    Port,
    optional_quantity,
    plot_beside,
    print_json,
    print_table,
    print_warnings,
    progress_bar,
    rise_rows,
)
from unlag.cli.curves import CURVE_FLAGS, CurveFlags
from unlag.cli.design_options import Text
from unlag.cli.flags import option, output_option
from unlag.cli.sensor import Sensor, bench_for


def calibrate(
    port: Port = None,
    sensor: Sensor = None,
    poles: Annotated[int | None, option("--poles", "N", "Fit exactly this many poles, 1 to 4.")] = None,
    period: Annotated[
        Text, option("--period", "TIME", "The square wave's period. By default it is found.")
    ] = None,
    repeats: Annotated[
        int | None, option("--repeats", "N", "Periods to average. By default up to 8.")
    ] = None,
    curve: CurveFlags = CURVE_FLAGS,
    board: options.BoardName = None,
    typed: dict[str, Any] = options.DESIGN_FLAGS,
    save: Annotated[bool, typer.Option(help="Store the design on the board, for power-up.")] = True,
    output: Annotated[Path, output_option("The design file. The plant and a plot go beside it.")] = Path(
        "calibration.toml"
    ),
    json: Json = False,
) -> None:
    """Measure the sensor with the board's own square wave, then fit, design and upload.

    Wire the stimulus pin to what drives the sensor. The output stays at its safe level during the
    measurement, and then follows the square wave for a few periods.

    \b
    Examples:
      unlag calibrate --port sim --sensor 2ms,300us
      unlag calibrate --port sim --max-noise 10mV -o probe.toml
    """
    from unlag.atomic import require_distinct
    from unlag.board_file import load_board
    from unlag.cli.design_report import design_as_json, print_design
    from unlag.design.file import require_design_path
    from unlag.jobs.calibrate import calibrate as calibrate_board
    from unlag.jobs.connect import connect
    from unlag.jobs.control import attached_board
    from unlag.plant_file import require_plant_path

    plant_file, plot_file = output.parent / f"{output.stem}-plant.toml", plot_beside(output, "-o")
    require_distinct(
        {
            "--sensor": sensor,
            "--curve": curve.path,
            "the plant file": plant_file,
            "the plot": plot_file,
            "-o": output,
        }
    )
    require_design_path(output)
    require_plant_path(plant_file)
    period_s = optional_quantity(period, "s", "--period")
    chosen = None if board is None else load_board(board)
    given_curve = curve.read()
    bench = bench_for(sensor)
    with (
        progress_bar() as progress,
        connect(port, board=chosen, bench=bench) as device,
        options.naming_flags(),
    ):
        chosen = chosen or attached_board(device)
        specification, budgets, notes = options.specification_from(typed, chosen, given_curve)
        result = calibrate_board(
            device,
            chosen,
            specification,
            **budgets,
            poles=poles,
            period_s=period_s,
            repeats=repeats,
            save=save,
            progress=progress,
            stated=options.stated_fields(typed),
            curve=given_curve,
        )
    result.save(output, plant_file, plot_file)

    warnings = list(map(options.with_flags, result.warnings))
    before_s, after_s = result.rise_before_s, result.rise_after_s
    if json:
        files = {"design_file": str(output), "plant_file": str(plant_file), "plot_file": str(plot_file)}
        rises = {"rise_before_s": before_s, "rise_after_s": after_s}
        design = design_as_json(result.design, result.report)
        print_json(asdict(result.fit.plant) | rises | {"design": design, "warnings": warnings} | files)
    else:
        print_design(result.design, result.report)
        print()
        print_table(rise_rows(before_s, after_s, 1))
        state = "running, and stored for power-up" if save else "running, but not stored"
        print("", *notes, f"The design is {state}. Wrote {output}, {plant_file} and {plot_file}.", sep="\n")
    print_warnings(result.warnings)
