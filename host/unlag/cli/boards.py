"""`unlag boards`."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict
from itertools import groupby
from typing import TYPE_CHECKING, Annotated, Any

import typer

import unlag
from unlag.cli.common import Json, print_json, print_table
from unlag.cli.flags import option
from unlag.errors import InputError
from unlag.quantity import format_quantity

if TYPE_CHECKING:
    from unlag.board import Board
    from unlag.jobs.boards import Attached

_HEADER = ("board", "title", "input", "output", "DAC", "linear input", "most conversions")


def boards(
    board: Annotated[
        str | None, typer.Argument(metavar="[NAME|FILE]", help="Show this board, or board file, in detail.")
    ] = None,
    port: Annotated[str | None, option("--port", "PORT", "Ask the board on this port what it is.")] = None,
    identify: Annotated[bool, typer.Option("--identify", help="Ask every attached port what it is.")] = False,
    json: Json = False,
) -> None:
    """List the boards that unlag knows and the ones attached, or show one in detail.

    \b
    Examples:
      unlag boards
      unlag boards esp32
      unlag boards --port sim
    """
    from unlag.board_file import board_names, board_to_table

    if board is not None:
        if port or identify:
            raise InputError("A board is named, so there is no port to ask.", "Give one or the other.")
        chosen = unlag.load_board(board)
        if json:
            print_json(board_to_table(chosen))
        else:
            print_table(_details(chosen))
        return

    from unlag.jobs import boards as job

    known = [unlag.load_board(name) for name in board_names()]
    attached = [job.identify(port)] if port else job.attached_boards(identify)
    if json:
        print_json({"boards": [*map(board_to_table, known)], "attached": [*map(_as_json, attached)]})
        return
    print_table(map(_summary, known), _HEADER)
    print()
    if attached:
        print_table(((found.port, _description(found)) for found in attached), ("attached", ""))
    else:
        print("No board is attached.")


def _summary(board: "Board") -> tuple[str, ...]:
    return (
        board.name,
        board.title,
        str(board.pins.input),
        str(board.pins.output),
        _pin_ranges(board.dac_pins),
        _span(board.adc.linear_v, "V"),
        format_quantity(board.adc.max_rate_hz, "S/s"),
    )


def _details(board: "Board") -> Iterator[tuple[str, str]]:
    adc, output = board.adc, board.output
    yield "board", f"{board.name} ({board.title})"
    yield "chip", f"{board.chip} at {format_quantity(board.cpu_hz, 'Hz')}, {board.arch}"
    yield "MicroPython calls it", board.machine
    pins = [f"{role} {pin}" for role, pin in asdict(board.pins).items() if pin is not None]
    yield "default pins", ", ".join(pins)
    yield "analog inputs", _pin_ranges(board.analog_pins)
    yield "digital and PWM pins", _pin_ranges(board.usable_pins)
    yield "DAC pins", _pin_ranges(board.dac_pins)
    yield "input", f"linear from {_span(adc.linear_v, 'V')}, in steps of {format_quantity(adc.lsb_v, 'V', 3)}"
    pacing = "the ADC's own clock" if adc.clock_hz else "a timer"
    yield "conversions", f"{_span((adc.min_rate_hz, adc.max_rate_hz), 'S/s')}, paced by {pacing}"
    levels = f"{output.pwm_levels:,} levels" if output.pwm_levels else "locked to the samples"
    dac = f", or a DAC of {output.dac_levels} levels" if board.dac_pins else ""
    yield "output", f"{_span((0, output.full_scale_v), 'V')}: PWM, {levels}{dac}"
    yield "kernels", "viper, assembler" if board.assembler else "viper"
    yield "longest capture", f"{board.capture_rows:,} samples"


def _description(found: "Attached") -> str:
    if not found.machine:
        return found.problem or "--identify asks what it is"
    if not found.board:
        return f"{found.machine}: unlag has no driver for its chip"
    caveat = "" if found.exact else " has its chip; check the pins"
    return f"{found.machine}: --board {found.board.name}{caveat}"


def _as_json(found: "Attached") -> dict[str, Any]:
    return vars(found) | {"board": found.board and found.board.name}


def _span(ends: Sequence[float], unit: str) -> str:
    return " to ".join(format_quantity(end, unit) for end in ends)


def _pin_ranges(pins: Sequence[int]) -> str:
    """Write pin numbers as ranges, such as "0-22, 26, 27"."""
    by_offset = groupby(enumerate(sorted(pins)), lambda at: at[1] - at[0])
    runs = [[str(pin) for _, pin in run] for _, run in by_offset]
    return ", ".join(f"{run[0]}-{run[-1]}" if len(run) > 2 else ", ".join(run) for run in runs) or "none"
