"""`unlag design` makes a design file from a plant, and `unlag show` reports on one that exists."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from unlag.arguments import checked
from unlag.atomic import require_distinct
from unlag.board_file import DEFAULT_BOARD, BoardLike, as_board
from unlag.design.advice import Advisory, Serious
from unlag.design.chain import chain_response
from unlag.design.export import write_coefficients
from unlag.design.file import as_design, require_design_path, write_design
from unlag.design.optimiser import Request, optimise, remedy_for
from unlag.design.report import Report, assess
from unlag.design.sensitivity import StepBand, step_band
from unlag.design.specification import UNSPECIFIED, Specification
from unlag.design.spice import require_netlist_path, write_netlist
from unlag.model import Design
from unlag.plant_file import PlantLike, as_plant
from unlag.progress import Progress, no_progress
from unlag.quantity import format_quantity
from unlag.recording import Complexes
from unlag.result import Plottable


@dataclass(frozen=True)
class DesignReport(Plottable):
    """A design and its report. `band` is what the plant's uncertainty, if any, could do to a step."""

    drawn_by = "design.design_figure"

    design: Design
    report: Report
    band: StepBand | None = field(repr=False)
    notes: tuple[str, ...]

    def frequency_response(self, frequencies_hz: ArrayLike) -> Complexes:
        """Return the complex response from the sensor's input to the output, with a gain of 1 at rest."""
        return chain_response(self.design, frequencies_hz)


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

    `optimise` says what the two budgets do. The design file is written last, so that a
    failure leaves an earlier one as it was.
    """
    files = {"plot": plot, "export": export, "spice": spice, "schematic": schematic}
    require_distinct({}, output=output, **files)
    if output is not None:
        require_design_path(output)
    progress("Designing", 0.0)
    board = as_board(board or DEFAULT_BOARD)
    request = Request(as_plant(plant), board, specification, max_noise_v, settling_s)
    made = optimise(**vars(request))
    shown = show(made, specification=specification, progress=progress, **files)
    if output is not None:
        write_design(made, output)
    report = replace(shown.report, warnings=tuple(_warnings(request, made, shown.report)))
    return replace(shown, report=report, notes=tuple(_notes(made, specification.rate_hz)))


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
    require_distinct({}, plot=plot, export=export, spice=spice, schematic=schematic)
    made = as_design(made, "made")
    if spice is not None:
        require_netlist_path(spice)
    report = assess(made)
    band = step_band(made, made.sensor) if made.sensor.uncertainty else None
    if export is not None:
        write_coefficients(made, export)
    if plot is not None:
        from unlag.plots.design import design_figure  # Matplotlib is slow to import
        from unlag.plots.figure import save_figure

        progress("Plotting the trade-off", 0.5)
        save_figure(design_figure(made, report, specification), plot)
    if schematic is not None:
        from unlag.plots.schematic import draw_schematic

        draw_schematic(made, schematic)
    if spice is not None:
        write_netlist(made, spice)
    unstated = "The design states no filter, so a good one is assumed. Give yours with `output.filter`."
    return DesignReport(made, report, band, (unstated,) if made.output.filter is None else ())


def _warnings(request: Request, made: Design, report: Report) -> Iterator[str]:
    """Yield the report's warnings as they bear on what was asked, with a remedy that was tried."""
    asked = request.specification
    by_hand = request.max_noise_v or request.settling_s or asked.rate_hz or asked.fixes_delays
    hidden = Serious if by_hand else (Serious, Advisory)
    yield from (warning for warning in report.warnings if not isinstance(warning, hidden))
    if made.controller:
        yield from report.serious_warnings
        return
    for name, budget, ahead, behind, unit in (
        ("max_noise_v", request.max_noise_v, report.noise_v, report.analog.noise_v, "V"),
        ("settling_s", request.settling_s, report.settling_s, report.analog.settling_s, "s"),
    ):
        if budget is not None and behind > budget:
            how = "met only ahead of the output filter" if ahead <= budget else "missed, to stop an overshoot"
            yield f"`{name}` is {how}. Behind the filter, the figure is {format_quantity(behind, unit, 3)}."
    if serious := report.serious_warnings:
        yield Serious(" ".join(warning.cause for warning in serious), remedy_for(request))


def _notes(made: Design, asked_hz: float | None) -> Iterator[str]:
    if asked_hz and not math.isclose(asked_hz, made.rate_hz, rel_tol=1e-5):
        asked, given = (format_quantity(rate_hz, "S/s", 6) for rate_hz in (asked_hz, made.rate_hz))
        yield f"The rate was moved from {asked} to {given}, to fit the {made.board.name}'s clocks."
