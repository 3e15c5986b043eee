"""Draw the schematics of docs/wiring.md: pip install schemdraw && python docs/schematics.py"""

from pathlib import Path

import schemdraw
from schemdraw import elements as elm
from schemdraw.util import Point

IMAGES = Path(__file__).parent / "images"


def pico(drawing: schemdraw.Drawing, inputs: dict[str, str], outputs: dict[str, str]) -> elm.Element:
    """The pins are given from the bottom up, as GPIO names and pin numbers."""
    pins = [
        elm.IcPin(name=name, pin=number, side=side)
        for side, names in (("left", inputs), ("right", outputs))
        for name, number in names.items()
    ]
    pins += [elm.IcPin(name="3V3", pin="36", side="top"), elm.IcPin(name="GND", pin="33, 23", side="bottom")]
    chip = drawing.add(elm.Ic(pins=pins, size=(4, 6)).label("Pico"))
    drawing.add(elm.Vdd().at(chip["3V3"]).label("3.3 V"))
    drawing.add(elm.Ground().at(chip["GND"]))
    return chip


def to_ground(drawing: schemdraw.Drawing, node: Point, part: elm.Element, label: str) -> None:
    drawing.add(elm.Dot().at(node))
    drawing.add(part.at(node).down().label(label))
    drawing.add(elm.Ground())


def to_supply(drawing: schemdraw.Drawing, node: Point, part: elm.Element, label: str) -> None:
    drawing.add(part.at(node).up().label(label))
    drawing.add(elm.Vdd().label("3.3 V"))


def wire(drawing: schemdraw.Drawing, start: Point, length: float) -> Point:
    """Rightwards, or leftwards for a negative length. Returns the far end."""
    end = Point((start.x + length, start.y))
    drawing.add(elm.Line().at(start).to(end))
    return end


def output_filter(drawing: schemdraw.Drawing, pin: Point) -> Point:
    """Returns the node that the fine pin's resistor joins."""
    pulled = wire(drawing, pin, 1.6)
    to_ground(drawing, pulled, elm.Resistor(), "R6\n4.7 kΩ")
    summed: Point = drawing.add(elm.Resistor().at(pulled).right().length(3).label("R4  3.9 kΩ")).end
    to_ground(drawing, summed, elm.Capacitor(), "C2\n22 nF")
    drawing.add(elm.Dot(open=True).at(wire(drawing, summed, 1)).label("out", "right"))
    return summed


def amplifier(drawing: schemdraw.Drawing) -> None:
    chip = pico(drawing, {"GP26": "31"}, {"GP16": "21", "GP17": "22", "GP22": "29"})
    clamp = wire(drawing, chip["GP26"], -0.8)
    to_supply(drawing, clamp, elm.Schottky(), "D1")
    to_ground(drawing, clamp, elm.Schottky(reverse=True), "D2")
    filtered = wire(drawing, clamp, -1.7)
    to_ground(drawing, filtered, elm.Capacitor(), "C1\n2.2 nF")
    shifted = wire(drawing, filtered, -2.2)
    to_supply(drawing, shifted, elm.Resistor(), "R2\n6.2 kΩ")
    to_ground(drawing, shifted, elm.Resistor(), "R3\n15 kΩ")
    drawing.add(elm.Resistor().at(shifted).left().length(3).label("R1  10 kΩ"))
    drawing.add(elm.Dot(open=True).label("in\n±5 V", "left"))

    summed = output_filter(drawing, chip["GP16"])
    fine = elm.Resistor().at(wire(drawing, chip["GP17"], 1.6)).right().tox(summed)
    drawing.add(fine.label("R5  1 MΩ, optional"))
    drawing.add(elm.Line().to(summed))
    drawing.add(elm.Button().at(chip["GP22"]).right().length(3).label("skip"))
    drawing.add(elm.Ground())


def first_experiment(drawing: schemdraw.Drawing) -> None:
    chip = pico(drawing, {"GP26": "31", "GP18": "24"}, {"GP16": "21"})
    sensor = wire(drawing, chip["GP26"], -2.5)
    drawing.add(elm.Resistor().at(chip["GP18"]).left().tox(sensor).label("R7  10 kΩ"))
    drawing.add(elm.Line().to(sensor))
    to_ground(drawing, sensor, elm.Capacitor(), "C3\n1 µF")
    divider = wire(drawing, sensor, -2.4)
    to_supply(drawing, divider, elm.Resistor(), "R8\n10 kΩ")
    to_ground(drawing, divider, elm.Resistor(), "R9\n10 kΩ")
    output_filter(drawing, chip["GP16"])


if __name__ == "__main__":
    for name, draw in (("wiring.png", amplifier), ("wiring-first.png", first_experiment)):
        sheet = schemdraw.Drawing(show=False, unit=2.4, fontsize=12, lw=1.4, margin=0.5)
        draw(sheet)
        sheet.save(str(IMAGES / name), transparent=False, dpi=100)
