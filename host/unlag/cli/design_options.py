"""Turns the table of design options into flags, and what was typed into a specification."""

import inspect
import itertools
import re
from collections.abc import Mapping
from typing import Annotated, Any

import unlag
from unlag.board import Board
from unlag.cli.flags import FLAG_OF, flag_group, malformed, option, with_flags
from unlag.errors import InputError
from unlag.model import options as table
from unlag.model.options import BUDGETS, BY_FIELD, OPTIONS, Option
from unlag.quantity import PREFIX_EXPONENTS, parse_quantity, to_digits

_METAVARS = {"s": "TIME", "Hz": "RATE", "V": "VOLTS", "": "X", int: "N", str: "NAME"}
FLAG_OF.update({row.field: row.flag.split("/")[0] for row in OPTIONS})
FLAG_OF.update({name: f"--{name}" for name in ("tau", "resonance", "zero", "curve")})
FLAG_OF.update(resistance_ohm="--filter: R", capacitance_f="--filter: C")

Text = str | None
Repeated = list[str] | None
BoardName = Annotated[Text, option("--board", "BOARD", "A name from `unlag boards`, or a board file.")]

_BY_PARAMETER = {"design_" + row.field.replace(".", "_"): row for row in OPTIONS}


def _as_parameter(name: str, row: Option) -> inspect.Parameter:
    flag = option(row.flag, "" if row.switch else _METAVARS.get(row.unit, row.unit), row.help, row.group)
    annotation = Annotated[bool | None if row.switch else Repeated, flag]  # type: ignore[valid-type]
    kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
    return inspect.Parameter(name, kind, default=None, annotation=annotation)


def _by_field(**flags: object) -> dict[str, Any]:
    """Return what was typed for each flag that was given, by its option's field."""
    return {_BY_PARAMETER[name].field: given for name, given in flags.items() if given not in (None, [], ())}


DESIGN_FLAGS = flag_group(_by_field, itertools.starmap(_as_parameter, _BY_PARAMETER.items()))


def specification_from(
    typed: Mapping[str, Any], board: Board, curve: "unlag.Curve | None" = None
) -> tuple["unlag.Specification", dict[str, Any], list[str]]:
    """Return the specification that the flags state, the budgets, and notes for the user."""

    groups: dict[str, dict[str, Any]] = {"": {}, "output": {}, "pins": {}}
    notes = []
    for field, given in typed.items():
        row, (group, _, name) = BY_FIELD[field], field.rpartition(".")
        if row.switch:
            groups[group][name] = row.unit if given else not row.unit
        elif row.unit == table.FILTER:
            groups[group][name] = parse_filter(given)
        else:
            values = tuple(_parse(row, text.strip(), board, curve) for text in given)
            groups[group][name] = values if row.repeated else values[-1]
            if len(set(values)) > 1 and row.unit == table.PIN:
                raise InputError(
                    f"{row.flag} is given {len(values)} times, and a board serves one sensor.",
                    "Give it once, and use another board for each further sensor.",
                )
            if len(set(values)) > 1 and not row.repeated:
                notes.append(f"{row.flag} is given {len(values)} times. The last one counts.")
    output = unlag.Output(**groups["output"])
    pins, moved = unlag.choose_pins(board, groups["pins"], output.kind == "dac")
    if "output.fine_ratio" in typed and pins.fine is None:
        raise InputError("--fine-ratio has no fine pin to apply to.", "Give --fine-pin too.")
    budgets = {name: groups[""].pop(name, None) for name in BUDGETS}
    specification = unlag.Specification(**groups[""], output=output, pins=pins)
    if (text := budgets["max_noise_v"]) is not None:
        budgets["max_noise_v"] = _noise_budget_v(text, board, curve, specification)
    return specification, budgets, [*notes, *map(with_flags, moved)]


def quantities(texts: Repeated, unit: str, flag: str) -> tuple[float, ...]:
    """Read a repeated flag. A comma after a unit, as in 2ms,300us, makes a list."""
    parts = (part for text in texts or () for part in re.split(r"(?<=[^\d\s]),", text))
    return tuple(parse_quantity(part, unit, flag) for part in parts)


def parse_filter(texts: list[str]) -> "unlag.OutputFilter | None":
    """Read a filter from one R,C for each section, or a single time constant, or "none". "auto" is None."""
    flag, pairs = "--filter", [text.strip().split(",") for text in texts]
    if all(len(pair) == 2 for pair in pairs):
        parts = ((parse_quantity(r, "Ω", flag), parse_quantity(c, "F", flag)) for r, c in pairs)
        return unlag.OutputFilter(tuple(unlag.Section(*each) for each in parts))
    word = pairs[0][0].lower() if len(pairs) == len(pairs[0]) == 1 else ""
    if word == "auto":
        return None
    if word == "none":
        return unlag.OutputFilter()
    if word.endswith("s"):
        return unlag.OutputFilter.with_time_constant(parse_quantity(texts[0], "s", flag))
    remedy = f"Give each section's resistor and capacitor, like {flag} 1k,10nF {flag} 10k,1nF."
    raise malformed(flag, " ".join(texts), "a filter", remedy)


