"""Finds the best design for a plant."""

from dataclasses import replace

from unlag.arguments import checked
from unlag.board import Board
from unlag.board_file import DEFAULT_BOARD, BoardLike, as_board
from unlag.design import closed_loop
from unlag.design.frontier import Frontier, Goal, Point
from unlag.design.remedies import Request, remedy_for
from unlag.design.search import best_open_loop, speeds
from unlag.design.signals import with_circuits, with_controller
from unlag.design.specification import UNSPECIFIED, Specification, Unmet
from unlag.linear.plant import Plant
from unlag.model import Design, Impossible
from unlag.model.options import BY_FIELD
from unlag.plant_file import PlantLike, as_plant

_LOOP_STRETCHES = (0.4, 0.63, 1, 1.6, 2.5, 4, 6, 10, 16)  # of the usual delay. Those under 1 need a budget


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
    request = Request(
        as_plant(plant), as_board(board), with_controller(specification), max_noise_v, settling_s
    )
    if request.specification.controller:
        return _best_loop(request)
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
    frontier = Frontier(plant, board, with_circuits(plant, board, free), Goal("settling", "behind"))
    return [point for k in range(-4, 5) if (point := frontier.at(around_s * 2 ** (k / 2)))]


def _best_loop(request: Request) -> Design:
    plant, board, asked = request.plant, request.board, request.specification.controller
    assert asked
    trial = closed_loop.with_trial_gains(with_circuits(plant, board, request.specification))
    if request.settling_s or trial.rate_hz or trial.fixes_delays:
        fixed = best_open_loop(plant, board, trial, None, request.settling_s)
        return closed_loop.best_of([fixed], asked, request.max_noise_v)
    stretches = (each for each in _LOOP_STRETCHES if each >= 1 or request.max_noise_v)
    return closed_loop.best_of(speeds(plant, board, trial, stretches), asked, request.max_noise_v)
