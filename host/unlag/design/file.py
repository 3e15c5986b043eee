"""The design file. docs/formats.md has the format."""

import math
import os
import zlib
from collections.abc import Callable
from contextlib import suppress
from dataclasses import MISSING, fields
from functools import partial
from pathlib import Path
from typing import Any

import tomlkit

from unlag import board_file
from unlag.arguments import checked, wrong_type
from unlag.circuits.input import InputCircuit
from unlag.circuits.output import OutputCircuit
from unlag.circuits.output_filter import OutputFilter, Section
from unlag.errors import FileError, InputError
from unlag.loop import Controller
from unlag.model import Design, Output
from unlag.model.options import FILTER, RANGE, READINGS, STORED
from unlag.model.scaling import Scaling
from unlag.plant_file import curve_in, curve_to_table, least_version, plant_from_table, plant_to_table
from unlag.quantity import format_quantity
from unlag.stages import KINDS, Stage
from unlag.toml import (
    MAX_BYTES,
    Table,
    new_document,
    parse_table,
    read_table,
    require_same_kind,
    write_document,
)

VERSION = 3  # 2 and 3 added keys, and changed the meaning of none
_CIRCUITS = {"input_circuit": InputCircuit, "output_circuit": OutputCircuit}
_UNITS = {"ohm": "Ω", "f": "F", "s": "s"}  # by a key's last word
_SETTINGS = ("rate_hz", *(row.field for row in STORED if "." not in row.field))


def as_design(design: Design | str | Path, name: str = "design") -> Design:
    """Return the design that the argument `name` stands for: itself, a file, or a result that holds one."""
    if isinstance(design, str | os.PathLike):
        return read_design(design)
    found = getattr(design, "design", design)
    if not isinstance(found, Design):
        raise wrong_type(name, design, "a Design, or the path of a design file")
    return found


@checked
def read_design(path: Path | str) -> Design:
    return _from_table(read_table(path, "design", VERSION), path)


def require_design_path(path: Path | str) -> None:
    """Raises `InputError` now, if `write_design` would refuse `path` later."""
    require_same_kind(path, "design", ("stages",))


@checked
def write_design(design: Design, path: Path | str) -> None:
    require_design_path(path)
    write_document(_to_document(design), path)


def design_to_text(design: Design) -> str:
    """Return the contents of the design's file."""
    return tomlkit.dumps(_to_document(design))


def pack_design(design: Design) -> bytes:
    """Compress the design for the board to keep, so that any computer can tell what it is running."""
    return zlib.compress(design_to_text(design).encode(), 9)


def unpack_design(embedded: bytes) -> Design:
    """Read the design that `pack_design` compressed."""
    source = Path("The design on the board")
    unpacker = zlib.decompressobj()
    with suppress(zlib.error, UnicodeDecodeError):
        text = unpacker.decompress(embedded, MAX_BYTES).decode()
        if unpacker.eof:  # the start of a design could pass for a whole one
            return _from_table(parse_table(text, source, "design", VERSION), source)
    raise InputError(f"{source} cannot be read.", "Upload it again.")


def _from_table(table: Table, source: Path | str) -> Design:
    table.allow_only(
        *_SETTINGS, "board", "stages", "output", "pins", "plant", "curve", "controller", *_CIRCUITS
    )
    board = board_file.board_in(table)
    pins = table.table("pins")
    pins.allow_only(*board_file.pins_to_table(board.pins))
    output = table.table("output")
    output.allow_only(*vars(Output()))
    values: dict[str, Any] = {
        "pins": board_file.pins_from_table(pins, board.pins),
        "period_us": _period_us(table),
        "stages": tuple(map(_stage, table.tables("stages"))),
        **_options(table, ""),
        "plant": plant_from_table(table.table("plant")) if "plant" in table.values else None,
    }
    gain, offset_v = values.get("gain", 1.0), values.get("offset_v", 0.0)
    stated = Scaling(gain, offset_v, Output(**_options(output, "output")), curve_in(table))
    try:
        parts = {
            key: _object(table, key, kind) for key, kind in {**_CIRCUITS, "controller": Controller}.items()
        }
        at_pins = stated.at_pins(parts["input_circuit"], parts["output_circuit"], bool(parts["controller"]))
        return Design(board=board, **values | parts | at_pins._asdict())
    except FileError:
        raise
    except InputError as error:
        kind = type(error) if type(error) is not InputError else FileError
        raise kind(f"{source}: {error.cause}", error.remedy) from error


def _object(parent: Table, key: str, kind: Any) -> Any:
    """Read a circuit or a controller from the table `key`, if it is there. Its keys are the type's fields."""
    if key not in parent.values:
        return None
    table = parent.table(key)
    table.allow_only(*(field.name for field in fields(kind)))
    values: dict[str, Any] = {}
    for name in (f.name for f in fields(kind) if f.name in table.values or f.default is MISSING):
        if name == "process":
            values[name] = plant_from_table(table.table(name))
        elif name == "volts":
            values[name] = _pair(table, name)
        else:
            values[name] = table.quantity(name, _UNITS.get(name.rpartition("_")[2], ""))
    return kind(**values)


