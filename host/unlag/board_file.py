"""Board files: the ones in boards/, and users' own."""

import os
from dataclasses import MISSING, asdict, fields
from functools import cache
from pathlib import Path
from typing import Any

from unlag.arguments import checked, wrong_type
from unlag.board import Adc, Board, Cycles, Drive, Image, Pins
from unlag.errors import InputError
from unlag.resources import BOARDS_DIR, config_format
from unlag.toml import Rule, Table, one_of, read_table, within

BoardLike = Board | str | Path

VERSION = 1
DEFAULT_BOARD = "pico"
_ARCHITECTURES = {"rp2040": "armv6m", "rp2350": "armv7emsp", "esp32c3": "rv32imc"}
_PIN_LISTS = ("usable", "analog", "dac")
_PIN_ROLES = tuple(field.name for field in fields(Pins))
_TEXTS = ("name", "title", "machine", "arch")
_RULES = {
    "chip": one_of(config_format.CHIPS),
    "cpu_hz": within(1e6, config_format.MAX_CPU_HZ),
    "capture_rows": within(256, 65536),
    "max_load": within(0.01, 0.95),
    "max_load_recording": within(0.01, 1),
}


def board_names() -> list[str]:
    return sorted((path.stem for path in BOARDS_DIR.glob("*.toml")), key=lambda name: (name[0] != "p", name))


@checked
def load_board(name_or_path: str | Path = DEFAULT_BOARD) -> Board:
    """Load a board that comes with unlag, by name, or a user's own, by path."""
    if str(name_or_path) in board_names():
        return _built_in(str(name_or_path))
    if not Path(name_or_path).is_file():
        raise InputError(
            f"There is no `board` called {str(name_or_path)!r}.",
            f"Use {', '.join(board_names())}, or the path of a board file.",
        )
    return board_from_table(read_table(name_or_path, "board", VERSION))


def as_board(board: BoardLike, name: str = "board") -> Board:
    """Return the board that the argument `name` stands for: a `Board`, a listed name or a board file."""
    if isinstance(board, str | os.PathLike):
        return load_board(board)
    if not isinstance(board, Board):
        raise wrong_type(name, board, 'a board\'s name, such as "pico", the path of a board file, or a Board')
    return board


def boards_with(chip: str) -> list[Board]:
    """Return the built-in boards that have this chip."""
    return [board for board in map(load_board, board_names()) if board.chip == chip]


def board_from_table(table: Table) -> Board:
    """Read a board from a table. With `like = "pico"`, keys that are left out come from that board."""
    if like := table.get("like", str, None, one_of(board_names())):
        table.values = _merged(board_to_table(_built_in(like)), table.values)
    plain = table.read(Board, [*_TEXTS, *_RULES], _RULES)
    table.allow_only(*plain, "like", "pins", "adc", "output", "cycles", "image")
    pins, cycles = table.table("pins"), table.table("cycles")
    pins.allow_only(*_PIN_LISTS, *_PIN_ROLES)
    cycles.allow_only("viper", "assembler")
    gpio = within(0, config_format.MAX_PIN)
    board = Board(
        **plain,
        **{f"{key}_pins": pins.get(key, tuple[int, ...], (), gpio) for key in _PIN_LISTS},
        pins=pins_from_table(pins),
        adc=_adc(table.table("adc")),
        output=table.table("output").build(Drive, _positive(Drive)),
        viper=_cycles(cycles.table("viper")),
        assembler=cycles.optional("assembler", _cycles),
        image=table.optional("image", lambda image: image.build(Image, _positive(Image))),
    )
    _check_agreement(board, table)
    return board


def board_to_table(board: Board) -> dict[str, Any]:
    values = asdict(board)
    values["pins"] = pins_to_table(board.pins) | {key: list(values.pop(f"{key}_pins")) for key in _PIN_LISTS}
    values["adc"]["linear_v"] = list(board.adc.linear_v)
    if not board.image:
        del values["image"]
    kernels = {kernel: values.pop(kernel) for kernel in ("viper", "assembler")}
    return values | {"cycles": {kernel: costs for kernel, costs in kernels.items() if costs}}


def board_reference(board: Board) -> str | dict[str, Any]:
    """Return how a file refers to a board: by name if it is built in, and otherwise in full."""
    built_in = board.name in board_names() and _built_in(board.name) == board
    return board.name if built_in else board_to_table(board)


