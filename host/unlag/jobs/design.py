"""`unlag design` makes a design file from a plant, and `unlag show` reports on one that exists."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from unlag.arguments import checked
from unlag.atomic import require_distinct
from unlag.board_file import DEFAULT_BOARD, BoardLike
from unlag.design import optimiser
from unlag.design.file import as_design, require_design_path, write_design
from unlag.design.report import Report, assess
from unlag.design.sensitivity import StepBand, step_band
from unlag.design.specification import UNSPECIFIED, Specification, settings_of
from unlag.design.spice import require_netlist_path, write_netlist
from unlag.model import Design
from unlag.plant_file import PlantLike
from unlag.progress import Progress, no_progress
from unlag.quantity import format_quantity
from unlag.stages import plant_of


@dataclass(frozen=True)
class DesignReport:
    """A design and its report. `band` is what the plant's uncertainty, if any, could do to a step."""

    design: Design
    report: Report
    band: StepBand | None
    notes: tuple[str, ...]


@checked
def design(
    plant: PlantLike,
    board: BoardLike | None = None,
    specification: Specification = UNSPECIFIED,
    *,
    max_noise_v: float | None = None,
    settling_s: float | None = None,
    output: Path | str | None = None,
    plot: Path | str | None = None,
    export: Path | str | None = None,
    progress: Progress = no_progress,
    spice: Path | str | None = None,
    schematic: Path | str | None = None,
) -> DesignReport:
    """Design for `plant`, and write each file that has a path.

    `optimiser.optimise` says what the two budgets do. The design file is written last, so that a
    failure leaves an earlier one as it was.
    """
    require_distinct(
        {"`output`": output} | _named(plot=plot, export=export, spice=spice, schematic=schematic)
    )
    if output is not None:
        require_design_path(output)
    progress("Designing", 0.0)
    made = optimiser.optimise(plant, board or DEFAULT_BOARD, specification, max_noise_v, settling_s)
    shown = show(
        made,
        specification=specification,
        plot=plot,
        export=export,
        spice=spice,
        schematic=schematic,
        progress=progress,
    )
    if output is not None:
        write_design(made, output)
    warnings = (*shown.report.warnings, *_missed_budgets(shown.report, max_noise_v, settling_s))
    return replace(
        shown, report=replace(shown.report, warnings=warnings), notes=tuple(_notes(made, specification))
    )


@checked
def show(
    made: Any,
    *,
    specification: Specification | None = None,
    plot: Path | str | None = None,
    export: Path | str | None = None,
    spice: Path | str | None = None,
    schematic: Path | str | None = None,
    progress: Progress = no_progress,
) -> DesignReport:
    """Report on a design or its file, and write each file that has a path.

    The plot shows the trade-off that `specification` allows: by default, any design for the same hardware.
    """
    require_distinct(_named(plot=plot, export=export, spice=spice, schematic=schematic))
    made = as_design(made, "made")
    if spice is not None:
        require_netlist_path(spice)
    report, plant = assess(made), replace(made.plant or plant_of(made.stages), curve=made.stated.curve)
    band = step_band(made, plant) if plant.uncertainty else None
    if export is not None:
        from unlag.design.coefficients import write_coefficients  # SciPy and Matplotlib are slow to import

        write_coefficients(made, export)
    if plot is not None:
        from unlag.plots.design import plot_design
        from unlag.plots.figure import save_figure

        progress("Plotting the trade-off", 0.5)
        curve = optimiser.trade_off(
            plant, made.board, specification or _same_hardware(made), report.analog.settling_s
        )
        save_figure(plot_design(made, plant, report, band or step_band(made, plant), curve), plot)
    if schematic is not None:
        from unlag.plots.schematic import draw_schematic

        draw_schematic(made, schematic)
    if spice is not None:
        write_netlist(made, spice)
    unstated = "The design states no filter, so a good one is assumed. Give yours with `output.filter`."
    return DesignReport(made, report, band, (unstated,) * (made.output.filter is None))


def _named(**paths: Path | str | None) -> dict[str, Path | str | None]:
    return {f"`{name}`": path for name, path in paths.items()}


def _same_hardware(made: Design) -> Specification:
    return replace(settings_of(made), output=replace(made.stated.output, carrier_hz=None, filter=None))


def _missed_budgets(report: Report, max_noise_v: float | None, settling_s: float | None) -> Iterator[str]:
    for field, budget, figure, unit in (
        ("max_noise_v", max_noise_v, report.analog.noise_v, "V"),
        ("settling_s", settling_s, report.analog.settling_s, "s"),
    ):
        if budget is not None and figure > budget:
            yield (
                f"`{field}` is met only ahead of the output filter. "
                f"Behind it, the figure is {format_quantity(figure, unit, 3)}."
            )


def _notes(made: Design, specification: Specification) -> Iterator[str]:
    if specification.rate_hz and not math.isclose(specification.rate_hz, made.rate_hz, rel_tol=1e-5):
        asked, given = (
            format_quantity(rate_hz, "S/s", 6) for rate_hz in (specification.rate_hz, made.rate_hz)
        )
        yield f"The rate was moved from {asked} to {given}, to fit the {made.board.name}'s clocks."
