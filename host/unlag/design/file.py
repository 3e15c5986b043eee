"""The design file. docs/formats.md has the format."""

import math
import os
import zlib
from contextlib import suppress
from pathlib import Path
from typing import Any

import tomlkit

from unlag import board_file, toml
from unlag.arguments import checked, wrong_type
from unlag.circuits.input import InputCircuit
from unlag.circuits.output import OutputCircuit
from unlag.circuits.output_filter import OutputFilter, Section
from unlag.errors import InputError
from unlag.loop import Controller
from unlag.model import Design, Output
from unlag.model.design import SETTINGS
from unlag.model.scaling import Scaling
from unlag.plant_file import curve_in, curve_to_table, least_version, plant_from_table, plant_to_table
from unlag.quantity import format_quantity
from unlag.stages import KINDS, Stage
from unlag.toml import Table, one_of, within

VERSION = 3  # 2 and 3 added keys, and changed the meaning of none
_CIRCUITS = ("input_circuit", "output_circuit")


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
    return _from_table(toml.read_table(path, "design", VERSION))


def require_design_path(path: Path | str) -> None:
    """Raises `InputError` now, if `write_design` would refuse `path` later."""
    toml.require_same_kind(path, "design", ("stages",))


@checked
def write_design(design: Design, path: Path | str) -> None:
    require_design_path(path)
    toml.write_document(_to_document(design), path)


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
        text = unpacker.decompress(embedded, toml.MAX_BYTES).decode()
        if unpacker.eof:  # the start of a design could pass for a whole one
            return _from_table(toml.parse_table(text, source, "design", VERSION))
    raise InputError(f"{source} cannot be read.", "Upload it again.")


def _from_table(table: Table) -> Design:
    tables = ("board", "stages", "output", "pins", "plant", "curve", "controller", *_CIRCUITS)
    table.allow_only("rate_hz", *SETTINGS, *tables)
    board = board_file.board_in(table)
    pins = table.table("pins")
    pins.allow_only(*vars(board.pins))
    with table.blaming():
        values = table.read(Design, SETTINGS)
        values |= {
            "pins": board_file.pins_from_table(pins, board.pins),
            "period_us": _period_us(table),
            "stages": tuple(map(_stage, table.tables("stages"))),
            "plant": table.optional("plant", plant_from_table),
        }
        stated = Scaling(values["gain"], values["offset_v"], _output(table.table("output")), curve_in(table))
        ahead = table.optional("input_circuit", lambda own: own.build(InputCircuit))
        behind = table.optional("output_circuit", lambda own: own.build(OutputCircuit))
        controller = table.optional("controller", _controller)
        values |= stated.at_pins(ahead, behind, bool(controller))._asdict()
        return Design(board, **values, controller=controller, input_circuit=ahead, output_circuit=behind)


def _period_us(table: Table) -> int:
    rate_hz = table.get("rate_hz", float, rule=within(0.01, 500e3))
    period_us: int = round(1e6 / rate_hz)
    if not math.isclose(period_us * rate_hz, 1e6, rel_tol=1e-4):
        remedy = f"The nearest rate that does is {1e6 / period_us:.8g}."
        raise table.error("rate_hz", "does not give a whole number of microseconds between samples", remedy)
    return period_us


def _stage(table: Table) -> Stage:
    kind = table.get("kind", str, "pole", one_of(KINDS))
    stage = KINDS[kind]
    table.allow_only("kind", *stage.keys)
    return stage(**table.read(stage, stage.keys), **stage.flags_of(kind))


def _output(table: Table) -> Output:
    with table.blaming("filter"):
        ladder = OutputFilter(tuple(section.build(Section) for section in table.tables("filter")))
    return table.build(Output, filter=ladder if "filter" in table.values else None)


def _controller(table: Table) -> Controller:
    return table.build(Controller, process=table.optional("process", plant_from_table))


def _least_version(design: Design) -> int:
    """Return the oldest format that holds `design`, so that earlier releases can open its file."""
    parts = (design.controller, design.valid, design.input_circuit, design.output_circuit, design.output.slow)
    if any(parts) or any(stage.switched or stage.at_input for stage in design.stages):
        return 3
    return least_version(design.plant) if design.plant else 2


def _to_document(design: Design) -> tomlkit.TOMLDocument:
    comment = "For `unlag upload`. Each gamma follows from its tau and its delay."
    document = toml.new_document("design", _least_version(design), comment)
    board = board_file.board_reference(design.board)
    if isinstance(board, str):
        document["board"] = board
    stated = design.stated
    settings = vars(design) | stated._asdict()
    document["rate_hz"] = design.rate_hz
    document.update(_given({key: settings[key] for key in SETTINGS}))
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
    table.update(_given({key: getattr(stage, key) for key in ("kind", *stage.keys)}))
    if stage.order:
        delay = format_quantity(stage.delay_samples * design.interval_s, "s")
        comment = f"T = {delay}, T/tau = {stage.ratio(design.interval_s):.3g}"
        table["delay_samples"].comment(comment.replace("µ", "u"))
    return table
