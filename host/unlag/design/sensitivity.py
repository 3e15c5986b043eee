"""What a step looks like after recovery, and how wrong it could be if the sensor or a part is a little off.

Each uncertain value is moved to both ends of its 95% interval in turn, and the worst effects are
added. That is the worst case to first order. It errs on the safe side, since a fit's errors partly cancel.
"""

import itertools
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from unlag.circuits.input import InputCircuit
from unlag.compiler.reference import recover
from unlag.design.computed import settling_s
from unlag.linear.plant import Plant, Resonance, Uncertainty
from unlag.model import Design
from unlag.recording import Floats

POINTS_TO_SETTLE = 100
MOST_POINTS = 100_000  # after settling
RESISTOR_TOLERANCE, CAPACITOR_TOLERANCE = 0.01, 0.05


@dataclass(frozen=True, eq=False)
class StepBand:
    """A unit step at time 0: as the sensor gives it, as recovered, and the band that the latter stays in.

    `overshoot` is how far the band rises over the recovered step's peak. `tail` is how far it is still
    short of the recovered step once that has settled. Both are fractions of the step.
    """

    time_s: Floats
    lagged: Floats
    recovered: Floats
    low: Floats
    high: Floats
    overshoot: float
    tail: float


def step_band(design: Design, plant: Plant) -> StepBand:
    """Compute the recovered step and its band. Gain, offset and dead time do not change its shape."""
    design = replace(design, stages=tuple(stage.rising for stage in design.stages))
    settled_s = settling_s(design)
    phases = min(math.ceil(POINTS_TO_SETTLE * design.interval_s / settled_s), 32)
    step_s = design.interval_s / phases
    ringing_s = (1 / (r.damping * r.frequency_hz * math.tau) for r in plant.resonances)
    slowest_s = max((*plant.taus_s, *ringing_s, first_peak_s(plant)), default=0.0)
    points = math.ceil(2 * settled_s / step_s + min(3 * slowest_s / step_s, MOST_POINTS)) + 2 * phases
    time_s = np.arange(-phases, points - phases, dtype=float) * step_s
    removed = Plant(tuple(stage.tau_s for stage in design.stages if stage.at_output))
    if design.input_circuit:
        removed = removed.then(design.input_circuit.plant)

    def recovered_from(sensor: Plant) -> Floats:
        lagged = sensor.then(removed).modes().step_response(time_s + step_s)
        window = max(1, round(phases * (1 - 1 / design.oversample)))
        sampled = np.convolve(lagged, np.full(window, 1 / window))[:points]
        # A step can come at any phase of the sample clock, and each phase gives its own samples.
        for phase in range(phases):
            sampled[phase::phases] = recover(design, sampled[phase::phases])
        return sampled

    recovered = recovered_from(plant)
    low, high = recovered.copy(), recovered.copy()
    for ends in _ends_of_intervals(plant):
        changes = [np.zeros(points), *(recovered_from(end) - recovered for end in ends)]
        low += np.min(changes, axis=0)
        high += np.max(changes, axis=0)
    overshoot = max(0.0, float(high.max()) - max(1.0, float(recovered.max())))
    tail = float((recovered - low)[time_s >= settled_s].max())
    lagged = plant.modes().step_response(time_s + step_s)
    return StepBand(time_s, lagged, recovered, low, high, overshoot, tail)


def capacitor_error(design: Design) -> float:
    """Return the share by which a settled step is off, with the speed-up capacitor off by its tolerance."""
    assert design.input_circuit
    circuit, sensor = design.input_circuit, replace(design.sensor, uncertainty=None)
    low, nominal, high = (
        step_band(replace(design, input_circuit=replace(circuit, speed_up_f=k * circuit.speed_up_f)), sensor)
        for k in (1 - CAPACITOR_TOLERANCE, 1, 1 + CAPACITOR_TOLERANCE)
    )
    errors = np.abs([low.recovered, high.recovered] - nominal.recovered)
    return float(errors[:, nominal.time_s >= settling_s(design)].max())


def resistor_error_v(circuit: InputCircuit) -> float:
    """Return the most that the resistors' tolerance can move a steady reading, in the input's volts."""
    names = [name for name in ("top_ohm", "bias_ohm", "ground_ohm") if getattr(circuit, name)]
    errors_v = []
    for factors in itertools.product((1 - RESISTOR_TOLERANCE, 1 + RESISTOR_TOLERANCE), repeat=len(names)):
        values = {name: getattr(circuit, name) * factor for name, factor in zip(names, factors, strict=True)}
        built = replace(circuit, **values).map
        errors_v += [abs(circuit.map.from_pin(built.to_pin(end_v)) - end_v) for end_v in circuit.volts]
    return float(max(errors_v))


def first_peak_s(plant: Plant) -> float:
    """Estimate when the slowest resonance first peaks after a step, or return 0 if no peak shows."""
    ringing = (r for r in plant.resonances if r.damping < 0.9)
    return max((0.5 / (r.frequency_hz * math.sqrt(1 - r.damping**2)) for r in ringing), default=0.0)


def _ends_of_intervals(plant: Plant) -> Iterator[list[Plant]]:
    """Yield, for each uncertain value, the plant with that value at either end of its interval."""
    widths = plant.uncertainty or Uncertainty()

    def plants(field: str, index: int, ends: Iterable[float | Resonance]) -> list[Plant]:
        values = getattr(plant, field)
        changes: list[Any] = [{field: (*values[:index], end, *values[index + 1 :])} for end in ends]
        return [replace(plant, **change) for change in changes]

    for field in ("taus_s", "zeros_s"):
        for index, interval in enumerate(zip(getattr(plant, field), getattr(widths, field), strict=False)):
            yield plants(field, index, _ends(*interval))
    for index, (pair, width) in enumerate(zip(plant.resonances, widths.resonances, strict=False)):
        frequencies_hz = _ends(pair.frequency_hz, width.frequency_hz)
        yield plants("resonances", index, (Resonance(hz, pair.damping) for hz in frequencies_hz))
        dampings = np.minimum(_ends(pair.damping, width.damping), 0.9999)
        yield plants("resonances", index, (Resonance(pair.frequency_hz, damping) for damping in dampings))


def _ends(value: float, width: float) -> tuple[float, float]:
    """Return the ends of an interval. A value that is not known at all is kept within a factor of 100."""
    return (value - width if width < 0.99 * value else value / 100), value + min(99 * value, width)
