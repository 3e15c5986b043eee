"""Turns the table of design options into flags, and what was typed into a specification."""

import inspect
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import TYPE_CHECKING, Annotated, Any

from unlag.board import Board
from unlag.circuits.output_filter import OutputFilter, Section
from unlag.cli.flags import flag_group, option
from unlag.errors import InputError, UnlagError
from unlag.model.options import BUDGETS, BY_FIELD, FILTER, NOISE, OPTIONS, PIN, RANGE, Option
from unlag.quantity import parse_quantity

if TYPE_CHECKING:
    from unlag.curve import Curve
    from unlag.design.specification import Specification

_METAVARS = {
    "s": "TIME",
    "Hz": "RATE",
    "V": "VOLTS",
    "": "X",
    NOISE: "RMS",
    PIN: "PIN",
    FILTER: "R,C",
    RANGE: "LOW,HIGH",
    int: "N",
    str: "NAME",
}
_OTHER_FLAGS = {name: f"--{name}" for name in ("tau", "resonance", "zero", "curve", "samples")}
_OTHER_FLAGS["duration_s"] = "--duration"

Text = str | None
Repeated = list[str] | None


def _flag(field: str) -> Any:
    row = BY_FIELD[field]
    return option(row.flag, "" if row.switch else _METAVARS.get(row.unit, ""), row.help)


Ratios = Annotated[Repeated, _flag("ratios")]
Delays = Annotated[Repeated, _flag("delays_s")]
Smoothing = Annotated[Text, _flag("smoothing_s")]
BoardName = Annotated[Text, option("--board", "BOARD", "A name from `unlag boards`, or a board file.")]


def _parameter(row: Option) -> str:
    return "design_" + row.field.replace(".", "_")


def _as_parameter(row: Option) -> inspect.Parameter:
    annotation = Annotated[bool | None if row.switch else Repeated, _flag(row.field)]  # type: ignore[valid-type]
    kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
    return inspect.Parameter(_parameter(row), kind, default=None, annotation=annotation)


DESIGN_FLAGS = flag_group(dict, map(_as_parameter, OPTIONS))


def specification_from(
    typed: Mapping[str, Any], board: Board, curve: "Curve | None" = None
) -> tuple["Specification", dict[str, Any], list[str]]:
    """Return the specification that the flags state, the budgets, and notes for the user."""
    from unlag.design.specification import Specification
    from unlag.model import Output
    from unlag.model.pins import choose_pins
    from unlag.model.span import checked_span

    groups: dict[str, dict[str, Any]] = {"": {}, "output": {}, "pins": {}}
    notes = []
    typed, noise_in_unit = _without_noise_in_unit(typed, curve)
    for row in OPTIONS:
        given = typed.get(_parameter(row))
        group, _, name = row.field.rpartition(".")
        if row.switch and given is not None:
            groups[group][name] = row.unit if given else not row.unit
        elif given and row.unit == FILTER:
            groups[group][name] = parse_filter(given, row.flag)
        elif given:
            values = tuple(_parse(row, text, board) for text in given)
            groups[group][name] = values if row.repeated else values[-1]
            if len(set(values)) > 1 and row.unit == PIN:
                raise InputError(
                    f"{row.flag} is given {len(values)} times, and a board serves one sensor.",
                    "Give it once, and use another board for each further sensor.",
                )
            if len(set(values)) > 1 and not row.repeated:
                notes.append(f"{row.flag} is given {len(values)} times. The last one counts.")
    output = Output(**groups["output"])
    pins, moved = choose_pins(board, groups["pins"], output.kind == "dac")
    if "fine_ratio" in groups["output"] and pins.fine is None:
        raise InputError("--fine-ratio has no fine pin to apply to.", "Give --fine-pin too.")
    budgets = {name: groups[""].pop(name, None) for name in BUDGETS}
    if curve and noise_in_unit is not None:
        low, high = checked_span(curve, board, groups[""].get("span"))
        top_v = board.output.full_scale_v if output.max_v is None else output.max_v
        budgets["max_noise_v"] = noise_in_unit * (top_v - output.min_v) / abs(high - low)
    return Specification(**groups[""], output=output, pins=pins), budgets, [*notes, *map(with_flags, moved)]


def board_wishes(board: Board, **flags: str | int | None) -> tuple["Specification", list[str]]:
    """Do as `specification_from`, with a keyword for each flag. Release 0.1 had this function."""
    rows = {row.flag.split("/")[0][2:].replace("-", "_"): row for row in OPTIONS}
    typed = {
        _parameter(rows[name]): True if value is True else [str(value)]
        for name, value in flags.items()
        if value is not None and value is not False
    }
    spec, _, notes = specification_from(typed, board)
    return spec, notes


def noise_budget_v(text: Text, board: Board) -> float | None:
    """Read --max-noise in volts. Release 0.1 had this function."""
    return None if text is None else _noise_v("--max-noise", text.strip(), board)


def stated_fields(typed: Mapping[str, Any]) -> list[str]:
    """Return the fields whose flags were given."""
    return [row.field for row in OPTIONS if typed.get(_parameter(row)) not in (None, [], ())]


