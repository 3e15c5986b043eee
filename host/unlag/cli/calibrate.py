"""`unlag calibrate`."""

import math
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import unlag
from unlag.atomic import require_distinct
from unlag.cli import design_options as options
from unlag.cli.common import Json, Port, plot_beside, print_json, print_table, print_warnings, rise_rows
from unlag.cli.curves import CURVE_FLAGS, CurveFlags
from unlag.cli.design_options import Text
from unlag.cli.dialogue import Dialogue
from unlag.cli.flags import FLAG_OF, option, output_option
from unlag.cli.sensor import Sensor, bench_for
from unlag.errors import InputError
from unlag.quantity import format_quantity, optional_quantity

if TYPE_CHECKING:
    from unlag.jobs.calibrate import Calibration, LoopCalibration

FLAG_OF["confirm"] = "--yes"
_MEASURING = "The measurement"


def calibrate(
    port: Port = None,
    sensor: Sensor = None,
    poles: Annotated[
        int | None, option("--poles", "N", "Fit exactly this many poles, 1 to 4.", _MEASURING)
    ] = None,
    period: Annotated[
        Text, option("--period", "TIME", "The test signal's period. By default it is found.", _MEASURING)
    ] = None,
    repeats: Annotated[
        int | None, option("--repeats", "N", "Periods to average. By default up to 8.", _MEASURING)
    ] = None,
    curve: CurveFlags = CURVE_FLAGS,
    board: options.BoardName = None,
    typed: dict[str, Any] = options.DESIGN_FLAGS,
    save: Annotated[bool, typer.Option(help="Store the design on the board, for power-up.")] = True,
    output: Annotated[Path, output_option("The design file. The plant and a plot go beside it.")] = Path(
        "calibration.toml"
    ),
    yes: Annotated[
        bool, typer.Option("--yes", "-y", help="With --setpoint: agree to step the output.")
    ] = False,
    json: Json = False,
) -> None:
    """Measure the sensor with the board's own square wave, then fit, design and upload.

    Wire the stimulus pin to what drives the sensor. The output stays at its safe level during the
    measurement, and then follows the square wave for a few periods.

    With --setpoint, it steps the output instead, after asking. It measures the process, designs a
    controller, and tries it.

    \b
    Examples:
      unlag calibrate --port sim --sensor 2ms,300us
      unlag calibrate --port sim --max-noise 10mV -o probe.toml
      unlag calibrate --port sim --sensor thermostat --thermistor 10k,3950 --setpoint 50 --yes
    """
    from unlag.cli.design_report import design_as_json, print_design
    from unlag.design.file import require_design_path
    from unlag.jobs.control import attached_board
    from unlag.jobs.safeguards import own_design
    from unlag.plant_file import require_plant_path

    stated = list(typed)
    controls = "setpoint" in stated
    plant_file, process_file = (output.parent / f"{output.stem}-{kind}.toml" for kind in ("plant", "process"))
    beside = {"plant_file": plant_file, "plot_file": plot_beside(output, "-o")}
    if controls:
        beside["process_file"] = process_file
    written = {f"the {key.replace('_', ' ')}": path for key, path in beside.items()}
    require_distinct({"--sensor": sensor, "--curve": curve.path, **written, "-o": output})
    require_design_path(output)
    require_plant_path(plant_file)
    if controls:
        require_plant_path(process_file)
    if controls and repeats:
        raise InputError("--repeats is for the square wave, and --setpoint takes one step.", "Leave it out.")
    chosen, given_curve = None if board is None else unlag.load_board(board), curve.read()
    asked: dict[str, Any] = {"poles": poles, "period_s": optional_quantity(period, "s", "--period")}
    asked |= {"save": save, "stated": stated, "curve": given_curve}
    result: Calibration | LoopCalibration
    bench = bench_for(sensor)
    with Dialogue(yes or None) as dialogue, unlag.connect(port, board=chosen, bench=bench) as device:
        chosen, own = chosen or attached_board(device), own_design(device) if controls else None
        unit_of = given_curve or (own.curve if own else None)  # a set point may be in the unit of that
        specification, budgets, notes = options.specification_from(typed, chosen, unit_of)
        asked |= budgets | {"board": chosen, "progress": dialogue.progress}
        if controls:
            result = unlag.calibrate_loop(device, specification, dialogue.confirm, **asked)
        else:
            result = unlag.calibrate(device, specification=specification, repeats=repeats, **asked)
    files = {"design_file": output, **beside}
    result.save(*files.values())

    values, rows = _findings(result)
    notes += result.notes
    if json:
        values["design"] = design_as_json(result.design, result.report)
        print_json(values | {"warnings": result.warnings, "notes": notes} | files)
    else:
        print_design(result.design, result.report)
        print()
        print_table(rows)
        state = "running, and stored for power-up" if save else "running, but not stored"
        if result.report.serious_warnings:
            state += ". It is of little use as it is: see the warning"
        *first, last = map(str, files.values())
        print(f"\nThe design is {state}. Wrote {', '.join(first)} and {last}.")
    print_warnings(notes, "note")
    print_warnings(result.warnings)


def _findings(result: "Calibration | LoopCalibration") -> tuple[dict[str, Any], list[tuple[str, str]]]:
    """Return what was measured, for JSON and as the rows of a table."""
    from unlag.jobs.calibrate import Calibration

    if isinstance(result, Calibration):
        rises = {"rise_before_s": result.rise_before_s, "rise_after_s": result.rise_after_s}
        return asdict(result.fit.plant) | rises, rise_rows(result.rise_before_s, result.rise_after_s, 1)
    process, unit = result.process, result.design.unit
    values = {"process": asdict(process), "overshoot": result.overshoot, "error": result.error}
    overshoot = "" if math.isnan(result.overshoot) else f"overshot by {result.overshoot:.2g} {unit}, and "
    lag = format_quantity(process.mean_delay_s, "s", 3)
    found = f"{process.offset:.4g} {unit} at 0 V, {process.gain:.4g} {unit} for each volt, {lag} of lag"
    trial = f"{overshoot}ended within {result.error:.2g} {unit}"
    return asdict(result.sensor) | values, [("process", found), ("trial", trial)]
