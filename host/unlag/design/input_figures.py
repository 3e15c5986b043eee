"""What the parts ahead of the ADC can do to a design: their tolerance, and what a lead would gain."""

import itertools
from dataclasses import replace

from unlag.circuits.input import InputCircuit
from unlag.design.computed import noise_gain
from unlag.design.signals import MOST_SPEED_UP_F, takes_a_lead
from unlag.limits import MIN_TAU_S
from unlag.model import Design

RESISTOR_TOLERANCE, CAPACITOR_TOLERANCE = 0.01, 0.05
# An op amp's feedback resistor, and the one that goes to ground through a capacitor. Its gain is 1 at rest.
LEAD_OHM = (47e3, 10e3)
LEAD = sum(LEAD_OHM) / LEAD_OHM[1]


def resistor_error_v(circuit: InputCircuit) -> float:
    """Return the most that the resistors' tolerance can move a steady reading, in the input's volts."""
    names = [name for name in ("top_ohm", "bias_ohm", "ground_ohm") if getattr(circuit, name)]
    errors_v = []
    for factors in itertools.product((1 - RESISTOR_TOLERANCE, 1 + RESISTOR_TOLERANCE), repeat=len(names)):
        values = {name: getattr(circuit, name) * factor for name, factor in zip(names, factors, strict=True)}
        built = replace(circuit, **values).map
        errors_v += [abs(circuit.map.from_pin(built.to_pin(end_v)) - end_v) for end_v in circuit.volts]
    return float(max(errors_v))


def op_amp_lead(design: Design) -> tuple[float, float] | None:
    """Return the τ that an op amp's lead could cancel, and by how much it would divide the ADC's noise.

    That is for an input with no divider, where a capacitor alone has no gain to give back.
    """
    poles = [stage for stage in design.stages if stage.kind == "pole"]
    sensor = replace(design.sensor, curve=design.curve)
    divides = design.input_circuit and design.input_circuit.divides
    if divides or not poles or sensor.zeros_s or sensor.resonances or not takes_a_lead(sensor):
        return None
    slowest = max(poles, key=lambda pole: pole.tau_s)
    if slowest.tau_s / sum(LEAD_OHM) > MOST_SPEED_UP_F:
        return None
    faster = slowest.changed(tau_s=max(slowest.tau_s / LEAD, MIN_TAU_S))
    stages = tuple(faster if stage is slowest else stage for stage in design.stages)
    return slowest.tau_s, noise_gain(design) / noise_gain(replace(design, stages=stages))
