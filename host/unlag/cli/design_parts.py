"""The part of a design's report that says what to wire."""

from collections.abc import Iterable, Iterator
from dataclasses import asdict, replace
from functools import partial
from typing import Any

from unlag.adc.dither import dither_parts
from unlag.circuits.input import FILTER_OHM, SERIES_OHM, InputCircuit
from unlag.circuits.output import CABLE_OHM, OutputCircuit
from unlag.circuits.parts import RAIL_F, RAIL_OHM
from unlag.cli.common import attributes
from unlag.design.output_choice import fine_resistor_ohm, parts_of, pulled_v, pulls_ohm
from unlag.design.report import Report
from unlag.design.sensitivity import (
    CAPACITOR_TOLERANCE,
    RESISTOR_TOLERANCE,
    capacitor_error,
    resistor_error_v,
)
from unlag.design.signals import LEAD, LEAD_OHM, op_amp_lead, takes_a_lead
from unlag.model import Design
from unlag.quantity import format_quantity

_WORTH_AN_OP_AMP_LSB = 4  # noise below this needs no more parts

volts = partial(format_quantity, unit="V", digits=3)
_ohms = partial(format_quantity, unit="Ω")
_farads = partial(format_quantity, unit="F")


def part_rows(design: Design, report: Report) -> Iterator[tuple[str, str]]:
    name, timing = design.board.pin_name, report.timing
    pins = (f"{role} {name(pin)}" for role, pin in asdict(design.pins).items() if pin is not None)
    drive = f"PWM at {format_quantity(timing.carrier_hz, 'Hz')}" if timing.carrier_hz else "DAC"
    fine = "" if design.pins.fine is None else f" × {design.output.fine_ratio} with the fine pin"
    groups: dict[str, Iterable[str]] = {
        "pins": [", ".join(pins)],
        "input": _input(design),
        "tolerance": _tolerance(design, design.input_circuit) if design.input_circuit else (),
        "an op amp": () if design.controller else _op_amp(design, report),
        "dither": () if design.pins.dither is None else _dither(design, design.pins.dither),
        "output": [f"{drive}, {timing.levels:,} levels{fine}"],
        "output filter": _filter(design),
        "output circuit": _amplifier(design.output_circuit) if design.output_circuit else (),
        "until it starts": _pulls(design) if timing.carrier_hz else (),
    }
    for title, lines in groups.items():
        yield from (("" if number else title, line) for number, line in enumerate(lines))


def circuits_as_json(design: Design) -> dict[str, Any]:
    values: dict[str, Any] = {"input_circuit": None, "output_circuit": None}
    if ahead := design.input_circuit:
        figures = ("gain", "offset_v", "taus_s", "zeros_s", "least_load_ohm")
        values["input_circuit"] = asdict(ahead) | attributes(ahead, *figures)
        values["input_circuit"] |= {
            "resistor_error_v": resistor_error_v(ahead),
            "capacitor_error": capacitor_error(design) if ahead.speed_up_f else 0.0,
        }
    if behind := design.output_circuit:
        values["output_circuit"] = asdict(behind) | attributes(behind, "gain", "offset_v")
    lead = op_amp_lead(design)
    return values | {"op_amp_lead": lead and {"tau_s": lead[0], "noise_ratio": lead[1]}}


def _input(design: Design) -> Iterator[str]:
    if not (circuit := design.input_circuit):
        yield "linear from " + " to ".join(map(volts, design.board.adc.linear_v))
        return
    pin = design.board.pin_name(design.pins.input)
    signal, at_pin = (" to ".join(map(volts, ends)) for ends in (circuit.volts, design.input_range_v))
    load = f"{_ohms(circuit.least_load_ohm, digits=2)} at high frequencies"
    if circuit.divides:
        load = f"{_ohms(circuit.load_ohm, digits=2)} at rest, and {load}"
    yield f"{signal} gives {at_pin} at {pin}; the load is {load}"
    top = _ohms(circuit.top_ohm)
    if circuit.speed_up_f:
        top += f", with {_farads(circuit.speed_up_f)} across it (the speed-up capacitor)"
    yield f"{_ohms(SERIES_OHM)} from the signal, then {top}, to a junction"
    yield from _shunts("the junction", circuit)
    yield "a Schottky diode, such as a BAT54, from the junction to 3.3 V, and one from ground to the junction"
    yield f"{_ohms(FILTER_OHM)} from the junction to {pin}, and {_farads(circuit.filter_f)} to ground there"
    if circuit.divides and not takes_a_lead(replace(design.sensor, curve=design.curve)):
        yield "no speed-up capacitor, since it cannot undo a sensor with two speeds or a bent curve"


