"""Finds the best design for a plant."""

from dataclasses import replace

from unlag.arguments import checked
from unlag.board import Board
from unlag.board_file import DEFAULT_BOARD, BoardLike, as_board
from unlag.design.frontier import Frontier, Goal, Point
from unlag.design.search import best_open_loop
from unlag.design.signals import with_circuits
from unlag.design.specification import UNSPECIFIED, Specification
from unlag.linear.plant import Plant
from unlag.model import Design
from unlag.model.options import BY_FIELD
from unlag.plant_file import PlantLike, as_plant


@checked
def optimise(
    plant: PlantLike,
    board: BoardLike = DEFAULT_BOARD,
    specification: Specification = UNSPECIFIED,
    max_noise_v: float | None = None,
    settling_s: float | None = None,
) -> Design:
    """Find the best design for `plant`, with its carrier and filter, keeping what `specification` fixes.

    - With `max_noise_v`, it is the fastest that has no more noise than that, in volts rms.
    - With `settling_s`, it is the quietest that settles in that time. With both, it has to meet both.
    - With neither, it is the quietest within `usual_delay_s`, or a slower one if that is noisy.

    A budget is met on both sides of the filter. Failing that it is met behind it, if `settling_s` is given,
    or else only ahead of it. Raises `Impossible`, with the best figure found, if none of these can be done.
    """
    check_budgets(max_noise_v, settling_s)
    return best_open_loop(as_plant(plant), as_board(board), specification, max_noise_v, settling_s)


def check_budgets(max_noise_v: float | None, settling_s: float | None) -> None:
    BY_FIELD["max_noise_v"].check(max_noise_v)
    BY_FIELD["settling_s"].check(settling_s)


def trade_off(plant: Plant, board: Board, specification: Specification, around_s: float) -> list[Point]:
    """Find the least noise behind the filter, from a quarter of `around_s` to four times it, with T free."""
    free = replace(specification, ratios=(), delays_s=(), average=None, smoothing_s=None)
    frontier = Frontier(plant, board, with_circuits(plant, board, free), Goal("settling", "behind"))
    return [point for k in range(-4, 5) if (point := frontier.at(around_s * 2 ** (k / 2)))]
