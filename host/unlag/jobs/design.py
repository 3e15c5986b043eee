"""`unlag design`: from a plant and wishes to a design file."""

import math
from dataclasses import dataclass
from pathlib import Path

from unlag.board import Board
from unlag.design import Design
from unlag.files.boards import load_board
from unlag.files.design import write_design
from unlag.maths.planning import Wishes, plan
from unlag.maths.report import Report, assess
from unlag.plant import Plant
from unlag.quantity import format_quantity


@dataclass(frozen=True)
class DesignReport:
    design: Design
    report: Report
    notes: tuple[str, ...]


def design(
    plant: Plant,
    board: Board | None = None,
    wishes: Wishes | None = None,
    *,
    output: Path | str | None = None,
) -> DesignReport:
    """Design for `plant`, and write the design to `output`, if given."""
    board, wishes = board or load_board(), wishes or Wishes()
    made = plan(plant, board, wishes)
    result = DesignReport(made, assess(made), _rate_notes(made, wishes))
    if output is not None:
        write_design(made, output)
    return result


def _rate_notes(made: Design, wishes: Wishes) -> tuple[str, ...]:
    if wishes.rate_hz is None or math.isclose(wishes.rate_hz, made.rate_hz, rel_tol=1e-5):
        return ()
    asked, given = (format_quantity(rate_hz, "S/s", 6) for rate_hz in (wishes.rate_hz, made.rate_hz))
    return (f"The rate was moved from {asked} to {given}, to fit the {made.board.name}'s clocks and CPU.",)
