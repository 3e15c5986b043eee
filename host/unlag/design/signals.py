"""From the user's own signals to the pins: the choice of the circuits, the scaling and the controller."""

from dataclasses import replace

import numpy as np

from unlag.board import Board
from unlag.circuits.input import FILTER_OHM, LEAST_FILTER_F, InputCircuit, divider
from unlag.circuits.output import amplifier
from unlag.circuits.parts import CAPACITORS_F, nearest_capacitor_f
from unlag.curve import Curve
from unlag.design.computed import noise_gain
from unlag.design.specification import Specification
from unlag.errors import InputError
from unlag.limits import MIN_TAU_S
from unlag.linear.plant import Plant, step_peak
from unlag.loop import Controller
from unlag.model.design import MAX_POLES, Design
from unlag.model.output import Unstated
from unlag.model.scaling import Scaling
from unlag.model.span import Span, checked_span
from unlag.resources import config_format

LEAST_SPEED_UP = 1.5  # the least gain in speed that is worth a capacitor and two more stages
MOST_SPEED_UP_F = 10e-6  # the largest common film capacitor. Other kinds leak, or change with their voltage
# An op amp's feedback resistor, and the one that goes to ground through a capacitor. Its gain is 1 at rest.
LEAD_OHM = (47e3, 10e3)
LEAD = sum(LEAD_OHM) / LEAD_OHM[1]
_MOST_OVERSHOOT = 0.03  # that the capacitor may add at the pin, where the divider leaves that much headroom
_MOST_FILTER_F = 100e-9
_FILTER_SHARE = 1 / 2000  # of the sensor's lag, for the time constant of the anti-aliasing RC


def with_circuits(plant: Plant, board: Board, spec: Specification) -> Specification:
    """Design a circuit for each range that has none yet. The resistors depend on the range alone."""
    ahead, behind = spec.input_circuit, spec.output_circuit
    if spec.input_volts and not (ahead and ahead.volts == spec.input_volts):
        lag_s = sum(-1 / plant.poles.real) / max(plant.falling_speed, 1) - sum(plant.zeros_s)
        filter_f = np.clip(_FILTER_SHARE * lag_s / FILTER_OHM, LEAST_FILTER_F, _MOST_FILTER_F)
        ahead = divider(spec.input_volts, board.adc.linear_v)
        ahead = replace(ahead, filter_f=nearest_capacitor_f(filter_f))
        if spec.speed_up:
            ahead = _sped_up(ahead, plant, spec)
    if spec.output_volts and not (behind and behind.volts == spec.output_volts):
        behind = amplifier(spec.output_volts)
    return replace(spec, input_circuit=ahead, output_circuit=behind)


def takes_a_lead(plant: Plant) -> bool:
    """Return whether a circuit behind the sensor can cancel its poles. It must be linear up to there."""
    return plant.falling_speed == 1 and not (plant.curve and len(plant.curve.volts) > 2)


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


def scaling_at_pins(curve: Curve | None, board: Board, spec: Specification) -> Scaling:
    """Fill in the gain and the offset, and convert them, the output's levels and the curve to pin volts."""
    gain, offset_v = spec.gain, spec.offset_v
    ahead, behind = spec.input_circuit, spec.output_circuit
    (low_v, high_v), (bottom_v, top_v) = ranges_v(board, spec)
    filling = (top_v - bottom_v) / (high_v - low_v)
    fills = (ahead or behind) and not (curve or spec.controller)
    if isinstance(gain, Unstated):
        gain = filling if fills else 1.0
    if offset_v is None and gain < 0:
        offset_v = (bottom_v + top_v - gain * (low_v + high_v)) / 2
    elif offset_v is None:  # an input of 0 V stays where it is when one range fills the other
        offset_v = bottom_v - filling * low_v if fills else 0.0
    return Scaling(gain, offset_v, spec.output, curve).at_pins(ahead, behind, bool(spec.controller))


def ranges_v(board: Board, spec: Specification) -> tuple[Span, Span]:
    """Return the ranges of the user's input and output."""
    ahead, behind = spec.input_circuit, spec.output_circuit
    low_v, high_v = spec.input_volts or (ahead.volts if ahead else board.adc.linear_v)
    output_v = spec.output_volts or (behind.volts if behind else (0.0, board.output.full_scale_v))
    return (low_v, high_v), output_v


def output_v_per_unit(curve: Curve, board: Board, spec: Specification) -> float:
    """Return the size of the user's output for each unit of the curve's quantity."""
    (input_v, (low_v, high_v)), output = ranges_v(board, spec), spec.output
    first, last = checked_span(curve, input_v, spec.span)
    min_v = low_v if isinstance(output.min_v, Unstated) else output.min_v
    return ((high_v if output.max_v is None else output.max_v) - min_v) / abs(last - first)


def with_controller(spec: Specification) -> Specification:
    """Make the controller, if a set point is given. Without `pid`, its gains are yet to be chosen."""
    setpoint, process, pid = spec.setpoint, spec.process, spec.pid
    if spec.controller or (setpoint is None and process is None and not pid):
        return spec
    if setpoint is None:
        raise InputError("`process` and `pid` are for a controller.", "Give its `setpoint` too.")
    if process is None and not pid:
        raise InputError("A controller needs gains.", "Give `process` to have them chosen, or give `pid`.")
    if len(pid) > 3 or (pid and not any(pid)):
        raise InputError("`pid` is not a set of gains.", "Give KP, KI and KD, like 2,50,0.")
    kp, ki, kd = (*pid, 0.0, 0.0, 0.0)[:3]
    return replace(spec, controller=Controller(setpoint, kp, ki, kd, process=process))


def _sped_up(plain: InputCircuit, plant: Plant, spec: Specification) -> InputCircuit:
    """Add the capacitor for the slowest pole that it speeds up, without overshoot at the pin."""
    poles = plant.order + (spec.output_tau_s is not None)
    smoothers = len(plant.zeros_s) + bool(spec.smoothing_s)
    if not takes_a_lead(plant) or poles >= MAX_POLES or smoothers >= config_format.MAX_SMOOTHERS:
        return plain
    for tau_s in sorted(plant.taus_s, reverse=True):
        most_f = (1 + _MOST_OVERSHOOT) * tau_s / plain.top_ohm
        speed_up_f = max((f for f in CAPACITORS_F if f <= min(most_f, MOST_SPEED_UP_F)), default=0.0)
        circuit = replace(plain, speed_up_f=speed_up_f)
        # What is left of the lag, counting a zero that falls short of the pole.
        left_s = tau_s - sum(circuit.zeros_s) + sum(circuit.taus_s)
        behind = plant.then(circuit.plant)
        if tau_s > LEAST_SPEED_UP * left_s and step_peak(behind) <= step_peak(plant) + _MOST_OVERSHOOT:
            return circuit
    return plain