def with_flags(text: str) -> str:
    """Rewrite each `field` or `field=value` in a message as the flag that sets it."""

    def flag(match: re.Match[str]) -> str:
        name = BY_FIELD[match[1]].flag if match[1] in BY_FIELD else _OTHER_FLAGS.get(match[1])
        return f"{name.split('/')[0]} {match[2] or ''}".strip() if name else match[0]

    return re.sub(r"`([\w.]+)(?:=([^`]+))?`", flag, text)


@contextmanager
def naming_flags() -> Iterator[None]:
    """Make errors in the block name flags in place of fields. Read no file there: its keys are not flags."""
    try:
        yield
    except UnlagError as error:
        error.cause, error.remedy = with_flags(error.cause), with_flags(error.remedy)
        raise


def quantities(texts: Repeated, unit: str, flag: str) -> tuple[float, ...]:
    """Read a repeated flag. A comma after a unit, as in 2ms,300us, makes a list."""
    parts = (part for text in texts or () for part in re.split(r"(?<=[^\d\s]),", text))
    return tuple(parse_quantity(part, unit, flag) for part in parts)


def parse_filter(texts: list[str], flag: str = "--filter") -> OutputFilter | None:
    """Read a filter from one R,C for each section, or a single time constant, or "none". "auto" is None."""
    pairs = [text.strip().split(",") for text in texts]
    word = pairs[0][0].lower() if len(pairs) == len(pairs[0]) == 1 else ""
    if word == "auto":
        return None
    try:
        if all(len(pair) == 2 for pair in pairs):
            parts = ((parse_quantity(r, "Ω", flag), parse_quantity(c, "F", flag)) for r, c in pairs)
            return OutputFilter(tuple(Section(*part) for part in parts))
        if word == "none":
            return OutputFilter()
        if word.endswith("s"):
            return OutputFilter.with_time_constant(parse_quantity(texts[0], "s", flag))
    except InputError as error:
        cause = re.sub(
            "^`resistance_ohm`", f"{flag}: R", re.sub("^`capacitance_f`", f"{flag}: C", error.cause)
        )
        raise InputError(with_flags(cause), error.remedy) from error
    raise InputError(
        f"{flag}: {' '.join(texts)[:40]!r} is not a filter.",
        f"Give each section's resistor and capacitor, like {flag} 1k,10nF {flag} 10k,1nF.",
    )


def _parse(row: Option, text: str, board: Board) -> object:
    text = text.strip()
    if row.unit == PIN:
        return _pin(row, text)
    if row.unit == NOISE:
        return _noise_v(row.flag, text, board)
    if row.unit == RANGE:
        return _range(row.flag, text)
    if row.unit is int:
        if not (count := parse_quantity(text, "", row.flag)).is_integer():
            raise InputError(f"{row.flag}: {text[:40]!r} is not a whole number.", "Write it like 16.")
        return int(count)
    return text if row.unit is str else parse_quantity(text, row.unit, row.flag)


def _range(flag: str, text: str) -> tuple[float, float]:
    ends = re.split(r"\.\.|[,:]", text)
    if len(ends) != 2:
        raise InputError(f"{flag}: {text[:40]!r} is not a range.", "Give two numbers, like 0,100.")
    return parse_quantity(ends[0], "", flag), parse_quantity(ends[1], "", flag)


def _without_noise_in_unit(
    typed: Mapping[str, Any], curve: "Curve | None"
) -> tuple[Mapping[str, Any], float | None]:
    """Take out a --max-noise that is in the curve's unit, such as 0.05°C, and return its number."""
    row = BY_FIELD["max_noise_v"]
    given = typed.get(_parameter(row))
    if curve and given and (match := re.fullmatch(r"\s*([\d.]+(?:e-?\d+)?)\s*(.+)", given[-1])):
        from unlag.recordings.curves import usual_spelling

        if usual_spelling(match[2].strip()) == curve.unit:
            return {**typed, _parameter(row): None}, parse_quantity(match[1], "", row.flag)
    return typed, None


def _noise_v(flag: str, text: str, board: Board) -> float:
    """Read a noise level. A bare number is volts, and is refused from 1 up, where LSB or mV are meant."""
    if text.lower().endswith("lsb"):
        return parse_quantity(text[:-3], "", flag) * board.output.lsb_v
    if text.endswith("%"):
        return parse_quantity(text[:-1], "", flag) / 100 * board.output.full_scale_v
    noise_v = parse_quantity(text, "V", flag)
    if noise_v >= 1 and not text.lower().endswith("v"):
        raise InputError(
            f"{flag}: a bare number is volts, and {noise_v:g} V would swamp the output.",
            f"Write {noise_v:g}mV or {noise_v:g}lsb.",
        )
    return noise_v


def _pin(row: Option, text: str) -> int | str | None:
    word, role = text.upper(), row.field.removeprefix("pins.")
    words = {} if role in ("input", "output") else {"NONE": None} | ({"LED": "LED"} if role == "led" else {})
    if word in words:
        return words[word]
    number = word.removeprefix("GPIO").removeprefix("GP")
    if not number.isdecimal() or len(number) > 3:
        remedy = f"Give a GPIO number, like 16 or GP16{', or none' * bool(words)}."
        raise InputError(f"{row.flag}: {text[:40]!r} is not a pin.", remedy)
    return int(number)