def _shunts(node: str, circuit: InputCircuit | OutputCircuit) -> Iterator[str]:
    if circuit.ground_ohm:
        yield f"{_ohms(circuit.ground_ohm)} from {node} to ground"
    if circuit.bias_ohm:
        yield (
            f"{_ohms(circuit.bias_ohm)} from {node} to a filtered 3.3 V: "
            f"{_ohms(RAIL_OHM)} from the rail, and {_farads(RAIL_F)} to ground"
        )


def _tolerance(design: Design, circuit: InputCircuit) -> Iterator[str]:
    if circuit.speed_up_f:
        yield (
            f"{CAPACITOR_TOLERANCE:.0%} on the speed-up capacitor gives a step up to "
            f"{capacitor_error(design):.1%} of overshoot or tail; "
            "unlag calibrate or unlag tune takes that out"
        )
    if circuit.divides:
        error = volts(resistor_error_v(circuit), digits=2)
        yield f"{RESISTOR_TOLERANCE:.0%} on the resistors moves a steady reading by up to {error}"


def _op_amp(design: Design, report: Report) -> Iterator[str]:
    tau_s, ratio = op_amp_lead(design) or (0.0, 0.0)
    if tau_s and (design.input_circuit or report.analog.noise_v > _WORTH_AN_OP_AMP_LSB * design.lsb_v):
        (feedback, ground), capacitor = map(_ohms, LEAD_OHM), _farads(tau_s / sum(LEAD_OHM), digits=2)
        faster, slower = (format_quantity(each_s, "s", 3) for each_s in (tau_s / LEAD, tau_s))
        yield f"with a lead, ahead of the input, would make the ADC's noise {ratio:.1f} times smaller:"
        yield f"{feedback} of feedback, and {ground} with {capacitor} to ground, make {slower} into {faster}"


def _dither(design: Design, pin: int) -> Iterator[str]:
    parts, name = dither_parts(design), design.board.pin_name
    yield f"±{volts(parts.amplitude_v)}; the input reads wrong unless these parts are fitted:"
    yield f"{_ohms(parts.sensor_ohm)} from the sensor to {name(design.pins.input)}"
    yield (
        f"{_ohms(parts.pin_ohm)} from {name(pin)}, {_farads(parts.capacitor_f)} to ground, "
        f"then {_ohms(parts.mixing_ohm)} to {name(design.pins.input)}"
    )


def _filter(design: Design) -> Iterator[str]:
    ladder, pins, name = parts_of(design), design.pins, design.board.pin_name
    if not ladder.sections:
        yield "none; the pin drives the switch" if design.drives_switch else "none"
        return
    for number, section in enumerate(ladder.sections):
        resistor = _ohms(section.resistance_ohm)
        start = f"then {resistor}" if number else f"{resistor} from {name(pins.output)}"
        yield f"{start}, and {_farads(section.capacitance_f)} to ground"
    if pins.fine is not None:
        yield f"{_ohms(fine_resistor_ohm(design), digits=3)} from {name(pins.fine)} to the first capacitor"
    if not design.output_circuit:
        yield f"a load under {_ohms(100 * ladder.resistance_ohm, digits=2)} needs a buffer, or loses over 1%"


def _amplifier(circuit: OutputCircuit) -> Iterator[str]:
    reach = " to ".join(map(volts, circuit.reach_v))
    yield f"an op amp, such as an OPA192, with the filter on its + input; it must be able to give {reach}"
    yield f"{_ohms(circuit.feedback_ohm)} from its output to its − input"
    yield from _shunts("the − input", circuit)
    yield f"{_ohms(CABLE_OHM)} from its output to yours"


def _pulls(design: Design) -> Iterator[str]:
    held_v, pin = pulled_v(design), design.board.pin_name(design.pins.output)
    resistors = " and ".join(f"{_ohms(ohm)} from {pin} to {rail}" for rail, ohm in pulls_ohm(design).items())
    unsafe = abs(held_v - design.output.safe_v) > design.board.output.full_scale_v / 20
    held = volts(round(design.output_map.from_pin(held_v), 2) + 0.0)
    yield f"{resistors}, to hold the output near {held}{', which is not the safe level' if unsafe else ''}"