def _pair(table: Table, key: str) -> tuple[float, float]:
    ends = table.quantities(key, "")
    if len(ends) != 2:
        raise table.error(key, "is not a range", "Give two numbers, like [0, 100].")
    return ends[0], ends[1]


def _period_us(table: Table) -> int:
    rate_hz = table.quantity("rate_hz", "Hz")
    if not 0.01 <= rate_hz <= 500e3:
        raise table.error("rate_hz", f"is {rate_hz:g}", "It must be from 0.01 to 500000.")
    period_us: int = round(1e6 / rate_hz)
    if not math.isclose(period_us * rate_hz, 1e6, rel_tol=1e-4):
        remedy = f"The nearest rate that does is {1e6 / period_us:.8g}."
        raise table.error("rate_hz", "does not give a whole number of microseconds between samples", remedy)
    return period_us


def _stage(table: Table) -> Stage:
    kind = table.choice("kind", KINDS, "pole")
    stage = KINDS[kind]
    table.allow_only("kind", *stage.keys)
    keys = {key: unit for key, unit in stage.keys.items() if key in table.values or key != "tau_falling_s"}
    values = {k: table.quantity(k, u) if isinstance(u, str) else table.integer(k) for k, u in keys.items()}
    return stage(**values, **stage.flags_of(kind))


def _options(table: Table, group: str) -> dict[str, Any]:
    """Return the values of the options in `group` that the table gives."""
    readers: dict[object, Callable[[str], Any]] = {
        int: table.integer,
        str: table.text,
        bool: table.flag,
        FILTER: partial(_filter, table),
        RANGE: partial(_pair, table),
        READINGS: partial(_pair, table),
    }
    values = {}
    for row in STORED:
        prefix, _, key = row.field.rpartition(".")
        if prefix == group and key in table.values:
            kind = type(row.unit) if row.switch else row.unit
            read = readers.get(kind) or partial(table.quantity, unit=row.unit.removesuffix(" rms"))
            values[key] = read(key)
    return values


def _filter(output: Table, key: str) -> OutputFilter:
    parts = []
    for table in output.tables(key):
        table.allow_only("resistance_ohm", "capacitance_f")
        parts.append((table.quantity("resistance_ohm", "Ω"), table.quantity("capacitance_f", "F")))
    try:
        return OutputFilter(tuple(Section(*pair) for pair in parts))
    except InputError as error:
        raise output.error(key, f"cannot be used: {error.cause.rstrip('.')}", error.remedy) from error


def _least_version(design: Design) -> int:
    """Return the oldest format that holds `design`, so that earlier releases can open its file."""
    parts = (design.controller, design.valid, design.input_circuit, design.output_circuit, design.output.slow)
    if any(parts) or any(stage.switched or stage.at_input for stage in design.stages):
        return 3
    return least_version(design.plant) if design.plant else 2


def _to_document(design: Design) -> tomlkit.TOMLDocument:
    document = new_document(
        "design", _least_version(design), "For `unlag upload`. Each gamma follows from its tau and its delay."
    )
    board = board_file.board_reference(design.board)
    if isinstance(board, str):
        document["board"] = board
    stated = design.stated
    settings = {key: getattr(stated if key in stated._fields else design, key) for key in _SETTINGS}
    document.update(_given(settings))
    document["stages"] = [_stage_to_table(design, stage) for stage in design.stages]
    output = _given(vars(stated.output))
    if design.output.filter is not None:
        output["filter"] = [vars(section) for section in design.output.filter.sections]
    document["output"] = output
    document["pins"] = board_file.pins_to_table(design.pins)
    document.update({key: _given(vars(circuit)) for key in _CIRCUITS if (circuit := getattr(design, key))})
    if controller := design.controller:
        process = controller.process and plant_to_table(controller.process)
        document["controller"] = _given(vars(controller) | {"process": process})
    if stated.curve:
        document["curve"] = curve_to_table(stated.curve)
    if design.plant:
        document["plant"] = plant_to_table(design.plant)
    if not isinstance(board, str):
        document["board"] = board  # a table, which has to follow the plain keys
    return document


def _given(values: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in values.items() if value is not None}


def _stage_to_table(design: Design, stage: Stage) -> Any:
    table = tomlkit.table()
    table["kind"] = stage.kind
    for key, value in _given(vars(stage)).items():
        if not isinstance(value, bool):
            table[key] = value if isinstance(value, int) else float(value)
    if stage.order:
        delay = format_quantity(stage.delay_samples * design.interval_s, "s")
        table["delay_samples"].comment(
            f"T = {delay}, T/tau = {stage.ratio(design.interval_s):.3g}".replace("µ", "u")
        )
    return table
