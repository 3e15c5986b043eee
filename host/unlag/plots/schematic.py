"""The circuit around a board that runs a design."""

import math
from pathlib import Path

from unlag.adc.dither import dither_parts
from unlag.circuits.input import FILTER_OHM, SERIES_OHM, InputCircuit
from unlag.circuits.output import CABLE_OHM, OutputCircuit
from unlag.circuits.parts import RAIL_F, RAIL_OHM
from unlag.design.output_choice import fine_resistor_ohm, parts_of, pulls_ohm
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
    if ahead := design.input_circuit:
        add_input_circuit(sheet, ahead, add_input(sheet, design))
    else:
        sheet.terminal(add_input(sheet, design), "sensor", "left", _range(design.board.adc.linear_v))
    filtered = add_output_filter(sheet, design)
    if behind := design.output_circuit:
        add_output_circuit(sheet, behind, filtered)
    else:
        sheet.terminal(filtered, "out", "right")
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
        for rail, pull_ohm in pulls_ohm(design).items():
            name, level = ("R10", GROUND) if rail == "ground" else ("R11", SUPPLY)
            sheet.to_rail(name, pull_ohm, node, level)
    for number, section in enumerate(parts_of(design).sections, 1):
        node = sheet.add(f"R{number}", section.resistance_ohm, node, (node[0] + 3.6, 0.0))
        sheet.to_rail(f"C{number}", section.capacitance_f, node, GROUND)
        if number == 1 and design.pins.fine is not None:
            fine, fine_ohm = PIN_PLACES["fine"], fine_resistor_ohm(design)
            sheet.wire(sheet.add("R12", fine_ohm, fine, (node[0], fine[1])), node)
    return sheet.wire(node, (node[0] + 1.2, 0.0))


def add_input_circuit(sheet: Sheet, circuit: InputCircuit, pin: Point) -> None:
    """Add the input circuit to the left of `pin`, with its terminal."""
    x, y = pin
    filtered, divided = sheet.wire(pin, (x - 0.5, y)), (x - 7.0, y)
    sheet.to_rail("C30", circuit.filter_f, filtered, GROUND)
    clamped = sheet.add("R35", FILTER_OHM, filtered, (x - 4.5, y))
    sheet.to_rail("D1", None, clamped, SUPPLY)
    sheet.to_rail("D2", None, clamped, GROUND)
    if circuit.ground_ohm:
        sheet.to_rail("R32", circuit.ground_ohm, divided, GROUND)
    if circuit.bias_ohm:
        bias = sheet.add("R31", circuit.bias_ohm, divided, (divided[0], y + 4.2))
        _add_rail_filter(sheet, "R33", "C33", sheet.wire(bias, (x - 10.5, y + 4.2)))
    right = sheet.wire(clamped, divided, (x - 9.8, y))
    left = sheet.add("R30", circuit.top_ohm, right, (x - 13.8, y))
    if circuit.speed_up_f:
        below = sheet.wire(right, (right[0], y - 2.2))
        sheet.wire(sheet.add("C31", circuit.speed_up_f, below, (left[0], below[1])), left)
    sheet.terminal(sheet.add("R34", SERIES_OHM, left, (x - 17.3, y)), "in", "left", _range(circuit.volts))


def add_output_circuit(sheet: Sheet, circuit: OutputCircuit, filtered: Point) -> None:
    """Add the op amp to the right of `filtered`, with its terminal."""
    x, y = filtered
    lowest_v, highest_v = circuit.reach_v
    supplies = f"OPA192\non {math.floor(lowest_v - 1)} V, +{math.ceil(highest_v + 1)} V".replace("-", "−")
    minus, output = sheet.op_amp("U1", sheet.wire(filtered, (x + 3.0, y)), supplies)
    summed = sheet.wire(minus, (x + 2.0, minus[1]), (x + 2.0, y - 6.5))
    driven = sheet.wire(output, (x + 7.0, output[1]))
    sheet.wire(sheet.add("R40", circuit.feedback_ohm, summed, (driven[0], summed[1])), driven)
    if circuit.bias_ohm:
        bias = sheet.add("R41", circuit.bias_ohm, summed, (x - 3.0, summed[1]))
        _add_rail_filter(sheet, "R43", "C43", bias)
    if circuit.ground_ohm:
        sheet.to_rail("R42", circuit.ground_ohm, summed, GROUND)
    out = sheet.add("R44", CABLE_OHM, driven, (x + 10.5, output[1]))
    sheet.terminal(out, "out", "right", _range(circuit.volts))


def _add_rail_filter(sheet: Sheet, resistor: str, capacitor: str, node: Point) -> None:
    sheet.to_rail(resistor, RAIL_OHM, node, SUPPLY)
    sheet.to_rail(capacitor, RAIL_F, node, GROUND)


def _range(volts: tuple[float, ...]) -> str:
    low_v, high_v = volts
    return (f"{low_v:g} V to\n{high_v:g} V" if low_v else f"0 to {high_v:g} V").replace("-", "−")
