"""The output filter as a SPICE subcircuit."""

from pathlib import Path

from unlag.atomic import write_file
from unlag.design.output_choice import parts_of
from unlag.errors import InputError
from unlag.model import Design

_TITLE = "* The output filter of an unlag design. Drive main and fine from the pins; ground is node 0."


def netlist(design: Design) -> str:
    """Write `.subckt unlag_output main fine out` for ngspice and LTspice. `fine` is there even if unused."""
    sections = parts_of(design).sections
    nodes = ["main", *(f"n{number}" for number in range(1, len(sections))), "out"]
    lines = [] if sections else ["Rwire main out 0.001"]
    for number, section in enumerate(sections, 1):
        lines.append(f"R{number} {nodes[number - 1]} {nodes[number]} {section.resistance_ohm:.6g}")
        lines.append(f"C{number} {nodes[number]} 0 {section.capacitance_f:.6g}")
    if design.pins.fine is None or not sections:
        lines.append("Rfine fine 0 1e9")
    else:
        lines.append(f"Rfine fine {nodes[1]} {sections[0].resistance_ohm * design.output.fine_ratio:.6g}")
    return "\n".join([_TITLE, ".subckt unlag_output main fine out", *lines, ".ends unlag_output", ""])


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
