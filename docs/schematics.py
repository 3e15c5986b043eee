"""The circuits of docs/wiring.md. `python docs/schematics.py` draws them, and the tests simulate them."""

from dataclasses import replace
from pathlib import Path

import unlag
from unlag.jobs.design import design
from unlag.plots.schematic import (
    PIN_PLACES,
    add_board,
    add_input,
    add_input_circuit,
    add_output_circuit,
    add_output_filter,
    design_sheet,
)
from unlag.plots.sheet import GROUND, SUPPLY, Sheet, save_sheet

PICO = unlag.load_board("pico")
SENSOR = unlag.Plant((3.3e-3,))  # that of the first experiment
FIRST_DESIGN = design(SENSOR).design
FULL_DESIGN = design(SENSOR, PICO, unlag.Specification(pins=replace(PICO.pins, fine=17, dither=20))).design
AMPLIFIER_DESIGN = design(
    unlag.Plant((300e-6, 20e-6), curve=unlag.Curve.linear(1.0, "nA")),
    PICO,
    unlag.Specification(input_volts=(-10, 10), output_volts=(-10, 10)),
    max_noise_v=10e-3,
).design


def first_experiment() -> Sheet:
    sheet = Sheet()
    add_board(sheet, FIRST_DESIGN, stimulus=True)
    stimulus, sensor = PIN_PLACES["stimulus"], sheet.wire(add_input(sheet, FIRST_DESIGN), (-3.2, 0.0))
    sheet.wire(sheet.add("R7", 10e3, stimulus, (sensor[0], stimulus[1])), sensor)
    sheet.to_rail("C7", 1e-6, sensor, GROUND)
    divider = sheet.wire(sensor, (-5.6, 0.0))
    sheet.to_rail("R8", 10e3, divider, SUPPLY)
    sheet.to_rail("R9", 10e3, divider, GROUND)
    sheet.terminal(add_output_filter(sheet, FIRST_DESIGN), "out", "right")
    return sheet


def fine_pin_and_dither() -> Sheet:
    return design_sheet(FULL_DESIGN)


def input_circuit(circuit: unlag.InputCircuit | None = AMPLIFIER_DESIGN.input_circuit) -> Sheet:
    assert circuit
    sheet = Sheet()
    add_input_circuit(sheet, circuit, (0.0, 0.0))
    sheet.terminal(sheet.wire((0.0, 0.0), (1.0, 0.0)), "GP26", "right")
    return sheet


def output_circuit(circuit: unlag.OutputCircuit | None = AMPLIFIER_DESIGN.output_circuit) -> Sheet:
    assert circuit
    sheet = Sheet()
    sheet.terminal((0.0, 0.0), "filter", "left", "0 to 3.3 V")
    add_output_circuit(sheet, circuit, (0.0, 0.0))
    return sheet


PICTURES = {
    "wiring-first.png": first_experiment,
    "wiring-design.png": fine_pin_and_dither,
    "wiring-input.png": input_circuit,
    "wiring-output.png": output_circuit,
}

if __name__ == "__main__":
    for name, circuit in PICTURES.items():
        save_sheet(circuit(), Path(__file__).parent / "images" / name)
