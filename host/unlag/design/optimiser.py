"""Finds the best design for a plant."""

from dataclasses import replace

from unlag.arguments import checked
from unlag.board import Board
from unlag.board_file import DEFAULT_BOARD, BoardLike, as_board
from unlag.design.frontier import Frontier, Point
from unlag.design.output_choice import Goal
from unlag.design.remedies import Request, remedy_for
from unlag.design.search import best_closed_loop
from unlag.design.signals import with_circuits, with_controller
from unlag.design.specification import UNSPECIFIED, Specification, Unmet
from unlag.linear.plant import Plant
from unlag.model import Design, Impossible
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
    or else only ahead of it. With an input or output circuit, `max_noise_v` is for the user's output alone.
    Raises `Impossible`, with a remedy that was tried, if none of these can be done.

    With a set point, the gains and the speed are chosen together, and `max_noise_v` is for the drive.
    """
    check_budgets(max_noise_v, settling_s)
    plant, board, specification = as_plant(plant), as_board(board), with_controller(specification)
    if specification.controller:
        return best_closed_loop(plant, board, specification, max_noise_v, settling_s)
    request = Request(plant, board, specification, max_noise_v, settling_s)
    try:
        return request.design()
    except Impossible as refusal:
        settings = refusal.settings if isinstance(refusal, Unmet) else {}
        if settings and request.changed(settings).works():
            raise
        raise Impossible(refusal.cause, remedy_for(request, settings.get("rate_hz"))) from None


def check_budgets(max_noise_v: float | None, settling_s: float | None) -> None:
    BY_FIELD["max_noise_v"].check(max_noise_v)
    BY_FIELD["settling_s"].check(settling_s)


def trade_off(plant: Plant, board: Board, specification: Specification, around_s: float) -> list[Point]:
    """Find the least noise behind the filter, from a quarter of `around_s` to four times it, with T free."""
    free = replace(specification, ratios=(), delays_s=(), average=None, smoothing_s=None)
    frontier = Frontier(plant, board, with_circuits(plant, board, free), Goal("settling"))
    return [point for k in range(-4, 5) if (point := frontier.at(around_s * 2 ** (k / 2)))]
