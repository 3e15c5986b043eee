"""Finds the best design for a plant, or else what to change. All advice is tried before it is given."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from operator import attrgetter
from typing import Any

from unlag.arguments import checked
from unlag.board import Board
from unlag.board_file import DEFAULT_BOARD, BoardLike, as_board
from unlag.design.frontier import Frontier, Point
from unlag.design.output_choice import Goal
from unlag.design.report import assess_stages
from unlag.design.search import CLEAN, best_closed_loop, best_open_loop
from unlag.design.signals import ranges_v, with_circuits, with_controller
from unlag.design.specification import UNSPECIFIED, Specification, Unmet, as_typed
from unlag.errors import InputError
from unlag.linear.plant import Plant
from unlag.model import Design, Impossible
from unlag.model.options import BUDGETS, BY_FIELD
from unlag.plant_file import PlantLike, as_plant
from unlag.quantity import to_digits

# What may be left to unlag, the likeliest culprit first. The limits and the safe level never are.
_OPTIONAL = (
    *("ratios", "delays_s", "rate_hz", "oversample", "average", "smoothing_s", "kernel", "output.carrier_hz"),
    *("output.filter", "output_tau_s", *BUDGETS, "offset_v", "gain", "span", "mains_hz"),
)
_LONGER = (1, 1.3, 1.7, 2.2, 3, 5)


@dataclass(frozen=True)
class Request:
    """All that a user asks of a design."""

    plant: Plant
    board: Board
    specification: Specification
    max_noise_v: float | None = None
    settling_s: float | None = None

    def design(self) -> Design:
        return best_open_loop(self.plant, self.board, self.specification, self.max_noise_v, self.settling_s)

    def works(self) -> bool:
        """Return whether there is a design, with no serious warning."""
        try:
            return not assess_stages(self.design()).serious_warnings
        except InputError:
            return False

    def changed(self, settings: dict[str, Any]) -> "Request":
        """Return this request with other values for some budgets, or fields of the specification."""
        budgets = {field: value for field, value in settings.items() if field in BUDGETS}
        output = {field[7:]: value for field, value in settings.items() if field.startswith("output.")}
        own = {field: value for field, value in settings.items() if "." not in field and field not in BUDGETS}
        own["output"] = replace(self.specification.output, **output)
        return replace(self, specification=replace(self.specification, **own), **budgets)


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


def remedy_for(request: Request, rate_hz: float | None = None) -> str:
    """Return the smallest change that was found to give a usable design, as a sentence.

    A `rate_hz` that the board can run is tried first.
    """
    for sentence, changed in _candidates(request, rate_hz):
        if changed.works():
            return sentence
    return "No settings give a usable design. Widen the output's limits, or use a faster or quieter board."


def _candidates(request: Request, rate_hz: float | None) -> Iterator[tuple[str, Request]]:
    if rate_hz:
        nearest = request.changed({"rate_hz": rate_hz})
        yield f"The nearest design that works: `rate_hz={rate_hz:.10g}`", nearest
    if request.settling_s:
        yield from _slower(request)
    defaults = {field: None if field in BUDGETS else attrgetter(field)(UNSPECIFIED) for field in _OPTIONAL}
    stated = [
        field
        for field, default in defaults.items()
        if attrgetter(field)(request if field in BUDGETS else request.specification) != default
    ]
    for fields in (*([field] for field in stated), *(stated[:count] for count in range(2, len(stated) + 1))):
        names = " and ".join(f"`{field}`" for field in fields)
        yield f"Leave out {names}.", request.changed({field: defaults[field] for field in fields})
    plain, plant = request.changed(defaults), request.plant
    leave = f", and leave out {' and '.join(f'`{field}`' for field in stated)}" if stated else ""
    for count in range(len(plant.taus_s) - 1, 0, -1):
        taus_s = tuple(sorted(plant.taus_s, reverse=True)[:count])
        fewer = replace(plant, taus_s=taus_s, zeros_s=plant.zeros_s[:count], uncertainty=None)
        yield f"Give only the slowest {count} of the time constants{leave}.", replace(plain, plant=fewer)


def _slower(request: Request) -> Iterator[tuple[str, Request]]:
    """Yield longer settling times, from the least that meets the noise budget and is clean."""
    low_v, high_v = ranges_v(request.board, request.specification)[1]
    noise_v = min(request.max_noise_v or math.inf, 2 * CLEAN * (high_v - low_v))
    with suppress(InputError):
        clean = replace(request, max_noise_v=noise_v, settling_s=None).design()
        least_s = max(1.05 * assess_stages(clean).analog.settling_s, request.settling_s or 0)
        for settling_s in (to_digits(factor * least_s, 2) for factor in _LONGER):
            sentence = f"Allow more time: `settling_s={as_typed(settling_s, 's')}`"
            yield sentence, replace(request, settling_s=settling_s)
