"""The settings that are voltages, on either side of the input and output circuits.

A specification, a design file and a report speak of the user's own signals. A `Design` holds the voltages at
the board's pins, since the board knows no others.
"""

from dataclasses import replace
from typing import NamedTuple

from unlag.circuits.input import InputCircuit
from unlag.circuits.output import OutputCircuit
from unlag.circuits.parts import VoltageMap
from unlag.curve import Curve
from unlag.model.output import Output, Unstated

# The user's values are rounded more than the pins', so that a design comes back equal from its file.
_STATED_DECIMALS, _PIN_DECIMALS = 9, 13


class Scaling(NamedTuple):
    """How the input becomes the output. With a curve or a controller, `gain` and `offset_v` do not apply."""

    gain: float
    offset_v: float
    output: Output
    curve: Curve | None

    def at_pins(self, ahead: InputCircuit | None, behind: OutputCircuit | None, controls: bool) -> "Scaling":
        """Convert the user's values to those at the pins. Limits that are not stated are the whole range."""
        if not (ahead or behind):
            return self
        output = self.output
        if behind:
            min_v = behind.volts[0] if isinstance(output.min_v, Unstated) else output.min_v
            max_v = behind.volts[1] if output.max_v is None else output.max_v
            output = replace(output, min_v=min_v, max_v=max_v)
        stated = self._replace(output=output)._mapped(VoltageMap(), VoltageMap(), controls, _STATED_DECIMALS)
        return stated._mapped(map_of(ahead).inverse(), map_of(behind).inverse(), controls, _PIN_DECIMALS)

    def stated(self, ahead: InputCircuit | None, behind: OutputCircuit | None, controls: bool) -> "Scaling":
        """Convert the values at the pins to the user's."""
        if not (ahead or behind):
            return self
        return self._mapped(map_of(ahead), map_of(behind), controls, _STATED_DECIMALS)

    def _mapped(self, ahead: VoltageMap, behind: VoltageMap, controls: bool, decimals: int) -> "Scaling":
        def output_v(volts: float) -> float:
            return float(round(behind.from_pin(volts), decimals) + 0.0)

        gain, offset_v, output, curve = self
        if curve:
            curve = replace(curve, volts=tuple(round(ahead.from_pin(v), decimals) for v in curve.volts))
        elif not controls:
            offset_v = output_v(gain * ahead.to_pin(0.0) + offset_v)
            gain = round(gain * behind.per_pin_v / ahead.per_pin_v, decimals)
        max_v = None if output.max_v is None else output_v(output.max_v)
        output = replace(output, min_v=output_v(output.min_v), max_v=max_v, safe_v=output_v(output.safe_v))
        return Scaling(gain, offset_v, output, curve)


def map_of(circuit: InputCircuit | OutputCircuit | None) -> VoltageMap:
    return circuit.map if circuit else VoltageMap()
