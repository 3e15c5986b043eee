"""Which pin does what."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

from unlag.arguments import checked
from unlag.board import Board, Pins
from unlag.board_file import BoardLike, as_board
from unlag.errors import InputError


@checked
def choose_pins(
    board: BoardLike, chosen: Mapping[str, int | str | None] | None = None, dac: bool = False
) -> tuple[Pins, list[str]]:
    """Return the board's pins with the `chosen` ones put in, and a note for each default that gave way."""
    board = as_board(board)
    pins: dict[str, Any] = dict(chosen or {})
    defaults: dict[str, Any] = asdict(board.pins)
    outputs = board.dac_pins if dac and board.dac_pins else board.usable_pins
    if defaults["output"] not in outputs:
        defaults["output"] = outputs[0]
    if isinstance(fine := pins.get("fine"), int) and board.family == "rp2" and fine ^ 1 in outputs:
        defaults["output"] = fine ^ 1  # the other channel of its PWM slice
    if unknown := pins.keys() - defaults.keys():
        raise InputError(f"`chosen` has no role {unknown.pop()!r}.", f"Use: {', '.join(defaults)}.")
    notes = []
    for role, pin in defaults.items():
        holder = next((other for other, taken in pins.items() if taken == pin and pin is not None), None)
        if holder and role not in pins:
            spares = {"input": board.analog_pins, "output": outputs}.get(role, ())
            free = (spare for spare in spares if spare not in (*pins.values(), *defaults.values()))
            pins[role] = next(free, pin if spares else None)
            outcome = f"there is no {role} pin" if pins[role] is None else f"the {role} is on {pins[role]}"
            notes.append(f"GPIO {pin} is the {holder} pin, so {outcome}. To change that, give `pins.{role}`.")
        pins.setdefault(role, pin)
    return Pins(**pins), notes


def check_pins(board: Board, pins: Pins, dac: bool) -> None:
    special: dict[str, tuple[int | str | None, ...]] = {
        "input": board.analog_pins,
        "output": board.dac_pins if dac else board.usable_pins,
        # The fine pin is the other channel of the output's PWM slice, so one write sets both.
        "fine": tuple(pin for pin in board.usable_pins if pin == pins.output ^ 1 and board.family == "rp2"),
        # Dither has a PWM slice to itself.
        "dither": tuple(
            pin for pin in board.usable_pins if (pin ^ pins.output) >> 1 & 7 and board.family == "rp2"
        ),
        "led": (*board.usable_pins, board.pins.led),
    }
    taken: dict[int | str, str] = {}
    for role, pin in vars(pins).items():
        if pin is None and role not in ("input", "output"):
            continue
        if pin not in (allowed := special.get(role, board.usable_pins)):
            choices = ", ".join(str(choice) for choice in allowed if choice is not None)
            raise InputError(
                f"`pins.{role}` cannot be {pin} on the {board.name}.",
                f"Use one of: {choices}." if choices else "Leave it out.",
            )
        if pin in taken:
            raise InputError(
                f"GPIO {pin} is both `pins.{taken[pin]}` and `pins.{role}`.", "Move one of them."
            )
        taken[pin] = role
