"""`unlag design` and `unlag show`."""

import shlex
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import unlag
from unlag.atomic import require_distinct
from unlag.cli import design_options as options
from unlag.cli.common import Json, print_json, print_warnings, progress_bar
from unlag.cli.curves import CURVE_FLAGS, CurveFlags
from unlag.cli.design_options import Repeated, quantities
from unlag.cli.flags import FLAG_OF, flag_group, malformed, option, output_option, with_flags
from unlag.errors import InputError
from unlag.limits import MAX_TAU_S, MIN_TAU_S
from unlag.model.options import BY_FIELD
from unlag.quantity import parse_quantity, require_within

if TYPE_CHECKING:
    from unlag.jobs.design import DesignReport

FLAG_OF["resonance.frequency_hz"] = "--resonance: the frequency"
FLAG_OF["resonance.damping"] = "--resonance: the damping"


def _file(flag: str, explanation: str) -> Any:
    return option(flag, "FILE", explanation, "More files")


@dataclass(frozen=True)
class _Extras:
    plot: Annotated[Path | None, _file("--plot", "Plot the trade-off and the responses.")] = None
    export: Annotated[Path | None, _file("--export", "Write b, a and sos: .npz or .json.")] = None
    spice: Annotated[Path | None, _file("--spice", "Write the circuits for SPICE.")] = None
    schematic: Annotated[Path | None, _file("--schematic", "Draw the circuit: .png, .svg or .pdf.")] = None

    def by_flag(self) -> dict[str, Path]:
        return {f"--{name}": path for name, path in vars(self).items() if path}


_EXTRA_FILES = flag_group(_Extras)


def design(
    plant_file: Annotated[
        Path | None, typer.Argument(metavar="[PLANT.toml]", help="A plant file, as `unlag fit` writes.")
    ] = None,
    tau: Annotated[
        Repeated, option("--tau", "TIME", "A time constant to remove. Repeat it for each.")
    ] = None,
    resonance: Annotated[
        Repeated, option("--resonance", "FREQ,DAMPING", "A resonance to remove, like 1.2kHz,0.05.")
    ] = None,
    zero: Annotated[Repeated, option("--zero", "TIME", "The time constant of a zero to cancel.")] = None,
    tau_falling: Annotated[
        options.Text, option("--tau-falling", "TIME", "The slowest time constant while the signal falls.")
    ] = None,
    curve: CurveFlags = CURVE_FLAGS,
    board: options.BoardName = None,
    typed: dict[str, Any] = options.DESIGN_FLAGS,
    output: Annotated[Path, output_option("The design file to write.")] = Path("design.toml"),
    extras: _Extras = _EXTRA_FILES,
    json: Json = False,
) -> None:
    """Work out the stages that remove a sensor's lag, and the filter for the output pin.

    Whatever you leave out is chosen to suit the board. The report gives the noise and the delay
    behind that filter.

    \b
    Examples:
      unlag design --tau 1ms --tau 300us
      unlag design --tau 100ms --mains 50 --spice filter.cir -o probe.toml
      unlag design --tau 10s --thermistor 10k,3950 --range 0,100
      unlag design --tau 300us --scale 1V/nA --input-volts=-10,10 --max-noise 10pA
      unlag design --tau 5ms --setpoint 1.8V --process process.toml
      unlag design plant.toml --max-noise 5mV --plot design.png
    """
    from unlag.board_file import DEFAULT_BOARD
    from unlag.jobs.design import design as make_design

    chosen_board = unlag.load_board(DEFAULT_BOARD if board is None else board)
    plant = _plant(tau, resonance, zero, plant_file)
    if tau_falling is not None:
        plant = replace(plant, tau_falling_s=parse_quantity(tau_falling, "s", "--tau-falling"))
    plant = replace(plant, curve=curve.read() or plant.curve)
    specification, budgets, notes = options.specification_from(typed, chosen_board, plant.curve)
    process = typed["process"][-1] if "process" in typed else None
    files = {"the plant file": plant_file, "--process": process, "--curve": curve.path, "--board": board}
    require_distinct(files | {"-o": output} | extras.by_flag())
    with progress_bar() as progress:
        result = make_design(
            plant, chosen_board, specification, **budgets, **vars(extras), output=output, progress=progress
        )
    _print(replace(result, notes=(*notes, *result.notes)), output, [output, *extras.by_flag().values()], json)


def show(
    file: Annotated[Path, typer.Argument(metavar="DESIGN.toml", help="A design file.")],
    parts: Annotated[Repeated, option("--filter", "R,C", BY_FIELD["output.filter"].help)] = None,
    extras: _Extras = _EXTRA_FILES,
    json: Json = False,
) -> None:
    """Print a design's report and parts again, or draw its circuit. The design file is not changed.

    \b
    Examples:
      unlag show calibration.toml --schematic circuit.png
      unlag show design.toml --filter 10k,4.7nF
    """

    made = unlag.read_design(file)
    require_distinct({"the design": file} | extras.by_flag())
    with progress_bar() as progress:
        if parts:
            made = replace(made, output=replace(made.output, filter=options.parse_filter(parts)))
        result = unlag.show(made, **vars(extras), progress=progress)
    _print(result, file, [*extras.by_flag().values()], json)


def _print(result: "DesignReport", file: Path, written: list[Path], json: bool) -> None:
    from unlag.cli.design_report import design_as_json, print_design

    notes = list(map(with_flags, result.notes))
    if json:
        values = design_as_json(result.design, result.report, result.band)
        print_json(values | {"notes": [*notes, *values["notes"]], "design_file": file})
    else:
        print_design(result.design, result.report, result.band)
        wrote = f"Wrote {' and '.join(map(str, written))}. " if written else ""
        upload = f"Next: unlag upload {shlex.quote(str(file))}"
        unusable = "Do not upload this design as it is: see the warning."
        print("", *notes, wrote + (unusable if result.report.serious_warnings else upload), sep="\n")
    print_warnings(result.report.warnings)


def _plant(tau: Repeated, resonance: Repeated, zero: Repeated, path: Path | None) -> "unlag.Plant":
    """Make the plant from a file or from flags. Poles keep the order typed, as --ratio and --delay do."""
    from unlag.stages.resonator import check_resonance

    if path is not None:
        if tau or resonance or zero:
            raise InputError(
                "A plant file and --tau, --resonance or --zero both describe the sensor.",
                "Give one or the other. You can add a pole to the file by editing it.",
            )
        return unlag.read_plant(path)
    taus_s, resonances = quantities(tau, "s", "--tau"), tuple(map(_resonance, resonance or ()))
    for tau_s in taus_s:
        require_within("tau", tau_s, MIN_TAU_S, MAX_TAU_S, "s")
    for pair in resonances:
        check_resonance(pair.frequency_hz, pair.damping, "resonance.")
    return unlag.Plant(taus_s, resonances, quantities(zero, "s", "--zero"))


def _resonance(text: str) -> "unlag.Resonance":

    parts, flag = text.split(","), "--resonance"
    if len(parts) != 2:
        raise malformed(flag, text, "a frequency and a damping", "Write it like 1.2kHz,0.05.")
    return unlag.Resonance(parse_quantity(parts[0], "Hz", flag), parse_quantity(parts[1], "", flag))
