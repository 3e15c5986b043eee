"""The circuit around a board that runs a design."""

from pathlib import Path

from unlag.adc.dither import dither_parts
from unlag.design.output_choice import PULL_OHM, parts_of, pull_rails
from unlag.model import Design
from unlag.plots.sheet import GROUND, SUPPLY, Point, Sheet, save_sheet

# Where each pin is on the sheet. The sensor's side of the board is on the left.
PIN_PLACES = {
    "input": (0.0, 0.0),
    "stimulus": (0.0, 4.0),
    "dither": (0.0, -3.0),
    "output": (5.0, 0.0),
    "fine": (5.0, 4.0),
}

# The pin numbers on a Pico's header. Every fifth one is a ground.
_PICO_HEADER = dict(enumerate(number for number in range(1, 30) if number % 5 != 3))
_PICO_HEADER |= {26: 31, 27: 32, 28: 34}


def draw_schematic(design: Design, path: Path | str) -> None:
    """Draw the pins and parts of `design` into a PNG, SVG or PDF file."""
    save_sheet(design_sheet(design), path)


def design_sheet(design: Design) -> Sheet:
    sheet = Sheet()
    add_board(sheet, design)
    low_v, high_v = design.board.adc.linear_v
    sheet.terminal(
        add_input(sheet, design),
        "sensor",
        "left",
        f"{low_v:g} V to\n{high_v:g} V" if low_v else f"0 to {high_v:g} V",
    )
    sheet.terminal(add_output_filter(sheet, design), "out", "right")
    return sheet


def add_board(sheet: Sheet, design: Design, stimulus: bool = False) -> None:
    """Add the board, with those of the design's pins that have parts on them."""
    is_pico = design.board.name.startswith("pico")
    heights = []
    for role, (x, y) in PIN_PLACES.items():
        pin = getattr(design.pins, role)
        if pin is None or (role == "stimulus" and not stimulus):
            continue
        name = f"GP{pin}\npin {_PICO_HEADER[pin]}" if is_pico and pin in _PICO_HEADER else f"GPIO{pin}"
        sheet.nets[x, y] = role
        sheet.texts.append(((x - 0.2, y), name, "right") if x else ((x + 0.2, y), name, "left"))
        heights.append(y)
    width, bottom, top = PIN_PLACES["output"][0], min(heights) - 1.5, max(heights) + 2
    sheet.boxes.append(((0.0, bottom), (width, top)))
    sheet.texts.append(((width / 2, top - 0.6), design.board.title, "center"))
    sheet.nets[sheet.wire((width / 2, bottom), (width / 2, bottom - 0.5))] = GROUND


def add_input(sheet: Sheet, design: Design) -> Point:
    """Add the dither's parts, if the design has any. Return the point that the sensor connects to."""
    node = sheet.wire(PIN_PLACES["input"], (-1.0, 0.0))
    if design.pins.dither is None:
        return node
    parts, pin = dither_parts(design), PIN_PLACES["dither"]
    mixed = sheet.wire(node, (-3.5, 0.0))
    triangle = sheet.add("R22", parts.pin_ohm, pin, (mixed[0], pin[1]))
    sheet.add("R21", parts.mixing_ohm, triangle, mixed)
    sheet.to_rail("C20", parts.capacitor_f, triangle, GROUND)
    return sheet.add("R20", parts.sensor_ohm, mixed, (-7.5, 0.0))


def add_output_filter(sheet: Sheet, design: Design) -> Point:
    """Add the pull resistors, the filter and the fine pin's resistor. Return the filter's output."""
    pin = PIN_PLACES["output"]
    node = sheet.wire(pin, (pin[0] + 1.8, 0.0))
    if design.output.kind == "pwm":
        for rail in pull_rails(design):
            name, level = ("R10", GROUND) if rail == "ground" else ("R11", SUPPLY)
            sheet.to_rail(name, PULL_OHM, node, level)
    for number, section in enumerate(parts_of(design).sections, 1):
        node = sheet.add(f"R{number}", section.resistance_ohm, node, (node[0] + 3.6, 0.0))
        sheet.to_rail(f"C{number}", section.capacitance_f, node, GROUND)
        if number == 1 and design.pins.fine is not None:
            fine, fine_ohm = PIN_PLACES["fine"], design.output.fine_ratio * section.resistance_ohm
            sheet.wire(sheet.add("R12", fine_ohm, fine, (node[0], fine[1])), node)
    return sheet.wire(node, (node[0] + 1.2, 0.0))