def parse_reading(text: str, unit: str, flag: str) -> float:
    """Read a value in `unit`: a bare number, or one with that unit and any prefix, like 10pA for nA."""
    if (value := _in_unit(text, unit)) is not None:
        return value
    try:
        return parse_quantity(text, "V" if unit == "V" else "", flag)
    except InputError as error:
        other = " For another unit, give the sensor's curve." if unit == "V" else ""
        raise malformed(flag, text, f"a reading in {unit}", f"Give a number of {unit}.{other}") from error


def _parse(row: Option, text: str, board: Board, curve: "unlag.Curve | None") -> object:
    if row.unit is str or row.field == "max_noise_v":  # the budget is read last: its unit depends on the rest
        return text
    if row.unit == table.PIN:
        return _pin(row, text)
    if row.unit == table.NOISE:
        return noise_v(row.flag, text, board.output.full_scale_v)
    unit = curve.unit if curve and not row.field.endswith("_volts") else "V"
    if row.unit == table.RANGE:
        ends = re.split(r"\.\.|[,:]", text)
        if len(ends) != 2:
            raise malformed(row.flag, text, "a range", "Give two numbers, like 0,100.")
        return tuple(parse_reading(end, unit, row.flag) for end in ends)
    if row.unit == table.READING:
        return parse_reading(text, unit, row.flag)
    if row.unit == table.GAINS:
        return tuple(parse_quantity(gain, "", row.flag) for gain in text.split(","))
    if row.unit == table.PLANT:
        return unlag.read_plant(text)
    if row.unit is int:
        if not (count := parse_quantity(text, "", row.flag)).is_integer():
            raise malformed(row.flag, text, "a whole number", "Write it like 16.")
        return int(count)
    return parse_quantity(text, row.unit, row.flag)


def _in_unit(text: str, unit: str) -> float | None:
    """Return the number of `unit` in `text`, or None unless it ends in that unit with some prefix or none."""
    from unlag.curve import usual_spelling

    if not (match := re.fullmatch(r"\s*([-+−]?[\d.]+(?:[eE][-+]?\d+)?)\s*(\D.*?)\s*", text)):
        return None
    typed = usual_spelling(match[2])
    exponents = PREFIX_EXPONENTS | {"f": -15}  # ahead of a unit, f cannot be farads or °F
    for prefix, own_prefix in itertools.product(sorted(exponents, key=len), repeat=2):
        base = unit.removeprefix(own_prefix)
        if base and (own_prefix + base, prefix + base) == (unit, typed):
            exponent = exponents[prefix] - exponents[own_prefix]
            return to_digits(parse_quantity(match[1], "", text) * 10.0**exponent, 15)
    return None


def _noise_budget_v(
    text: str, board: Board, curve: "unlag.Curve | None", specification: "unlag.Specification"
) -> float:
    """Read a noise budget as the user's output volts. It may be in the curve's unit, like 0.05°C or 10pA."""
    from unlag.design.signals import output_v_per_unit, ranges_v

    if curve and specification.setpoint is None and (value := _in_unit(text, curve.unit)) is not None:
        return value * output_v_per_unit(curve, board, specification)
    low_v, high_v = ranges_v(board, specification)[1]
    try:
        return noise_v("--max-noise", text, high_v - low_v)
    except InputError as error:
        if specification.setpoint is not None:
            error.remedy += " A controller's budget is for its drive."
        elif "is not a voltage" in error.cause:
            error.remedy += (
                f" Or give it in {curve.unit}." if curve else " For another unit, give --scale too."
            )
        raise


def noise_v(flag: str, text: str, range_v: float) -> float:
    """Read a noise level. A bare number is volts, and is refused from 1 up, where LSB or mV are meant."""
    if text.lower().endswith("lsb"):
        return parse_quantity(text[:-3], "", flag) * (range_v / 4096)
    if text.endswith("%"):
        return parse_quantity(text[:-1], "", flag) / 100 * range_v
    level_v = parse_quantity(text, "V", flag)
    if level_v >= 1 and not text.lower().endswith("v"):
        raise InputError(
            f"{flag}: a bare number is volts, and {level_v:g} V would swamp the output.",
            f"Write {level_v:g}mV or {level_v:g}lsb.",
        )
    return level_v


def _pin(row: Option, text: str) -> int | str | None:
    word, optional = text.upper(), row.field not in ("pins.input", "pins.output")
    if optional and word == "NONE":
        return None
    if row.field == "pins.led" and word == "LED":
        return word
    number = word.removeprefix("GPIO").removeprefix("GP")
    if not number.isdecimal() or len(number) > 3:
        remedy = f"Give a GPIO number, like 16 or GP16{', or none' if optional else ''}."
        raise malformed(row.flag, text, "a pin", remedy)
    return int(number)
