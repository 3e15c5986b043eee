"""A design's circuits for SPICE."""

from collections.abc import Iterable, Iterator
from pathlib import Path

from unlag.atomic import write_file
from unlag.circuits.input import FILTER_OHM, SERIES_OHM
from unlag.circuits.output import CABLE_OHM
from unlag.circuits.parts import RAIL_F, RAIL_OHM
from unlag.design.analog import pin_ohm
from unlag.design.output_choice import fine_resistor_ohm, parts_of
from unlag.errors import InputError
from unlag.model import Design

_TITLE = "* The output filter of an unlag design. Drive main and fine from the pins; ground is node 0."
_SCHOTTKY = ".model clamp D(IS=1e-7 N=1 RS=2 CJO=10p)"  # a BAT54
# An op amp with the OPA192's gain, bandwidth and output resistance.
_OP_AMP = (
    "Gamp 0 pole in minus 1",
    "Ramp pole 0 1e6",
    "Camp pole 0 15.9n",
    "Eamp drive 0 pole 0 1",
    "Rout drive amp 375",
)

_Part = tuple[str, float | None]  # its name and its nodes, and a value unless it is left out


def netlist(design: Design) -> str:
    """Write the design's circuits for ngspice and LTspice. Each `supply` is 3.3 V.

    - `.subckt unlag_output main fine out` is the filter. `fine` is there even if it is not used.
    - `.subckt unlag_input in pin supply` is the input circuit, if there is one.
    - `.subckt unlag_amplifier in out supply` is the output circuit, if there is one. It follows the filter.
    """
    lines = [_TITLE, *_subcircuit("unlag_output main fine out", _filter_parts(design))]
    if ahead := design.input_circuit:
        parts = [
            ("R34 in top", SERIES_OHM),
            ("R30 top node", ahead.top_ohm),
            ("C31 top node", ahead.speed_up_f),
            ("R32 node 0", ahead.ground_ohm),
            ("R35 node pin", FILTER_OHM),
            ("C30 pin 0", ahead.filter_f),
            *_bias_parts(3, "node", ahead.bias_ohm),
        ]
        diodes = "D1 node supply clamp", "D2 0 node clamp", _SCHOTTKY
        lines += _subcircuit("unlag_input in pin supply", parts, diodes)
    if behind := design.output_circuit:
        parts = [
            ("R40 amp minus", behind.feedback_ohm),
            ("R42 minus 0", behind.ground_ohm),
            ("R44 amp out", CABLE_OHM),
            *_bias_parts(4, "minus", behind.bias_ohm),
        ]
        lines += _subcircuit("unlag_amplifier in out supply", parts, _OP_AMP)
    return "\n".join([*lines, ""])


def _filter_parts(design: Design) -> Iterator[_Part]:
    """Yield the ladder. Rpin and Rfinepin are inside the chip."""
    ladder = parts_of(design)
    sections, own_ohm = ladder.sections, pin_ohm(design, ladder)
    nodes = ["pad" if own_ohm else "main", *(f"n{number}" for number in range(1, len(sections))), "out"]
    yield ("Rpin main pad", own_ohm) if sections else ("Rwire main out", 0.001)
    for number, section in enumerate(sections, 1):
        yield f"R{number} {nodes[number - 1]} {nodes[number]}", section.resistance_ohm
        yield f"C{number} {nodes[number]} 0", section.capacitance_f
    if design.pins.fine is None or not sections:
        yield "Rfine fine 0", 1e9
    else:
        yield "Rfinepin fine finepad", own_ohm
        yield f"Rfine finepad {nodes[1]}", fine_resistor_ohm(design)


def _bias_parts(tens: int, node: str, bias_ohm: float | None) -> list[_Part]:
    rail: list[_Part] = [(f"R{tens}3 supply bias", RAIL_OHM), (f"C{tens}3 bias 0", RAIL_F)]
    return [(f"R{tens}1 bias {node}", bias_ohm), *rail] if bias_ohm else []


def _subcircuit(heading: str, parts: Iterable[_Part], others: Iterable[str] = ()) -> list[str]:
    lines = (f"{part} {value:.6g}" for part, value in parts if value)
    return [f".subckt {heading}", *lines, *others, f".ends {heading.split()[0]}"]


def require_netlist_path(path: Path | str) -> None:
    """Refuse to write over a file that unlag did not write, such as the user's own circuit."""
    if Path(path).is_file():
        with open(path, "rb") as file:
            start = file.read(len(_TITLE))
        if start and start != _TITLE.encode():
            raise InputError(
                f"{path} is not a netlist from unlag, and would be lost.", "Give another name, or delete it."
            )


def write_netlist(design: Design, path: Path | str) -> None:
    require_netlist_path(path)
    write_file(path, netlist(design).encode())
