from dataclasses import replace

from unlag.board import Board
from unlag.design.specification import Specification
from unlag.jobs.probing import sampling_design
from unlag.model import Design


def parked_design(board: Board, wishes: Specification, period_s: float) -> Design:
    """Make a `sampling_design` to run unmuted: a far-out offset clamps the output at the safe level."""
    design, safe_v = sampling_design(board, wishes, period_s), wishes.output.safe_v
    if safe_v > board.output.full_scale_v / 2:
        return replace(design, offset_v=100.0, output=replace(design.output, min_v=0.0, max_v=safe_v))
    return replace(design, offset_v=-100.0, output=replace(design.output, min_v=safe_v, max_v=None))