def board_in(table: Table) -> Board:
    """Return the board that the key `board` refers to."""
    if isinstance(table.values.get("board"), dict):
        return board_from_table(table.table("board"))
    return _built_in(table.get("board", str, DEFAULT_BOARD, one_of(board_names())))


def pins_from_table(table: Table, defaults: Pins | None = None) -> Pins:
    """Read the pins from a table. A pin is a GPIO number, "none", or, for the LED, "LED"."""
    pins: dict[str, Any] = {}
    for field in fields(Pins):
        role, value = field.name, table.values.get(field.name)
        if field.default is MISSING or not isinstance(value, str):
            pins[role] = table.get(role, int, getattr(defaults, role, field.default))
        elif value == "none" or (role, value) == ("led", "LED"):
            pins[role] = None if value == "none" else value
        else:
            names = '"LED" or "none"' if role == "led" else 'or "none"'
            raise table.error(role, f"is {value[:40]!r}", f"Give a GPIO number, {names}.")
    return Pins(**pins)


def pins_to_table(pins: Pins) -> dict[str, Any]:
    return {role: "none" if pin is None else pin for role, pin in asdict(pins).items()}


@cache
def _built_in(name: str) -> Board:
    return board_from_table(read_table(BOARDS_DIR / f"{name}.toml", "board", VERSION))


def _check_agreement(board: Board, table: Table) -> None:
    """Refuse values that are sound by themselves, but not for this chip or beside each other."""
    arch = _ARCHITECTURES.get(board.chip, "xtensawin")
    pins, output = board.pins, board.output
    digital = (*board.usable_pins, None)
    fitted = board.family == "rp2" and not output.pwm_levels
    rules = {
        "arch": (board.arch == arch, f"An {board.chip} takes {arch}."),
        "pins.input": (pins.input in board.analog_pins, "Use one of `analog`."),
        "pins.output": (pins.output in board.usable_pins, "Use one of `usable`."),
        "pins.stimulus": (pins.stimulus in digital, 'Use one of `usable`, or "none".'),
        "pins.skip": (pins.skip in digital, 'Use one of `usable`, or "none".'),
        "pins.led": (
            pins.led in (*range(config_format.MAX_PIN + 1), "LED", None),
            'Use a GPIO number, "LED" or "none".',
        ),
        "adc.codes": (board.adc.codes == config_format.CODES, f"Every driver gives {config_format.CODES}."),
        "output.carrier_hz": (
            2e3 <= output.carrier_hz <= output.pwm_clock_hz / 2,
            "It must be from 2 kHz to half of `pwm_clock_hz`.",
        ),
        "output.pwm_levels": (
            fitted or 2 <= output.pwm_levels <= config_format.MAX_LEVELS,
            f"It must be from 2 to {config_format.MAX_LEVELS}.",
        ),
        "output.dac_levels": (output.dac_levels == 256 or not board.dac_pins, "A DAC has 256."),
    }
    for key, (sound, remedy) in rules.items():
        if not sound:
            raise table.error(key, "does not fit the rest of the board", remedy)


def _adc(table: Table) -> Adc:
    adc = table.build(Adc, _positive(Adc) | {"wide_lsb": within(0, config_format.MAX_WIDE_LSB)})
    if len(adc.linear_v) != 2 or not 0 <= adc.linear_v[0] < adc.linear_v[1] <= adc.full_scale_v:
        raise table.error("linear_v", f"is {list(adc.linear_v)}", "Give its two ends, within the full scale.")
    table.get("max_rate_hz", float, rule=within(adc.min_rate_hz, 500e3))
    return adc


def _cycles(table: Table) -> Cycles:
    if "wide_count" in table.values:  # its name in release 0.1
        table.values["lookup"] = table.values.pop("wide_count")
    return table.build(Cycles, {field.name: within(0, 1e9) for field in fields(Cycles)})


def _positive(kind: Any) -> dict[str, Rule]:
    """Make the rules for the numbers of the dataclass `kind`. Only one with a default may be 0."""
    numbers = (field for field in fields(kind) if field.type in (int, float))
    return {field.name: within(1e-3 if field.default is MISSING else 0, 1e9) for field in numbers}


def _merged(base: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    merged = dict(base)
    for key, value in changes.items():
        both_tables = isinstance(value, dict) and isinstance(base.get(key), dict)
        merged[key] = _merged(base[key], value) if both_tables else value
    return merged
