"""A schematic as plain data: parts and wires at places on a sheet. `save_sheet` draws one."""

from collections import Counter
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path
from typing import Any

import schemdraw
from matplotlib.patches import Rectangle
from schemdraw import elements

from unlag.plots.figure import new_figure, save_figure
from unlag.quantity import format_quantity

Point = tuple[float, float]

GROUND = "ground"
SUPPLY = "3.3 V"
LEG = 2.0  # the length of a part that goes to a rail

_SYMBOLS = {"R": elements.Resistor, "C": elements.Capacitor, "D": elements.Schottky}
_UNITS = {"R": "Ω", "C": "F"}
_INCHES_PER_UNIT = 0.42
_FONT_POINTS = 10


@dataclass(frozen=True)
class Part:
    """The first letter of `name` is the kind, as in SPICE. `value` is in ohms or farads.

    A diode's `ends` are its anode and its cathode. An op amp, U, has its + input, − input and output.
    """

    name: str
    value: float | None
    ends: tuple[Point, ...]
    note: str = ""


@dataclass
class Sheet:
    """A schematic. Things are connected only where their ends, or a wire's corners, are at one point."""

    parts: list[Part] = field(default_factory=list)
    wires: list[tuple[Point, Point]] = field(default_factory=list)
    nets: dict[Point, str] = field(default_factory=dict)  # the rails, the terminals and the board's pins
    terminals: list[Point] = field(default_factory=list)
    boxes: list[tuple[Point, Point]] = field(default_factory=list)
    texts: list[tuple[Point, str, str]] = field(default_factory=list)  # with left, center or right

    def add(self, name: str, value: float | None, start: Point, end: Point) -> Point:
        self.parts.append(Part(name, value, (start, end)))
        return end

    def wire(self, *corners: Point) -> Point:
        self.wires += pairwise(corners)
        return corners[-1]

    def to_rail(self, name: str, value: float | None, node: Point, rail: str) -> None:
        """Add a part from `node` down to `GROUND`, or up to `SUPPLY`. A diode's cathode is its upper end."""
        end = (node[0], node[1] + (LEG if rail == SUPPLY else -LEG))
        self.add(name, value, min(node, end), max(node, end))
        self.nets[end] = rail

    def terminal(self, point: Point, net: str, side: str, note: str = "") -> None:
        """Add a connection to the outside, with its label on that `side`."""
        self.nets[point] = net
        self.terminals.append(point)
        shift, alignment = (0.25, "left") if side == "right" else (-0.25, "right")
        self.texts.append(((point[0] + shift, point[1]), f"{net}\n{note}".strip(), alignment))

    def op_amp(self, name: str, plus: Point, note: str) -> tuple[Point, Point]:
        """Add an op amp with its + input at `plus`. Return its − input, which is lower, and its output."""
        anchors = elements.Opamp().anchors
        length, gap = anchors["out"][0], anchors["in1"][1] - anchors["in2"][1]
        minus, output = (plus[0], plus[1] - gap), (plus[0] + length, plus[1] - gap / 2)
        self.parts.append(Part(name, None, (plus, minus, output), note))
        return minus, output


def save_sheet(sheet: Sheet, path: Path | str) -> None:
    """Draw `sheet` into a PNG, SVG or PDF file."""
    ends = [end for part in sheet.parts for end in part.ends] + [end for wire in sheet.wires for end in wire]
    xs, ys = zip(*ends, *(corner for box in sheet.boxes for corner in box), strict=True)
    left, right, bottom, top = min(xs) - 2.2, max(xs) + 2.2, min(ys) - 1.2, max(ys) + 1.2
    figure = new_figure(_INCHES_PER_UNIT * (right - left), _INCHES_PER_UNIT * (top - bottom))
    axes = figure.add_axes((0, 0, 1, 1))
    figure.set_layout_engine("none")

    drawing = schemdraw.Drawing(canvas=axes, show=False, fontsize=_FONT_POINTS, lw=1.3)
    for start, end in sheet.wires:
        drawing.add(elements.Line().endpoints(start, end))
    for part in sheet.parts:
        drawing.add(_symbol(part))
    for point, net in sheet.nets.items():
        if net == GROUND:
            drawing.add(elements.Ground().at(point).theta(0))
        elif net == SUPPLY:
            drawing.add(elements.Vdd().at(point).theta(0).label(net))  # type: ignore[no-untyped-call]
    for point in [point for point, count in Counter(ends).items() if count > 2] + sheet.terminals:
        drawing.add(elements.Dot(open=point in sheet.terminals).at(point))
    drawing.draw(show=False)

    for (x0, y0), (x1, y1) in sheet.boxes:
        axes.add_patch(Rectangle((x0, y0), x1 - x0, y1 - y0, fill=False, linewidth=1.3))
    for (x, y), text, alignment in sheet.texts:
        axes.text(x, y, text, ha=alignment, va="center", size=_FONT_POINTS, parse_math=False)
    axes.set(xlim=(left, right), ylim=(bottom, top))
    axes.set_axis_off()
    save_figure(figure, path)


def _symbol(part: Part) -> Any:
    kind = part.name[0]
    value = "" if part.value is None else format_quantity(part.value, _UNITS[kind], 3)
    words = [word for word in (part.name, value, part.note) if word]
    if kind == "U":
        op_amp = elements.Opamp().theta(0).flip().anchor("in2").at(part.ends[0])
        return op_amp.label("  ".join(words), "bottom")
    start, end = sorted(part.ends)
    symbol = _SYMBOLS[kind](reverse=start != part.ends[0]).endpoints(start, end)
    return symbol.label(("\n" if start[0] == end[0] else "  ").join(words))
