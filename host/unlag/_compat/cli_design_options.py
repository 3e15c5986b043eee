"""Old names of `unlag.cli.design_options`."""

from unlag.board import Board
from unlag.cli.design_options import noise_v, specification_from
from unlag.design.specification import Specification
from unlag.model.options import OPTIONS


def board_wishes(board: Board, **flags: str | int | None) -> tuple[Specification, list[str]]:
    """Do as `specification_from`, with a keyword for each flag."""
    rows = {row.flag.split("/")[0][2:].replace("-", "_"): row for row in OPTIONS}
    typed = {
        rows[name].field: True if value is True else [str(value)]
        for name, value in flags.items()
        if value is not None and value is not False
    }
    specification, _, notes = specification_from(typed, board)
    return specification, notes


def noise_budget_v(text: str | None, board: Board) -> float | None:
    """Read a noise budget in volts."""
    return None if text is None else noise_v("--max-noise", text.strip(), board.output.full_scale_v)
