"""What a self-test finds, and the report that says so."""

import platform
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from unlag import __version__
from unlag.arguments import checked
from unlag.atomic import write_file
from unlag.board import Board
from unlag.design.file import design_to_text
from unlag.model import Design
from unlag.result import Brief

Result = Literal["passed", "failed", "skipped"]


@dataclass(frozen=True)
class Outcome(Brief):
    """One check. `note` is the likely cause of a failure, or the reason for a skip.

    Where the check measures one quantity, `value` and `predicted_value` hold it in SI units.
    """

    name: str
    result: Result
    measured: str = ""
    predicted: str = ""
    note: str = ""
    value: float | None = None
    predicted_value: float | None = None


def judged(name: str, measured: str, cause: str = "", predicted: str = "", *values: float) -> Outcome:
    """Make the outcome of a check, which has failed if there is a `cause`. `values` are its two numbers."""
    return Outcome(name, "failed" if cause else "passed", measured, predicted, cause, *values)


def skipped(name: str, reason: str) -> Outcome:
    return Outcome(name, "skipped", note=reason)


@dataclass(frozen=True)
class SelfTest(Brief):
    """A self-test's result. `design` is the user's own, and `problem` is from the status beforehand."""

    port: str
    board: Board
    micropython: str
    design: Design | None
    problem: str
    outcomes: tuple[Outcome, ...]
    duration_s: float

    @property
    def passed(self) -> bool:
        return all(outcome.result != "failed" for outcome in self.outcomes)

    def table(self) -> str:
        """Return the outcomes in columns, and then their notes."""
        rows = [("check", "result", "measured", "predicted")]
        for each in self.outcomes:
            rows.append((each.name, each.result.replace("failed", "FAILED"), each.measured, each.predicted))
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        notes = [f"{outcome.name}: {outcome.note}" for outcome in self.outcomes if outcome.note]
        return "\n".join([*lines, "", *notes]).rstrip()

    @checked
    def save(self, path: Path | str) -> None:
        """Write the report, with everything that a bug report needs."""
        design = self.design and design_to_text(self.design)
        lines = [
            "unlag selftest report, version 1",
            "",
            f"result       {'passed' if self.passed else 'FAILED'}, in {self.duration_s:.0f} s",
            f"board        {self.board.title} on {self.port}",
            f"found with   {self.problem or 'no problem'}",
            f"MicroPython  {self.micropython}",
            f"unlag        {__version__}",
            f"computer     {platform.platform()}, Python {platform.python_version()}",
            "",
            self.table(),
            "",
            f"The design on the board:\n\n{design}" if design else "No design is loaded.",
        ]
        write_file(path, ("\n".join(lines).rstrip() + "\n").encode())
